"""What the fit asks of a likelihood."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from tlmtl.likelihoods.family import Family


class Marginals(NamedTuple):
    """The posterior of each row's linear predictor, taken to be normal. All are (m,)."""

    mean: np.ndarray
    variance: np.ndarray
    leverage: np.ndarray  # the share of the row that the own terms fit


class Expected(NamedTuple):
    """The expected log likelihood, and the normal one that has its derivatives by the means and the variances."""

    value: float
    response: np.ndarray  # (m,)
    precision: np.ndarray  # (m,)
    squares: np.ndarray  # (m,) these less `freedom` are twice the derivative by the logarithm of the dispersion
    freedom: np.ndarray  # (m,) about twice the information on that logarithm
    by_parameters: np.ndarray = np.zeros((1, 0))  # (1 + P, P) the derivative by the family's, then the information


class Likelihood(Protocol):
    parameters: np.ndarray
    ties: float  # the rows, over those that lack the commonest value of y, where that matters
    overshoot: float  # the factor by which steps of all rows at once, each to its working response, go too far

    @property
    def family(self) -> Family:
        """The distribution that predictions have, with the parameters as they stand."""

    @property
    def noise_ratio(self) -> float:
        """The dispersion of a new observation, over the one that `expected` is given."""

    def start(self, dispersion: np.ndarray, guess: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """A first working response and precision, each (m,). Rows far from a `guess` at the mean may count less."""

    def expected(self, at: Marginals, dispersion: np.ndarray) -> Expected: ...

    def stepped(self, by_parameters: np.ndarray) -> np.ndarray:
        """The parameters after a step uphill."""

    def link_variance(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """The variance of each row's noise, on the scale of the mean."""

    def skew(self, at: Marginals, dispersion: np.ndarray) -> np.ndarray:
        """Two sums over the rows. Their ratio, times the noise's scale, is what predictions lack to add up."""
