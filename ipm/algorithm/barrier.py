"""The choice of the barrier parameter μ, and with it of the step."""

from __future__ import annotations

from collections import deque

from ipm.algorithm.iterate import Iterate
from ipm.algorithm.newton import Newton, Step

SIGMA_POWER = 2.0
CORRECTORS = 2
MEMORY = 4
SIGMA_MIN = 1e-4
SIGMA_MAX = 1.0
SAFEGUARD = 0.0
FLOOR = 0.1
WEIGHT = 0.5
GAIN = 0.2
TAU = 0.99


class Barrier:
    """Adaptive while that makes progress, monotone until it does again (Nocedal, Wächter and Waltz, 2009)."""

    def __init__(self, mu: float, tol: float, may_adapt: bool) -> None:
        self.mu = mu
        self._tol = tol
        self._may_adapt = self.adaptive = may_adapt
        self._recent_errors: deque[float] = deque(maxlen=MEMORY)

    @property
    def fraction_to_boundary(self) -> float:
        return max(TAU, 1 - max(self.mu, 1e-10))

    def floor(self, point: Iterate) -> float:
        return FLOOR * self._tol * point.unit

    def observe(self, point: Iterate) -> None:
        """Choose the mode for this iterate and, in the monotone mode, μ."""
        if self.adaptive and not self._progressed(point):
            self.turn_monotone(point)
        elif not self.adaptive and point.barrier_error(self.mu) <= 10 * self.mu:
            self.adaptive = self._may_adapt and self._progressed(point)
            if not self.adaptive:
                self.reduce(point)

    def turn_monotone(self, point: Iterate) -> None:
        self.adaptive = False
        self.mu = max(0.8 * point.mean_product, self.floor(point))

    def reduce(self, point: Iterate) -> bool:
        """Go on to the next barrier problem, if there is one."""
        before, self.mu = self.mu, max(self.floor(point), min(0.2 * self.mu, self.mu**1.5))
        return self.mu < before

    def _progressed(self, point: Iterate) -> bool:
        error, recent = point.primal + point.dual + point.mean_product, self._recent_errors
        if len(recent) == recent.maxlen and error > 0.9999 * max(recent):
            return False
        recent.append(error)
        return True

    def step(self, newton: Newton) -> Step:
        if not self.adaptive:
            return newton.step(self.mu)
        point = newton.point
        affine = newton.step(0.0, refine=False)
        primal, dual = affine.lengths()
        reached = float(affine.products(point, primal, dual).mean())
        centring = min(SIGMA_MAX, max(SIGMA_MIN, max(0.0, reached / point.mean_product) ** SIGMA_POWER))
        self.mu = max(
            centring * point.mean_product,
            self.floor(point),
            min(point.mean_product, SAFEGUARD * point.primal),
        )
        second_order = point.products * affine.gap_rate * affine.z_rate
        step = newton.step(self.mu - (primal * dual) ** WEIGHT * second_order)
        return self._recentre(newton, step)

    def _recentre(self, newton: Newton, step: Step) -> Step:
        """Gondzio's correctors: pull in the products that would block a longer step."""
        for _ in range(CORRECTORS):
            primal, dual = step.lengths()
            if min(primal, dual) > 0.9:
                break
            products = step.products(newton.point, min(1.0, 1.5 * primal + GAIN), min(1.0, 1.5 * dual + GAIN))
            pull = (products.clamp(0.1 * self.mu, 10 * self.mu) - products).clamp_(min=-10 * self.mu)
            corrected = newton.step(step.target + pull)
            if sum(corrected.lengths()) < 1.01 * (primal + dual) or corrected.lengths()[0] < 0.9 * primal:
                break
            step = corrected
        return step
