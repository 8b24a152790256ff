"""Standardising the columns of a matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Scaling:
    """x ↦ (x − offset)·multiplier. A column that never varied has multiplier 0, so it is ignored."""

    offset: np.ndarray
    multiplier: np.ndarray

    @classmethod
    def identity(cls, size: int) -> Scaling:
        return cls(np.zeros(size), np.ones(size))

    @classmethod
    def of(cls, values: np.ndarray, weight: np.ndarray | None = None) -> Scaling:
        """What gives each column of (n, d) mean 0 and variance 1, over the entries that are not missing."""
        return cls.standard(*mean_and_variance(values, np.ones(len(values)) if weight is None else weight))

    @classmethod
    def standard(cls, mean: np.ndarray, variance: np.ndarray) -> Scaling:
        if not np.isfinite(variance).all():
            raise ValueError("Some values are too large to square in float64. Rescale them, or take logarithms.")
        spread = np.sqrt(variance)
        varies = spread > 16 * np.finfo(float).eps * np.abs(mean)
        return cls(mean, np.divide(1, spread, out=np.zeros_like(spread), where=varies))

    @property
    def spread(self) -> np.ndarray:
        return np.divide(1, self.multiplier, out=np.zeros_like(self.multiplier), where=self.multiplier != 0)

    def apply(self, values: np.ndarray) -> np.ndarray:
        scaled = values - self.offset
        scaled *= self.multiplier
        return scaled

    def invert(self, scaled: np.ndarray) -> np.ndarray:
        return scaled * self.spread + self.offset


def mean_and_variance(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted moments of each column of (n, d), leaving out NaN. A constant or empty column has variance exactly 0."""
    if (missing := np.isnan(values)).any():
        moments = np.zeros((2, values.shape[1], 1))
        for column in np.flatnonzero(~missing.all(axis=0)):
            seen = ~missing[:, column]
            moments[:, column] = mean_and_variance(values[seen, column, None], weight[seen])
        return moments[0, :, 0], moments[1, :, 0]
    share = weight / weight.sum()
    origin = values[np.argmax(share)]
    deviation = values - origin
    with np.errstate(over="ignore", invalid="ignore"):
        shift = share @ deviation
        deviation *= deviation
        return origin + shift, np.maximum(share @ deviation - shift**2, 0)
