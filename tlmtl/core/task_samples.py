"""The tasks that an average runs over: all of them if they are few, and else a sample that is the same every time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tlmtl import backend
from tlmtl.core.grid import task_keys
from tlmtl.core.table import all_codes

_MOST_UNSEEN, _FEWEST_OTHERS = 4096, 32


class WeightedTasks(NamedTuple):
    codes: np.ndarray  # (T, N)
    weight: np.ndarray  # (T,) the share of all tasks that each stands for

    @classmethod
    def of_grid(cls, shape: tuple[int, ...], seen: np.ndarray) -> WeightedTasks:
        """Every task that had rows (T, N), since any of them may stand out, and a sample of the other combinations."""
        n_tasks = math.prod(shape)
        others = combinations(shape, _MOST_UNSEEN + min(len(seen), _MOST_UNSEEN))
        keys = task_keys(np.concatenate([seen, others]), shape)
        others = others[~np.isin(keys[len(seen) :], keys[: len(seen)])]
        weight = np.r_[np.ones(len(seen)), np.full(len(others), (n_tasks - len(seen)) / max(len(others), 1))]
        return cls(np.concatenate([seen, others]), weight / weight.sum())

    def thinned(self, size: np.ndarray, most: int) -> WeightedTasks:
        """About `most` tasks, for sums of what is roughly proportional to `size`: a systematic sample, by that size."""
        if len(self.codes) <= most:
            return self
        mass = self.weight * (size + 0.1 * (self.weight @ size) + 1e-300)
        order = np.argsort(mass, kind="stable")
        marks = np.searchsorted(np.cumsum(mass[order]), (np.arange(most) + 0.5) / most * mass.sum())
        kept, count = np.unique(order[marks], return_counts=True)
        return WeightedTasks(self.codes[kept], self.weight[kept] * count * mass.sum() / (most * mass[kept]))


def combinations(sizes: Sequence[int], most: int) -> np.ndarray:
    """All combinations of positions (T, N), or else `most` of them in which each position is about equally common."""
    if math.prod(sizes) <= most:
        return np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T
    rng = np.random.default_rng(0)
    return np.column_stack([rng.permutation(np.resize(rng.permutation(size), most)) for size in sizes])


def crossed(parts: Sequence[tuple[Sequence[int], np.ndarray]], most: int) -> np.ndarray:
    """The `combinations` of the rows of some tables, each given with the dimensions of its columns, in their order."""
    positions = combinations([len(rows) for _, rows in parts], most)
    columns = [rows[position] for (_, rows), position in zip(parts, positions.T, strict=True)]
    return np.hstack([positions[:, :0], *columns])[:, np.argsort([mode for modes, _ in parts for mode in modes])]


def nested_sets(seen: np.ndarray) -> list[list[int]]:
    """The dimensions in sets, so that one whose labels each had rows with one label of another is in that one's set."""
    sets = [[mode] for mode in range(seen.shape[1])]
    counts = [len(np.unique(column)) for column in seen.T]
    for inner, outer in all_codes([len(sets)] * 2):
        if len(np.unique(seen[:, inner] * (seen[:, outer].max() + 1) + seen[:, outer])) == counts[inner]:
            joined = sorted({mode for one in sets if inner in one or outer in one for mode in one})
            sets = [*(one for one in sets if one[0] not in joined), joined]
    return sets


def averaged_tasks(
    seen: np.ndarray, modes: Sequence[int], chosen: Sequence[np.ndarray], most: int
) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Tasks (T, N), and the weights (S, T) that average them for each combination of the chosen labels of `modes`.

    Of nested dimensions, only the combinations that were `seen` count. Where there would be over `most` tasks, all
    averages share a sample of the other dimensions' combinations.
    """
    parts: list[tuple[Sequence[int], np.ndarray]] = []
    others: list[tuple[Sequence[int], np.ndarray]] = []
    for nest in nested_sets(seen):
        rows = np.unique(seen[:, nest], axis=0) if len(nest) > 1 else np.unique(chosen[nest[0]])[:, None]
        is_chosen = [np.isin(column, chosen[mode]) for mode, column in zip(nest, rows.T, strict=True)]
        (others if set(nest).isdisjoint(modes) else parts).append((nest, rows[np.all(is_chosen, axis=0)]))
    count = math.prod(len(rows) for _, rows in parts)
    sample = crossed(others, max(most // max(count, 1), _FEWEST_OTHERS))
    backend.require_memory(32 * len(chosen) * count * len(sample), f"Averaging {count:,} tasks", "Choose fewer labels.")
    tasks = crossed([*parts, (sorted(mode for nest, _ in others for mode in nest), sample)], count * len(sample))

    key, wanted, n_keys = np.zeros(len(tasks), int), np.zeros(1, int), 1
    for mode in modes:
        codes, position = np.unique(chosen[mode], return_inverse=True)
        key = key * len(codes) + np.searchsorted(codes, tasks[:, mode])
        wanted, n_keys = (wanted[:, None] * len(codes) + position).ravel(), n_keys * len(codes)
    weights = 1 / np.bincount(key, minlength=n_keys)[key]
    return tasks, scipy.sparse.csr_array((weights, (key, np.arange(len(key)))), (n_keys, len(key)))[wanted]
