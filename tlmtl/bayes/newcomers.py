"""New labels for a fitted posterior: a short Gibbs run over their own unknowns, for every stored draw at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tlmtl.bayes.design import canonical, segment_grams
from tlmtl.bayes.posterior import Posterior, cell_keys
from tlmtl.bayes.summary import Alignment, task_intercepts
from tlmtl.bayes.tables import Table, combined
from tlmtl.bayes.variates import gaussian
from tlmtl.core.function import CPFunction
from tlmtl.core.grid import membership
from tlmtl.core.observations import Observations, recode
from tlmtl.lssvm.extension import extend_intercepts, new_labels

_SWEEPS = 12


class _Unknowns:
    """The entries that a table lacks for some cells, as draws (J, D, W)."""

    def __init__(self, table: Table, keys: np.ndarray) -> None:
        self.table, position = table, table.find(keys)
        self.rows = np.flatnonzero(position < 0)
        own = keys[self.rows][:, table.columns]
        _, first, self.index = np.unique(combined(list(own.T)), return_index=True, return_inverse=True)
        self.keys, self.add = own[first], membership(self.index, len(first))
        self.at_cells = table.mean_at(position)  # (m, D, W)
        self.draws = self.at_cells[self.rows[first]]

    def set(self, draws: np.ndarray) -> None:
        self.draws, self.at_cells[self.rows] = draws, draws[self.index]

    def regress(self, rng: np.random.Generator, z: np.ndarray, precision: np.ndarray, residual: np.ndarray) -> None:
        """Draw them as the coefficients of z (m, D, W), and update the residual (m, D) in place."""
        rows, (count, n_draws, width) = self.rows, self.draws.shape
        z, root = z[rows], np.sqrt(precision[rows])
        target = residual[rows] + np.einsum("mdw,mdw->md", z, self.at_cells[rows])
        z_weighted, segment = z * root[:, :, None], (self.index[:, None] * n_draws + np.arange(n_draws)).ravel()
        grams = segment_grams(z_weighted.reshape(-1, width), segment, count * n_draws).reshape(
            count, n_draws, width, -1
        )
        pulls = self.add @ (z_weighted * (root * target)[:, :, None]).reshape(len(rows), -1)
        prior = self.table.prior_spread**-2
        pulls = pulls.reshape(self.draws.shape) + prior * self.table.prior_mean
        if width == 1:
            certainty = grams[..., 0] + prior
            self.set((pulls + rng.standard_normal(pulls.shape) * np.sqrt(certainty)) / certainty)
        else:
            self.set(gaussian(rng, grams + prior[:, :, None] * np.eye(width), pulls))
        residual[rows] = target - np.einsum("mdw,mdw->md", z, self.at_cells[rows])

    def rescale_noise(self, rng: np.random.Generator, squares: np.ndarray) -> None:
        """Draw them as factors of the noise variance, from each cell's squared standard score (m, D)."""
        shape = 1 + self.table.prior_spread[:, 0] ** -2
        rate = np.maximum(shape - 1, 0.5) * self.table.prior_mean[:, 0]
        halves = self.add @ (squares * self.at_cells[:, :, 0])[self.rows] / 2
        self.set(((rate + halves) / rng.gamma(shape + np.bincount(self.index)[:, None] / 2))[:, :, None])

    def stored(self, is_new: Sequence[np.ndarray]) -> Table:
        """The table with the entries that belong to a new label. Any other would move a known label's predictions."""
        columns = zip(self.table.columns, self.keys.T, strict=True)
        keep = np.any([np.zeros(len(self.keys), bool), *(is_new[c][key] for c, key in columns if c >= 0)], axis=0)
        return self.table.extended(self.keys[keep], self.draws[keep])


def with_new_labels(
    posterior: Posterior, rows: Observations, positions: Sequence[np.ndarray], by_label: bool, rng: np.random.Generator
) -> Posterior:
    """Draw new labels' factor rows, intercepts and noise from their rows, with all that is known held fixed.

    `rows` are coded against the known and new labels together, and `positions` gives the known labels' new codes.
    """
    rows, is_new = canonical(rows), new_labels(positions, rows.shape)
    units = posterior.units.extended(rows.y, rows.codes, rows.shape, positions, by_label)
    keys = cell_keys(rows.inputs, rows.record, rows.codes, rows.groups)
    factors, offsets, noise_factors = (
        [_Unknowns(table.recoded(positions), keys) for table in tables]
        for tables in (posterior.factors, posterior.offsets, posterior.noise_factors)
    )
    latent = posterior.latent(rows.inputs, rows.record, keys)
    noise = np.outer((1 + np.isnan(rows.inputs) @ posterior.hole_noise)[rows.record] / rows.weight, posterior.noise)

    def loading(without: _Unknowns | None = None) -> np.ndarray:
        return np.asarray(math.prod(factor.at_cells for factor in factors if factor is not without))

    def precision() -> np.ndarray:  # the effects of records that the fit never saw count as noise
        own = noise * math.prod(factor.at_cells[:, :, 0] for factor in noise_factors)
        return np.asarray(1 / (own + np.einsum("mdk,mdk->md", latent.variance, loading() ** 2)))

    residual = units.apply(rows.y, rows.codes)[:, None] - posterior.level - (latent.mean * loading()).sum(axis=2)
    residual -= sum(offset.at_cells[:, :, 0] for offset in offsets)
    ones = np.ones((*residual.shape, 1))
    for sweep in range(_SWEEPS):
        current = precision()
        for offset in (one for one in offsets if len(one.rows)):
            offset.regress(rng, ones, current, residual)
        for factor in (one for one in factors if len(one.rows)):
            factor.regress(rng, latent.mean * loading(factor), current, residual)
        for factor in (one for one in noise_factors if len(one.rows) and sweep >= 2):
            factor.rescale_noise(rng, residual**2 * precision())
    drawn = (tuple(one.stored(is_new) for one in part) for part in (factors, offsets, noise_factors))
    own_fits = tuple(replace(own, task=recode(own.task[None], list(positions))[0]) for own in posterior.own_fits)
    posterior = replace(posterior, own_fits=own_fits)
    return replace(posterior, units=units, factors=next(drawn), offsets=next(drawn), noise_factors=next(drawn))


def extended_summary(
    function: CPFunction,
    alignment: Alignment,
    posterior: Posterior,
    rows: Observations,
    positions: Sequence[np.ndarray],
) -> CPFunction:
    """The summary with the new labels of `posterior`, in the same components."""
    codes, counts = np.unique(rows.codes, axis=0, return_counts=True)
    levels = task_intercepts(posterior, codes, function.reference)
    intercepts = extend_intercepts(function.intercepts, positions, rows.shape, codes, levels, counts.astype(float))
    factors = tuple(draws.mean(axis=0) for draws in alignment.factor_draws(posterior))
    return replace(function, factors=factors, intercepts=intercepts)
