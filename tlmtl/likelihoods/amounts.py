"""Skewed amounts: the size of a positive one, and the chance that one is positive."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betainc, betaln, expit, log_expit

from tlmtl.likelihoods.family import MIN_DISPERSION, LinkFamily
from tlmtl.likelihoods.ordered import Ordered


class Amounts(LinkFamily):
    """y is beta prime with shapes α and β, and its mean is exp η.

    The dispersion is about the variance of its logarithm, and a share t of it is in the upper tail:
    1 / α = (1 − t) · dispersion and 1 / (β − 2) = t · dispersion. So it runs from the gamma distribution through one
    much like the log-normal to the inverse gamma. The parameter is logit t.
    """

    name, link, is_discrete = "positive", "log", False

    @classmethod
    def for_targets(cls, y: np.ndarray, count: np.ndarray) -> Amounts:
        return cls(np.zeros(1))

    def rough_link(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(y) - offset)

    def log_density(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        (alpha, beta), log_y = self._shapes(dispersion), np.log(np.where(y > 0, y, 1))
        ratio = log_y - _log_scale(eta, alpha, beta)
        softplus = np.maximum(ratio, 0) + np.log1p(np.exp(-np.abs(ratio)))
        return np.where(y > 0, alpha * ratio - (alpha + beta) * softplus - betaln(alpha, beta) - log_y, -np.inf)

    def log_normaliser(self, dispersion: np.ndarray, power: np.ndarray) -> np.ndarray:
        alpha, beta = self._shapes(dispersion)
        return np.asarray(betaln(power * alpha, power * beta) - power * betaln(alpha, beta))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        alpha, beta = self._shapes(dispersion)
        return np.asarray(betainc(alpha, beta, y / (y + np.exp(_log_scale(eta, alpha, beta)) + 1e-300)))

    def variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        alpha, beta = self._shapes(dispersion)
        return np.asarray(np.exp(2 * eta) * ((1 + 1 / alpha) * (1 + 1 / (beta - 2)) - 1))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        alpha, beta, _ = np.broadcast_arrays(*self._shapes(dispersion), eta)
        return np.asarray(np.exp(_log_scale(eta, alpha, beta)) * rng.gamma(alpha) / rng.gamma(beta))

    def _shapes(self, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share, dispersion = 0.05 + 0.9 * expit(self.parameters[..., 0]), np.maximum(dispersion, MIN_DISPERSION)
        return 1 / (dispersion * (1 - share)), 2 + 1 / (dispersion * share)


def _log_scale(eta: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    return np.asarray(eta + np.log((beta - 1) / alpha))


@dataclass(frozen=True, eq=False)
class Chance(LinkFamily):
    """Whether an amount is positive. η is the log odds at the usual exposure, whose logarithm is the `centre`.

    The odds go with the exposure to a power κ: near 1 for rare events, and near 0 where a zero means closed. The
    parameter is logit κ.
    """

    centre: float = 0.0
    name, link, learns_dispersion, has_dispersion = "chance", "logit", False, False

    def given(self, offset: np.ndarray) -> tuple[Self, np.ndarray]:
        return self, expit(self.parameters[..., 0]) * (offset - self.centre)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.asarray(expit(eta))

    def rough_link(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return Ordered().rough_link(y, offset)

    def log_density(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.asarray(log_expit((2 * y - 1) * eta / np.sqrt(dispersion)))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.asarray(1.0 * (rng.logistic(eta) > 0))

    def link_variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return dispersion * np.pi**2 / 3

    widened = Ordered.widened
