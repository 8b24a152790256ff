"""Counts, from Poisson data to heavily clumped data."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, betaln, expit

from tlmtl.likelihoods.family import LEAST_DISPERSION, Logistic, LogisticFamily

LARGEST_ODDS = 10.0  # of a row's successes to its failures, or the reverse


class NegativeBinomial(LogisticFamily):
    """The mean is μ = exp η and the variance μ + dispersion · μ². The size r is 1 / dispersion."""

    name, link = "count", "log"

    def rough_link(self, rng: np.random.Generator, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The log of a rate that is drawn given the count, under an exponential prior with the overall rate as mean."""
        exposure = np.exp(offset)
        return np.log(rng.gamma(y + 1) / (exposure + exposure.sum() / (y.sum() + 0.5)))

    def factors(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> list[Logistic]:
        """y successes and r failures, at log odds η − log r.

        Pólya-Gamma draws crawl where one number dwarfs the other, so the larger is capped. The factor keeps its peak
        at η = log y, and loses at most a tenth of its curvature there.
        """
        size = _size(dispersion)
        successes, failures = np.minimum(y, LARGEST_ODDS * (size + 1)), np.minimum(size, LARGEST_ODDS * (y + 1))
        return [Logistic(successes, failures, eta - np.log(failures * np.maximum(y, 1) / np.maximum(successes, 1)))]

    def log_density(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        y, size = np.broadcast_arrays(y, _size(dispersion))
        log_odds, log_ways, some = eta - np.log(size), np.zeros(y.shape), y > 0  # a zero has one way, and is common
        log_ways[some] = -betaln(y[some] + 1, size[some]) - np.log(y[some] + size[some])
        softplus = np.maximum(log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds)))  # five times as fast as `log_expit`
        return np.asarray(log_ways + y * log_odds - (y + size) * softplus)

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        size = _size(dispersion)
        return np.asarray(betainc(size, np.floor(y) + 1, expit(np.log(size) - eta)))

    def variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(eta) + dispersion * np.exp(2 * eta))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        size = _size(dispersion)
        return rng.poisson(np.minimum(rng.gamma(size, np.exp(eta) / size), 1e18)).astype(float)


def _size(dispersion: np.ndarray) -> np.ndarray:
    return np.asarray(1 / np.maximum(dispersion, LEAST_DISPERSION))
