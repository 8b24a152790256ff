"""The source for few tasks: one pass forms each G_t and h_t, and sweeps then cost nothing per row."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.core.sums import MergedCells, Projection, outer
from tlmtl.kernels import FeatureMap, row_blocks

# Adding one Gram matrix to a task's costs about as much as forming it from this many rows.
_WORTH_SHARING = 128


class MomentSums(NamedTuple):
    grams: Tensor  # G_t, (T, r, r)
    targets: Tensor  # h_t, (T, r)
    means: Tensor  # φ̄_t, (T, r)

    @classmethod
    def of(cls, moments: Moments) -> MomentSums:
        """From `stacked` moments."""
        return cls(*map(backend.tensor, (moments.gram, moments.target, moments.mean)))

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
        blocks = (outer(table).T @ self.grams.reshape(n_tasks, -1)).reshape(rank, rank, size, size)
        return blocks.swapaxes(1, 2).reshape(rank * size, rank * size)

    @compiled
    def covariance(self) -> Tensor:
        return tl.sum(self.grams, axis=0)

    @compiled
    def images(self, vectors: Tensor) -> Tensor:
        """Vᵀ G_t for vectors (r, c), as (T, c, r)."""
        for_each_task = 0 * self.means[:, :1, None] + vectors.T  # left to broadcast, jax would transpose every G_t
        return for_each_task @ self.grams

    @compiled
    def project(self, shared: Tensor) -> Projection:
        return Projection(self.images(shared) @ shared, self.targets @ shared, self.means @ shared)


class Moments(NamedTuple):
    """The moments of φ over some rows of one task."""

    gram: Tensor  # Σ w (φ − mean)(φ − mean)ᵀ
    target: Tensor  # Σ w (y − ȳ_t) φ
    mean: Tensor
    weight: Tensor  # Σ w

    def merged(self, other: Moments) -> Moments:
        """The moments of both sets of rows, by Chan's update, which cancels no digits."""
        weight, gap = self.weight + other.weight, other.mean - self.mean
        gram = (self.weight * other.weight / weight * gap)[:, None] * gap
        gram += self.gram
        gram += other.gram
        return Moments(gram, self.target + other.target, self.mean + other.weight / weight * gap, weight)


def partial_moments(features: FeatureMap, cells: MergedCells) -> Iterator[tuple[int, Moments]]:
    """Tasks with the moments of some of their rows, as NumPy arrays, from a block of Φ at a time."""
    width = 1 << max(features.size // 4 - 1, 1).bit_length()  # whole blocks then need no padding
    for group in _groups(cells):
        blocks = row_blocks(len(group.records), width)
        parts = (_block(features, group.records[block], group.columns[:, block]) for block in blocks)
        total = functools.reduce(Moments.merged, (Moments(*map(backend.as_numpy, part)) for part in parts))
        for task, target in zip(group.tasks, total.target, strict=True):
            yield task, total._replace(target=target)


def stacked(parts: Iterable[tuple[int, Moments]], n_tasks: int, size: int) -> Moments:
    """The moments of all tasks, along a first axis. Each part is added in place, so no G_t is ever held twice."""
    grams, targets, means = backend.shared_zeros(n_tasks, size, size), *np.zeros((2, n_tasks, size))
    weights, centres = np.zeros(n_tasks), defaultdict(list)
    for task, part in parts:
        grams[task] += part.gram
        targets[task] += part.target
        centres[task].append((part.weight, part.mean))
    for task, pairs in centres.items():
        weight, mean = map(np.array, zip(*pairs, strict=True))
        weights[task], means[task] = weight.sum(), weight / weight.sum() @ mean
        if len(pairs) > 1:  # each part is centred on its own mean, which leaves out the scatter between them
            gaps = (mean - means[task]) * weight[:, None] ** 0.5
            grams[task] += gaps.T @ gaps
    return Moments(grams, targets, means, weights)


def merged_by_task(parts: Iterable[tuple[int, Moments]]) -> dict[int, Moments]:
    """The moments of only those tasks that have rows, for a partition that may hold few of them."""
    by_task: dict[int, Moments] = {}
    for task, part in parts:
        by_task[task] = by_task[task].merged(part) if task in by_task else part
    return by_task


def _block(features: FeatureMap, records: np.ndarray, columns: np.ndarray) -> Moments:
    if spare := backend.padded_length(len(records)) - len(records):
        records = np.concatenate([records, np.zeros(spare, records.dtype)])
        columns = np.hstack([columns, np.zeros((len(columns), spare))])
    return _block_moments(features.at(records), backend.tensor(columns))


@compiled
def _block_moments(values: Tensor, columns: Tensor) -> Moments:
    """The moments of a block of a group's rows, with one row of `target` for each of its tasks."""
    totals, weight = columns @ values, columns[0].sum()
    mean = totals[0] / weight
    centred = values - mean
    centred *= columns[0, :, None] ** 0.5
    return Moments(centred.T @ centred, totals[1:], mean, weight)


class _Group(NamedTuple):
    """Tasks that have the same weights on some inputs, and so the same Gram matrix there."""

    tasks: list[int]
    records: np.ndarray  # (b,)
    columns: np.ndarray  # (1 + tasks, b): the weights, then each task's targets


def _groups(cells: MergedCells) -> Iterator[_Group]:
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
