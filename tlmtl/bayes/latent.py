"""The conditionals of each record's latent vector v = Lᵀφ(x) + η_record + ζ_group.

Given the task factors, a record's rows say gᵀv − ½vᵀHv about it: g = Σ w τ y u is their *pull* and H = Σ w τ u uᵀ
their *curvature*.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.bayes.design import Blocks, Groups, stacked_product
from tlmtl.core.conjugate import conjugate_gradients

_EXACT_ELEMENTS = 2_000_000  # a larger Φ is kept in float32


class Marginal:
    """The likelihood of f = ΦL with η ~ N(0, S) and ζ ~ N(0, Z) integrated out, for diagonal S and Z.

    Without η a record's pull is J g and its curvature J H, where J = (I + H S)⁻¹. The same step on the sums
    over a group's records then removes ζ.
    """

    def __init__(self, curvature: Blocks, record_variance: np.ndarray, group_variance: np.ndarray) -> None:
        design, identity = curvature.design, np.eye(len(record_variance))
        self.design, self.groups = design, design.groups
        self.record_variance, self.group_variance = record_variance, group_variance
        self._raw = self.curvature = curvature
        self._shrink: Blocks | None = None
        if record_variance.any():
            self._shrink = Blocks(design, np.linalg.inv(identity + curvature.matrices * record_variance))
            self.curvature = Blocks(design, self._shrink.matrices @ curvature.matrices)
        if self.groups is not None:
            self._totals = stacked_product(self.groups.pattern_counts, self.curvature.matrices)
            self._group_covariance = group_variance[:, None] * np.linalg.inv(identity + self._totals * group_variance)

    def without_records(self, pull: np.ndarray) -> np.ndarray:
        return pull if self._shrink is None else self._shrink @ pull

    def pull(self, pull: np.ndarray) -> np.ndarray:
        """What is left of the rows' pull (n, K) to act on f."""
        return self._without_groups(self.without_records(pull))

    def product(self, values: np.ndarray) -> np.ndarray:
        """The curvature for f, times values (n, K)."""
        return self._without_groups(self.curvature @ values)

    def between_columns(self, values: np.ndarray) -> np.ndarray:
        """The curvature for multipliers of the columns of f, (K, K)."""
        total, groups = self.curvature.between_columns(values), self.groups
        if groups is None:
            return total
        by_share = self.curvature.matrices[groups.share_pattern] * (groups.share_records @ values)[:, None, :]
        by_group = stacked_product(groups.sum_shares, by_share)
        return total - np.tensordot(by_group, self._group_covariance @ by_group, ((0, 1), (0, 1)))

    def mean_between_groups(self) -> np.ndarray:
        """A record's curvature for changes that are the same all through its group, (K, K)."""
        if self.groups is None:
            return self.curvature.mean()
        totals = self._totals
        return np.asarray((totals - totals @ self._group_covariance @ totals).sum(axis=0) / self.design.n_records)

    def perturbed(self, rng: np.random.Generator, noisy_pull: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draw η and ζ from their priors, and take their part from a pull whose y had fresh noise added.

        Solving for a posterior mean with the result gives a posterior draw (Matheron's rule).
        """
        n_groups, rank = len(self.groups or ()), noisy_pull.shape[1]
        by_group = rng.standard_normal((n_groups, rank)) * np.sqrt(self.group_variance)
        if self._shrink is None and self.groups is None:
            return noisy_pull, np.zeros(noisy_pull.shape), by_group
        by_record = rng.standard_normal(noisy_pull.shape) * np.sqrt(self.record_variance)
        return noisy_pull - self._raw @ (by_record + self.at_records(by_group)), by_record, by_group

    def effects(self, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means of η (n, K) and ζ (G, K), given the pull that f leaves."""
        pull, by_group = self.without_records(pull), np.zeros((0, pull.shape[1]))
        if self.groups is not None:
            by_group = self._group_means(self.groups, pull)
            pull = pull - self.curvature @ self.at_records(by_group)
        return pull * self.record_variance, by_group

    def at_records(self, by_group: np.ndarray) -> np.ndarray:
        """Each record's row of (G, K), or zeros that broadcast if there are no groups."""
        return np.zeros(by_group.shape[1]) if self.groups is None else by_group.take(self.groups.of_record, axis=0)

    def _group_means(self, groups: Groups, pull: np.ndarray) -> np.ndarray:
        return np.einsum("gkl,gl->gk", self._group_covariance, groups.sum_records @ pull)

    def _without_groups(self, pull: np.ndarray) -> np.ndarray:
        if self.groups is None:
            return pull
        return pull - self.curvature @ self.at_records(self._group_means(self.groups, pull))


class Features:
    """Φ (n, r) on the backend. Its columns are close to orthogonal, which the preconditioner relies on."""

    def __init__(self, matrix: np.ndarray, weight: np.ndarray, groups: Groups | None) -> None:
        self.size, self._dtype = matrix.shape[1], matrix.dtype.type
        self.is_large = matrix.size > _EXACT_ELEMENTS
        weight = (weight / weight.mean()).astype(matrix.dtype)
        total = np.einsum("i,ij,ij->j", weight, matrix, matrix).astype(float)
        self.between = np.zeros(self.size)  # the part of each column's sum of squares that lies between groups
        if groups is not None:
            weighted = (groups.sum_records * weight).astype(matrix.dtype)
            self.between = np.minimum((1 / weighted.sum(axis=1)) @ (weighted @ matrix) ** 2, total)
        self.within = total - self.between
        self._matrix = backend.tensor(matrix, self._dtype)

    @staticmethod
    def dtype_for(n_elements: int) -> type:
        return np.float64 if n_elements <= _EXACT_ELEMENTS else np.float32

    def values(self, shared: np.ndarray) -> np.ndarray:
        """Φ L, (n, K)."""
        return np.asarray(tl.to_numpy(self._matrix @ backend.tensor(shared, self._dtype)), dtype=float)

    def sums(self, pull: np.ndarray) -> np.ndarray:
        """Φᵀ g, (r, K)."""
        return np.asarray(tl.to_numpy(backend.tensor(pull.T, self._dtype) @ self._matrix), dtype=float).T


def group_trend(
    features: Features, groups: Groups, by_group: np.ndarray, spread: np.ndarray, group_spread: np.ndarray
) -> np.ndarray:
    """Δ (r, K), such that Δᵀφ(x) is what a record's features say about its group's effect ζ (G, K).

    L is mostly learned within groups, where a feature may act differently: a wet hour costs less than a wet day.
    Along each axis this is the slope of ζ, shrunk by how little the groups' means can tell a signal from ζ's noise.
    """
    signal = np.outer(features.between, spread**2)
    noise = group_spread**2 * len(groups.of_record) / len(groups)
    slope = features.sums(by_group[groups.of_record]) / (features.within + features.between + 1e-300)[:, None]
    return np.asarray(slope * signal / (signal + noise + 1e-300))


def draw_shared(
    rng: np.random.Generator,
    features: Features,
    marginal: Marginal,
    perturbed_pull: np.ndarray,
    spread: np.ndarray,
    start: tuple[np.ndarray, np.ndarray],
    tol: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw L, whose column k has the prior N(0, spread_k² I). Takes and returns the pair (L, ΦL).

    The draw solves (ΦᵀQΦ + prior precision) L = Φᵀ(perturbed pull) + prior noise, with Q the marginal curvature.
    Conjugate gradients go from the last draw until the residual has shrunk by `tol`.
    """
    (shared, values), latest = start, start[1]
    whitened = shared / spread
    residual = features.sums(marginal.pull(perturbed_pull) - marginal.product(values)) * spread
    residual += rng.standard_normal(shared.shape) - whitened

    def product(direction: Tensor) -> Tensor:
        nonlocal latest
        step = tl.to_numpy(direction)
        latest = features.values(step * spread)
        return backend.tensor(features.sums(marginal.product(latest)) * spread + step)

    def follow(length: Tensor) -> None:  # ΦL is linear in L, so following it saves a pass over Φ
        nonlocal values
        values = values + float(length) * latest

    precondition = _preconditioner(features, marginal, spread)
    change = conjugate_gradients(product, precondition, backend.tensor(residual), None, tol, follow)
    return (whitened + tl.to_numpy(change)) * spread, values


def _preconditioner(features: Features, marginal: Marginal, spread: np.ndarray) -> Callable[[Tensor], Tensor]:
    """The inverse of the system if all records had the mean curvature, and the columns of Φ were orthogonal."""
    scale = np.outer(spread, spread)
    within, between = marginal.curvature.mean() * scale, marginal.mean_between_groups() * scale
    strength, axes = np.linalg.eigh(within)
    across = np.einsum("kj,kl,lj->j", axes, between, axes)
    diagonal = np.outer(features.within, np.abs(strength)) + np.outer(features.between, np.abs(across)) + 1
    return lambda residual: backend.tensor((tl.to_numpy(residual) @ axes / diagonal) @ axes.T)
