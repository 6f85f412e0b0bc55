"""Eliminate the slacks, then factorise what is left as a sparse indefinite matrix."""

import torch
from torch import Tensor

from torchkkt.condensation import Condensation
from torchkkt.pattern import Pattern
from torchkkt.strategies.sparse import SparseStrategy, stacked
from torchkkt.system import KKTSystem


class Condensed(SparseStrategy):
    """The fastest choice where the inequalities have short rows. It needs no states."""

    name = "condensed"

    def _layout(self, system: KKTSystem) -> tuple[Pattern, int]:
        self._condensation = Condensation(system)
        return stacked(system.n + system.n_eq, self._condensation.pattern, system.G.pattern), system.n

    def _matrix(self) -> tuple[Tensor, Tensor]:
        system = self._system
        values = torch.cat([self._condensation.assemble(), system.G.values])
        shift = torch.full_like(system.sigma_w, system.shift)
        return values, torch.cat([shift, self._negated(system.dual_g, system.n_eq)])

    def solve(self, rhs: Tensor) -> Tensor:
        system = self._system
        solution = self._substitute(self._condensation.condense(rhs))
        return self._condensation.expand(rhs, *solution.split_with_sizes((system.n, system.n_eq)))
