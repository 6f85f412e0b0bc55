"""Reading, assigning and deleting by subscripts, which count from 1 and run down the columns."""

from __future__ import annotations

import numpy as np

from opf.reading import limits
from opf.reading.matlab.values import Budget, Refusal, describe, is_cell, logicals, matrix

Subscript = np.ndarray | None  # None is a colon


def read(array: np.ndarray, subscripts: list[Subscript], budget: Budget) -> np.ndarray:
    if not subscripts:
        return array
    positions = _positions(array, subscripts, budget)
    _require_inside(array, positions)
    budget.allocate(*map(len, positions))
    if len(positions) == 2:
        return array[np.ix_(*positions)]
    found, subscript = array.T.flat[positions[0]], subscripts[0]
    if subscript is None:
        return found.reshape(-1, 1)
    shape = subscript.shape
    if subscript.dtype == bool:
        shape = (
            (len(found),) * 2 if shape == (1, 1) else (1, len(found)) if shape[0] == 1 else (len(found), 1)
        )
    if 1 in shape and 1 in array.shape and array.size != 1:  # a vector keeps its own direction
        shape = (1, len(found)) if len(array) == 1 else (len(found), 1)
    return found.reshape(shape, order="F")


def assign(array: np.ndarray, subscripts: list[Subscript], value: np.ndarray, budget: Budget) -> np.ndarray:
    """Assign in place, unless the array has to grow. Returns the array."""
    positions = _positions(array, subscripts, budget)
    if array.shape == (0, 0) and len(positions) == 2:
        _size_colons_by_value(positions, subscripts, value)
    counts = [len(along) for along in positions]
    fits = value.size == counts[0] if len(counts) == 1 else _squeezed(counts) == _squeezed(value.shape)
    if value.size != 1 and not fits and (value.size or all(counts)):
        raise Refusal(f"cannot put {describe(value)} into {' x '.join(map(str, counts))} places")
    budget.allocate(*counts)
    if not all(counts):
        return array
    if array.size == 0:
        array = array.astype(value.dtype)
    elif array.dtype == bool:  # a mask stays a mask
        value = logicals(value)
    array = _grown(array, [int(along.max()) + 1 for along in positions], budget)
    if len(positions) == 2:
        array[np.ix_(*positions)] = value if value.size == 1 else value.reshape(counts)
    else:
        array[np.unravel_index(positions[0], array.shape, order="F")] = value.ravel(order="F")
    return array


def delete(array: np.ndarray, subscripts: list[Subscript], budget: Budget) -> np.ndarray:
    positions = _positions(array, subscripts, budget)
    _require_inside(array, positions)
    budget.spend(array.size)
    if len(positions) == 1:
        if subscripts[0] is None:
            return array[:0, :0]
        if not len(positions[0]):
            return array
        kept = np.delete(array.ravel(order="F"), positions[0])
        return kept.reshape(-1, 1) if array.shape[1] == 1 and len(array) > 1 else kept.reshape(1, -1)
    colons = [subscript is None for subscript in subscripts]
    whole = [len(np.unique(along)) == length for along, length in zip(positions, array.shape, strict=True)]
    for spans in (colons, whole):
        for axis in (0, 1):
            if spans[1 - axis]:
                return np.delete(array, positions[axis], axis)
    if all(map(len, positions)):
        raise Refusal("only whole rows or whole columns can be deleted")
    return array


def _positions(array: np.ndarray, subscripts: list[Subscript], budget: Budget) -> list[np.ndarray]:
    if len(subscripts) not in (1, 2):
        raise Refusal(f"a matrix takes one or two subscripts, not {len(subscripts)}")
    positions = []
    for subscript, length in zip(subscripts, _lengths(array, len(subscripts)), strict=True):
        budget.spend(length if subscript is None else matrix(subscript).size)
        if subscript is None:
            positions.append(np.arange(length))
        elif subscript.dtype == bool:
            positions.append(np.flatnonzero(subscript.T))
        else:
            flat = subscript.ravel(order="F")
            if (bad := flat[(flat < 1) | (flat != np.floor(flat))]).size:
                raise Refusal(f"subscript {bad[0]:g} is not a positive whole number")
            if (bad := flat[flat > limits.ELEMENTS]).size:
                raise Refusal(f"subscript {bad[0]:g} passes the limit of {limits.ELEMENTS:,} elements")
            positions.append(flat.astype(np.intp) - 1)
    return positions


def _lengths(array: np.ndarray, subscripts: int) -> tuple[int, ...]:
    return array.shape if subscripts == 2 else (array.size,)


def _require_inside(array: np.ndarray, positions: list[np.ndarray]) -> None:
    for along, length in zip(positions, _lengths(array, len(positions)), strict=True):
        if len(along) and along.max() >= length:
            raise Refusal(f"subscript {along.max() + 1} is outside {describe(array)}")


def _squeezed(shape: list[int] | tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _size_colons_by_value(
    positions: list[np.ndarray], subscripts: list[Subscript], value: np.ndarray
) -> None:
    for axis in (0, 1):
        if subscripts[axis] is None:
            is_vector = subscripts[1 - axis] is not None and len(positions[1 - axis]) == 1
            positions[axis] = np.arange(value.size if is_vector and 1 in value.shape else value.shape[axis])


def _grown(array: np.ndarray, needed: list[int], budget: Budget) -> np.ndarray:
    rows, columns = array.shape
    if len(needed) == 2:
        shape = max(rows, needed[0]), max(columns, needed[1])
    elif needed[0] <= array.size:
        return array
    elif rows <= 1 or columns == 1:
        shape = (1, needed[0]) if rows <= 1 else (needed[0], 1)
    else:
        raise Refusal(f"one subscript cannot make {describe(array)} grow")
    if shape == array.shape:
        return array
    budget.allocate(*shape)
    grown = np.zeros(shape, array.dtype)
    if is_cell(grown):
        grown.fill(np.zeros((0, 0)))
    if array.size:
        grown[:rows, :columns] = array
    return grown
