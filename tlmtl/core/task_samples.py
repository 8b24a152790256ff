"""The tasks that an average runs over: all of them if they are few, and else a sample that is the same every time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from tlmtl import backend
from tlmtl.core.grid import task_keys
from tlmtl.core.partition import Partition, numbered

Combinations = tuple[Sequence[int], np.ndarray]  # some dimensions, and combinations of their labels
_MAX_UNSEEN, _MIN_OTHERS = 4096, 32
_ENOUGH_OTHERS, _TURNS = 2520, 20  # combinations in a sample, which 1 to 10 divide; and the times that a label is in it


class WeightedTasks(NamedTuple):
    codes: np.ndarray  # (T, N)
    weight: np.ndarray  # (T,) the share of all tasks that each stands for

    @classmethod
    def of_grid(cls, shape: tuple[int, ...], seen: np.ndarray) -> WeightedTasks:
        """Every task that had rows (T, N), since any of them may stand out, and a sample of the other possible ones."""
        parts = possible_tasks(seen, list(map(np.arange, shape)))
        n_tasks = math.prod(len(rows) for _, rows in parts)
        others = crossed(parts, _MAX_UNSEEN + min(len(seen), _MAX_UNSEEN))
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


def crossed(parts: Sequence[Combinations], most: int) -> np.ndarray:
    """The `combinations` of the rows of some tables, each given with the dimensions of its columns, in their order."""
    positions = combinations([len(rows) for _, rows in parts], most)
    columns = [rows[position] for (_, rows), position in zip(parts, positions.T, strict=True)]
    return np.hstack([positions[:, :0], *columns])[:, np.argsort([mode for modes, _ in parts for mode in modes])]


def nestings(seen: np.ndarray) -> list[tuple[int, int]]:
    """The (inner, outer) dimensions where each inner label had rows with just one of several outer labels."""
    labels = [Partition(numbered(column)) for column in seen.T]
    return [
        (inner, outer)
        for inner, outer in itertools.permutations(range(len(labels)), 2)
        if len(labels[outer]) > 1 and labels[inner].lies_within(labels[outer])
    ]


def possible_tasks(seen: np.ndarray, chosen: Sequence[np.ndarray]) -> list[Combinations]:
    """Sets of dimensions that are crossed with each other, and the combinations of chosen labels that each can have.

    Within a set, a label goes only with its own outer label. Two dimensions inside a third are crossed within it.
    """
    tables = [pd.DataFrame({mode: np.unique(labels)}) for mode, labels in enumerate(chosen)]
    for pair in map(list, nestings(seen)):
        merged, *rest = [pd.DataFrame(np.unique(seen[:, pair], axis=0), columns=pair)]
        for table in tables:
            if table.columns.isin(pair).any():
                merged = merged.merge(table)
            else:
                rest.append(table)
        tables = [*rest, merged.sort_index(axis=1)]
    return [(table.columns.tolist(), table.to_numpy(int)) for table in tables]


def split_parts(parts: list[Combinations], modes: Sequence[int]) -> tuple[list[Combinations], list[Combinations]]:
    """Those that have one of these dimensions, and the others."""
    has_one = [not set(nest).isdisjoint(modes) for nest, _ in parts]
    return [*itertools.compress(parts, has_one)], [part for part, has in zip(parts, has_one, strict=True) if not has]


def averaged_tasks(
    seen: np.ndarray, modes: Sequence[int], chosen: Sequence[np.ndarray], most: int
) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Tasks (T, N), and the weights (S, T) that average them for each combination of the chosen labels of `modes`.

    Of nested dimensions, only the `possible_tasks` count. Where the other dimensions have thousands of
    combinations, or there would be over `most` tasks, all averages share a balanced sample of them.
    """
    parts, others = split_parts(possible_tasks(seen, chosen), modes)
    count = math.prod(len(rows) for _, rows in parts)
    enough = max([_ENOUGH_OTHERS, *(_TURNS * len(rows) for _, rows in others)])
    sample = crossed(others, int(np.clip(most // max(count, 1), _MIN_OTHERS, enough)))
    backend.require_memory(32 * len(chosen) * count * len(sample), f"Averaging {count:,} tasks", "Choose fewer labels.")
    tasks = crossed([*parts, (sorted(mode for nest, _ in others for mode in nest), sample)], count * len(sample))
    return tasks, averaging(tasks, modes, chosen)


def averaging(tasks: np.ndarray, modes: Sequence[int], chosen: Sequence[np.ndarray]) -> scipy.sparse.csr_array:
    """The weights (S, T) of the mean of the tasks that have each combination of the chosen labels of `modes`."""
    key, wanted, n_keys = np.zeros(len(tasks), int), np.zeros(1, int), 1
    for mode in modes:
        codes, position = np.unique(chosen[mode], return_inverse=True)
        key = key * len(codes) + np.searchsorted(codes, tasks[:, mode])
        wanted, n_keys = (wanted[:, None] * len(codes) + position).ravel(), n_keys * len(codes)
    weights = 1 / np.bincount(key, minlength=n_keys)[key]
    return scipy.sparse.csr_array((weights, (key, np.arange(len(key)))), (n_keys, len(key)))[wanted]
