"""Keeps programs on disk, so that only the first process to meet a function pays for torch.func."""

from __future__ import annotations

import hashlib
import json
import os
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import torch

from ipm.derivatives.elements.fingerprint import fingerprint
from ipm.derivatives.elements.program import Program

_FORMAT = 1

_programs: dict[str, Program] = {}
_unchanging: dict[Callable[..., Any], dict[object, Program]] = {}


def unchanging(function: Callable[..., Any]) -> Callable[..., Any]:
    """Declare that a module's function always means the same, so that it is examined once a process."""
    _unchanging[function] = {}
    return function


def cache_folder() -> Path:
    if chosen := os.environ.get("TORCHKKT_CACHE"):
        return Path(os.path.expanduser(chosen)).absolute() / "elements"
    default = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME") or default
    return Path(os.path.expanduser(base)).absolute() / "torchkkt" / "elements"


def key(text: str) -> str:
    """A file name for the text, which changes with torch and with the code that translates programs."""
    return _digest(_translator_version() + text)


def store(path: Path, text: str) -> None:
    """Write the whole file or nothing. A cache that cannot be written only costs time."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def program_of(function: Callable[..., Any], widths: dict[str, int]) -> Program:
    """`widths` has the length of each of the function's arguments, in order."""
    # A user's callable need not be hashable.
    known = _unchanging.get(function, {}) if isinstance(function, FunctionType) else {}
    shape = tuple(widths.items())
    if shape not in known:
        known[shape] = _look_up(function, widths)
    return known[shape]


def _look_up(function: Callable[..., Any], widths: dict[str, int]) -> Program:
    with torch.inference_mode(False), torch.enable_grad():
        identity, outputs = fingerprint(function, widths)
        if identity is None:
            return _trace(function, widths, outputs)
        if identity not in _programs:
            path = cache_folder() / f"{key(identity)}.json"
            program = _load(path)
            if program is None:
                program = _trace(function, widths, outputs)
                body = program.to_json()
                store(path, json.dumps({"version": _FORMAT, "checksum": _digest(body)}) + "\n" + body)
            _programs[identity] = program
        return _programs[identity]


def _trace(function: Callable[..., Any], widths: dict[str, int], outputs: int) -> Program:
    from ipm.derivatives.elements.tracing import trace

    return trace(function, widths, outputs)


def _load(path: Path) -> Program | None:
    with suppress(OSError, ValueError):
        header, body = path.read_text(encoding="utf-8").split("\n")
        if json.loads(header) == {"version": _FORMAT, "checksum": _digest(body)}:
            return Program(**json.loads(body))
    return None


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


@cache
def _translator_version() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return _digest(torch.__version__ + "".join(path.read_text(encoding="utf-8") for path in sources))
