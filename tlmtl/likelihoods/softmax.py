"""Several unordered classes. An observation has a row for each, and y is 1 in that of its own class."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax, wrightomega

from tlmtl.core.partition import Partition
from tlmtl.likelihoods.base import Expected, Marginals
from tlmtl.likelihoods.ordered import Ordered

_STEPS = 4
_LONGEST_STEP, _MIN_PRECISION = 30.0, 1e-8  # as in `Quadrature`


class Categorical(Ordered):
    """Each class has an η, and its probability is proportional to exp η."""

    name = "categorical"

    @staticmethod
    def probabilities(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(K, b), averaged over independent normal η by the mean-field rule of Lu, Ie and Sha (2021)."""
        logs = np.empty(mean.shape)
        for own, (centre, spread) in enumerate(zip(mean, variance, strict=True)):
            gaps = (mean - centre) / np.sqrt(1 + np.pi / 8 * (variance + spread))
            logs[own] = -(largest := gaps.max(axis=0)) - np.log(np.exp(gaps - largest).sum(axis=0))
        return np.asarray(softmax(logs, axis=0))


class Softmax:
    """The rows of one of the `cells` differ only in their class. The bound is that of Knowles and Minka (2011):

    E log Σ exp η ≤ Σ a² v / 2 + log Σ exp(m + (1 − 2a) v / 2), for any a. The best is the softmax of those exponents.
    """

    family, parameters, noise_ratio, ties = Categorical(), np.zeros(0), 1.0, 1.0
    overshoot = 1.5  # between 1, for many even classes, and 2, for two that share all the probability

    def __init__(self, cells: Partition, classes: np.ndarray, y: np.ndarray, weight: np.ndarray) -> None:
        self.cells, self._classes, self._hits, self._weight = cells, classes, weight * y, weight
        self._total = np.maximum(cells.sum(self._hits), 1e-300)[cells.index]
        self._log_shares = np.log(weight / self._total)  # a class has two rows where a cell's observations disagree

    def start(self, dispersion: np.ndarray, guess: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Each class is as likely as it is common, but for half a step towards the row's own y."""
        shares = np.bincount(self._classes, self._hits) + 0.5
        shares = shares[self._classes] / shares.sum()
        moved = (shares + self._hits / self._weight) / 2
        return np.log(moved * (self._classes.max() + 1)), self._weight * moved * (1 - moved)

    def expected(self, at: Marginals, dispersion: np.ndarray) -> Expected:
        cells, mean, variance = self.cells, at.mean + self._log_shares, at.variance + 1e-12
        level = self._log_sum(mean)
        for _ in range(_STEPS):  # Newton's method, for the level at which the shares add up to 1
            shares = wrightomega(mean + variance / 2 - level + np.log(variance)) / variance
            total = cells.sum(shares)
            level = level + (np.log(total) * total / cells.sum(shares / (1 + shares * variance)))[cells.index]
        shares = shares / total[cells.index]
        bound = self._log_sum(mean + (0.5 - shares) * variance) + cells.sum(shares**2 * variance)[cells.index] / 2
        slope, nothing = self._hits - self._total * shares, np.zeros(len(mean))
        precision = np.maximum(self._total * shares * (1 - shares), np.abs(slope) / _LONGEST_STEP + _MIN_PRECISION)
        value = float(self._hits @ (at.mean - bound))
        return Expected(value, at.mean + slope / precision, precision, nothing, nothing)

    def stepped(self, by_parameters: np.ndarray) -> np.ndarray:
        return self.parameters

    def link_variance(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return self.family.link_variance(mean, dispersion)

    def skew(self, at: Marginals, dispersion: np.ndarray) -> np.ndarray:
        return np.array([0.0, 1.0])

    def _log_sum(self, logs: np.ndarray) -> np.ndarray:
        """Over each row's cell, (m,)."""
        cells, largest = self.cells, np.full(len(self.cells), -np.inf)
        np.maximum.at(largest, cells.index, logs)
        return np.asarray((largest + np.log(cells.sum(np.exp(logs - largest[cells.index]))))[cells.index])
