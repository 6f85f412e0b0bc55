"""Where a table's inputs come from and where its results go."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ipm.derivatives.elements.program import Program
from torchkkt.pattern import Indices


@dataclass(frozen=True, eq=False)
class Placement:
    """Each array has a row for each element. A result that is dropped goes to a spare place."""

    program: Program
    variables: Indices
    data: NDArray[np.float64]
    parameters: Indices
    rows: Indices  # places of the outputs, and of their weights
    jacobian_slots: Indices
    hessian_slots: Indices

    def without_dropped(self, spare: int) -> list[Placement]:
        """The values alone, as tables whose programs never compute an output that is dropped."""
        kept = self.rows != spare
        parts = []
        remaining = kept.any(axis=1)
        while remaining.any():
            outputs = kept[remaining.argmax()]
            members = (kept == outputs).all(axis=1)
            remaining &= ~members
            values = [self.program.values[output] for output in np.flatnonzero(outputs)]
            program = Program(self.program.widths, self.program.instructions, values, [], [], [], [])
            inputs = (self.variables[members], self.data[members], self.parameters[members])
            rows = self.rows[members][:, outputs]
            parts.append(Placement(program, *inputs, rows, rows[:, :0], rows[:, :0]))
        return parts
