"""Builds a program's instructions, simplifying each as it arrives."""

from __future__ import annotations

import math

import torch

from ipm.derivatives.elements.program import OPERATIONS, Instruction, operands

ZERO, ONE = 0, 1

_LARGEST_UNROLLED_POWER = 8


class Builder:
    """Folds constants, shares equal expressions and drops zero terms, which is what reveals the sparsity.

    Values are named by the position of their instruction.
    """

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self._positions: dict[Instruction, int] = {}
        self._weighted: set[int] = set()
        self.constant(0.0)
        self.constant(1.0)

    def constant(self, number: float) -> int:
        return self._append(("constant", (float(number) + 0.0).hex()))

    def input(self, name: str, column: int) -> int:
        return self._append((name, column))

    def number(self, value: int) -> float | None:
        """What the value equals, if it is a constant."""
        name, first, *_ = self.instructions[value]
        return float.fromhex(first) if name == "constant" else None

    def apply(self, name: str, *values: int) -> int:
        numbers = [self.number(value) for value in values]
        if (name in ("mul", "div") and values[0] == ZERO) or (name == "mul" and values[1] == ZERO):
            return ZERO
        if None not in numbers:
            tensors = torch.tensor(numbers, dtype=torch.float64, device="cpu")
            return self.constant(OPERATIONS[name](*tensors).item())
        simplify = getattr(self, f"_{name}", None)
        return simplify(*values) if simplify else self._append((name, *values))

    def _append(self, instruction: Instruction) -> int:
        position = self._positions.setdefault(instruction, len(self.instructions))
        if position == len(self.instructions):
            self.instructions.append(instruction)
            if instruction[0] == "weight" or self._weighted.intersection(operands(instruction)):
                self._weighted.add(position)
        return position

    def _negated(self, value: int) -> int | None:
        """What the value is the negative of. Signs are moved outwards, where they cancel or join a sum."""
        name, first, *_ = self.instructions[value]
        if name == "constant" and float.fromhex(first) < 0:
            return self.constant(-float.fromhex(first))
        return first if name == "neg" else None

    def _neg(self, a: int) -> int:
        positive = self._negated(a)
        return self._append(("neg", a)) if positive is None else positive

    def _add(self, a: int, b: int) -> int:
        a, b = sorted((a, b))
        if a == ZERO:
            return b
        for first, second in ((a, b), (b, a)):
            if (positive := self._negated(second)) is not None:
                return self.apply("sub", first, positive)
        return self._append(("add", a, b))

    def _sub(self, a: int, b: int) -> int:
        if b == ZERO:
            return a
        if a == ZERO:
            return self.apply("neg", b)
        if a == b:
            return ZERO
        if (positive := self._negated(b)) is not None:
            return self.apply("add", a, positive)
        if (positive := self._negated(a)) is not None:
            return self.apply("neg", self.apply("add", positive, b))
        return self._append(("sub", a, b))

    def _mul(self, a: int, b: int) -> int:
        a, b = sorted((a, b))
        if a == ONE:
            return b
        for first, second in ((a, b), (b, a)):
            if (positive := self._negated(second)) is not None:
                return self.apply("neg", self.apply("mul", first, positive))
        for weight, other in ((a, b), (b, a)):
            number = self.number(other)
            if weight in self._weighted and (number is None or not math.isfinite(number)):
                return self._append(("weigh", weight, other))
        return self._append(("mul", a, b))

    def _div(self, a: int, b: int) -> int:
        if b == ONE:
            return a
        if a in self._weighted:
            return self.apply("mul", a, self.apply("div", ONE, b))
        if (positive := self._negated(a)) is not None:
            return self.apply("neg", self.apply("div", positive, b))
        return self._append(("div", a, b))

    def _pow(self, base: int, exponent: int) -> int:
        power = self.number(exponent)
        if power is None or abs(power) > _LARGEST_UNROLLED_POWER or (2 * power) % 1 != 0:
            return self._append(("pow", base, exponent))
        if power < 0:
            return self.apply("div", ONE, self._pow(base, self.constant(-power)))
        product = self.apply("sqrt", base) if power % 1 else ONE
        for _ in range(int(power)):
            product = self.apply("mul", product, base)
        return product

    def _where(self, test: int, a: int, b: int) -> int:
        if self.number(test) is not None:
            return b if test == ZERO else a
        return a if a == b else self._append(("where", test, a, b))
