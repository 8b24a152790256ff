"""LS-SVMs with weights w₀ + v_t, solved task by task and then in one shared system.

Centring within each task removes the intercepts. Rotating its rows to be orthogonal, B_t B_tᵀ = diag(e_t) with
targets c_t, then makes its ridge problem diagonal for every penalty. With D_t = diag(1 / (e_t + ρ)), the minimum of

    ½ Σ‖c_t − B_t (w₀ + v_t)‖² + ½ μ‖w₀‖² + ½ ρ Σ‖v_t‖²

has (Σ B_tᵀ D_t B_t + (μ/ρ) I) w₀ = Σ B_tᵀ D_t c_t and v_t = B_tᵀ D_t (c_t − B_t w₀).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.baselines.function import TaskFunctions
from tlmtl.core.grid import Tasks, reciprocal
from tlmtl.core.intercepts import Intercepts
from tlmtl.core.observations import Observations
from tlmtl.core.sums import MergedCells
from tlmtl.kernels import KernelBasis, feature_map
from tlmtl.lssvm.problem import Setup, basis_size, learn_space

_BATCH_ELEMENTS = 1 << 22


class TaskBatch(NamedTuple):
    """b tasks with q orthogonal rows each."""

    rows: Tensor  # B, (b, q, r)
    targets: Tensor  # c, (b, q, 1)
    energies: Tensor  # e, (b, q, 1)

    @compiled
    def shared_system(self, ridge: float) -> tuple[Tensor, Tensor]:
        """Σ Bᵀ D B and Σ Bᵀ D c."""
        root = 1 / tl.sqrt(self.energies + ridge)
        rows = tl.reshape(root * self.rows, (-1, self.rows.shape[2]))
        return rows.T @ rows, rows.T @ tl.reshape(root * self.targets, (-1, 1))

    @compiled
    def own_weights(self, common: Tensor, ridge: float) -> Tensor:
        """v_t = Bᵀ D (c − B w₀), (b, r)."""
        multipliers = (self.targets - self.rows @ common) / (self.energies + ridge)
        return (multipliers.mT @ self.rows)[:, 0]


@compiled
def orthogonal_rows(features: Tensor, records: Tensor, means: Tensor, roots: Tensor, targets: Tensor) -> TaskBatch:
    """Rotate the rows √w (φ − φ̄_t) of b tasks, (b, m, r), through the smaller of their two Gram matrices."""
    rows = (features[records] - means[:, None, :]) * roots
    if rows.shape[1] <= rows.shape[2]:
        energies, axes = tl.eigh(rows @ rows.mT)
        return TaskBatch(axes.mT @ rows, axes.mT @ targets, tl.abs(energies)[:, :, None])
    energies, axes = tl.eigh(rows.mT @ rows)
    energies = (tl.abs(energies) + 1e-20 * tl.abs(energies[:, -1:]) + 1e-100)[:, :, None]
    return TaskBatch(tl.sqrt(energies) * axes.mT, axes.mT @ (rows.mT @ targets) / tl.sqrt(energies), energies)


class TaskRidges:
    """Data prepared once for any number of penalties."""

    def __init__(self, rows: Observations, setup: Setup, rng: np.random.Generator) -> None:
        with backend.threads_for(rows.inputs.size):
            self.space, rows = learn_space(rows, setup, rng)
        self.tasks, task = Tasks.of_rows(rows.codes, rows.shape, rows.y, rows.weight)
        self.n_tasks = int(np.count_nonzero(self.tasks.weight))
        cells = MergedCells.of_rows(rows, self.tasks, task)
        counts = np.diff(cells.weights.indptr)
        self._n_elements = self._require_memory(rows.inputs, counts)
        self._system: tuple[float, Tensor, Tensor] | None = None

        # A task with one distinct input is fitted by its intercept alone, and has no weights of its own.
        self._active = np.flatnonzero(counts > 1)[np.argsort(counts[counts > 1], kind="stable")]
        self._task_mean = scipy.sparse.diags_array(reciprocal(self.tasks.weight)) @ cells.weights  # (T, n)
        with backend.threads_for(self._n_elements):
            self._features = feature_map(self.space.basis, rows.inputs)
            values = self._features.matrix()
            self._values = tl.to_numpy(values)
            self._centre = rows.record_weight @ self._values / rows.weight.sum()
            self._active_means = self._task_mean[self._active] @ self._values
            batches = _batches_by_length(counts[self._active], self._features.size)
            self._batches = [self._batch(values, cells, part, length) for part, length in batches]

    def _require_memory(self, inputs: np.ndarray, counts: np.ndarray) -> int:
        width = basis_size(self.space.basis, inputs)
        size = min(width, len(inputs))
        n_rows = len(inputs) + int(np.minimum(counts[counts > 1], size).sum()) + 2 * int(counts.max())
        remedy = "Use fewer landmarks." if isinstance(self.space.basis, KernelBasis) else "Use fewer features."
        n_bytes = 8 * (size * (n_rows + 6 * size) + 3 * width * int(np.sum(counts > 1)))
        backend.require_memory(n_bytes, f"An LS-SVM with {size:,} features on {counts.sum():,} rows", remedy)
        return len(inputs) * size

    def _batch(self, values: Tensor, cells: MergedCells, part: np.ndarray, length: int) -> TaskBatch:
        members = self._active[part]
        starts, stops = cells.weights.indptr[members, None], cells.weights.indptr[members + 1, None]
        entries = starts + np.arange(length)
        is_real, entries = entries < stops, np.minimum(entries, stops - 1)
        roots = np.sqrt(cells.weights.data[entries])
        columns = (backend.tensor((is_real * one)[:, :, None]) for one in (roots, cells.targets.data[entries] / roots))
        means = backend.tensor(self._active_means[part])
        return orthogonal_rows(values, backend.indices(cells.weights.indices[entries]), means, *columns)

    def solve(self, own_ridge: float, common_ridge: float | None) -> TaskFunctions:
        """The minimum for ρ = `own_ridge` and μ = `common_ridge`. None leaves w₀ at zero."""
        common = backend.tensor(np.zeros((self._features.size, 1)))
        with backend.threads_for(self._n_elements):
            if common_ridge is not None and self._batches:
                matrix, right = self._shared_system(own_ridge)
                factor = backend.cholesky(backend.add_to_diagonal(tl.copy(matrix), common_ridge / own_ridge))
                common = backend.cholesky_solve(factor, right)
            own = [tl.to_numpy(batch.own_weights(common, own_ridge)) for batch in self._batches]
            return self._function(np.vstack([tl.to_numpy(common).T, *own]))

    def _shared_system(self, ridge: float) -> tuple[Tensor, Tensor]:
        """The last one is kept, since a search changes μ alone as often as it changes ρ."""
        if self._system is None or self._system[0] != ridge:
            matrix, right = self._batches[0].shared_system(ridge)
            for batch in self._batches[1:]:
                gram, cross = batch.shared_system(ridge)
                matrix += gram
                right += cross
            self._system = ridge, matrix, right
        return self._system[1:]

    def _function(self, weights: np.ndarray) -> TaskFunctions:
        """From the rows w₀, v₁, v₂ …. b_t is the prediction at the mean of φ, which carries over to new tasks."""
        tasks, space, active = self.tasks, self.space, self._active
        at_centre = weights @ self._centre
        at_means = self._task_mean @ (self._values @ weights[0]) - at_centre[0]
        at_means[active] += np.einsum("tr,tr->t", self._active_means, weights[1:]) - at_centre[1:]
        levels, seen = space.target_scaling.invert(tasks.mean - at_means), tasks.weight > 0
        intercepts = Intercepts.fit(tasks.codes[seen], tasks.shape, levels[seen], tasks.weight[seen])
        table = np.column_stack([self._features.coefficients(weights.T).T, -at_centre]) * space.target_spread
        return TaskFunctions(
            space.scaling, space.basis, table[0], table[1:], tasks.codes[active], tasks.shape, intercepts
        )


def _batches_by_length(counts: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, int]]:
    """Cut tasks with sorted row counts into batches. Gives their positions, and the length to pad their rows to."""
    lengths = np.array([backend.padded_length(count) for count in counts.tolist()])
    for length in np.unique(lengths).tolist():
        members, step = np.flatnonzero(lengths == length), _BATCH_ELEMENTS // (length * width) + 1
        for start in range(0, len(members), step):
            yield members[start : start + step], length
