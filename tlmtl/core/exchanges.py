"""Rows with one feature taken from another row, by which a feature's importance is measured."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tlmtl.core.function import CPFunction
from tlmtl.core.table import second_moment
from tlmtl.kernels import LinearBasis

EXCHANGES = 1024


class Exchange(NamedTuple):
    """Of `n_pairs` exchanges, those that changed their row."""

    taker: np.ndarray  # (e,) the rows as they were
    after: np.ndarray  # (e, d)
    n_pairs: int


def exchanges(rows: np.ndarray, blocks: Sequence[np.ndarray], count: int = EXCHANGES) -> Iterator[Exchange]:
    """For each block of columns, about `count` exchanges between shuffled rows. Each gives and takes equally often."""
    shifts = np.arange(min(math.ceil(count / len(rows)), len(rows)))
    if len(shifts) < len(rows):  # short of all pairs, leave out that of a row with itself
        shifts += 1
    taker = np.tile(np.arange(len(rows)), len(shifts))
    giver = (taker + np.repeat(shifts, len(rows))) % len(rows)
    for block in blocks:
        given, own = rows[np.ix_(giver, block)], rows[np.ix_(taker, block)]
        differs = ((given != own) & ~(np.isnan(given) & np.isnan(own))).any(axis=1)
        after = rows[taker[differs]]
        after[:, block] = given[differs]
        yield Exchange(taker[differs], after, len(taker))


def at_most(count: int, rows: np.ndarray) -> np.ndarray:
    """Some of the rows in a shuffled order, the same on every call."""
    return rows[np.random.default_rng(0).permutation(len(rows))[:count]]


def component_covariances(function: CPFunction, inputs: np.ndarray, blocks: Sequence[np.ndarray]) -> np.ndarray:
    """For each block, half the covariance (K, K) of the components' changes, over exchanges and all tasks."""
    if isinstance(function.basis, LinearBasis):  # all exchanges then come to the feature's centred part of z
        scaled = function.scaling.apply(inputs)
        scaled -= scaled.mean(axis=0)
        changes = ((scaled[:, block] @ function.shared[block], len(inputs)) for block in blocks)
    else:
        before = function.components(rows := at_most(EXCHANGES, inputs))
        changes = ((function.components(after) - before[taker], 2 * n) for taker, after, n in exchanges(rows, blocks))
    return np.array([change.T @ change / n for change, n in changes]) * second_moment(function.factors)
