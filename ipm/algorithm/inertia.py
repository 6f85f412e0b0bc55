"""Inertia correction: the least regularisation under which the Newton step is a descent step."""

from __future__ import annotations

from collections.abc import Callable

from torchkkt import KKTSolver, Verdict

_FIRST_SHIFT = 1e-4
_SMALLEST_SHIFT, _LARGEST_SHIFT = 1e-20, 1e30


class InertiaCorrection:
    """Algorithm IC of Wächter and Biegler (2006). It remembers the last shift that was needed."""

    def __init__(self, kkt: KKTSolver) -> None:
        self._kkt = kkt
        self._last_shift = 0.0

    def factorize(self, set_dual_shift: Callable[[float], None], mu: float, distrust: bool = False) -> bool:
        """Factorise with the right inertia; False if no regularisation gives it.

        With `distrust` the matrix is regularised even if its factorisation reports nothing wrong.
        """
        kkt, system = self._kkt, self._kkt.system
        dual_shift = 1e-8 * mu**0.25
        relaxed = distrust and kkt.relaxes_equalities
        set_dual_shift(dual_shift if relaxed else 0.0)
        system.shift = self._next_shift(0.0) if distrust else 0.0
        while (verdict := kkt.factorize()) is not Verdict.CORRECT:
            if verdict is Verdict.SINGULAR and not kkt.relaxes_equalities:
                return False
            if verdict is Verdict.SINGULAR and not relaxed:
                relaxed = True
                set_dual_shift(dual_shift)
                continue
            system.shift = self._next_shift(system.shift)
            if system.shift > _LARGEST_SHIFT:
                return False
        self._last_shift = system.shift or self._last_shift
        return True

    def _next_shift(self, failed: float) -> float:
        if failed:
            return failed * (8 if self._last_shift else 100)
        return max(_SMALLEST_SHIFT, self._last_shift / 3) if self._last_shift else _FIRST_SHIFT
