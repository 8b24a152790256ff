"""What a pass over the rows of a very large table returns. It runs where they lie, on any part of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tlmtl import backend
from tlmtl.core.observations import Observations, recode
from tlmtl.core.partition import Partition, numbered, row_dots
from tlmtl.inference.likelihood import likelihood_of
from tlmtl.inference.record_effects import Regression, solved
from tlmtl.inference.sampling import Selection
from tlmtl.likelihoods import Expected, Family, Likelihood, Softmax
from tlmtl.model.design import Design
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import RECORD, combined
from tlmtl.posterior.terms import Batch, TableTerm

_BLOCK_ROWS, _BLOCK_ELEMENTS = 1 << 17, 1 << 23  # the most rows at a time, and numbers in their records' regressors
_GRAM_ROWS = 2048


class Sums(NamedTuple):
    """By stratum, and weighted by the rows' working precisions."""

    precision: np.ndarray  # (C,)
    scores: np.ndarray  # (C, D − 1) of (1, the regressors) times the working residual
    grams: np.ndarray  # (C, D, D) of (1, the regressors, the posterior mean), or empty
    of_dispersion: np.ndarray  # (C, 2) its squares and freedom, unweighted
    by_parameters: np.ndarray  # as in `Expected`, of all strata together

    @classmethod
    def joined(cls, parts: list[Sums]) -> Sums:
        return cls(*(sum(same[1:], same[0]) for same in zip(*parts, strict=True)))


class KeyedEffect(NamedTuple):
    keys: np.ndarray  # (J, columns)
    mean: np.ndarray  # (J, W)
    variance: np.ndarray  # (J, W)


class Leftovers(NamedTuple):
    """What the rows show once all shared terms are fitted."""

    skew: np.ndarray  # the sums that `Likelihood.skew` gives
    by_task: np.ndarray  # (2, T) the sum of the noise's scales, and the number of rows
    effects: dict[str, KeyedEffect]  # by the name of each term that goes by record

    @classmethod
    def joined(cls, parts: list[Leftovers]) -> Leftovers:
        same = {name: zip(*(part.effects[name] for part in parts), strict=True) for name in parts[0].effects}
        effects = {name: KeyedEffect(*map(np.concatenate, arrays)) for name, arrays in same.items()}
        return cls(np.sum([one.skew for one in parts], axis=0), np.sum([one.by_task for one in parts], axis=0), effects)

    @property
    def shift(self) -> np.ndarray:
        """What each task's mean lacks for the predictions to add up, (T,)."""
        return np.asarray(self.skew[0] / self.skew[1] * self.by_task[0] / self.by_task[1])


class _Block(NamedTuple):
    """Some whole records under the posterior."""

    design: Design
    likelihood: Likelihood
    keys: np.ndarray  # (m, N + 3)
    mean: np.ndarray  # (m,) without the records' effects
    dispersion: np.ndarray  # (m,)
    loadings: np.ndarray  # (m, 1 + K)
    regressors: np.ndarray  # (n, ·)

    def likelihood_at(self, rows: np.ndarray) -> Likelihood:
        if len(rows) == len(self.design):
            return self.likelihood
        return likelihood_of(self.likelihood.family, self.design.take(rows), self.likelihood.ties)


