"""From a syntax tree to the values of its variables."""

from __future__ import annotations

import inspect
from collections import Counter
from functools import cache

import numpy as np

from opf.reading.matlab import indexing, operators, tree
from opf.reading.matlab.functions import CONSTANTS, FUNCTIONS, QUERIES
from opf.reading.matlab.tokens import Block
from opf.reading.matlab.values import (
    Budget,
    Refusal,
    Value,
    cell_of,
    describe,
    is_cell,
    logicals,
    matrix,
    number,
    scalar,
)

Path = list[str | tree.Subscripts]

_ROWS_SHOWN = 10


class Evaluator:
    def __init__(self) -> None:
        self.variables: dict[str, Value] = {}
        self.budget = Budget()
        self.ends: list[int] = []  # what `end` means in each of the subscripts being evaluated
        self.line = 1
        self.subject = ""  # the variable being assigned, for messages

    def run(self, body: list[tree.Statement]) -> dict[str, Value]:
        try:
            with np.errstate(all="ignore"):
                self._run(body)
        except Refusal as refusal:
            refusal.line = refusal.line or self.line
            raise
        return self.variables

    def _run(self, body: list[tree.Statement]) -> bool:
        """Returns False once the text has returned."""
        for statement in body:
            match statement:
                case tree.Return():
                    return False
                case tree.If(branches):
                    if not self._run(next((branch.body for branch in branches if self._holds(branch)), [])):
                        return False
                case tree.Assignment([], tree.Reference("define_constants", [] | [tree.Subscripts([])])):
                    self.budget.visit(10 * len(CONSTANTS))
                    self.variables |= {name: scalar(value) for name, value in CONSTANTS.items()}
                case tree.Assignment():
                    self._assign(statement)
        return True

    def _holds(self, branch: tree.Branch) -> bool:
        self.line = branch.line
        condition = matrix(self._value(branch.condition))
        self.budget.spend(condition.size)
        return bool(condition.size and logicals(condition).all())

    def _assign(self, statement: tree.Assignment) -> None:
        targets, source = statement.targets, statement.value
        self.line, self.subject = statement.line, _spelling(targets[0]) if targets else "the matrix"
        values = self._outputs(source, len(targets)) if len(targets) > 1 else (self._value(source),)
        deletes = isinstance(source, tree.Concatenation) and not source.rows and not source.braces
        self.line = statement.line
        for target, value in zip(targets, values, strict=False):
            if target.name in ("Inf", "NaN"):
                raise Refusal(f"{target.name} cannot be assigned to")
            if target.name != "~":
                stored = self.budget.copy(value, len(target.path))
                self._updated(self.variables, [target.name, *target.path], stored, deletes)

    def _updated(self, old: Value, path: Path, value: Value, deletes: bool) -> Value:
        """`old` with the value put at the end of the path. None stands for what does not exist yet."""
        if not path:
            return value
        step, rest = path[0], path[1:]
        is_new = old is None or (isinstance(old, np.ndarray) and old.shape == (0, 0))
        if isinstance(step, str):
            struct = {} if is_new else old
            if not isinstance(struct, dict):
                raise Refusal(f"{describe(old)} has no fields")
            struct[step] = self._updated(struct.get(step), rest, value, deletes)
            return struct
        if rest or (isinstance(value, dict) and not step.braces):
            raise Refusal("arrays of structs, and assignments inside a cell's contents, are not evaluated")
        array = np.zeros((0, 0)) if old is None else _subscriptable(old)
        subscripts = self._subscripts(array, step)
        if deletes and not step.braces:
            return indexing.delete(array, subscripts, self.budget)
        if step.braces and not (is_new or is_cell(array)):
            raise Refusal(f"braces do not index {describe(array)}")
        if step.braces or (is_cell(array) and not is_cell(value)):
            value = cell_of([value])
        elif not (is_new or is_cell(array)):
            value = matrix(value)
        return indexing.assign(array, subscripts, _subscriptable(value), self.budget)

    def _value(self, node: tree.Expression | tree.Colon) -> Value:
        match node:
            case tree.Constant(value):
                return value if isinstance(value, str) else scalar(value)
            case tree.Reference():
                return self._reference(node)
            case tree.Unary(operator, operand):
                return operators.unary(operator, self._value(operand), self.budget)
            case tree.Chain():
                return self._chain(node)
            case tree.Range(start, step, stop):
                return operators.colon(self._value(start), self._value(step), self._value(stop), self.budget)
            case tree.Concatenation():
                return self._concatenation(node)
            case tree.End() if self.ends:
                return scalar(self.ends[-1])
        raise Refusal("`end` and a colon alone have a meaning only in a variable's subscripts")

    def _chain(self, chain: tree.Chain) -> Value:
        value = self._value(chain.first)
        for operator, operand in chain.rest:
            if operand is None:
                value = operators.unary(operator, value, self.budget)
            elif operator not in ("&&", "||"):
                value = operators.binary(operator, value, self._value(operand), self.budget)
            elif _truth(value) == (operator == "||"):
                return scalar(operator == "||")
            else:
                value = scalar(_truth(self._value(operand)))
        return value

    def _reference(self, reference: tree.Reference) -> Value:
        self.line, path = reference.line, reference.path
        if reference.name in self.variables:
            value = self.variables[reference.name]
        else:
            value = self._call(reference)[0]
            path = path[1:] if path and isinstance(path[0], tree.Subscripts) else path
        for step in path:
            value = self._step(value, step)
        return value

    def _step(self, value: Value, step: str | tree.Subscripts) -> Value:
        if isinstance(step, str):
            if not isinstance(value, dict) or step not in value:
                raise Refusal(f"there is no field `{step:.63}` here")
            return value[step]
        found = indexing.read(_subscriptable(value), self._subscripts(value, step), self.budget)
        if step.braces and not (is_cell(found) and found.size == 1):
            raise Refusal("braces are evaluated only where they pick one cell of a cell array")
        return found[0, 0] if step.braces else found

    def _subscripts(self, array: np.ndarray, step: tree.Subscripts) -> list[indexing.Subscript]:
        subscripts = []
        for axis, argument in enumerate(step.arguments):
            self.ends.append(array.size if len(step.arguments) == 1 else array.shape[min(axis, 1)])
            subscripts.append(None if isinstance(argument, tree.Colon) else self._value(argument))
            self.ends.pop()
        return subscripts

    def _call(self, reference: tree.Reference) -> tuple[Value, ...]:
        name = reference.name
        if name not in FUNCTIONS:
            reason = "is neither a variable nor a function that case files may use; nothing is ever executed"
            if name in CONSTANTS:
                reason = "is not defined; put `define_constants;` before it"
            raise Refusal(f"`{name:.63}` {reason}", reference.line)
        arguments = []
        if reference.path and isinstance(step := reference.path[0], tree.Subscripts):
            if step.braces:
                raise Refusal(f"`{name}` takes its arguments in parentheses")
            arguments = [self._value(argument) for argument in step.arguments]
        try:
            _signature(name).bind(self.budget, *arguments)
        except TypeError:
            raise Refusal(f"`{name}` with {len(arguments)} arguments is not evaluated") from None
        if name not in QUERIES:
            self.budget.spend(
                sum(argument.size for argument in arguments if isinstance(argument, np.ndarray))
            )
        outputs = FUNCTIONS[name](self.budget, *arguments)
        return outputs if isinstance(outputs, tuple) else (outputs,)

    def _outputs(self, source: tree.Expression, count: int) -> tuple[Value, ...]:
        outputs: tuple[Value, ...] = ()
        match source:
            case tree.Reference(name, [] | [tree.Subscripts()]) if name not in self.variables:
                outputs = self._call(source)
                if name == "size":
                    outputs = tuple(map(scalar, outputs[0].flat))
        if len(outputs) < count:
            raise Refusal(f"the right-hand side does not give {count} values")
        return outputs

    def _concatenation(self, node: tree.Concatenation) -> Value:
        if node.braces and not node.rows:
            return np.empty((0, 0), object)
        parts = [row.values if isinstance(row, Block) else self._row(row, node.braces) for row in node.rows]
        if len(parts) > 1:
            self._require_equal_widths(node.rows, parts)
        return operators.concatenate(parts, 0, self.budget)

    def _row(self, row: tree.Row, braces: bool) -> Value:
        self.line = row.line
        if not braces:
            return operators.concatenate([self._value(element) for element in row.elements], 1, self.budget)
        return cell_of([self._value(element) for element in row.elements]).T

    def _require_equal_widths(self, rows: list[tree.Row | Block], parts: list[Value]) -> None:
        """Blame the rows that differ from most, which need not be those that differ from the first."""
        widths = [
            (row, part.shape[1])
            for row, part in zip(rows, parts, strict=True)
            if isinstance(part, np.ndarray) and not operators.is_blank(part)
        ]
        if len({width for _, width in widths}) <= 1:
            return
        lines = [
            (line, width)
            for row, width in widths
            for line in (row.lines() if isinstance(row, Block) else [row.line])
        ]
        [(usual, _)] = Counter(width for _, width in lines).most_common(1)
        odd = [(line, width) for line, width in lines if width != usual]
        reason = f"this row of {self.subject} has {odd[0][1]} columns where others have {usual}"
        reason += "".join(f"; line {line} has {width}" for line, width in odd[1:_ROWS_SHOWN])
        if len(odd) > _ROWS_SHOWN:
            reason += f"; {len(odd) - _ROWS_SHOWN} more rows differ"
        raise Refusal(reason, odd[0][0])


@cache
def _signature(name: str) -> inspect.Signature:
    return inspect.signature(FUNCTIONS[name])


def _spelling(target: tree.Reference) -> str:
    return ".".join([target.name, *(step for step in target.path if isinstance(step, str))])[:100]


def _subscriptable(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise Refusal(f"subscripts of {describe(value)} are not evaluated")
    return value


def _truth(value: Value) -> bool:
    return bool(logicals(scalar(number(value)))[0, 0])
