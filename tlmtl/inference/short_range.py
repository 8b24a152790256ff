"""Finding a few features along which the residuals vary over a short range, as they may in time or in space.

Inputs that are close in those features are far apart in the others. So a kernel that treats all features alike gives
them no covariance, and no gradient leads to it. This search gives Adam a start.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri
from scipy.stats import rankdata

_MIN_INPUTS, _MAX_INPUTS, _MAX_SEARCHED, _MAX_COLUMNS = 200, 10_000, 40, 4
_NEIGHBOURS, _INPUTS_PER_CELL = 16, 4
_MIN_SCORE, _MIN_SCORE_GAIN = 5.0, 1.0  # standard errors: of the start, and what each further column must add


class ShortRange(NamedTuple):
    columns: list[int]
    score: float  # Moran's I among nearest neighbours in those columns, over its standard error
    distance: float  # to the farthest of those neighbours


def short_range(points: np.ndarray, residuals: np.ndarray, relevance: np.ndarray) -> ShortRange | None:
    """Forward selection of the columns of points (n, e) in which neighbours' residuals (n,) are most alike.

    Of many columns, only those of the highest `relevance` (e,) are searched. One column alone is left to its random
    walk, and all together to the kernel as it stands.
    """
    points, residuals = points[:_MAX_INPUTS], residuals[:_MAX_INPUTS]
    searched = [int(column) for column in np.argsort(-relevance, kind="stable")[:_MAX_SEARCHED]]
    if len(points) < _MIN_INPUTS or len(searched) < 3:
        return None
    scores = ndtri(rankdata(residuals) / (len(residuals) + 1))
    points = points + 1e-6 * np.random.default_rng(0).standard_normal(points.shape)  # ties would all pick one neighbour
    starts = _best_column(points, searched, scores), _best_pair(points, searched, scores)
    best = max((_among_neighbours(points, columns, scores) for columns in starts), key=lambda one: one.score)
    if best.score < _MIN_SCORE:
        return None
    found = best
    while len(found.columns) < min(_MAX_COLUMNS, len(searched) - 1):
        wider = ([*found.columns, column] for column in searched if column not in found.columns)
        found = max((_among_neighbours(points, columns, scores) for columns in wider), key=lambda one: one.score)
        if found.score >= best.score + _MIN_SCORE_GAIN:
            best = found
        elif len(found.columns) > 2:  # one column may lack two others, as a season's sine does its cosine and the year
            break
    return best if len(best.columns) > 1 else None


def _best_column(points: np.ndarray, columns: list[int], scores: np.ndarray) -> list[int]:
    """By the products of scores that lie near each other in its order. It sees shorter ranges than a grid can."""

    def likeness(column: int) -> float:
        ordered = scores[points[:, column].argsort()]
        return float(ordered[1:] @ np.convolve(ordered, np.ones(_NEIGHBOURS))[: len(ordered) - 1])

    return [max(columns, key=likeness)]


def _best_pair(points: np.ndarray, columns: list[int], scores: np.ndarray) -> list[int]:
    """By the cells of a grid, which are far quicker to find than neighbours. Ripples need show in neither alone."""
    n_bins = int(np.sqrt(len(points) / _INPUTS_PER_CELL))
    bins = {column: points[:, column].argsort().argsort() * n_bins // len(points) for column in columns}

    def likeness(pair: tuple[int, int]) -> float:
        cell = bins[pair[0]] * n_bins + bins[pair[1]]
        sums, counts = np.bincount(cell, scores), np.bincount(cell)
        return float((sums @ sums - scores @ scores) / np.sqrt(counts @ counts - len(cell)))

    return list(max(combinations(columns, 2), key=likeness))


def _among_neighbours(points: np.ndarray, columns: list[int], scores: np.ndarray) -> ShortRange:
    """At the number of neighbours that shows it best."""
    distances, nearest = KDTree(points[:, columns]).query(points[:, columns], range(2, 2 + _NEIGHBOURS))
    n_pairs = len(scores) * np.arange(1, 1 + _NEIGHBOURS)
    by_count = np.cumsum(scores @ scores[nearest]) / np.sqrt(2 * n_pairs)  # most pairs are counted from both ends
    count = np.argmax(by_count)
    return ShortRange(columns, float(by_count[count]), float(np.sqrt(np.mean(distances[:, count] ** 2))))