@dataclass(frozen=True)
class Pass:
    """It has the fit's codes, and is given rows that have the caller's."""

    posterior: Posterior  # the mean, in the units of y, without the terms that go by record
    by_record: tuple[TableTerm, ...]  # those, with their priors alone
    earlier: Posterior | None  # the one at whose mean the noise's trend was learned, if that was another
    family: Family
    ties: float
    weight_unit: float
    new_codes: list[np.ndarray]

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        earlier: Posterior | None,
        likelihood: Likelihood,
        weight_unit: float,
        new_codes: list[np.ndarray],
    ) -> Pass:
        priors = tuple(replace(one, table=one.table.without_keys()) for one in _by_record(posterior))
        earlier = earlier and _shared(earlier)
        return cls(_shared(posterior), priors, earlier, likelihood.family, likelihood.ties, weight_unit, new_codes)

    def sums(
        self, selection: Selection, projection: np.ndarray, variance: np.ndarray, with_grams: bool, rows: Observations
    ) -> Sums:
        """Of the rows that are not held. The regressors are the centred basis times the projection.

        Each row counts as if its record had no others, so that the record's effects are a part of its noise.
        The other terms' posterior `variance` (C,) is taken to be the same in all rows of a stratum.
        """
        size, width = len(selection.strata), projection.shape[1] + 2
        n_grams, n_parameters = size if with_grams else 0, len(self.family.parameters)
        shapes = (size,), (size, width - 1), (n_grams, width, width), (size, 2), (1 + n_parameters, n_parameters)
        sums = Sums(*(np.zeros(shape) for shape in shapes))
        # With no Gram matrices to form, it is far cheaper to project the sums than the rows.
        of_rows = projection.astype(np.float32) if with_grams else None
        products = np.zeros((size, projection.shape[1 if with_grams else 0]))
        for part in _whole_records(rows, np.flatnonzero(selection.is_summed(rows)), products.shape[1]):
            block, strata = self._block(part, products.shape[1], of_rows), Partition(selection.stratum(part), size)
            precision, scores, expected = self._as_lone_rows(block, strata.spread(variance))
            by_record = scipy.sparse.csc_array((scores, (strata.index, part.record)), (size, len(part.inputs)))
            products += by_record @ block.regressors
            sums.precision[:] += strata.sum(precision)
            sums.scores[:, 0] += strata.sum(scores)
            sums.of_dispersion[:] += strata.sum(np.c_[expected.squares, expected.freedom])
            sums.by_parameters[:] += expected.by_parameters
            if with_grams:
                _add_grams(sums.grams, strata, precision, block)
        sums.scores[:, 1:] = products if with_grams else products @ projection
        return sums

    def leftovers(self, has_whole_records: bool, rows: Observations) -> Leftovers:
        """The records' effects are found only if each has all its rows here."""
        parts = []
        of_tasks = max(self.posterior.noise.multipliers, key=lambda table: len(table.columns))
        for part in _whole_records(rows, np.arange(len(rows)), 1):
            block = self._block(part, 0, None)
            records = block.design.records if has_whole_records else Partition(np.arange(len(part)))
            effects, scales = self._regressions(block, has_whole_records)
            scores, marginals, expected = solved(block.likelihood_at, block.mean, block.dispersion, records, effects)
            found = {}
            if has_whole_records:
                for term, effect, scale in zip(self.by_record, effects, scales, strict=True):
                    moments = scale * effect.coefficients(scores), scale**2 * effect.variances(expected.precision)
                    keys = block.keys[effect.keys.first][:, list(term.table.columns)]
                    found[term.name] = KeyedEffect(keys, *(one.astype(np.float32) for one in moments))
            tasks = Partition(of_tasks.find(block.keys), len(of_tasks.keys))
            by_task = np.array([tasks.sum(np.sqrt(block.dispersion)), tasks.counts])
            parts.append(Leftovers(block.likelihood.skew(marginals, block.dispersion), by_task, found))
        return Leftovers.joined(parts)

    def _as_lone_rows(self, block: _Block, of_others: np.ndarray) -> tuple[np.ndarray, np.ndarray, Expected]:
        """Each row's precision and score, with effects of its own integrated out."""
        alone, effects = Partition(np.arange(len(block.mean))), self._regressions(block, False)[0]
        variance = sum((row_dots(one.regressors, one.regressors) for one in effects), 0 * block.mean)
        effects = [Regression(alone, np.sqrt(variance)[:, None])]
        # A record's other rows may be in another partition, so they must not decide when a row has settled.
        together = block.likelihood.cells if isinstance(block.likelihood, Softmax) else alone
        scores, _, expected = solved(block.likelihood_at, block.mean, block.dispersion, together, effects, of_others)
        return expected.precision / (1 + expected.precision * variance), scores, expected

    def _regressions(self, block: _Block, are_shared: bool) -> tuple[list[Regression], list[np.ndarray]]:
        """Of each term that goes by record, and its prior standard deviations (J, W)."""
        effects, scales = [], []
        for term in self.by_record:
            key = numbered(combined(block.keys.T[list(term.table.columns)])) if are_shared else range(len(block.mean))
            keys = Partition(np.asarray(key))
            scales.append(term.table.prior_scale * keys.mean(term.table.spread(block.keys))[:, None])
            effects.append(Regression(keys, scales[-1][keys.index] * (block.loadings if term.is_latent else 1)))
        return effects, scales

    def _block(self, rows: Observations, width: int, projection: np.ndarray | None) -> _Block:
        """Its `width` regressors are the centred basis times the projection, or else the first functions."""
        posterior, codes, weight = self.posterior, recode(rows.codes, self.new_codes), rows.weight * self.weight_unit
        origin, scale = posterior.units_at(codes)
        rows = replace(rows, codes=codes, y=(rows.y - origin) / scale, weight=weight)
        design = Design(rows, np.where(self.family.is_atom(rows.y), weight, 1.0))
        likelihood, (mean, noise) = likelihood_of(self.family, design, self.ties), np.empty((2, len(rows)))
        keys = np.empty((len(rows), len(rows.shape) + 3), np.int64)
        loadings = np.empty((len(rows), posterior.cp.constant.shape[1]))
        regressors = np.empty((len(rows.inputs), width))
        single = None if projection is None else backend.tensor(projection, np.float32)

        def fill(cells: np.ndarray, batch: Batch) -> None:
            keys[cells], mean[cells] = batch.keys, posterior.mean(batch)[:, 0]
            level = self.earlier.mean(batch)[:, 0] if self.earlier else mean[cells]
            loadings[cells] = posterior.loading(batch.keys)[:, 0]
            noise[cells] = posterior.noise.variance(batch, level)[:, 0] / likelihood.noise_ratio
            values = batch.centred[:, :width] if single is None else backend.single(batch.centred) @ single
            regressors[np.unique(rows.record[cells])] = backend.as_numpy(values)

        posterior.in_batches(fill, rows.inputs, rows.record, codes, rows.groups)
        dispersion = noise / weight if self.family.link == "identity" else noise
        return _Block(design, likelihood, keys, mean, dispersion, loadings, regressors)


