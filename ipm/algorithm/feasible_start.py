"""A first point on the state equation, for `reduce-linearize`."""

from __future__ import annotations

from torch import Tensor

from ipm.algorithm import start
from ipm.algorithm.descent import Descent
from ipm.algorithm.iterate import Iterate, Trial
from ipm.algorithm.main_loop import minimize
from ipm.algorithm.monitor import Monitor
from ipm.forms.feasible_path import FeasiblePath
from ipm.forms.standard import StandardForm
from ipm.options import Options
from ipm.result import Status


def find_feasible(path: FeasiblePath, standard: StandardForm, v: Tensor, options: Options) -> Tensor | None:
    """The projection of v or, failing that, of the first iterate of the default method that has one."""
    if values := path.project(v, patient=True):
        return values.v
    first = start.centred(standard, Trial.at(standard, v))
    scout = _Scout(path, standard, Options(tol=options.tol, barrier=options.barrier))
    if first.finite:
        minimize(standard, standard, first, scout)
    return scout.found


class _Scout(Monitor):
    def __init__(self, path: FeasiblePath, standard: StandardForm, options: Options) -> None:
        super().__init__(options, standard)
        self._path = path
        self.found: Tensor | None = None

    def judge(self, point: Iterate, descent: Descent, length: float) -> Status | None:
        if self.history and (values := self._path.project(point.v)):
            self.found = values.v
            return Status.STOPPED
        return super().judge(point, descent, length)
