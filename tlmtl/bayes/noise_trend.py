"""How the noise grows with the features and with the level. Like the kernel, it is set in the warm-up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tlmtl.bayes.priors import NOISE_SLOPE_SCALE

_RANKS = np.linspace(0, 1, 17)
_STEPS, _MOST_ROWS = 8, 5000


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

    @classmethod
    def of(cls, inputs: np.ndarray, record: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> NoiseTrend:
        """A gamma regression of the rows' squared standard scores, at the mode under a Cauchy prior on its slopes."""
        rows = slice(None, None, 1 + len(record) // _MOST_ROWS)
        columns = np.column_stack([inputs[record[rows]], mean[rows]]).T
        knots = np.array([np.quantile(np.r_[0] if np.isnan(x).all() else x[~np.isnan(x)], _RANKS) for x in columns])
        ranks = np.array([np.interp(x, at, _RANKS) for x, at in zip(columns, knots, strict=True)])
        centres = np.nansum(ranks, axis=1) / np.maximum(np.sum(~np.isnan(ranks), axis=1), 1)
        design, slopes = np.nan_to_num(ranks.T - centres), np.zeros(len(columns))
        information, prior = design.T @ design / 2, np.ones(len(columns))
        for _ in range(_STEPS):
            ratios = squares[rows] * np.exp(-design @ slopes) + 1e-300
            gradient = (ratios / ratios.mean() - 1) @ design / 2 - prior * slopes
            step = np.linalg.solve(information + np.diag(prior), gradient)
            slopes = slopes + step / max(np.abs(design @ step).max() / 2, 1)
            prior = 2 / (NOISE_SLOPE_SCALE**2 + slopes**2)
        return cls(knots, slopes[:, None] * (_RANKS - centres[:, None]))

    def factor(self, inputs: np.ndarray, record: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """(b,), for cells with these rows of the inputs (n, d) and this mean."""
        *features, level = (
            np.nan_to_num(np.interp(x, *line))
            for x, *line in zip([*inputs.T, mean], self.knots, self.heights, strict=True)
        )
        return np.asarray(np.exp(sum(features, np.zeros(len(inputs)))[record] + level))
