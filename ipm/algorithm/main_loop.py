"""The main loop, which both methods and every KKT strategy share."""

from __future__ import annotations

from ipm.algorithm.descent import Descent
from ipm.algorithm.iterate import Iterate
from ipm.algorithm.monitor import Monitor
from ipm.algorithm.restoration import Restoration
from ipm.forms.form import Form
from ipm.forms.standard import StandardForm
from ipm.result import Status


def minimize(form: Form, standard: StandardForm, point: Iterate, monitor: Monitor) -> tuple[Status, Iterate]:
    """Iterate from `point` until there is a status. Returns it with the point to report."""
    options = monitor.options
    start, descent, length = point, Descent(form, point, options), 0.0
    restoration = Restoration(form, standard, point, monitor)
    while (status := monitor.judge(point, descent, length)) is None:
        feasible = point.infeasibility <= options.tol
        if (feasible or not descent.symptoms.stalled) and (move := descent.advance(point)):
            point, length = move.point, move.length
            continue
        if feasible or monitor.acceptable:
            status = Status.ACCEPTABLE if monitor.acceptable else Status.NUMERICAL_ERROR
            break
        status, point = restoration.run(point, descent.barrier.mu)
        if status is Status.INFEASIBLE:
            return status, point
        if status:
            break
        descent, length = Descent(form, point, options), 1.0
    # Far out, any violation looks small, so a problem may run off although it has no feasible point.
    if status is Status.UNBOUNDED and (least := restoration.disprove_feasibility(start)):
        return Status.INFEASIBLE, least
    return status, monitor.best or point
