"""How the noise grows with the features and with the level. Like the kernel, it is set in the warm-up."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.priors import NOISE_SLOPE_SCALE
from tlmtl.posterior.noise import NoiseTrend

_RANKS = np.linspace(0, 1, 17)
_STEPS, _MOST_ROWS = 8, 5000


def noise_trend_of(inputs: np.ndarray, record: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> NoiseTrend:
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
    return NoiseTrend(knots, slopes[:, None] * (_RANKS - centres[:, None]))
