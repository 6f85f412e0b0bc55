"""What a solve gives back."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor


class Status(enum.StrEnum):
    """How a solve ended. Only `optimal` promises the KKT conditions to the tolerance asked."""

    OPTIMAL = "optimal"
    ACCEPTABLE = "acceptable"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    STOPPED = "stopped"
    NUMERICAL_ERROR = "numerical_error"
    INVALID_NUMBER = "invalid_number"


MESSAGES = {
    Status.OPTIMAL: "the KKT conditions hold to the tolerance",
    Status.ACCEPTABLE: "progress ended close to a solution, but short of the tolerance",
    Status.INFEASIBLE: "converged to a point of locally least constraint violation",
    Status.UNBOUNDED: "the objective falls without limit along feasible points",
    Status.ITERATION_LIMIT: "reached the limit on iterations",
    Status.TIME_LIMIT: "reached the limit on time",
    Status.INTERRUPTED: "interrupted from the keyboard",
    Status.STOPPED: "stopped by the callback",
    Status.NUMERICAL_ERROR: "no usable step could be found",
    Status.INVALID_NUMBER: "the functions or their derivatives are NaN or infinite at the start",
}


class Residuals(NamedTuple):
    """The largest violation of each KKT condition, in the units of the user's problem."""

    primal: float
    dual: float
    complementarity: float


@dataclass(frozen=True)
class Iteration:
    """One line of a solve's history. Number 0 is the start."""

    number: int
    objective: float
    primal: float
    dual: float
    complementarity: float
    mu: float
    """The barrier parameter of the step that led here."""
    shift: float
    """The inertia correction of that step."""
    step: float
    """The fraction of that step taken."""
    seconds: float
    """Since the solve began."""
    restoration: bool
    """In the restoration phase the objective is the violation, and the residuals are that problem's."""
    x: Tensor | None = field(default=None, repr=False, compare=False)
    """The point itself. A callback is given it; the history does not keep it."""


@dataclass(frozen=True, eq=False)
class Result:
    """A point and its multipliers: ∇f + Jᵀ·multipliers − lower_multipliers + upper_multipliers = 0."""

    status: Status
    message: str
    iterations: int
    objective: Tensor
    residuals: Residuals
    strategy: str
    """The KKT strategy in use at the end."""
    handovers: list[str]
    """One sentence for each time a strategy handed over to a safer one."""
    x: Tensor = field(repr=False)
    constraints: Tensor = field(repr=False)
    multipliers: Tensor = field(repr=False)
    lower_multipliers: Tensor = field(repr=False)
    upper_multipliers: Tensor = field(repr=False)
    history: list[Iteration] = field(repr=False)
    timings: dict[str, float] = field(repr=False)
    """Seconds by phase."""
