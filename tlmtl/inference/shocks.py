"""The posterior of the shocks at each time, which the smooth terms of time with the same labels follow.

Both can explain any slow movement. As independent factors each would pay for it in full, so one would take it all, and
the shocks' variance would come out too small. The algebra is Woodbury's, on one sum of precisions for each shock.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl import device
from tlmtl.backend import Tensor
from tlmtl.core.keyed import Keyed
from tlmtl.core.partition import Partition
from tlmtl.inference.layout import by_term, prior_scales
from tlmtl.inference.levels import factorised
from tlmtl.model.terms import OwnTerm


class Followers(NamedTuple):
    """Own terms with L keys and p regressors in all, for J shocks."""

    terms: list[OwnTerm]
    keys: Partition  # of the shocks
    functions: np.ndarray  # (J, p) the regressors at each shock's time, over the unit

    def scales(self) -> np.ndarray:
        """Their prior standard deviations, (L, p)."""
        return prior_scales(self.terms, len(self.keys))


class ShockCovariance:
    """From the followers' `scales`, what the rows tell of each shock (J, 1), and its prior variance."""

    def __init__(self, followers: Followers, scales: Tensor, information: Tensor, prior: Tensor) -> None:
        keys, xp = followers.keys, device.library(scales)
        functions = device.constant(followers.functions, scales) * keys.spread(scales)
        self._alone = 1 / (information + 1 / prior)
        taken, left = information * self._alone, self._alone / prior

        def coefficients(precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            grams = Keyed(keys, functions * xp.sqrt(precision)).grams()
            roots, log_determinant = factorised(grams, device.diagonals(grams))
            return Keyed(keys, functions).times(roots.mT), (roots**2).sum(axis=1), log_determinant

        given, marginal = coefficients(information), coefficients(information * left)
        of_given, of_marginal = ((one[0] ** 2).sum(axis=1, keepdims=True) for one in (given, marginal))
        self._shared = Keyed(keys, taken * marginal[0])
        self.variance = self._alone + taken**2 * of_marginal
        self.unfollowed = (self._alone + left**2 * of_marginal - of_given).clip(min=0)  # the variance left in the rows
        self.log_correlation = xp.log(self._alone / self.variance).sum() + given[2] - marginal[2]
        self.added = by_term(followers.terms, marginal[1] - given[1])  # over their priors

    def times(self, values: Tensor) -> Tensor:
        """The covariance matrix times values (J, c)."""
        return self._alone * values + self._shared.times(self._shared.sums(values))

    def draws(self, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Deviations (J, D) that average to zero."""
        shapes = (len(self._shared.partition), self._shared.width, n_draws), (len(self._alone), n_draws)
        shared, own = device.upload([rng.standard_normal(shape) for shape in shapes])
        draws = device.download(self._alone**0.5 * own + self._shared.times(shared))
        return np.asarray((draws - draws.mean(axis=1, keepdims=True)) / np.sqrt(1 - 1 / n_draws))
