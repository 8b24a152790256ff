"""Where each own term's coefficients lie in the one Gaussian. It stays as it is while the variances change.

Terms with the same keys form a *block*. The block of the tasks is eliminated first. Next comes the *middle*: for each
label of the largest dimension, its own block and those of its pairs. All other blocks form one dense *root*.
"""

from __future__ import annotations

from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np

from tlmtl.backend import Tensor
from tlmtl.core.partition import Partition
from tlmtl.core.walk import Points
from tlmtl.model.design import Columns, Design
from tlmtl.model.terms import OwnTerm

_CHUNK_ROWS = 2048


def prior_scales(terms: list[OwnTerm], n_keys: int) -> np.ndarray:
    """The prior standard deviations (J, W) of terms that have the same keys, side by side."""
    variances = np.empty((n_keys, sum(len(term.regressors) for term in terms)))
    for term, own in by_term(terms, variances).items():
        own[:] = term.variances.values
    return np.sqrt(variances)


def by_term(terms: list[OwnTerm], values: Tensor) -> dict[OwnTerm, Tensor]:
    """Views of values (J, W, …) that are side by side."""
    edges = pairwise(accumulate((len(term.regressors) for term in terms), initial=0))
    return {term: values[:, start:stop] for term, (start, stop) in zip(terms, edges, strict=True)}


class Block:
    def __init__(self, design: Design, terms: list[OwnTerm]) -> None:
        self.terms, self.columns = terms, terms[0].columns
        self.regressors = np.concatenate([term.regressors for term in terms])
        self.shape = len(design.by(self.columns)), len(self.regressors)
        self.positions = np.zeros(self.shape, int)  # among the outer coefficients: the middle's, and then the root's

    @cached_property
    def runs(self) -> list[tuple[slice, slice]]:
        """Its regressors as stretches of the pool, each with its place among the W. Slices are quick to add to."""
        edges = [0, *(1 + np.flatnonzero(np.diff(self.regressors) != 1)), len(self.regressors)]
        return [
            (slice(self.regressors[a], self.regressors[a] + b - a), slice(a, b)) for a, b in pairwise(edges) if a < b
        ]

    def split(self, values: Tensor) -> dict[OwnTerm, Tensor]:
        return by_term(self.terms, values)


class BlockPair(NamedTuple):
    """Two outer blocks, the rows by their joint key, and where their cross products lie in the flat precision."""

    first: Block
    second: Block
    columns: Columns
    places: np.ndarray  # (joint keys, W₁, W₂), flattened


class TaskChunk(NamedTuple):
    """Some whole tasks, with so few rows that these stay in the processor's cache."""

    tasks: slice
    rows: np.ndarray
    points: slice  # of their walks
    by_point: Partition  # of the rows
    extended: np.ndarray  # the rows, and then those of the walks' steps
    keys: Partition  # of those, by task


def elimination_keys(design: Design, keys: list[Columns]) -> tuple[Columns | None, Columns | None]:
    """The keys of the tasks' block and of the middle, if there are such."""
    inner = next((one for one in keys if one and design.are_alike(one, design.modes)), None)
    dims = [one for one in keys if len(one) == 1 and one != inner]
    return inner, max(dims, key=lambda one: (len(design.by(one)), design.by(one).first.sum()), default=None)


