"""Generated KKT systems, and dense algebra to check them against."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import strategies as st

from torchkkt import KKTSystem

REDUCED = ["reduce-condense", "condense-reduce"]
STRATEGIES = ["augmented", "condensed", *REDUCED]
BACKENDS = [
    pytest.param({"kernels": "native", "device": "cpu"}, id="native"),
    pytest.param({"kernels": "torch", "device": "cpu"}, id="torch"),
    pytest.param({"kernels": "torch", "device": "cuda"}, id="cuda", marks=pytest.mark.cuda),
]
KINDS = [
    "convex",
    "indefinite",
    "badly scaled",
    "no inequalities",
    "no controls",
    "no states",
    "nearly singular",
]


@dataclass(frozen=True)
class Blocks:
    """A KKT system as dense NumPy arrays."""

    W: np.ndarray
    G: np.ndarray
    A: np.ndarray
    states: np.ndarray
    sigma_w: np.ndarray
    sigma_s: np.ndarray
    dual_g: np.ndarray | None = None
    dual_h: np.ndarray | None = None
    shift: float = 0.0

    def system(self, **backend):
        system = KKTSystem(self.W, self.G, self.A, states=self.states, **backend)
        system.update(sigma_w=self.sigma_w, sigma_s=self.sigma_s, dual_g=self.dual_g, dual_h=self.dual_h)
        system.shift = self.shift
        return system

    def augmented(self):
        (n_eq, n), m, zeros = self.G.shape, len(self.A), np.zeros
        dual_g = zeros(n_eq) if self.dual_g is None else self.dual_g
        dual_h = zeros(m) if self.dual_h is None else self.dual_h
        return np.block(
            [
                [self.W + np.diag(self.sigma_w + self.shift), zeros((n, m)), self.G.T, self.A.T],
                [zeros((m, n)), np.diag(self.sigma_s), zeros((m, n_eq)), -np.eye(m)],
                [self.G, zeros((n_eq, m)), -np.diag(dual_g), zeros((n_eq, m))],
                [self.A, -np.eye(m), zeros((m, n_eq)), -np.diag(dual_h)],
            ]
        )

    def basis(self):
        n = len(self.W)
        controls = np.setdiff1d(np.arange(n), self.states)
        basis = np.eye(n)[:, controls]
        basis[self.states] = -np.linalg.solve(self.G[:, self.states], self.G[:, controls])
        return basis

    def _without_states(self):
        N = self.basis()
        return N.T @ (self.W + np.diag(self.sigma_w + self.shift)) @ N, self.A @ N

    def reduced(self):
        hessian, jacobian = self._without_states()
        nothing = np.zeros((0, len(hessian)))
        return replace(
            self, W=hessian, G=nothing, A=jacobian, sigma_w=np.zeros(len(hessian)), shift=0
        ).augmented()

    def condensed(self):
        hessian, jacobian = self._without_states()
        return hessian + jacobian.T @ (self.sigma_s[:, None] * jacobian)


def sparse_normal(rng, height, width, density=0.3):
    return rng.normal(size=(height, width)) * (rng.random((height, width)) < density)


def make_blocks(seed=0, kind="convex", nx=9, nu=5, m=6):
    rng = np.random.default_rng(seed)
    nx, nu, m = nx * (kind != "no states"), nu * (kind != "no controls"), m * (kind != "no inequalities")
    n = nx + nu
    states = rng.permutation(n)[:nx]
    G = sparse_normal(rng, nx, n)
    Gx = sparse_normal(rng, nx, nx)
    Gx += np.diag(np.abs(Gx).sum(1) + np.abs(Gx.diagonal()) + 0.5)
    G[:, states] = Gx[rng.permutation(nx)]
    if kind == "nearly singular" and nx > 1:
        G[0, states] = G[1, states] + 1e-4 * G[0, states]
    root = sparse_normal(rng, n, n, 0.2)
    W = root + root.T if kind == "indefinite" else root @ root.T
    decades = 6 if kind == "badly scaled" else 1
    sigma_w, sigma_s = (10 ** rng.uniform(-decades, decades, size) for size in (n, m))
    if kind == "indefinite":
        sigma_w *= 0.1
    if kind == "badly scaled":
        G *= 10 ** rng.uniform(-2, 2, (nx, 1))
    return Blocks(W, G, sparse_normal(rng, m, n), states, sigma_w, sigma_s)


def generated(kinds=KINDS):
    sizes = st.integers(1, 14), st.integers(1, 8), st.integers(1, 9)
    return st.builds(make_blocks, st.integers(0, 2**32), st.sampled_from(kinds), *sizes)


def inertia(matrix):
    """The numbers of positive, negative and undecidable eigenvalues, after a scaling that keeps them."""
    for _ in range(10):
        scale = np.abs(matrix).max(axis=1, initial=1e-300) ** -0.5
        matrix = scale[:, None] * matrix * scale
    values = np.linalg.eigvalsh(matrix)
    return int((values > 1e-13).sum()), int((values < -1e-13).sum()), int((np.abs(values) <= 1e-13).sum())


def mesh_matrix(side, seed=0):
    """An unsymmetric matrix on a square mesh, whose elimination tree is deep."""
    line = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    matrix = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    matrix.data = -np.random.default_rng(seed).uniform(0.5, 1.0, matrix.nnz)
    return scipy.sparse.csr_array(matrix + 4 * scipy.sparse.eye_array(side * side))


def random_rhs(system, *columns):
    values = np.random.default_rng(1).normal(size=(system.size, *columns))
    return torch.tensor(values, device=system.device)


def assert_close(actual, expected, tol=1e-10):
    """Equal to within `tol` times the largest entry expected."""
    actual = actual.cpu().numpy() if isinstance(actual, torch.Tensor) else actual
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * np.abs(expected).max(initial=0))
