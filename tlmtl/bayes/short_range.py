"""Finding a few features along which the residuals vary over a short range, as they may in time or in space.

Inputs that are close in those features are far apart in the others. So a kernel that treats all features alike gives
them no covariance, and no gradient leads to it. This search gives Adam a start.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri
from scipy.stats import rankdata

_NEIGHBOURS, _MOST_INPUTS, _MOST_COLUMNS = 16, 2500, 4
_CLEAR, _BETTER = 4.5, 1.0  # standard errors: of the first column, and what each further one must add


class ShortRange(NamedTuple):
    columns: list[int]
    score: float  # Moran's I among nearest neighbours in those columns, over its standard error
    distance: float  # to the farthest of those neighbours


def short_range(points: np.ndarray, residuals: np.ndarray) -> ShortRange | None:
    """Forward selection of the columns of points (n, e) in which neighbours' residuals (n,) are most alike.

    One column alone is left to its random walk, and all together to the kernel as it stands.
    """
    points, residuals = points[:_MOST_INPUTS], residuals[:_MOST_INPUTS]
    if len(points) < 10 * _NEIGHBOURS or points.shape[1] < 3:
        return None
    scores = ndtri(rankdata(residuals) / (len(residuals) + 1))
    points = points + 1e-6 * np.random.default_rng(0).standard_normal(points.shape)  # ties would all pick one neighbour
    first = [_along(column, scores) for column in points.T]
    best = ShortRange([int(np.argmax(first))], max(first), 0.0)
    while best.score > _CLEAR and len(best.columns) < min(_MOST_COLUMNS, points.shape[1] - 1):
        wider = ([*best.columns, column] for column in range(points.shape[1]) if column not in best.columns)
        found = max((_among_neighbours(points, columns, scores) for columns in wider), key=lambda one: one.score)
        if found.score < best.score + _BETTER:
            break
        best = found
    return best if len(best.columns) > 1 else None


def _along(column: np.ndarray, scores: np.ndarray) -> float:
    """The score for one column, where sorting finds the neighbours."""
    ordered = scores[np.argsort(column)]
    return float(
        _cumulative(np.array([ordered[lag:] @ ordered[:-lag] for lag in range(1, 1 + _NEIGHBOURS)]), len(scores)).max()
    )


def _among_neighbours(points: np.ndarray, columns: list[int], scores: np.ndarray) -> ShortRange:
    distances, nearest = KDTree(points[:, columns]).query(points[:, columns], range(2, 2 + _NEIGHBOURS))
    by_count = _cumulative(scores @ scores[nearest], 2 * len(scores))  # most pairs are counted from both ends
    count = np.argmax(by_count)
    return ShortRange(columns, float(by_count[count]), float(np.sqrt(np.mean(distances[:, count] ** 2))))


def _cumulative(sums: np.ndarray, variance: float) -> np.ndarray:
    """The standard scores of the first one, two, … of some independent sums."""
    return np.asarray(np.cumsum(sums) / np.sqrt(variance * np.arange(1, 1 + len(sums))))
