import math

import pytest
import torch
from scipy.optimize import fsolve

import ipm


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def objective(x):
    return 500 * (x[0] - 1) ** 2 + x[1] * x[3] + (x[2] * x[0]).cos() + x[1] ** 4


def state_equation(x):
    return torch.stack([300 * (x[2] ** 3 + x[2] - x[0] * x[1]), x[3].exp() + x[3] - x[2] - x[0] - 1])


def inequality(x):
    return 400 * (x[2] * x[3] + x[0] ** 2 - 0.5)


@pytest.fixture(scope="module")
def problem():
    return ipm.Problem.from_functions(
        tensor(0.5, 0.5, 0, 0),
        objective=objective,
        state_equation=state_equation,
        inequalities=inequality,
        upper=[2, 2, math.inf, 0.25],
        states=[2, 3],
    )


def completed(u):
    states = fsolve(lambda x: state_equation(tensor(*u, *x)).numpy(), [0.1, 0.1], xtol=1e-13)
    return tensor(*u, *states)


def reduced_functions(u):
    x = completed(u)
    return torch.stack([objective(x), inequality(x), x[3]])


def differences(function, u, step):
    moves = step * torch.eye(len(u), dtype=torch.float64)
    return torch.stack([(function(u + move) - function(u - move)) / (2 * step) for move in moves], dim=-1)


@pytest.mark.parametrize("kernels", ["native", "torch"])
def test_reduced_derivatives_match_finite_differences(problem, kernels):
    reduced, u, y = ipm.ReducedProblem(problem, kernels=kernels), tensor(0.7, -0.4), tensor(0.3, -2)
    assert (reduced.controls.tolist(), reduced.upper.tolist()) == ([0, 1], [0, 0.25])
    torch.testing.assert_close(reduced.variables(u), completed(u))
    torch.testing.assert_close(reduced.objective(u), reduced_functions(u)[0])
    torch.testing.assert_close(reduced.inequalities(u), reduced_functions(u)[1:])

    slopes = differences(reduced_functions, u, 1e-5)
    torch.testing.assert_close(reduced.gradient(u), slopes[0], rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(reduced.jacobian(u), slopes[1:], rtol=1e-6, atol=1e-6)
    hessian = differences(lambda u: tensor(1, *y) @ differences(reduced_functions, u, 1e-3), u, 1e-3)
    torch.testing.assert_close(reduced.hessian(u, y), hessian, rtol=1e-4, atol=1e-4)


def test_every_iterate_of_the_feasible_path_solves_the_state_equation(problem):
    seen = []
    result = ipm.solve(problem, method="reduce-linearize", callback=lambda it: seen.append(it.x))
    assert result.status == "optimal"
    assert max(state_equation(x).abs().max() for x in seen) <= 1e-10
    default = ipm.solve(problem)
    torch.testing.assert_close(result.x, default.x, rtol=0, atol=1e-6)
    torch.testing.assert_close(result.upper_multipliers, default.upper_multipliers, rtol=1e-5, atol=1e-5)


@pytest.fixture(scope="module")
def circle():
    """No state solves the equation for a control beyond 1."""
    return ipm.Problem.from_functions(
        tensor(1.5, 0.8),
        objective=lambda x: -3 * x[0] - x[1],
        state_equation=lambda x: x @ x - 1,
        states=[1],
    )


def test_the_feasible_path_finds_a_start_and_backs_off_where_there_is_no_state(circle):
    seen = []
    result = ipm.solve(circle, method="reduce-linearize", callback=lambda it: seen.append(it.x))
    assert result.x.tolist() == pytest.approx([3 / 10**0.5, 1 / 10**0.5])
    assert max(abs(x @ x - 1) for x in seen) <= 1e-10


def test_no_state_gives_nan_and_a_status(circle):
    assert ipm.ReducedProblem(circle).gradient(tensor(1.5)).isnan().all()
    assert ipm.solve_states(circle).status == "numerical_error"


def test_solve_states_holds_the_controls(problem):
    result = ipm.solve_states(problem, tol=1e-12)
    assert result.status == "optimal"
    torch.testing.assert_close(result.x, completed([0.5, 0.5]))
