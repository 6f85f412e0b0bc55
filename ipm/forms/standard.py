"""The user's problem with fixed variables removed, rows scaled and a slack for each inequality."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ipm.forms.bounds import Bounds
from ipm.forms.form import SLACK_GIVE, Slopes, Values
from ipm.forms.layout import Layout
from ipm.options import Options
from ipm.problem import Problem
from ipm.timing import Stopwatch
from torchkkt import KKTSolver, KKTSystem
from torchkkt.kernels import select_kernels


class StandardForm:
    """v = (w, s), the free variables and the slacks, and c = (g(w), h(w) − s)."""

    def __init__(self, problem: Problem, options: Options, clock: Stopwatch) -> None:
        self.problem, self.clock, self._options = problem, clock, options
        self.kernels = select_kernels(options.kernels, options.device)
        self.evaluator = problem.model.evaluator(self.kernels)
        self.layout = layout = Layout(problem, self.evaluator, self.kernels)
        self.n, self.n_eq, self.m = len(layout.free), len(layout.equalities), len(layout.inequalities)
        self.system = KKTSystem(layout.w, layout.g, layout.a, states=layout.states, kernels=self.kernels)
        self.system.update(equality_jacobian=layout.g_values)

        place = self.place
        self.parameters = place(problem.parameters)
        self.free, self.rows = place(layout.free), place(np.r_[layout.equalities, layout.inequalities])
        self._from_w, self._from_g, self._from_a = map(place, (layout.from_w, layout.from_g, layout.from_a))
        self._g_scale, self._a_scale = (
            place(layout.g_scale[layout.g.rows]),
            place(layout.a_scale[layout.a.rows]),
        )
        self.objective_scale = layout.objective_scale
        self.row_scale = place(np.r_[layout.g_scale, layout.a_scale])
        self.row_units = 1 / self.row_scale
        self.variable_scale = place(np.r_[np.ones(self.n), layout.a_scale])

        def limits(of_variables: Tensor, of_rows: Tensor) -> Tensor:
            on_slacks = of_rows.numpy()[layout.inequalities] * layout.a_scale
            return place(np.r_[of_variables.numpy()[layout.free], on_slacks])

        give = SLACK_GIVE * options.tol
        self.bounds = Bounds.between(
            limits(problem.lower, problem.constraint_lower - give),
            limits(problem.upper, problem.constraint_upper + give),
        )
        self._fixed_values = place(problem.lower)
        self._targets = place(np.r_[problem.constraint_lower.numpy()[layout.equalities], np.zeros(self.m)])

    @cached_property
    def kkt(self) -> KKTSolver:
        """Analysed at first use, because Newton's method on the state equation does without."""
        options = self._options
        return KKTSolver(self.system, options.kkt, fallback=options.fallback, batch_size=options.batch_size)

    def place(self, array: np.ndarray | Tensor) -> Tensor:
        return torch.as_tensor(array, device=self.kernels.device).detach()

    def variables(self, v: Tensor) -> Tensor:
        """The user's x."""
        return self._fixed_values.index_copy(0, self.free, v[: self.n])

    def multipliers(self, y: Tensor) -> Tensor:
        """Multipliers of the user's rows, for the scaled objective."""
        return y.new_zeros(self.problem.constraint_lower.shape).index_copy_(0, self.rows, y * self.row_scale)

    def with_slacks(self, w: Tensor) -> Tensor:
        """v with each slack equal to its inequality's value, within its bounds or not."""
        residual = self.evaluate(torch.cat([w, w.new_zeros(self.m)])).residual
        return torch.cat([w, residual[self.n_eq :]])

    def evaluate(self, v: Tensor) -> Values:
        with self.clock("functions"):
            objective, constraints = self.evaluator.values(self.variables(v), self.parameters)
        residual = constraints.index_select(0, self.rows).sub_(self._targets).mul_(self.row_scale)
        residual[self.n_eq :].sub_(v[self.n :])
        return Values(v, objective * self.objective_scale, residual)

    def first_order(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The objective's gradient and the values of G and A. The KKT system is left alone."""
        with self.clock("derivatives"):
            gradient, jacobian = self.evaluator.first_order(self.variables(v), self.parameters)
            return self._gradient(gradient), *self._jacobians(jacobian)

    def linearize(self, v: Tensor, y: Tensor, weight: float = 1.0) -> Slopes:
        with self.clock("derivatives"):
            gradient, jacobian, hessian = self.evaluator.second_order(
                self.variables(v), self.parameters, weight * self.objective_scale, self.multipliers(y)
            )
            hessian = hessian.index_select(0, self._from_w)
            g, a = self._jacobians(jacobian)
            self.system.update(hessian=hessian, equality_jacobian=g, inequality_jacobian=a)
        gradient = self._gradient(gradient) if weight else torch.zeros_like(v)
        return Slopes(y, gradient, self.jacobian_transposed(y).add_(gradient), hessian.sum())

    def _jacobians(self, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        g, a = jacobian.index_select(0, self._from_g), jacobian.index_select(0, self._from_a)
        return g.mul_(self._g_scale), a.mul_(self._a_scale)

    def _gradient(self, gradient: Tensor) -> Tensor:
        free = gradient.index_select(0, self.free).mul_(self.objective_scale)
        return torch.cat([free, free.new_zeros(self.m)])

    def jacobian_transposed(self, y: Tensor, absolute: bool = False) -> Tensor:
        on_g, on_h = y.split_with_sizes((self.n_eq, self.m))
        on_w = self.system.G.multiply_transposed(on_g, absolute=absolute)
        on_w += self.system.A.multiply_transposed(on_h, absolute=absolute)
        return torch.cat([on_w, on_h if absolute else -on_h])

    def rounding(self, v: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        size = v.abs()
        w, s, system = size[: self.n], size[self.n :], self.system
        dual = self.jacobian_transposed(y.abs(), absolute=True)
        dual[: self.n].add_(system.W.multiply(w, absolute=True))
        return dual, torch.cat([system.G.multiply(w, absolute=True), system.A.multiply(w, absolute=True) + s])

    def set_diagonals(self, sigma: Tensor, mu: float, dual_shift: float) -> None:
        dual_g = sigma.new_full((self.n_eq,), dual_shift) if dual_shift else None
        self.system.update(sigma_w=sigma[: self.n], sigma_s=sigma[self.n :], dual_g=dual_g, dual_h=None)

    def pack(self, stationarity: Tensor, feasibility: Tensor) -> Tensor:
        return torch.cat([stationarity, feasibility])

    def unpack(self, solution: Tensor, stationarity: Tensor) -> tuple[Tensor, Tensor]:
        dv, dy = solution.split_with_sizes((self.n + self.m, self.n_eq + self.m))
        return dv, dy
