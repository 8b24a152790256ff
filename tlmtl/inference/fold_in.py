"""New labels, learned from their own rows with all that is known held fixed.

Given one stored draw, all that belongs to a dimension's new labels is linear: their rows of U, their own terms and
their walks. So it is the same exact Gaussian as in the fit. Its variances and its likelihood's working values are
learned once, and then each draw gets a draw from its own Gaussian.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tlmtl import device
from tlmtl.core.observations import Observations
from tlmtl.core.partition import Partition
from tlmtl.core.walk import Points, Timeline
from tlmtl.inference import tuning
from tlmtl.inference.gaussian import Gaussian
from tlmtl.inference.layout import Layout
from tlmtl.inference.likelihood import likelihood_of
from tlmtl.likelihoods import Amounts, LinkFamily, Normal
from tlmtl.likelihoods.base import Marginals
from tlmtl.likelihoods.family import MIN_DISPERSION
from tlmtl.lssvm.extension import new_labels
from tlmtl.model import priors
from tlmtl.model.copies import Copies
from tlmtl.model.design import Design, in_order_of_values
from tlmtl.model.series import CONSTANT_UNIT, jump_variances, running_medians, shrunk, step_sizes
from tlmtl.model.terms import OwnTerm
from tlmtl.model.units import units_of_new_labels
from tlmtl.model.variances import Variances, without_negatives
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.series import WalkTerm, persistence, step_variances
from tlmtl.posterior.tables import Table, bare_keys, product_of
from tlmtl.posterior.terms import InterceptTerm, LoadingTerm, RegressionTerm, SlopeTerm, TableTerm
from tlmtl.posterior.two_parts import TwoParts, positive_rows


def with_new_labels(
    posterior: Posterior, rows: Observations, positions: Sequence[np.ndarray], rng: np.random.Generator
) -> Posterior:
    """`rows` are coded against the known and new labels together, and `positions` gives the known labels' new codes."""
    if isinstance(posterior, TwoParts):
        chance = with_new_labels(posterior.chance, replace(rows, y=1.0 * (rows.y > 0)), positions, rng)
        rows = positive_rows(chance, _with_some_size(posterior, rows, positions))
        return TwoParts.of(with_new_labels(posterior.size, rows, positions, rng), chance)
    if type(posterior.family) is Amounts and not rows.y.all():
        raise ValueError("y has zeros, and the model was fitted on amounts without any. Fit it again on all the rows.")
    is_new, posterior = new_labels(positions, rows.shape), posterior.recoded(positions)
    rows, count = in_order_of_values(*Copies.of(rows).counted(type(posterior.family)))
    for mode in (mode for mode, new in enumerate(is_new) if new.any()):
        chosen = np.flatnonzero(is_new[mode][rows.codes[:, mode]])
        design, labels = Design(rows.take(chosen), count[chosen]), np.flatnonzero(is_new[mode])
        is_new[mode] = np.zeros_like(is_new[mode])
        posterior = _NewLabels(_prepared(posterior, design, mode), design, mode, labels, is_new).learned(rng)
    return posterior


def _with_some_size(posterior: TwoParts, rows: Observations, positions: Sequence[np.ndarray]) -> Observations:
    """A new label whose rows are all zeros takes the size of an unseen label in one of them."""
    is_new, codes, y = new_labels(positions, rows.shape), rows.codes.copy(), rows.y.copy()
    for labels, new in zip(codes.T, is_new, strict=True):
        labels[new[labels]] = -1
    sizes = posterior.recoded(positions).predictive(rows.inputs, rows.record, codes, rows.groups, rows.offset).size.mean
    for mode, new in enumerate(is_new):
        labels = Partition(rows.codes[:, mode], len(new))
        chosen = labels.first[new & (labels.sum(y) == 0)]
        y[chosen] = sizes[chosen]
    return replace(rows, y=y)


