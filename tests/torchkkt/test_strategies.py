from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from kkt_systems import (
    BACKENDS,
    KINDS,
    REDUCED,
    STRATEGIES,
    assert_close,
    generated,
    inertia,
    make_blocks,
    random_rhs,
)

from torchkkt import KKTSolver, StrategyError, Verdict

every_backend = pytest.mark.parametrize("backend", BACKENDS)
every_strategy = pytest.mark.parametrize("strategy", STRATEGIES)
reduced_strategies = pytest.mark.parametrize("strategy", REDUCED)


def factorized(blocks, strategy, backend, **options):
    solver = KKTSolver(blocks.system(**backend), strategy, fallback=False, **options)
    assert solver.factorize() is Verdict.CORRECT
    return solver


def assert_solves(solver, blocks, *columns):
    rhs = random_rhs(solver.system, *columns)
    original = rhs.clone()
    solution = solver.solve(rhs, tol=1e-12)
    assert solution.accurate
    assert torch.equal(rhs, original)
    assert_close(solution.x, np.linalg.solve(blocks.augmented(), rhs.cpu().numpy()), 1e-7)


@given(generated())
def test_the_three_matrices_have_matching_inertias(blocks):
    positive, negative, undecided = inertia(blocks.condensed())
    assume(not undecided)
    nx, m = len(blocks.G), len(blocks.A)
    assert inertia(blocks.reduced()) == (positive + m, negative + m, 0)
    assert inertia(blocks.system().to_dense().numpy()) == (positive + m + nx, negative + m + nx, 0)


@every_backend
@every_strategy
@settings(max_examples=50)
@given(blocks=generated(["indefinite"]) | generated())
def test_the_verdict_agrees_with_dense_eigenvalues(strategy, backend, blocks):
    _, negative, undecided = inertia(blocks.augmented())
    assume(not undecided)
    expected = Verdict.CORRECT if negative == len(blocks.G) + len(blocks.A) else Verdict.WRONG_INERTIA
    assert KKTSolver(blocks.system(**backend), strategy, fallback=False).factorize() is expected


@every_backend
@every_strategy
@settings(max_examples=50)
@given(
    blocks=generated([kind for kind in KINDS if kind != "indefinite"]),
    columns=st.sampled_from([(), (1,), (3,)]),
)
def test_the_step_equals_a_dense_solve(strategy, backend, blocks, columns):
    assert_solves(factorized(blocks, strategy, backend), blocks, *columns)


@every_backend
@every_strategy
@settings(max_examples=15)
@given(blocks=generated(["indefinite"]))
def test_the_verdict_turns_at_the_shift_that_makes_the_problem_convex(strategy, backend, blocks):
    N = blocks.basis()
    critical = -np.linalg.eigvals(np.linalg.solve(N.T @ N, blocks.condensed())).real.min()
    assume(critical > 1e-3)
    solver = KKTSolver(blocks.system(**backend), strategy, fallback=False)
    for factor in (0.5, 0.0, 0.99, 1.01, 3.0):
        solver.system.shift = factor * critical
        assert solver.factorize() is (Verdict.CORRECT if factor > 1 else Verdict.WRONG_INERTIA)
    assert_solves(solver, replace(blocks, shift=3 * critical))


@every_backend
@reduced_strategies
@settings(max_examples=15)
@given(seed=st.integers(0, 999), batch_size=st.integers(1, 80))
def test_the_batch_size_does_not_change_the_answer(strategy, backend, seed, batch_size):
    blocks = make_blocks(seed, nx=20, nu=70)
    solver = factorized(blocks, strategy, backend, batch_size=batch_size)
    assert solver.strategy.batch_size == batch_size
    rhs = random_rhs(solver.system)
    assert_close(solver.apply(rhs), np.linalg.solve(blocks.augmented(), rhs.cpu().numpy()))


@every_backend
@every_strategy
def test_new_values_are_solved_on_the_old_analysis(strategy, backend):
    blocks = make_blocks()
    solver = factorized(blocks, strategy, backend)
    scale = np.random.default_rng(2).uniform(0.8, 1.2, blocks.G.shape)
    new = replace(blocks, W=2 * blocks.W, G=scale * blocks.G, A=-blocks.A, sigma_s=blocks.sigma_s[::-1])
    solver.system.update(
        hessian=new.W, equality_jacobian=new.G, inequality_jacobian=new.A, sigma_s=new.sigma_s
    )
    assert solver.factorize() is Verdict.CORRECT
    assert_solves(solver, new)


@every_backend
@every_strategy
def test_dual_diagonals(strategy, backend):
    dual_g = None if strategy in REDUCED else np.linspace(0, 2, 9)
    blocks = replace(make_blocks(), dual_g=dual_g, dual_h=np.linspace(0, 3, 6))
    assert_solves(factorized(blocks, strategy, backend), blocks, 2)


@every_backend
@reduced_strategies
def test_dependent_equalities_are_singular(strategy, backend):
    blocks = make_blocks()
    blocks.G[0] = 0.3 * blocks.G[1] - blocks.G[2]
    assert KKTSolver(blocks.system(**backend), strategy, fallback=False).factorize() is Verdict.SINGULAR


@every_backend
@reduced_strategies
@pytest.mark.parametrize("block", ["W", "G", "A"])
def test_a_nan_is_never_called_correct(strategy, backend, block):
    solver = factorized(make_blocks(), strategy, backend)
    getattr(solver.system, block).values[:] = torch.nan
    solver.system.update()
    assert solver.factorize() is not Verdict.CORRECT


@reduced_strategies
def test_a_reduced_strategy_needs_states(strategy):
    with pytest.raises(StrategyError, match=r"needs `states`.*'condensed'"):
        KKTSolver(replace(make_blocks(), states=None).system(), strategy)
