"""Collecting what is wrong with a case, so that one error tells all of it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from opf.errors import CaseError

_ROWS_SHOWN = 10


class Faults:
    def __init__(self, source: str) -> None:
        self.source = source
        self.lines: list[str] = []
        self.count = 0

    def add(self, fault: str) -> None:
        self.lines.append(fault)
        self.count += 1

    def add_rows(self, table: str, at_fault: ArrayLike, describe: Callable[[int], str]) -> None:
        """One fault for each row of a mask. Messages count rows from 1, as MATLAB does."""
        rows = np.flatnonzero(at_fault)
        self.lines += [f"{table} row {row + 1}: {describe(row)}" for row in rows[:_ROWS_SHOWN]]
        if len(rows) > _ROWS_SHOWN:
            self.lines.append(f"{table}: {len(rows) - _ROWS_SHOWN} more rows like these")
        self.count += len(rows)

    def raise_any(self) -> None:
        if self.count:
            text = self.lines[0] if self.count == 1 else "\n  ".join([f"{self.count} faults", *self.lines])
            raise CaseError(f"{self.source}: {text}" if self.source else text)


def shown(number: float) -> str:
    return f"{number:.15g}".replace("nan", "NaN").replace("inf", "Inf")
