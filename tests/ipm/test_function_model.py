"""Sparsity and derivatives of plain torch functions, against dense automatic differentiation."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.autograd.functional import hessian, jacobian

from ipm.problem import Problem
from torchkkt.kernels import select_kernels

N = 12
REAL = {"dtype": torch.float64}
BAND = torch.diag(torch.full((N,), 2.0, **REAL)) - torch.diag(torch.ones(N - 1, **REAL), 1)
STENCIL = torch.tensor([[[[0, 1, 0], [1, -4, 2], [0, 3, 0]]]], **REAL)
INDEX = torch.tensor([3, 3, 0, 7, 11, 7])
MASK = torch.arange(N) % 3 == 0

SPARSE_BAND = BAND.to_sparse()


def assigned(x):
    out = torch.zeros(5, **REAL)
    out[0] = x[0] * x[1]
    view = out[1:3]
    view += x[2:4].sin()
    out[3] = x[5]
    out[3] = x[6] ** 2
    out[torch.tensor([4])] = x[7:8].exp()
    return out


def power_flow(x):
    voltage = torch.polar(1 + x[:6] ** 2, x[6:])
    power = voltage * (((1 + 2j) * BAND[:6, :6]) @ voltage).conj()
    return torch.cat([power.real, power.imag])


def small_solves(x):
    matrices = x.view(2, 6)[:, :4].reshape(2, 2, 2) + 5 * torch.eye(2, **REAL)
    return torch.linalg.solve(matrices, x.view(2, 6)[:, 4:])


# The Jacobian's pattern of these has no entry to spare.
EXACT = {
    "slices": lambda x: x[1:] * x[:-1].sin(),
    "scalars": lambda x: torch.stack([x[0] * x[5], x[2] / (2 + x[3] ** 2), x[11]]),
    "reshaped": lambda x: (x.view(3, 4).T.reshape(-1) * x.flip(0)).roll(2),
    "where": lambda x: torch.where(x[:6] > 0, x[:6] ** 2, x[6:] ** 3),
    "constant where": lambda x: torch.where(MASK, x**2, x.roll(1) ** 3).masked_fill(MASK.roll(1), 2.0),
    "relu": lambda x: (x[1:] - x[:-1]).relu() ** 2,
    "clamp": lambda x: x[:6].clamp(min=0.2) * torch.maximum(x[6:], x[:6]).abs(),
    "constant matrix": lambda x: (BAND @ x.sin()) ** 2 + x @ BAND,
    "matrix on both sides": lambda x: BAND[:3, :3] @ x.view(3, 4).exp() @ BAND[:4, :4],
    "sparse matrix": lambda x: (SPARSE_BAND @ x**2).tanh(),
    "sparse.mm": lambda x: torch.sparse.mm(SPARSE_BAND, x[:, None] ** 2),
    "linear": lambda x: F.linear(x.view(4, 3), BAND[:2, :3], BAND[0, :2]).tanh(),
    "batched product": lambda x: x[:8].view(2, 2, 2) @ x[8:].view(2, 2, 1),
    "einsum": lambda x: torch.einsum("bi,ij,bj->b", x.view(3, 4), BAND[:4, :4], x.view(3, 4)),
    "diagonal matrix": lambda x: torch.diag(x[:6]) @ x[6:],
    "dot": lambda x: BAND[3].dot(x) ** 2,
    "outer": lambda x: torch.outer(x[:3], x[3:6]).tril(),
    "constant mask": lambda x: (x * MASK).sum() * x[1] + x[MASK].exp().sum(),
    "gathered": lambda x: x[INDEX] * x.index_select(0, INDEX.flip(0)) + x.gather(0, INDEX // 2),
    "index_add": lambda x: x.index_add(0, INDEX, x[:6] * x[6:]) ** 2,
    "scatter_add": lambda x: torch.zeros_like(x).scatter_add(0, INDEX, x[:6] ** 2).sin(),
    "index_put": lambda x: x.index_put((INDEX,), x[:6] ** 2, accumulate=True).cos(),
    "assigned": assigned,
    "sums": lambda x: x.view(3, 4).sum(1) * x.view(4, 3).mean(0),
    "norms": lambda x: x.view(4, 3).norm(dim=1) + x.view(4, 3).prod(1) + x.view(4, 3).logsumexp(-1),
    "softmax": lambda x: x.view(4, 3).softmax(1),
    "cumsum": lambda x: x.view(2, 6).cumsum(1) ** 2,
    "diff": lambda x: x.diff(n=2) ** 2,
    "pad": lambda x: F.pad(x, (1, 2), value=7.5)[2:] * F.pad(x, (1, 0)),
    "reflected": lambda x: F.pad(x[None], (2, 1), mode="reflect").diff() ** 2,
    "unfold": lambda x: x.unfold(0, 3, 2).prod(1),
    "convolution": lambda x: F.conv2d(x.view(1, 1, 3, 4) ** 2, STENCIL, padding=1) ** 2,
    "complex": power_flow,
    "small solves": small_solves,
    "activations": lambda x: F.softplus(x) + F.gelu(x.roll(1)) + F.silu(x) + F.elu(x) + x.sigmoid(),
    "arrow": lambda x: torch.cat([x[0] * x[1:] ** 2, (x**3).sum()[None]]),
    "identity": lambda x: x,
    "constant": lambda x: BAND[0],
}
SAFE = {
    "sort": lambda x: x.sort().values[:3] ** 2,
    "argmax": lambda x: x[x[:4].argmax()[None] + 4] ** 2,
    "row maxima": lambda x: x.view(3, 4).max(1).values ** 2 + x.view(3, 4).amin(1) + x.max(),
    "fft": lambda x: torch.fft.rfft(x).abs() ** 2,
    "determinant": lambda x: torch.det(x[:9].view(3, 3)),
    "cross": lambda x: torch.linalg.cross(x[:6].view(2, 3), x[6:].view(2, 3)),
    "cumprod": lambda x: x[:5].cumprod(0),
    "losses": lambda x: F.mse_loss(x[:6], x[6:]) + F.mse_loss(x[:6], x[6:] ** 2, reduction="none"),
    "masked assignment": lambda x: (x**3).index_put((x > 0,), BAND[0, 0]),
    "variable filter": lambda x: F.conv1d(x[None, None, 3:], x[None, None, :3]),
    "transposed sparse matrix": lambda x: (SPARSE_BAND.T @ x) ** 2,
}


def dense(pattern, values):
    matrix = np.zeros(pattern.shape)
    matrix[pattern.rows, pattern.indices] = values
    return matrix


@pytest.mark.parametrize("name", [*EXACT, *SAFE])
def test_derivatives_hold_far_from_a_start_of_zeros(name):
    function = (EXACT | SAFE)[name]
    start, p = torch.zeros(N, **REAL), torch.zeros(0, **REAL)
    model = Problem.from_functions(start, objective=lambda x: x[0] * x[1] ** 2, equalities=function).model
    evaluator = model.evaluator(select_kernels())
    random = torch.Generator().manual_seed(0)
    seen = np.zeros(model.jacobian_pattern.shape, bool)
    for _ in range(12 if name in ("where", "relu", "clamp") else 2):
        x, y = (torch.randn(size, generator=random, **REAL) for size in (N, len(seen)))
        gradient, first, second = evaluator.second_order(x, p, 0.5, y)
        expected = jacobian(lambda x: function(x).reshape(-1), x).numpy()
        curvature = hessian(lambda x, y=y: 0.5 * x[0] * x[1] ** 2 + y @ function(x).reshape(-1), x)
        np.testing.assert_allclose(gradient[:3], [x[1] ** 2, 2 * x[0] * x[1], 0])
        np.testing.assert_allclose(dense(model.jacobian_pattern, first), expected, atol=1e-12)
        np.testing.assert_allclose(dense(model.hessian_pattern, second), curvature.tril(), atol=1e-11)
        np.testing.assert_allclose(evaluator.first_order(x, p)[1], first, atol=1e-12)
        seen |= expected != 0
    if name in EXACT:
        assert model.jacobian_pattern.nnz == seen.sum()


def test_linear_terms_and_separable_sums_leave_the_hessian_sparse():
    model = Problem.from_functions(
        torch.zeros(N, **REAL), objective=lambda x: x[:4].exp().sum() + x.sum(), equalities=lambda x: BAND @ x
    ).model
    assert model.hessian_pattern.rows.tolist() == model.hessian_pattern.indices.tolist() == [0, 1, 2, 3]


def test_a_parameter_that_starts_at_zero_keeps_its_entries():
    problem = Problem.from_functions([1.0, 1.0], equalities=lambda x, p: p * x**2, parameters=[0.0, 0.0])
    assert problem.model.jacobian_pattern.nnz == problem.model.hessian_pattern.nnz == 2


def test_dense_rows_and_columns_of_a_large_problem_cost_a_product_each():
    n = 50_000
    x = torch.linspace(1, 2, n, **REAL)
    model = Problem.from_functions(
        x,
        objective=lambda x: x[0] * (x[1:] ** 2).sum(),
        equalities=lambda x: [x[0] * x[2:] - x[1:-1], (x**2).sum()],
    ).model
    assert model.by_rows.count + model.by_columns.count <= 5
    assert sum(probes.count for probes in model.hessian_probes) <= 3
    y = torch.ones(n - 1, **REAL)
    _, first, second = model.evaluator(select_kernels()).second_order(x, x[:0], 1.0, y)
    np.testing.assert_allclose(first[-n:], 2 * x)
    np.testing.assert_allclose(first[:-n].view(-1, 3), torch.stack([x[2:], -y[1:], y[1:]], dim=1))
    np.testing.assert_allclose(second[model.hessian_pattern.indices == 0][2:], 2 * x[2:] + 1)


def test_more_than_64_colours():
    matrix = torch.randn(150, 150, generator=torch.Generator().manual_seed(0), **REAL)
    model = Problem.from_functions(matrix[0], equalities=lambda x: matrix @ x).model
    _, values = model.evaluator(select_kernels()).first_order(matrix[0], matrix[0, :0])
    np.testing.assert_allclose(values.view(150, 150), matrix)


def test_a_failed_factorisation_is_a_point_outside_the_domain():
    problem = Problem.from_functions([1.0], objective=lambda x: torch.linalg.cholesky(x[None]).sum())
    evaluator = problem.model.evaluator(select_kernels())
    assert evaluator.values(-problem.start, problem.parameters)[0].isnan()
    assert evaluator.first_order(-problem.start, problem.parameters)[0].isnan().all()
