"""Counts, from Poisson data to heavily clumped data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, expit

from tlmtl.likelihoods.family import MIN_DISPERSION, PARAMETER_SCALE, LinkFamily

_FARTHEST = 50.0  # of η from the centre, so that the size stays a positive number


@dataclass(frozen=True, eq=False)
class NegativeBinomial(LinkFamily):
    """The mean is μ = exp η and the variance μ + μ² / r, with 1 / r = dispersion · exp(κ (centre − η)).

    That is Greene's (2008) NB-P. The variance goes with the square of the mean at κ = 0, and with the mean at κ = 1.
    Were κ always 0, a label with small, clumped counts would be read as noisy, and be shrunk to the others' mean.
    The parameter is logit κ; without one, κ is 0.
    """

    centre: float = 0.0
    name, link = "count", "log"

    @classmethod
    def for_targets(cls, y: np.ndarray, count: np.ndarray) -> NegativeBinomial:
        """κ starts near 0. Otherwise a run of zeros is taken for noise at once, which is a poorer optimum."""
        return cls(np.array([-2 * PARAMETER_SCALE]), float(np.average(np.log(y + 0.5), weights=count)))

    def dispersion_factor(self, eta: np.ndarray) -> np.ndarray:
        power = expit(self.parameters).sum(axis=-1)
        return np.asarray(np.exp(power * np.clip(self.centre - eta, -_FARTHEST, _FARTHEST)))

    def rough_link(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The logarithm of the row's rate, drawn towards the overall one."""
        exposure = np.exp(offset)
        return np.log((y + 0.5) / (exposure + exposure.sum() / (2 * y.sum() + 1)))

    def log_density(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        y, size = np.broadcast_arrays(y, self._size(eta, dispersion))
        log_odds, log_ways, some = eta - np.log(size), np.zeros(y.shape), y > 0  # a zero has one way, and is common
        log_ways[some] = -betaln(y[some] + 1, size[some]) - np.log(y[some] + size[some])
        softplus = np.maximum(log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds)))  # five times as fast as `log_expit`
        return np.asarray(log_ways + y * log_odds - (y + size) * softplus)

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        size = self._size(eta, dispersion)
        return np.asarray(betainc(size, np.floor(y) + 1, expit(np.log(size) - eta)))

    def variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(eta) + np.exp(2 * eta) / self._size(eta, dispersion))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        size = self._size(eta, dispersion)
        return rng.poisson(np.minimum(rng.gamma(size, np.exp(eta) / size), 1e18)).astype(float)

    def _size(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.asarray(1 / np.maximum(dispersion * self.dispersion_factor(eta), MIN_DISPERSION))
