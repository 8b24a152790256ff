"""Fold-in of new labels: a short Gibbs run over their own unknowns, for every stored draw at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tlmtl.bayes.between import without_balance
from tlmtl.bayes.ceilings import extended_ceilings
from tlmtl.bayes.design import merge_copies
from tlmtl.bayes.scales import draw_multipliers
from tlmtl.bayes.series_fold_in import with_units_of, with_walks_of
from tlmtl.bayes.start import quantiles
from tlmtl.core.equations import NormalEquations
from tlmtl.core.function import CPFunction
from tlmtl.core.observations import Observations
from tlmtl.core.partition import Partition
from tlmtl.likelihoods import LogisticFamily, PolyaGamma
from tlmtl.lssvm.extension import extend_intercepts, new_labels
from tlmtl.posterior.legacy import LegacyPosterior
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.summary import Alignment, task_intercepts
from tlmtl.posterior.tables import Table, bare_keys, cell_keys, combined
from tlmtl.posterior.terms import InterceptTerm, RegressionTerm, SlopeTerm

_SWEEPS = 12
_SHAPE = 10.0  # of the multipliers of a new key's prior precision
_CHANCE = 10.0  # a new label starts in other units only as far as its errors differ from the usual by more than this


class _Unknowns:
    """The entries that a table lacks for some cells, as draws (J, D, W), and the multipliers of their prior (J, D)."""

    def __init__(self, table: Table, keys: np.ndarray) -> None:
        self.table, self.rows = table, np.flatnonzero(table.find(keys) < 0)
        own = keys[self.rows][:, list(table.columns)]
        _, first, index = np.unique(combined(own.T), return_index=True, return_inverse=True)
        self.keys, self.partition = own[first], Partition(index)
        self.at_cells = table.mean(keys)  # (m, D, W)
        self.draws = self.at_cells[self.rows[first]]
        self.multipliers = np.ones(self.draws.shape[:2])
        self.is_free = np.zeros((len(self.keys), 1), bool)  # keys whose prior stays as wide as it starts

    @property
    def free_rows(self) -> np.ndarray:
        return self.rows[self.is_free[self.partition.index, 0]]

    def set(self, draws: np.ndarray) -> None:
        self.draws, self.at_cells[self.rows] = draws, draws[self.partition.index]

    def typical(self, values: np.ndarray, level: float) -> np.ndarray:
        """A quantile of values (m,) for each key, (J, 1); 0 for a key with too few rows to tell."""
        return (quantiles(self.partition, values[self.rows], level) * (self.partition.counts > 2))[:, None]

    def regress(self, rng: np.random.Generator, z: np.ndarray, precision: np.ndarray, residual: np.ndarray) -> None:
        """Draw them as the coefficients of z (m, D, W), and update the residual (m, D) in place."""
        rows, mean, scale = self.rows, self.table.prior_mean, self.table.prior_scale
        z, precision, index = z[rows] * scale, precision[rows], self.partition.index
        target = residual[rows] + np.einsum("mdw,mdw->md", z, (self.at_cells[rows] - mean) / np.maximum(scale, 1e-30))
        perturbed = target + rng.standard_normal(target.shape) / np.sqrt(precision)
        grams, crosses = NormalEquations.of_rows(z, perturbed, precision, index, len(self.keys))
        prior = self.multipliers[:, :, None] + 1e-13 * np.einsum("...ii->...i", grams)
        scores = NormalEquations(grams, crosses + np.sqrt(prior) * rng.standard_normal(prior.shape)).solve(prior)
        self.set(mean + scale * scores)
        residual[rows] = target - np.einsum("mdw,mdw->md", z, scores[index])
        half_counts = np.full((len(scores), 1), scores.shape[2] / 2)
        drawn = draw_multipliers(rng, np.array([_SHAPE]), half_counts, (scores**2).sum(axis=2) / 2)[1]
        self.multipliers = np.where(self.is_free, self.multipliers, drawn)

    def rescale_noise(self, rng: np.random.Generator, squares: np.ndarray) -> None:
        """Draw them as factors of the noise variance, from each cell's squared standard score (m, D)."""
        shape = 1 + self.table.prior_scale[:, 0] ** -2
        typical = self.table.prior_mean[:, 0] * np.maximum(shape - 1, 0.5) / shape
        half_squares = self.partition.sum((squares * self.at_cells[:, :, 0])[self.rows]) / typical / 2
        precisions = draw_multipliers(rng, shape[None], self.partition.counts[:, None] / 2, half_squares)[1]
        self.set((typical / precisions)[:, :, None])

    def stored(self, is_new: Sequence[np.ndarray]) -> Table:
        """The table with the entries that belong to a new label. Any other would move a known label's predictions."""
        columns = zip(self.table.columns, self.keys.T, strict=True)
        keep = np.any([np.zeros(len(self.keys), bool), *(is_new[c][key] for c, key in columns if c >= 0)], axis=0)
        return self.table.extended(self.keys[keep], self.draws[keep])


