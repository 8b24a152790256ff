"""The effects of records, given all other terms. Each record is then a small regression of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl.core.partition import Partition, row_dots
from tlmtl.likelihoods import Expected, Likelihood
from tlmtl.likelihoods.base import Marginals

_MAX_STEPS, _TOLERANCE = 20, 1e-2  # of reweighting; any row's last step, in its prior's standard deviations
_LONGEST_STEP = 1.0  # of a row's mean: Newton's may overshoot
_MAX_GRADIENT_STEPS, _GRADIENT_TOLERANCE = 100, 1e-8


class Regression(NamedTuple):
    """Standard normal coefficients (J, W) for each key. A key's rows all have one record."""

    keys: Partition
    regressors: np.ndarray  # (m, W)

    def coefficients(self, scores: np.ndarray) -> np.ndarray:
        return self.keys.weighted_sum(scores, self.regressors)

    def variances(self, precision: np.ndarray) -> np.ndarray:
        """Of each coefficient given the others, as in the fit."""
        return 1 / (1 + self.keys.weighted_sum(precision, self.regressors**2))


class Solved(NamedTuple):
    scores: np.ndarray  # (m,) V⁻¹ times what the other terms leave of the working response
    marginals: Marginals
    expected: Expected  # whose working values gave those


def solved(
    likelihood: Likelihood, mean: np.ndarray, dispersion: np.ndarray, records: Partition, effects: list[Regression]
) -> Solved:
    """By iteratively reweighted least squares, where the other terms have this mean (m,)."""
    prior = sum((row_dots(one.regressors, one.regressors) for one in effects), 0 * mean)
    at, scores = Marginals(mean, prior, 0 * mean), 0 * mean
    for _ in range(_MAX_STEPS):
        expected = likelihood.expected(at, dispersion)
        scores = _scores(records, effects, expected.precision, expected.response - mean)
        step = mean + _fitted(effects, scores) - at.mean
        variances = (one.keys.dots(one.regressors**2, one.variances(expected.precision)) for one in effects)
        at = at._replace(mean=at.mean + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), variance=sum(variances, 0 * mean))
        if (step**2 <= _TOLERANCE**2 * prior).all():  # in every row, or a record's effect would depend on the others
            break
    return Solved(scores, at, expected)


def _fitted(effects: list[Regression], scores: np.ndarray) -> np.ndarray:
    return sum((one.keys.dots(one.regressors, one.coefficients(scores)) for one in effects), 0 * scores)


def _scores(records: Partition, effects: list[Regression], precision: np.ndarray, values: np.ndarray) -> np.ndarray:
    """V⁻¹ values, by conjugate gradients with each record's own step lengths. One of n rows needs at most n steps."""
    root = np.sqrt(precision)
    residuals = direction = root * values
    solution, size = 0 * values, records.sum(residuals**2)
    negligible = _GRADIENT_TOLERANCE * np.minimum(size, 1)
    for _ in range(_MAX_GRADIENT_STEPS):
        if (size <= negligible).all():
            break
        bend = direction + root * _fitted(effects, root * direction)
        length = (size * (size > negligible) / (records.sum(direction * bend) + 1e-300))[records.index]
        solution, residuals = solution + length * direction, residuals - length * bend
        before, size = size, records.sum(residuals**2)
        direction = residuals + (size / (before + 1e-300))[records.index] * direction
    return np.asarray(root * solution)
