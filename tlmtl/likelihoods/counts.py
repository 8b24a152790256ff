"""Counts, from Poisson data to heavily clumped data."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, betaln, expit

from tlmtl.likelihoods.family import LEAST_DISPERSION, LinkFamily


class NegativeBinomial(LinkFamily):
    """The mean is μ = exp η and the variance μ + dispersion · μ². The size r is 1 / dispersion."""

    name, link = "count", "log"

    def rough_link(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The logarithm of the row's rate, drawn towards the overall one."""
        exposure = np.exp(offset)
        return np.log((y + 0.5) / (exposure + exposure.sum() / (2 * y.sum() + 1)))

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
