"""Successes out of trials, which may be clumped."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import betainc, betaincinv, betaln, expit, logit, ndtr

from tlmtl.likelihoods.family import LinkFamily

_MIN_DISPERSION = 1e-7  # with less, differences of log beta functions have no digits
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


@dataclass(frozen=True, eq=False)
class BetaBinomial(LinkFamily):
    """Each row has a chance of its own, which is Beta(a, b) with mean p = σ(η). The dispersion is 1 / (a + b)."""

    trials: np.ndarray = field(default_factory=lambda: np.ones(()))
    name, link = "binomial", "logit"

    def given(self, offset: np.ndarray) -> tuple[Self, np.ndarray]:
        return replace(self, trials=np.round(np.exp(offset))), 0 * offset

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.asarray(self.trials * expit(eta))

    def rough_link(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The log odds of the row's share, drawn towards the overall one."""
        trials = np.exp(offset)
        return np.asarray(logit((y + (y.sum() + 0.5) / (trials.sum() + 1)) / (trials + 1)))

    def log_density(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        (a, b), rest = _shapes(eta, dispersion), self.trials - y
        return np.asarray(betaln(y + a, rest + b) - betaln(a, b) - betaln(y + 1, rest + 1) - np.log1p(self.trials))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """P(the row's chance < the (y + 1)th least of its trials' uniforms), by quadrature over the surer one."""
        y, rest = np.floor(y), self.trials - np.floor(y)
        both = np.array(np.broadcast_arrays(*_shapes(eta, dispersion), y + 1, np.maximum(rest, 1)))
        is_swapped = (1 / both[:2]).sum(axis=0) < (1 / both[2:]).sum(axis=0)
        wide, narrow = np.split(np.where(is_swapped, both[[2, 3, 0, 1]], both)[..., None], 2)
        below = betainc(*wide, betaincinv(*narrow, ndtr(_NODES))) @ _WEIGHTS / _WEIGHTS.sum()
        return np.where(rest > 0, np.where(is_swapped, 1 - below, below), 1)

    def variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.asarray(self.mean(eta) * expit(-eta) * (1 + self.trials * dispersion) / (1 + dispersion))

    def link_variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        share = (1 / self.trials + dispersion) / (1 + dispersion)
        return np.asarray(np.log1p(share * np.exp(np.minimum(np.abs(eta), 50))) + 3 * share)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.asarray(rng.binomial(self.trials.astype(np.int64), rng.beta(*_shapes(eta, dispersion))), float)


def _shapes(eta: np.ndarray, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = 1 / (dispersion + _MIN_DISPERSION)
    return size * expit(eta) + 1e-300, size * expit(-eta) + 1e-300
