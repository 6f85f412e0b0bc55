"""Problems of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981).

The functions take one argument a variable, which may be torch or NumPy numbers. Inequalities are >= 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

import ipm

INF, PI, R2, R3 = math.inf, math.pi, math.sqrt(2), math.sqrt(3)


def _either(name):
    return lambda v: getattr(torch if isinstance(v, torch.Tensor) else np, name)(v)


sin, cos, exp, log, sqrt = map(_either, ("sin", "cos", "exp", "log", "sqrt"))


class Example(NamedTuple):
    optimum: float
    start: list
    objective: Callable
    eq: Callable | None = None
    ge: Callable | None = None
    lower: float | list = -INF
    upper: float | list = INF
    local: tuple = ()
    """Other published local minima, which a descent method may reach from the same start."""

    def problem(self):
        return ipm.Problem.from_functions(
            self.start,
            objective=lambda x: self.objective(*x),
            equalities=lambda x: self.eq(*x) if self.eq else [],
            inequalities=lambda x: self.ge(*x) if self.ge else [],
            inequality_lower=0,
            lower=self.lower,
            upper=self.upper,
        )

    def is_reached(self, objective):
        return any(abs(objective - best) <= 1e-6 * max(1, abs(best)) for best in (self.optimum, *self.local))


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def dot(weights, x):
    return sum(weight * v for weight, v in zip(weights, x, strict=True))


def _hs25(a, b, c):
    places = [(0.01 * i, 25 + (-50 * math.log(0.01 * i)) ** (2 / 3)) for i in range(1, 100)]
    if isinstance(a, torch.Tensor):
        t, u = torch.tensor(places, dtype=torch.float64).T
    else:
        t, u = np.array(places).T
    return ((exp(-((u - b) ** c) / a) - t) ** 2).sum()


def _hs57(a, b):
    weeks = np.repeat(np.arange(8, 43, 2), [2, 4, 4, 3, 3, 2, 3, 3, 3, 3, 2, 3, 2, 1, 2, 2, 1, 1]).tolist()
    percent = """49 49 48 47 48 47 46 46 45 43 45 43 43 44 43 43 46 45 42 42 43 41
                 41 40 42 40 40 41 40 41 41 40 40 40 38 41 40 40 41 38 40 40 39 39"""
    chlorine = [int(word) / 100 for word in percent.split()]
    return sum((c - a - (0.49 - a) * exp(b * (8 - t))) ** 2 for t, c in zip(weeks, chlorine, strict=True))


def _hs83(a, b, c, d, e):
    p = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    q = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2 - 90
    r = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d - 20
    return [p, 92 - p, q, 20 - q, r, 5 - r]


def _hs93(a, b, c, d, e, f, weights):
    first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    return dot(weights, [first, second, first * e**2, second * f**2])


def _hs104(a, b, c, d, e, f, g, h):
    return 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b


def _hs114(a, b, c, d, e, f, g, h, i, j):
    g1, g2 = 35.82 - 0.222 * j - 0.9 * i, -133 + 3 * g - 0.99 * j
    g5 = 1.12 * a + 0.13167 * a * h - 0.00667 * a * h**2 - 0.99 * d
    g6 = 57.425 + 1.098 * h - 0.038 * h**2 + 0.325 * f - 0.99 * g
    gap = 1 / 0.99 - 0.99
    return [g1, g2, -g1 + i * (1 / 0.9 - 0.9), -g2 + gap * j, g5, g6, -g5 + gap * d, -g6 + gap * g]


def _hs74(limit, optimum):
    return Example(
        optimum,
        [0, 0, 0, 0],
        lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        lambda a, b, c, d: [
            1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
            1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
            1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8,
        ],
        lambda a, b, c, d: [d - c + limit, c - d + limit],
        [0, 0, -limit, -limit],
        [1200, 1200, limit, limit],
    )


def _sphere_and_cubic(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _mass_balance(a, b, c, d, e, f, g, h, i, j):
    return [a + 2 * b + 2 * c + f + j - 2, d + 2 * e + f + g - 1, c + g + h + 2 * i + j - 1]


_ENERGIES = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]

# fmt: off
EXAMPLES = {
    1: Example(0, [-2, 1], rosenbrock, lower=[-INF, -1.5]),
    2: Example(0.0504261879, [-2, 1], rosenbrock, lower=[-INF, 1.5], local=(4.9412293,)),
    3: Example(0, [10, 1], lambda a, b: b + 1e-5 * (b - a)**2, lower=[-INF, 0]),
    4: Example(8 / 3, [1.125, 0.125], lambda a, b: (a + 1)**3 / 3 + b, lower=[1, 0]),
    5: Example(-R3 / 2 - PI / 3, [0, 0], lambda a, b: sin(a + b) + (a - b)**2 - 1.5 * a + 2.5 * b + 1,
               lower=[-1.5, -3], upper=[4, 3]),
    6: Example(0, [-1.2, 1], lambda a, b: (1 - a)**2, lambda a, b: [10 * (b - a**2)]),
    7: Example(-R3, [2, 2], lambda a, b: log(1 + a**2) - b, lambda a, b: [(1 + a**2)**2 + b**2 - 4]),
    8: Example(-1, [2, 1], lambda a, b: 0 * a - 1, lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    9: Example(-0.5, [0, 0], lambda a, b: sin(PI * a / 12) * cos(PI * b / 16), lambda a, b: [4 * a - 3 * b]),
    10: Example(-1, [-10, 10], lambda a, b: a - b, ge=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    11: Example(-8.498464223, [4.9, 0.1], lambda a, b: (a - 5)**2 + b**2 - 25, ge=lambda a, b: [b - a**2]),
    12: Example(-30, [0, 0], lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
                ge=lambda a, b: [25 - 4 * a**2 - b**2]),
    14: Example(9 - 2.875 * math.sqrt(7), [2, 2], lambda a, b: (a - 2)**2 + (b - 1)**2,
                lambda a, b: [a - 2 * b + 1], lambda a, b: [1 - a**2 / 4 - b**2]),
    15: Example(306.5, [-2, 1], rosenbrock, ge=lambda a, b: [a * b - 1, a + b**2], upper=[0.5, INF],
                local=(360.379767,)),
    16: Example(0.25, [-2, 1], rosenbrock, ge=lambda a, b: [a + b**2, a**2 + b], lower=[-0.5, -INF],
                upper=[0.5, 1], local=(23.1446609,)),
    17: Example(1, [-2, 1], rosenbrock, ge=lambda a, b: [b**2 - a, a**2 - b], lower=[-0.5, -INF],
                upper=[0.5, 1]),
    18: Example(5, [2, 2], lambda a, b: a**2 / 100 + b**2, ge=lambda a, b: [a * b - 25, a**2 + b**2 - 25],
                lower=[2, 0], upper=50),
    19: Example(-6961.81381, [20.1, 5.84], lambda a, b: (a - 10)**3 + (b - 20)**3,
                ge=lambda a, b: [(a - 5)**2 + (b - 5)**2 - 100, 82.81 - (b - 5)**2 - (a - 6)**2],
                lower=[13, 0], upper=100),
    20: Example(81.5 - 25 * R3, [-2, 1], rosenbrock, ge=lambda a, b: [a + b**2, a**2 + b, a**2 + b**2 - 1],
                lower=[-0.5, -INF], upper=[0.5, INF], local=(83.5 - 25 * R3,)),
    23: Example(2, [3, 1], lambda a, b: a**2 + b**2, lower=-50, upper=50,
                ge=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]),
    24: Example(-1, [1, 0.5], lambda a, b: ((a - 3)**2 - 9) * b**3 / (27 * R3),
                ge=lambda a, b: [a / R3 - b, a + R3 * b, 6 - a - R3 * b], lower=0),
    25: Example(0, [100, 12.5, 3], _hs25, lower=[0.1, 0, 0], upper=[100, 25.6, 5]),
    26: Example(0, [-2.6, 2, 2], lambda a, b, c: (a - b)**2 + (b - c)**4,
                lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Example(0.04, [2, 2, 2], lambda a, b, c: (a - 1)**2 / 100 + (b - a**2)**2,
                lambda a, b, c: [a + c**2 + 1]),
    29: Example(-16 * R2, [1, 1, 1], lambda a, b, c: -a * b * c,
                ge=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    30: Example(1, [1, 1, 1], lambda a, b, c: a**2 + b**2 + c**2, ge=lambda a, b, c: [a**2 + b**2 - 1],
                lower=[1, -10, -10], upper=10),
    32: Example(1, [0.1, 0.7, 0.2], lambda a, b, c: (a + 3 * b + c)**2 + 4 * (a - b)**2,
                lambda a, b, c: [1 - a - b - c], lambda a, b, c: [6 * b + 4 * c - a**3 - 3], 0),
    33: Example(R2 - 6, [0, 0, 3], lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c, lower=0,
                ge=lambda a, b, c: [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4], upper=[INF, INF, 5]),
    34: Example(-math.log(math.log(10)), [0, 1.05, 2.9], lambda a, b, c: -a,
                ge=lambda a, b, c: [b - exp(a), c - exp(b)], lower=0, upper=[100, 100, 10]),
    37: Example(-3456, [10, 10, 10], lambda a, b, c: -a * b * c,
                ge=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], lower=0, upper=42),
    38: Example(0, [-3, -1, -3, -1], lambda a, b, c, d: rosenbrock(a, b) + 90 * (d - c**2)**2 + (1 - c)**2
                + 10.1 * ((b - 1)**2 + (d - 1)**2) + 19.8 * (b - 1) * (d - 1), lower=-10, upper=10),
    39: Example(-1, [2, 2, 2, 2], lambda a, b, c, d: -a,
                lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Example(-0.25, [0.8] * 4, lambda *x: -math.prod(x),
                lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    44: Example(-15, [0, 0, 0, 0], lambda a, b, c, d: a - b - c - a * c + a * d + b * c - b * d,
                ge=lambda a, b, c, d: [8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b, 8 - 2 * c - d,
                                       8 - c - 2 * d, 5 - c - d], lower=0, local=(-13,)),
    45: Example(1, [2] * 5, lambda *x: 2 - math.prod(x) / 120, lower=0, upper=[1, 2, 3, 4, 5]),
    46: Example(0, [R2 / 2, 1.75, 0.5, 2, 2],
                lambda a, b, c, d, e: (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
                lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    47: Example(0, [2, R2, -1, 2 - R2, 0.5],
                lambda a, b, c, d, e: (a - b)**2 + (b - c)**3 + (c - d)**4 + (d - e)**4,
                lambda a, b, c, d, e: [a + b**2 + c**3 - 3, b - c**2 + d - 1, a * e - 1]),
    49: Example(0, [10, 7, 2, -3, 0.8],
                lambda a, b, c, d, e: (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
                lambda a, b, c, d, e: [a + b + c + 4 * d - 7, c + 5 * e - 6]),
    55: Example(19 / 3, [1, 2, 0, 0, 0, 2], lambda a, b, c, d, e, f: a + 2 * b + 4 * e + exp(a * d),
                lambda a, b, c, d, e, f: [a + 2 * b + 5 * e - 6, a + b + c - 3, d + e + f - 2, a + d - 1,
                                          b + e - 2, c + f - 2],
                lower=0, upper=[1, INF, INF, 1, INF, INF], local=(20 / 3,)),
    56: Example(-3.456, [1, 1, 1, *[math.asin(4.2**-0.5)] * 3, math.asin((5 / 7.2)**0.5)],
                lambda a, b, c, *_: -a * b * c,
                lambda a, b, c, d, e, f, g: [a - 4.2 * sin(d)**2, b - 4.2 * sin(e)**2, c - 4.2 * sin(f)**2,
                                             a + 2 * b + 2 * c - 7.2 * sin(g)**2]),
    57: Example(0.02845966972, [0.42, 5], _hs57, ge=lambda a, b: [0.49 * b - a * b - 0.09], lower=[0.4, -4],
                local=(0.03064761905,)),
    61: Example(-143.6461422, [0, 0, 0],
                lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
                lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    62: Example(-26272.51448, [0.7, 0.2, 0.1], lambda a, b, c: -32.174 * (
                255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
                + 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03)) + 290 * log((c + 0.03) / (0.13 * c
                + 0.03))),
                lambda a, b, c: [a + b + c - 1], lower=0, upper=1),
    63: Example(961.7151721, [2, 2, 2], lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
                lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], lower=0),
    64: Example(6299.842428, [1, 1, 1],
                lambda a, b, c: 5 * a + 5e4 / a + 20 * b + 72e3 / b + 10 * c + 144e3 / c,
                ge=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], lower=1e-5),
    65: Example(0.9535288567, [-5, 5, 0], lambda a, b, c: (a - b)**2 + (a + b - 10)**2 / 9 + (c - 5)**2,
                ge=lambda a, b, c: [48 - a**2 - b**2 - c**2], lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5]),
    71: Example(17.0140173, [1, 5, 5, 1], lambda a, b, c, d: a * d * (a + b + c) + c,
                lambda *x: [dot(x, x) - 40], lambda *x: [math.prod(x) - 25], 1, 5),
    72: Example(727.67937, [1] * 4, lambda *x: 1 + sum(x), lower=0.001, upper=[4e5, 3e5, 2e5, 1e5],
                ge=lambda a, b, c, d: [0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
                                       0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d]),
    73: Example(29.894378, [1] * 4, lambda *x: dot([24.55, 26.75, 39, 40.5], x), lambda *x: [sum(x) - 1],
                lambda *x: [dot([2.3, 5.6, 11.1, 1.3], x) - 5, dot([12, 11.9, 41.8, 52.1], x) - 21
                            - 1.645 * sqrt(dot([0.28, 0.19, 20.5, 0.62], [v**2 for v in x]))], 0),
    74: _hs74(0.55, 5126.4981),
    75: _hs74(0.48, 5174.4129),
    77: Example(0.24150513, [2] * 5,
                lambda a, b, c, d, e: (a - 1)**2 + (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
                lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * R2, b + c**4 * d**2 - 8 - R2]),
    78: Example(-2.91970041, [-2, 1.5, 2, -1, -1], lambda *x: math.prod(x), _sphere_and_cubic),
    81: Example(0.0539498478, [-2, 2, 2, -1, -1],
                lambda *x: exp(math.prod(x)) - (x[0]**3 + x[1]**3 + 1)**2 / 2,
                _sphere_and_cubic, lower=[-2.3] * 2 + [-3.2] * 3, upper=[2.3] * 2 + [3.2] * 3),
    83: Example(-30665.53867, [78, 33, 27, 27, 27],
                lambda a, b, c, d, e: 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141,
                ge=_hs83, lower=[78, 33, 27, 27, 27], upper=[102, 45, 45, 45, 45]),
    93: Example(135.075961, [5.54, 4.4, 12.02, 11.82, 0.702, 0.852],
                lambda *x: _hs93(*x, [0.0204, 0.0187, 0.0607, 0.0437]),
                ge=lambda *x: [math.prod(x) / 1000 - 2.07, 1 - _hs93(*x, [0, 0, 0.00062, 0.00058])], lower=0),
    100: Example(680.6300573, [1, 2, 0, 4, 0, 1, 1], lambda a, b, c, d, e, f, g: (a - 10)**2 + 5 * (b - 12)**2
                 + c**4 + 3 * (d - 11)**2 + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
                 ge=lambda a, b, c, d, e, f, g: [
                     127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e, 282 - 7 * a - 3 * b - 10 * c**2 - d
                     + e,
                     196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                     3 * a * b - 4 * a**2 - b**2 - 2 * c**2 - 5 * f + 11 * g]),
    104: Example(3.9511634396, [6, 3, 0.4, 0.2, 6, 6, 1, 0.5], _hs104, lower=0.1, upper=10,
                 ge=lambda a, b, c, d, e, f, g, h: [
                     1 - 0.0588 * e * g - 0.1 * a, 1 - 0.0588 * f * h - 0.1 * a - 0.1 * b,
                     1 - 4 * c / e - 2 / (c**0.71 * e) - 0.0588 * g / c**1.3,
                     1 - 4 * d / f - 2 / (d**0.71 * f) - 0.0588 * h / d**1.3,
                     _hs104(a, b, c, d, e, f, g, h) - 1, 4.2 - _hs104(a, b, c, d, e, f, g, h)]),
    # The book's 7049.330923 is not quite the minimum.
    106: Example(7049.248021, [5000, 5000, 5000, 200, 350, 150, 225, 425], lambda a, b, c, *_: a + b + c,
                 ge=lambda a, b, c, d, e, f, g, h: [
                     1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
                     a * f - 833.33252 * d - 100 * a + 83333.333, b * g - 1250 * e - b * d + 1250 * d,
                     c * h - 1250000 - c * e + 2500 * e],
                 lower=[100, 1000, 1000] + [10] * 5, upper=[10000] * 3 + [1000] * 5),
    108: Example(-R3 / 2, [1] * 9,
                 lambda a, b, c, d, e, f, g, h, i: -(a * d - b * c + c * i - e * i + e * h - f * g) / 2,
                 ge=lambda a, b, c, d, e, f, g, h, i: [
                     1 - c**2 - d**2, 1 - i**2, 1 - e**2 - f**2, 1 - a**2 - (b - i)**2,
                     1 - (a - e)**2 - (b - f)**2, 1 - (a - g)**2 - (b - h)**2, 1 - (c - e)**2 - (d - f)**2,
                     1 - (c - g)**2 - (d - h)**2, 1 - g**2 - (h - i)**2, a * d - b * c, c * i, -e * i,
                     e * h - f * g], lower=[-INF] * 8 + [0], local=(-0.6749814,)),
    110: Example(-45.77846971, [9] * 10,
                 lambda *x: sum(log(v - 2)**2 + log(10 - v)**2 for v in x) - math.prod(x)**0.2,
                 lower=2.001, upper=9.999),
    111: Example(-47.76109086, [-2.3] * 10, lambda *x: dot(map(exp, x), [
                 c + v for c, v in zip(_ENERGIES, x, strict=True)])
                 - sum(map(exp, x)) * log(sum(map(exp, x))),
                 lambda *x: _mass_balance(*map(exp, x)), lower=-100, upper=100),
    112: Example(-47.76109086, [0.1] * 10,
                 lambda *x: dot(_ENERGIES, x) + dot(x, map(log, x)) - sum(x) * log(sum(x)),
                 _mass_balance, lower=1e-6),
    114: Example(-1768.80696, [1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145],
                 lambda a, b, c, d, e, f, g, *_: 5.04 * a + 0.035 * b + 10 * c + 3.36 * e - 0.063 * d * g,
                 lambda a, b, c, d, e, f, g, h, i, j: [1.22 * d - a - e, 98000 * c / (d * i + 1000 * c) - f,
                                                       (b + e) / a - h],
                 _hs114, [1e-5] * 5 + [85, 90, 3, 1.2, 145],
                 [2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162]),
    116: Example(97.58751, [0.5, 0.8, 0.9, 0.1, 0.14, 0.5, 489, 80, 650, 450, 150, 150, 150],
                 lambda *x: sum(x[10:]),
                 ge=lambda a, b, c, d, e, f, g, h, i, j, k, m, n: [
                     c - b, b - a, 1 - 0.002 * g + 0.002 * h, k + m + n - 50, 250 - k - m - n,
                     n - 1.262626 * j + 1.231059 * c * j, e - 0.03475 * b - 0.975 * b * e + 0.00975 * b**2,
                     f - 0.03475 * c - 0.975 * c * f + 0.00975 * c**2, e * g - a * h - d * g + d * h,
                     1 - 0.002 * (b * i + e * h - a * h - f * i) - e - f,
                     b * i - c * j - f * i - 500 * b + 500 * f + b * j, b - 0.9 - 0.002 * (b * j - c * j),
                     d - 0.03475 * a - 0.975 * a * d + 0.00975 * a**2, k - 1.262626 * h + 1.231059 * a * h,
                     m - 1.262626 * i + 1.231059 * b * i],
                 lower=[0.1, 0.1, 0.1, 1e-4, 0.1, 0.1, 0.1, 0.1, 500, 0.1, 1, 1e-4, 1e-4],
                 upper=[1, 1, 1, 0.1, 0.9, 0.9, 1000, 1000, 1000, 500, 150, 150, 150], local=(97.591035,)),
    "Maratos": Example(-1, [math.cos(0.5), math.sin(0.5)], lambda a, b: 2 * (a**2 + b**2 - 1) - a,
                       lambda a, b: [a**2 + b**2 - 1]),
    "Wächter-Biegler": Example(1, [-2, 3, 1], lambda a, b, c: a, lambda a, b, c: [a**2 - b - 1, a - c - 0.5],
                               lower=[-INF, 0, 0]),
}
# No multipliers exist at this one's solution, (1, 0).
CUSP = Example(1, [-2, -2], lambda a, b: (a - 2)**2 + b**2, ge=lambda a, b: [(1 - a)**3 - b], lower=0)
# fmt: on


def scipy_arguments(example, derivatives):
    """Keywords for scipy.optimize.minimize. The derivatives are complex steps, exact to rounding."""

    def pair(function):
        def value(x):
            return np.array(function(*x))

        def slope(x):
            return np.array([value(x + 1e-100j * unit).imag for unit in np.eye(len(x))]).T * 1e100

        return {"fun": value, "jac": slope if derivatives else None}

    kinds = {"eq": example.eq, "ineq": example.ge}
    return {
        **pair(example.objective),
        "x0": example.start,
        "bounds": np.array(np.broadcast_arrays(example.lower, example.upper, example.start)[:2]).T,
        "constraints": [{"type": kind, **pair(function)} for kind, function in kinds.items() if function],
    }
