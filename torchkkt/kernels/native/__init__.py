"""Kernels compiled with Numba. They work on the memory of CPU tensors, without copies."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from torchkkt.kernels.base import Kernels
from torchkkt.kernels.native.matrix import NativeMatrix, residual
from torchkkt.pattern import Pattern

if TYPE_CHECKING:
    from torchkkt.system import KKTSystem


class NativeKernels(Kernels):
    name = "native"

    def matrix(self, pattern: Pattern) -> NativeMatrix:
        return NativeMatrix(pattern, self.zeros(pattern.nnz))

    def residual(self, system: KKTSystem, x: Tensor, rhs: Tensor) -> tuple[Tensor, float]:
        return residual(system, x, rhs)
