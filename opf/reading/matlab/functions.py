"""The functions and constants that a case file may use. There are no others.

Each takes the budget and then MATLAB's arguments, and returns a value or a tuple of its outputs.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from opf import columns
from opf.reading.matlab.operators import concatenate, elementwise, real_only
from opf.reading.matlab.values import (
    Budget,
    Refusal,
    Value,
    cell_of,
    integer,
    is_cell,
    logicals,
    matrix,
    numbers,
    scalar,
    shape_of,
    text,
)

ArrayFunction = Callable[..., np.ndarray]


def _column_numbers(*tables: str) -> dict[str, int]:
    return {name: number for table in tables for number, name in enumerate(columns.NAMES[table], 1)}


CONSTANTS = {
    **{code: getattr(columns, code) for code in ("PQ", "PV", "REF", "NONE", "PW_LINEAR", "POLYNOMIAL")},
    **_column_numbers("bus", "gen", "branch", "gencost"),
}

# The order of these functions' outputs is not quite that of the columns.
_BUS, _GEN, _BRANCH = columns.NAMES["bus"], columns.NAMES["gen"], columns.NAMES["branch"]
_INDEX_OUTPUTS = {
    "idx_bus": ("PQ", "PV", "REF", "NONE", *_BUS),
    "idx_gen": (*_GEN[:10], *_GEN[21:], *_GEN[10:21]),
    "idx_brch": (*_BRANCH[:11], *_BRANCH[13:19], *_BRANCH[11:13], *_BRANCH[19:]),
    "idx_cost": ("PW_LINEAR", "POLYNOMIAL", *columns.NAMES["gencost"]),
}


def _round(budget: Budget, value: Value, decimals: Value = None) -> np.ndarray:
    """Halves go away from zero, where NumPy's go to the even neighbour."""
    scale = np.float64(10) ** (0 if decimals is None else float(integer(decimals)))
    x = numbers(value) * scale
    return np.where(abs(x - np.trunc(x)) == 0.5, x + np.copysign(0.5, x), np.round(x)) / scale


