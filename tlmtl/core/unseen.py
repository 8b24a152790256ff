"""What a label that was never seen gets: the average over its dimension's labels. Its code is −1."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from tlmtl.core.grid import task_keys


def with_average(rows: np.ndarray) -> np.ndarray:
    """For values by label (Tₙ, …): append their mean, which code −1 then selects."""
    return np.concatenate([rows, rows.mean(axis=0, keepdims=True)])


def task_shares(
    held: np.ndarray, shape: tuple[int, ...], codes: np.ndarray
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """For values (T, …) that the tasks `held` (T, N) have and that are 0 for all others: how to find those of `codes`.

    The tasks `codes` (b, N) get `(shares @ values)[slot]`, the mean over all tasks that agree in their known labels.
    """
    shares, members, counts = [np.zeros(0)], [np.zeros(0, np.intp)], [np.zeros(1, np.intp)]  # slot 0 stays empty
    slot = np.zeros(len(codes), np.intp)
    for rows, known in _by_known_dimensions(codes) if len(held) else ():
        held_keys, wanted = task_keys(held * known, shape), task_keys(codes[rows] * known, shape)
        order = np.argsort(held_keys, kind="stable")
        keys, count = np.unique(held_keys[order], return_counts=True)
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        slot[rows] = np.where(keys[found] == wanted, sum(map(len, counts)) + found, 0)
        shares.append(np.full(len(held), 1 / math.prod(np.array(shape, float)[~known])))
        members.append(order)
        counts.append(count)
    edges = np.concatenate([[0], *counts]).cumsum()
    parts = np.concatenate(shares), np.concatenate(members), edges
    return scipy.sparse.csr_array(parts, shape=(len(edges) - 1, len(held))), slot


def _by_known_dimensions(codes: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
    """Each set of rows whose labels are known in the same dimensions, and a mask of those dimensions."""
    known = codes >= 0
    if known.all():
        yield slice(None), np.ones(codes.shape[1], dtype=bool)
        return
    pattern_of_row = task_keys(known.astype(np.intp), (2,) * codes.shape[1])
    for pattern in np.unique(pattern_of_row):
        rows = pattern_of_row == pattern
        yield rows, known[rows.argmax()]
