"""Solves the scenarios of a plan that a folder does not hold yet."""

from __future__ import annotations

import hashlib
from collections.abc import Generator
from contextlib import closing
from typing import Any

import numpy as np

from opf import columns as c
from opf.results.optimum import Result
from opf.scenarios.job import Job
from opf.scenarios.plans import Plan
from opf.scenarios.store import Store
from opf.scenarios.workers import run
from opf.solver import GridSolver

_VECTORS = (
    *("vm", "va", "pg", "qg", "pf", "qf", "pt", "qt", "lam_p", "lam_q", "mu_vmax", "mu_vmin"),
    *("mu_pmax", "mu_pmin", "mu_qmax", "mu_qmin", "mu_sf", "mu_st", "mu_angmin", "mu_angmax"),
)
_OF_DC_LINES = (c.DC_PF, c.DC_PT, c.DC_QF, c.DC_QT, *range(c.DC_MU_PMIN, c.DC_MU_QMAXT + 1))
# The others change how an answer is reached and not which, so a sweep can resume on other hardware.
_DECISIVE_OPTIONS = ("method", "barrier", "tol", "max_iterations", "time_limit")


def inputs_of(solver: GridSolver, plan: Plan) -> dict[str, Any]:
    """What must be the same for two runs to be one sweep."""
    network = solver.model.network
    digest = hashlib.sha256(np.float64(network.case.base_mva).tobytes())
    for name in c.NAMES:
        if (table := getattr(network.case, name)) is not None:
            digest.update(f"{name}{table.shape}".encode() + table.tobytes())
    return {
        "case": digest.hexdigest()[:16],
        "scenarios": plan.identity,
        "flow_limit": solver.model.flow_limit,
        "dc_lines": network.dc_lines,
        **{name: str(getattr(solver.options, name)) for name in _DECISIVE_OPTIONS},
    }


def missing_rows(
    solver: GridSolver, plan: Plan, store: Store, warm_start: bool, executor: Any, workers: int | None
) -> Generator[dict[str, Any], None, None]:
    missing = np.flatnonzero(~store.done)
    if not len(missing):
        return
    job = Job.of(solver, plan.count, warm_start)
    scenarios = (plan.scenario(index)[0] for index in map(int, missing))
    with closing(run(job, scenarios, len(missing), _columns, executor, workers)) as solved:
        for columns, index in zip(solved, map(int, missing), strict=True):
            yield {"scenario": index, **plan.scenario(index)[1], **columns}


def _columns(result: Result) -> dict[str, Any]:
    dc_columns = enumerate(c.NAMES["dcline"] if len(result._dcline) else ())
    return {
        "status": str(result.status),
        "message": result.message,
        "objective": float(result.objective),
        "iterations": result.iterations,
        "pd": result._scenario.pd,
        "qd": result._scenario.qd,
        **{name: getattr(result, name) for name in _VECTORS},
        **{f"dc_{name.lower()}": result._dcline[:, k].copy() for k, name in dc_columns if k in _OF_DC_LINES},
    }
