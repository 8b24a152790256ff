"""The effects of records, given all other terms. Each record is then a small regression of its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tlmtl.core.partition import Partition, numbered, row_dots
from tlmtl.likelihoods import Expected, Likelihood
from tlmtl.likelihoods.base import Marginals

_MAX_STEPS, _TOLERANCE = 20, 1e-2  # of reweighting; a row's last change, in its prior's standard deviations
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

    def spread(self, precision: np.ndarray) -> np.ndarray:
        """The variance that those give each row."""
        return self.keys.dots(self.regressors**2, self.variances(precision))


class Solved(NamedTuple):
    scores: np.ndarray  # (m,) V⁻¹ times what the other terms leave of the working response
    marginals: Marginals
    expected: Expected  # whose working values gave those


def solved(
    likelihood_at: Callable[[np.ndarray], Likelihood],
    mean: np.ndarray,
    dispersion: np.ndarray,
    records: Partition,
    effects: list[Regression],
    variance: np.ndarray | float = 0.0,
) -> Solved:
    """By iteratively reweighted least squares, where the other terms have this mean (m,) and variance.

    A record drops out once it has settled, so its effects owe nothing to the others. No effect may span two.
    """
    prior, rows = sum((row_dots(one.regressors, one.regressors) for one in effects), 0 * mean), np.arange(len(mean))
    (at, weighted_at), scores = (Marginals(mean.copy(), prior + variance, 0 * mean) for _ in range(2)), 0 * mean
    every, of_others = likelihood_at(rows), variance + 0 * mean
    for _ in range(_MAX_STEPS):
        weighted_at.mean[rows], weighted_at.variance[rows] = at.mean[rows], at.variance[rows]
        expected = likelihood_at(rows).expected(Marginals(*(one[rows] for one in at)), dispersion[rows])
        scores[rows] = _scores(records, effects, expected.precision, expected.response - mean[rows])
        step = (mean - at.mean)[rows] + _fitted(effects, scores[rows])
        at.mean[rows] += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        at.variance[rows] = sum((one.spread(expected.precision) for one in effects), of_others[rows])
        change = np.hypot(step, at.variance[rows] ** 0.5 - weighted_at.variance[rows] ** 0.5)
        moving = np.flatnonzero(records.spread(records.sum(change > _TOLERANCE * prior[rows] ** 0.5)))
        if not len(moving):
            break
        if len(moving) < len(rows):
            rows, records = rows[moving], Partition(numbered(records.index[moving]))
            effects = [Regression(Partition(numbered(keys.index[moving])), values[moving]) for keys, values in effects]
    return Solved(scores, at, every.expected(weighted_at, dispersion))


def _fitted(effects: list[Regression], scores: np.ndarray) -> np.ndarray:
    return sum((one.keys.dots(one.regressors, one.coefficients(scores)) for one in effects), 0 * scores)


def _scores(records: Partition, effects: list[Regression], precision: np.ndarray, values: np.ndarray) -> np.ndarray:
    """V⁻¹ values, by conjugate gradients with each record's own step lengths. One of n rows needs at most n steps."""
    if all(keys.counts.max() == 1 for keys, _ in effects):  # then V is diagonal
        return np.asarray(values / sum((row_dots(one, one) for _, one in effects), 1 / precision))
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
