"""The marginal likelihood of a kernel, and its gradient, on a stand-in for the sampler's data.

Every record is given the mean curvature times its own weight. The components then rotate into J independent outputs
z_j ~ N(0, σ_j² (I + snr_j ΦΦᵀ)), and one eigendecomposition of ΦᵀΦ serves them all.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.stats import rankdata

from tlmtl.bayes.basis import JITTER
from tlmtl.bayes.design import numbered
from tlmtl.bayes.latent import Marginal
from tlmtl.kernels import whitening

_MOST_OUTPUTS, _PAIR_OUTPUTS = 12, 3


@dataclass(frozen=True)
class StandIn:
    """Outputs for n records, whose noise is 1/weight for each, plus `group_variance` shared within a group."""

    outputs: np.ndarray  # (n, J)
    weight: np.ndarray  # (n,)
    group: np.ndarray | None
    group_variance: float
    strength: float  # the signal variance that the sampler now gives the strongest output

    @classmethod
    def of(cls, marginal: Marginal, pull: np.ndarray, values: np.ndarray, spread: np.ndarray) -> StandIn:
        """One preconditioned gradient step from the current draw f = `values`: z = f + H̄⁻¹(g − H f)/weight."""
        curvature, mean = marginal.curvature, marginal.curvature.mean()
        strength, axes = np.linalg.eigh(mean * np.outer(spread, spread))
        keep = np.flatnonzero(strength >= 1e-3 * strength[-1])[-_MOST_OUTPUTS:]
        strength = strength[keep]
        whiten = spread[:, None] * axes[:, keep] / np.sqrt(strength)
        weight = np.tensordot(curvature.matrices, whiten @ whiten.T)[marginal.design.pattern] / len(keep) + 1e-12
        slope = marginal.without_records(pull) - curvature @ values
        outputs = values @ mean @ whiten + slope @ whiten / weight[:, None]
        shared = np.average(marginal.group_variance @ (mean @ whiten) ** 2, weights=np.log1p(strength))
        group = None if marginal.groups is None else marginal.groups.of_record
        return cls(outputs, weight, group, float(shared), float(strength[-1]))

    def take(self, records: np.ndarray) -> StandIn:
        group = None if self.group is None else numbered(self.group[records])
        return StandIn(self.outputs[records], self.weight[records], group, self.group_variance, self.strength)


class Gradient(NamedTuple):
    """The log marginal likelihood, and its derivatives by the logarithms of the kernel's parameters."""

    value: float
    explicit: np.ndarray  # (p,) by the variance of each explicit function
    relevance: np.ndarray  # (e,) by each column's inverse squared length scale
    matern: np.ndarray  # (3,) by the two variances, and by the ratio of the squared ranges


