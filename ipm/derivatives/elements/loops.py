"""Runs a program as one compiled loop over the table, which gathers, computes and adds into place."""

from __future__ import annotations

import math
import os
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ipm.derivatives.elements.cache import cache_folder, digest, store
from ipm.derivatives.elements.placement import Placement
from ipm.derivatives.elements.program import OPERATIONS, Instruction, Program
from torchkkt.jit import kernel

_VECTOR, _DATA = types.float64[::1], types.float64[:, ::1]
_INDICES = types.uint32[:, ::1]  # unsigned, which spares the test for negative indices
_ARGUMENTS = {
    "order": types.int64,
    **dict.fromkeys(("x", "p", "weights", "first", "second"), _VECTOR),
    "data": _DATA,
    **dict.fromkeys(("variables", "parameters", "rows", "jacobian_slots", "hessian_slots"), _INDICES),
}
_LOADS = {
    "x": "x[variables[e, {0}]]",
    "data": "data[e, {0}]",
    "p": "p[parameters[e, {0}]]",
    "weight": "weights[rows[e, {0}]]",
}


class Loop:
    def __init__(self, placement: Placement) -> None:
        self._run = _compiled(placement.program)
        indices = (
            placement.variables,
            placement.parameters,
            placement.rows,
            placement.jacobian_slots,
            placement.hessian_slots,
        )
        self._tables = (placement.data, *(table.view(np.uint32) for table in indices))

    def add(self, order: int, x: Any, p: Any, weights: Any, first: Any, second: Any) -> None:
        """Add the values (order 0) or the Jacobian to `first`, and at order 2 the Hessian to `second`."""
        self._run(order, x, p, weights, first, second, *self._tables)


@intrinsic
def weigh(context: Any, weight: Any, factor: Any) -> Any:
    """The product, or zero if the weight is. Written with `if`, it takes Numba far longer to compile."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        weight, factor = arguments
        is_zero = builder.fcmp_ordered("==", weight, weight.type(0))
        return builder.select(is_zero, weight, builder.fmul(weight, factor))

    return types.float64(types.float64, types.float64), generate


def _expression(instruction: Instruction) -> str:
    name, *operands = instruction
    if name == "constant":
        number = float.fromhex(operands[0])
        return repr(number).replace("inf", "math.inf").replace("nan", "math.nan")
    if name in _LOADS:
        return _LOADS[name].format(*operands)
    return OPERATIONS[name].scalar.format(*(f"v{operand}" for operand in operands))


def _loop(program: Program, order: int) -> list[str]:
    first, places = (program.jacobian, "jacobian_slots") if order else (program.values, "rows")
    second = program.hessian if order == 2 else []
    lines = [f"v{k} = {_expression(program.instructions[k])}" for k in program.needed_for(first + second)]
    lines += [f"first[{places}[e, {column}]] += v{value}" for column, value in enumerate(first)]
    for column, value in enumerate(second):
        i, j = program.hessian_entries[column]
        # If the element names a variable twice, both triangles of its Hessian fall on the diagonal.
        twice = f" * (1 + (variables[e, {i}] == variables[e, {j}]))" if i != j else ""
        lines.append(f"second[hessian_slots[e, {column}]] += v{value}{twice}")
    # A name that is assigned only once saves Numba a renaming pass.
    return [
        re.sub(r"\b(v\d+|e)\b", rf"\1_{order}", line)
        for line in ["for e in range(len(rows)):", *("    " + line for line in lines or ["pass"])]
    ]


@lru_cache(maxsize=256)
def _compiled(program: Program) -> Any:
    body = ""
    for order in range(3):
        body += f"    if order == {order}:\n" + "".join(f"        {line}\n" for line in _loop(program, order))
    # Numba names machine code after the function, so different loops need different names.
    name = f"loop_{digest(body)}"
    source = f"def {name}({', '.join(_ARGUMENTS)}):\n{body}"

    def build(filename: str) -> Any:
        namespace = {"__name__": __name__, "math": math, "np": np, "weigh": weigh}
        exec(compile(source, filename, "exec"), namespace)
        return kernel(namespace[name]).compile(tuple(_ARGUMENTS.values()))

    # Numba caches only a function that has a source file, and starts afresh when that file is rewritten.
    path = cache_folder() / f"{name}.py"
    if not os.path.exists(path):
        store(path, source)
    try:
        return build(str(path))
    except Exception:  # a damaged cache file can raise anything
        with suppress(OSError):
            for damaged in path.parent.glob(f"__pycache__/{name}.*"):
                damaged.unlink()
        return build("<element>")
