"""The paper's two block updates, solved in the primal from sums."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.core.conjugate import KroneckerPreconditioner, conjugate_gradients, spectrum
from tlmtl.core.equations import label_equations
from tlmtl.core.grid import Factors, Grid, Tasks
from tlmtl.core.sums import Projection, Sums


class Shared(NamedTuple):
    """The outcome of an L-step."""

    factor: Tensor  # L (r, K); for a solver that works on the kernel matrix, A (n, K) with L = ΦᵀA
    norms: Tensor  # ‖l_k‖², (K,)
    projection: Projection
    values: Tensor | None = None  # Φ L, (n, K), where the solver needs it again
    warm_start: Any = None  # what else an iterative solver carries to its next L-step

    def products(self) -> Tensor:
        """LᵀL, (K, K)."""
        return self.factor.T @ (self.factor if self.values is None else self.values)

    @compiled
    def scaled(self, scale: Tensor) -> Shared:
        """The same with each column of L multiplied by a number."""
        grams, crosses, means = self.projection
        projection = Projection(grams * scale * scale[:, None], crosses * scale, means * scale)
        values = None if self.values is None else self.values * scale
        return Shared(self.factor * scale, self.norms * scale**2, projection, values, self.warm_start)


class BlockSolver(ABC):
    """Minimises C/2 Σ w e² + ½‖L‖² + ½Σ‖Uⁿ‖² over one factor at a time, with the intercepts."""

    name: str

    def __init__(self, tasks: Tasks) -> None:
        self.tasks = tasks
        self.grid = tasks.grid()

    @abstractmethod
    def update_shared(self, factors: Factors, C: float, previous: Shared | None = None) -> Shared:
        """The L-step. An iterative solver starts from `previous`, and ends no worse than it."""

    @abstractmethod
    def overlap(self, table: Tensor) -> Tensor:
        """Σ_q (h_tᵀ h_q) u_q for each task t, (T, K): what the spectral start needs."""

    def update_tasks(self, shared: Shared, factors: Factors, C: float) -> Factors:
        """The U-steps, one dimension after another."""
        return update_task_factors(self.grid, shared.projection, factors, 1 / C)

    def restricted(self, shared: Shared) -> BlockSolver | None:
        """A far cheaper solver of the same problem, with L held to a subspace around this one, if there is any."""
        return None


class PrimalSolver(BlockSolver):
    """Solves the L-step's K·r equations by Cholesky."""

    name = "primal"

    def __init__(self, tasks: Tasks, sums: Sums) -> None:
        super().__init__(tasks)
        self.sums = sums

    def update_shared(self, factors: Factors, C: float, previous: Shared | None = None) -> Shared:
        factor = self._solve(task_table(self.grid, factors), 1 / C, previous)
        return Shared(factor, column_dot(factor, factor), self.sums.project(factor))

    def overlap(self, table: Tensor) -> Tensor:
        return self.sums.crosses(self.sums.right_side(table))

    def _solve(self, table: Tensor, ridge: float, previous: Shared | None) -> Tensor:
        return solve_shared(self.sums.matrix(table), self.sums.right_side(table), ridge)


class ConjugateSolver(PrimalSolver):
    """Solves the same equations by warm-started conjugate gradients, without forming their matrix."""

    name = "cg"

    def __init__(self, tasks: Tasks, sums: Sums, tol: float) -> None:
        super().__init__(tasks, sums)
        self.tol = tol
        self.features = spectrum(sums.covariance())
        self._share = backend.tensor(tasks.weight[:, None] / tasks.weight.sum())

    def preconditioner(self, table: Tensor, ridge: float) -> KroneckerPreconditioner:
        return KroneckerPreconditioner(self.features, spectrum(weighted_gram(table, self._share)), ridge)

    def _solve(self, table: Tensor, ridge: float, previous: Shared | None) -> Tensor:
        curvature = self.sums.curvature(table)
        return conjugate_gradients(
            lambda direction: self.sums.product(curvature, direction) + ridge * direction,
            self.preconditioner(table, ridge).apply,
            self.sums.right_side(table),
            None if previous is None else previous.factor,
            self.tol,
        )


@compiled
def solve_shared(matrix: Tensor, right_side: Tensor, ridge: float) -> Tensor:
    """The L-step: (Σ (u_t u_tᵀ) ⊗ G_t + I/C) vec L = vec Σ h_t u_tᵀ, with L of shape (r, K). Overwrites `matrix`."""
    size, rank = right_side.shape
    stacked = backend.solve_positive(backend.add_to_diagonal(matrix, ridge), right_side.T.reshape(-1, 1))
    return stacked.reshape(rank, size).T


def update_task_factor(grid: Grid, projection: Projection, factors: Factors, mode: int, ridge: float) -> Tensor:
    """The U-step for every label of one dimension: (Σ w z zᵀ + I/C) u = Σ w y z, as one batch of K×K solves.

    z = Lᵀφ(x) ⊙ v_t, where v_t is the product of the task's other factors; z and y are centred within tasks.
    """
    return label_equations(grid, projection.grams, projection.crosses, factors, mode).solve(ridge)


@compiled
def update_task_factors(grid: Grid, projection: Projection, factors: Factors, ridge: float) -> Factors:
    for mode in range(len(factors)):
        factors = (*factors[:mode], update_task_factor(grid, projection, factors, mode, ridge), *factors[mode + 1 :])
    return factors


@compiled
def explained_and_penalty(grid: Grid, shared: Shared, factors: Factors) -> tuple[Tensor, Tensor]:
    """How much of Σ w (y − ȳ_t)² the weights explain, and ‖L‖² + Σ‖Uⁿ‖²."""
    table, (grams, crosses, _) = grid.table(factors), shared.projection
    explained = (table * (2 * crosses - (grams @ table[:, :, None])[:, :, 0])).sum()
    return explained, shared.norms.sum() + sum((factor * factor).sum() for factor in factors)


@compiled
def task_table(grid: Grid, factors: Factors) -> Tensor:
    return grid.table(factors)


@compiled
def column_dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(0)


@compiled
def weighted_gram(rows: Tensor, weight: Tensor) -> Tensor:
    return (rows * weight).T @ rows
