"""How messages name the parts of a case: buses by number, everything else by its row, from 1."""

from __future__ import annotations

import numpy as np

from opf import columns as c
from opf.case import Case

_MOST_BUSES = 6


def buses(numbers: np.ndarray) -> str:
    named = ", ".join(f"{number:.0f}" for number in numbers[:_MOST_BUSES])
    more = f" and {len(numbers) - _MOST_BUSES} more" if len(numbers) > _MOST_BUSES else ""
    return f"{'bus' if len(numbers) == 1 else 'buses'} {named}{more}"


def element(case: Case, table: str, row: int) -> str:
    first, second = getattr(case, table)[row, :2]
    if table == "bus":
        return buses(case.bus[[row], c.BUS_I])
    if table == "gen":
        return f"unit {row + 1} at bus {first:.0f}"
    return f"{'branch' if table == 'branch' else 'DC line'} {row + 1} (bus {first:.0f} to {second:.0f})"
