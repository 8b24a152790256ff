"""Skewed amounts, exact zeros included."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, expit, log_expit, logit

from tlmtl.likelihoods.family import LEAST_DISPERSION, LinkFamily

_PRIOR_SCALES = np.array([1.5, 3.0, 1.5])


@dataclass(frozen=True, eq=False)
class Amounts(LinkFamily):
    """A hurdle model whose mean is exp η.

    y is positive with probability p = σ(γ + κ(η − centre)), and then beta prime with shapes α and β and mean
    exp(η) / p. The dispersion is about the variance of its logarithm, and a share t of it is in the upper tail:
    1 / α = (1 − t) · dispersion and 1 / (β − 2) = t · dispersion. So it runs from the gamma distribution through one
    much like the log-normal to the inverse gamma. The parameters are logit t and, if y has zeros, γ and logit κ.
    """

    centre: float = 0.0
    name, link, is_discrete = "positive", "log", False

    @classmethod
    def for_targets(cls, y: np.ndarray, count: np.ndarray) -> Amounts:
        if not y.any():
            raise ValueError("y is zero in every row, so nothing tells the size of an amount. Fit rows that have some.")
        if y.all():
            return cls(np.zeros(1))
        odds = logit((count @ (y > 0) + 0.5) / (count.sum() + 1))
        return cls(np.array([0.0, odds, 0.0]), float(np.log(y[y > 0]).mean() + log_expit(odds)))

    @property
    def prior_scales(self) -> np.ndarray:
        return _PRIOR_SCALES[: len(self.parameters)]

    def rough_link(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """A zero counts as a small amount."""
        rates = y / np.exp(offset)
        small = np.quantile(rates[y > 0], 0.25) if y.any() else 1.0
        return np.log(np.where(y > 0, rates, small / 2) * max(np.mean(y > 0), 1 / len(y)))

    def log_density(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """The probability of a zero, or the density of an amount."""
        (alpha, beta), odds, log_y = self._shapes(dispersion), self._hurdle(eta)[0], np.log(np.where(y > 0, y, 1))
        ratio = log_y - self._log_scale(eta, alpha, beta)
        size = alpha * ratio + (alpha + beta) * log_expit(-ratio) - betaln(alpha, beta) - log_y
        return np.where(y > 0, log_expit(odds) + size, log_expit(-odds))

    def log_normaliser(self, dispersion: np.ndarray, power: np.ndarray) -> np.ndarray:
        alpha, beta = self._shapes(dispersion)
        return np.asarray(betaln(power * alpha, power * beta) - power * betaln(alpha, beta))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        (alpha, beta), p = self._shapes(dispersion), expit(self._hurdle(eta)[0])
        return np.asarray(
            1 - p + p * betainc(alpha, beta, y / (y + np.exp(self._log_scale(eta, alpha, beta)) + 1e-300))
        )

    def variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        (alpha, beta), p = self._shapes(dispersion), expit(self._hurdle(eta)[0])
        return np.asarray(np.exp(2 * eta) * ((1 + 1 / alpha) * (1 + 1 / (beta - 2)) / p - 1))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        alpha, beta, _ = np.broadcast_arrays(*self._shapes(dispersion), eta)
        size = np.exp(self._log_scale(eta, alpha, beta)) * rng.gamma(alpha) / rng.gamma(beta)
        return np.asarray(size * (rng.logistic(size=size.shape) < self._hurdle(eta)[0]))

    @property
    def _has_zeros(self) -> bool:
        return bool(self.parameters.shape[-1] > 1)

    def _shapes(self, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share, dispersion = 0.05 + 0.9 * expit(self.parameters[..., 0]), np.maximum(dispersion, LEAST_DISPERSION)
        return 1 / (dispersion * (1 - share)), 2 + 1 / (dispersion * share)

    def _hurdle(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log odds of a positive amount, and κ."""
        if not self._has_zeros:
            return np.array(np.inf), np.array(0.0)
        kappa = expit(self.parameters[..., 2])
        return self.parameters[..., 1] + kappa * (eta - self.centre), kappa

    def _log_scale(self, eta: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return np.asarray(eta - log_expit(self._hurdle(eta)[0]) + np.log((beta - 1) / alpha))
