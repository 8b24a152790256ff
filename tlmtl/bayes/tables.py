"""Stored draws of the effects that belong to labels, tasks, records and groups, and how a cell finds its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

# A cell's key is its N label codes followed by these two.
RECORD, GROUP = -2, -1
_MOST_VALUES = 1_000_000


def combined(columns: Sequence[np.ndarray]) -> np.ndarray:
    """One 64-bit hash for each row of some integer columns, by SplitMix64. Saved models depend on it."""
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        state += np.asarray(column, np.int64).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(multiplier)
    return state.view(np.int64)


def fingerprints(inputs: np.ndarray) -> np.ndarray:
    """What a record is recognised by, so that the model need not keep the training inputs."""
    return combined([np.where(np.isnan(column), np.inf, column + 0.0).view(np.int64) for column in inputs.T])


@dataclass(frozen=True)
class Table:
    """D draws of one effect for each of J keys. An effect has W numbers: one, or one for each component."""

    columns: tuple[int, ...]  # the parts of a cell's key that it depends on
    keys: np.ndarray  # (J, columns)
    values: np.ndarray  # (J, D, W); or (J, 1, W), the posterior mean, where the draws would take too much room
    variance: np.ndarray  # (J, 1, W) around that mean; (0, 1, W) with draws
    prior_mean: np.ndarray  # (D, W), for a key that is not here
    prior_spread: np.ndarray  # (D, W)

    @classmethod
    def of(
        cls, columns: tuple[int, ...], keys: np.ndarray, draws: Sequence[np.ndarray], spread: np.ndarray | Sequence
    ) -> Table:
        """From D draws (J, W) of an effect whose prior mean is zero."""
        spread = np.asarray(spread, dtype=float).reshape(len(draws), -1)
        shape = (len(keys), -1, spread.shape[1])
        variance: np.ndarray
        if len(draws) * draws[0].size <= _MOST_VALUES:
            values, variance = np.stack(draws, axis=1).reshape(shape), np.zeros((0, 1, shape[2]))
        else:
            mean = np.asarray(sum(draws)) / np.float32(len(draws))
            values = mean.reshape(shape)
            variance = (np.asarray(sum((draw - mean) ** 2 for draw in draws)) / np.float32(len(draws))).reshape(shape)
        return cls(columns, keys, values.astype(np.float32), variance.astype(np.float32), 0 * spread, spread)

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(combined(list(self.keys.T)), return_index=True)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The position of each cell's effect, or −1, from full keys (b, N + 2)."""
        (known, position), wanted = self._index, combined([keys[:, column] for column in self.columns])
        found = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[found] == wanted, position[found], -1)

    def mean_at(self, position: np.ndarray) -> np.ndarray:
        """Each draw's value, or the prior's mean where there is none: (b, D, W)."""
        return np.where(position[:, None, None] < 0, self.prior_mean, self.values[position])

    def variance_at(self, position: np.ndarray) -> np.ndarray:
        """The variance that the draws do not show, (b, D, W)."""
        own = self.variance[position] if len(self.variance) else 0.0
        return np.where(position[:, None, None] < 0, self.prior_spread**2, own)

    def recoded(self, positions: Sequence[np.ndarray]) -> Table:
        """The same after the labels of each dimension have moved to new codes."""
        pairs = zip(self.columns, self.keys.T, strict=True)
        return replace(self, keys=np.stack([key if c < 0 else positions[c][key] for c, key in pairs], axis=1))

    def extended(self, keys: np.ndarray, draws: np.ndarray) -> Table:
        """The same with draws (J′, D, W) for more keys."""
        variance = self.variance
        if len(variance):
            variance = np.concatenate([variance, draws.var(axis=1, keepdims=True)], dtype=np.float32)
            draws = draws.mean(axis=1, keepdims=True)
        values = np.concatenate([self.values, draws], dtype=np.float32)
        return replace(self, keys=np.concatenate([self.keys, keys]), values=values, variance=variance)
