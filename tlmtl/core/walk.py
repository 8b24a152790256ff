"""A mean-reverting random walk for each series: a stationary Ornstein-Uhlenbeck process."""

from __future__ import annotations

import numpy as np

from tlmtl.core.partition import Partition


class Timeline:
    """m rows in order of series, and within those of time."""

    def __init__(self, series: Partition, times: np.ndarray) -> None:
        self.series, self.order = series, np.lexsort((times, series.index))
        self.times, self.index = times[self.order], series.index[self.order]
        self.is_first = np.r_[True, np.diff(self.index) != 0]
        self.gaps = np.where(self.is_first, np.inf, np.diff(self.times, prepend=0))


class Points:
    """The P distinct times of each series, in order. Rows at one time of a series share a point."""

    def __init__(self, line: Timeline) -> None:
        is_new, point = line.gaps > 0, np.empty_like(line.order)
        point[line.order] = np.cumsum(is_new) - 1
        self.rows, self.series, self.times = Partition(point), line.index[is_new], line.times[is_new]
        self.gaps = line.gaps[is_new]

    def transitions(self, timescale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's correlation with the last, and the variance of what is new, if a short step adds variance 1."""
        return np.exp(-self.gaps / timescale), -np.expm1(-2 * self.gaps / timescale) * timescale / 2


def bridge(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A walk of variance 1, given its values so many timescales away: the weight of each, and the variance left."""
    new_before, new_after = -np.expm1(-2 * before), -np.expm1(-2 * after)
    both = -np.expm1(-2 * (before + after)) + 1e-300
    return np.exp(-before) * new_after / both, np.exp(-after) * new_before / both, new_before * new_after / both
