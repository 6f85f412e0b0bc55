"""The feasibility restoration phase: the same method, on the problem of least violation."""

from __future__ import annotations

from typing import NamedTuple

import torch

from ipm.algorithm.descent import Descent
from ipm.algorithm.iterate import Iterate, Trial
from ipm.algorithm.monitor import Monitor
from ipm.algorithm.start import centred
from ipm.forms.elastic import PRICE, ElasticForm
from ipm.forms.form import Form
from ipm.forms.standard import StandardForm
from ipm.result import Status

_REDUCTION = 0.1
_STATIONARY = 1e-6


class Restored(NamedTuple):
    """Either a point to go on from, or the status to end with and, if infeasible, the evidence."""

    status: Status | None
    point: Iterate | None = None


def restore(
    main: Descent, standard: StandardForm, point: Iterate, monitor: Monitor, keep_states: bool
) -> Restored:
    """Reduce the violation until the main iteration can go on, or until it can fall no further."""
    form, options = main.form, monitor.options
    elastic = ElasticForm(form, standard, first_relaxed=standard.n_eq if keep_states else 0)
    mu = max(min(main.barrier.mu, PRICE), min(point.primal, PRICE))
    current = _start(elastic, point, mu)
    if not current.finite:
        return Restored(Status.NUMERICAL_ERROR)
    descent = Descent(elastic, current, mu, options)
    main.filter.add(point.trial)
    while move := descent.advance(current):
        current = move.point
        if float(elastic.inner(current.trial.values).abs().sum()) <= _REDUCTION * point.trial.violation:
            resumed = _resume(form, current, main.barrier.mu)
            if resumed.finite:
                main.filter.clear()
                return Restored(None, resumed)
        if limit := monitor.record(current, descent, move.length, restoration=True):
            return Restored(limit)
        if _proves_infeasible(current, options.tol):
            z = current.z[: form.bounds.count]
            return Restored(
                Status.INFEASIBLE, Iterate.at(form, _inner_trial(form, current), current.y, z, 0.0)
            )
        if current.error <= options.tol:
            break
    if current.error > max(options.tol, _STATIONARY):
        return Restored(Status.NUMERICAL_ERROR)
    return Restored(None, _resume(form, current, main.barrier.mu))


def _proves_infeasible(current: Iterate, tol: float) -> bool:
    """Whether the violation is stationary, and known to three digits not to be zero."""
    violation = current.trial.objective / PRICE
    doubt = len(current.z) * current.mean_product / PRICE + current.infeasibility
    stationary = current.dual_error <= max(tol, _STATIONARY)
    return stationary and violation > tol and doubt <= 1e-3 * violation


def _start(elastic: ElasticForm, point: Iterate, mu: float) -> Iterate:
    elastics = elastic.centred_elastics(point.trial.values.residual, mu)
    trial = Trial.at(elastic, torch.cat([point.v, elastics]), torch.cat([point.trial.gap, elastics]))
    z = torch.cat([point.z.clamp(max=PRICE), mu / elastics])
    return Iterate.at(elastic, trial, torch.zeros_like(point.y), z, mu)


def _inner_trial(form: Form, current: Iterate) -> Trial:
    return Trial.at(form, current.v[: len(form.variable_scale)], current.trial.gap[: form.bounds.count])


def _resume(form: Form, current: Iterate, mu: float) -> Iterate:
    return centred(form, _inner_trial(form, current), max(min(mu, PRICE), current.mean_product))
