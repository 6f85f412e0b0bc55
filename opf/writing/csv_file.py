"""Tables as CSV."""

from __future__ import annotations

import csv
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from opf.writing.atomic import atomic_write


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, Any]) -> None:
    """Write columns of equal length. Text is always quoted and numbers never are."""
    lists = [column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values()]
    with atomic_write(path, text=True) as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_entry, columns))
        writer.writerows(map(_entry, row) for row in zip(*lists, strict=True))


def _entry(value: Any) -> Any:
    """A spreadsheet runs formulas even inside quotes, unless an apostrophe comes first.

    Text that begins with an apostrophe gets one too, so that dropping the first always restores the text.
    """
    if isinstance(value, str):
        is_risky = value.startswith(("'", "\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + value if is_risky else value
    if isinstance(value, np.generic):
        value = value.item()
    return int(value) if isinstance(value, bool) else value
