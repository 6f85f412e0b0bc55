"""The choice of the barrier parameter μ, and with it of the step."""

from __future__ import annotations

from ipm.algorithm.iterate import Iterate
from ipm.algorithm.newton import Newton, Step
from ipm.algorithm.predictor_corrector import predict_and_correct

_PATIENCE = 4
"""Adaptive iterations in a row that may fail to make progress."""
_SHARE_OF_DUAL_RESIDUAL = 0.1


class Barrier:
    """Adaptive while that makes progress, monotone until it does again (Nocedal, Wächter and Waltz, 2009)."""

    def __init__(self, mu: float, tol: float, may_adapt: bool, restoring: bool) -> None:
        self.mu = mu
        self._restoring = restoring
        self._tol, self._ceiling = tol, 100 * max(1.0, mu)
        self._may_adapt = self.adaptive = may_adapt
        self._milestones: list[tuple[float, float, float]] = []
        self._setbacks = 0

    @property
    def fraction_to_boundary(self) -> float:
        return max(0.999 if self.adaptive else 0.99, 1 - max(self.mu, 1e-10))

    def observe(self, point: Iterate) -> None:
        """Choose the mode for this iterate and, in the monotone mode, μ."""
        if self.adaptive:
            self._setbacks = 0 if self._is_milestone(point) else self._setbacks + 1
            if self._setbacks == _PATIENCE:
                self.adaptive, self._setbacks = False, 0
                self.mu = max(min(0.8 * point.mean_product, self._ceiling), self._floor(point))
        elif point.barrier_error(self.mu) <= 10 * self.mu:
            self.adaptive = self._may_adapt and self._is_milestone(point)
            self.reduce(point)

    def reduce(self, point: Iterate) -> bool:
        """Go on to the next barrier problem, if there is one."""
        before, self.mu = self.mu, max(self._floor(point), min(0.2 * self.mu, self.mu**1.5))
        return self.mu < before

    def step(self, newton: Newton) -> Step:
        if not self.adaptive:
            return newton.step(self.mu)
        point = newton.point
        least = self._floor(point)
        if self._restoring and newton.form.kkt.system.shift > 0:
            # A violation can be concave over a long way, and nothing would rescue a restoration that jams.
            least = max(least, min(point.mean_product, _SHARE_OF_DUAL_RESIDUAL * point.dual))
        self.mu, step = predict_and_correct(newton, least, self._ceiling)
        return step

    def _floor(self, point: Iterate) -> float:
        return 0.2 * self._tol * point.unit

    def _is_milestone(self, point: Iterate) -> bool:
        """Whether the point beats each earlier milestone in violation, objective or complementarity."""
        violation, objective, product = point.trial.violation, point.trial.objective, point.mean_product
        margin = 1e-5 * (violation + product)
        if any(violation >= v and objective + margin >= f and product >= p for v, f, p in self._milestones):
            return False
        self._milestones.append((0.999 * violation, objective, 0.999 * product))
        return True
