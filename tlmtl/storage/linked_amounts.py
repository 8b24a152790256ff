"""The amounts of format 3, where one function gave both the chance of a zero and the size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from tlmtl.likelihoods import Amounts


@dataclass(frozen=True, eq=False)
class LinkedAmounts(Amounts):
    """y is positive with probability p = σ(γ + κ(η − centre)), and its mean is then exp(η) / p.

    The second and third parameters are γ and logit κ.
    """

    centre: float = 0.0

    @classmethod
    def is_atom(cls, y: np.ndarray) -> np.ndarray:
        return np.asarray(y == 0)

    def rough_link(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """A zero counts as a small amount."""
        rates = y / np.exp(offset)
        small = np.quantile(rates[y > 0], 0.25) if y.any() else 1.0
        return np.log(np.where(y > 0, rates, small / 2) * max(np.mean(y > 0), 1 / len(y)))

    def log_density(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        log_p = log_expit(odds := self._log_odds(eta))
        return np.where(y > 0, log_p + super().log_density(y, eta - log_p, dispersion), log_expit(-odds))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        log_p = log_expit(self._log_odds(eta))
        return np.asarray(1 - np.exp(log_p) * (1 - super().cdf(y, eta - log_p, dispersion)))

    def variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        square = np.exp(2 * eta)
        return np.asarray((super().variance(eta, dispersion) + square) / expit(self._log_odds(eta)) - square)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        size = super().sample(rng, eta - log_expit(odds := self._log_odds(eta)), dispersion)
        return np.asarray(size * (rng.logistic(size=size.shape) < odds))

    def _log_odds(self, eta: np.ndarray) -> np.ndarray:
        return np.asarray(self.parameters[..., 1] + expit(self.parameters[..., 2]) * (eta - self.centre))
