"""Inertia correction: the least regularisation under which the Newton step is a descent step."""

from __future__ import annotations

from collections.abc import Callable

from torchkkt import KKTSolver, Verdict

_FIRST_SHIFT = 1e-4
_SMALLEST_SHIFT, _LARGEST_SHIFT = 1e-20, 1e30


class InertiaCorrection:
    """After Algorithm IC of Wächter and Biegler (2006). It remembers the last shift that was needed."""

    def __init__(self, kkt: KKTSolver) -> None:
        self._kkt = kkt
        self.always_relax = False
        """Whether to regularise the equalities' multipliers even where the matrix is not singular."""
        self._last_shift = 0.0
        self._needed_more = False

    def factorize(self, set_dual_shift: Callable[[float], None], mu: float, distrust: bool = False) -> bool:
        """Factorise with the right inertia; False if no regularisation gives it.

        With `distrust` the matrix is regularised even if its factorisation reports nothing wrong.
        """
        kkt, system = self._kkt, self._kkt.system
        dual_shift = 1e-8 * mu**0.25
        relaxed = (distrust or self.always_relax) and kkt.relaxes_equalities
        set_dual_shift(dual_shift if relaxed else 0.0)
        first_guess = self._next_shift(0.0)
        # Where the last guess was too small, trying no shift at all would waste a factorisation.
        system.shift = first_guess if distrust or self._needed_more else 0.0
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
        self._needed_more = system.shift > first_guess
        self._last_shift = system.shift or self._last_shift
        return True

    def _next_shift(self, failed: float) -> float:
        last = self._last_shift
        if not failed:
            return max(_SMALLEST_SHIFT, last / 3) if last else _FIRST_SHIFT
        return failed * (100 if not last else 4 if failed < last else 8)
