"""The adaptive step: Mehrotra's predictor and corrector, then Gondzio's centrality correctors."""

from __future__ import annotations

from ipm.algorithm.newton import Newton, Step

_CENTRALITY_CORRECTORS = 2
_LONG_ENOUGH = 0.9
_LEAST_CENTRING = 1e-4
_CENTRING_IF_NONCONVEX = 0.7
"""A shifted step barely reduces the dual residual. If μ ran ahead of it, the iterates would jam."""


def predict_and_correct(newton: Newton, least_mu: float, largest_mu: float) -> tuple[float, Step]:
    """μ, from how far a step aimed at the solution itself could go, and the step for that μ."""
    point, nonconvex = newton.point, newton.form.kkt.system.shift > 0
    predictor = newton.step(None)
    primal, dual = predictor.lengths()
    reached = float(predictor.products(point, primal, dual).sum()) / (
        point.mean_product * newton.form.bounds.count
    )
    centring = max(_CENTRING_IF_NONCONVEX if nonconvex else _LEAST_CENTRING, min(1.0, reached) ** 2)
    mu = max(min(centring * point.mean_product, largest_mu), least_mu)
    if nonconvex:
        newton.tilt(predictor)
    elif 2 * least_mu > point.mean_product:
        # μ has arrived, so the step will not follow the predictor, whose terms would only disturb it.
        return mu, _recentre(newton, newton.step(mu), mu)

    # The predictor shows the second-order terms of both the products and the constraints. They are
    # trusted less the shorter it is.
    target = (point.products * predictor.gap_rate).mul_(predictor.z_rate)
    target.mul_(-((primal * dual) ** 0.25)).add_(mu)
    step = newton.step(target, newton.residual_with_curvature(predictor, primal))
    if step.lengths()[0] < primal / 2:  # the correction backfired
        step = max(step, newton.step(mu), key=lambda candidate: candidate.lengths()[0])
    return mu, _recentre(newton, step, mu)


def _recentre(newton: Newton, step: Step, mu: float) -> Step:
    """Pull towards μ the products that would block a longer step."""
    for _ in range(_CENTRALITY_CORRECTORS):
        primal, dual = step.lengths()
        if min(primal, dual) > _LONG_ENOUGH:
            break
        products = step.products(newton.point, min(1.0, 1.5 * primal + 0.2), min(1.0, 1.5 * dual + 0.2))
        pull = products.clamp(0.1 * mu, 10 * mu).sub_(products).clamp_(min=-10 * mu)
        corrected = newton.step(pull if step.target is None else pull.add_(step.target), step.residual)
        new_primal, new_dual = corrected.lengths()
        if new_primal + new_dual < 1.01 * (primal + dual) or new_primal < 0.9 * primal:
            break
        step = corrected
    return step
