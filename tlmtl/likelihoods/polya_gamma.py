"""Logistic factors as normal ones, given Pólya-Gamma variables (Polson, Scott and Windle, 2013)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp

from tlmtl.core.partition import Partition
from tlmtl.likelihoods.base import Working
from tlmtl.likelihoods.family import LogisticFamily

_EXACT_TERMS = 2
_LONGEST_STEP = 3.0  # of Newton's method, in log odds
_LEAST_PRECISION = 1e-8


@dataclass
class PolyaGamma:
    """Rows that each weigh as much as `count` observations of y, at η = offset + the model's mean.

    Copies of an amount would prove the dispersion zero. So such a row is `n_observed` more precise observations.
    """

    family: LogisticFamily
    y: np.ndarray
    count: np.ndarray
    offset: np.ndarray
    is_exact: bool = True  # if not, `draw` gives Laplace's approximation, which a warm-up follows much faster
    n_observed: np.ndarray | None = None  # if not `count`
    noise_ratio = 1.0

    def start(self) -> np.ndarray:
        return self.family.rough_link(np.random.default_rng(0), self.y, self.offset)

    def log_density(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        density = np.asarray(self.count * self.family.log_density(self.y, self.offset + mean, dispersion))
        n_observed = self.count if self.n_observed is None else self.n_observed
        if len(rows := np.flatnonzero((n_observed != self.count) & ~self.family.is_atom(self.y))):
            power = self.count[rows] / n_observed[rows]
            density[rows] -= n_observed[rows] * self.family.log_normaliser(dispersion[rows], power)
        return density

    def draw(self, rng: np.random.Generator, mean: np.ndarray, dispersion: np.ndarray) -> Working:
        precision, information = np.full(mean.shape, _LEAST_PRECISION), np.zeros(mean.shape)
        for successes, failures, log_odds, slope in self.family.factors(self.y, self.offset + mean, dispersion):
            successes, trials = self.count * successes, self.count * (successes + failures)
            if self.is_exact:
                curvature = polya_gamma(rng, trials, log_odds)
                gradient = successes - trials / 2 - curvature * log_odds
            else:
                p = expit(log_odds)
                gradient = successes - trials * p
                curvature = np.maximum(trials * p * (1 - p), np.abs(gradient) / _LONGEST_STEP)
            precision += curvature * slope**2
            information += gradient * slope
        return Working(mean + information / precision, precision, np.ones(mean.shape))

    def information(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        factors = self.family.factors(self.y, self.offset + mean, dispersion)
        return np.asarray(self.count * sum((a + b) * expit(z) * expit(-z) * slope**2 for a, b, z, slope in factors))

    def link_variance(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return self.family.link_variance(self.offset + mean, dispersion)

    def mean_shift(self, mean: np.ndarray, dispersion: np.ndarray, tasks: Partition) -> np.ndarray:
        """What makes the fitted means add up to y's total, which a chain is slow to find where events are rare."""
        if self.family.link != "log":  # a step of Newton's method, damped in case the classes are separable
            factors = self.family.factors(self.y, self.offset + mean, dispersion)
            score = np.sum(self.count * sum((a - (a + b) * expit(z)) * slope for a, b, z, slope in factors))
            return np.full(len(tasks), score / (self.information(mean, dispersion).sum() + 1))
        if not self.y.any():
            return np.zeros(len(tasks))
        return np.full(len(tasks), np.log(self.count @ self.y) - logsumexp(self.offset + mean, b=self.count))


def polya_gamma(rng: np.random.Generator, shape: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """PG(shape, tilt) is a weighted sum of gamma variables. One more, with the right two moments, is the tail."""
    shape, tilt = np.broadcast_arrays(shape, np.maximum(np.abs(tilt), 0.01))
    tanh, total = np.tanh(tilt / 2), np.zeros(shape.shape)
    mean, variance = tanh / (2 * tilt), (2 * tanh - tilt * (1 - tanh**2)) / (4 * tilt**3)
    for index in range(_EXACT_TERMS):
        weight = 2 / ((2 * index + 1) ** 2 * np.pi**2 + tilt**2)
        total += weight * rng.standard_gamma(shape)
        mean, variance = mean - weight, variance - weight**2
    return np.asarray(total + rng.gamma(shape * mean**2 / variance, variance / mean))
