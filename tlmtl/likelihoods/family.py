"""Distributions of y, given the linear predictor η."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

MIN_DISPERSION = 1e-8  # under a log link. With less, rounding swamps the priors in the solves
PARAMETER_SCALE = 1.5  # of the normal prior on the logit of a share or a power
_MIN_LINK = -50.0  # a task of zeros has no lower bound, and its variance would overflow


@dataclass(frozen=True, eq=False)
class Family:
    """y given η and a dispersion. Any further `parameters` (…, P) are real numbers that broadcast against those.

    This base is the normal distribution, whose dispersion is its variance.
    """

    parameters: np.ndarray = field(default_factory=lambda: np.zeros(0))
    name: ClassVar[str] = "normal"
    link: ClassVar[str] = "identity"

    @classmethod
    def is_atom(cls, y: np.ndarray) -> np.ndarray:
        """Whether each value has a probability of its own, so that two rows may agree on it by chance."""
        return np.zeros(len(y), bool)

    def given(self, offset: np.ndarray) -> tuple[Self, np.ndarray]:
        """The family of rows whose exposures have these logarithms, and what those add to η."""
        return self, offset

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(eta)) if self.link == "log" else eta

    def sample(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return rng.normal(eta, np.sqrt(dispersion))


class LinkFamily(Family):
    draw_axes: ClassVar[dict[str, int]] = {"parameters": 0}
    is_discrete: ClassVar[bool] = True
    learns_dispersion: ClassVar[bool] = True

    @classmethod
    def is_atom(cls, y: np.ndarray) -> np.ndarray:
        return np.full(len(y), cls.is_discrete)

    @classmethod
    def for_targets(cls, y: np.ndarray, count: np.ndarray) -> LinkFamily:
        """With the parameters that a fit starts from."""
        return cls()

    @property
    def has_dispersion(self) -> bool:
        """Whether labels and tasks may differ in it. If it `learns_dispersion`, their common one is free too."""
        return True

    @property
    def prior_scales(self) -> np.ndarray:
        """Of the parameters, which are normal around zero."""
        return np.full(self.parameters.shape[-1], PARAMETER_SCALE)

    def dispersion_factor(self, eta: np.ndarray) -> np.ndarray:
        """What the dispersion is multiplied by at η."""
        return np.ones(())

    def rough_link(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """A rough value of η for each row, from its own y, less what its offset adds."""
        raise NotImplementedError

    def log_density(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log_normaliser(self, dispersion: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Of a density raised to a power: the logarithm of its integral over log y."""
        raise NotImplementedError

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def link_variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """The noise's variance on the scale of η: that of a log-normal like it (Nakagawa and Schielzeth, 2013)."""
        eta = np.maximum(eta, _MIN_LINK)
        return np.log1p(self.variance(eta, dispersion) * np.exp(-2 * eta))

    def widened(self, dispersion: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The dispersion that also stands for a small variance of η."""
        return np.asarray(dispersion + variance * (1 + dispersion))
