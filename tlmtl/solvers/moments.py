"""The source for few tasks: one pass forms each G_t and h_t, and sweeps then cost nothing per row."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.kernels import FeatureMap, row_blocks
from tlmtl.solvers.grid import reciprocal
from tlmtl.solvers.sums import Cells, Projection, outer

# Adding one Gram matrix to a task's costs about as much as forming it from this many rows.
_WORTH_SHARING = 128
_SHIFT_SAMPLE = 256


class MomentSums(NamedTuple):
    grams: Tensor  # G_t, (T, r, r)
    targets: Tensor  # h_t, (T, r)
    means: Tensor  # φ̄_t, (T, r)

    @classmethod
    def of(cls, features: FeatureMap, cells: Cells) -> MomentSums:
        shift = feature_shift(features)
        return cls.centred(raw_moments(features, cells, shift), cells.weights.sum(axis=1), shift)

    @classmethod
    def centred(cls, raw: dict[int, RawMoments], weight: np.ndarray, shift: Tensor) -> MomentSums:
        """Centre each task's moments, emptying `raw` on the way to halve the memory."""
        size = shift.shape[0]
        empty = RawMoments(backend.tensor(np.zeros((size, size))), 0 * shift, 0 * shift)
        parts = [raw.pop(task, empty).centred(inverse, shift) for task, inverse in enumerate(reciprocal(weight))]
        return cls(*(backend.stack(part) for part in zip(*parts, strict=True)))

    @compiled
    def right_side(self, table: Tensor) -> Tensor:
        return self.targets.T @ table

    @compiled
    def crosses(self, shared: Tensor) -> Tensor:
        return self.targets @ shared

    def curvature(self, table: Tensor) -> Tensor:
        return table

    @compiled
    def product(self, curvature: Tensor, direction: Tensor) -> Tensor:
        task_weights = curvature @ direction.T
        return (task_weights[:, None, :] @ self.grams)[:, 0].T @ curvature

    @compiled
    def matrix(self, table: Tensor) -> Tensor:
        (n_tasks, size), rank = self.targets.shape, table.shape[1]
        blocks = tl.reshape(outer(table).T @ tl.reshape(self.grams, (n_tasks, -1)), (rank, rank, size, size))
        return tl.reshape(tl.moveaxis(blocks, 1, 2), (rank * size, rank * size))

    @compiled
    def covariance(self) -> Tensor:
        return tl.sum(self.grams, axis=0)

    @compiled
    def project(self, shared: Tensor) -> Projection:
        return Projection(shared.T @ self.grams @ shared, self.targets @ shared, self.means @ shared)


class RawMoments(NamedTuple):
    """One task's sums of v = φ − shift. They add across blocks of rows."""

    gram: Tensor  # Σ w v vᵀ
    target: Tensor  # Σ w (y − ȳ_t) v
    total: Tensor  # Σ w v

    @compiled
    def plus(self, other: RawMoments) -> RawMoments:
        return RawMoments(self.gram + other.gram, self.target + other.target, self.total + other.total)

    @compiled
    def centred(self, inverse_weight: float, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean = self.total * inverse_weight
        return self.gram - mean[:, None] * self.total, self.target, mean + shift


def feature_shift(features: FeatureMap) -> Tensor:
    """A rough mean of φ. Sums about it lose no digits when they are centred."""
    return tl.mean(features.at(slice(None, None, len(features.inputs) // _SHIFT_SAMPLE + 1)), axis=0)


def raw_moments(features: FeatureMap, cells: Cells, shift: Tensor) -> dict[int, RawMoments]:
    """The sums of each task that has rows."""
    sums: dict[int, RawMoments] = {}
    for group in _groups(cells):
        total: list[Tensor] = []
        for block in row_blocks(len(group.records), features.size // 4):
            records, columns = group.records[block], group.columns[:, block]
            if spare := backend.padded_length(len(records)) - len(records):
                records = np.concatenate([records, np.zeros(spare, records.dtype)])
                columns = np.hstack([columns, np.zeros((len(columns), spare))])
            part = _block_sums(features.at(records), shift, backend.tensor(columns))
            total = [a + b for a, b in zip(total, part, strict=True)] if total else part
        for task, target in zip(group.tasks, total[2:], strict=True):
            moments = RawMoments(total[0], target, total[1])
            sums[task] = sums[task].plus(moments) if task in sums else moments
    return sums


@compiled
def _block_sums(values: Tensor, shift: Tensor, columns: Tensor) -> list[Tensor]:
    """Σ w v vᵀ, then Σ w v and each task's Σ w (y − ȳ_t) v."""
    centred = values - shift
    linear = columns @ centred
    centred *= tl.sqrt(columns[0])[:, None]
    return [centred.T @ centred, *(linear[row] for row in range(columns.shape[0]))]


class _Group(NamedTuple):
    """Tasks that have the same weights on some inputs, and so the same Gram matrix there."""

    tasks: list[int]
    records: np.ndarray  # (b,)
    columns: np.ndarray  # (1 + tasks, b): the weights, then each task's targets


def _groups(cells: Cells) -> Iterator[_Group]:
    """Cover every cell once: by shared groups where many inputs have the same tasks, and task by task elsewhere."""
    weights, targets = cells.weights, cells.targets
    alone = np.ones(weights.shape[1], dtype=bool)
    if weights.nnz > 1.5 * len(alone):
        by_record, targets_by_record = weights.tocsc(), targets.tocsc()
        for records in _same_pattern(by_record):
            first = records[0]
            entries = (
                by_record.indptr[records] + np.arange(by_record.indptr[first + 1] - by_record.indptr[first])[:, None]
            )
            tasks, entry_weights = by_record.indices[entries], by_record.data[entries]
            same = ((tasks == tasks[:, :1]) & (entry_weights == entry_weights[0])).all(axis=0)
            alone[records[same]] = False
            columns = np.vstack([entry_weights[0, same], targets_by_record.data[entries[:, same]]])
            if same.any():
                yield _Group(tasks[:, 0].tolist(), records[same], columns)
    columns = np.stack([weights.data, targets.data])
    for task in np.flatnonzero(np.diff(weights.indptr)).tolist():
        span = slice(weights.indptr[task], weights.indptr[task + 1])
        keep = alone[weights.indices[span]]
        if keep.any():
            yield _Group([task], weights.indices[span][keep], columns[:, span][:, keep])


def _same_pattern(by_record: scipy.sparse.csc_array) -> Iterator[np.ndarray]:
    """Large sets of inputs that have equally many tasks and, almost surely, the same ones."""
    count = np.diff(by_record.indptr)
    task_hash = np.random.default_rng(0).integers(2**63, size=by_record.shape[0], dtype=np.uint64)
    pattern = np.add.reduceat(task_hash[by_record.indices], by_record.indptr[:-1])
    order = np.lexsort((pattern, count))
    edges = np.flatnonzero((np.diff(pattern[order]) != 0) | (np.diff(count[order]) != 0)) + 1
    starts, stops = np.r_[0, edges], np.r_[edges, len(order)]
    large = stops - starts >= _WORTH_SHARING
    return (order[start:stop] for start, stop in zip(starts[large], stops[large], strict=True))