def _prepared(posterior: Posterior, design: Design, mode: int) -> Posterior:
    """With the new labels' units of y and of time."""
    rows, keys = design.rows, bare_keys(design.task_codes)
    if isinstance(posterior.family, LinkFamily):
        return posterior
    posterior = replace(posterior, units=(*posterior.units, *units_of_new_labels(posterior, design, mode)))
    if not posterior.basis.time or not posterior.series_units[-1].columns:
        return posterior
    line = Timeline(design.tasks, posterior.basis.time.steps(rows.inputs)[rows.record])
    (sizes, counts), (*others, by_task) = (
        step_sizes(line, rows.y / posterior.units_at(rows.codes)[1]),
        posterior.series_units,
    )
    ratios, lacks = (
        np.where(sizes > 0, sizes / product_of(posterior.series_units, keys), CONSTANT_UNIT),
        by_task.find(keys) < 0,
    )
    factors = shrunk(np.log(ratios), counts, priors.NEW_UNIT_VARIANCE)[lacks, None, None]
    return replace(posterior, series_units=(*others, by_task.extended(design.task_codes[lacks], factors)))


class _NewLabels:
    """Some `labels` of one dimension. Those of other dimensions that are still `waiting` count as unseen."""

    def __init__(
        self, posterior: Posterior, design: Design, mode: int, labels: np.ndarray, waiting: Sequence[np.ndarray]
    ) -> None:
        rows, self.posterior, self.design, self.mode = design.rows, posterior, design, mode
        self.labels, self.waiting = labels, waiting
        self.batch = batch = posterior.batch(rows.inputs, rows.record, rows.codes, rows.groups)
        latent, self.mean = posterior.latent(batch), posterior.mean(batch)
        others = math.prod(table.mean(batch.keys) for table in posterior.factors if table.columns != (mode,))
        self.regressors = {id(posterior.factors[mode]): latent * others}
        self.tables, self.guesses = [posterior.factors[mode]], list[Table]()
        self.level, self.walk = np.zeros((len(design.by((mode,))), posterior.n_draws)), None
        for term in (term for term in posterior.terms if isinstance(term, TableTerm) and self._is_ours(term.table)):
            if isinstance(term, WalkTerm):
                self.walk = term
            elif not term.table.prior_scale.any() and term.table.columns == (mode,) and term.name != "skew":
                self._replace_guess(term)
            elif isinstance(term, LoadingTerm):
                self.tables.append(term.table)
                self.regressors[id(term.table)] = latent
            elif isinstance(term, InterceptTerm | RegressionTerm):
                self.tables.append(term.table)
                values = term.regressors(batch) if isinstance(term, RegressionTerm) else np.ones((len(rows), 1))
                values = values * term.table.spread(batch.keys)[:, None]
                self.regressors[id(term.table)] = np.broadcast_to(values[:, None], (*self.mean.shape, values.shape[1]))
        origin, scale = posterior.units_at(rows.codes)
        if isinstance(family := posterior.family, LinkFamily):
            family = replace(family, parameters=family.parameters.mean(axis=0))
        self.likelihood = likelihood_of(family, design.with_rows(replace(rows, y=(rows.y - origin) / scale)))
        # The effects of records that the fit never saw count as noise. So did, in the fit, what the basis leaves open.
        unseen = np.maximum(posterior.latent_variance(batch) - posterior.cp.variance(batch), 0)
        self.unseen = np.sum(unseen * posterior.loading(batch.keys) ** 2, axis=2).mean(axis=1)
        for term in (
            term for term in posterior.terms if isinstance(term, InterceptTerm) and not self._is_ours(term.table)
        ):
            self.unseen += term.variance(batch).mean(axis=1)
        self._make_terms()
        self.guess, self.jumps = np.zeros(len(rows)), np.zeros(1)
        if points := self.points:
            y = family.rough_link(rows.y, rows.offset) if isinstance(family, LinkFamily) else (rows.y - origin) / scale
            medians = running_medians(points, y - self.mean.mean(axis=1))
            self.guess = self.mean.mean(axis=1) + medians[points.rows.index]
            self.jumps = jump_variances(points, medians, batch.unit)

    def _is_ours(self, table: Table) -> bool:
        return self.mode in table.columns and min(table.columns) >= 0

    def _replace_guess(self, term: TableTerm) -> None:
        """A term with no variance only guesses an unseen label's level. What features say goes to the intercept."""
        self.guesses.append(term.table)
        self.mean = self.mean - (values := term.mean(self.batch))
        if isinstance(term, SlopeTerm):
            self.level = self.level + self.design.by((self.mode,)).mean(values)
            self.mean = self.mean + self.design.by((self.mode,)).mean(values)[self.design.rows.codes[:, self.mode]]

    def _make_terms(self) -> None:
        design, self.terms, start = self.design, list[OwnTerm](), 0
        for table in self.tables:
            width, key = table.prior_scale.shape[1], np.arange(len(design.by(table.columns)))[:, None]
            variances = Variances(1.0, prior_df=0, base=np.zeros(width, int), multipliers={"key": key})
            if isinstance(self.posterior.family, LinkFamily) and self._is_intercept(table):
                # From a narrow prior, the dispersion would explain a run of zeros before the level could move.
                variances.multipliers["key"].logs -= np.log(np.clip(np.mean(table.prior_scale**2), MIN_DISPERSION, 1))
            self.terms.append(OwnTerm("new", table.columns, start + np.arange(width), variances))
            start += width
        self.points = Points(Timeline(design.tasks, self.batch.steps)) if self.walk else None
        self.layout = Layout(design, self.terms, self.points)
        self.noise_tables = [table for table in self.posterior.noise.multipliers if self._is_ours(table)]
        keys = {table.columns: design.parents(design.modes, table.columns)[:, None] for table in self.noise_tables}
        self.noise = Variances(1.0, prior_df=0, multipliers=dict(keys.items()))
        for table in self.noise_tables:
            most = priors.NEW_SHAPE if table.columns == (self.mode,) else 1e6
            self.noise.multipliers[table.columns].shape = 2 / max(np.mean(table.prior_scale**2), 2 / most)

    def _gaussian(self, draw: int, precision: np.ndarray) -> Gaussian:
        pool = np.hstack([self.regressors[id(table)][:, draw] * table.prior_scale[draw] for table in self.tables])
        steps = None
        if self.walk and self.points:
            usual = self.walk.table.prior_mean[draw, 0] ** 2
            slowing = persistence(usual + self.jumps, Partition(self.points.series))
            memory, variance = self.points.transitions(self.walk.timescale[draw] * slowing)
            variance = variance * usual + self.jumps
            steps = memory, variance * self.batch.unit[self.points.rows.first] ** 2
        return Gaussian(self.layout, device.resident(pool), precision, steps)

    def _working_values(self) -> tuple[np.ndarray, np.ndarray]:
        """The response and the precision, learned beside the variances' multipliers. Each step takes a draw."""
        design, likelihood, fitted = self.design, self.likelihood, self.mean.mean(axis=1)
        is_normal, response, precision = isinstance(likelihood, Normal), fitted, 0 * fitted
        for step in range(tuning.FOLD_IN_SWEEPS):
            noise = self.posterior.noise.variance(self.batch, fitted).mean(axis=1) / likelihood.noise_ratio
            noise *= self.noise.values[:, 0].take(design.tasks.index, mode="clip")
            noise *= design.count / design.rows.weight if is_normal else 1
            if not step:
                response, precision = likelihood.start(noise, self.guess)
            gaussian = self._gaussian(draw := step % self.posterior.n_draws, 1 / (1 / precision + self.unseen))
            solution = [one[:, 0] for one in gaussian.solve(device.upload((response - self.mean[:, draw])[:, None]))]
            residuals, outer, leverage, variance, root = device.download(
                [*solution, *gaussian.variances(), gaussian.root]
            )
            m, kept = len(fitted), 1 / (1 + precision * self.unseen)
            fitted = response - kept * residuals[:m] / root
            leverage[:m] = 1 - kept + kept * leverage[:m]
            expected = likelihood.expected(Marginals(fitted, leverage[:m] / precision, leverage[:m]), noise)
            share = 1.0 if is_normal else 0.5  # full steps may swing to and fro
            weighted_response = (1 - share) * precision * response + share * expected.precision * expected.response
            precision = (1 - share) * precision + share * expected.precision
            response = weighted_response / precision
            for term, both in gaussian.by_term(
                np.c_[residuals**2, 1 - leverage], np.c_[outer**2, 1 - variance]
            ).items():
                term.variances.update(both[:, :, 0], np.maximum(both[:, :, 1], 0))
            evidence = without_negatives(
                *(design.tasks.sum(one)[:, None] for one in (expected.squares, expected.freedom))
            )
            self.noise.update(*evidence)
        for one in self.noise.multipliers.values():
            one.logs = one.logs + np.log(one.mean_over_mode(evidence[1]))
        return response, 1 / (1 / precision + self.unseen)

    def learned(self, rng: np.random.Generator) -> Posterior:
        (response, precision), posterior, found, walks = self._working_values(), self.posterior, [], []
        for draw in range(posterior.n_draws):
            gaussian, left = self._gaussian(draw, precision), (response - self.mean[:, draw])[:, None]
            (means, walk), (drawn, drawn_walk) = gaussian.coefficients(left), gaussian.coefficients(left, rng)
            found.append([np.concatenate([means[term], drawn[term]], axis=2) for term in self.terms])
            walks.append(np.c_[walk, drawn_walk])
        changed: dict[int, Table] = {}
        for table, scores in zip(self.tables, zip(*found, strict=True), strict=True):
            spread = table.spread(self.batch.keys[self.design.by(table.columns).first])
            draws = table.prior_mean + table.prior_scale * spread[:, None, None] * _centred(np.stack(scores, axis=1))
            if self.level.any() and table.columns == (self.mode,) and self._is_intercept(table):
                draws, self.level = draws + self.level[:, :, None], 0 * self.level
            changed[id(table)] = self._extended(table, draws)
        for table in self.guesses:
            changed[id(table)] = self._extended(table, np.zeros((len(self.level), *table.prior_mean.shape)))
        for table in self.noise_tables:
            factors = np.exp(self.noise.multipliers[table.columns].logs)
            factors = np.pad(factors, (0, len(self.design.by(table.columns)) - len(factors)))
            changed[id(table)] = self._extended(table, factors[:, None, None] * table.prior_mean)
        posterior = posterior.with_tables(lambda table: changed.get(id(table), table))
        return self._with_walks(posterior, _centred(np.stack(walks, axis=1))) if self.walk else posterior

    def _is_intercept(self, table: Table) -> bool:
        return any(isinstance(term, InterceptTerm) and term.table is table for term in self.posterior.terms)

    def _are_done(self, columns: tuple[int, ...]) -> np.ndarray:
        """Whether each key has one of our labels, and none that is waiting."""
        keys = self.design.keys(columns)
        is_waiting = np.any([self.waiting[mode][codes] for mode, codes in zip(columns, keys.T, strict=True)], axis=0)
        return np.asarray(np.isin(keys[:, columns.index(self.mode)], self.labels) & ~is_waiting)

    def _extended(self, table: Table, draws: np.ndarray) -> Table:
        done = self._are_done(table.columns)
        return table.extended(self.design.keys(table.columns)[done], draws[done])

    def _with_walks(self, posterior: Posterior, draws: np.ndarray) -> Posterior:
        assert self.points
        walk = next(term for term in posterior.terms if isinstance(term, WalkTerm))
        done, points = self._are_done(self.design.modes), self.points
        kept, codes = done[points.series], self.design.task_codes[done]
        of_jumps = step_variances(self.jumps, Partition(points.series))[done, None]
        scales = walk.table.mean(bare_keys(codes))
        longer = replace(
            walk,
            table=walk.table.extended(codes, np.sqrt(scales**2 + of_jumps[:, :, : scales.shape[2]])),
            task=np.r_[walk.task, len(walk.table.keys) + (done.cumsum() - 1)[points.series[kept]]],
            times=np.r_[walk.times, points.times[kept]],
            values=np.concatenate([walk.values, draws[kept]], dtype=walk.values.dtype),
        )
        return replace(posterior, terms=tuple(longer if term is walk else term for term in posterior.terms))


def _centred(both: np.ndarray) -> np.ndarray:
    """From means and draws (J, D, …, 2): the draws, less the average of what chance added to them."""
    return np.asarray(both[..., 1] - (both[..., 1] - both[..., 0]).mean(axis=1, keepdims=True))
