"""From whatever a case's fields hold to the few kinds of value that every format can write.

They are MATLAB's: text, dicts, 2-D arrays of float64, bool or objects (cells), and sparse matrices.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse

from opf.errors import warn

IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")


class _Unwritable(Exception):
    pass


def matlab_struct(fields: Mapping[Any, Any], identifiers_only: bool, prefix: str = "") -> dict[str, Any]:
    """A field that no file can hold is left out, with a warning."""
    struct = {}
    for name, value in fields.items():
        try:
            if not isinstance(name, str) or (identifiers_only and not IDENTIFIER.fullmatch(name)):
                raise _Unwritable("its name cannot be that of a field")
            struct[name] = _value(value, identifiers_only, f"{prefix}{name}.")
        except _Unwritable as reason:
            warn(f"the field {prefix + str(name)!r} is not saved: {reason}")
    return struct


def _value(value: Any, identifiers_only: bool, prefix: str) -> Any:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Mapping):
        return matlab_struct(value, identifiers_only, prefix)
    if issparse(value):
        entries = coo_array(value, copy=True)
        entries.sum_duplicates()
        return coo_array((_real(entries.data).astype(float), (entries.row, entries.col)), entries.shape)
    array = np.zeros((0, 0)) if value is None else _array(value)
    if array.ndim > 2:
        raise _Unwritable(f"it has {array.ndim} dimensions")
    shape = array.shape if array.ndim == 2 else (array.size, 1)
    if array.dtype.kind in "OUT":
        items = [_value(item, identifiers_only, prefix) for item in array.flat]
        return np.fromiter(items, object, len(items)).reshape(shape)
    return _real(array).reshape(shape)


def _array(value: Any) -> np.ndarray:
    """A list is a matrix if it holds numbers, or equally long rows of them, and otherwise a cell array."""
    if isinstance(value, list | tuple):
        is_table = all(isinstance(row, list | tuple) and len(row) == len(value[0]) for row in value)
        entries = [entry for row in value for entry in row] if is_table else value
        if not entries or not all(isinstance(entry, numbers.Number | np.bool_) for entry in entries):
            return np.fromiter(value, object, len(value))
    array = np.asarray(value)
    if array.dtype == object and not array.ndim:
        raise _Unwritable(f"it holds a Python {type(value).__name__}")
    return array


def _real(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biufc" or array.imag.any():
        raise _Unwritable(f"it holds {array.dtype} values")
    return array if array.dtype == bool else array.real.astype(float, copy=False)


def is_names(value: Any) -> bool:
    """Whether the value is one column of text."""
    is_column = isinstance(value, np.ndarray) and value.dtype == object and value.shape[1] == 1
    return is_column and all(isinstance(item, str) for item in value.flat)
