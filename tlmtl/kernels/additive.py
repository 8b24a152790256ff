"""The functions of x that the model is built from: lines, ramps along single features, and Matérn kernels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.kernels.features import whitening
from tlmtl.kernels.functions import kernel_matrix
from tlmtl.kernels.time import TimeBasis
from tlmtl.kernels.warp import Warp

JITTER = 1e-5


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
        heights = warped.take(self.column, axis=1)
        heights -= self.start
        heights /= self.width
        return np.asarray(np.clip(heights, 0, 1, out=heights))


@dataclass(frozen=True)
class Matern:
    """A Matérn-3/2 kernel at c centres. In a migrated model a second one, of a shorter range, is added to it."""

    inverse_length_scales: np.ndarray  # (e,)
    centres: np.ndarray  # (c, e), times those
    variances: np.ndarray  # (2,)
    ratio: float  # of their squared ranges

    def evaluate(self, warped: np.ndarray) -> Tensor:
        return self._at(warped * self.inverse_length_scales)

    @cached_property
    def whitener(self) -> np.ndarray:
        """R (c, c), such that k(x, centres) R are Nyström's features."""
        gram = backend.to_numpy(self._at(self.centres))
        return whitening(gram + JITTER * self.variances.sum() * np.eye(len(gram)))[1]

    def unexplained(self, warped: np.ndarray) -> np.ndarray:
        """k(x, x) less what those features hold of it, (n,)."""
        features = backend.as_numpy(self.evaluate(warped) @ backend.tensor(self.whitener))
        return np.maximum(self.variances.sum() - np.einsum("ij,ij->i", features, features), 0)

    def _at(self, scaled: np.ndarray) -> Tensor:
        values = kernel_matrix("matern", scaled, self.centres, 1.0) * float(self.variances[0])
        if self.variances[1]:
            values += kernel_matrix("matern", scaled, self.centres, self.ratio) * float(self.variances[1])
        return values


@dataclass(frozen=True)
class AdditiveBasis:
    """The e warped columns, then q ramps, then any functions of time, then each kernel at its centres."""

    warp: Warp
    ramps: Ramps
    walk_variance: np.ndarray  # (e,) that each column's random walk gains over a unit of distance
    kernels: tuple[Matern, ...]
    time: TimeBasis | None = None

    def evaluate(self, inputs: np.ndarray) -> Tensor:
        warped = self.warp.apply(inputs)
        of_time = [self.time.evaluate(inputs)] if self.time else []
        explicit = backend.tensor(np.hstack([warped, self.ramps.evaluate(warped), *of_time]))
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
