"""A case as a MATLAB function, in the subset that the reader evaluates."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from opf.columns import NAMES
from opf.writing.values import IDENTIFIER

_UNQUOTABLE = re.compile("([\x00-\x1f\x7f\ud800-\udfff])")
_KEYWORD = re.compile(
    "break|case|catch|classdef|continue|do|else|elseif|end|for|function|global|if|otherwise|parfor|persistent"
    "|return|spmd|switch|try|until|while"
)


def m_bytes(struct: dict[str, Any], name: str) -> bytes:
    if not IDENTIFIER.fullmatch(name) or _KEYWORD.fullmatch(name):
        name = "case_" + re.sub(r"[^A-Za-z0-9]", "_", name)[:58]
    lines = [f"function mpc = {name}", "% MATPOWER case format, version 2"]
    for field, value in struct.items():
        lines.append("")
        if field in NAMES:
            lines.append("\t".join(["%", *NAMES[field][: value.shape[1]]]))
        lines.extend(_assignments(f"mpc.{field}", value))
    return "\n".join([*lines, ""]).encode()


def _assignments(target: str, value: Any) -> Iterator[str]:
    if isinstance(value, dict) and value:
        for field, item in value.items():
            yield from _assignments(f"{target}.{field}", item)
    else:
        yield f"{target} = {_expression(value)};"


def _expression(value: Any) -> str:
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, dict):
        # The braces keep struct from making an array of structs out of a cell array.
        pairs = (f"{_text(field)}, {{{_expression(item)}}}" for field, item in value.items())
        return f"struct({', '.join(pairs)})"
    rows, columns = value.shape
    if not isinstance(value, np.ndarray):
        entries = (np.asarray(part, float)[:, None] for part in (value.row + 1, value.col + 1, value.data))
        return f"sparse({', '.join(map(_expression, entries))}, {rows}, {columns})"
    if value.dtype == object:
        return "{" + _rows([list(map(_expression, row)) for row in value]) + "}" if value.size else "{}"
    if value.dtype == bool:
        return f"logical({_expression(value.astype(float))})"
    if not value.size:
        return f"zeros({rows}, {columns})"
    table = [[repr(entry).removesuffix(".0") for entry in row] for row in value.tolist()]
    text = table[0][0] if value.size == 1 else f"[{_rows(table)}]"
    return text.replace("inf", "Inf").replace("nan", "NaN")


def _rows(table: list[list[str]]) -> str:
    return "\n" + "".join("\t" + "\t".join(row) + ";\n" for row in table)


def _text(text: str) -> str:
    pieces = [
        f"char({ord(piece)})" if position % 2 else "'" + piece.replace("'", "''") + "'"
        for position, piece in enumerate(_UNQUOTABLE.split(text))
    ]
    return pieces[0] if len(pieces) == 1 else f"[{', '.join(pieces)}]"
