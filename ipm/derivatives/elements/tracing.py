"""Differentiates an element function with torch.func. Importing this is slow: only a cache miss does."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch._decomp import core_aten_decompositions, get_decompositions
from torch.func import grad, jacrev
from torch.fx.experimental.proxy_tensor import make_fx

from ipm.derivatives.elements.builder import ZERO, Builder
from ipm.derivatives.elements.fingerprint import output_parts, sample
from ipm.derivatives.elements.lowering import Lowering, handles
from ipm.derivatives.elements.program import Program
from ipm.derivatives.elements.rules import UnsupportedOperator, positions, stand_in
from ipm.derivatives.elements.table import ElementError

_DECOMPOSED = ("addmm", "addmv", "_softmax", "_log_softmax", "elu", "gelu", "leaky_relu")


@cache
def _decompositions() -> dict[Any, Callable[..., Any]]:
    """torch's own definitions of the operators that the lowering does not know, in terms of simpler ones."""
    further = [getattr(torch.ops.aten, name) for name in _DECOMPOSED]
    known = {**core_aten_decompositions(), **get_decompositions(further)}
    return {operator: rule for operator, rule in known.items() if not handles(operator)}


def trace(function: Callable[..., Any], widths: dict[str, int], outputs: int) -> Program:
    """`widths` has the length of each of the function's arguments, in order."""

    def vector(*arguments: Tensor) -> Tensor:
        return torch.cat([part.reshape(-1) for part in output_parts(function, function(*arguments))])

    def derivatives(weights: Tensor, x: Tensor, *others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        hessian = jacrev(grad(lambda x: (weights * vector(x, *others)).sum()))(x)
        return vector(x, *others), jacrev(vector)(x, *others), hessian

    inputs = {"weight": outputs, **widths}
    try:
        graph = make_fx(derivatives, _decompositions())(*map(sample, inputs.values()))
    except Exception as error:
        raise ElementError(function, f"torch.func cannot differentiate it twice: {error}") from error

    builder = Builder()
    stand_ins = [
        stand_in([builder.input(name, column) for column in range(width)], [width])
        for name, width in inputs.items()
    ]
    try:
        values, jacobian, hessian = Lowering(graph, builder).run(*stand_ins)
    except UnsupportedOperator as error:
        raise ElementError(
            function, f"it or its derivatives use {error}, which the element form does not support"
        ) from error
    hessian = hessian.tril()
    return Program(
        widths,
        builder.instructions,
        values=positions(values),
        jacobian=positions(jacobian[jacobian != ZERO]),
        hessian=positions(hessian[hessian != ZERO]),
        jacobian_entries=(jacobian != ZERO).nonzero().tolist(),
        hessian_entries=(hessian != ZERO).nonzero().tolist(),
    )
