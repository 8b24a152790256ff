"""Stored draws of the effects that belong to labels, tasks, records and groups, and how a cell finds its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

# A cell's key is its N label codes followed by these three. A code of −1 was not seen in training.
TIME, RECORD, GROUP = -3, -2, -1
KEY_NAMES = {TIME: "time", RECORD: "record", GROUP: "group"}
_MAX_VALUES = 1_000_000


def has_room(n_values: int) -> bool:
    """Whether a table may keep so many drawn values."""
    return n_values <= _MAX_VALUES


def combined(columns: ArrayLike) -> np.ndarray:
    """One 64-bit hash for each row of some integer columns (c, b), by SplitMix64. Saved models depend on it."""
    words = np.ascontiguousarray(columns, np.int64).view(np.uint64)
    state = np.zeros(words.shape[1], np.uint64)
    for column in words:
        state += column + np.uint64(0x9E3779B97F4A7C15)
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(multiplier)
    return state.view(np.int64)


def fingerprints(inputs: np.ndarray) -> np.ndarray:
    """What a record is recognised by, so that the model need not keep the training inputs."""
    return combined(np.where(np.isnan(inputs), np.inf, inputs + 0.0).view(np.int64).T)


def cell_keys(
    inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None, time_column: int | None
) -> np.ndarray:
    """What tables look cells up by, (b, N + 3)."""
    unknown = np.full(len(codes), -1)
    times = unknown if time_column is None else fingerprints(inputs[:, [time_column]])[record]
    return np.column_stack([codes, times, fingerprints(inputs)[record], unknown if groups is None else groups])


def bare_keys(codes: np.ndarray) -> np.ndarray:
    """The same for tasks (T, N) at no known time, record or group."""
    return np.column_stack([codes, np.full((len(codes), len(KEY_NAMES)), -1)])


@dataclass(frozen=True)
class Table:
    """D draws of an effect of W numbers, for each of J ≥ 1 keys. Any other key has the prior of each draw."""

    columns: tuple[int, ...]  # the parts of a cell's key that the effect depends on
    keys: np.ndarray  # (J, columns)
    values: np.ndarray  # (J, D, W)
    prior_mean: np.ndarray  # (D, W)
    prior_scale: np.ndarray  # (D, W)
    spreads: tuple[Table, ...] = field(default=(), kw_only=True)  # factors of that scale, each by one label of the key
    draw_axes: ClassVar[dict[str, int]] = {"values": 1, "prior_mean": 0, "prior_scale": 0}

    @staticmethod
    def fixed(columns: tuple[int, ...], keys: np.ndarray, values: np.ndarray, unseen: np.ndarray) -> MomentTable:
        """Of an effect that is certain: its values (J, W), and that of any other key (D, W)."""
        return MomentTable(
            columns, keys, values[:, None], unseen, 0 * unseen, np.zeros(values[:, None].shape, np.float32)
        )

    def compact(self) -> Table:
        """Where the draws would take too much room, only their moments."""
        if has_room(self.values.size):
            return self
        mean, variance = self.values.mean(axis=1, keepdims=True), self.values.var(axis=1, keepdims=True)
        return MomentTable(
            self.columns, self.keys, mean, self.prior_mean, self.prior_scale, variance, spreads=self.spreads
        )

    @staticmethod
    def common(draws: np.ndarray) -> Table:
        """From draws (D,) or (D, W) of an effect that all cells share."""
        values = draws.reshape(len(draws), -1)
        return Table((), np.zeros((1, 0), np.int64), values[None], np.zeros(values.shape), np.zeros(values.shape))

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(combined(self.keys.T), return_index=True)

    @cached_property
    def with_prior(self) -> np.ndarray:
        """The draws, followed by the prior's mean, which position −1 then selects."""
        return np.concatenate([self.values, self.prior_mean[None]])

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The position of each cell's effect, or −1, from full keys (b, N + 3)."""
        (known, position), wanted = self._index, combined(keys.T[list(self.columns)])
        found = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[found] == wanted, position[found], -1)

    def mean(self, keys: np.ndarray) -> np.ndarray:
        """Each cell's effect in each draw, or the prior's mean: (b, D, W)."""
        position = self.find(keys)
        if len(keys) > len(self.keys) and self.values.shape[1:] == self.prior_mean.shape:  # then a copy is cheaper
            return self.with_prior.take(position, axis=0)
        return np.where(position[:, None, None] < 0, self.prior_mean, self.values[position])

    def variance(self, keys: np.ndarray) -> np.ndarray:
        """Its variance given each draw, (b, D, W)."""
        return ((self.find(keys) < 0) * self.spread(keys) ** 2)[:, None, None] * self.prior_scale**2

    def spread(self, keys: np.ndarray) -> np.ndarray:
        """The factor (b,) of each cell's prior scale. Labels that vary much in their known pairs do so in others."""
        return product_of(self.spreads, keys)

    def recoded(self, positions: Sequence[np.ndarray]) -> Self:
        """The same after the labels of each dimension have moved to new codes."""
        keys = self.keys.astype(np.int64)
        for index, column in enumerate(self.columns):
            if column >= 0:
                keys[:, index] = positions[column][keys[:, index]]
        return replace(self, keys=keys, spreads=tuple(one.recoded(positions) for one in self.spreads))

    def without_keys(self) -> Table:
        """Its prior alone, which is small. It cannot look cells up."""
        keys, values = self.keys[:0], self.values[:0]
        return Table(self.columns, keys, values, self.prior_mean, self.prior_scale, spreads=self.spreads)

    def extended(self, keys: np.ndarray, draws: np.ndarray) -> Self:
        """The same with draws (J′, D, W) for more keys."""
        values = np.concatenate([self.values, draws], dtype=self.values.dtype)
        return replace(self, keys=np.concatenate([self.keys, keys]), values=values)


@dataclass(frozen=True)
class MomentTable(Table):
    """A table whose `values` (J, 1, W) are posterior means. It takes an effect's W numbers to be independent."""

    posterior_variance: np.ndarray  # (J, 1, W)
    draw_axes: ClassVar[dict[str, int]] = {"prior_mean": 0, "prior_scale": 0}

    def variance(self, keys: np.ndarray) -> np.ndarray:
        position = self.find(keys)
        return np.where(position[:, None, None] < 0, super().variance(keys), self.posterior_variance[position])

    def extended(self, keys: np.ndarray, draws: np.ndarray) -> Self:
        variance = np.concatenate([self.posterior_variance, draws.var(axis=1, keepdims=True)], dtype=np.float32)
        return replace(super().extended(keys, draws.mean(axis=1, keepdims=True)), posterior_variance=variance)


def product_of(tables: Sequence[Table], keys: np.ndarray) -> np.ndarray:
    """Of each cell's values (b,) in some fixed tables of width 1."""
    return np.asarray(np.prod([np.ones(len(keys)), *(table.mean(keys)[:, 0, 0] for table in tables)], axis=0))
