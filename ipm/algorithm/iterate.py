"""A primal-dual point, and how far it is from satisfying the KKT conditions."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ipm.forms.form import ROUNDING, SLACK_GIVE, Form, Values, largest
from ipm.forms.layout import LARGEST_GRADIENT
from ipm.result import Residuals

_NEAR_THE_END = 1e-4


@dataclass(frozen=True)
class Trial:
    """A primal point, with what a line search needs to judge it."""

    values: Values
    gap: Tensor
    objective: float
    violation: float
    """‖c‖₁"""
    clearance: float
    """Σ log gap, less the damping"""

    @classmethod
    def at(cls, form: Form, v: Tensor, gap: Tensor | None = None) -> Trial:
        values = form.evaluate(v)
        gap = form.bounds.gaps(values.v, gap)
        clearance = gap.log().addcmul_(gap, form.bounds.damping, value=-1).sum()
        scalars = torch.stack([values.objective, values.residual.abs().sum(), clearance])
        return cls(values, gap, *scalars.tolist())

    @property
    def finite(self) -> bool:
        return math.isfinite(self.objective + self.violation + self.clearance)

    def barrier(self, mu: float) -> float:
        return self.objective - mu * self.clearance


@dataclass(frozen=True)
class Iterate:
    """A trial point with its multipliers. Making one leaves its derivatives in the KKT system."""

    trial: Trial
    y: Tensor
    z: Tensor
    gradient: Tensor
    lagrangian: Tensor
    """∇f + Jᵀy"""
    products: Tensor
    """gap · z"""
    total_z: float
    mean_product: float
    product_range: tuple[float, float]
    primal: float
    dual: float
    """The scaled residuals, less their rounding errors; the dual one relative to large multipliers."""
    residuals: Residuals
    """In the user's units."""
    infeasibility: float
    """The primal residual in the user's units, less its rounding error."""
    dual_error: float
    """The dual residual, less its rounding error, and the complementarity, both over `unit`."""
    unit: float
    """A scaled dual residual of this size counts as 1 against `tol`."""
    largest_variable: float
    finite: bool

    @classmethod
    def at(cls, form: Form, trial: Trial, y: Tensor, z: Tensor, mu: float) -> Iterate:
        v, bounds = trial.values.v, form.bounds
        y, gradient, lagrangian, curvature = form.linearize(v, y)
        products = trial.gap * z
        primal = trial.values.residual.abs()
        dual = bounds.add_to(lagrangian, bounds.sign * z, alpha=-1).abs_()

        def in_user_units() -> list[Tensor]:
            return [largest(primal * form.row_units), largest(dual * form.variable_scale)]

        raw = net = in_user_units()
        if mu < _NEAR_THE_END or not bounds.count:
            dual_terms, primal_terms = form.rounding(v, y)
            primal.sub_(primal_terms, alpha=ROUNDING).clamp_(min=0)
            dual.sub_(dual_terms.add_(gradient.abs()), alpha=ROUNDING).clamp_(min=0)
            net = in_user_units()
        size_y = y.abs()
        # The user's complementarity is with h(w), which differs from its slack by the residual.
        slack_errors = (primal * size_y)[form.kkt.system.n_eq :]
        scalars = [
            *raw,
            *net,
            *map(largest, (primal, dual, slack_errors, (gradient * form.variable_scale).abs_(), v.abs())),
            *(products.aminmax() if bounds.count else products.new_zeros(2)),
            *(products.sum(), size_y.sum(), z.sum(), curvature),
        ]
        numbers = torch.stack(scalars).tolist()
        raw_primal, raw_dual, infeasibility, user_dual, scaled_primal, scaled_dual = numbers[:6]
        slack_error, steepest, size, least_product, largest_product, total, sum_y, sum_z, _ = numbers[6:]

        scale = form.objective_scale
        unit = dual_unit(scale, steepest)
        complementarity = largest_product + slack_error
        return cls(
            trial,
            y,
            z,
            gradient,
            lagrangian,
            products,
            total_z=sum_z,
            mean_product=total / max(1, bounds.count),
            product_range=(least_product, largest_product),
            primal=scaled_primal,
            dual=scaled_dual / max(1.0, (sum_y + sum_z) / (100 * max(1, y.numel() + bounds.count))),
            residuals=Residuals(raw_primal, raw_dual / scale, complementarity / scale),
            infeasibility=infeasibility,
            dual_error=max(user_dual, complementarity) / unit,
            largest_variable=size,
            finite=trial.finite and all(map(math.isfinite, numbers)),
            unit=unit,
        )

    @property
    def v(self) -> Tensor:
        return self.trial.values.v

    @property
    def error(self) -> float:
        """The number that `tol` bounds; docs/solver.md defines it."""
        return max(self.infeasibility / (1 - SLACK_GIVE), self.dual_error)

    def barrier_error(self, mu: float) -> float:
        """The distance from the central path at mu."""
        least, most = self.product_range
        return max(self.primal, self.dual, max(most - mu, mu - least) if len(self.z) else 0.0)


def dual_unit(objective_scale: float, steepest: float) -> float:
    """The user's own unit, or a hundredth of the objective's gradient here if that is larger."""
    return max(objective_scale, steepest / LARGEST_GRADIENT)