def _by_record(posterior: Posterior) -> list[TableTerm]:
    return [term for term in posterior.terms if isinstance(term, TableTerm) and RECORD in term.table.columns]


def _shared(posterior: Posterior) -> Posterior:
    """Without what is added to the mean afterwards."""
    left_out = {"skew", *(term.name for term in _by_record(posterior))}
    return replace(posterior, terms=tuple(term for term in posterior.terms if term.name not in left_out))


def _whole_records(rows: Observations, chosen: np.ndarray, width: int) -> Iterator[Observations]:
    """The chosen rows in blocks of bounded size, unless one record exceeds that."""
    chosen = chosen[np.argsort(rows.record[chosen], kind="stable")]
    starts = np.flatnonzero(np.diff(rows.record[chosen], prepend=-1))
    load = starts / _BLOCK_ROWS + np.arange(len(starts)) * width / _BLOCK_ELEMENTS
    edges = starts[np.unique(load.astype(int), return_index=True)[1]]
    return (rows.take(chosen[start:stop]) for start, stop in pairwise([*edges, len(chosen)]))


def _add_grams(grams: np.ndarray, strata: Partition, precision: np.ndarray, block: _Block) -> None:
    by_stratum = np.split(np.argsort(strata.index, kind="stable"), strata.counts.cumsum()[:-1])

    def add(stratum: int) -> None:
        for start in range(0, strata.counts[stratum], _GRAM_ROWS):
            rows = by_stratum[stratum][start : start + _GRAM_ROWS]
            values = np.c_[np.ones(len(rows)), block.regressors[block.design.records.index[rows]], block.mean[rows]]
            values *= np.sqrt(precision[rows, None])
            scaled = backend.tensor(values)
            grams[stratum] += backend.as_numpy(scaled.T @ scaled)

    backend.in_threads(add, np.flatnonzero(strata.counts))
