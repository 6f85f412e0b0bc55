"""Writes a program's loop over a table as LLVM code, in the body of a Numba function.

The arithmetic takes LANES elements at a time in vector registers. Written as Python source for Numba to
translate, the same loop is scalar and takes many times longer to compile.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ipm.derivatives.elements.program import Instruction, Program

LANES = 4

_NUMBERS, _INDICES = types.float64[::1], types.int32[::1]
# The tables are flat, an element after another.
ARGUMENTS = {
    **dict.fromkeys(("order", "count"), types.intp),
    **dict.fromkeys(("x", "p", "weights", "first", "second", "data"), _NUMBERS),
    **dict.fromkeys(("variables", "parameters", "rows", "jacobian_slots", "hessian_slots"), _INDICES),
}

_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_GATHERS = {"x": ("x", "variables"), "p": ("p", "parameters"), "weight": ("weights", "rows")}


def _splat(number: float) -> ir.Constant:
    return ir.Constant(_VECTOR, [number] * LANES)


class Emitter:
    def __init__(self, program: Program, context: Any, builder: ir.IRBuilder, arguments: list[Any]) -> None:
        self._program, self._context, self._builder = program, context, builder
        self._order, self._count = arguments[:2]
        self._arrays = {
            name: context.make_array(kind)(context, builder, argument).data
            for (name, kind), argument in list(zip(ARGUMENTS.items(), arguments, strict=True))[2:]
        }
        self._widths = {
            "variables": program.widths["x"],
            "data": program.widths.get("data", 0),
            "parameters": program.widths.get("p", 0),
            "rows": len(program.values),
            "jacobian_slots": len(program.jacobian),
            "hessian_slots": len(program.hessian),
        }

    def emit(self) -> None:
        builder, integer = self._builder, self._count.type
        for order in range(3):
            with (
                builder.if_then(builder.icmp_signed("==", self._order, integer(order))),
                cgutils.for_range_slice(builder, integer(0), self._count, integer(LANES)) as (start, _),
            ):
                self._block(order, start)

    def _block(self, order: int, start: ir.Value) -> None:
        builder, integer = self._builder, start.type
        results = self._program.results(order)
        # Lanes beyond the end of the table repeat its last element, and are not added.
        last = builder.sub(self._count, integer(1))
        elements = [self._lesser(builder.add(start, integer(lane)), last) for lane in range(LANES)]
        vectors: dict[int, ir.Value] = {}
        for position in self._program.needed_for(results):
            vectors[position] = self._compute(self._program.instructions[position], vectors, elements)

        buffer = cgutils.alloca_once(builder, _DOUBLE, size=LANES * len(results))
        for k, position in enumerate(results):
            place = builder.bitcast(builder.gep(buffer, [integer(k * LANES)]), _VECTOR.as_pointer())
            builder.store(vectors[position], place, align=8)
        with cgutils.for_range(
            builder, self._lesser(builder.sub(self._count, start), integer(LANES))
        ) as lane:
            terms = [
                builder.load(builder.gep(buffer, [builder.add(lane.index, integer(k * LANES))]))
                for k in range(len(results))
            ]
            self._scatter(order, builder.add(start, lane.index), terms)

    def _compute(
        self, instruction: Instruction, vectors: dict[int, ir.Value], elements: list[Any]
    ) -> ir.Value:
        name, *operands = instruction
        if name == "constant":
            return _splat(float.fromhex(operands[0]))
        if name == "data":
            return self._pack([self._entry("data", element, *operands) for element in elements])
        if name in _GATHERS:
            array, table = _GATHERS[name]
            places = [self._at(array, self._entry(table, element, *operands)) for element in elements]
            return self._pack([self._builder.load(place) for place in places])
        return self._operate(name, *(vectors[operand] for operand in operands))

    def _operate(self, name: str, a: ir.Value, *others: ir.Value) -> ir.Value:
        builder = self._builder
        if name in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[name])(a, *others)
        if name in _COMPARISONS:
            return builder.select(builder.fcmp_ordered(_COMPARISONS[name], a, *others), _splat(1), _splat(0))
        if name == "where":
            return builder.select(builder.fcmp_unordered("!=", a, _splat(0)), *others)
        if name == "weigh":
            return builder.select(builder.fcmp_ordered("==", a, _splat(0)), a, builder.fmul(a, *others))
        if name in ("maximum", "minimum"):
            wins = builder.fcmp_ordered(">" if name == "maximum" else "<", a, *others)
            return builder.select(builder.or_(wins, builder.fcmp_unordered("!=", a, a)), a, *others)
        function = self._library_function(name, 1 + len(others))
        lanes = [[builder.extract_element(v, cgutils.int32_t(k)) for v in (a, *others)] for k in range(LANES)]
        return self._pack([function(builder, lane) for lane in lanes])

    def _library_function(self, name: str, arity: int) -> Callable[..., ir.Value]:
        if name in ("abs", "floor"):  # Python's floor returns an integer
            llvm_name = {"abs": "llvm.fabs", "floor": "llvm.floor"}[name]
            function = self._builder.module.declare_intrinsic(llvm_name, [_DOUBLE])
            return lambda builder, arguments: builder.call(function, arguments)
        return self._context.get_function(getattr(math, name), types.float64(*[types.float64] * arity))

    def _scatter(self, order: int, element: ir.Value, terms: list[ir.Value]) -> None:
        builder = self._builder
        table = "jacobian_slots" if order else "rows"
        for column, term in enumerate(terms[: self._widths[table]]):
            self._add("first", self._entry(table, element, column), term)
        variables = [self._entry("variables", element, k) for k in range(self._widths["variables"])]
        for column, term in enumerate(terms[self._widths[table] :]):
            i, j = self._program.hessian_entries[column]
            if i != j:  # if these are one variable, both triangles of the Hessian fall on its diagonal
                same = builder.icmp_signed("==", variables[i], variables[j])
                term = builder.select(same, builder.fadd(term, term), term)
            self._add("second", self._entry("hessian_slots", element, column), term)

    def _add(self, array: str, index: ir.Value, term: ir.Value) -> None:
        place = self._at(array, index)
        self._builder.store(self._builder.fadd(self._builder.load(place), term), place)

    def _entry(self, table: str, element: ir.Value, column: int) -> ir.Value:
        row = self._builder.mul(element, element.type(self._widths[table]))
        return self._builder.load(self._at(table, self._builder.add(row, element.type(column))))

    def _at(self, array: str, index: ir.Value) -> ir.Value:
        return self._builder.gep(self._arrays[array], [index])

    def _lesser(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._builder.select(self._builder.icmp_signed("<", a, b), a, b)

    def _pack(self, lanes: list[ir.Value]) -> ir.Value:
        vector = _splat(0)
        for k, lane in enumerate(lanes):
            vector = self._builder.insert_element(vector, lane, cgutils.int32_t(k))
        return vector
