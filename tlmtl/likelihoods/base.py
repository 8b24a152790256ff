"""What a sweep asks of a likelihood."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from tlmtl.core.partition import Partition
from tlmtl.likelihoods.family import Family


class Working(NamedTuple):
    """Given a likelihood's latent variables, response ~ N(mean, 1 / precision) for each of m rows."""

    response: np.ndarray
    precision: np.ndarray
    weight: np.ndarray  # near 1, but for an outlier


class Likelihood(Protocol):
    @property
    def family(self) -> Family:
        """The distribution that predictions have, with the parameters of this sweep."""

    @property
    def count(self) -> np.ndarray:
        """The power of each row's likelihood, (m,). The rest of a row's weight divides its dispersion."""

    @property
    def noise_ratio(self) -> float:
        """The dispersion of a new response, over the one that `draw` is given."""

    def start(self) -> np.ndarray:
        """A rough response (m,) on the scale of the mean, from which the chain takes its first state."""

    def draw(self, rng: np.random.Generator, mean: np.ndarray, dispersion: np.ndarray) -> Working:
        """Draw the latent variables, given each row's mean and dispersion (m,), such as a noise variance."""

    def information(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """What each row tells of its mean, as a precision."""

    def link_variance(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """The variance of each row's noise, on the scale of the mean."""

    def mean_shift(self, mean: np.ndarray, dispersion: np.ndarray, tasks: Partition) -> np.ndarray:
        """What to add to each task's mean so that predictions add up, even where y has another shape than assumed."""
