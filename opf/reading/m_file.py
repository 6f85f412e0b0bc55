"""MATPOWER's .m files, of either version, as functions or as scripts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from opf.errors import CaseError, warn
from opf.reading import matlab
from opf.reading.fields import find_case, from_matlab
from opf.reading.text import decode

_VERSION_1_OUTPUTS = ["baseMVA", "bus", "gen", "branch", "areas", "gencost"]


def read_m(data: bytes) -> dict[str, Any]:
    text, guessed = decode(data)
    variables, outputs = matlab.evaluate(text)
    fields = _returned(variables, outputs) if outputs else find_case(variables)
    if guessed and (name := next((name for name in _texts(fields) if not name.isascii()), None)):
        warn(
            f"the file is not Unicode, so names such as {name!r:.60} were read as Windows-1252; "
            "if they look wrong, save it as UTF-8"
        )
    return from_matlab(fields)


def _returned(variables: dict[str, Any], outputs: list[str]) -> dict[str, Any]:
    if isinstance(struct := variables.get(outputs[0]), dict):
        return struct
    if len(outputs) == 1:
        raise CaseError(
            f"this is not a case: its function's output `{outputs[0]:.63}` is not set to a struct"
        )
    names = outputs if set(outputs) <= set(_VERSION_1_OUTPUTS) else _VERSION_1_OUTPUTS
    pairs = zip(names, outputs, strict=False)
    return {"version": "1"} | {name: variables[output] for name, output in pairs if output in variables}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value.values() if isinstance(value, dict) else value.flat:
            yield from _texts(item)
