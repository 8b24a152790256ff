"""Noise that is all but normal, and that outliers cannot drag far."""

from __future__ import annotations

import numpy as np
from scipy.special import betaln, expit

from tlmtl.core.partition import Partition
from tlmtl.likelihoods.base import Working
from tlmtl.likelihoods.family import Family

DEGREES = 25.0  # ν
GROSS_LOG_ODDS, GROSS_SCALE = -35.0, 20.0


class Normal:
    """y = mean + σ e, where e is Student's t with many degrees of freedom or, very rarely, a wide Cauchy.

    A row counts nearly in full up to three standard deviations and less beyond, so a large real effect is still
    learned. Past about twenty it is a gross error, which does not even count as noise. Where many rows share one
    value, such as zero, σ is small because of them, so the tails thin to measure against the other rows.
    """

    family = Family()

    def __init__(self, y: np.ndarray, count: np.ndarray) -> None:
        commonest = np.bincount(np.unique(y, return_inverse=True)[1], count).max()
        ties = count.sum() / (count.sum() - commonest + 1)
        self.y, self.count, self.degrees, self.gross_log_odds = y, count, DEGREES * ties, GROSS_LOG_ODDS * ties

    @property
    def noise_ratio(self) -> float:
        return self.degrees / (self.degrees - 2)

    def start(self) -> np.ndarray:
        return self.y

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> Working:
        """A t with ν degrees and scale c is a normal of precision λ, and λ | e ~ Gamma((ν + 1)/2, (νc² + e²)/2)."""
        squares = (self.y - mean) ** 2 / variance
        is_gross = rng.random(len(mean)) < self._gross_probability(squares)
        rate = (np.where(is_gross, GROSS_SCALE**2, self.degrees) + squares) / 2
        weight = rng.gamma(np.where(is_gross, 1, (self.degrees + 1) / 2)) / rate
        return Working(self.y, weight * self.count / variance, weight)

    def information(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.asarray(self.count / variance)

    def link_variance(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return variance * self.noise_ratio

    def mean_shift(self, mean: np.ndarray, variance: np.ndarray, tasks: Partition) -> np.ndarray:
        """A skewed noise has its mean beyond the centre that the t finds, by one multiple of every task's scale."""
        errors, scale = self.y - mean, np.sqrt(variance)
        weight = self.count * (1 - self._gross_probability(errors**2 / variance))
        return np.asarray(weight @ errors / (weight @ scale) * tasks.sum(scale) / np.maximum(tasks.counts, 1))

    def _gross_probability(self, squares: np.ndarray) -> np.ndarray:
        return np.asarray(
            expit(self.gross_log_odds + _log_t(squares, 1, GROSS_SCALE) - _log_t(squares, self.degrees, 1))
        )


def _log_t(squares: np.ndarray, degrees: float, scale: float) -> np.ndarray:
    width = degrees * scale**2
    return -(degrees + 1) / 2 * np.log1p(squares / width) - np.log(width) / 2 - betaln(0.5, degrees / 2)
