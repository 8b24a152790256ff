"""The L-step on the kernel matrix itself, for more distinct inputs than are worth factorising."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.core.conjugate import conjugate_gradients
from tlmtl.core.grid import Factors, Tasks, membership
from tlmtl.core.observations import Observations
from tlmtl.core.sums import kronecker_sum, outer, row_dot
from tlmtl.kernels import whitening
from tlmtl.lssvm.blocks import Shared, task_table
from tlmtl.lssvm.dual import KernelSolver, expand

_INPUTS_PER_SKETCH_COLUMN = 28  # keeps the preconditioner's cost near that of one product
_STALE = 0.02  # until the u_t drift this far, an earlier preconditioner is as good as a new one


class _DualRows(NamedTuple):
    """The m rows, each vector a column (m, 1)."""

    task: Tensor
    record: Tensor
    sum_by_task: Tensor
    sum_by_record: Tensor
    weight: Tensor
    centred_y: Tensor

    def centre(self, values: Tensor, weight: Tensor) -> Tensor:
        """Subtract each task's weighted mean."""
        means = (self.sum_by_task @ (weight * values)) / (self.sum_by_task @ weight + 1e-300)
        return values - means[self.task]

    def fitted(self, row_table: Tensor, values: Tensor, weight: Tensor) -> Tensor:
        """u_tᵀ z(x) for values z (n, K), less what the intercepts absorb."""
        return self.centre(row_dot(row_table, values[self.record]), weight)


class _Sketch(NamedTuple):
    """K ≈ F Fᵀ + a diagonal."""

    features: Tensor  # F, (n, p)
    diagonal: Tensor  # (n, 1)

    @classmethod
    def of(cls, kernel: Tensor) -> _Sketch:
        """Nyström's approximation on the span of some of K's columns, which leans to its leading eigenvectors."""
        span = kernel[::_INPUTS_PER_SKETCH_COLUMN]
        span = backend.tensor(whitening(tl.to_numpy(span @ span.T))[1].T) @ span
        image = span @ kernel
        features = image.T @ backend.tensor(whitening(tl.to_numpy(image @ span.T))[1])
        return cls(features, tl.abs(tl.diag(kernel)[:, None] - row_dot(features, features)))


class _Preconditioner(NamedTuple):
    """Solves the dual system exactly with the sketch in place of the kernel.

    The sketch's diagonal acts as extra noise, so by Woodbury's identity that is a small primal L-step.
    """

    rows: _DualRows
    row_table: Tensor
    features: Tensor
    precision: Tensor  # 1 / (‖u‖²·diagonal + 1/(C w)), (m, 1)
    core: Tensor  # the Cholesky factor of that L-step's matrix
    C: float

    @compiled
    def apply(self, residual: Tensor) -> Tensor:
        rows, precision = self.rows, self.precision
        centred = rows.centre(residual, precision)
        right_side = (rows.sum_by_record @ (precision * centred * self.row_table)).T @ self.features
        shared = tl.reshape(backend.cholesky_solve(self.core, tl.reshape(right_side, (-1, 1))), right_side.shape)
        return precision * (centred - rows.fitted(self.row_table, self.features @ shared.T, precision))


@compiled
def _preconditioner(rows: _DualRows, sketch: _Sketch, table: Tensor, C: float) -> tuple[Tensor, Tensor]:
    row_table, rank = table[rows.task], table.shape[1]
    precision = 1 / (row_dot(row_table, row_table) * sketch.diagonal[rows.record] + 1 / (C * rows.weight))
    by_record = tl.reshape(rows.sum_by_record @ (precision * outer(row_table)), (-1, rank, rank))
    by_task = tl.reshape(outer(table) / (rows.sum_by_task @ precision + 1e-100), (-1, rank, rank))
    task_totals = rows.sum_by_task @ (precision * sketch.features[rows.record])
    matrix = kronecker_sum(by_record, sketch.features) - kronecker_sum(by_task, task_totals)
    return precision, backend.cholesky(backend.add_to_diagonal(matrix, 1.0))


@compiled
def _drift(old: Tensor, new: Tensor) -> Tensor:
    """How far the rows' u have moved, each relative to its own length, leaving out a change of scale common to all."""
    weight = 1 / (row_dot(old, old) + row_dot(new, new) + 1e-100)
    return 1 - (weight * old * new).sum() ** 2 / ((weight * old * old).sum() * (weight * new * new).sum() + 1e-100)


@compiled
def _dual_product(rows: _DualRows, kernel: Tensor, row_table: Tensor, C: float, alpha: Tensor) -> tuple[Tensor, Tensor]:
    """(Q + I/(C w)) α less what the intercepts absorb, and the values K A on the way to it."""
    _, values = expand(kernel, rows.sum_by_record, row_table, alpha)
    return rows.fitted(row_table, values, rows.weight) + alpha / (C * rows.weight), values


@compiled
def _best_between(
    rows: _DualRows, row_table: Tensor, C: float, old: tuple[Tensor, Tensor], new: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """The least objective on the segment between two L, each given as (A, K A)."""
    (factor, values), factor_step, value_step = old, new[0] - old[0], new[1] - old[1]
    error = rows.centred_y - rows.fitted(row_table, values, rows.weight)
    change = rows.fitted(row_table, value_step, rows.weight)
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
        self._sketch = _Sketch.of(kernel)
        weight, centred_y = (backend.tensor(column[:, None]) for column in (rows.weight, rows.y - tasks.mean[task]))
        sum_by_task = backend.sparse(membership(task, len(tasks)))
        self._rows = _DualRows(self.task, self.record, sum_by_task, self.sum_by_record, weight, centred_y)

    def update_shared(self, factors: Factors, C: float, previous: Shared | None = None) -> Shared:
        rows, table = self._rows, task_table(self.grid, factors)
        row_table = table[self.task]
        multipliers, preconditioner = (0 * rows.centred_y, None) if previous is None else previous.warm_start
        if preconditioner is None or preconditioner.C != C or _drift(preconditioner.row_table, row_table) > _STALE:
            precision, core = _preconditioner(rows, self._sketch, table, C)
            preconditioner = _Preconditioner(rows, row_table, self._sketch.features, precision, core, C)
        latest = values = 0.0

        def product(alpha: Tensor) -> Tensor:
            nonlocal latest
            image, latest = _dual_product(rows, self.kernel, row_table, C, alpha)
            return image

        def follow(length: Tensor) -> None:  # K A is linear in α, so following α saves a pass at the end
            nonlocal values
            values = values + length * latest

        multipliers = conjugate_gradients(product, preconditioner.apply, rows.centred_y, multipliers, self.tol, follow)
        factor = self.sum_by_record @ (multipliers * row_table)
        if previous is not None:  # an inexact α may raise the primal objective, and this cannot
            factor, values = _best_between(rows, row_table, C, (previous.factor, previous.values), (factor, values))
        return self._shared(factor, values)._replace(warm_start=(multipliers, preconditioner))
