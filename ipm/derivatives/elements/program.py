"""Straight-line scalar code for one element: its outputs, their Jacobian and their weighted Hessian."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

# (operation, *operands). An operand is the position of an earlier instruction, except in
# ("constant", float.hex()) and in (one of INPUTS, column).
Instruction = tuple[Any, ...]

# "weight" multiplies an output in the Hessian: it is the multiplier of the output's row.
INPUTS = ("x", "data", "p", "weight")


class Operation(NamedTuple):
    scalar: str
    columns: Callable[..., Tensor]


def _comparison(symbol: str, compare: Callable[[Tensor, Tensor], Tensor]) -> Operation:
    return Operation(f"1.0 if {{0}} {symbol} {{1}} else 0.0", lambda a, b: compare(a, b).to(torch.float64))


FUNCTIONS = (
    *("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)

# Every value is a float; truth is 1.0.
OPERATIONS = {
    "add": Operation("{0} + {1}", torch.add),
    "sub": Operation("{0} - {1}", torch.sub),
    "mul": Operation("{0} * {1}", torch.mul),
    "div": Operation("{0} / {1}", torch.div),
    "neg": Operation("-{0}", torch.neg),
    "pow": Operation("math.pow({0}, {1})", torch.pow),
    "abs": Operation("abs({0})", torch.abs),
    "floor": Operation("np.floor({0})", torch.floor),
    "atan2": Operation("math.atan2({0}, {1})", torch.atan2),
    "maximum": Operation("np.maximum({0}, {1})", torch.maximum),
    "minimum": Operation("np.minimum({0}, {1})", torch.minimum),
    "lt": _comparison("<", torch.lt),
    "le": _comparison("<=", torch.le),
    "eq": _comparison("==", torch.eq),
    "where": Operation("{1} if {0} != 0.0 else {2}", lambda test, a, b: torch.where(test != 0, a, b)),
    # A product in which a zero weight beats NaN, so that a dropped output cannot spoil the Hessian.
    "weigh": Operation("weigh({0}, {1})", lambda weight, a: torch.where(weight == 0, weight, weight * a)),
    **{name: Operation(f"math.{name}({{0}})", getattr(torch, name)) for name in FUNCTIONS},
}


def operands(instruction: Instruction) -> tuple[int, ...]:
    return instruction[1:] if instruction[0] in OPERATIONS else ()


@dataclass(frozen=True, eq=False)
class Program:
    """The results name instructions by position. Derivatives that are zero everywhere are not listed."""

    instructions: list[Instruction]
    values: list[int]
    jacobian: list[int]
    hessian: list[int]
    jacobian_entries: list[tuple[int, int]]  # (output, variable)
    hessian_entries: list[tuple[int, int]]  # (variable, variable), one triangle

    def needed_for(self, results: Iterable[int]) -> list[int]:
        """The positions of the instructions that these results depend on, in order."""
        needed = set(results)
        for position in reversed(range(len(self.instructions))):
            if position in needed:
                needed.update(operands(self.instructions[position]))
        return sorted(needed)
