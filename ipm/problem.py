"""A nonlinear program as the user states it."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ipm.model import Model


@dataclass(frozen=True, eq=False)
class Problem:
    """min f(x, p) subject to constraint_lower <= c(x, p) <= constraint_upper and lower <= x <= upper."""

    model: Model
    start: Tensor
    lower: Tensor
    upper: Tensor
    constraint_lower: Tensor
    constraint_upper: Tensor
    parameters: Tensor
    states: Tensor | None = None
