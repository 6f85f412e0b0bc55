"""A case as strict JSON, one row of a table to a line. The numbers that JSON lacks are written as text."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from opf.columns import NAMES
from opf.writing.values import is_names

FORMAT = "torchkkt-case"
VERSION = 1

_dump = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


def json_bytes(struct: dict[str, Any]) -> bytes:
    members = {"format": _dump(FORMAT), "version": _dump(VERSION), "baseMVA": _dump(_node(struct["baseMVA"]))}
    for table in NAMES:
        if table in struct:
            members[table] = "[" + ",".join("\n  " + _dump(row) for row in _rows(struct[table])) + "\n ]"
    others = {name: value for name, value in struct.items() if name not in ("version", "baseMVA", *NAMES)}
    extras = (f"\n  {_dump(name)}: {_dump(_node(value))}" for name, value in others.items())
    members["extras"] = "{" + ",".join(extras) + "\n }"
    text = "{" + ",".join(f'\n "{name}": {member}' for name, member in members.items()) + "\n}\n"
    return text.encode(errors="backslashreplace")  # which turns a lone surrogate into JSON's escape for it


def _rows(matrix: np.ndarray) -> list[Any]:
    entries = matrix.astype(object)
    entries[np.isnan(matrix)] = "NaN"
    entries[matrix == math.inf] = "Inf"
    entries[matrix == -math.inf] = "-Inf"
    return entries.tolist()


def _node(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        return {"struct": {name: _node(field) for name, field in value.items()}}
    if is_names(value):
        return list(value.flat)
    if not isinstance(value, np.ndarray):
        return {"shape": value.shape, "sparse": [value.row.tolist(), value.col.tolist(), _rows(value.data)]}
    if value.dtype == object:
        return {"shape": value.shape, "cell": [_node(item) for item in value.flat]}
    if value.size == 1 and np.isfinite(value).all():
        return value.item()
    return {"shape": value.shape, "logical" if value.dtype == bool else "matrix": _rows(value)}
