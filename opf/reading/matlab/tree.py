"""The syntax tree. Runs of operators and subscripts are lists, so only brackets make it deep."""

from __future__ import annotations

from dataclasses import dataclass

from opf.reading.matlab.tokens import Block


@dataclass(slots=True)
class Constant:
    value: float | str


@dataclass(slots=True)
class End:
    """`end` in a subscript."""


@dataclass(slots=True)
class Colon:
    """A subscript that is a colon alone."""


@dataclass(slots=True)
class Subscripts:
    arguments: list[Expression | Colon]
    braces: bool


@dataclass(slots=True)
class Reference:
    """A variable or a function, and the fields and subscripts that follow it."""

    name: str
    path: list[str | Subscripts]
    line: int


@dataclass(slots=True)
class Unary:
    operator: str
    operand: Expression


@dataclass(slots=True)
class Chain:
    """Operations applied from left to right. A transposition has no second operand."""

    first: Expression
    rest: list[tuple[str, Expression | None]]


@dataclass(slots=True)
class Range:
    start: Expression
    step: Expression
    stop: Expression


@dataclass(slots=True)
class Row:
    elements: list[Expression]
    line: int


@dataclass(slots=True)
class Concatenation:
    rows: list[Row | Block]
    braces: bool


Expression = Constant | End | Reference | Unary | Chain | Range | Concatenation


@dataclass(slots=True)
class Assignment:
    targets: list[Reference]  # none for an expression that stands alone; a target named ~ is dropped
    value: Expression
    line: int


@dataclass(slots=True)
class Branch:
    condition: Expression
    body: list[Statement]
    line: int


@dataclass(slots=True)
class If:
    branches: list[Branch]


@dataclass(slots=True)
class Return:
    pass


Statement = Assignment | If | Return


@dataclass(slots=True)
class Program:
    outputs: list[str]
    body: list[Statement]
