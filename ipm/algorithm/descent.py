"""One iteration of the method: factorise, choose a step, search along it."""

from __future__ import annotations

from ipm.algorithm.barrier import Barrier
from ipm.algorithm.inertia import InertiaCorrection
from ipm.algorithm.iterate import Iterate
from ipm.algorithm.line_search import Filter, LineSearch, Move
from ipm.algorithm.newton import Newton, Step
from ipm.algorithm.symptoms import Symptoms
from ipm.forms.form import Form
from ipm.options import Options

_WATCHDOG_TRIGGER, _WATCHDOG_LEAPS = 5, 3


class Descent:
    """The state that the method carries from one iteration on a form to the next."""

    def __init__(
        self, form: Form, start: Iterate, options: Options, mu: float | None = None, restoring: bool = False
    ) -> None:
        mu = mu or start.mean_product or options.tol
        self.form, self._tol = form, options.tol
        may_adapt = options.barrier == "adaptive" and form.bounds.count > 0
        self.barrier = Barrier(mu, options.tol, may_adapt, restoring)
        self.filter = Filter(start.trial.violation)
        self._correction = InertiaCorrection(form.kkt)
        self._cuts_in_a_row = 0
        self._negligible_in_a_row = 0
        self.symptoms = Symptoms(options.tol)

    def advance(self, point: Iterate) -> Move | None:
        """The next iterate, or None if no step from this one makes progress."""
        move = self._move(point)
        self.symptoms.note(point, move)
        if self.symptoms.pinned:
            self._correction.always_relax = True
        return move

    def _move(self, point: Iterate) -> Move | None:
        barrier = self.barrier
        barrier.observe(point)
        newton = Newton(self.form, point)
        step = self._step(newton)
        if step is None:
            return None
        search = self._line_search(point, step)
        if search.negligible:
            return self._step_blindly(point, search)
        self._negligible_in_a_row = 0
        if barrier.adaptive:
            self.filter.clear()
            if move := search.search(newton, backtrack=False):
                return move
            # The corrected step need not be a descent step, which backtracking relies on.
            search = self._line_search(point, newton.step(barrier.mu))
        move = search.search(newton)
        self._cuts_in_a_row = self._cuts_in_a_row + 1 if move is None or move.cut else 0
        if move is None or self._cuts_in_a_row >= _WATCHDOG_TRIGGER:
            self._cuts_in_a_row = 0
            move = self._watchdog(search) or self._return_to(move)
        if move is None and self.form.kkt.system.dual_g is not None and point.infeasibility <= self._tol:
            # A regularised step need not descend, and a feasible point has no restoration to turn to.
            return search.leap()
        return move

    def _step(self, newton: Newton) -> Step | None:
        """Climb the accuracy ladder until the linear system is solved."""
        distrust = False
        while True:
            if newton.factorize(self._correction, self.barrier.mu, distrust):
                step = self.barrier.step(newton)
                if newton.accurate:
                    return step
            else:
                step = None
            if self.form.kkt.escalate():
                continue
            if step is None or newton.usable or distrust:
                return step if newton.usable else None
            distrust = True

    def _line_search(self, point: Iterate, step: Step) -> LineSearch:
        mu, fraction = self.barrier.mu, self.barrier.fraction_to_boundary
        self.filter.use(mu)
        return LineSearch(self.form, point, step, self.filter, mu, fraction)

    def _step_blindly(self, point: Iterate, search: LineSearch) -> Move | None:
        """Only the multipliers can still move: when they have, this barrier problem is solved."""
        self._negligible_in_a_row += 1
        arrived = self._negligible_in_a_row > 2 and point.mean_product <= 2 * self.barrier.mu
        if arrived and not self.barrier.reduce(point):
            return None
        return search.leap()

    def _watchdog(self, search: LineSearch) -> Move | None:
        """Take a few whole steps unjudged, and keep them if together they make progress."""
        mu, fraction = self.barrier.mu, self.barrier.fraction_to_boundary
        move = search.leap()
        for _ in range(_WATCHDOG_LEAPS):
            if move is None:
                break
            newton = Newton(self.form, move.point)
            if not newton.factorize(self._correction, mu):
                break
            move = LineSearch(self.form, move.point, newton.step(mu), self.filter, mu, fraction).leap()
            if move and search.accepts(move.point.trial):
                return move
        return None

    def _return_to(self, move: Move | None) -> Move | None:
        if move:
            self.form.linearize(move.point.v, move.point.y)
        return move
