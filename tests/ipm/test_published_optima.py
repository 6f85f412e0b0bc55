"""The classic small problems, under each strategy and through SciPy."""

from dataclasses import replace
from functools import cache

import pytest
import scipy.optimize
from hock_schittkowski import CUSP, EXAMPLES, scipy_arguments

import ipm

REGULAR = [name for name in EXAMPLES if name != "Wächter-Biegler"]
STRATEGIES = ["augmented", "condensed", "reduce-condense", "condense-reduce"]


@cache
def problem_of(name):
    return EXAMPLES[name].problem()


def crossed(choices):
    """Every choice for each of the small problems; the larger ones, which are slow, take turns."""
    return [
        (name, choice)
        for k, name in enumerate(REGULAR)
        for choice in (choices if len(EXAMPLES[name].start) <= 4 else [choices[k % len(choices)]])
    ]


@pytest.mark.parametrize(("name", "kkt"), crossed(STRATEGIES))
def test_each_strategy_reaches_the_optimum(name, kkt):
    result = ipm.solve(problem_of(name), kkt=kkt)
    assert result.status == "optimal"
    assert EXAMPLES[name].is_reached(float(result.objective))
    assert result.residuals.primal <= 1e-8


@pytest.mark.parametrize("name", [6, 14, 27, 32, 39, 63, 71, 73, 74, 77, 114, "Maratos"])
def test_the_feasible_path_reaches_the_optimum(name):
    # The states that suit the start of these two are singular at their solutions.
    problem = replace(problem_of(name), states={27: [0], 39: [0, 1]}.get(name))
    result = ipm.solve(problem, method="reduce-linearize")
    assert result.status == "optimal"
    assert EXAMPLES[name].is_reached(float(result.objective))


@pytest.mark.parametrize(("name", "derivatives"), crossed([False, True]))
def test_scipy_reaches_the_optimum(name, derivatives):
    result = scipy.optimize.minimize(method=ipm.minimize, **scipy_arguments(EXAMPLES[name], derivatives))
    assert result.success
    assert EXAMPLES[name].is_reached(result.fun)
    assert result.maxcv <= 1e-8


@pytest.mark.parametrize("kkt", STRATEGIES)
def test_waechter_biegler_ends_with_a_true_status(kkt):
    """Its violation has a local minimum at x = −1, between the start and the solution."""
    result = ipm.solve(problem_of("Wächter-Biegler"), kkt=kkt)
    assert (result.status, round(float(result.x[0]), 5)) in [("optimal", 1), ("infeasible", -1)]


def test_maratos_takes_whole_steps():
    result = ipm.solve(problem_of("Maratos"))
    assert [iteration.step for iteration in result.history[1:]] == [1] * result.iterations


def test_a_solution_without_multipliers_is_approached():
    result = ipm.solve(CUSP.problem(), max_iterations=100)
    assert result.x.tolist() == pytest.approx([1, 0], abs=5e-3)
