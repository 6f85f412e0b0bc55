"""What a worker needs to solve any scenario of a case."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import ipm
from opf import columns as c
from opf.errors import CaseError
from opf.model.scenario import Scenario
from opf.results.optimum import Result
from opf.results.solution import Solution
from opf.solver import GridSolver

# A warm start saves iterations up to about this much moved load, as a share of the total.
_NEAR = 0.15
# With fewer scenarios, warm starts do not pay for solving the case itself.
_FEWEST_TO_WARM = 4
_FINAL = (ipm.Status.OPTIMAL, ipm.Status.STOPPED)


class Changes(NamedTuple):
    """How a scenario differs from the case. Each array has one entry a row of the case."""

    pd: np.ndarray | None = None
    qd: np.ndarray | None = None
    branch_status: np.ndarray | None = None
    gen_status: np.ndarray | None = None


@dataclass(frozen=True)
class Job:
    """Every warm start is from the same point, so no answer depends on who solved what before it."""

    solver: GridSolver
    reference: Result | None
    reach: float

    @classmethod
    def of(cls, solver: GridSolver, count: int, warm_start: Result | bool | None) -> Job:
        if isinstance(warm_start, Result):
            warm_start._as_start_of(solver.model)  # raises if it is of another case
            return cls(solver, warm_start, math.inf)
        if not isinstance(warm_start, bool | None):
            raise ipm.OptionError(f"warm_start must be True, False or an opf.Result, not {warm_start!r}")
        cold = cls(solver, None, 0.0)
        if not warm_start or count < _FEWEST_TO_WARM:
            return cold
        reference = _uninterrupted(solver.solve())
        return cls(solver, reference, _NEAR) if reference.status == ipm.Status.OPTIMAL else cold

    @property
    def seconds(self) -> float:
        """The order of magnitude of one scenario's time."""
        return 0.02 + 5e-5 * len(self.solver.model.network.bus)

    def solve(self, changes: Changes) -> Result:
        if self.reference is not None and self._distance(changes) <= self.reach:
            result = self._attempt(changes, self.reference)
            if result.status in _FINAL:
                return result
        return self._attempt(changes, None)

    def _distance(self, changes: Changes) -> float:
        given = self.solver.model.network.case.bus[:, c.PD]
        moved = 0.0 if changes.pd is None else np.nansum(np.abs(changes.pd - given))
        return float(moved / (np.nansum(np.abs(given)) or 1.0))

    def _attempt(self, changes: Changes, start: Result | None) -> Result:
        try:
            return _uninterrupted(self.solver.solve(*changes, warm_start=start))
        except CaseError as error:  # it puts into service a row that makes no sense
            return self._failure(changes, ipm.Status.INVALID_NUMBER, str(error))
        except (ArithmeticError, RuntimeError, ValueError) as error:
            return self._failure(changes, ipm.Status.NUMERICAL_ERROR, f"{type(error).__name__}: {error}")

    def _failure(self, changes: Changes, status: ipm.Status, message: str) -> Result:
        model = self.solver.model
        variables, rows = np.full(len(model.variables), np.nan), np.full(len(model.rows), np.nan)
        run = Solution.of_nothing().ended(status, message).run
        run["residuals"] = ipm.result.Residuals(np.nan, np.nan, np.nan)
        solution = Solution(np.nan, variables, rows, rows, variables, variables, run)
        return Result(model, Scenario.of(model.network.case, *changes[:3]), solution)


def _uninterrupted(result: Result) -> Result:
    """The solver turns Ctrl-C into a status, but here it is meant for the whole run."""
    if result.status == ipm.Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result
