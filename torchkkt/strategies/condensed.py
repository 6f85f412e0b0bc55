"""Eliminate the slacks, then factorise what is left as a sparse indefinite matrix."""

import copy

import torch
from torch import Tensor

from torchkkt.condensation import Condensation
from torchkkt.pattern import Pattern
from torchkkt.strategies.base import Verdict
from torchkkt.strategies.sparse import SparseStrategy, stacked
from torchkkt.system import KKTSystem

_STIFFNESS = 1e12
"""How far a term Σ‖a‖² may exceed the usual entry of W before its rounding error can bury W."""


class Condensed(SparseStrategy):
    """The fastest choice where the inequalities have short rows. It needs no states.

    Near a solution, the rounding error of a huge Σ a aᵀ can pass for negative curvature. Once that is
    suspected, such terms are capped. A right inertia with the caps implies one without them, and
    refinement against the true system removes the difference from the step.
    """

    name = "condensed"

    def _layout(self, system: KKTSystem) -> tuple[Pattern, int]:
        self._neighbour, self._capped = copy.copy(system), False
        self._condensation = Condensation(self._neighbour)
        return stacked(system.n + system.n_eq, self._condensation.pattern, system.G.pattern), system.n

    def factorize(self) -> Verdict:
        give = self._system.dual_h
        if self._capped:
            give = self._give() if give is None else torch.maximum(give, self._give())
        self._neighbour.dual_h = give
        self._neighbour.version += 1
        verdict = super().factorize()
        if verdict is Verdict.CORRECT or self._capped:
            return verdict
        self._capped = bool((self._give() * self._condensation.weights() > 1).any())
        return self.factorize() if self._capped else verdict

    def improve(self) -> bool:
        # Better pivots cannot make up for the caps.
        return not self._capped and super().improve()

    def reset(self) -> None:
        super().reset()
        self._capped = False

    def _give(self) -> Tensor:
        """The dual diagonal that holds each Σ‖a‖² to its limit."""
        system = self._system
        usual = system.W.values.abs().sum().div_(max(system.W.pattern.nnz, 1)).clamp_(min=1.0)
        lengths = system.A.multiply(torch.ones_like(system.sigma_w), absolute=True)
        return lengths.square_().div_(_STIFFNESS * usual)

    def _matrix(self) -> tuple[Tensor, Tensor]:
        system = self._system
        values = torch.cat([self._condensation.assemble(), system.G.values])
        shift = torch.full_like(system.sigma_w, system.shift)
        return values, torch.cat([shift, self._negated(system.dual_g, system.n_eq)])

    def solve(self, rhs: Tensor) -> Tensor:
        system = self._system
        solution = self._substitute(self._condensation.condense(rhs))
        return self._condensation.expand(rhs, *solution.split_with_sizes((system.n, system.n_eq)))
