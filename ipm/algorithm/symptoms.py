"""What the last few iterations show that no single one does."""

from __future__ import annotations

import math
from collections import deque

from ipm.algorithm.iterate import Iterate
from ipm.algorithm.line_search import Move

_STALL_WINDOW, _STALL_LENGTH = 10, 0.3
_PINNING_WINDOW, _PINNING_GROWTH = 5, 10
_NEARLY_FEASIBLE = 1e-5


class Symptoms:
    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._lengths = deque([1.0], maxlen=_STALL_WINDOW)
        self._nearly_feasible: deque[tuple[float, float]] = deque(maxlen=_PINNING_WINDOW)

    def note(self, point: Iterate, move: Move | None) -> None:
        self._lengths.append(move.length if move and not self._idle(point, move) else 0.0)
        if move and move.point.infeasibility <= max(_NEARLY_FEASIBLE, self._tol):
            self._nearly_feasible.append((move.point.trial.violation, move.point.total_z))
        else:
            self._nearly_feasible.clear()

    @property
    def stalled(self) -> bool:
        """Whether the last several steps together fall well short of a whole one."""
        return sum(self._lengths) < _STALL_LENGTH

    @property
    def pinned(self) -> bool:
        """Whether the equalities hold a variable on its bound, and so leave the barrier no interior.

        Its gap then shrinks with the violation, and its multiplier μ / gap grows for ever.
        """
        if not self._nearly_feasible:
            return False
        (violation_then, z_then), (violation, z) = self._nearly_feasible[0], self._nearly_feasible[-1]
        return _PINNING_GROWTH * violation < violation_then and z > _PINNING_GROWTH * z_then

    def _idle(self, point: Iterate, move: Move) -> bool:
        """Where multipliers are huge, their regularisation takes up a long step, and the violation stays."""
        before, after = point.infeasibility, move.point.infeasibility
        if move.length <= 0.5 or after <= self._tol:
            return False
        if math.isclose(point.trial.objective, move.point.trial.objective, rel_tol=1e-8):
            return after > before / 2
        return math.isclose(before, after, rel_tol=1e-2)
