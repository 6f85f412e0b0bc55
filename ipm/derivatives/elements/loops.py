"""Runs a program as one compiled loop over the table, which gathers, computes and adds into place."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import lru_cache
from typing import Any

from numba import types
from numba.extending import intrinsic

from ipm.derivatives.elements.cache import cache_folder, key, store
from ipm.derivatives.elements.emission import ARGUMENTS, Emitter
from ipm.derivatives.elements.placement import Placement
from ipm.derivatives.elements.program import Program
from torchkkt.jit import kernel


class Loop:
    def __init__(self, placement: Placement) -> None:
        self._run = _compiled(placement.program)
        self._count = len(placement.rows)
        tables = (
            placement.data,
            placement.variables,
            placement.parameters,
            placement.rows,
            placement.jacobian_slots,
            placement.hessian_slots,
        )
        self._tables = [table.ravel() for table in tables]

    def add(self, order: int, x: Any, p: Any, weights: Any, first: Any, second: Any) -> None:
        """Add the values (order 0) or the Jacobian to `first`, and at order 2 the Hessian to `second`."""
        self._run(order, self._count, x, p, weights, first, second, *self._tables)


@lru_cache(maxsize=256)
def _compiled(program: Program) -> Any:
    @intrinsic
    def body(typing: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> None:
            unpacked = [builder.extract_value(packed[0], k) for k in range(len(ARGUMENTS))]
            Emitter(program, context, builder, unpacked).emit()

        return types.void(arguments), generate

    # Numba files machine code under a function's name and source file, so each program gets its own.
    name, names = f"loop_{key(program.to_json())}", ", ".join(ARGUMENTS)
    source = f"def {name}({names}):\n    body(({names}))\n"
    path = cache_folder() / f"{name}.py"
    if not os.path.exists(path):
        store(path, source)

    def build(filename: str) -> Any:
        namespace: dict[str, Any] = {"__name__": __name__, "body": body}
        exec(compile(source, filename, "exec"), namespace)
        dispatcher = kernel(namespace[name])
        dispatcher.compile(tuple(ARGUMENTS.values()))
        dispatcher.disable_compile()
        return dispatcher

    try:
        return build(str(path))
    except Exception:  # a damaged cache file can raise anything
        with suppress(OSError):
            for damaged in path.parent.glob(f"__pycache__/{name}.*"):
                damaged.unlink()
        return build("<not cached>")
