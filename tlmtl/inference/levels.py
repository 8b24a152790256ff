"""The innermost level of the own terms: each series' walk.

All is least squares on *extended rows*. The m rows are scaled to unit noise, and each coefficient adds a row that
observes it as zero, in units of its prior. To integrate a level out is to replace every column by its residuals.
"""

from __future__ import annotations

from collections.abc import Callable

from tlmtl import backend, device
from tlmtl.backend import Tensor
from tlmtl.core.partition import Partition
from tlmtl.inference.layout import TaskChunk
from tlmtl.inference.tridiagonal import tridiagonal

Noise = Callable[[tuple[int, ...]], Tensor]  # what the priors' rows observe: zero for the mean, or a random draw
JITTER = 1e-13  # of a Gram matrix's diagonal, which outweighs its rounding


def factorised(grams: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """R (J, W, W) with RᵀR = (I + gram)⁻¹, and the log determinants' sum. Rounding is relative to `sizes` (J, W)."""
    device.diagonals(grams)[:] += 1 + JITTER * sizes
    roots = backend.inverse_cholesky(grams)
    return roots, -2 * device.library(roots).log(device.diagonals(roots)).sum()


class WalkLevel:
    """Its precision is tridiagonal. `points` has the rows by point; `memory` and `variance` (P,), the step to each."""

    def __init__(self, points: Partition, root: Tensor, memory: Tensor, variance: Tensor) -> None:
        self._rows, self._root, self._memory, self._variance = points, root, memory, variance
        link, diagonal = (memory / variance)[1:], 1 / variance + points.sum(root**2)
        diagonal[:-1] += link * memory[1:]
        self._precision = tridiagonal(diagonal, -link)
        self.log_determinant = self._precision.log_determinant + device.library(root).log(variance).sum()

    def chunk(self, chunk: TaskChunk) -> WalkLevel:
        """For some whole series."""
        root = device.take(self._root, chunk.rows)
        return WalkLevel(chunk.by_point, root, self._memory[chunk.points], self._variance[chunk.points])

    def extend(self, values: Tensor, noise: Noise | None = None) -> Tensor:
        xp, memory, scale = device.library(values), self._memory[1:, None], self._variance[:, None] ** 0.5
        right = self._rows.weighted_sum(self._root, values)
        if noise:
            prior = noise(right.shape)
            right += prior / scale
            right[:-1] -= memory * (prior / scale)[1:]
        walk = self._precision.solve(right)
        found = xp.empty((len(values) + len(walk), walk.shape[1]), dtype=walk.dtype, device=walk.device)
        rows, steps = found[: len(values)], found[len(values) :]
        fitted = self._rows.spread(walk)
        fitted *= self._root[:, None]  # in place, as these may be the whole pool
        xp.subtract(values, fitted, out=rows)
        steps[0] = 0
        xp.multiply(walk[:-1], memory, out=steps[1:])
        steps -= walk
        steps /= scale
        if noise:
            steps += prior
        return found

    def leverage(self) -> Tensor:
        """The posterior variance of what this level fits to each extended row."""
        (variance, covariance), memory = self._precision.inverse_bands(), self._memory[1:]
        of_steps = 1 * variance
        of_steps[1:] += memory * (memory * variance[:-1] - 2 * covariance)
        parts = self._root**2 * self._rows.spread(variance), of_steps / self._variance
        return device.library(variance).concatenate(parts)
