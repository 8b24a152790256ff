"""The L-step on the kernel matrix itself, for more distinct inputs than are worth factorising."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.kernels import whitening
from tlmtl.solvers.blocks import Shared, task_table
from tlmtl.solvers.conjugate import conjugate_gradients
from tlmtl.solvers.dual import KernelSolver, expand
from tlmtl.solvers.grid import Factors, Tasks, membership
from tlmtl.solvers.observations import Observations
from tlmtl.solvers.sums import row_dot

_SKETCH_SIZE = 200
# A sketch that explains less than this share of the kernel's variance costs more than it saves.
_USEFUL_SKETCH = 0.5


class _Rows(NamedTuple):
    """The m rows, each vector a column (m, 1)."""

    task: Tensor
    record: Tensor
    sum_by_task: Tensor
    sum_by_record: Tensor
    weight: Tensor
    centred_y: Tensor
    sketch: Tensor  # F (m, p), with F Fᵀ near the kernel
    unexplained: Tensor  # the diagonal of the kernel less that of F Fᵀ

    def centre(self, values: Tensor, weight: Tensor) -> Tensor:
        """Subtract each task's weighted mean."""
        means = (self.sum_by_task @ (weight * values)) / (self.sum_by_task @ weight + 1e-300)
        return values - means[self.task]


class _Preconditioner(NamedTuple):
    """The inverse of D + B Bᵀ ≈ Q + I/(C w), among the α that sum to zero in every task. By Woodbury's identity."""

    rows: _Rows
    precision: Tensor  # 1/D, (m, 1)
    low_rank: Tensor  # B, centred, (m, K·p)
    core: Tensor  # the Cholesky factor of I + Bᵀ D⁻¹ B

    @compiled
    def apply(self, residual: Tensor) -> Tensor:
        centred = self.rows.centre(residual, self.precision)
        if self.low_rank.shape[1]:
            pulled = ((self.precision * centred).T @ self.low_rank).T
            centred = centred - self.low_rank @ backend.cholesky_solve(self.core, pulled)
        return self.precision * centred


@compiled
def _woodbury(rows: _Rows, row_table: Tensor, C: float) -> tuple[Tensor, Tensor, Tensor]:
    precision = 1 / (row_dot(row_table, row_table) * rows.unexplained + 1 / (C * rows.weight))
    if not rows.sketch.shape[1]:
        return precision, rows.sketch, rows.sketch
    low_rank = rows.centre(tl.reshape(row_table[:, :, None] * rows.sketch[:, None, :], (len(precision), -1)), precision)
    rooted = low_rank * tl.sqrt(precision)
    return precision, low_rank, backend.cholesky(backend.add_to_diagonal(rooted.T @ rooted, 1.0))


@compiled
def _dual_product(rows: _Rows, kernel: Tensor, row_table: Tensor, C: float, multipliers: Tensor) -> Tensor:
    """(Q + I/(C w)) α, less what the intercepts absorb."""
    _, values = expand(kernel, rows.sum_by_record, row_table, multipliers)
    return rows.centre(row_dot(row_table, values[rows.record]) + multipliers / (C * rows.weight), rows.weight)


@compiled
def _best_between(
    rows: _Rows, row_table: Tensor, C: float, old: tuple[Tensor, Tensor], new: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """The least objective on the segment between two L, each given as (A, K A)."""
    (factor, values), factor_step, value_step = old, new[0] - old[0], new[1] - old[1]
    error = rows.centred_y - rows.centre(row_dot(row_table, values[rows.record]), rows.weight)
    change = rows.centre(row_dot(row_table, value_step[rows.record]), rows.weight)
    slope = C * tl.sum(rows.weight * error * change) - tl.sum(factor * value_step)
    bend = C * tl.sum(rows.weight * change * change) + tl.abs(tl.sum(factor_step * value_step))
    length = tl.clip(slope / (bend + 1e-300), 0.0, 1.0)
    return factor + length * factor_step, values + length * value_step


class KernelConjugateSolver(KernelSolver):
    """Conjugate gradients on the paper's dual system, at one pass over the kernel matrix a step."""

    name = "cg"

    def __init__(self, tasks: Tasks, task: np.ndarray, rows: Observations, kernel: Tensor, tol: float) -> None:
        super().__init__(tasks, task, rows, kernel)
        self.tol = tol
        sketch, unexplained = _sketch(kernel)
        columns = (rows.weight, rows.y - tasks.mean[task], unexplained[rows.record])
        weight, centred_y, unexplained = (backend.tensor(column[:, None]) for column in columns)
        sum_by_task = backend.sparse(membership(task, len(tasks)))
        row_sketch = backend.tensor(sketch[rows.record])
        self._rows = _Rows(
            self.task, self.record, sum_by_task, self.sum_by_record, weight, centred_y, row_sketch, unexplained
        )

    def update_shared(self, factors: Factors, C: float, previous: Shared | None = None) -> Shared:
        rows, row_table = self._rows, task_table(self.grid, factors)[self.task]
        multipliers = conjugate_gradients(
            lambda direction: _dual_product(rows, self.kernel, row_table, C, direction),
            _Preconditioner(rows, *_woodbury(rows, row_table, C)).apply,
            rows.centred_y,
            None if previous is None else previous.multipliers,
            self.tol,
        )
        factor, values = expand(self.kernel, self.sum_by_record, row_table, multipliers)
        if previous is not None:  # an inexact α may raise the primal objective, and this cannot
            factor, values = _best_between(rows, row_table, C, (previous.factor, previous.values), (factor, values))
        return self._shared(factor, values, multipliers)


def _sketch(kernel: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Nyström features F (n, p) from evenly spaced inputs, and the diagonal of K − F Fᵀ."""
    spaced = slice(None, None, kernel.shape[0] // _SKETCH_SIZE + 1)
    strip, diagonal = tl.to_numpy(kernel[spaced]), tl.to_numpy(tl.diag(kernel))
    sketch = strip.T @ whitening(strip[:, spaced])[1]
    unexplained = np.maximum(diagonal - np.einsum("np,np->n", sketch, sketch), 0)
    useful = unexplained.mean() < (1 - _USEFUL_SKETCH) * (diagonal.mean() - strip.mean())
    return (sketch if useful else sketch[:, :0]), unexplained
