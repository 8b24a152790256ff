"""Each row's dispersion: its task's, times a trend and what its missing features add."""

from __future__ import annotations

import numpy as np

from tlmtl.likelihoods import Expected, Family, LinkFamily
from tlmtl.model import priors
from tlmtl.model.design import Design
from tlmtl.model.series import Series
from tlmtl.model.terms import by_labels
from tlmtl.model.variances import Variances, without_negatives
from tlmtl.posterior.noise import NoiseTrend

_RANKS = np.linspace(0, 1, 17)
_STEPS, _MAX_ROWS = 8, 5000
_START = 0.3


class Dispersion:
    """A task's own is its `variances` in its squared `unit`, plus a `floor`."""

    def __init__(self, design: Design, family: Family, series: Series | None, by_task: bool) -> None:
        self._design, self.is_normal, ones = design, not isinstance(family, LinkFamily), np.ones(len(design.tasks))
        multipliers = by_labels(design, design.modes)
        if not by_task and len(design.modes) > 1:
            del multipliers[design.modes]
        self.variances = Variances(_START, priors.PRIOR_DF, multipliers=multipliers)
        self.unit, self.floor, self.factor = ones, 0 * ones, np.ones(len(design))
        self.trend, self.missing = NoiseTrend.flat(design.rows.inputs.shape[1]), np.zeros(design.rows.inputs.shape[1])
        if isinstance(family, LinkFamily):
            if not family.learns_dispersion:
                self.variances = Variances(1.0, prior_df=0, multipliers=multipliers if family.has_dispersion else None)
            return
        rounding = _rounding(design)
        if series:  # a series is never rounded by more than its steps
            self.unit = series.unit[design.tasks.first]
            rounding = np.minimum(rounding, series.unit**2 / 3)
        self.floor = design.tasks.mean(rounding)
        self.floor += (self.unit * (priors.MIN_SERIES_NOISE if series else priors.MIN_NOISE)) ** 2
        self.factor = design.count / design.rows.weight

    @property
    def of_tasks(self) -> np.ndarray:
        return np.asarray(self.variances.values[:, 0] * self.unit**2 + self.floor)

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.of_tasks[self._design.tasks.index] * self.factor)

    def evidence(self, expected: Expected) -> tuple[np.ndarray, np.ndarray]:
        share, tasks = 1 - self.floor / self.of_tasks, self._design.tasks
        squares, freedom = without_negatives(tasks.sum(expected.squares), tasks.sum(expected.freedom))
        return (share * squares)[:, None], (share * freedom)[:, None]

    def learn_factors(self, mean: np.ndarray, expected: Expected) -> None:
        """The trend and the noise of missing features, from each row's squares and freedom."""
        design, rows = self._design, self._design.spaced(_MAX_ROWS)
        inputs, freedom = design.rows.inputs[design.records.index[rows]], expected.freedom[rows]
        squares = expected.squares[rows] * (self.factor * design.rows.weight / design.count)[rows]
        lacks, missing = np.isnan(inputs), np.ones(inputs.shape[1])
        for _ in range(_STEPS * lacks.any()):
            share = lacks * missing / (total := 1 + lacks @ missing)[:, None]
            ratios = squares / total * freedom.sum() / (np.sum(squares / total) + 1e-300)
            missing *= (ratios @ share + priors.PRIOR_DF) / (freedom @ share + priors.PRIOR_DF * missing)
        missing *= lacks.any(axis=0)
        self.use(_trend(np.c_[inputs, mean[rows]].T, squares / (1 + lacks @ missing), freedom), missing, mean)

    def use(self, trend: NoiseTrend, missing: np.ndarray, mean: np.ndarray) -> None:
        rows, self.trend, self.missing = self._design.rows, trend, missing
        self.factor = trend.factor(rows.inputs, rows.record, mean) * (1 + np.isnan(rows.inputs) @ missing)[rows.record]
        self.factor *= self._design.count / rows.weight


def _rounding(design: Design) -> np.ndarray:
    """A value that many rows share was rounded, to about its distance from the nearest other. Its variance, (m,)."""
    values, value = np.unique(design.rows.y, return_inverse=True)
    gaps = np.r_[np.inf, np.diff(values), np.inf if len(values) > 1 else 0]
    return np.where(np.bincount(value, design.count) > 2, np.minimum(gaps[1:], gaps[:-1]) ** 2 / 12, 0)[value]


def _trend(columns: np.ndarray, squares: np.ndarray, freedom: np.ndarray) -> NoiseTrend:
    """A gamma regression on the variables' ranks, at the mode under a Cauchy prior on its slopes."""
    knots = np.array([np.quantile(np.r_[0] if np.isnan(x).all() else x[~np.isnan(x)], _RANKS) for x in columns])
    ranks = np.array([np.interp(x, at, _RANKS) for x, at in zip(columns, knots, strict=True)])
    centres = np.nansum(ranks, axis=1) / np.maximum(np.sum(~np.isnan(ranks), axis=1), 1)
    design, slopes = np.nan_to_num(ranks.T - centres), np.zeros(len(columns))
    information, prior = design.T * freedom @ design / 2, np.ones(len(columns))
    for _ in range(_STEPS):
        ratios = squares * np.exp(-design @ slopes) + 1e-300
        gradient = (ratios * freedom.sum() / ratios.sum() - freedom) @ design / 2 - prior * slopes
        step = np.linalg.solve(information + np.diag(prior), gradient)
        slopes = slopes + step / max(np.abs(design @ step).max() / 2, 1)
        prior = 2 / (priors.NOISE_SLOPE_SCALE**2 + slopes**2)
    return NoiseTrend(knots, slopes[:, None] * (_RANKS - centres[:, None]))