def _remainder(whole: ArrayFunction, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Zero where the quotient is whole but for rounding, as in mod(0.3, 0.1)."""
    quotient = x / y
    exact = (y != np.round(y)) & (abs(quotient - np.round(quotient)) < sys.float_info.epsilon * abs(quotient))
    return np.where(exact, 0.0, x - whole(quotient) * y)


def _sind(x: np.ndarray) -> np.ndarray:
    return np.where(x % 180 == 0, 0.0, np.sin(np.radians(x)))


_OF_ONE: dict[str, ArrayFunction] = {
    **{
        name: getattr(np, name)
        for name in ("abs", "sign", "floor", "ceil", "fix", "exp", "deg2rad", "rad2deg")
    },
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "asinh")},
    **{name: getattr(np, name) for name in ("isinf", "isnan", "isfinite")},
    **{
        name: partial(real_only, getattr(np, name))
        for name in ("sqrt", "log", "log2", "log10", "asin", "acos", "acosh", "atanh")
    },
    "sind": _sind,
    "cosd": lambda x: _sind(x + 90),
    "tand": lambda x: _sind(x) / _sind(x + 90),
    "asind": lambda x: np.degrees(real_only(np.asin, x)),
    "acosd": lambda x: np.degrees(real_only(np.acos, x)),
    "atand": lambda x: np.degrees(np.atan(x)),
    "cot": lambda x: 1 / np.tan(x),
    "sec": lambda x: 1 / np.cos(x),
    "csc": lambda x: 1 / np.sin(x),
    "double": np.positive,
    "real": np.positive,
    "logical": logicals,
    "not": lambda x: ~logicals(x),
}
_OF_TWO: dict[str, ArrayFunction] = {
    "atan2": np.atan2,
    "hypot": np.hypot,
    "power": partial(real_only, np.power),
    "mod": lambda x, y: np.where(y == 0, x, _remainder(np.floor, x, y)),
    "rem": partial(_remainder, np.trunc),
    "and": lambda x, y: logicals(x) & logicals(y),
    "or": lambda x, y: logicals(x) | logicals(y),
    "xor": lambda x, y: logicals(x) ^ logicals(y),
}
_REDUCTIONS: dict[str, ArrayFunction] = {
    "sum": np.sum,
    "prod": np.prod,
    "mean": lambda x, axis, keepdims: x.sum(axis, keepdims=keepdims) / np.float64(x.shape[axis]),
    "any": lambda x, axis, keepdims: (abs(x) > 0).any(axis, keepdims=keepdims),
    "all": np.all,
}
_FILLINGS = {"zeros": 0.0, "ones": 1.0, "true": True, "false": False}
_FILLINGS |= {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}


def _shape(sizes: tuple[Value, ...]) -> tuple[int, int]:
    """From no size, (n), (rows, columns) or ([rows columns])."""
    if not 0 <= len(sizes) <= 2 or any(matrix(size).size > 3 - len(sizes) for size in sizes):
        raise Refusal("a matrix has two dimensions")
    lengths = [max(integer(scalar(length)), 0) for size in sizes for length in size.flat] or [
        0 if sizes else 1
    ]
    return lengths[0], lengths[-1]


def _filled(filling: float | bool, budget: Budget, *sizes: Value) -> np.ndarray:
    shape = _shape(sizes)
    budget.allocate(*shape)
    return np.full(shape, filling)


def _eye(budget: Budget, *sizes: Value) -> np.ndarray:
    return np.eye(*_filled(False, budget, *sizes).shape)


def _repmat(budget: Budget, value: Value, *sizes: Value) -> np.ndarray:
    array, times = value if is_cell(value) else matrix(value), _shape(sizes)
    budget.allocate(*times)
    budget.allocate(array.shape[0] * times[0], array.shape[1] * times[1])
    return np.tile(array, times)


def _axis(value: Value, dimension: Value) -> int:
    if dimension is None:
        return int(shape_of(value)[0] == 1)
    if integer(dimension) not in (1, 2):
        raise Refusal("a matrix has two dimensions")
    return integer(dimension) - 1


def _reduce(function: ArrayFunction, budget: Budget, value: Value, dimension: Value = None) -> np.ndarray:
    array = numbers(value)
    budget.spend(sum(array.shape))
    if array.shape == (0, 0) and dimension is None:
        array = array.reshape(0, 1)
    return function(array, axis=_axis(array, dimension), keepdims=True)


def _extreme(
    function: np.ufunc, budget: Budget, value: Value, other: Value = None, dimension: Value = None
) -> Value:
    if other is not None and dimension is None:
        return elementwise(function, [value, other], budget)
    array, axis = numbers(value), _axis(value, dimension)
    if not array.size:
        return np.zeros((0, 0)), np.zeros((0, 0))
    best = function.reduce(array, axis, keepdims=True)
    return best, (array == best).argmax(axis, keepdims=True) + 1.0


def _size(budget: Budget, value: Value, dimension: Value = None) -> np.ndarray:
    shape = shape_of(value)
    return np.array([shape], float) if dimension is None else scalar(shape[_axis(value, dimension)])


def _find(budget: Budget, value: Value, count: Value = None) -> np.ndarray:
    found = np.flatnonzero(matrix(value).T)[: None if count is None else max(integer(count), 0)] + 1.0
    if value.shape in ((0, 0), (1, 1)):
        return found.reshape(len(found), len(found))
    return found.reshape(1, -1) if len(value) == 1 else found.reshape(-1, 1)


def _is_among(value: Value, names: set[str], budget: Budget) -> np.ndarray:
    items = value if is_cell(value) else cell_of([value])
    budget.visit(items.size)
    return np.array([isinstance(item, str) and item in names for item in items.flat], bool).reshape(
        items.shape
    )


def _ismember(budget: Budget, value: Value, among: Value) -> Value:
    """Of numbers, the second output is where each first occurs, as used to find the rows of buses."""
    budget.visit(math.prod(shape_of(among)))
    if is_cell(value) or is_cell(among):
        return _is_among(value, set(map(text, among.flat if is_cell(among) else [among])), budget)
    budget.spend(10 * matrix(value).size)
    members, first = np.unique(matrix(among).ravel(order="F"), return_index=True)
    found, rows = np.isin(value, members), np.zeros(value.shape)
    rows[found] = first[np.searchsorted(members, value[found])] + 1
    return found, rows


def _strcmp(budget: Budget, one: Value, other: Value) -> np.ndarray:
    if is_cell(other):
        one, other = other, one
    return _is_among(one, {text(other)}, budget)


def _char(budget: Budget, codes: Value) -> str:
    budget.visit(matrix(codes).size)
    if len(codes) > 1 or not ((codes >= 0) & (codes <= sys.maxunicode) & (codes % 1 == 0)).all():
        raise Refusal("char takes one row of character codes")
    return "".join(chr(int(code)) for code in codes.flat)


def _struct(budget: Budget, *pairs: Value) -> dict[str, Value]:
    if len(pairs) % 2 or any(is_cell(value) and value.size != 1 for value in pairs):
        raise Refusal("struct takes pairs of a name and a value; arrays of structs are not evaluated")
    values = [value[0, 0] if is_cell(value) else value for value in pairs[1::2]]
    return dict(zip(map(text, pairs[::2]), values, strict=True))


def _rmfield(budget: Budget, struct: Value, name: Value) -> dict[str, Value]:
    if not isinstance(struct, dict) or text(name) not in struct:
        raise Refusal("rmfield takes a struct and the name of one of its fields")
    budget.visit(len(struct))
    return {key: value for key, value in struct.items() if key != name}


def _sparse(budget: Budget, *arguments: Value) -> Value:
    """The forms in which cases hold user constraints: (A), (m, n) and (i, j, values, m, n)."""
    from scipy.sparse import coo_array

    if len(arguments) == 1:
        return coo_array(numbers(arguments[0]))
    if len(arguments) not in (2, 5):
        raise Refusal("sparse takes (A), (m, n) or (i, j, values, m, n)")
    shape = _shape(arguments[-2:])
    budget.allocate(1, sum(shape))
    entries = [numbers(argument).ravel(order="F") for argument in arguments[:-2]] or [np.zeros(0)] * 3
    try:
        rows, columns, values = np.broadcast_arrays(*entries)
        return coo_array((values.copy(), (rows.astype(int) - 1, columns.astype(int) - 1)), shape)
    except ValueError as error:
        raise Refusal(f"sparse: {error}") from None


def _of_one(function: ArrayFunction, budget: Budget, x: Value) -> np.ndarray:
    return elementwise(function, [x], budget)


def _of_two(function: ArrayFunction, budget: Budget, x: Value, y: Value) -> np.ndarray:
    return elementwise(function, [x, y], budget)


def _index_outputs(names: tuple[str, ...], budget: Budget) -> tuple[np.ndarray, ...]:
    return tuple(scalar(CONSTANTS[name]) for name in names)


# These look at a value's size or fields alone, so they cost nothing however large it is.
QUERIES: dict[str, Callable[..., Value]] = {
    "size": _size,
    "numel": lambda budget, value: scalar(math.prod(shape_of(value))),
    "length": lambda budget, value: scalar(max(shape_of(value)) if min(shape_of(value)) else 0),
    "isempty": lambda budget, value: scalar(0 in shape_of(value)),
    "isfield": lambda budget, struct, name: scalar(isinstance(struct, dict) and text(name) in struct),
}

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **QUERIES,
    **{name: partial(_of_one, function) for name, function in _OF_ONE.items()},
    **{name: partial(_of_two, function) for name, function in _OF_TWO.items()},
    **{name: partial(_reduce, function) for name, function in _REDUCTIONS.items()},
    **{name: partial(_filled, filling) for name, filling in _FILLINGS.items()},
    **{name: partial(_index_outputs, outputs) for name, outputs in _INDEX_OUTPUTS.items()},
    "idx_dcline": lambda budget: {name: scalar(number) for name, number in _column_numbers("dcline").items()},
    "pi": lambda budget: scalar(math.pi),
    "eps": lambda budget: scalar(sys.float_info.epsilon),
    "min": partial(_extreme, np.fmin),
    "max": partial(_extreme, np.fmax),
    "horzcat": lambda budget, *parts: concatenate(list(parts), 1, budget),
    "vertcat": lambda budget, *parts: concatenate(list(parts), 0, budget),
    "round": _round,
    "eye": _eye,
    "repmat": _repmat,
    "find": _find,
    "ismember": _ismember,
    "strcmp": _strcmp,
    "char": _char,
    "struct": _struct,
    "rmfield": _rmfield,
    "sparse": _sparse,
}