def with_new_labels(
    posterior: Posterior, rows: Observations, positions: Sequence[np.ndarray], by_label: bool, rng: np.random.Generator
) -> Posterior:
    """Draw new labels' factor rows, own terms and noise from their rows, with all that is known held fixed.

    `rows` are coded against the known and new labels together, and `positions` gives the known labels' new codes.
    """
    family, is_new = posterior.family, new_labels(positions, rows.shape)
    rows = merge_copies(rows, type(family))[0]
    posterior = without_balance(posterior.with_tables(lambda table: table.recoded(positions)), is_new)
    posterior = replace(posterior, ceilings=extended_ceilings(posterior.ceilings, rows, is_new))
    if isinstance(posterior, LegacyPosterior):
        posterior = posterior.with_units_for(rows, positions, by_label)
    if posterior.basis.time and not isinstance(family, LogisticFamily):
        posterior = with_units_of(posterior, rows)
    cells = rows.inputs, rows.record, rows.codes, rows.groups
    keys = cell_keys(*cells)
    terms = [term for term in posterior.terms if isinstance(term, InterceptTerm | RegressionTerm)]
    factors, own_loadings, effects, noise_factors = (
        [_Unknowns(table, keys) for table in tables]
        for tables in (posterior.factors, posterior.own_loadings, [t.table for t in terms], posterior.noise.multipliers)
    )
    origin, scale = posterior.units_at(rows.codes)
    mean = np.empty((len(rows), posterior.n_draws))
    latent, latent_variance = np.empty((2, len(rows), *posterior.cp.constant.shape))
    designs, variance = [np.ones((len(rows), 1, term.table.values.shape[2])) for term in terms], np.empty(len(rows))
    for at, batch in posterior.batches(*cells):
        mean[at] = posterior.mean(batch)
        latent[at], latent_variance[at] = posterior.latent(batch), posterior.latent_variance(batch)
        if isinstance(family, LogisticFamily):  # the fit took what the basis leaves open for noise
            latent_variance[at] = np.maximum(latent_variance[at] - posterior.cp.variance(batch), 0)
        variance[at] = np.mean(
            posterior.variance(batch) + posterior.noise.variance(batch, mean[at].mean(axis=1)), axis=1
        )
        for term, design in zip(terms, designs, strict=True):
            if isinstance(term, RegressionTerm):
                design[at, 0] = term.regressors(batch)
    response = np.broadcast_to(((rows.y - origin) / scale)[:, None], mean.shape)
    residual = response - mean

    def loading(without: _Unknowns | None = None) -> np.ndarray:
        return np.asarray(math.prod(factor.at_cells for factor in factors if factor is not without))

    def noise() -> np.ndarray:
        inflation = posterior.noise.inflation(rows.inputs, rows.record, np.mean(response - residual, axis=1))
        return np.outer(inflation / rows.weight, posterior.noise.level)

    def variances() -> tuple[np.ndarray, np.ndarray]:
        """Of the noise, and of the effects of records that the fit never saw, which count as noise."""
        own = noise() * math.prod(factor.at_cells[:, :, 0] for factor in noise_factors)
        loadings = sum((one.at_cells for one in own_loadings), loading())
        return own, np.einsum("mdk,mdk->md", latent_variance, loadings**2)

    intercepts = [effect for effect, term in zip(effects, terms, strict=True) if isinstance(term, InterceptTerm)]
    if is_normal := not isinstance(family, LogisticFamily):
        _allow_other_units([*factors, *effects], residual.mean(axis=1) ** 2 / variance)
        for factor in (one for one in factors if len(one.rows)):
            before = loading()
            _start_in_small_units(factor, intercepts, noise_factors, response[:, 0], noise().mean(axis=1))
            residual += np.einsum("mdk,mdk->md", latent, before - loading())
    cancelling = _against_known_slopes(posterior, rows.codes[np.concatenate([one.free_rows for one in factors])])
    for at, batch in posterior.batches(*cells) if cancelling else ():
        residual[at] -= sum(term.mean(batch) for term in cancelling)
    drawn_unseen = np.zeros(mean.shape)
    for sweep in range(_SWEEPS if is_normal else 3 * _SWEEPS):
        own_noise, unseen = variances()
        if isinstance(family, LogisticFamily):
            y, weight, offset = rows.y[:, None], rows.weight[:, None], rows.offset[:, None]
            likelihood, mean = PolyaGamma(family, y, weight, offset, is_exact=sweep >= _SWEEPS), response - residual
            response, precision, _ = likelihood.draw(rng, mean + drawn_unseen, own_noise * weight)
            residual, own_noise = response - mean, 1 / precision
        current = 1 / (own_noise + unseen)
        for effect, design in zip(effects, designs, strict=True):
            if len(effect.rows) and (sweep or design.shape[2] == 1):
                effect.regress(rng, np.broadcast_to(design, effect.at_cells.shape), current, residual)
        for factor in (one for one in factors if len(one.rows)):
            factor.regress(rng, latent * loading(factor), current, residual)
        for own in (one for one in own_loadings if len(one.rows)):
            own.regress(rng, latent, current, residual)
        for factor in (one for one in noise_factors if len(one.rows) and sweep >= 2 and is_normal):
            factor.rescale_noise(rng, residual**2 / sum(variances()))
        if not is_normal:
            drawn_unseen = rng.normal(residual * unseen * current, np.sqrt(own_noise * unseen * current))
    drawn = {id(one.table): one.stored(is_new) for one in (*factors, *own_loadings, *effects, *noise_factors)}
    posterior = posterior.with_tables(lambda table: drawn.get(id(table), table))
    posterior = replace(posterior, terms=(*posterior.terms, *cancelling))
    return with_walks_of(posterior, rows, residual, current.mean(axis=1), rng) if posterior.basis.time else posterior


