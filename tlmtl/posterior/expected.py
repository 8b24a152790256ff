"""Predictions on the scale of y under a link, averaged over some inputs: rates and probabilities."""

from __future__ import annotations

import numpy as np

from tlmtl.core.surface import Surface
from tlmtl.core.uncertainty import LINKS
from tlmtl.kernels import row_blocks
from tlmtl.likelihoods import Ordered
from tlmtl.posterior.posterior import Posterior

CELLS, FEWEST_INPUTS = 30_000, 8  # at which the whole predictive distribution is evaluated


class Expected(Surface):
    """One row: each task's mean prediction at an exposure of 1. Its draws follow those of η to first order.

    The mean of y needs the variance of η, which is costly. So it is found at a few inputs, and the posterior mean of
    η, which is cheap, carries it over to all of them.
    """

    def __init__(
        self,
        posterior: Posterior,
        inputs: np.ndarray,
        at_inputs: Surface,
        at_all: Surface,
        average: Surface,
        n_classes: int,
    ) -> None:
        """The surfaces are η at the few `inputs`, at a larger sample, and averaged over all rows."""
        super().__init__((), 1, at_inputs.n_draws)
        self._posterior, self._link, self._inputs, self._n_classes = (
            posterior,
            LINKS[posterior.family.link],
            inputs,
            n_classes,
        )
        self._few, self._all, self._average = at_inputs, at_all, average
        self.cost = 4 * at_inputs.n_rows

    def mean(self, tasks: np.ndarray) -> np.ndarray:
        if not self._n_classes:
            return self._unscaled(tasks)[None]
        others, position = np.unique(tasks[:, :-1], axis=0, return_inverse=True)
        each = np.c_[others.repeat(self._n_classes, axis=0), np.tile(np.arange(self._n_classes), len(others))]
        chances = self._unscaled(each).reshape(len(others), -1)  # of each class against the rest
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))[position, tasks[:, -1]][None]

    def draws(self, tasks: np.ndarray) -> np.ndarray:
        mean, changes = self.mean(tasks), np.empty((self.n_draws, 1, len(tasks)))
        for block in row_blocks(len(tasks), self.n_draws * self._few.n_rows):
            draws = self._few.draws(tasks[block])
            changes[:, 0, block] = np.sum(self._slopes(tasks[block]) * (draws - draws.mean(axis=0)), axis=1)
        return np.asarray(mean + changes)

    def open_variance(self, tasks: np.ndarray) -> np.ndarray:
        return np.asarray(np.sum(self._slopes(tasks) * np.sqrt(self._few.open_variance(tasks)), axis=0)[None] ** 2)

    def _slopes(self, tasks: np.ndarray) -> np.ndarray:
        """Of the mean, along η at each of the few inputs."""
        return self._link.slope(self._link.inverse(self._few.mean(tasks))) / self._few.n_rows

    def _unscaled(self, tasks: np.ndarray) -> np.ndarray:
        link, size = self._link, len(self._inputs)

        def level(values: np.ndarray) -> np.ndarray:
            return link.of(values.mean(axis=0))

        cells = np.arange(size).repeat(len(tasks)), np.tile(tasks, (size, 1))
        exact = level(mean_of_y(self._posterior, self._inputs, *cells).reshape(size, -1))
        eta = self._all.mean(tasks)
        to_sample = level(link.inverse(eta)) - level(link.inverse(self._few.mean(tasks)))
        return link.inverse(exact + to_sample + self._average.mean(tasks)[0] - eta.mean(axis=0))


def mean_of_y(posterior: Posterior, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For ordered classes it is the probability of those above the middle cut point."""
    zeros = np.zeros(len(record))
    predictive = posterior.predictive(inputs, record, codes, None, zeros)
    if not isinstance(family := posterior.family, Ordered):
        return predictive.mean
    upper = range(family.n_classes // 2, family.n_classes)
    return np.asarray(sum(np.exp(predictive.log_density(zeros + y)) for y in upper))
