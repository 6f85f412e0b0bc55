"""Two problems that are not grids, each in torch for `ipm` and in CasADi for Ipopt.

    python benchmarks/examples.py pde --size 317 --solver condense-reduce
    python benchmarks/examples.py control --size 10000 --solver ipopt

A run prints one line of JSON. Peak memory is the process's, so each run needs a process of its own.
"""

import argparse
import json
import math
import resource
import sys
import time

import numpy as np

TOL = 1e-8

HORIZON, FORCE_LIMIT, LEAST_VELOCITY = 10.0, 1.0, -0.25
HEATERS, POWER_LIMIT, RADIATION, HOTTEST = 3, 150.0, 10.0, 1.05


def runge_kutta_step(velocity, position, force, dt):
    """Van der Pol's oscillator."""

    def rate(v, q):
        return (1 - q**2) * v - q + force, v

    v1, q1 = rate(velocity, position)
    v2, q2 = rate(velocity + dt / 2 * v1, position + dt / 2 * q1)
    v3, q3 = rate(velocity + dt / 2 * v2, position + dt / 2 * q2)
    v4, q4 = rate(velocity + dt * v3, position + dt * q3)
    return velocity + dt / 6 * (v1 + 2 * v2 + 2 * v3 + v4), position + dt / 6 * (q1 + 2 * q2 + 2 * q3 + q4)


class Control:
    """Bring the oscillator to rest. Variables: velocities and positions at size + 1 times, then forces."""

    def __init__(self, size):
        self.size, self.dt = size, HORIZON / size
        self.states = 2 * (size + 1)
        self.lower = np.repeat([LEAST_VELOCITY, -math.inf, -FORCE_LIMIT], [size + 1, size + 1, size])
        self.upper = np.repeat([math.inf, FORCE_LIMIT], [self.states, size])

    def cost(self, x, total):
        return self.dt * total(x**2)

    def defects(self, x):
        velocity, position, force = x[: self.size + 1], x[self.size + 1 : self.states], x[self.states :]
        v, q = runge_kutta_step(velocity[:-1], position[:-1], force, self.dt)
        return [velocity[0], position[0] - 1, velocity[1:] - v, position[1:] - q]

    def in_torch(self, torch):
        return (lambda x: self.cost(x, torch.sum)), self.defects

    def in_casadi(self, casadi):
        x = casadi.SX.sym("x", len(self.lower))
        return x, self.cost(x, casadi.sum1), casadi.vertcat(*self.defects(x))


class Plate:
    """Heat a radiating plate evenly: -Δy + 10 y⁴ = Σ uₖ bₖ, with y = 0 on the edge.

    Variables: the temperatures on a size × size grid, then the heaters' powers.
    """

    def __init__(self, size):
        self.size, self.h, self.states = size, 1 / (size + 1), size**2
        grid, centres = np.arange(1, size + 1) * self.h, (np.arange(HEATERS) + 0.5) / HEATERS
        bumps = np.exp(-50 * (grid[:, None] - centres) ** 2)
        self.heat = np.kron(bumps, bumps)
        self.lower = np.repeat([-math.inf, 0.0], [self.states, HEATERS**2])
        self.upper = np.repeat([HOTTEST, POWER_LIMIT], [self.states, HEATERS**2])

    def cost(self, x, total):
        return self.h**2 * total((x[: self.states] - 1) ** 2) + 1e-7 * total(x[self.states :] ** 2)

    def balance(self, y, neighbours, heating):
        return (4 * y - neighbours) / self.h**2 + RADIATION * y**4 - heating

    def in_torch(self, torch):
        heat = torch.from_numpy(self.heat)

        def equation(x):
            y = x[: self.states]
            edged = torch.nn.functional.pad(y.view(self.size, self.size), (1, 1, 1, 1))
            neighbours = edged[2:, 1:-1] + edged[:-2, 1:-1] + edged[1:-1, 2:] + edged[1:-1, :-2]
            return self.balance(y, neighbours.flatten(), heat @ x[self.states :])

        return (lambda x: self.cost(x, torch.sum)), equation

    def in_casadi(self, casadi):
        from scipy import sparse

        line = sparse.diags([1.0, 1.0], [-1, 1], (self.size, self.size))
        adjacency = casadi.DM(sparse.csc_matrix(sparse.kronsum(line, line)))
        x = casadi.MX.sym("x", len(self.lower))
        y = x[: self.states]
        return (
            x,
            self.cost(x, casadi.sum1),
            self.balance(y, adjacency @ y, casadi.DM(self.heat) @ x[self.states :]),
        )


EXAMPLES = {"control": Control, "pde": Plate}


def solve_with_ipm(example, kkt):
    import torch

    import ipm

    began = time.perf_counter()
    objective, equation = example.in_torch(torch)
    problem = ipm.Problem.from_functions(
        np.zeros(len(example.lower)),
        objective=objective,
        state_equation=equation,
        lower=example.lower,
        upper=example.upper,
        states=range(example.states),
    )
    built = time.perf_counter()
    result = ipm.solve(problem, kkt=kkt, tol=TOL)
    return {
        "status": str(result.status),
        "strategy": result.strategy,
        "objective": float(result.objective),
        "iterations": result.iterations,
        "build_seconds": built - began,
        "solve_seconds": time.perf_counter() - built,
    }


def solve_with_ipopt(example):
    import casadi

    began = time.perf_counter()
    options = {"print_time": False, "ipopt": {"tol": TOL, "print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol(
        "ipopt", "ipopt", dict(zip("xfg", example.in_casadi(casadi), strict=True)), options
    )
    built = time.perf_counter()
    result = solver(x0=0, lbx=example.lower, ubx=example.upper, lbg=0, ubg=0)
    return {
        "status": solver.stats()["return_status"],
        "objective": float(result["f"]),
        "iterations": solver.stats()["iter_count"],
        "build_seconds": built - began,
        "solve_seconds": time.perf_counter() - built,
    }


def run(name, size, solver):
    """`solver` is "ipopt" or the name of a KKT strategy."""
    example = EXAMPLES[name](size)
    outcome = solve_with_ipopt(example) if solver == "ipopt" else solve_with_ipm(example, solver)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    shape = {"states": example.states, "controls": len(example.lower) - example.states}
    return {"example": name, "solver": solver, **shape, **outcome, "peak_megabytes": round(peak / 1e6)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("example", choices=EXAMPLES)
    parser.add_argument("--size", type=int, default=317, help="time steps, or grid points along a side")
    parser.add_argument("--solver", default="auto", help="ipopt, or a KKT strategy")
    arguments = parser.parse_args()
    print(json.dumps(run(arguments.example, arguments.size, arguments.solver)))
