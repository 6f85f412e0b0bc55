"""The OPF with every limit made soft: its solution says which limits would have to give."""

from __future__ import annotations

import numpy as np

import ipm
from opf.model import equations
from opf.model.formulation import Formulation
from opf.model.layout import Layout
from opf.model.scenario import Scenario

SOFT_VARIABLES = ("vm", "pg", "transfer", "qg")
SOFT_ROWS = ("p", "q", "angle", "from_flow", "to_flow", "capability")

# The cost of one p.u. or radian of excess; 1 where not listed. Load is shed only when no limit can give.
_WEIGHTS = {"p": 100.0, "q": 100.0, "vm": 2.0}
_VOLTAGE_MARGIN = 0.5  # of a voltage limit; beyond it lies another branch of the power flow
_ITERATIONS = 300


def least_excess(model: Formulation, scenario: Scenario) -> tuple[np.ndarray, np.ndarray] | None:
    """The model's variables and constraints where its limits are broken least; None if that is not found."""
    problem, variables = _relaxed_problem(model, scenario)
    result = ipm.solve(problem, max_iterations=_ITERATIONS)
    if result.status == ipm.Status.INTERRUPTED:
        raise KeyboardInterrupt
    if result.status not in (ipm.Status.OPTIMAL, ipm.Status.ACCEPTABLE):
        return None
    x, relaxed = result.x.numpy(), result.constraints.numpy()
    above, below = (variables.by_owner(side, x, len(relaxed)) for side in ("above", "below"))
    return x[: len(model.variables)], (relaxed + above - below)[: len(model.rows)]


def _relaxed_problem(model: Formulation, scenario: Scenario) -> tuple[ipm.Problem, Layout]:
    """The model's variables and rows come first, and keep their places."""
    variables, rows = Layout(), Layout()
    own, vm = model.variables, model.variables["vm"]
    soft = np.concatenate([own[name] for name in SOFT_VARIABLES])
    lower, upper = own.lower.copy(), own.upper.copy()
    lower[soft], upper[soft] = -np.inf, np.inf
    lower[vm], upper[vm] = (1 - _VOLTAGE_MARGIN) * own.lower[vm], (1 + _VOLTAGE_MARGIN) * own.upper[vm]
    variables.add("own", np.arange(len(own)), lower, upper)
    rows.add("own", np.arange(len(model.rows)), model.rows.lower, model.rows.upper)
    limits = rows.add("limits", soft, own.lower[soft], own.upper[soft])

    blocks = [model.rows[name] for name in SOFT_ROWS]
    softened = np.concatenate([*blocks, limits])
    sizes = [*map(len, blocks), *(len(own[name]) for name in SOFT_VARIABLES)]
    weight = np.repeat([_WEIGHTS.get(name, 1.0) for name in SOFT_ROWS + SOFT_VARIABLES], sizes)
    has_upper, has_lower = np.isfinite(rows.upper[softened]), np.isfinite(rows.lower[softened])
    above = variables.add("above", softened[has_upper], 0.0)
    below = variables.add("below", softened[has_lower], 0.0)
    terms = (limits, soft, 1.0), (softened[has_upper], above, -1.0), (softened[has_lower], below, 1.0)

    # Nothing else holds the heights of piecewise costs down.
    costed = np.concatenate([above, below, own["height"]])
    price = np.concatenate([weight[has_upper], weight[has_lower], np.full(len(own["height"]), 1e-6)])
    problem = ipm.Problem.from_elements(
        np.append(model.start(), np.zeros(len(above) + len(below))),
        objective=[equations.polynomials(costed, np.outer(price, [0, 1, 0]))],
        constraints=[*model.constraints(), equations.linear_terms(*terms)],
        lower=variables.lower,
        upper=variables.upper,
        constraint_lower=rows.lower,
        constraint_upper=rows.upper,
        parameters=model.parameters(scenario),
    )
    return problem, variables
