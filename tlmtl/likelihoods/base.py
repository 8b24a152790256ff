"""What a sweep asks of a likelihood."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np


class Working(NamedTuple):
    """Given a likelihood's latent variables, response ~ N(mean, 1 / precision) for each of m rows."""

    response: np.ndarray
    precision: np.ndarray
    weight: np.ndarray  # near 1, but for an outlier


class Likelihood(Protocol):
    @property
    def noise_ratio(self) -> float:
        """The dispersion of a new response, over the one that `draw` is given."""

    def start(self) -> np.ndarray:
        """A rough response (m,) on the scale of the mean, from which the chain takes its first state."""

    def draw(self, rng: np.random.Generator, mean: np.ndarray, dispersion: np.ndarray) -> Working:
        """Draw the latent variables, given each row's mean and dispersion (m,), such as a noise variance."""
