"""Keeps a solve's history and its best point, and says when it is over."""

from __future__ import annotations

from functools import partial

from ipm.algorithm.descent import Descent
from ipm.algorithm.iterate import Iterate
from ipm.forms.standard import StandardForm
from ipm.log import Logbook
from ipm.options import Options
from ipm.result import Status

_ACCEPTABLE = 100
"""How many times `tol` an acceptable point may be off."""
_PATIENCE = 15
_HUGE = 1e20


class Monitor(Logbook):
    def __init__(self, options: Options, standard: StandardForm) -> None:
        super().__init__(options, standard.clock)
        self._variables = standard.variables
        self.best: Iterate | None = None
        """The closest acceptable point, else the cheapest feasible one, else the least infeasible."""
        self._acceptable = max(_ACCEPTABLE * options.tol, 1e-6)
        self._best_at = 0

    @property
    def acceptable(self) -> bool:
        return self.best is not None and self.best.error <= self._acceptable

    def judge(self, point: Iterate, descent: Descent, length: float) -> Status | None:
        """Record an iterate of the user's problem. A status ends the solve."""
        if self.best is None or self._beats(point, self.best):
            creeping = self.best and self.acceptable and 0.9 * self.best.error < point.error < self.best.error
            self.best, self._best_at = point, self._best_at if creeping else len(self.history)
        limit = self.record(point, descent, length)
        if point.error <= self.options.tol:
            return Status.OPTIMAL
        waited = len(self.history) > self._best_at + _PATIENCE
        if self.acceptable and waited and not self._cheaper(point, self.best):
            return Status.ACCEPTABLE
        objective = point.trial.objective / descent.form.objective_scale
        if objective < -_HUGE or point.largest_variable > _HUGE:
            # Steps this long do not stay on curved constraints, so feasibility counts relative to the point.
            feasible = point.infeasibility <= max(self._acceptable, 1e-3 * point.largest_variable)
            # A variable can also run off along a plateau.
            before = min(line.objective for line in (self.history[0], *self.history[-2:-1]))
            if feasible and objective < before - 1e-3 * max(1.0, abs(before)):
                self.best = point
                return Status.UNBOUNDED
        return limit

    def record(
        self, point: Iterate, descent: Descent, length: float, restoration: bool = False
    ) -> Status | None:
        """Add a line to the history. A status says that a limit is reached."""
        form = descent.form
        objective = point.trial.objective / form.objective_scale
        mu = descent.barrier.mu / form.objective_scale
        shift = form.kkt.system.shift if self.history else 0.0
        return self.add(
            partial(self._variables, point.v), objective, point.residuals, mu, shift, length, restoration
        )

    def _beats(self, point: Iterate, best: Iterate) -> bool:
        """A plateau can look acceptable: a point that is clearly cheaper, and as feasible, overrules it."""
        feasible = point.infeasibility <= self.options.tol
        return (feasible and self._cheaper(point, best)) or self._rank(point) < self._rank(best)

    def _cheaper(self, point: Iterate, best: Iterate) -> bool:
        saving = best.trial.objective - point.trial.objective
        return saving > self._acceptable * (abs(best.trial.objective) + len(best.z) * best.unit)

    def _rank(self, point: Iterate) -> tuple[int, float]:
        if point.error <= self._acceptable:
            return 0, point.error
        if point.infeasibility <= self.options.tol:
            return 1, point.trial.objective
        return 2, point.infeasibility
