"""The thinned draws of a fit, and the predictions that they give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.bayes.basis import BlendBasis
from tlmtl.bayes.tables import GROUP, Table, fingerprints
from tlmtl.bayes.units import Units
from tlmtl.kernels import row_blocks


class Moments(NamedTuple):
    """Given each draw: the mean and variance (b, D, ·) of a quantity at b cells."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class OwnFit:
    """A fit of one task's rows alone, whose labels all have the code 0."""

    task: np.ndarray  # (N,) its codes in the joint fit
    share: float  # of its predictions that this fit gives
    posterior: Posterior


@dataclass(frozen=True)
class Posterior:
    """D draws of everything in y = u_tᵀ (Lᵀφ(x) + η + ζ) + intercepts + noise, on the scale that `units` gives y."""

    units: Units
    basis: BlendBasis
    shared: np.ndarray  # (p, D, K), the coefficients of the basis
    basis_mean: np.ndarray  # (p,)
    constant: np.ndarray  # (D, K), Lᵀφ where the basis is at its mean
    shared_spread: np.ndarray  # (D, K)
    usual_unexplained: float  # the basis's unexplained variance on training inputs, which the noise already holds
    factors: tuple[Table, ...]  # the Uⁿ
    latents: tuple[Table, ...]  # η and ζ
    level: np.ndarray  # (D,)
    offsets: tuple[Table, ...]
    noise: np.ndarray  # (D,) the noise variance, before its factors
    noise_factors: tuple[Table, ...]
    hole_noise: np.ndarray  # (d,) what the lack of each feature adds to the noise variance, as a share of it
    # (p + 1, D, K), the part of `shared` and `constant` that guesses ζ, and so gives way to a known group's own
    group_trend: np.ndarray | None = None
    own_fits: tuple[OwnFit, ...] = ()

    @property
    def n_draws(self) -> int:
        return len(self.level)

    def values(self, inputs: np.ndarray) -> np.ndarray:
        """Lᵀφ(x) for inputs (n, d), as (n, D, K)."""
        return self._expanded(inputs, self.shared, self.constant)

    def _expanded(self, inputs: np.ndarray, coefficients: np.ndarray, constant: np.ndarray) -> np.ndarray:
        shared = backend.tensor(coefficients.reshape(len(coefficients), -1))
        values, mean = np.empty((len(inputs), shared.shape[1])), backend.tensor(self.basis_mean)
        for block in row_blocks(len(inputs), 2 * len(self.shared)):
            values[block] = tl.to_numpy((self.basis.evaluate(inputs[block]) - mean) @ shared)
        if not np.isfinite(values).all():
            raise ValueError("Some features are so large that the prediction overflows. Check their units.")
        return values.reshape(-1, *constant.shape) + constant

    def predict(
        self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None, with_spread: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a new observation at b cells, and if asked its standard deviation, in the units of y."""
        moments = np.array(self._predict_jointly(inputs, record, codes, groups, with_spread))
        for own in self.own_fits:
            if len(cells := np.flatnonzero((codes == own.task).all(axis=1))):
                within = None if groups is None else groups[cells]
                alone = own.posterior.predict(inputs, record[cells], 0 * codes[cells], within, with_spread)
                moments[:, cells] += own.share * (alone - moments[:, cells])
        return moments[0], moments[1]

    def _predict_jointly(
        self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None, with_spread: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = np.empty(len(record)), np.zeros(len(record))
        with backend.threads_for(len(inputs) * len(self.shared)):
            for cells, own, position in self._blocks(inputs, record):
                keys = cell_keys(own, position, codes[cells], None if groups is None else groups[cells])
                latent, loading = self.latent(own, position, keys, with_spread), self.loading(keys, with_spread)
                offset = self.offset(keys)
                draws = np.einsum("bdk,bdk->bd", latent.mean, loading.mean) + offset.mean
                mean[cells] = draws.mean(axis=1)
                if with_spread:
                    variance = product_variance(latent, loading) + offset.variance + self.noise_at(own[position], keys)
                    spread[cells] = np.sqrt(variance.mean(axis=1) + draws.var(axis=1))
        origin, scale = self.units.at(codes)
        return origin + scale * mean, scale * spread

    def _blocks(self, inputs: np.ndarray, record: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Runs of cells that share few inputs: their positions, those inputs, and each cell's among them."""
        order = np.argsort(record, kind="stable")
        for block in row_blocks(len(order), self.constant.size):
            used, position = np.unique(record[order[block]], return_inverse=True)
            yield order[block], inputs[used], position

    def latent(self, inputs: np.ndarray, record: np.ndarray, keys: np.ndarray, with_variance: bool = True) -> Moments:
        """Lᵀφ(x) + η + ζ."""
        mean, variance = self.values(inputs)[record], np.zeros(())
        if with_variance:
            unexplained = np.maximum(self.basis.unexplained(inputs) - self.usual_unexplained, 0)
            variance = unexplained[record, None, None] * self.shared_spread**2
        for table in self.latents:
            position = table.find(keys)
            seen = np.flatnonzero(position >= 0)
            mean[seen] += table.values[position[seen]]
            if table.columns == (GROUP,) and self.group_trend is not None and len(seen):
                used, own = np.unique(record[seen], return_inverse=True)
                mean[seen] -= self._expanded(inputs[used], self.group_trend[:-1], self.group_trend[-1])[own]
            if with_variance:
                variance += table.variance_at(position)
        return Moments(mean, variance)

    def loading(self, keys: np.ndarray, with_variance: bool = True) -> Moments:
        """u_t. An unseen label has its dimension's prior."""
        mean, square = np.ones(()), np.ones(())
        with_variance = with_variance and bool((keys[:, : len(self.factors)] < 0).any())
        for table in self.factors:
            position = table.find(keys)
            rows = table.mean_at(position)
            mean = mean * rows
            if with_variance:
                square = square * (rows**2 + table.variance_at(position))
        return Moments(mean, np.maximum(square - mean**2, 0) if with_variance else np.zeros(()))

    def offset(self, keys: np.ndarray) -> Moments:
        """The sum of the intercepts, (b, D)."""
        mean, variance = np.tile(self.level, (len(keys), 1)), np.zeros((len(keys), self.n_draws))
        for table in self.offsets:
            position = table.find(keys)
            mean += table.mean_at(position)[:, :, 0]
            variance += table.variance_at(position)[:, :, 0]
        return Moments(mean, variance)

    def noise_at(self, inputs: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """The noise variance of cells with these inputs (b, d), as (b, D)."""
        variance = np.outer(1 + np.isnan(inputs) @ self.hole_noise, self.noise)
        for table in self.noise_factors:
            variance *= table.mean_at(table.find(keys))[:, :, 0]
        return variance


def cell_keys(inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """What tables look cells up by, (b, N + 2)."""
    return np.column_stack([codes, fingerprints(inputs)[record], np.full(len(codes), -1) if groups is None else groups])


def bare_keys(codes: np.ndarray) -> np.ndarray:
    """The same for tasks (T, N) at no known record or group."""
    return np.column_stack([codes, np.full((len(codes), 2), -1)])


def product_variance(latent: Moments, loading: Moments) -> np.ndarray:
    """The variance (b, D) of vᵀu, whose entries are independent given a draw."""
    terms = latent.variance * loading.mean**2
    if loading.variance.ndim:
        terms += (latent.variance + latent.mean**2) * loading.variance
    return np.asarray(terms.sum(axis=2))
