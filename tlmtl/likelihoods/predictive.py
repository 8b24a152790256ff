"""The distribution of a new y at each of b cells, given the mean and the variance of its η."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, logsumexp, ndtri

from tlmtl.likelihoods.binomial import BetaBinomial
from tlmtl.likelihoods.family import LinkFamily

_NODES = np.linspace(-4.5, 4.5, 25)[:, None]
_WEIGHTS = np.exp(-(_NODES[:, 0] ** 2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_DISPERSION_SHARE = 1 / 24  # the least, of η's variance, which makes up any lack, so that the nodes blend
_MAX_LOG = 300.0  # of a mean whose square is still a number
_TOLERANCE = 1e-6  # of a quantile's logarithm


class NormalPredictive(NamedTuple):
    mean: np.ndarray
    std: np.ndarray

    def quantile(self, level: float) -> np.ndarray:
        return np.asarray(self.mean + ndtri(level) * self.std)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(-(((y - self.mean) / self.std) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * self.std))


class MixedPredictive:
    """A family's distribution, averaged over a normal η by the trapezoid rule."""

    def __init__(self, family: LinkFamily, mean: np.ndarray, variance: np.ndarray, dispersion: np.ndarray) -> None:
        factor = family.dispersion_factor(mean)
        moved = np.maximum(_DISPERSION_SHARE * variance - factor * dispersion, 0)
        self.family, self._dispersion = family, family.widened(factor * dispersion, moved) / factor
        self._mean, self._variance = mean + moved / 2 * (family.link == "log"), variance - moved
        if family.link == "log" and (mean > _MAX_LOG).any():
            raise ValueError(
                "Some features or times are so far out of range that the mean overflows. Check their units."
            )
        self._eta = self._mean + _NODES * np.sqrt(self._variance)

    @property
    def mean(self) -> np.ndarray:
        """Under a log link."""
        return np.asarray(np.exp(self._mean + self._variance / 2))

    @property
    def std(self) -> np.ndarray:
        """Under a log link."""
        between = self.mean**2 * np.expm1(self._variance)
        return np.asarray(np.sqrt(between + _WEIGHTS @ self.family.variance(self._eta, self._dispersion)))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        at_nodes = self.family.log_density(y, self._eta, self._dispersion)
        return np.asarray(logsumexp(at_nodes + np.log(_WEIGHTS)[:, None], axis=0))

    def quantile(self, level: float | np.ndarray) -> np.ndarray:
        return _least_reaching(level, self._cdf, self.mean, self.family.is_discrete)

    def _cdf(self, y: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.asarray(_WEIGHTS @ self.family.cdf(y, self._eta[:, cells], self._dispersion[cells]))


class BinomialPredictive:
    """The beta-binomial distribution that has the mean and the variance of its average over a normal η."""

    def __init__(self, family: BetaBinomial, mean: np.ndarray, variance: np.ndarray, dispersion: np.ndarray) -> None:
        is_flipped = mean > 0  # the rarer outcome has the more digits
        chances = expit(_NODES * np.sqrt(variance) - np.abs(mean)) + 1e-300
        chance, within = _WEIGHTS @ chances, _WEIGHTS @ (chances * (1 - chances)) / (1 + dispersion)
        self.family, self._eta = family, np.where(is_flipped, -1, 1) * logit(chance)
        self._dispersion = np.maximum(chance * (1 - chance) / within - 1, 0)

    @property
    def mean(self) -> np.ndarray:
        return self.family.mean(self._eta)

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.family.variance(self._eta, self._dispersion))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        is_possible = y <= self.family.trials
        return np.where(is_possible, self.family.log_density(y * is_possible, self._eta, self._dispersion), -np.inf)

    def quantile(self, level: float) -> np.ndarray:
        return _least_reaching(level, self._cdf, self.mean, True)

    def _cdf(self, y: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return replace(self.family, trials=self.family.trials[cells]).cdf(y, self._eta[cells], self._dispersion[cells])


class HurdlePredictive(NamedTuple):
    """y is zero, or else has the distribution of the `size`."""

    log_odds: np.ndarray  # of a positive y
    size: MixedPredictive

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(expit(self.log_odds) * self.size.mean)

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(expit(self.log_odds) * (self.size.std**2 + expit(-self.log_odds) * self.size.mean**2))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        of_size = self.size.log_density(np.where(y > 0, y, 1))
        return np.where(y > 0, of_size - np.logaddexp(0, -self.log_odds), -np.logaddexp(0, self.log_odds))

    def quantile(self, level: float) -> np.ndarray:
        return self.size.quantile(np.maximum(1 - (1 - level) / (expit(self.log_odds) + 1e-300), 0))


Predictive = NormalPredictive | MixedPredictive | BinomialPredictive | HurdlePredictive


def predictive_of(
    family: LinkFamily, mean: np.ndarray, variance: np.ndarray, dispersion: np.ndarray, offset: np.ndarray
) -> MixedPredictive | BinomialPredictive:
    family, shift = family.given(offset)
    if isinstance(family, BetaBinomial):
        return BinomialPredictive(family, mean, variance, dispersion)
    return MixedPredictive(family, mean + shift, variance, dispersion)


def _least_reaching(
    level: float | np.ndarray, cdf: Callable[[np.ndarray, np.ndarray], np.ndarray], mean: np.ndarray, is_whole: bool
) -> np.ndarray:
    """The least y ≥ 0 with this much probability at or below it, by bisection of its logarithm."""
    level = np.broadcast_to(level, mean.shape)
    upper = np.where(cdf(0 * mean, np.arange(len(mean))) >= level, 0, mean / (1 - level))  # Markov's bound
    upper, lower = (np.ceil(upper), 0 * upper) if is_whole else (upper, 1e-30 * upper)
    while len(cells := np.flatnonzero(upper - lower > np.maximum(_TOLERANCE * upper, is_whole))):
        middle = np.sqrt(lower[cells] + is_whole) * np.sqrt(upper[cells])
        middle = np.clip(np.floor(middle), lower[cells] + 1, upper[cells] - 1) if is_whole else middle
        is_above = cdf(middle, cells) >= level[cells]
        upper[cells[is_above]], lower[cells[~is_above]] = middle[is_above], middle[~is_above]
    return upper
