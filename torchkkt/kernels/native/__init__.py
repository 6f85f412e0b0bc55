"""Kernels compiled with Numba. They work on the memory of CPU tensors, without copies."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

from torchkkt.kernels.base import Kernels, Matrix
from torchkkt.kernels.native.lu import NativeLU
from torchkkt.kernels.native.matrix import NativeMatrix, residual
from torchkkt.kernels.native.reduction import PanelReduction
from torchkkt.pattern import Pattern

if TYPE_CHECKING:
    from torchkkt.nullspace import NullSpace
    from torchkkt.system import KKTSystem


class NativeKernels(Kernels):
    name = "native"

    def matrix(self, pattern: Pattern) -> NativeMatrix:
        return NativeMatrix(pattern, self.zeros(pattern.nnz))

    def lu(self, pattern: Pattern) -> NativeLU:
        return NativeLU(pattern)

    def reduction(self, space: NullSpace, matrix: Matrix) -> Callable[[Tensor, Tensor], None]:
        if len(space.states) and len(space.controls):
            return PanelReduction(space, matrix)
        return super().reduction(space, matrix)

    def residual(self, system: KKTSystem, x: Tensor, rhs: Tensor) -> tuple[Tensor, float]:
        return residual(system, x, rhs)
