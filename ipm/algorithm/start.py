"""The first iterate, from a primal point alone or from an earlier solution."""

from __future__ import annotations

import torch
from torch import Tensor

from ipm.algorithm.iterate import Iterate, Trial
from ipm.forms.form import Form
from ipm.forms.standard import StandardForm
from torchkkt import Verdict

FIRST_MU = 5.0
MARGIN = 1e-2
SLACK_MARGIN = 1e-2
ESTIMATE = True
_LARGEST_ESTIMATE = 1e3
WARM = 1e-3


def inside(standard: StandardForm, w: Tensor) -> Tensor:
    """w with its slacks, all moved off their bounds."""
    v = standard.bounds.push_inside(torch.cat([w, w.new_zeros(standard.m)]), MARGIN)
    return with_slacks_inside(standard, v[: standard.n])


def with_slacks_inside(standard: StandardForm, w: Tensor) -> Tensor:
    return torch.cat([w, standard.bounds.push_inside(standard.with_slacks(w), SLACK_MARGIN)[standard.n :]])


def centred(form: Form, trial: Trial, mu: float) -> Iterate:
    """The trial point with bound multipliers on the central path and least-squares ones for the rows."""
    z, y = mu / trial.gap, torch.zeros_like(trial.values.residual)
    point = Iterate.at(form, trial, y, z, mu)
    if not (ESTIMATE and point.finite and len(y)):
        return point
    estimate = _least_squares_multipliers(form, point, mu)
    return Iterate.at(form, trial, estimate, z, mu) if estimate is not None else point


def _least_squares_multipliers(form: Form, point: Iterate, mu: float) -> Tensor | None:
    """The y that best cancels the gradient, counting least what a near bound can take up."""
    kkt, bounds = form.kkt, form.bounds
    kkt.system.update(hessian=torch.zeros_like(kkt.system.W.values))
    form.set_diagonals(bounds.add_to(torch.full_like(point.v, 1e-2 * mu), point.z / point.trial.gap), mu, 0.0)
    kkt.system.shift = 0.0
    y = point.y
    if kkt.factorize() is Verdict.CORRECT:
        stationarity = bounds.add_to(-point.lagrangian, bounds.sign * point.z)
        estimate = form.unpack(kkt.apply(form.pack(stationarity, y * 0)), stationarity)[1]
        if float(estimate.abs().amax()) <= _LARGEST_ESTIMATE * max(1.0, mu):
            y = estimate
    return y


def warm(form: Form, standard: StandardForm, w: Tensor, y: Tensor, z: Tensor, tol: float) -> Iterate:
    """An earlier solution, moved off its bounds in proportion to how wrong it now is."""
    bounds = form.bounds
    v = bounds.clamp(standard.with_slacks(w))
    stale = Iterate.at(form, Trial.at(form, v), y, z, 1.0)
    mu = min(max(WARM * max(stale.primal, stale.dual), tol), FIRST_MU)
    gap = stale.trial.gap
    room = bounds.pick(bounds.upper - bounds.lower)
    wanted = torch.minimum((mu / z).clamp(max=0.1 * mu**0.5), MARGIN * room)
    trial = Trial.at(form, bounds.add_to(v, bounds.sign * (wanted - gap).clamp(min=0)))
    return Iterate.at(form, trial, y, torch.maximum(z, mu / trial.gap), mu)
