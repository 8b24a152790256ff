"""A mean-reverting random walk for each series, integrated out in time linear in its length.

The walk is a stationary Ornstein-Uhlenbeck process. With ρ_i its correlation between a row and the one before, the
differences r_i − ρ_i r_{i−1} have a tridiagonal covariance B. So with B = LLᵀ, R = L⁻¹D gives the Kalman filter's
standardised innovations.
"""

from __future__ import annotations

import math

import numpy as np

from tlmtl.core.by_key import Matrix, table_and_index
from tlmtl.core.partition import Partition
from tlmtl.native import native

_WIDEST_RANGE = 1e11  # of the variances within one series. Beyond it their differences would have no digits left


class Timeline:
    """m rows in order of series, and within those of time."""

    def __init__(self, series: Partition, times: np.ndarray) -> None:
        self.series, self.order = series, np.lexsort((times, series.index))
        self.times, self.index = times[self.order], series.index[self.order]
        self.is_first = np.r_[True, np.diff(self.index) != 0]
        self.gaps = np.where(self.is_first, np.inf, np.diff(self.times, prepend=0))
        self._distinct_gaps, self._gap = np.unique(self.gaps, return_inverse=True)

    def transitions(self, timescale: float) -> tuple[np.ndarray, np.ndarray]:
        """ρ_i, and the variance of what is new at each row, in a walk that gains variance 1 over a short step."""
        gaps = self._distinct_gaps / timescale
        return np.exp(-gaps).take(self._gap), (-np.expm1(-2 * gaps) * timescale / 2).take(self._gap)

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
        self._noise = np.minimum(noise, _WIDEST_RANGE * least[np.cumsum(timeline.is_first) - 1])
        self._steps, (self._variance, self._gain, self._carry) = steps * scale**2, np.empty((3, len(noise)))
        _factorise(self._steps, self._noise, self._memory, self._variance, self._gain, self._carry)

    def whiten(self, values: Matrix) -> np.ndarray:
        """R values, for values (m, c). Each innovation stands at its own row."""
        return _filtered(values, self._timeline.order, self._memory, self._gain, self._carry)

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        """Dᵀ L⁻ᵀ values: each of the two runs backwards in time."""
        order, zeros = self._timeline.order[::-1], np.zeros(len(values))
        memory, carry = (np.r_[0, each[:0:-1]] for each in (self._memory, self._carry / self._gain))
        solved = _filtered(values, order, zeros, self._gain[::-1], carry * self._gain[::-1])
        return _filtered(solved, order, memory, zeros + 1, zeros)

    def log_density(self, residual: np.ndarray) -> float:
        """Of a residual (m,) that holds the walk and the noise, up to a constant."""
        return float(-np.sum(self.whiten(residual[:, None]) ** 2) / 2 + np.log(self._gain).sum())

    def draw(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        """The walk (m,), by filtering forwards and sampling backwards."""
        order, walk = self._timeline.order, np.empty(len(residual))
        path, scores = residual[order], rng.standard_normal(len(residual))
        _sample(self._steps, self._noise, self._memory, self._variance, scores, path)
        walk[order] = path
        return walk


def _filtered(values: Matrix, order: np.ndarray, memory: np.ndarray, gain: np.ndarray, carry: np.ndarray) -> np.ndarray:
    """u_i = gain_i (v_i − memory_i v_{i−1}) + carry_i u_{i−1}, where i counts the rows of values (m, c) in order."""
    found = np.zeros(values.shape)
    order, memory, gain, carry = map(np.ascontiguousarray, (order, memory, gain, carry))
    _filter(*table_and_index(values), order, memory, gain, carry, found)
    return found


@native
def _filter(
    table: np.ndarray,
    index: np.ndarray,
    order: np.ndarray,
    memory: np.ndarray,
    gain: np.ndarray,
    carry: np.ndarray,
    found: np.ndarray,
) -> None:
    for i in range(len(order)):
        row, last = order[i], order[i - 1]
        now, before = (index[row], index[last]) if len(index) else (row, last)
        kept, scale, carried = memory[i], gain[i], carry[i]
        for j in range(table.shape[1]):
            found[row, j] = scale * (table[now, j] - kept * table[before, j]) + carried * found[last, j]


@native
def _factorise(
    steps: np.ndarray, noise: np.ndarray, memory: np.ndarray, variance: np.ndarray, gain: np.ndarray, carry: np.ndarray
) -> None:
    """The walk's variance given the rows up to each one, and from it the filter that applies L⁻¹."""
    last_variance, last_noise, last_gain = 0.0, 0.0, 0.0
    for i in range(len(steps)):
        ahead = steps[i] + memory[i] ** 2 * last_variance
        variance[i], gain[i] = ahead * noise[i] / (ahead + noise[i]), 1 / math.sqrt(ahead + noise[i])
        carry[i] = gain[i] * memory[i] * last_noise * last_gain
        last_variance, last_noise, last_gain = variance[i], noise[i], gain[i]


@native
def _sample(
    steps: np.ndarray, noise: np.ndarray, memory: np.ndarray, variance: np.ndarray, scores: np.ndarray, path: np.ndarray
) -> None:
    """`path` starts as the residual, becomes the walk's mean given the rows up to each one, and ends as the draw."""
    for i in range(len(path)):
        ahead = memory[i] * path[i - 1]
        path[i] = ahead + variance[i] / noise[i] * (path[i] - ahead)
    for i in range(len(path) - 1, -1, -1):
        after = (i + 1) % len(path)  # after a series' last row comes a first one, which has no memory
        spread = steps[after] + memory[after] ** 2 * variance[i] + 1e-300
        path[i] += memory[after] * variance[i] / spread * (path[after] - memory[after] * path[i])
        path[i] += math.sqrt(variance[i] * (steps[after] / spread if memory[after] else 1)) * scores[i]


def bridge(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A walk of variance 1, given its values so many timescales away: the weight of each, and the variance left."""
    new_before, new_after = -np.expm1(-2 * before), -np.expm1(-2 * after)
    both = -np.expm1(-2 * (before + after)) + 1e-300
    return np.exp(-before) * new_after / both, np.exp(-after) * new_before / both, new_before * new_after / both
