"""A power system as MATPOWER's tables describe it."""

from __future__ import annotations

import copy
import dataclasses
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from opf.columns import NAMES


@dataclass(eq=False, repr=False)
class Case:
    """MATPOWER's matrices, in its units and row order. `opf.load` makes one and checks it.

    `extras` holds every other field of the source: matrices as arrays, names as lists of text,
    structs as dicts. `source` says where the case was read from.
    """

    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    gencost: np.ndarray | None = None
    dcline: np.ndarray | None = None
    dclinecost: np.ndarray | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    name: str = "case"
    source: str = ""

    def replace(self, **fields: Any) -> Case:
        """A copy with these fields changed, which shares no data with this case or with the caller."""
        return copy.deepcopy(dataclasses.replace(self, **fields))

    def to_dict(self) -> dict[str, Any]:
        """A copy of the case as a PYPOWER dict."""
        tables = {name: table for name in NAMES if (table := getattr(self, name)) is not None}
        return copy.deepcopy({"version": "2", "baseMVA": self.base_mva, **tables, **self.extras})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the case, whole or not at all, in the format that the suffix names: .m, .mat or .json."""
        from opf.writing import save_case

        save_case(self, path)

    def __repr__(self) -> str:
        return (
            f"<Case {self.name}: {len(self.bus)} buses, {len(self.gen)} units, {len(self.branch)} branches>"
        )
