"""The shape in which the algorithm sees a problem: min f(v) subject to c(v) = 0 and bounds on v."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, NamedTuple, Protocol

from torch import Tensor

from ipm.forms.bounds import Bounds
from torchkkt import KKTSolver

if TYPE_CHECKING:
    from ipm.arithmetic import Arithmetic

EPSILON = sys.float_info.epsilon
ROUNDING = 4 * EPSILON
"""The rounding error granted to a residual, relative to the magnitudes summed in it."""
SLACK_GIVE = 0.01
"""The share of `tol` by which inequalities are widened, so that opposed ones leave a barrier an interior."""


def largest(magnitudes: Tensor) -> Tensor:
    """The maximum, and 0 where there is nothing."""
    return magnitudes.amax() if magnitudes.numel() else magnitudes.new_zeros(())


class Values(NamedTuple):
    v: Tensor
    objective: Tensor
    residual: Tensor


class Slopes(NamedTuple):
    y: Tensor
    gradient: Tensor
    """∇f"""
    lagrangian: Tensor
    """∇f + Jᵀy"""
    curvature: Tensor
    """A scalar that is finite exactly where the Hessian is."""


class Form(Protocol):
    bounds: Bounds
    arithmetic: Arithmetic
    objective_scale: float
    """f over the user's objective."""
    row_units: Tensor
    """Turns c into the user's units."""
    variable_scale: Tensor
    """v over the user's variables."""

    @property
    def kkt(self) -> KKTSolver: ...

    def evaluate(self, v: Tensor) -> Values:
        """f and c at v, or at the point that the form takes in its place."""

    def linearize(self, v: Tensor, y: Tensor) -> Slopes:
        """Put the derivatives at (v, y) into the KKT system. The form may replace y."""

    def rounding(self, v: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The sums of magnitudes behind each entry of ∇f + Jᵀy and of c, at the last linearisation."""

    def set_diagonals(self, sigma: Tensor, mu: float, dual_shift: float) -> None:
        """Complete the KKT system with the bounds' diagonal and a regularisation of the equalities."""

    def pack(self, stationarity: Tensor, feasibility: Tensor) -> Tensor:
        """The KKT system's right-hand side from that of the rows for v and for c."""

    def unpack(self, solution: Tensor, stationarity: Tensor) -> tuple[Tensor, Tensor]:
        """The steps in v and y from the KKT system's solution."""
