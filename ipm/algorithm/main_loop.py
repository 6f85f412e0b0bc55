"""The main loop, which both methods and every KKT strategy share."""

from __future__ import annotations

from collections import deque

from ipm.algorithm.descent import Descent
from ipm.algorithm.iterate import Iterate
from ipm.algorithm.monitor import Monitor
from ipm.algorithm.restoration import Restored, restore
from ipm.forms.form import Form
from ipm.forms.standard import StandardForm
from ipm.result import Status

_STALL_WINDOW = 10
_STALL_LENGTH = 0.3


def minimize(form: Form, standard: StandardForm, point: Iterate, monitor: Monitor) -> tuple[Status, Iterate]:
    """Iterate from `point` until there is a status. Returns it with the point to report."""
    options = monitor.options
    descent = Descent(form, point, point.mean_product or options.tol, options)
    lengths: deque[float] = deque(maxlen=_STALL_WINDOW)
    length = 0.0
    while (status := monitor.judge(point, descent, length)) is None:
        feasible = point.infeasibility <= options.tol
        stalled = not feasible and len(lengths) == _STALL_WINDOW and sum(lengths) < _STALL_LENGTH
        if not stalled and (move := descent.advance(point)):
            point, length = move.point, move.length
            lengths.append(length)
            continue
        if feasible or monitor.acceptable:
            status = Status.NUMERICAL_ERROR
            break
        status, restored = _restore(descent, standard, point, monitor)
        if status is Status.INFEASIBLE and restored:
            return status, restored
        if status or not restored:
            break
        point, length = restored, 1.0
        descent = Descent(form, point, point.mean_product or options.tol, options)
        lengths.clear()
    if status is Status.NUMERICAL_ERROR and monitor.acceptable:
        status = Status.ACCEPTABLE
    return status or Status.NUMERICAL_ERROR, monitor.best or point


def _restore(descent: Descent, standard: StandardForm, point: Iterate, monitor: Monitor) -> Restored:
    """Keep the state equation where the method or the strategy needs it, and relax it as a last resort."""
    feasible_path = descent.form is not standard
    keep_states = feasible_path or not standard.kkt.strategy.relaxes_equalities
    restored = restore(descent, standard, point, monitor, keep_states)
    may_relax = keep_states and not feasible_path and standard.kkt.relaxes_equalities
    if restored.status is Status.NUMERICAL_ERROR and may_relax:
        return restore(descent, standard, point, monitor, keep_states=False)
    return restored