def _allow_other_units(unknowns: list[_Unknowns], scores: np.ndarray) -> None:
    """Widen the first prior of a new label whose rows' squared standard scores (m,) are far beyond chance."""
    for one in unknowns:
        if len(one.rows) and len(one.table.columns) == 1:
            one.multipliers /= np.maximum(one.typical(scores, 0.5) / _CHANCE, 1)


def _start_in_small_units(
    factor: _Unknowns, intercepts: list[_Unknowns], noise_factors: list[_Unknowns], y: np.ndarray, noise: np.ndarray
) -> None:
    """Start a label whose y (m,) varies far less than the noise with small rows and noise, and with free intercepts.

    Its tasks must cancel the known labels' intercepts. From the usual start its noise would hold those for good.
    """
    rows, index, columns = factor.rows, factor.partition.index, factor.table.columns
    ratio = np.ones(len(y))
    ratio[rows] = (y[rows] - factor.typical(y, 0.5)[index, 0]) ** 2 / noise[rows]
    ratio[rows] = factor.typical(ratio, 0.7)[index, 0]
    ratio[(ratio == 0) | (ratio > _CHANCE**-2)] = 1

    def by_key(one: _Unknowns) -> np.ndarray:
        return ratio[one.rows[one.partition.first], None, None]

    factor.set(factor.draws * np.sqrt(by_key(factor)))
    factor.is_free, table = by_key(factor)[:, 0] < 1, factor.table  # a narrow prior around the mean row excludes zero
    reach = 1 + np.max((table.prior_mean / (table.prior_scale + 1e-30)) ** 2, axis=1)
    factor.multipliers = np.where(factor.is_free, 1 / reach, factor.multipliers)
    for one in (one for one in noise_factors if one.table.columns == columns):
        one.set(one.draws * by_key(one))
    for one in (one for one in intercepts if set(columns) <= set(one.table.columns)):
        one.is_free = by_key(one)[:, 0] < 1
        one.multipliers = np.where(one.is_free, one.table.prior_scale[:, 0] ** 2 + 1e-30, one.multipliers)


def _against_known_slopes(posterior: Posterior, codes: np.ndarray) -> list[SlopeTerm]:
    """Slopes of some tasks in small units (·, N) that cancel those of their known labels, which are in usual units."""
    codes, cancelling = np.unique(codes, axis=0), []
    for index, term in enumerate(posterior.terms):
        if isinstance(term, SlopeTerm) and len(term.table.columns) == 1:
            is_known = term.table.find(bare_keys(codes)) >= 0
            if (slopes := term.table.mean(bare_keys(codes[is_known])).astype(np.float32)).any():
                none = np.zeros(slopes.shape[1:])
                table = Table(tuple(range(codes.shape[1])), codes[is_known], -slopes, none, none)
                cancelling.append(SlopeTerm(f"against_{index}_of_{len(posterior.terms)}", table, term.projection))
    return cancelling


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
