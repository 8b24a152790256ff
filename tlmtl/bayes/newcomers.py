"""New labels for a fitted posterior: a short Gibbs run over their own unknowns, for every stored draw at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tlmtl.bayes.design import canonical, segment_grams
from tlmtl.bayes.legacy import LegacyPosterior
from tlmtl.bayes.posterior import Posterior
from tlmtl.bayes.summary import Alignment, task_intercepts
from tlmtl.bayes.tables import Table, cell_keys, combined
from tlmtl.bayes.terms import InterceptTerm, SlopeTerm
from tlmtl.bayes.variates import gaussian
from tlmtl.core.function import CPFunction
from tlmtl.core.grid import membership
from tlmtl.core.observations import Observations
from tlmtl.lssvm.extension import extend_intercepts, new_labels

_SWEEPS = 12


class _Unknowns:
    """The entries that a table lacks for some cells, as draws (J, D, W)."""

    def __init__(self, table: Table, keys: np.ndarray) -> None:
        self.table, position = table, table.find(keys)
        self.rows = np.flatnonzero(position < 0)
        own = keys[self.rows][:, list(table.columns)]
        _, first, self.index = np.unique(combined(own.T), return_index=True, return_inverse=True)
        self.keys, self.add = own[first], membership(self.index, len(first))
        self.at_cells = table.mean(keys)  # (m, D, W)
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
        prior = self.table.prior_scale**-2
        pulls = pulls.reshape(self.draws.shape) + prior * self.table.prior_mean
        if width == 1:
            certainty = grams[..., 0] + prior
            self.set((pulls + rng.standard_normal(pulls.shape) * np.sqrt(certainty)) / certainty)
        else:
            self.set(gaussian(rng, grams + prior[:, :, None] * np.eye(width), pulls))
        residual[rows] = target - np.einsum("mdw,mdw->md", z, self.at_cells[rows])

    def rescale_noise(self, rng: np.random.Generator, squares: np.ndarray) -> None:
        """Draw them as factors of the noise variance, from each cell's squared standard score (m, D)."""
        shape = 1 + self.table.prior_scale[:, 0] ** -2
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
    """Draw new labels' factor rows, intercepts, slopes and noise from their rows, with all that is known held fixed.

    `rows` are coded against the known and new labels together, and `positions` gives the known labels' new codes.
    """
    rows, is_new = canonical(rows), new_labels(positions, rows.shape)
    posterior = posterior.with_tables(lambda table: table.recoded(positions))
    if isinstance(posterior, LegacyPosterior):
        posterior = posterior.with_units_for(rows, positions, by_label)
    cells = rows.inputs, rows.record, rows.codes, rows.groups
    keys, terms = cell_keys(*cells), [term for term in posterior.terms if isinstance(term, InterceptTerm | SlopeTerm)]
    factors, effects, noise_factors = (
        [_Unknowns(table, keys) for table in tables]
        for tables in (posterior.factors, [term.table for term in terms], posterior.noise.multipliers)
    )
    origin, scale = posterior.units_at(rows.codes)
    residual = np.repeat(((rows.y - origin) / scale)[:, None], posterior.n_draws, axis=1)
    latent, latent_variance = np.empty((2, len(rows), *posterior.cp.constant.shape))
    designs = [np.ones((len(rows), 1, term.table.values.shape[2])) for term in terms]
    for at, batch in posterior.batches(*cells):
        residual[at] -= posterior.mean(batch)
        latent[at], latent_variance[at] = posterior.latent(batch), posterior.latent_variance(batch)
        for term, design in zip(terms, designs, strict=True):
            if isinstance(term, SlopeTerm):
                design[at, 0] = batch.project(term.projection)
    noise = np.outer(posterior.noise.inflation(rows.inputs)[rows.record] / rows.weight, posterior.noise.level)

    def loading(without: _Unknowns | None = None) -> np.ndarray:
        return np.asarray(math.prod(factor.at_cells for factor in factors if factor is not without))

    def precision() -> np.ndarray:  # the effects of records that the fit never saw count as noise
        own = noise * math.prod(factor.at_cells[:, :, 0] for factor in noise_factors)
        return np.asarray(1 / (own + np.einsum("mdk,mdk->md", latent_variance, loading() ** 2)))

    for sweep in range(_SWEEPS):
        current = precision()
        for effect, design in zip(effects, designs, strict=True):
            if len(effect.rows):
                effect.regress(rng, np.broadcast_to(design, effect.at_cells.shape), current, residual)
        for factor in (one for one in factors if len(one.rows)):
            factor.regress(rng, latent * loading(factor), current, residual)
        for factor in (one for one in noise_factors if len(one.rows) and sweep >= 2):
            factor.rescale_noise(rng, residual**2 * precision())
    drawn = {id(one.table): one.stored(is_new) for one in (*factors, *effects, *noise_factors)}
    return posterior.with_tables(lambda table: drawn.get(id(table), table))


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
