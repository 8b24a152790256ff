"""The innermost level of the own terms: each series' walk.

All is least squares on *extended rows*. The m rows are scaled to unit noise, and each coefficient adds a row that
observes it as zero, in units of its prior. To integrate a level out is to replace every column by its residuals.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_banded
from scipy.linalg.lapack import dpttrf, dpttrs

from tlmtl import backend
from tlmtl.core.partition import Partition
from tlmtl.inference.layout import TaskChunk

Noise = Callable[[tuple[int, ...]], np.ndarray]  # what the priors' rows observe: zero for the mean, or a random draw
JITTER = 1e-13  # of a Gram matrix's diagonal, which outweighs its rounding


def factorised(grams: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, float]:
    """R (J, W, W) with RᵀR = (I + gram)⁻¹, and the log determinants' sum. Rounding is relative to `sizes` (J, W)."""
    np.einsum("jww->jw", grams)[:] += 1 + JITTER * sizes
    roots = backend.inverse_cholesky(grams)
    return roots, -2 * float(np.log(np.einsum("jww->jw", roots)).sum())


class WalkLevel:
    """Its precision is tridiagonal. `points` has the rows by point; `memory` and `variance` (P,), the step to each."""

    def __init__(self, points: Partition, root: np.ndarray, memory: np.ndarray, variance: np.ndarray) -> None:
        self._rows, self._root, self._memory, self._scale = points, root[:, None], memory[:, None], variance**0.5
        link = (memory / variance)[1:]
        self._diagonal = 1 / variance + np.r_[link * memory[1:], 0] + points.sum(root**2)
        self._link = link if len(link) else np.zeros(1)  # LAPACK wants one even for a single point
        self._pivots, self._ratios, _ = dpttrf(self._diagonal, -self._link)
        self.log_determinant = float(np.log(self._pivots * variance).sum())

    def chunk(self, chunk: TaskChunk) -> WalkLevel:
        """For some whole series."""
        return WalkLevel(
            chunk.by_point, self._root[chunk.rows, 0], self._memory[chunk.points, 0], self._scale[chunk.points] ** 2
        )

    def extend(self, values: np.ndarray, noise: Noise | None = None) -> np.ndarray:
        right, scale, m = self._rows.weighted_sum(self._root[:, 0], values), self._scale[:, None], len(values)
        if noise:
            prior = noise(right.shape)
            right += prior / scale - np.roll(self._memory * prior / scale, -1, axis=0)
        walk = np.ascontiguousarray(dpttrs(self._pivots, self._ratios, right)[0])
        rows, steps = np.split(found := np.empty((m + len(walk), walk.shape[1])), [m])
        np.take(walk, self._rows.index, axis=0, out=rows, mode="clip")  # in place, as these may be the whole pool
        rows *= self._root
        np.subtract(values, rows, out=rows)
        steps[0] = 0
        np.multiply(walk[:-1], self._memory[1:], out=steps[1:])
        steps -= walk
        steps /= scale
        if noise:
            steps += prior
        return found

    def leverage(self) -> np.ndarray:
        """The posterior variance of what this level fits to each extended row."""
        backwards = dpttrf(self._diagonal[::-1], -self._link[::-1])[0][::-1]
        variance, memory = 1 / (self._pivots + backwards - self._diagonal), self._memory[:, 0]
        covariance = np.r_[0, -self._ratios[: len(variance) - 1] * variance[1:]]
        of_step = variance + memory * (memory * np.roll(variance, 1) - 2 * covariance)
        return np.r_[self._root[:, 0] ** 2 * variance[self._rows.index], of_step / self._scale**2]

    def values(self, steps: np.ndarray) -> np.ndarray:
        """The walk (P, c) that has these standardised steps."""
        bands = np.array([np.ones(len(steps)), -np.roll(self._memory[:, 0], -1)])
        return np.asarray(solve_banded((1, 0), bands, steps * self._scale[:, None]))
