"""The sums over rows that the block updates need, and the source that keeps the rows.

Centring φ and y within each task removes the intercepts, and leaves

    G_t = Σ w (φ − φ̄_t)(φ − φ̄_t)ᵀ,    h_t = Σ w (y − ȳ_t) φ.

A source answers questions about G_t and h_t, whether or not it ever forms them. `table` holds the u_t, (T, K).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.core.grid import Tasks, reciprocal
from tlmtl.core.observations import Observations
from tlmtl.kernels import FeatureMap, row_blocks


class Projection(NamedTuple):
    """Per-task moments of z = Lᵀφ(x): all that the task factors and intercepts need to know."""

    grams: Tensor  # Lᵀ G_t L, (T, K, K)
    crosses: Tensor  # Lᵀ h_t, (T, K)
    means: Tensor  # Lᵀ φ̄_t, (T, K)


class Sums(Protocol):
    def right_side(self, table: Tensor) -> Tensor:
        """Σ h_t u_tᵀ, (r, K)."""

    def crosses(self, shared: Tensor) -> Tensor:
        """Lᵀ h_t, (T, K)."""

    def curvature(self, table: Tensor) -> Any:
        """Whatever `product` can reuse while the u_t stay the same."""

    def product(self, curvature: Any, direction: Tensor) -> Tensor:
        """Σ G_t V u_t u_tᵀ for a direction V, (r, K)."""

    def matrix(self, table: Tensor) -> Tensor:
        """Σ (u_t u_tᵀ) ⊗ G_t, (K·r, K·r)."""

    def covariance(self) -> Tensor:
        """Σ G_t, (r, r)."""

    def project(self, shared: Tensor) -> Projection: ...


def outer(rows: Tensor) -> Tensor:
    """v vᵀ for each row v of (n, K), flattened to (n, K²)."""
    return (rows[:, :, None] * rows[:, None, :]).reshape(rows.shape[0], -1)


def row_dot(left: Tensor, right: Tensor) -> Tensor:
    """The dot product of each pair of rows, as a column (n, 1)."""
    return tl.einsum("nk,nk->n", left, right)[:, None]


@dataclass(frozen=True)
class MergedCells:
    """Rows merged by task and distinct input, as sparse (T, n) matrices with the same entries."""

    weights: scipy.sparse.csr_array  # Σ w
    targets: scipy.sparse.csr_array  # Σ w (y − ȳ_t)

    @classmethod
    def of_rows(cls, rows: Observations, tasks: Tasks, task: np.ndarray) -> MergedCells:
        # Packed as one complex number, both sums are sorted and merged together.
        packed = rows.weight * (1 + 1j * (rows.y - tasks.mean[task]))
        both = scipy.sparse.csr_array((packed, (task, rows.record)), shape=(len(tasks), len(rows.inputs)))
        parts = (np.ascontiguousarray(part) for part in (both.data.real, both.data.imag))
        return cls(*(scipy.sparse.csr_array((part, both.indices, both.indptr), shape=both.shape) for part in parts))


class CellSums(NamedTuple):
    """Sums of values Z (n, K) given at the distinct inputs, such as Z = Φ L."""

    weights: Tensor  # sparse (T, n)
    targets: Tensor
    weights_by_record: Tensor  # sparse (n, T)
    targets_by_record: Tensor
    inverse_weight: Tensor  # 1 / Σ w for each task, (T, 1)

    @classmethod
    def of(cls, cells: MergedCells, tasks: Tasks) -> CellSums:
        matrices = cells.weights, cells.targets, cells.weights.T, cells.targets.T
        weights, targets, weights_by_record, targets_by_record = map(backend.sparse, matrices)
        inverse_weight = backend.tensor(reciprocal(tasks.weight)[:, None])
        return cls(weights, targets, weights_by_record, targets_by_record, inverse_weight)

    def means(self, values: Tensor) -> Tensor:
        return (self.weights @ values) * self.inverse_weight

    @compiled
    def project(self, values: Tensor) -> Projection:
        rank = values.shape[1]
        shift = tl.mean(values, axis=0)  # a common offset would cancel digits below
        centred = values - shift
        totals = self.weights @ centred
        grams = self.weights @ outer(centred) - outer(totals) * self.inverse_weight
        means = totals * self.inverse_weight + shift
        return Projection(tl.reshape(grams, (-1, rank, rank)), self.targets @ centred, means)


class RowSums(NamedTuple):
    """The source for many tasks: it keeps Φ, and a product costs n·r·K."""

    features: Tensor  # Φ − shift, (n, r)
    shift: Tensor  # (r,)
    cells: CellSums

    @classmethod
    def of(cls, features: FeatureMap, cells: MergedCells, tasks: Tasks) -> RowSums:
        values = features.matrix()
        shift = tl.mean(values, axis=0)
        return cls(values - shift, shift, CellSums.of(cells, tasks))

    def _pull_back(self, values: Tensor) -> Tensor:
        """Φᵀ Z, in the order of operands that reads Φ row by row."""
        return (values.T @ self.features).T

    @compiled
    def right_side(self, table: Tensor) -> Tensor:
        return self._pull_back(self.cells.targets_by_record @ table)

    @compiled
    def crosses(self, shared: Tensor) -> Tensor:
        return self.cells.targets @ (self.features @ shared)

    @compiled
    def curvature(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The u_t, and H = Σ w u uᵀ over the rows of each distinct input, (n, K, K)."""
        rank = table.shape[1]
        return table, tl.reshape(self.cells.weights_by_record @ outer(table), (-1, rank, rank))

    @compiled
    def product(self, curvature: tuple[Tensor, Tensor], direction: Tensor) -> Tensor:
        table, by_record = curvature
        values = self.features @ direction
        task_level = row_dot(table, self.cells.means(values))
        centring = self.cells.weights_by_record @ (table * task_level)
        return self._pull_back(tl.einsum("nkl,nl->nk", by_record, values) - centring)

    @compiled
    def matrix(self, table: Tensor) -> Tensor:
        _, by_record = self.curvature(table)
        by_task = tl.reshape(outer(table) * self.cells.inverse_weight, (-1, *by_record.shape[1:]))
        return kronecker_sum(by_record, self.features) - kronecker_sum(by_task, self.cells.weights @ self.features)

    @compiled
    def covariance(self) -> Tensor:
        cells, n_tasks = self.cells, self.cells.inverse_weight.shape[0]
        record_weight = cells.weights_by_record @ (0 * cells.inverse_weight + 1)
        # A few columns at a time, since the task means of all features may not fit in memory.
        blocks = (self.features[:, block] for block in row_blocks(self.features.shape[1], n_tasks))
        centred = (record_weight * block - cells.weights_by_record @ cells.means(block) for block in blocks)
        return tl.concatenate([block.T @ self.features for block in centred], axis=0)

    @compiled
    def project(self, shared: Tensor) -> Projection:
        grams, crosses, means = self.cells.project(self.features @ shared)
        return Projection(grams, crosses, means + self.shift @ shared)


def kronecker_sum(blocks: Tensor, rows: Tensor) -> Tensor:
    """Σ_j B_j ⊗ (v_j v_jᵀ) for symmetric blocks (n, K, K) and rows (n, r), as (K·r, K·r)."""
    components = range(blocks.shape[1])
    upper = {(k, j): (rows * blocks[:, k, j, None]).T @ rows for k in components for j in components[k:]}
    strips = [tl.concatenate([upper[min(k, j), max(k, j)] for j in components], axis=1) for k in components]
    return tl.concatenate(strips, axis=0)
