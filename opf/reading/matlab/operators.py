"""Arithmetic, comparison, ranges and concatenation."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from opf.reading.matlab.values import (
    Budget,
    Refusal,
    String,
    Value,
    cell_of,
    describe,
    is_cell,
    logicals,
    matrix,
    number,
    numbers,
    shape_of,
)

_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    ".^": lambda a, b: real_only(np.power, a, b),
    "&": lambda a, b: logicals(a) & logicals(b),
    "|": lambda a, b: logicals(a) | logicals(b),
}


def unary(operator: str, value: Value, budget: Budget) -> np.ndarray:
    if operator == "'":
        return (value if is_cell(value) else matrix(value)).T
    budget.spend(matrix(value).size)
    return ~logicals(value) if operator == "~" else -numbers(value) if operator == "-" else numbers(value)


def binary(operator: str, left: Value, right: Value, budget: Budget) -> np.ndarray:
    a, b = matrix(left), matrix(right)
    if operator == "*" and a.size != 1 and b.size != 1:
        if a.shape[1] != b.shape[0]:
            raise Refusal(f"cannot multiply {describe(a)} by {describe(b)}; .* multiplies element by element")
        budget.allocate(len(a), b.shape[1])
        budget.spend(a.size * b.shape[1])
        return numbers(a) @ numbers(b)
    if (operator == "/" and b.size != 1) or (operator == "^" and (a.size, b.size) != (1, 1)):
        raise Refusal(f"{operator} of matrices is not evaluated; .{operator} works element by element")
    return elementwise(_ELEMENTWISE.get(operator) or _ELEMENTWISE["." + operator], [a, b], budget)


def elementwise(function: Callable[..., np.ndarray], operands: list[Value], budget: Budget) -> np.ndarray:
    try:
        shape = np.broadcast_shapes(*(matrix(operand).shape for operand in operands))
    except ValueError:
        raise Refusal(f"the sizes of {' and '.join(map(describe, operands))} do not agree") from None
    budget.allocate(*shape)
    return function(*map(numbers, operands))


def real_only(function: Callable[..., np.ndarray], *operands: np.ndarray) -> np.ndarray:
    """Where NumPy makes a NaN out of numbers, MATLAB would go on with a complex result."""
    result = function(*operands)
    invented = np.isnan(result)
    for operand in operands:
        invented &= ~np.isnan(operand)
    if invented.any():
        raise Refusal("the result is a complex number")
    return result


def colon(first: Value, stride: Value, last: Value, budget: Budget) -> np.ndarray:
    if 0 in (matrix(first).size, matrix(stride).size, matrix(last).size):
        return np.zeros((1, 0))
    start, step, stop = number(first), number(stride), number(last)
    if step == 0 or (stop - start) / step < 0:
        return np.zeros((1, 0))
    # The slack lets 0:0.1:0.3 reach its end.
    steps = (stop - start) / step + 2 * math.ulp(max(abs(start), abs(stop))) / abs(step)
    if not math.isfinite(steps) or not math.isfinite(step):
        raise Refusal(f"the range {start:g}:{step:g}:{stop:g} is not finite")
    budget.allocate(1, math.floor(steps) + 1)
    values = start + step * np.arange(math.floor(steps) + 1.0)
    return values.clip(min(start, stop), max(start, stop)).reshape(1, -1)


def concatenate(parts: list[Value], axis: int, budget: Budget) -> Value:
    """What square brackets do along one axis. Rows of text, stacked, become a column of names."""
    if len(parts) == 1:
        return parts[0]
    if any(isinstance(part, str) for part in parts):
        parts = [part for part in parts if isinstance(part, str) or 0 not in shape_of(part)]
        if all(type(part) is str for part in parts) and (axis == 1 or len(parts) == 1):
            budget.allocate(1, sum(map(len, parts)))
            return "".join(parts)
        if all(isinstance(part, str) for part in parts):
            names = [part if isinstance(part, String) else part.rstrip(" ") for part in parts]
            parts = [cell_of([name]) for name in names]
    if any(map(is_cell, parts)):
        arrays = [part if is_cell(part) else cell_of([part]) for part in parts if not is_blank(part)]
    else:
        arrays = [part for part in map(matrix, parts) if not is_blank(part)]
    if not arrays:
        return parts[0] if parts else np.zeros((0, 0))
    across = arrays[0].shape[1 - axis]
    for array in arrays:
        if array.shape[1 - axis] != across:
            where = "side by side" if axis else "one above the other"
            raise Refusal(f"cannot put {describe(arrays[0])} and {describe(array)} {where}")
    budget.allocate(sum(array.shape[axis] for array in arrays), across)
    return np.concatenate(arrays, axis)


def is_blank(value: Value) -> bool:
    """Whether concatenation passes over this value whatever the size of its neighbours."""
    return isinstance(value, np.ndarray) and sum(value.shape) <= 1
