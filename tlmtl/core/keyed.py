"""A regression for each key, whose products are one batched product of matrices."""

from __future__ import annotations

from tlmtl import device
from tlmtl.backend import Tensor
from tlmtl.core.partition import Partition, row_dots


class Keyed:
    """The design (m, J·W) in which row i has `values[i]` in the W columns of its key."""

    def __init__(self, partition: Partition, values: Tensor) -> None:
        self.partition, self.width = partition, values.shape[1]
        self._tiles = partition.tiles if len(partition) > 1 and self.width > 1 else None
        self._values = self._tiled(values) if self._tiles else values
        if self._tiles:
            self._values.reshape(-1, self.width)[device.constant(self._tiles.padding, values)] = 0

    def sums(self, values: Tensor) -> Tensor:
        """Its transpose times values (m, c), as (J, W, c)."""
        if self._tiles:
            return self._by_key(self._values.mT @ self._tiled(values))
        if len(self.partition) == 1:
            return (self._values.T @ values)[None]
        if not self.width:
            return device.zeros(values, len(self.partition), 0, values.shape[1])
        return self.partition.weighted_sum(self._values[:, 0], values)[:, None]

    def grams(self) -> Tensor:
        """Each key's Gram matrix, (J, W, W)."""
        return self._by_key(self._values.mT @ self._values) if self._tiles else self.sums(self._values)

    def forms(self, table: Tensor) -> Tensor:
        """Each row's quadratic form (m,) under its key's matrix (J, W, W)."""
        if self._tiles:
            return device.take(row_dots(self._times(table), self._values.reshape(-1, self.width)), self._tiles.slots)
        return row_dots(self.times(table), self._values)

    def times(self, table: Tensor) -> Tensor:
        """Its product (m, c) with coefficients (J, W, c)."""
        if self._tiles:
            return device.take(self._times(table), self._tiles.slots)
        if len(self.partition) == 1:
            return self._values @ table[0]
        if not self.width:
            return device.zeros(table, len(self._values), table.shape[2])
        return self._values * self.partition.spread(table[:, 0])

    def _tiled(self, values: Tensor) -> Tensor:
        assert self._tiles
        return device.take(values, self._tiles.rows).reshape(len(self._tiles.keys.index), self._tiles.length, -1)

    def _by_key(self, by_tile: Tensor) -> Tensor:
        assert self._tiles
        return by_tile if len(by_tile) == len(self.partition) else self._tiles.keys.sum(by_tile)

    def _times(self, table: Tensor) -> Tensor:
        assert self._tiles
        by_tile = table if len(table) == len(self._values) else self._tiles.keys.spread(table)
        return (self._values @ by_tile).reshape(len(self._tiles.rows), table.shape[2])
