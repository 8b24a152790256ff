"""A mean-reverting random walk for each series, integrated out in time linear in its length.

The walk is a stationary Ornstein-Uhlenbeck process. With ρ_i its correlation between a row and the one before, the
differences r_i − ρ_i r_{i−1} have a tridiagonal covariance B. So with B = LLᵀ, R = L⁻¹D gives the Kalman filter's
standardised innovations, with no loop over times.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from tlmtl.core.partition import Matrix, Partition

_BLOCK_ELEMENTS = 40_000
_WIDEST_RANGE = 1e11  # of the variances within one series. Beyond it their differences would have no digits left


class Timeline:
    """m rows in order of series, and within those of time."""

    def __init__(self, series: Partition, times: np.ndarray) -> None:
        self.series, self.order = series, np.lexsort((times, series.index))
        self.times, self.index = times[self.order], series.index[self.order]
        self.is_first = np.r_[True, np.diff(self.index) != 0]
        self.gaps = np.where(self.is_first, np.inf, np.diff(self.times, prepend=0))
        self.position = np.argsort(self.order)

    def blocks(self, width: int) -> list[slice]:
        """Runs of whole series, few enough that so many columns of them stay in the cache."""
        firsts = np.flatnonzero(self.is_first)
        starts = firsts[np.unique(firsts * width // _BLOCK_ELEMENTS, return_index=True)[1]]
        return [slice(*ends) for ends in pairwise([*starts, len(self.order)])]

    def transitions(self, timescale: float) -> tuple[np.ndarray, np.ndarray]:
        """ρ_i, and the variance of what is new at each row, in a walk that gains variance 1 over a short step."""
        return np.exp(-self.gaps / timescale), -np.expm1(-2 * self.gaps / timescale) * timescale / 2

    def squared_scores(self, values: np.ndarray, timescale: float) -> tuple[np.ndarray, np.ndarray]:
        """For each series, the sum of squares of a walk's (m,) standardised steps, and their number."""
        (memory, variance), values, size = self.transitions(timescale), values[self.order], len(self.series)
        squares = (values - memory * np.roll(values, 1)) ** 2 / np.where(variance > 0, variance, np.inf)
        return np.bincount(self.index, squares, size), np.bincount(self.index, variance > 0, size)


class Filtered:
    """Rows with independent noise of these precisions (m,), and a walk of these scales (series,) integrated out."""

    def __init__(self, timeline: Timeline, precision: np.ndarray, scale: np.ndarray, timescale: float) -> None:
        self._timeline, (self._memory, steps) = timeline, timeline.transitions(timescale)
        noise, scale = 1 / precision[timeline.order], scale[timeline.index]
        least = np.minimum.reduceat(noise + scale**2, np.flatnonzero(timeline.is_first))
        self._noise = noise = np.minimum(noise, _WIDEST_RANGE * least[np.cumsum(timeline.is_first) - 1])
        self._steps, carried = steps * scale**2, self._memory * np.roll(noise, 1)
        diagonal = (self._steps + noise + self._memory * carried) * (1 + 1e-14)
        variances, lower, _ = lapack.dpttrf(np.r_[diagonal, 1], np.r_[-carried[1:], 0])
        self._root, self._band = np.sqrt(variances[:-1])[:, None], np.asfortranarray([np.ones(len(lower)), lower])

    def whiten(self, values: Matrix) -> np.ndarray:
        """R values, for values (m, c). Each innovation stands at its own row."""
        whitened = np.empty(values.shape)
        for block in self._timeline.blocks(values.shape[1]):
            rows = self._timeline.order[block]
            part = values.take(rows, axis=0)
            part[1:] -= self._memory[block][1:, None] * part[:-1]
            whitened[rows] = _solved(self._band[:, block], part, "N") / self._root[block]
        return whitened

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        values = _solved(self._band, values.take(self._timeline.order, axis=0) / self._root, "T")
        values[:-1] -= self._memory[1:, None] * values[1:]
        return values.take(self._timeline.position, axis=0)

    def log_density(self, residual: np.ndarray) -> float:
        """Of a residual (m,) that holds the walk and the noise, up to a constant."""
        return float(-np.sum(self.whiten(residual[:, None]) ** 2) / 2 - np.log(self._root).sum())

    def draw(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        """The walk (m,), by Matheron's rule. It is the residual less a draw of the noise."""
        position, scores = self._timeline.position, rng.standard_normal((2, len(residual)))
        band = np.asfortranarray([np.ones(len(residual)), np.r_[-self._memory[1:], 0]])
        walk = _solved(band, (np.sqrt(self._steps) * scores[0])[:, None], "N")[position, 0]
        variance = self._noise[position]
        left = residual - walk - np.sqrt(variance) * scores[1]
        return np.asarray(walk + left - variance * self.whiten_transposed(self.whiten(left[:, None]))[:, 0])


def _solved(band: np.ndarray, values: np.ndarray, transpose: str) -> np.ndarray:
    """For a unit lower bidiagonal matrix in LAPACK's band form."""
    return np.asarray(lapack.dtbtrs(band, values, "L", transpose, "U")[0])


def bridge(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A walk of variance 1, given its values so many timescales away: the weight of each, and the variance left."""
    new_before, new_after = -np.expm1(-2 * before), -np.expm1(-2 * after)
    both = -np.expm1(-2 * (before + after)) + 1e-300
    return np.exp(-before) * new_after / both, np.exp(-after) * new_before / both, new_before * new_after / both
