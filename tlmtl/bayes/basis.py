"""The functions of x that the model is built from, and their rotation into a feature map φ.

The kernel is a weighted sum of a constant, a line for each feature, a random walk along each feature's quantiles
(which gives steps, as trees do), and Matérn kernels of two ranges that share one length scale for each feature.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.bayes.warp import Warp
from tlmtl.kernels import kernel_matrix, row_blocks, whitening

JITTER = 1e-5
_AXES_SAMPLE = 30_000


@dataclass(frozen=True)
class Ramps:
    """q functions that each rise from 0 to 1 between two neighbouring knots of one column."""

    column: np.ndarray  # (q,)
    start: np.ndarray  # (q,)
    width: np.ndarray  # (q,)

    @classmethod
    def of(cls, warped: np.ndarray, counts: np.ndarray) -> Ramps:
        """At most counts[j] ramps for column j, each over an equal share of the rows."""
        parts = [np.zeros((3, 0))]
        for column in np.flatnonzero(counts):
            knots = np.unique(warped[:, column])
            if len(knots) > counts[column] + 1:
                levels = np.linspace(0, 1, counts[column] + 1)
                knots = np.unique(np.quantile(warped[:, column], levels, method="nearest"))
            parts.append(np.stack([np.full(len(knots) - 1, column), knots[:-1], np.diff(knots)]))
        columns, start, width = np.hstack(parts)
        return cls(columns.astype(int), start, width)

    @property
    def share(self) -> np.ndarray:
        """The prior variance of each ramp's height in a walk whose values have variance 1."""
        return 6 / np.bincount(self.column)[self.column]

    def evaluate(self, warped: np.ndarray) -> np.ndarray:
        return np.clip((warped[:, self.column] - self.start) / self.width, 0, 1)


@dataclass(frozen=True)
class Matern:
    """The sum of two Matérn-3/2 kernels, of a long and a short range, at c centres."""

    stretch: np.ndarray  # (e,) one over each column's length scale
    centres: np.ndarray  # (c, e), stretched
    variances: np.ndarray  # (2,)
    ratio: float  # of their squared ranges

    def evaluate(self, warped: np.ndarray) -> Tensor:
        return self._at(warped * self.stretch)

    @cached_property
    def whitener(self) -> np.ndarray:
        """R (c, c), such that k(x, centres) R are Nyström's features."""
        gram = backend.to_numpy(self._at(self.centres))
        return whitening(gram + JITTER * self.variances.sum() * np.eye(len(gram)))[1]

    def unexplained(self, warped: np.ndarray) -> np.ndarray:
        """k(x, x) less what those features hold of it, (n,)."""
        features = tl.to_numpy(self.evaluate(warped) @ backend.tensor(self.whitener))
        return np.maximum(self.variances.sum() - np.einsum("ij,ij->i", features, features), 0)

    def _at(self, stretched: np.ndarray) -> Tensor:
        values = kernel_matrix("matern", stretched, self.centres, 1.0) * float(self.variances[0])
        if self.variances[1]:
            values += kernel_matrix("matern", stretched, self.centres, self.ratio) * float(self.variances[1])
        return values


@dataclass(frozen=True)
class BlendBasis:
    """The e warped columns, then q ramps, then each kernel at its centres."""

    warp: Warp
    ramps: Ramps
    walk_variance: np.ndarray  # (e,) that each column's random walk gains over a unit of distance
    kernels: tuple[Matern, ...]

    def evaluate(self, inputs: np.ndarray) -> Tensor:
        warped = self.warp.apply(inputs)
        explicit = backend.tensor(np.hstack([warped, self.ramps.evaluate(warped)]))
        return tl.concatenate([explicit, *(kernel.evaluate(warped) for kernel in self.kernels)], axis=1)

    def unexplained(self, inputs: np.ndarray) -> np.ndarray:
        """The prior variance (n,) that the basis cannot express: far from the centres, and past the last knots."""
        warped, ramps = self.warp.apply(inputs), self.ramps
        low, high = np.full((2, warped.shape[1]), [[np.inf], [-np.inf]])
        np.minimum.at(low, ramps.column, ramps.start)
        np.maximum.at(high, ramps.column, ramps.start + ramps.width)
        beyond = np.where(low <= high, np.maximum(low - warped, warped - high), 0.0)
        variance = np.maximum(beyond, 0) @ self.walk_variance
        return np.asarray(variance + sum(kernel.unexplained(warped) for kernel in self.kernels))


class Axes(NamedTuple):
    """φ(x) = basis(x) @ projection + constant, on the principal axes of the training inputs."""

    basis: BlendBasis
    mean: np.ndarray  # (p,) of the basis
    projection: np.ndarray  # (p, r)
    constant: np.ndarray  # (r,) φ where the basis is at its mean

    @classmethod
    def of(cls, basis: BlendBasis, spreads: np.ndarray, inputs: np.ndarray, weight: np.ndarray, least: float) -> Axes:
        """Rotate, and drop axes whose weighted sum of squares is under `least`: the data say nothing about them.

        `spreads` holds the prior spread of each column and ramp, and last that of the constant.
        """
        step = 1 + len(inputs) // _AXES_SAMPLE
        inputs, weight, explicit = inputs[::step], weight[::step] * step, len(spreads) - 1
        dtype = np.float64 if len(inputs) <= 300 else np.float32
        values = np.concatenate([_block(basis, inputs[block], dtype) for block in row_blocks(len(inputs), 4000)])
        mean = values.mean(axis=0, dtype=float)
        values -= mean.astype(dtype)
        whitener = scipy.linalg.block_diag(np.zeros((0, 0)), *(kernel.whitener for kernel in basis.kernels))
        plain = np.hstack([values[:, :explicit], np.ones((len(values), 1), dtype)]) * spreads.astype(dtype)
        values = np.hstack([plain, values[:, explicit:] @ whitener.astype(dtype)])
        values *= np.sqrt(weight).astype(dtype)[:, None]
        axes = _principal_axes(values, least)
        projection = np.vstack([spreads[:-1, None] * axes[:explicit], whitener @ axes[explicit + 1 :]])
        return cls(basis, mean, projection, spreads[-1] * axes[explicit])

    def matrix(self, inputs: np.ndarray, dtype: type) -> np.ndarray:
        """Φ, (n, r)."""
        matrix: np.ndarray = np.empty((len(inputs), len(self.constant)), dtype)
        projection = backend.tensor(self.projection, dtype)
        mean: np.ndarray = self.mean.astype(dtype)
        for block in row_blocks(len(inputs), 2 * len(mean)):
            centred = backend.tensor(_block(self.basis, inputs[block], dtype) - mean, dtype)
            matrix[block] = tl.to_numpy(centred @ projection)
        matrix += self.constant.astype(dtype)
        return matrix


def _block(basis: BlendBasis, inputs: np.ndarray, dtype: type) -> np.ndarray:
    return np.asarray(tl.to_numpy(basis.evaluate(inputs)), dtype)


def _principal_axes(values: np.ndarray, least: float) -> np.ndarray:
    """The right singular vectors whose squared singular value is above `least`, from the smaller Gram matrix."""
    wide = len(values) < values.shape[1]
    strength, axes = scipy.linalg.eigh(values @ values.T if wide else values.T @ values, driver="evd")
    keep = strength >= min(max(least, np.finfo(values.dtype).eps * strength[-1], 1e-12 * strength[-1]), strength[-1])
    axes = values.T @ (axes[:, keep] / np.sqrt(strength[keep])) if wide else axes[:, keep]
    return np.asarray(axes * np.sign(np.cos(np.arange(len(axes))) @ axes + 1e-30), dtype=float)
