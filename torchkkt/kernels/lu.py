"""A sparse LU factorisation that is ordered once and then only refactorised."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from torchkkt.kernels.pivoting import Elimination, plan_elimination
from torchkkt.pattern import Pattern

# Fresh pivots give multipliers of at most 1 / threshold. They have gone bad at this many times that.
_DRIFT = 100.0
_THRESHOLDS = (0.01, 0.1, 1.0)
# A pivot this much smaller than its column is rounding error.
SMALLEST_PIVOT = 1e-14


class LU(ABC):
    """The factors of a square matrix of fixed pattern. A subclass does the arithmetic."""

    def __init__(self, pattern: Pattern) -> None:
        if pattern.shape[0] != pattern.shape[1]:
            raise ValueError(f"only a square matrix has LU factors, not one of shape {pattern.shape}")
        self.pattern = pattern
        self.elimination: Elimination | None = None
        self._caution = 0

    def factorize(self, values: Tensor) -> bool:
        """Factorise on the pivots in hand, or else on fresh ones. False if singular or not finite."""
        if values.shape != (self.pattern.nnz,):
            raise ValueError(f"expected {self.pattern.nnz} values, not shape {tuple(values.shape)}")
        if not self.pattern.shape[0]:
            return True
        threshold = _THRESHOLDS[self._caution]
        if self.elimination is not None and self._refactorize(values, _DRIFT / threshold):
            return True
        on_host = values.detach().cpu().numpy()
        elimination = (
            plan_elimination(self.pattern, on_host, threshold) if np.isfinite(on_host).all() else None
        )
        if elimination is None:
            return False
        self._prepare(elimination)
        self.elimination = elimination
        return self._refactorize(values, _DRIFT / threshold)

    def solve(self, b: Tensor, transposed: bool = False) -> Tensor:
        """B⁻¹ b or B⁻ᵀ b, for b of shape (n,) or (n, k), after a factorisation that succeeded."""
        if b.shape[0] != self.pattern.shape[0] or b.ndim > 2:
            raise ValueError(
                f"cannot solve for shape {tuple(b.shape)} with a matrix of shape {self.pattern.shape}"
            )
        return self._solve(b, transposed) if b.numel() else b.clone()

    def improve(self) -> bool:
        """Choose stricter pivots at the next factorisation. False if they are the strictest already."""
        if self._caution + 1 == len(_THRESHOLDS):
            return False
        self._caution, self.elimination = self._caution + 1, None
        return True

    def reset(self) -> None:
        """Undo `improve`."""
        if self._caution:
            self._caution, self.elimination = 0, None

    @abstractmethod
    def _prepare(self, elimination: Elimination) -> None:
        """Lay out the factors for these pivots."""

    @abstractmethod
    def _refactorize(self, values: Tensor, largest_multiplier: float) -> bool:
        """Compute the factors. False if an entry of L is larger than allowed, or a pivot is negligible."""

    @abstractmethod
    def _solve(self, b: Tensor, transposed: bool) -> Tensor: ...
