"""Any family with a log density as a likelihood, by Gauss-Hermite quadrature over each row's linear predictor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tlmtl.device import inverted
from tlmtl.likelihoods.base import Expected, Marginals
from tlmtl.likelihoods.family import LinkFamily

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_MIN_VARIANCE = 1e-6  # or the differences between the nodes would have no digits
_LONGEST_STEP = 30.0  # from a row's mean to its working response
_MIN_PRECISION = 1e-8
_NUDGE = 1e-5  # of a finite difference


class Quadrature:
    """Each row weighs as much as `weight` observations of y, with the logarithm of its exposure as its `offset`.

    Copies of an amount would prove the dispersion zero. So such a row is `count` more precise observations.
    """

    noise_ratio = ties = overshoot = 1.0

    def __init__(
        self, family: LinkFamily, y: np.ndarray, weight: np.ndarray, count: np.ndarray, offset: np.ndarray
    ) -> None:
        self._family, self.parameters = family, family.parameters
        self.y, self.weight, self.count, self.offset = y, weight, count, offset
        self._precise = np.flatnonzero((count != weight) & ~family.is_atom(y))

    @property
    def family(self) -> LinkFamily:
        return replace(self._family, parameters=self.parameters)

    def start(self, dispersion: np.ndarray, guess: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        rough = self.family.rough_link(self.y, self.offset)
        return rough, self.weight / self.link_variance(rough, dispersion)

    def expected(self, at: Marginals, dispersion: np.ndarray) -> Expected:
        """Stein's lemma gives the derivatives by η from the same nodes. The others are finite differences."""
        family, spread = self.family, np.sqrt(at.variance + _MIN_VARIANCE)
        eta = at.mean + _NODES[:, None] * spread
        density = self._log_density(family, eta, dispersion)
        value, slope = _WEIGHTS @ density, _WEIGHTS * _NODES @ density / spread
        curvature = _WEIGHTS * (1 - _NODES**2) @ density / spread**2
        precision = np.maximum(curvature, np.abs(slope) / _LONGEST_STEP + _MIN_PRECISION)

        def derivative(nudged: LinkFamily, dispersion: np.ndarray) -> np.ndarray:
            return np.asarray((_WEIGHTS @ self._log_density(nudged, eta, dispersion) - value) / _NUDGE)

        by_dispersion = derivative(family, dispersion * np.exp(_NUDGE)) if family.has_dispersion else 0 * value
        freedom = 2 * by_dispersion**2 / self.count
        nudged = [replace(family, parameters=self.parameters + step) for step in _NUDGE * np.eye(len(self.parameters))]
        scores = np.reshape([derivative(one, dispersion) for one in nudged], (len(nudged), len(value)))
        return Expected(
            float(value.sum() - np.sum((self.parameters / family.prior_scales) ** 2) / 2),
            at.mean + slope / precision,
            precision,
            freedom + 2 * by_dispersion,
            freedom,
            # The scores' outer product stands for the Hessian (Berndt, Hall, Hall and Hausman, 1974).
            np.vstack([scores.sum(axis=1), scores / self.count @ scores.T]),
        )

    def stepped(self, by_parameters: np.ndarray) -> np.ndarray:
        prior = self.family.prior_scales**-2.0
        step = inverted(by_parameters[1:] + np.diag(prior))[0] @ (by_parameters[0] - prior * self.parameters)
        return np.asarray(self.parameters + step / np.abs(step).max(initial=1))

    def link_variance(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        family, shift = self.family.given(self.offset)
        return family.link_variance(mean + shift, dispersion)

    def skew(self, at: Marginals, dispersion: np.ndarray) -> np.ndarray:
        return np.array([0.0, 1.0])

    def _log_density(self, family: LinkFamily, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        family, shift = family.given(self.offset)
        density = np.asarray(self.weight * family.log_density(self.y, eta + shift, dispersion))
        if len(rows := self._precise):
            power = self.weight[rows] / self.count[rows]
            density[:, rows] -= self.count[rows] * family.log_normaliser(dispersion[rows], power)
        return density
