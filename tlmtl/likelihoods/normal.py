"""Noise that is all but normal, and that outliers cannot drag far."""

from __future__ import annotations

import numpy as np
from scipy.special import betaln

from tlmtl.likelihoods.base import Expected, Marginals
from tlmtl.likelihoods.family import Family

DEGREES = 25.0  # ν
GROSS_LOG_ODDS, GROSS_SCALE = -35.0, 20.0


class Normal:
    """y = mean + σ e, where e is Student's t with many degrees of freedom or, very rarely, a wide Cauchy.

    A row counts nearly in full up to three standard deviations and less beyond, so a large real effect is still
    learned. Past about twenty it is a gross error, which does not even count as noise. Where many rows share one
    value, such as zero, σ is small because of them, so the tails thin to measure against the other rows.
    """

    family, parameters, overshoot = Family(), np.zeros(0), 1.0

    def __init__(self, y: np.ndarray, count: np.ndarray, ties: float | None = None) -> None:
        """`ties` are given for rows that are only a part of a table."""
        if ties is None:
            commonest = np.bincount(np.unique(y, return_inverse=True)[1], count).max()
            ties = float(count.sum() / (count.sum() - commonest + 1))
        self.y, self.count, self.ties = y, count, ties
        self.degrees, self.gross_log_odds = DEGREES * ties, GROSS_LOG_ODDS * ties

    @property
    def noise_ratio(self) -> float:
        return self.degrees / (self.degrees - 2)

    def start(self, dispersion: np.ndarray, guess: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Nothing is fitted yet, so nothing counts as a gross error."""
        return self.y, self.count / dispersion * (self.degrees + 1) / (self.degrees + (self.y - guess) ** 2)

    def expected(self, at: Marginals, dispersion: np.ndarray) -> Expected:
        """A t is a normal whose precision has a gamma factor. The best bound is its density at the expected square."""
        squares = ((self.y - at.mean) ** 2 + at.variance) / dispersion
        density, is_gross = self._log_density(squares)
        weight = (1 - is_gross) * (self.degrees + 1) / (self.degrees + squares)
        weight += is_gross * 2 / (GROSS_SCALE**2 + squares)
        fitted = np.minimum(at.leverage, self.count * np.minimum(weight * squares, 1))
        value = float(self.count @ (density - np.log(dispersion) / 2))
        weight *= self.count
        return Expected(value, self.y, weight / dispersion, weight * squares - fitted, self.count - fitted)

    def stepped(self, by_parameters: np.ndarray) -> np.ndarray:
        return self.parameters

    def link_variance(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return dispersion * self.noise_ratio

    def skew(self, at: Marginals, dispersion: np.ndarray) -> np.ndarray:
        """A skewed noise has its mean beyond the centre that the t finds, by one multiple of every task's scale."""
        errors, scale = self.y - at.mean, np.sqrt(dispersion)
        weight = self.count * (1 - self._log_density(errors**2 / dispersion)[1])
        return np.array([weight @ errors, weight @ scale])

    def _log_density(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of standard scores with these squares, and the probability that each is a gross error."""
        gross = self.gross_log_odds + _log_t(squares, 1, GROSS_SCALE)
        density = np.logaddexp(gross, _log_t(squares, self.degrees, 1))
        return density, np.exp(gross - density)


def _log_t(squares: np.ndarray, degrees: float, scale: float) -> np.ndarray:
    width = degrees * scale**2
    return -(degrees + 1) / 2 * np.log1p(squares / width) - np.log(width) / 2 - betaln(0.5, degrees / 2)
