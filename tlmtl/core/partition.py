"""Sums by key: the one way in which the Bayesian fit touches its rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse

from tlmtl.core.grid import membership

_WORTH_BLAS = 6  # rows for each key
_BLOCK_ROWS = 8192
_PADDING = 1.25  # the most that a batch's longest key has over its shortest


def numbered(keys: np.ndarray) -> np.ndarray:
    """Each key's position among the sorted distinct keys."""
    return np.unique(keys, return_inverse=True)[1]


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

    @property
    def ranks(self) -> np.ndarray:
        """Each row's position among the rows of its key, (m,)."""
        order, ranks = np.argsort(self.index, kind="stable"), np.empty(len(self.index), int)
        ranks[order] = np.arange(len(order)) - (self.counts.cumsum() - self.counts).repeat(self.counts)
        return ranks

    @cached_property
    def members(self) -> scipy.sparse.sparray:
        """The (J, m) matrix that adds rows by key."""
        return membership(self.index, len(self))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Add values (m, …) by key."""
        if values.ndim == 1:
            return np.bincount(self.index, values, len(self))
        return np.asarray(self.members @ values.reshape(len(values), -1)).reshape(len(self), *values.shape[1:])

    def weighted_sum(self, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of values (m, c) times weights (m,), without forming that product."""
        return np.asarray(scipy.sparse.csc_array((weight, *self._columns), (len(self), len(weight))) @ values)

    def dots(self, values: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Each row of values (m, c) with its key's row of a table (J, c), a block at a time."""
        blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(values), _BLOCK_ROWS))
        return np.concatenate([row_dots(values[rows], table.take(self.index[rows], axis=0)) for rows in blocks])

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray]:
        return self.index.astype(np.int32), np.arange(len(self.index) + 1, dtype=np.int32)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of values (m, …). A key without rows gets 0."""
        return np.asarray((self.sum(values).T / np.maximum(self.counts, 1)).T)

    def quantile(self, values: np.ndarray, level: float = 0.5) -> np.ndarray:
        """The lower one of values (m,), which is then among them. NaN is left out, and a key without values gets 0."""
        found = pd.Series(values).groupby(self.index).quantile(level, interpolation="lower")
        return np.nan_to_num(found.reindex(range(len(self))).to_numpy())

    def lies_within(self, other: Partition) -> bool:
        """Whether rows that share a key here share one in the other too."""
        return bool((other.index[self.first][self.index] == other.index).all())

    @cached_property
    def batches(self) -> tuple[list[tuple[np.ndarray, slice]], np.ndarray, np.ndarray]:
        """Keys of about equal length side by side, padded: each batch's keys and slots; their rows; each row's slot."""
        size_class = np.ceil(np.log(np.maximum(self.counts, 1)) / np.log(_PADDING))
        batches, start, end = [], np.zeros(len(self), int), 0
        for keys in (np.flatnonzero(size_class == one) for one in np.unique(size_class)):
            length = max(self.counts[keys].max(), 1)
            start[keys] = end + length * np.arange(len(keys))
            batches.append((keys, slice(end, end := end + length * len(keys))))
        slot, rows = start[self.index] + self.ranks, np.zeros(end, int)
        rows[slot] = np.arange(len(slot))
        return batches, rows, slot


class Keyed:
    """The design (m, J·W) of a regression for each key: row i has `values[i]` in the W columns of its key."""

    def __init__(self, partition: Partition, values: np.ndarray) -> None:
        (n_rows, self.width), self.partition, self._is_batched = values.shape, partition, False
        self._values = values
        if len(partition) == 1:
            self._matrix = values
        elif self.width > 1 and n_rows >= _WORTH_BLAS * len(partition):
            _, rows, slot = partition.batches
            self._matrix, self._is_batched = np.zeros((len(rows), self.width)), True
            self._matrix[slot], self._values = values, values[:0]
        else:
            columns = (partition.index[:, None] * self.width + np.arange(self.width)).ravel()
            parts = values.ravel(), columns, np.arange(n_rows + 1) * self.width
            self._matrix = scipy.sparse.csr_array(parts, (n_rows, len(partition) * self.width))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Its transpose times values (m, c), as (J, W, c)."""
        shape = len(self.partition), self.width, values.shape[1]
        if not self._is_batched:
            return np.asarray(self._matrix.T @ values).reshape(shape)
        (batches, rows, _), sums = self.partition.batches, np.empty(shape)
        for keys, slots in batches:
            right = values.take(rows[slots], axis=0).reshape(len(keys), -1, shape[2])
            sums[keys] = self._matrix[slots].reshape(len(keys), -1, self.width).mT @ right
        return sums

    def grams(self) -> np.ndarray:
        """Each key's Gram matrix, (J, W, W)."""
        if not self._is_batched:
            return self.sums(self._values)
        grams = np.empty((len(self.partition), self.width, self.width))
        for keys, slots in self.partition.batches[0]:
            values = self._matrix[slots].reshape(len(keys), -1, self.width)
            grams[keys] = values.mT @ values
        return grams

    def forms(self, table: np.ndarray) -> np.ndarray:
        """Each row's quadratic form (m,) under its key's matrix (J, W, W)."""
        if not self._is_batched:
            return row_dots(self.times(table), self._values)
        return row_dots(self._padded(table), self._matrix)[self.partition.batches[2]]

    def times(self, table: np.ndarray) -> np.ndarray:
        """Its product (m, c) with coefficients (J, W, c)."""
        if not self._is_batched:
            return np.asarray(self._matrix @ table.reshape(len(table) * self.width, table.shape[2]))
        return self._padded(table).take(self.partition.batches[2], axis=0)

    def _padded(self, table: np.ndarray) -> np.ndarray:
        batches, rows, _ = self.partition.batches
        padded = np.empty((len(rows), table.shape[2]))
        for keys, slots in batches:
            left = self._matrix[slots].reshape(len(keys), -1, self.width)
            np.matmul(left, table[keys], out=padded[slots].reshape(len(keys), -1, table.shape[2]))
        return padded


def row_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->i", left, right))
