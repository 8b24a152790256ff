"""The posterior of the shocks at each time, which the smooth terms of time with the same labels follow.

Both can explain any slow movement. As independent factors each would pay for it in full, so one would take it all, and
the shocks' variance would come out too small. The algebra is Woodbury's, on one sum of precisions for each shock.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl.core.partition import Keyed, Partition
from tlmtl.inference.levels import factorised
from tlmtl.model.terms import OwnTerm


class Followers(NamedTuple):
    """Own terms with L keys and p regressors in all, for J shocks."""

    terms: list[OwnTerm]
    keys: Partition  # of the shocks
    functions: np.ndarray  # (J, p) the regressors at each shock's time, over the unit


class ShockCovariance:
    """From what the rows tell of each shock (J, 1), and its prior variance."""

    def __init__(self, followers: Followers, information: np.ndarray, prior: np.ndarray) -> None:
        terms, keys, functions = followers
        scales = (np.broadcast_to(term.variances.values, (len(keys), len(term.regressors))) for term in terms)
        functions = functions * np.sqrt(np.hstack(list(scales)))[keys.index]
        self._alone = 1 / (information + 1 / prior)
        taken, left = information * self._alone, self._alone / prior

        def coefficients(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
            grams = Keyed(keys, functions * np.sqrt(precision)).grams()
            roots, log_determinant = factorised(grams, np.einsum("jww->jw", grams))
            return Keyed(keys, functions).times(roots.mT), np.sum(roots**2, axis=1), log_determinant

        given, marginal = coefficients(information), coefficients(information * left)
        of_given, of_marginal = (np.sum(one[0] ** 2, axis=1, keepdims=True) for one in (given, marginal))
        self._shared = Keyed(keys, taken * marginal[0])
        self.variance = self._alone + taken**2 * of_marginal
        self.unfollowed = np.maximum(self._alone + left**2 * of_marginal - of_given, 0)  # the variance left in the rows
        self.log_correlation = float(np.log(self._alone / self.variance).sum()) + given[2] - marginal[2]
        edges = np.cumsum([len(term.regressors) for term in terms])[:-1]
        self.added = dict(zip(terms, np.split(marginal[1] - given[1], edges, axis=1), strict=True))  # over their priors

    def times(self, values: np.ndarray) -> np.ndarray:
        """The covariance matrix times values (J, c)."""
        return np.asarray(self._alone * values + self._shared.times(self._shared.sums(values)))

    def draws(self, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Deviations (J, D) that average to zero."""
        shared = rng.standard_normal((len(self._shared.partition), self._shared.width, n_draws))
        draws = np.sqrt(self._alone) * rng.standard_normal((len(self._alone), n_draws)) + self._shared.times(shared)
        return np.asarray((draws - draws.mean(axis=1, keepdims=True)) / np.sqrt(1 - 1 / n_draws))
