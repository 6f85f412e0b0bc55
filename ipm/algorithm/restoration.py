"""The feasibility restoration phase: the same method, on the problem of least violation."""

from __future__ import annotations

import math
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
_FINER = 1e-2
"""The barrier leaves μ on every elastic, which hides a small violation unless μ can fall well below tol."""
_FAILURES = Status.INFEASIBLE, Status.NUMERICAL_ERROR


class Outcome(NamedTuple):
    """With no status, a point to go on from. With `infeasible`, a point of least violation."""

    status: Status | None
    point: Iterate


class Restoration:
    def __init__(self, form: Form, standard: StandardForm, start: Iterate, monitor: Monitor) -> None:
        self._form, self._standard, self._monitor = form, standard, monitor
        self._untried_start: Iterate | None = start
        self._last_violation = math.inf

    def run(self, stuck: Iterate, mu: float) -> Outcome:
        """Reduce the violation until the main iteration can go on, or until it can fall no further.

        Each run must beat the last one too, or the main iteration could undo its gain for ever.
        """
        outcome = self._checking_failure(stuck, mu, min(stuck.trial.violation, self._last_violation))
        self._last_violation = outcome.point.trial.violation
        return outcome

    def disprove_feasibility(self, point: Iterate) -> Iterate | None:
        """A point of least violation, if restoring again and again from this one ends at such a point."""
        status = None
        while status is None and point.infeasibility > self._monitor.options.tol:
            status, point = self.run(point, point.mean_product)
        return point if status is Status.INFEASIBLE else None

    def _checking_failure(self, stuck: Iterate, mu: float, to_beat: float) -> Outcome:
        """The steps that got stuck may have led into a dead end, so a failure is checked from the start."""
        outcome = self._relaxing_more(stuck, mu, to_beat)
        start = self._untried_start
        if outcome.status not in _FAILURES or start is None or start is stuck:
            return outcome
        self._untried_start = None
        second = self._relaxing_more(start, start.mean_product, outcome.point.trial.violation)
        if second.status not in _FAILURES:
            return second
        return min(
            outcome, second, key=lambda o: (o.status is not Status.INFEASIBLE, self._violation(o.point))
        )

    def _violation(self, point: Iterate) -> float:
        return float(point.trial.values.residual.abs().dot(self._form.row_units))

    def _relaxing_more(self, point: Iterate, mu: float, to_beat: float) -> Outcome:
        """Keep the state equation where the method or the strategy needs it; relax it as a last resort."""
        kkt, n_eq = self._standard.kkt, self._standard.n_eq
        feasible_path = self._form is not self._standard
        if feasible_path or not kkt.strategy.relaxes_equalities:
            outcome = self._descend(point, mu, to_beat, first_relaxed=n_eq)
            if outcome.status is not Status.NUMERICAL_ERROR or feasible_path or not kkt.relaxes_equalities:
                return outcome
        return self._descend(point, mu, to_beat, first_relaxed=0)

    def _descend(self, point: Iterate, main_mu: float, to_beat: float, first_relaxed: int) -> Outcome:
        form, monitor, tol = self._form, self._monitor, self._monitor.options.tol
        elastic = ElasticForm(form, self._standard, first_relaxed)
        mu = min(max(main_mu, point.primal), PRICE)
        current = _start(elastic, point, mu)
        descent = Descent(elastic, current, monitor.options.replace(tol=_FINER * tol), mu, restoring=True)
        while current.finite and not descent.symptoms.stalled and (move := descent.advance(current)):
            current = move.point
            if float(elastic.inner(current.trial.values).abs().sum()) <= _REDUCTION * to_beat:
                return _resume(form, current, main_mu)
            if limit := monitor.record(current, descent, move.length, restoration=True):
                return Outcome(limit, point)
            if _proves_infeasible(current, tol):
                z = current.z[: form.bounds.count]
                return Outcome(
                    Status.INFEASIBLE, Iterate.at(form, _inner_trial(form, current), current.y, z, 0)
                )
            if current.error <= tol and current.mean_product / PRICE <= _FINER * tol:
                return _resume(form, current, main_mu)
        return Outcome(Status.NUMERICAL_ERROR, point)


def _proves_infeasible(current: Iterate, tol: float) -> bool:
    """Whether the violation is stationary and surely not zero: known to three digits, if it can be."""
    violation = current.trial.objective / PRICE
    doubt = len(current.z) * current.mean_product / PRICE + current.infeasibility
    stationary = current.dual_error <= max(tol, _STATIONARY)
    return stationary and violation > tol and doubt <= (0.5 if current.error <= tol else 1e-3) * violation


def _start(elastic: ElasticForm, point: Iterate, mu: float) -> Iterate:
    elastics = elastic.centred_elastics(point.trial.values.residual, mu)
    trial = Trial.at(elastic, torch.cat([point.v, elastics]), torch.cat([point.trial.gap, elastics]))
    z = torch.cat([point.z.clamp(max=PRICE), mu / elastics])
    return Iterate.at(elastic, trial, torch.zeros_like(point.y), z, mu)


def _inner_trial(form: Form, current: Iterate) -> Trial:
    return Trial.at(form, current.v[: len(form.variable_scale)], current.trial.gap[: form.bounds.count])


def _resume(form: Form, current: Iterate, mu: float) -> Outcome:
    point = centred(form, _inner_trial(form, current), max(min(mu, PRICE), current.mean_product))
    return Outcome(None if point.finite else Status.NUMERICAL_ERROR, point)
