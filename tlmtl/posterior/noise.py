"""The variance of a new observation around its mean."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tlmtl.posterior.tables import Table
from tlmtl.posterior.terms import Batch


@dataclass(frozen=True)
class NoiseTrend:
    """The logarithm of a factor of the noise variance is a sum of broken lines, in each feature and in the mean.

    Each is linear in its variable's rank among the training rows, and so is level beyond their range.
    """

    knots: np.ndarray  # (d + 1, Q)
    heights: np.ndarray  # (d + 1, Q)

    @classmethod
    def flat(cls, n_features: int) -> NoiseTrend:
        return cls(*np.zeros((2, n_features + 1, 1)))

    def factor(self, inputs: np.ndarray, record: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """(b,), for cells with these rows of the inputs (n, d) and this mean."""
        *features, level = (
            np.nan_to_num(np.interp(x, *line))
            for x, *line in zip([*inputs.T, mean], self.knots, self.heights, strict=True)
        )
        return np.asarray(np.exp(sum(features, np.zeros(len(inputs)))[record] + level))


@dataclass(frozen=True)
class NormalNoise:
    """A cell's noise variance is the product of a level, its multipliers, a trend, and what gaps add."""

    level: np.ndarray  # (D,)
    multipliers: tuple[Table, ...]  # of width 1
    missing: np.ndarray  # (d,) what the lack of each feature adds, as a share
    trend: NoiseTrend | None = None
    draw_axes: ClassVar[dict[str, int]] = {"level": 0}

    def inflation(self, inputs: np.ndarray, record: np.ndarray, mean: np.ndarray) -> np.ndarray:
        factor = self.trend.factor(inputs, record, mean) if self.trend else 1.0
        return np.asarray(factor * (1 + np.isnan(inputs) @ self.missing)[record])

    def variance(self, batch: Batch, mean: np.ndarray) -> np.ndarray:
        """(b, D), at cells with this posterior mean (b,)."""
        variance = np.outer(self.inflation(batch.inputs, batch.record, mean), self.level)
        for table in self.multipliers:
            variance *= table.mean(batch.keys)[:, :, 0]
        return variance