class Evidence:
    """For fixed explicit functions (n, p), of which the last is the constant, and fixed centres."""

    def __init__(
        self, data: StandIn, warped: np.ndarray, explicit: np.ndarray, centres: np.ndarray, dtype: type = np.float32
    ) -> None:
        self._warped, self._centres, self._dtype = warped, centres, dtype
        self._root_weight = np.sqrt(data.weight).astype(dtype)[:, None]
        self._groups = None
        if data.group is not None:  # taking this share of a group's mean from its records makes their noise white
            total = np.bincount(data.group, data.weight)
            share = np.sqrt((1 - (1 + data.group_variance * total) ** -0.5) / total)
            entries = self._root_weight[:, 0] * share[data.group].astype(dtype)
            self._groups = scipy.sparse.csr_array((entries, (data.group, np.arange(len(warped)))))
        self._outputs = self._ungrouped(data.outputs.astype(dtype) * self._root_weight)
        centred = explicit - np.r_[explicit.mean(axis=0)[:-1], 0]
        self._explicit = self._ungrouped(centred.astype(dtype) * self._root_weight)
        self.snr = np.full(data.outputs.shape[1], 0.3)

    def gradient(self, variances: np.ndarray, relevance: np.ndarray, matern: np.ndarray) -> Gradient:
        """With each output's noise and signal at their best values."""
        dtype, n_explicit = self._dtype, len(variances)
        features = self._explicit * np.sqrt(variances).astype(dtype)
        if not len(self._centres):
            value, slope = self._slope(features)
            return Gradient(value, np.einsum("ij,ij->j", slope, features) / 2, 0 * relevance, 0 * matern)
        points, centres = self._warped * np.sqrt(relevance), self._centres * np.sqrt(relevance)
        cross, inner = _Matern(points.astype(dtype), centres.astype(dtype), matern), _Matern(centres, centres, matern)
        root: np.ndarray = whitening(inner.values + JITTER * matern[:2].sum() * np.eye(len(centres)))[1].astype(dtype)
        nystrom = self._ungrouped((cross.values - cross.values.mean(axis=0)) @ root * self._root_weight)
        value, slope = self._slope(np.hstack([features, nystrom]))
        by_nystrom = slope[:, n_explicit:]
        by_cross = self._ungrouped(by_nystrom) * self._root_weight
        by_cross -= by_cross.mean(axis=0)
        parts = cross.chain(by_cross @ root.T) + inner.chain(-0.5 * root @ (nystrom.T @ by_nystrom) @ root.T)
        return Gradient(value, np.einsum("ij,ij->j", slope[:, :n_explicit], features) / 2, parts[:-3], parts[-3:])

    def __len__(self) -> int:
        return len(self._outputs)

    @property
    def value_without_signal(self) -> float:
        return float(-len(self) * np.log(np.mean(self._outputs**2, axis=0, dtype=float) + 1e-30).sum() / 2)

    def of_errors(self, centres: np.ndarray) -> Evidence:
        """The same for what the last gradient's fit left, with other centres and the constant alone."""
        other = copy.copy(self)
        other._outputs, other._explicit, other._centres = self._errors, self._explicit[:, -1:], centres
        return other

    def spread_scores(self) -> np.ndarray:
        """How strongly the last gradient's errors grow towards either end of each column, as standard scores (e,)."""
        sizes = rankdata(self._errors**2 @ (1 / self._noise)) * np.sqrt(12) / len(self._warped)
        ranks = rankdata(self._warped, axis=0)
        terms = np.stack([ranks, (ranks - ranks.mean(axis=0)) ** 2])
        terms -= terms.mean(axis=1, keepdims=True)
        return np.asarray((np.abs(sizes @ terms) / (np.linalg.norm(terms, axis=1) + 1e-9)).max(axis=0))

    def pair_scores(self) -> np.ndarray:
        """For each column, how strongly those errors follow its product with some other, as standard scores (e,)."""
        signs = rankdata(self._warped, axis=0).astype(self._dtype) / (len(self) + 1) - 0.5
        best = np.zeros(signs.shape[1])
        for errors in self._errors.T[-_PAIR_OUTPUTS:]:
            weighted = signs * errors[:, None]
            scores = np.abs(weighted.T @ signs) / np.sqrt((weighted**2).T @ signs**2 + 1e-30)
            np.fill_diagonal(scores, 0)
            best = np.maximum(best, scores.max(axis=0))
        return best

    def _slope(self, features: np.ndarray) -> tuple[float, np.ndarray]:
        """The log marginal likelihood, and its derivative by Φ."""
        outputs, dtype, count = self._outputs, self._dtype, len(features)
        strength, axes = scipy.linalg.eigh(features.T @ features, driver="evd")  # NumPy's works in float64
        strength, crosses = np.abs(strength).astype(float)[:, None], (axes.T @ (features.T @ outputs)).astype(float)
        total = np.einsum("ij,ij->j", outputs, outputs, dtype=float) + 1e-30
        for _ in range(20):  # MacKay's fixed point
            shrink = self.snr / (1 + self.snr * strength)
            noise = np.maximum(total - (shrink * crosses**2).sum(axis=0), 1e-5 * total) / count
            fit, cost = ((shrink * crosses) ** 2).sum(axis=0) / self.snr / noise, (shrink * strength).sum(axis=0)
            self.snr = np.clip(self.snr * (fit + 1e-3) / (cost + 1e-3), 1e-6, 1e4)
        value = -(count * np.log(noise).sum() + np.log1p(self.snr * strength).sum()) / 2
        weights = axes @ (shrink * crosses).astype(dtype)
        self._errors, self._noise = outputs - features @ weights, noise
        errors = self._errors / noise.astype(dtype)
        return float(value), errors @ weights.T - features @ ((axes * shrink.sum(axis=1).astype(dtype)) @ axes.T)

    def _ungrouped(self, values: np.ndarray) -> np.ndarray:
        return values if self._groups is None else values - self._groups.T @ (self._groups @ values)


class Rprop:
    """Steps that follow the gradient's signs alone, so they need no line search and do not mind its scale."""

    def __init__(self, size: int, step: float) -> None:
        self._steps, self._last = np.full(size, step), np.zeros(size)

    def move(self, gradient: np.ndarray) -> np.ndarray:
        direction = np.sign(np.nan_to_num(gradient))
        growth = np.array([0.5, 1, 1.3])[(direction * self._last).astype(int) + 1]
        self._steps, self._last = np.minimum(self._steps * growth, 1.2), direction
        return np.asarray(direction * self._steps)


class _Matern:
    """The two-range kernel between stretched points, with the terms that its derivatives need."""

    def __init__(self, left: np.ndarray, right: np.ndarray, parameters: np.ndarray) -> None:
        self._left, self._right = left, right
        long, short, self._ratio = map(float, parameters)
        self._squares = np.maximum((left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T, 0)
        near = np.sqrt(3 * self._squares)
        far = np.minimum(near * self._ratio**0.5, 30)  # denormal numbers are very slow
        self._decays = long * np.exp(-np.minimum(near, 30)), short * np.exp(-far)
        self._parts = (1 + near) * self._decays[0], (1 + far) * self._decays[1]
        self.values = self._parts[0] + self._parts[1]

    def chain(self, slope: np.ndarray) -> np.ndarray:
        """From the derivative by the values to those by each log relevance and the three log parameters."""
        left, right = self._left, self._right
        by_short = slope * self._decays[1] * (-1.5 * self._ratio)
        by_square = slope * self._decays[0] * -1.5 + by_short
        relevance = by_square.sum(axis=1) @ left**2 + by_square.sum(axis=0) @ right**2
        relevance -= 2 * (by_square @ right * left).sum(axis=0)
        return np.r_[relevance, *(np.vdot(slope, part) for part in self._parts), np.vdot(by_short, self._squares)]
