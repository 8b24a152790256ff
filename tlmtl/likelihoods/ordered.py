"""Two classes, or several in order."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, log_expit, logit

from tlmtl.likelihoods.family import LinkFamily

_GAP_SCALE = 1.5  # of the normal prior on the logarithm of the distance between two cut points
_FAR = 1e6  # the outer cut points


class Ordered(LinkFamily):
    """The cumulative logit model: y = 0 … K − 1 counts the cut points below η + √dispersion · logistic noise.

    The middle cut point is 0, and the parameters are the logarithms of the K − 2 distances between them. Two classes
    make this logistic regression.
    """

    name, link, learns_dispersion = "ordered", "logit", False

    @classmethod
    def for_targets(cls, y: np.ndarray, count: np.ndarray) -> Ordered:
        return cls(np.log(np.diff(_marginal_cuts(y, count))))

    @property
    def n_classes(self) -> int:
        return int(self.parameters.shape[-1] + 2)

    @property
    def has_dispersion(self) -> bool:
        return self.n_classes > 2

    @property
    def cut_points(self) -> np.ndarray:
        """(…, K − 1)."""
        gaps = np.exp(self.parameters)
        cuts = np.concatenate([np.zeros((*gaps.shape[:-1], 1)), gaps.cumsum(axis=-1)], axis=-1)
        return cuts - cuts[..., [gaps.shape[-1] // 2]]

    @property
    def prior_scales(self) -> np.ndarray:
        return np.full(len(self.parameters), _GAP_SCALE)

    def rough_link(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The median of the latent variable, as if all rows had one η."""
        level = -_marginal_cuts(y, np.ones(len(y)), self.n_classes)[(self.n_classes - 2) // 2]
        below, above = (expit(cut - level) for cut in self._around(y))
        return np.asarray(level + logit((below + above) / 2))

    def log_density(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        below, above = ((cut - eta) / np.sqrt(dispersion) for cut in self._around(y))
        return np.asarray(log_expit(above) + log_expit(-below) + np.log(-np.expm1(below - above)))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.asarray(expit((self._around(y)[1] - eta) / np.sqrt(dispersion)))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.sum(rng.logistic(eta, np.sqrt(dispersion))[..., None] > self.cut_points, axis=-1, dtype=float)

    def link_variance(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return dispersion * np.pi**2 / 3

    def widened(self, dispersion: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.asarray(dispersion + variance * 3 / np.pi**2)

    def _around(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cut points below and above each y. Where the parameters have a draw each, y's last axis meets them."""
        cuts, position = self.cut_points, y.astype(int)
        cuts = np.pad(cuts, [*[(0, 0)] * (cuts.ndim - 1), (1, 1)], constant_values=(-_FAR, _FAR))
        draws = () if cuts.ndim == 1 else (np.arange(len(cuts)),)
        return cuts[(*draws, position)], cuts[(*draws, position + 1)]


def _marginal_cuts(y: np.ndarray, count: np.ndarray, n_classes: int = 2) -> np.ndarray:
    totals = np.bincount(y.astype(int), count, n_classes) + 0.5
    return np.asarray(logit(totals.cumsum()[:-1] / totals.sum()))
