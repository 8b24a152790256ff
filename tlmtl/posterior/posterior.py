"""The draws of a fit, and the predictions that they give. It knows nothing of how it was fitted."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import logsumexp

from tlmtl import backend
from tlmtl.core.partition import numbered
from tlmtl.core.table import gathered_table
from tlmtl.kernels import row_blocks
from tlmtl.kernels.additive import AdditiveBasis
from tlmtl.likelihoods import Family, LinkFamily
from tlmtl.likelihoods.predictive import NormalPredictive, Predictive, predictive_of
from tlmtl.posterior.noise import NormalNoise
from tlmtl.posterior.pooling import over_draws
from tlmtl.posterior.tables import GROUP, Table, bare_keys, cell_keys, product_of
from tlmtl.posterior.terms import Batch, CPTerm, LoadingTerm, TableTerm, Term

_MAX_VARIANCE = 1.6**2  # of a logarithm. Past that, the upper bound of a log-normal with a given mean falls again


@dataclass(frozen=True)
class Posterior:
    """D draws of y = origin + scale · (m + noise), where m = u_tᵀ Σ latent terms + Σ other terms.

    Under a link, m is η, less the log exposure, and the noise's variance is the dispersion.
    """

    basis: AdditiveBasis
    basis_mean: np.ndarray  # (p,)
    factors: tuple[Table, ...]  # the Uⁿ, each with the draws of all its labels
    terms: tuple[Term, ...]  # one is a CPTerm
    noise: NormalNoise
    origin: float
    scale: float
    family: Family = field(default=Family(), kw_only=True)  # with parameters (D, P)
    series_units: tuple[Table, ...] = field(default=(), kw_only=True)  # the factors of the unit of the terms of time
    units: tuple[Table, ...] = field(default=(), kw_only=True)  # further origins and scales, each within the last
    n_starts: int = field(default=0, kw_only=True)  # runs of draws, each around an exact mean; 0 for a Markov chain's
    draw_axes: ClassVar[dict[str, int]] = {}

    @staticmethod
    def pooled(starts: Sequence[Posterior]) -> Posterior:
        """The mixture of some that have the same terms and as many draws."""
        pool = over_draws(starts, lambda arrays, axis: np.concatenate(arrays, axis))
        return replace(pool, n_starts=len(starts))

    @cached_property
    def centre(self) -> Posterior:
        """One whose draws are the starts' exact means. Its `mean` averages to the posterior's exactly."""

        def means(arrays: Sequence[np.ndarray], axis: int) -> np.ndarray:
            return np.stack([one.mean(axis, float) for one in np.split(arrays[0], self.n_starts, axis)], axis)

        if not self.n_starts:
            return self
        return replace(over_draws([self], means), n_starts=0)

    def in_units(self, origin: float, scale: float, steps: Sequence[Table]) -> Self:
        """Where the steps lead to y from origin + scale · m."""

        def within(step: Table) -> Table:
            shift, stretch = step.values[:, 0].T
            return replace(step, values=np.c_[(shift + (stretch - 1) * origin) / scale, stretch][:, None])

        return replace(self, origin=origin, scale=scale, units=tuple(map(within, steps)))

    @property
    def n_draws(self) -> int:
        return len(self.noise.level)

    @property
    def cp(self) -> CPTerm:
        return next(term for term in self.terms if isinstance(term, CPTerm))

    def units_at(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origin and the scale (b,) of tasks (b, N)."""
        origin, scale = np.full(len(codes), self.origin), np.full(len(codes), self.scale)
        for step in self.units:
            shift, stretch = step.mean(bare_keys(codes))[:, 0].T
            origin, scale = origin + scale * shift, scale * stretch
        return origin, scale

    def predict(
        self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None, with_std: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a new observation at b cells, and if asked its standard deviation, on the link's scale."""
        mean, variance, noise = self.moments(inputs, record, codes, groups, with_std)
        origin, scale = self.units_at(codes)
        return origin + scale * mean, scale * np.sqrt(variance + noise)

    def predictive(
        self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None, offset: np.ndarray
    ) -> Predictive:
        """The distribution of a new observation at b cells, where m is taken to be normal."""
        if not isinstance(self.family, LinkFamily):
            return NormalPredictive(*self.predict(inputs, record, codes, groups, True))
        mean, variance, dispersion = self.moments(inputs, record, codes, groups, True)
        family = replace(self.family, parameters=self.family.parameters.mean(axis=0))
        return predictive_of(family, mean, variance, dispersion, offset)

    def moments(
        self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None, whole: bool
    ) -> np.ndarray:
        """The mean of m and, if the `whole` is asked for, its variance and the dispersion: (3, b)."""
        mean, variance, noise = moments = np.zeros((3, len(record)))

        def fill(cells: np.ndarray, batch: Batch) -> None:
            draws = self.centre.mean(batch)
            mean[cells] = draws.mean(axis=1)
            if whole:
                draws = self.drawn_means(batch, draws)
                noise[cells] = self.noise.variance(batch, mean[cells]).mean(axis=1)
                mean[cells], variance[cells] = self.as_normal(batch, draws)

        self.in_batches(fill, inputs, record, codes, groups)
        return moments

    def in_batches(
        self,
        use: Callable[[np.ndarray, Batch], None],
        inputs: np.ndarray,
        record: np.ndarray,
        codes: np.ndarray,
        groups: np.ndarray | None,
    ) -> None:
        """Use each of the `batches`, in threads."""
        with backend.for_changing_shapes().in_this_thread(), backend.threads_for(len(inputs) * len(self.basis_mean)):
            backend.in_threads(
                lambda cells: use(cells, self._batch_of(cells, inputs, record, codes, groups)), self._cut(record, codes)
            )

    def drawn_means(self, batch: Batch, exact: np.ndarray) -> np.ndarray:
        """`mean`, less its sampling error, given that of the `centre`. The mean of drawn products has some."""
        if not self.n_starts:
            return exact
        draws = self.mean(batch).reshape(len(exact), self.n_starts, -1)
        return np.asarray(draws + (exact - draws.mean(axis=2))[:, :, None]).reshape(len(exact), -1)

    def as_normal(self, batch: Batch, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One normal for m, given its means in the D draws."""
        within = self.variance(batch)
        variance = within.mean(axis=1) + draws.var(axis=1)
        if self.family.link != "log":
            return draws.mean(axis=1), variance
        return self._log_mean(batch, draws, within) - _saturated(variance) / 2, _saturated(variance)

    def calibration(self, batch: Batch, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origin and the scale (b, 1) that give draws of m the variance, and the mean of y, of `as_normal`."""
        if self.family.link != "log":
            return np.zeros((1, 1)), np.ones((1, 1))
        within = self.variance(batch)
        variance = within.mean(axis=1) + draws.var(axis=1) + 1e-300
        scale = np.sqrt(_saturated(variance) / variance)[:, None]
        origin = self._log_mean(batch, draws, within) - _log_mean_exp(scale * draws + scale**2 * within / 2)
        return origin[:, None], scale

    def _log_mean(self, batch: Batch, draws: np.ndarray, within: np.ndarray) -> np.ndarray:
        """log E[exp m]. What has not happened yet has a mean of 1, and so has what the basis leaves open."""
        centre, time = draws.mean(axis=1), self.basis.time
        if time and (batch.steps > 0).any():
            inputs = batch.inputs.copy()
            inputs[:, time.column] = np.minimum(inputs[:, time.column], time.end)
            batch = self.batch(inputs, batch.record, batch.keys[:, : len(self.factors)], batch.keys[:, GROUP])
            draws, within = self.mean(batch), self.variance(batch)
        within = within - np.sum(self.loading(batch.keys) ** 2 * self.cp.variance(batch), axis=2)
        lift = _log_mean_exp(draws + within / 2) - draws.mean(axis=1)
        return np.asarray(centre + _saturated(2 * lift) / 2)

    def mean(self, batch: Batch, latent: np.ndarray | None = None) -> np.ndarray:
        """E[m | draw], (b, D). The cells' `latent` means do not depend on their labels, and may be given."""
        latent = self.latent(batch) if latent is None else latent
        others = sum(term.mean(batch) for term in self.terms if not term.is_latent)
        return np.einsum("bdk,bdk->bd", latent, self.loading(batch.keys)) + others

    def variance(self, batch: Batch) -> np.ndarray:
        """Var[m | draw], (b, D). For independent u and v, Var[uv] = E[u]² Var[v] + Var[u] E[v²]."""
        latent_variance, keys = self.latent_variance(batch), batch.keys
        variance = sum(table.variance(keys) for table in self.own_loadings)
        if (keys[:, : len(self.factors)] < 0).any():
            second_moment = math.prod(U.mean(keys) ** 2 + U.variance(keys) for U in self.factors)
            variance = variance + np.maximum(second_moment - self.loading(keys, own=False) ** 2, 0)
        product = self.loading(keys) ** 2 * latent_variance
        if np.any(variance):
            product += variance * (latent_variance + self.latent(batch) ** 2)
        return product.sum(axis=2) + sum(term.variance(batch) for term in self.terms if not term.is_latent)

    @property
    def own_loadings(self) -> list[Table]:
        return [term.table for term in self.terms if isinstance(term, LoadingTerm)]

    def loading(self, keys: np.ndarray, own: bool = True) -> np.ndarray:
        """E[u_t | draw], (b, D, K), with or without the task's own part. An unseen label has its dimension's prior."""
        table = gathered_table([U.with_prior for U in self.factors], [U.find(keys) for U in self.factors])
        return np.asarray(table + self.own_loading(keys) if own else table)

    def own_loading(self, keys: np.ndarray) -> np.ndarray | float:
        """E[δ_t | draw], (b, D, K), or 0 where tasks have none."""
        return sum(term.loadings(keys) for term in self.terms if isinstance(term, LoadingTerm))

    def latent(self, batch: Batch) -> np.ndarray:
        """The mean of what u_t multiplies, (b, D, K)."""
        return np.asarray(sum(term.mean(batch) for term in self.terms if term.is_latent))

    def latent_variance(self, batch: Batch) -> np.ndarray:
        return np.asarray(sum(term.variance(batch) for term in self.terms if term.is_latent))

    def batch(self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None) -> Batch:
        """Cells that have rows `record` (b,) of the inputs (n, d), label codes (b, N), and perhaps groups (b,)."""
        centred = self.basis.evaluate(inputs) - backend.tensor(self.basis_mean)
        keys = cell_keys(inputs, record, codes, groups, self.basis.time.column if self.basis.time else None)
        return Batch(self.basis, inputs, centred, record, keys, product_of(self.series_units, keys))

    def batch_of_inputs(self, inputs: np.ndarray) -> Batch:
        """One cell for each input, with no known label."""
        return self.batch(inputs, np.arange(len(inputs)), np.full((len(inputs), len(self.factors)), -1), None)

    def batches(
        self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, Batch]]:
        """Any number of cells in batches of bounded size, each with the positions of its cells."""
        return ((cells, self._batch_of(cells, inputs, record, codes, groups)) for cells in self._cut(record, codes))

    def _batch_of(
        self, cells: np.ndarray, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None
    ) -> Batch:
        used, position = np.unique(record[cells], return_inverse=True)
        return self.batch(inputs[used], position, codes[cells], None if groups is None else groups[cells])

    def _cut(self, record: np.ndarray, codes: np.ndarray) -> list[np.ndarray]:
        """The positions of each batch's cells. Those of a record share the basis, and those of a task its terms."""
        rank = numbered(record)
        starts = [block.start for block in row_blocks(rank.max(initial=-1) + 1, len(self.basis_mean))]
        order = np.lexsort((*codes.T, block := np.searchsorted(starts, rank, "right")))
        tables = (*self.factors, *(term.table for term in self.terms if isinstance(term, TableTerm)))
        cuts = {block.start for block in row_blocks(len(order), max(table.prior_mean.size for table in tables))}
        cuts |= set(np.unique(block[order], return_index=True)[1])
        return [order[start:stop] for start, stop in pairwise(sorted({*cuts, len(order)}))]

    def recoded(self, positions: Sequence[np.ndarray]) -> Self:
        """The same after the labels of each dimension have moved to new codes."""
        return self.with_tables(lambda table: table.recoded(positions))

    def with_tables(self, change: Callable[[Table], Table]) -> Self:
        """The same with every table changed: those of the factors, of the terms and of the noise."""
        terms = (
            replace(term, table=change(term.table)) if isinstance(term, TableTerm) else term for term in self.terms
        )
        noise = replace(self.noise, multipliers=tuple(map(change, self.noise.multipliers)))
        names = "factors", "series_units", "units"
        tables: dict[str, Any] = {name: tuple(map(change, getattr(self, name))) for name in names}
        return replace(self, terms=tuple(terms), noise=noise, **tables)


def _saturated(variance: np.ndarray) -> np.ndarray:
    """As it is up to 1, and then ever closer to the largest."""
    room = _MAX_VARIANCE - 1
    return np.asarray(np.minimum(variance, 1) + room * np.tanh(np.maximum(variance - 1, 0) / room))


def _log_mean_exp(values: np.ndarray) -> np.ndarray:
    return np.asarray(logsumexp(values, axis=1) - np.log(values.shape[1]))
