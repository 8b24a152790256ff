"""Rows grouped by a key, and laid out in batches of keys that have about as many rows."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse

from tlmtl import backend
from tlmtl.core.grid import membership
from tlmtl.kernels.bases import row_blocks

_BATCH_ROWS, _BATCH_SHARE = 600, 0.25  # the padding that one more batch must save: in all, and of each key's rows
_MOST_BATCH_ROWS = 16_384  # so that a batch stays in the cache


Index = np.ndarray | slice
ALL = slice(None)


class ByKey:
    """A matrix (m, W) whose rows are those of a table at each row's key. Only the rows asked for are made."""

    def __init__(self, table: np.ndarray, index: np.ndarray) -> None:
        self.table, self._index, self.shape = table, index, (len(index), table.shape[1])

    def __getitem__(self, rows: Index) -> np.ndarray:
        return self.table.take(self._index[rows], axis=0)

    def take(self, rows: np.ndarray, axis: Literal[0]) -> np.ndarray:
        return self[rows]


Matrix = np.ndarray | ByKey


class Batch(NamedTuple):
    """b keys of s rows each. A key that has fewer is padded, at its front, with copies of its first row."""

    keys: np.ndarray  # (b,)
    rows: np.ndarray  # (b·s,)
    padding: np.ndarray  # positions among those

    def by_key(self, values: np.ndarray) -> np.ndarray:
        """Values (b·s, c) of its rows as (b, s, c), with their padding overwritten by zeros."""
        if len(self.padding):
            values[self.padding] = 0
        return values.reshape(len(self.keys), -1, values.shape[1])

    def take(self, values: np.ndarray) -> np.ndarray:
        """Its rows of values (m, c), as (b, s, c)."""
        return self.by_key(values.take(self.rows, axis=0))

    def put(self, values: np.ndarray, taken: np.ndarray) -> None:
        """The reverse of `take`, into a C-contiguous array. A row is written after its copies, and so replaces them."""
        row = np.dtype((np.void, values.itemsize * values.shape[1]))  # three times as fast as an assignment
        values.view(row).put(self.rows, taken.view(row))


class Partition:
    """m rows, each with one of J keys."""

    def __init__(self, index: np.ndarray, size: int | None = None) -> None:
        self.index, self.counts = index, np.bincount(index, minlength=size or 0)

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
        if design.shape[1] == 1:
            return np.asarray(design[:][:, 0] * values.take(self.index))
        products = np.empty(len(self.index))

        def fill(block: slice) -> None:
            np.einsum("iw,iw->i", design[block], values.take(self.index[block], axis=0), out=products[block])

        backend.in_threads(fill, row_blocks(*design.shape))
        return products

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
                batches.append(Batch(keys, order[np.maximum(slots, first).ravel()], np.flatnonzero(slots < first)))
        return batches


def _batch_sizes(counts: np.ndarray) -> list[int]:
    """The size of each batch's keys, ascending."""
    distinct, n_keys = np.unique(counts, return_counts=True)
    sizes = [int(distinct[-1])]
    for size, n_smaller in zip(distinct[::-1].tolist(), n_keys.cumsum()[::-1].tolist(), strict=True):
        if sizes[0] - size > max(_BATCH_ROWS / n_smaller, _BATCH_SHARE * sizes[0]):
            sizes.insert(0, size)
    return sizes
