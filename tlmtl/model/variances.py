"""Prior variances, as a base times multipliers, and MacKay's step for them.

The evidence for a variance is two numbers for each coefficient: its expected *square* over that variance, less the
part that is only its posterior variance; and its degrees of *freedom*, the share of it that the data determine. Their
difference is twice the derivative of the objective by the logarithm of the variance.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, gammaln, softmax

from tlmtl.model import priors

_LONGEST_STEP = 10.0  # a factor
_CLEAR_SQUARE = 16.0  # of a standard score
_SPARSE_SHARE = 0.1  # a share of the keys


@dataclass
class Factor:
    """One value for each entry, and the entry of each of the cells (J, W), as an array that broadcasts to those."""

    index: np.ndarray
    logs: np.ndarray
    shape: float = 10.0  # ν, of a multiplier

    @property
    def at_cells(self) -> np.ndarray:
        return np.asarray(np.exp(self.logs)[self.index])

    def sum(self, values: np.ndarray) -> np.ndarray:
        values = values.sum(axis=tuple(axis for axis in (0, 1) if self.index.shape[axis] == 1), keepdims=True)
        return np.bincount(self.index.ravel(), values.ravel(), len(self.logs))

    def mean_over_mode(self, freedom: np.ndarray) -> np.ndarray:
        """Of each multiplier's posterior, which is an inverse gamma."""
        return np.asarray(1 + 2 / np.maximum(self.shape + self.sum(freedom), 2))

    def move(self, squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """By the ratio of squares to freedom, the prior's included. Returns the factor of each cell's variance."""
        ratio = np.clip(squares / freedom, 1 / _LONGEST_STEP, _LONGEST_STEP)
        self.logs = self.logs + np.log(ratio)
        return np.asarray(ratio[self.index])


class Variances:
    """Of coefficients (J, W). Each column has one of the bases."""

    def __init__(
        self,
        start: ArrayLike,
        prior_df: float | np.ndarray,
        global_scale: float = priors.GLOBAL_SCALE,
        base: np.ndarray | None = None,
        multipliers: Mapping[Hashable, np.ndarray] | None = None,
    ) -> None:
        logs, self.prior_df, self.global_scale = np.log(np.atleast_1d(start)), prior_df, global_scale
        self.base = Factor((np.arange(len(logs)) if base is None else base)[None], logs)
        self._goes_by_column = base is None
        self.multipliers = {
            name: Factor(index, np.zeros(index.max() + 1))
            for name, index in (multipliers or {}).items()
            if index.any() or not np.any(prior_df)  # a base that is learned needs no lone multiplier
        }

    @property
    def is_learned(self) -> bool:
        return bool(np.any(self.prior_df))

    @property
    def factors(self) -> list[Factor]:
        return [self.base, *self.multipliers.values()]

    @property
    def values(self) -> np.ndarray:
        """(J or 1, W or 1)."""
        return np.asarray(math.prod(factor.at_cells for factor in self.factors))

    def posterior_mean(self, freedom: np.ndarray) -> np.ndarray:
        """The `values` are modes. What is still to come has the mean, which is larger where the data say little."""
        ratios = (one.mean_over_mode(freedom)[one.index] for one in self.multipliers.values())
        return np.asarray(self.values * self.base_mean_over_mode(freedom)[self.base.index] * math.prod(ratios))

    def base_mean_over_mode(self, freedom: np.ndarray) -> np.ndarray:
        return np.asarray(1 + 2 / np.maximum(self.base.sum(freedom) + self.prior_df, 1))

    def gain_under(self, prior_df: float, freedom: np.ndarray) -> np.ndarray:
        """The factor by which each base would grow under a firmer prior. One that may fade is left to."""
        ratio = (self.base.sum(freedom) + prior_df) / (self.base.sum(freedom) + self.prior_df)
        return np.where(np.greater(self.prior_df, priors.WEAK_PRIOR_DF), ratio, 1)

    def log_prior(self) -> float:
        """Of the logarithms, less its largest value."""
        logs = self.base.logs - np.log(self.global_scale)
        of_multipliers = (one.shape * np.sum(one.logs + np.expm1(-one.logs)) for one in self.multipliers.values())
        return float(np.sum(self.prior_df * (logs - np.expm1(logs))) - sum(of_multipliers)) / 2

    def update(self, squares: np.ndarray, freedom: np.ndarray) -> None:
        base = self.base
        if self.is_learned:
            weight = self.prior_df * np.exp(base.logs) / self.global_scale
            squares = squares / base.move(base.sum(squares) + self.prior_df, base.sum(freedom) + weight)
        for one in self.multipliers.values():
            squares = squares / one.move(one.sum(squares) + one.shape * np.exp(-one.logs), one.sum(freedom) + one.shape)
            if self.is_learned:  # the data cannot tell the base from the multipliers' level, so the priors settle that
                above = (
                    one.shape * np.exp(-one.logs).sum() + np.sum(self.prior_df * np.exp(base.logs)) / self.global_scale
                )
                shift = np.log(above / (one.shape * len(one.logs) + np.sum(self.prior_df + 0 * base.logs)))
                one.logs, base.logs = one.logs + shift, base.logs - shift

    def learn_shapes(self, squares: np.ndarray, freedom: np.ndarray) -> None:
        """The posterior mean of each log ν, with the multipliers integrated out as if the evidence were χ²."""
        shapes = np.geomspace(*priors.SHAPE_LIMITS, 15)[:, None]
        for one in self.multipliers.values():
            size, count = np.maximum(one.sum(squares), 0) * np.exp(one.logs), one.sum(freedom)
            fit = gammaln((shapes + count) / 2) - gammaln(shapes / 2)
            fit += (shapes * np.log(shapes) - (shapes + count) * np.log(shapes + size)) / 2
            one.shape = float(np.exp(softmax(fit.sum(axis=1)) @ np.log(shapes[:, 0])))

    def inherit(self, earlier: Variances) -> None:
        """Start from what the same term has learned with other features, or on a part of the rows."""
        if self._goes_by_column:  # and so perhaps by component
            self.base = Factor(earlier.base.index, earlier.base.logs)
        elif len(self.base.logs) == len(earlier.base.logs):  # or it had room for other parts of time
            self.base.logs = earlier.base.logs
        for name in self.multipliers.keys() & earlier.multipliers.keys():
            ours, theirs = self.multipliers[name], earlier.multipliers[name]
            ours.shape = theirs.shape
            if np.array_equal(ours.index, theirs.index):
                ours.logs = theirs.logs

    def choose(self, kept: np.ndarray, new: np.ndarray) -> None:
        """Where each column is a component: keep some, and add others with these variances."""
        logs = np.r_[self.base.logs[kept], np.log(new)]
        self.base = Factor(np.arange(len(logs))[None], logs)


def without_negatives(squares: np.ndarray, freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same derivative, from two numbers whose ratio can be a step."""
    excess = np.maximum(-np.minimum(squares, freedom), 0)
    return squares + excess, freedom + excess


def log_bayes_factors(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """For each coefficient against its being zero, by Savage and Dickey's ratio."""
    left = np.maximum(1 - freedom, 1e-12)
    return np.asarray(squares / left + np.log(left)) / 2


def best_log_bayes_factors(scores: np.ndarray, information: np.ndarray) -> np.ndarray:
    """For each column of coefficients (J, W) that are not in the model yet, under the prior that suits it best.

    That is normal, either for all keys or for a few.
    """
    best, usual = np.zeros(scores.shape[1]), information.mean(axis=0) + 1e-300
    for ratio in np.geomspace(0.03, 300, 9):
        each = (scores**2 / (usual / ratio + information) - np.log1p(information * ratio / usual)) / 2
        few = np.logaddexp(np.log1p(-_SPARSE_SHARE), np.log(_SPARSE_SHARE) + each)
        best = np.max([best, each.sum(axis=0), few.sum(axis=0)], axis=0)
    return best


def outlying_variances(scores: np.ndarray, information: np.ndarray) -> np.ndarray:
    """A start (J,) for keys whose coefficients (J, W) stand out from the others': the square of the clearest estimate.

    From the others' small variance, such a key's would never grow, since its noise would explain its rows first.
    """
    information = information + 1e-100
    squares = scores**2 / information
    largest = squares.max(axis=1)
    usual = np.sum(softmax(squares, axis=1) * information, axis=1)  # in a key of one row, all are equally clear
    dispersion = max(np.median(largest) / 2, 1)  # where all keys differ, none is an outlier
    return np.asarray(largest / usual * expit((largest / dispersion - _CLEAR_SQUARE) / 2))
