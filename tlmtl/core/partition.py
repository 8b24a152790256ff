"""Sums by key: the one way in which the Bayesian fit touches its rows."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from tlmtl import device
from tlmtl.backend import Tensor
from tlmtl.core.grid import membership

_BLOCK_ROWS = 8192
_TILE_COST = 12  # in rows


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

    def spread(self, table: Tensor) -> Tensor:
        """Each row's key's row of a table (J, …)."""
        return device.take(table, self.index)

    def sum(self, values: Tensor) -> Tensor:
        """Add values (m, …) by key."""
        if isinstance(values, np.ndarray) and values.ndim == 1:
            return np.bincount(self.index, values, len(self))
        flat = values.reshape(len(values), math.prod(values.shape[1:]))
        return (device.constant(self.members, values) @ flat).reshape(len(self), *values.shape[1:])

    def weighted_sum(self, weight: Tensor, values: Tensor) -> Tensor:
        """Of values (m, c) times weights (m,). NumPy need not form that product."""
        if not isinstance(values, np.ndarray):
            return self.sum(weight[:, None] * values)
        weighted = copy.copy(self.members)  # a new matrix would check its indices
        weighted.data = np.ascontiguousarray(weight)
        return weighted @ values

    def dots(self, values: Tensor, table: Tensor) -> Tensor:
        """Each row of values (m, c) with its key's row of a table (J, c)."""
        if not isinstance(values, np.ndarray) or len(values) <= _BLOCK_ROWS:
            return row_dots(values, self.spread(table))
        blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(values), _BLOCK_ROWS))
        return np.concatenate([row_dots(values[rows], table.take(self.index[rows], axis=0)) for rows in blocks])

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
    def tiles(self) -> Tiles:
        counts = np.maximum(self.counts, 1)
        lengths = np.unique(np.ceil(counts.max() / np.geomspace(1, counts.max(), 24))).astype(int)
        length = min(lengths, key=lambda one: (one + _TILE_COST) * np.ceil(counts / one).sum())
        n_tiles = -(-counts // length)
        slots, rows = (
            length * (n_tiles.cumsum() - n_tiles)[self.index] + self.ranks,
            np.full(length * n_tiles.sum(), -1),
        )
        rows[slots] = np.arange(len(slots))
        keys = Partition(np.arange(len(self)).repeat(n_tiles))
        return Tiles(int(length), keys, np.maximum(rows, 0), slots, np.flatnonzero(rows < 0))


class Tiles(NamedTuple):
    """Each key's rows in one tile or more. All have the same length, so some slots are padding."""

    length: int
    keys: Partition  # of the tiles
    rows: np.ndarray  # of the slots
    slots: np.ndarray  # of the rows
    padding: np.ndarray


def row_dots(left: Tensor, right: Tensor) -> Tensor:
    return device.library(left).einsum("ij,ij->i", left, right)