class Layout:
    """The flat precision of the outer blocks is the middle's (J, S, S), then (J, S, R), and then the root's (R, R)."""

    def __init__(self, design: Design, terms: list[OwnTerm], points: Points | None) -> None:
        keys = list(dict.fromkeys(term.columns for term in terms))
        blocks = {one: Block(design, [term for term in terms if term.columns == one]) for one in keys}
        (inner, middle), self.terms, self.points = elimination_keys(design, keys), terms, points
        self.inner = None if inner is None else blocks.pop(inner)

        source = np.r_[np.arange(len(design)), points.rows.first if points else []].astype(int)
        tasks = design.by(self.inner.columns) if self.inner else design.tasks
        self.inner_keys, self._first = Partition(tasks.index[source], len(tasks)), tasks.first
        if self.inner:
            source = np.r_[source, tasks.first.repeat(self.inner.shape[1])]
        self._design, self.source, self._partitions = design, source, dict[Columns, Partition]()

        in_middle = [one for one in blocks.values() if middle and middle[0] in one.columns]
        self.outer = in_middle + [one for one in blocks.values() if one not in in_middle]
        self.n_labels, self.n_slots, self.n_root = len(design.by(middle)) if middle else 0, 0, 0
        labels = [Partition(design.parents(one.columns, middle or ()), self.n_labels) for one in in_middle]
        for block, label in zip(in_middle, labels, strict=True):
            block.positions += self.n_slots + label.ranks[:, None] * block.shape[1] + np.arange(block.shape[1])
            self.n_slots += label.counts.max() * block.shape[1]
        for block, label in zip(in_middle, labels, strict=True):
            block.positions += label.index[:, None] * self.n_slots
        self.n_middle = self.n_labels * self.n_slots
        for block in self.outer[len(in_middle) :]:
            block.positions += self.n_middle + self.n_root + np.arange(block.positions.size).reshape(block.shape)
            self.n_root += block.positions.size
        self.block_pairs = [self._block_pair(*pair) for pair in combinations_with_replacement(self.outer, 2)]
        self.inner_regressors = self.inner.regressors if self.inner else np.zeros(0, int)
        widest_first = sorted(self.outer, key=lambda block: -block.shape[1])
        used = list(dict.fromkeys(column for block in widest_first for column in block.regressors))
        self.outer_regressors = np.array(used, int)
        self.among_outer = {block: _as_slice([used.index(one) for one in block.regressors]) for block in self.outer}

    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior standard deviations of the outer coefficients, and those (T, W) of the tasks' block."""
        outer = np.zeros(self.n_middle + self.n_root)
        for block in self.outer:
            outer[block.positions] = prior_scales(block.terms, block.shape[0])
        return outer, prior_scales(self.inner.terms if self.inner else [], len(self.inner_keys))

    def by(self, columns: Columns) -> Partition:
        """Of the extended rows. Each has the labels of the row that is its `source`."""
        if columns not in self._partitions:
            keys = self._design.by(columns)
            self._partitions[columns] = Partition(keys.index[self.source], len(keys))
        return self._partitions[columns]

    @cached_property
    def of_tasks(self) -> dict[Columns, Partition]:
        """The tasks by the joint key of each pair of blocks."""
        keys = {one.columns: self._design.by(one.columns) for one in self.block_pairs}
        return {columns: Partition(one.index[self._first], len(one)) for columns, one in keys.items()}

    @cached_property
    def chunks(self) -> list[TaskChunk]:
        m, index, chunks = len(self._design), self.inner_keys.index, []
        order, ends = (
            np.argsort(index[:m], kind="stable"),
            np.r_[0, np.bincount(index[:m], minlength=len(self._first)).cumsum()],
        )
        edges = np.unique(np.r_[0, np.searchsorted(ends, np.arange(_CHUNK_ROWS, m, _CHUNK_ROWS)), len(self._first)])
        for start, stop in pairwise(edges):
            rows, (first, last) = order[ends[start] : ends[stop]], np.searchsorted(index[m:], [start, stop])
            by_point = Partition(self.points.rows.index[rows] - first if self.points else rows[:0])
            extended = np.r_[rows, m + first : m + last]
            keys = Partition(index[extended] - start, stop - start)
            chunks.append(TaskChunk(slice(start, stop), rows, slice(first, last), by_point, extended, keys))
        return chunks

    @cached_property
    def from_chunks(self) -> np.ndarray:
        """Where each row and each step of a walk stands, once the chunks' extended rows are joined."""
        return np.argsort(np.concatenate([chunk.extended for chunk in self.chunks]))

    def _block_pair(self, first: Block, second: Block) -> BlockPair:
        columns, n_middle = tuple(sorted({*first.columns, *second.columns})), self.n_middle
        row = first.positions[self._design.parents(columns, first.columns)][:, :, None]
        column = second.positions[self._design.parents(columns, second.columns)][:, None, :]
        if second.positions.min() < n_middle:
            places = row * self.n_slots + column % self.n_slots
        else:
            places = n_middle * self.n_slots + row * self.n_root + column - n_middle
        if len(first.regressors) < len(second.regressors):  # products are quicker with the wider block first
            return BlockPair(second, first, columns, places.mT.ravel())
        return BlockPair(first, second, columns, places.ravel())


def _as_slice(positions: list[int]) -> slice | np.ndarray:
    """Where they are in a row. That needs no copy."""
    start, stop = positions[0], positions[0] + len(positions)
    return slice(start, stop) if positions == list(range(start, stop)) else np.array(positions)
