"""The paper's algorithm as it is written: one dense system per block update. The reference for the fast solvers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.core.grid import Factors, Tasks, membership
from tlmtl.core.observations import Observations
from tlmtl.core.sums import CellSums, MergedCells
from tlmtl.lssvm.blocks import BlockSolver, Shared, column_dot, task_table


class KernelSolver(BlockSolver):
    """A solver that finds the multipliers α from the kernel matrix of the distinct inputs, (n, n)."""

    def __init__(self, tasks: Tasks, task: np.ndarray, rows: Observations, kernel: Tensor) -> None:
        super().__init__(tasks)
        self.kernel = kernel
        self.cells = CellSums.of(MergedCells.of_rows(rows, tasks, task), tasks)
        self.task, self.record = backend.indices(task), backend.indices(rows.record)
        self.sum_by_record = backend.sparse(membership(rows.record, len(rows.inputs)))

    def overlap(self, table: Tensor) -> Tensor:
        return _overlap(self.cells, self.kernel, table)

    def _shared(self, factor: Tensor, values: Tensor) -> Shared:
        return Shared(factor, column_dot(factor, values), self.cells.project(values), values)


def kernel_product(kernel: Tensor, factor: Tensor) -> Tensor:
    """K A for a symmetric K and a thin A, in the order of operands that BLAS runs fastest."""
    return (factor.T @ kernel.T).T


@compiled
def expand(kernel: Tensor, sum_by_record: Tensor, row_table: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
    """L = Σ α φ(x) u_tᵀ, as coefficients A of the distinct inputs and as its values K A at them."""
    factor = sum_by_record @ (multipliers * row_table)
    return factor, kernel_product(kernel, factor)


@compiled
def _overlap(cells: CellSums, kernel: Tensor, table: Tensor) -> Tensor:
    return cells.targets @ kernel_product(kernel, cells.targets_by_record @ table)


class DualSystem(NamedTuple):
    """The system of both block updates, for M rows of S tasks:

    ⎡ 0   Aᵀ          ⎤ ⎡ b ⎤   ⎡ 0 ⎤
    ⎣ A   Q + I/(C w) ⎦ ⎣ α ⎦ = ⎣ y ⎦,    A[i, t] = 1 where row i is of task t.
    """

    rows: Tensor  # (M,) positions among all rows
    task: Tensor  # (M,) positions among the S tasks
    own_position: Tensor  # (M,) S … S + M − 1
    inverse_weight: Tensor  # (M,)
    right_side: Tensor  # (S + M, 1)

    @classmethod
    def of(cls, rows: np.ndarray, task: np.ndarray, data: Observations) -> DualSystem:
        present, local_task = np.unique(task[rows], return_inverse=True)
        right_side = np.r_[np.zeros(len(present)), data.y[rows]][:, None]
        return cls(
            backend.indices(rows),
            backend.indices(local_task),
            backend.indices(len(present) + np.arange(len(rows))),
            backend.tensor(1 / data.weight[rows]),
            backend.tensor(right_side),
        )

    @compiled
    def solve(self, vectors: Tensor, kernel: Tensor | None, C: float) -> Tensor:
        """α (M, 1), where Q holds the inner products of `vectors` (M, K), times `kernel` (S + M, S + M) if given."""
        n_tasks = self.right_side.shape[0] - vectors.shape[0]
        padded = tl.concatenate([tl.zeros((n_tasks, vectors.shape[1]), **tl.context(vectors)), vectors], axis=0)
        matrix = padded @ tl.copy(padded.T)  # NumPy's special case for X Xᵀ is slower on thin matrices
        if kernel is not None:
            matrix *= kernel
        own = self.own_position
        matrix = tl.index_update(matrix, (own, own), matrix[own, own] + self.inverse_weight / C)
        matrix = tl.index_update(matrix, (own, self.task), 1.0)
        matrix = tl.index_update(matrix, (self.task, own), 1.0)
        return backend.solve(matrix.T, self.right_side)[n_tasks:]  # symmetric, and now in LAPACK's order


class DualSolver(KernelSolver):
    name = "dual"

    def __init__(self, tasks: Tasks, task: np.ndarray, rows: Observations, kernel: Tensor) -> None:
        super().__init__(tasks, task, rows, kernel)
        self._system = DualSystem.of(np.arange(len(rows)), task, rows)
        padded = backend.indices(np.r_[np.zeros(np.count_nonzero(tasks.weight), int), rows.record])
        self._row_kernel = kernel[padded[:, None], padded]
        self._label_systems = [
            [DualSystem.of(np.flatnonzero(codes == label), task, rows) for label in range(size)]
            for codes, size in zip(rows.codes.T, rows.shape, strict=True)
        ]

    def update_shared(self, factors: Factors, C: float, previous: Shared | None = None) -> Shared:
        """The L-step, with Q[i, j] = ⟨u_t, u_q⟩ k(x_i, x_j) over all m rows."""
        row_table = task_table(self.grid, factors)[self.task]
        multipliers = self._system.solve(row_table, self._row_kernel, C)
        return self._shared(*expand(self.kernel, self.sum_by_record, row_table, multipliers))

    def update_tasks(self, shared: Shared, factors: Factors, C: float) -> Factors:
        """The U-steps, label by label, with Q[i, j] = ⟨z_i, z_j⟩ over the label's rows and u = Σ λ z."""
        assert shared.values is not None
        for mode, systems in enumerate(self._label_systems):
            z = shared.values[self.record] * self.grid.table(factors, without=mode)[self.task]
            updated = backend.stack([_label_row(system, z, C) for system in systems])
            factors = (*factors[:mode], updated, *factors[mode + 1 :])
        return factors


@compiled
def _label_row(system: DualSystem, z: Tensor, C: float) -> Tensor:
    own = z[system.rows]
    return tl.sum(system.solve(own, None, C) * own, axis=0)
