"""Measurements of the peer: Ipopt with MUMPS, as the casadi wheel ships it."""

import time
from typing import Any

import casadi

from benchmarks import examples
from benchmarks.jobs import TOL
from benchmarks.measure import load_scenarios, timed
from benchmarks.measure.casadi_opf import Model
from opf.reading import load

_STATUSES = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "acceptable",
    "Infeasible_Problem_Detected": "infeasible",
    "Maximum_Iterations_Exceeded": "iteration_limit",
}


def solve(case: str) -> dict[str, Any]:
    model = Model(load(case))
    solver, inputs = _solver(model), model.inputs()
    seconds, result = timed(lambda: solver(**inputs))
    stats = solver.stats()
    return {
        "status": _status(stats["return_status"]),
        "seconds": seconds,
        "iterations": stats["iter_count"],
        "objective": float(result["f"]),
        "function_seconds": sum(value for name, value in stats.items() if name.startswith("t_wall_nlp")),
    }


def scenarios(case: str, count: int) -> dict[str, Any]:
    loaded = load(case)
    model = Model(loaded)
    solver, costs, seconds = _solver(model), [], 0.0
    for pd, qd in zip(*load_scenarios(loaded, count), strict=True):
        inputs = model.inputs(pd, qd)
        began = time.perf_counter()
        result = solver(**inputs)
        seconds += time.perf_counter() - began
        costs.append(float(result["f"]) if solver.stats()["success"] else None)
    return {"seconds": seconds, "costs": costs}


def example(name: str, size: int) -> dict[str, Any]:
    record = examples.run(name, size, "ipopt")
    return record | {"status": _status(record["status"])}


def _solver(model: Model) -> casadi.Function:
    problem, derivatives = model.functions()
    # Scalar code is slow to build, but on small cases it saves Ipopt a share of its time that matters.
    expand = model.n < 10_000
    if expand:
        derivatives = {name: function.expand() for name, function in derivatives.items()}
    options = {
        "expand": expand,
        "print_time": False,
        "record_time": True,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        **derivatives,
    }
    return casadi.nlpsol(
        "opf", "ipopt", problem, options | {"ipopt": {"tol": TOL, "print_level": 0, "sb": "yes"}}
    )


def _status(name: str) -> str:
    return _STATUSES.get(name, name.lower())
