"""Predictions on the scale of y under a link, averaged over some inputs: rates and probabilities."""

from __future__ import annotations

import numpy as np
from scipy.special import log_expit, softmax

from tlmtl.core.surface import Surface
from tlmtl.core.uncertainty import LINKS
from tlmtl.kernels import row_blocks
from tlmtl.likelihoods import Categorical, Ordered
from tlmtl.posterior.posterior import Posterior

CELLS, MIN_INPUTS = 30_000, 8  # at which the whole predictive distribution is evaluated
_STEP = 1e-4  # of a finite difference


class ResponseSurface(Surface):
    """One row: each task's mean prediction at an exposure of 1. Its draws follow those of η to first order.

    The mean of y needs the variance of η, which is costly. So it is found at a few inputs, and the posterior mean of
    η, which is cheap, carries it over to all of them.
    """

    def __init__(
        self, posterior: Posterior, inputs: np.ndarray, few: Surface, sample: Surface, average: Surface, n_classes: int
    ) -> None:
        """The surfaces are η at the few `inputs`, at a larger sample, and averaged over all rows.

        `n_classes` is the size of a last dimension of unordered classes, or else 1.
        """
        super().__init__((), 1, few.n_draws)
        self._posterior, self._inputs, self._n_classes = posterior, inputs, n_classes
        self._few, self._sample, self._average = few, sample, average
        self._link, self.cost = LINKS[posterior.family.link], 4 * few.n_rows

    def mean(self, tasks: np.ndarray) -> np.ndarray:
        def level(values: np.ndarray) -> np.ndarray:
            return self._link.of(values.mean(axis=0))

        tasks, position = self._with_all_classes(tasks)
        eta = self._sample.mean(tasks)
        at_all, at_few = map(self._inverse, (eta + self._average.mean(tasks) - eta.mean(axis=0), self._few.mean(tasks)))
        mean = self._link.inverse(level(self._predictions(tasks)) + level(at_all) - level(at_few))
        return (self._shares(np.log(mean)) if self._n_classes > 1 else mean)[None, position]

    def draws(self, tasks: np.ndarray) -> np.ndarray:
        changes = np.empty((self.n_draws, len(tasks)))
        for block in row_blocks(len(tasks), self.n_draws * self._few.n_rows):
            whole, position = self._with_all_classes(tasks[block])
            eta = (draws := self._few.draws(whole)).mean(axis=0)
            moved = self._inverse(eta + _STEP * (draws - eta)).mean(axis=1)[:, position]
            changes[:, block] = (moved - moved.mean(axis=0)) / _STEP
        return np.asarray(self.mean(tasks) + changes[:, None])

    def open_variance(self, tasks: np.ndarray) -> np.ndarray:
        tasks, position = self._with_all_classes(tasks)
        slopes = self._link.slope(self._inverse(self._few.mean(tasks)))
        return np.asarray(np.mean(slopes * np.sqrt(self._few.open_variance(tasks)), axis=0)[None, position] ** 2)

    def _with_all_classes(self, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tasks among which every class is, in turn, and the position of the given ones."""
        if (size := self._n_classes) == 1:
            return tasks, np.arange(len(tasks))
        others, position = np.unique(tasks[:, :-1], axis=0, return_inverse=True)
        return np.c_[others.repeat(size, axis=0), np.tile(np.arange(size), len(others))], position * size + tasks[:, -1]

    def _shares(self, logs: np.ndarray) -> np.ndarray:
        return np.asarray(softmax(logs.reshape(*logs.shape[:-1], -1, self._n_classes), axis=-1).reshape(logs.shape))

    def _inverse(self, eta: np.ndarray) -> np.ndarray:
        if self._n_classes == 1:
            return self._link.inverse(eta)
        return self._shares(eta if isinstance(self._posterior.family, Categorical) else log_expit(eta))

    def _predictions(self, tasks: np.ndarray) -> np.ndarray:
        """At the few inputs, (n, T). For ordered classes, the probability of those above the middle cut point."""
        posterior, family, size = self._posterior, self._posterior.family, len(self._inputs)
        cells = self._inputs, np.arange(size).repeat(len(tasks)), np.tile(tasks, (size, 1)), None
        if isinstance(family, Categorical):
            mean, variance, _ = posterior.moments(*cells, True).reshape(3, -1, self._n_classes).swapaxes(1, 2)
            return family.probabilities(mean, variance).T.reshape(size, -1)
        predictive = posterior.predictive(*cells, zeros := np.zeros(size * len(tasks)))
        if not isinstance(family, Ordered):
            return predictive.mean.reshape(size, -1)
        upper = [predictive.log_density(zeros + y) for y in range(family.n_classes // 2, family.n_classes)]
        logs = np.logaddexp.reduce(upper).reshape(size, -1)
        return self._shares(logs) if self._n_classes > 1 else np.exp(logs)
