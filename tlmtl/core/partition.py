"""Rows grouped by a key, and laid out in batches of keys that have about as many rows."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tlmtl.core.by_key import ByKey, Matrix, row_dots, table_and_index
from tlmtl.core.grid import membership
from tlmtl.native import native

_BATCH_ROWS, _BATCH_SHARE = 600, 0.25  # the padding that one more batch must save: in all, and of each key's rows
_MOST_BATCH_ROWS = 16_384  # so that a batch stays in the cache

NO_FACTORS, _NO_SCALES = np.zeros(0), np.zeros((0, 0))


class Batch(NamedTuple):
    """b keys of s rows each. A key that has fewer is padded, at its front, with copies of its first row."""

    keys: np.ndarray  # (b,)
    rows: np.ndarray  # (b, s)
    padding: np.ndarray  # (b,) how many copies

    def take(self, values: Matrix, factors: np.ndarray = NO_FACTORS, scales: np.ndarray = _NO_SCALES) -> np.ndarray:
        """Its rows of values (m, c) as (b, s, c), with zeros for padding, times factors (m,) and scales (J or 1, c)."""
        taken = np.empty((*self.rows.shape, values.shape[1]))
        _take(*table_and_index(values), factors, scales, self.keys, self.rows, self.padding, taken)
        return taken

    def put(self, values: np.ndarray, taken: np.ndarray) -> None:
        """The reverse of `take`. A row is written after its copies, and so replaces them."""
        _put(taken.reshape(self.rows.size, -1), self.rows.ravel(), values)


class Partition:
    """m rows, each with one of J keys."""

    def __init__(self, index: np.ndarray, size: int | None = None) -> None:
        self.index, self.counts = np.ascontiguousarray(index), np.bincount(index, minlength=size or 0)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def first(self) -> np.ndarray:
        """A row of each key, (J,)."""
        first = np.zeros(len(self), int)
        first[self.index] = np.arange(len(self.index))
        return first

    @cached_property
    def is_identity(self) -> bool:
        """Whether each row is the key of its own number."""
        return len(self) == len(self.index) and bool((self.index == np.arange(len(self))).all())

    @cached_property
    def members(self) -> scipy.sparse.sparray:
        """The (J, m) matrix that adds rows by key."""
        return membership(self.index, len(self))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Add values (m, …) by key."""
        return np.bincount(self.index, values, len(self)) if values.ndim == 1 else np.asarray(self.members @ values)

    def dot(self, design: Matrix, values: np.ndarray) -> np.ndarray:
        """Each row of a design (m, W) times its key's values (J, W), (m,)."""
        return row_dots(design, ByKey(values, self.index))

    def dot_transposed(self, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The rows of a design (m, W), times weights (m,) and added by key, (J, W)."""
        sums = np.zeros((len(self), design.shape[1]))
        _add(self.index, np.ascontiguousarray(design), np.ascontiguousarray(weights), sums)
        return sums

    def lies_within(self, other: Partition) -> bool:
        """Whether rows that share a key here share one in the other too."""
        return bool((other.index[self.first][self.index] == other.index).all())

    @cached_property
    def batches(self) -> list[Batch]:
        """Of the keys that have rows."""
        order, ends, batches = np.argsort(self.index, kind="stable"), np.cumsum(self.counts), []
        for smaller, size in pairwise([0, *_batch_sizes(np.maximum(self.counts, 1))]):
            alike, step = np.flatnonzero((smaller < self.counts) & (self.counts <= size)), -(-_MOST_BATCH_ROWS // size)
            for keys in (alike[start : start + step] for start in range(0, len(alike), step)):
                first, slots = (ends[keys] - self.counts[keys])[:, None], ends[keys, None] + np.arange(-size, 0)
                parts = keys, order[np.maximum(slots, first)], size - self.counts[keys]
                batches.append(Batch(*(part.astype(np.int32) for part in parts)))
        return batches


def _batch_sizes(counts: np.ndarray) -> list[int]:
    """The size of each batch's keys, ascending."""
    distinct, n_keys = np.unique(counts, return_counts=True)
    sizes = [int(distinct[-1])]
    for size, n_smaller in zip(distinct[::-1].tolist(), n_keys.cumsum()[::-1].tolist(), strict=True):
        if sizes[0] - size > max(_BATCH_ROWS / n_smaller, _BATCH_SHARE * sizes[0]):
            sizes.insert(0, size)
    return sizes


@native
def _take(
    table: np.ndarray,
    index: np.ndarray,
    factors: np.ndarray,
    scales: np.ndarray,
    keys: np.ndarray,
    rows: np.ndarray,
    padding: np.ndarray,
    taken: np.ndarray,
) -> None:
    for k in range(len(keys)):
        key = min(keys[k], len(scales) - 1)
        for i in range(rows.shape[1]):
            row = rows[k, i]
            source = index[row] if len(index) else row
            factor = 0.0 if i < padding[k] else factors[row] if len(factors) else 1.0
            for j in range(table.shape[1]):
                taken[k, i, j] = table[source, j] * (factor * scales[key, j] if len(scales) else factor)


@native
def _put(taken: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(rows)):
        row = rows[i]
        for j in range(taken.shape[1]):
            values[row, j] = taken[i, j]


@native
def _add(keys: np.ndarray, values: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(keys)):
        key, weight = keys[row], weights[row]
        for j in range(values.shape[1]):
            sums[key, j] += weight * values[row, j]
