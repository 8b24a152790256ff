"""A state as a `Posterior`: its exact mean alone, or independent joint draws that average to that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from tlmtl.core.keyed import Keyed
from tlmtl.core.partition import Partition
from tlmtl.inference.components import CONSTANT, INTERCEPT, Effect
from tlmtl.inference.passes import KeyedEffect, Leftovers
from tlmtl.inference.state import State
from tlmtl.kernels.time import TimeBasis
from tlmtl.likelihoods import LinkFamily
from tlmtl.model import priors
from tlmtl.model.design import Columns
from tlmtl.model.terms import OwnTerm
from tlmtl.model.variances import Variances
from tlmtl.posterior import terms as fitted
from tlmtl.posterior.noise import NormalNoise
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.series import HORIZONS, SeasonTerm, TimeTerm, UnitTerm, WalkTerm, step_variances
from tlmtl.posterior.tables import KEY_NAMES, RECORD, TIME, MomentTable, Table, has_room


def posterior_of(
    state: State,
    n_draws: int = 1,
    rng: np.random.Generator | None = None,
    whole: bool = False,
    leftovers: Leftovers | None = None,
) -> Posterior:
    """On the fit's scale of y. Unless it is to be `whole`, a large table of effects keeps only its moments.

    The `leftovers` of all rows take the place of what the state's own rows show.
    """
    return _Recorder(state, n_draws, rng, whole).posterior(leftovers)


class _Recorder:
    def __init__(self, state: State, n_draws: int, rng: np.random.Generator | None, whole: bool) -> None:
        self.state, self.design, self.n_draws, self._rng = state, state.design, n_draws, rng
        components, self._whole = state.components, whole
        self.factors = {
            mode: factor.draws(self._normals(factor.mean.shape)) for mode, factor in components.loadings.factors.items()
        }
        lift = np.sqrt(components.variance)[:, None] * self._normals(components.mean.shape)
        self.function, self.effects = components.mean[:, None] + lift, {}
        for effect in (one for one in components.effects if whole or has_room(one.mean.size * n_draws)):
            drawn = effect.mean[:, None] + np.sqrt(effect.variance)[:, None] * self._normals(effect.mean.shape)
            if effect.covariance and rng:
                drawn = (effect.mean + effect.covariance.draws(n_draws, rng))[:, :, None]
            if effect is components.of_records and effect.records:
                followed = components.features @ (lift * (1 - components.last.tasks_follow[:, None])).reshape(
                    len(lift), drawn[0].size
                )
                drawn -= (1 - components.last.unfollowed[:, None]) * followed[effect.records.index].reshape(drawn.shape)
            self.effects[effect] = drawn
        self._draw_own_terms()
        if rng and not state.series:
            self._trade_levels_for_effects(rng)
        if state.plan.function in self.own:
            self.function[: components.n_leading, :, 0] = self.own[state.plan.function][0].T

    def _normals(self, shape: tuple[int, ...]) -> np.ndarray:
        """(J, D, W), whose mean and variance over the draws are exactly 0 and 1."""
        if self._rng is None:
            return np.zeros((shape[0], 1, shape[1]))
        normals = self._rng.standard_normal((shape[0], self.n_draws, shape[1]))
        return np.asarray((normals - normals.mean(axis=1, keepdims=True)) / normals.std(axis=1, keepdims=True))

    def _draw_own_terms(self) -> None:
        """Each draw is given that of the components."""
        state, components, tasks = self.state, self.state.components, self.design.tasks
        gaussian, response = state.gaussian(), state.response
        mean = components.values(u=components.loadings.mean()[tasks.index])
        own, walks = gaussian.coefficients((response - mean)[:, None])

        def left(draw: int) -> np.ndarray:
            u = np.ones((len(tasks), self.function.shape[2]))
            for mode, rows in self.factors.items():
                u[:, 1:] *= rows[self.design.task_codes[:, mode], draw]
            effects = (self.effects[one][:, draw] if one in self.effects else one.mean for one in components.effects)
            return response - components.values([self.function[:, draw], *effects], u[tasks.index])

        def around(mean: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
            draws = np.concatenate(parts, axis=-1)
            return np.asarray(mean + (draws - draws.mean(axis=-1, keepdims=True)) / np.sqrt(1 - 1 / self.n_draws))

        if self._rng:
            blocks = np.array_split(np.arange(self.n_draws), min(1 + len(mean) // 250_000, self.n_draws))
            drawn = [gaussian.coefficients(np.column_stack(list(map(left, one))), self._rng) for one in blocks]
            own = {term: around(values, [one[0][term] for one in drawn]) for term, values in own.items()}
            walks = around(walks, [one[1] for one in drawn])
        self.own, self.walks = {term: values.swapaxes(1, 2) for term, values in own.items()}, walks

    def _trade_levels_for_effects(self, rng: np.random.Generator) -> None:
        """A label's level can rise as the effects of its records or groups all fall, and no row would tell.

        Independent factors miss that. So the levels also fit effects that are drawn anew, as in a sandwich estimate,
        and the drawn effects give way.
        """
        state, design, components = self.state, self.design, self.state.components
        shared = [one for one in components.effects if not one.goes_by_task]
        if not shared:
            return
        u, gaussian = components.loadings.mean()[design.tasks.index], state.gaussian()
        values = np.zeros((len(design), self.n_draws), np.float32)
        for effect in shared:
            for draw in range(self.n_draws):
                values[:, draw] += self._drawn_anew(effect, u, rng)
        values -= values.mean(axis=1, keepdims=True)
        levels = [term for term in self.own if term.kind not in ("function", "slopes")]
        for draws in np.array_split(np.arange(self.n_draws), min(1 + len(design) // 250_000, self.n_draws)):
            found, rise = gaussian.coefficients(values[:, draws])[0], np.zeros((len(design), len(draws)))
            for term in levels:
                self.own[term][:, draws] += found[term].swapaxes(1, 2)
                rise += Keyed(design.by(term.columns), state.plan.pool[:, term.regressors]).times(found[term])
            for effect in (one for one in shared if one in self.effects):
                keys = design.by(effect.columns)
                fall = effect.variance[:, :1] * keys.weighted_sum(effect.in_units(state.precision), rise)
                self.effects[effect][:, draws, 0] -= fall
                rise -= effect.in_units(keys.spread(fall))

    def _drawn_anew(self, effect: Effect, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What a draw from the part of its prior that the data determine adds to each row, (m,)."""
        design, held = self.design, self.design.observed
        scale = np.sqrt(np.maximum(effect.variances.values - effect.variance, 0))
        values = design.by(effect.columns).dots(u[:, effect.part], scale * rng.standard_normal(scale.shape))
        if RECORD in effect.columns and design.n_summed:  # a task's mean is then over that many more records
            values *= np.sqrt(len(held) / (len(held) + design.n_summed))
            values[len(held) :] = held.tasks.mean(values[: len(held)])[design.tasks.index[len(held) :]]
        return values

    def posterior(self, leftovers: Leftovers | None) -> Posterior:
        state, design, family = self.state, self.design, self.state.likelihood.family
        terms: list[fitted.Term] = [self._cp_term(), *(one for term in self.own for one in self._own_terms(term))]
        known, shift = (leftovers.effects, leftovers.shift) if leftovers else ({}, self._shift())
        effects = (effect for effect in state.components.effects if effect.part != CONSTANT)
        terms += [self._effect_term(effect, known.get(_named(*effect.name))) for effect in effects]
        terms += [fitted.InterceptTerm("skew", self._fixed(design.modes, shift, np.median(shift)))] * bool(shift.any())
        if state.series:
            terms.append(self._walk_term())
        if isinstance(family, LinkFamily):
            family = replace(family, parameters=np.tile(family.parameters, (self.n_draws, 1)))
        units = tuple(self._fixed(*one, 1.0) for one in (state.series.units.items() if state.series else ()))
        basis, factors = state.plan.map, tuple(map(self._factor, design.modes))
        return Posterior(
            basis.basis,
            basis.mean,
            factors,
            tuple(terms),
            self._noise(),
            0.0,
            1.0,
            family=family,
            series_units=units,
            n_starts=1,
        )

    def _shift(self) -> np.ndarray:
        """What each task's mean lacks for the predictions to add up."""
        state = self.state
        errors, scales = state.likelihood.skew(state.measured.marginals, state.noise.values)
        return np.asarray(errors / scales * self.design.observed.tasks.mean(np.sqrt(state.noise.values)))

    def _each(self, values: np.ndarray | float, width: int = 1) -> np.ndarray:
        return np.zeros((self.n_draws, width)) + values

    def _fixed(self, columns: Columns, values: np.ndarray, unseen: float) -> MomentTable:
        return Table.fixed(columns, self.design.keys(columns), values[:, None], self._each(unseen))

    def _table(self, columns: Columns, draws: np.ndarray, scale: np.ndarray | float) -> Table:
        each = self._each(scale, draws.shape[2])
        return Table(columns, self.design.keys(columns), draws.astype(np.float32), 0 * each, each)

    def _with_prior(self, table: Table, variances: Variances) -> Table:
        """For an unseen key: the normal that has its prior's 90% interval, with the variance's own uncertainty."""
        base, freedom, spreads = variances.base, self.state.measured.evidence[variances][1], []
        variance = (np.exp(base.logs) * variances.base_mean_over_mode(freedom))[base.index[0]]
        for name, one in variances.multipliers.items():
            values = np.exp(one.logs) * one.mean_over_mode(freedom)
            if len(one.index) == 1 and name != table.columns:
                variance = variance * values[one.index[0]]
            elif isinstance(name, tuple) and name != table.columns:
                usual = np.full((1, 1), np.sqrt(_unseen(values, one.shape)))
                spreads.append(Table.fixed(name, self.design.keys(name), np.sqrt(values)[:, None], usual))
            else:
                variance = variance * _unseen(np.exp(one.logs), one.shape)
        return replace(table, prior_scale=self._each(np.sqrt(variance), len(variance)), spreads=tuple(spreads))

    def _expected(self, variances: Variances) -> np.ndarray:
        return variances.posterior_mean(self.state.measured.evidence[variances][1])

    def _factor(self, mode: int) -> Table:
        rank, factor = self.function.shape[2] - 1, self.state.components.loadings.factors.get(mode)
        rows = self.factors.get(mode, np.ones((1, self.n_draws, rank)))
        scale = np.sqrt(factor.prior_covariance.diagonal() * (1 + 1 / len(rows))) if factor else np.zeros(rank)
        table = self._table((mode,), np.pad(rows, ((0, 0), (0, 0), (1, 0)), constant_values=1), np.r_[0, scale])
        return _with_average(table)

    def _cp_term(self) -> fitted.CPTerm:
        basis, inputs = self.state.plan.map, self.design.rows.inputs
        constant = self.state.components.effects[0]
        values = np.pad(self.effects[constant][0], ((0, 0), (1, 0)))
        if not inputs.shape[1]:  # the constant is the basis
            return fitted.CPTerm("cp", values[None], 0 * values, 0 * values, 0.0, np.zeros((1, 0)))
        coefficients = np.tensordot(basis.root, np.tensordot(basis.axes, self.function, 1), 1).astype(np.float32)
        scales = self._each(np.sqrt(self.state.function.values), values.shape[1])
        if self._rng is None:
            return fitted.CPTerm("cp", coefficients, values, scales, 0.0, np.zeros((len(basis.mean), 0)))
        usual = float(basis.basis.unexplained(inputs[:500]).mean())
        return fitted.CPTerm("cp", coefficients, values, scales, usual, basis.dropped(np.random.default_rng(0)))

    def _effect_term(self, effect: Effect, of_all_rows: KeyedEffect | None) -> fitted.TableTerm:
        keys, *moments = of_all_rows or (self.design.keys(effect.columns), effect.mean, effect.variance)
        zero = self._each(0, effect.mean.shape[1])
        mean, variance = (np.asarray(one[:, None], np.float32) for one in moments)
        if effect in self.effects and not of_all_rows:
            table = self._table(effect.columns, self.effects[effect], 0)
        elif self._whole:
            draws = mean + np.sqrt(variance) * self._normals(moments[0].shape)
            table = Table(effect.columns, keys, draws.astype(np.float32), zero, zero)
        else:
            table = MomentTable(effect.columns, keys, mean, zero, zero, variance)
        table = self._with_prior(table, effect.variances)
        name, (first, *labels) = _named(*effect.name), effect.columns
        if first in self.design.cycles:
            return SeasonTerm(name, replace(table, columns=(TIME, *labels)), self.design.cycles[first])
        if effect.kind == "shock":
            return UnitTerm(name, table)
        return (fitted.InterceptTerm if effect.part == INTERCEPT else fitted.LatentTerm)(name, table)

    def _own_terms(self, term: OwnTerm) -> list[fitted.Term]:
        plan, series, draws, name = self.state.plan, self.state.series, self.own[term], _named(*term.name)
        if term is plan.function:
            return []
        if term.kind == "level":
            return [fitted.InterceptTerm(name, Table.common(draws[0]))]
        if term.kind == "unit" and series:
            return [UnitTerm(name, Table.common(draws[0] / series.unit.mean()))]
        if term in plan.cohorts:
            columns, scores = plan.cohorts[term]
            effects = (scores @ draws[0].T)[:, :, None]
            table = _with_average(self._table(columns, effects, effects.std(axis=0)))
            return [fitted.InterceptTerm(_named("cohorts", columns), table.compact())]
        if term in plan.mean_maps:
            return self._mean_features(term)
        table = self._with_prior(self._table(term.columns, draws, 0), term.variances)
        table = _with_average(table) if len(term.columns) == 1 else table
        if term.kind == "intercept":
            return [fitted.InterceptTerm(name, table.compact())]
        if term.kind == "slopes":
            projection = plan.psi.coefficients[:, plan.slopes[term.columns]]
            return [
                fitted.SlopeTerm(name, table, np.pad(projection, ((0, len(plan.map.mean) - len(projection)), (0, 0))))
            ]
        return self._time_terms(term, table)

    def _mean_features(self, term: OwnTerm) -> list[fitted.Term]:
        """A known key has its own γᵀφ̄. For any other, φ̄ is predicted from φ."""
        plan, (gamma,) = self.state.plan, self.own[term]
        (columns, means, guess), rows = plan.mean_maps[term], self.design.spaced(2000)
        errors = (plan.pool[rows][:, term.regressors] - plan.pool[rows][:, plan.leading] @ guess) @ gamma.T
        known = self._table(columns, (means @ gamma.T)[:, :, None], np.sqrt(np.mean(errors**2))).compact()
        unseen = Table.fixed(columns, known.keys, 0 * means, gamma)
        projection = plan.map.root @ (plan.map.axes[:, : len(guess)] @ guess)
        return [
            fitted.InterceptTerm(_named("means", columns), known),
            fitted.SlopeTerm(_named("trend", columns), unseen, projection),
        ]

    def _time_terms(self, term: OwnTerm, table: Table) -> list[fitted.Term]:
        """The functions that were fitted; and those of the future, which have their prior."""
        series, past = self.state.series, self.state.plan.time_functions[term.regressors - 1]
        assert series
        parts, part = np.unique(series.basis.part_of[past], return_inverse=True)
        futures = [series.basis.parts[part].future for part in parts]
        found: list[fitted.Term] = [TimeTerm(_named("past", term.columns), table, past)]
        if len(coming := np.arange(len(parts)).repeat(list(map(len, futures)))):
            # The functions to come have the average variance of their part's fitted ones.
            gain = term.variances.gain_under(priors.FUTURE_PRIOR_DF, self.state.measured.evidence[term.variances][1])
            average = (part[:, None] == coming) * (gain / np.bincount(part))[coming]
            keys = Partition(self.design.parents(self.design.modes, term.columns), len(table.keys))
            variance = np.broadcast_to(self._expected(term.variances), (len(keys), len(past)))
            is_level = np.array([series.basis.parts[one].name == "level" for one in parts])
            if is_level.any():
                average[:, is_level[coming]] *= _without_rare_jumps(variance[0, is_level[part]], series.basis)
            variance = variance @ average
            variance = (variance * keys.mean(series.volatility)[:, None] ** 2)[:, None].astype(np.float32)
            scale = np.sqrt(table.prior_scale**2 @ average)
            future = MomentTable(
                term.columns, table.keys, 0 * variance, 0 * scale, scale, variance, spreads=table.spreads
            )
            found.append(TimeTerm(_named("future", term.columns), future, np.concatenate(futures)))
        return found

    def _walk_term(self) -> WalkTerm:
        state, series = self.state, self.state.series
        assert series
        assert state.walk
        steps, tasks = self._expected(state.walk)[:, 0] + 0 * series.points.times, Partition(series.points.series)
        scales = np.sqrt(step_variances(steps, tasks))
        usual = self._each(np.sqrt(np.mean(scales**2, axis=0)), len(HORIZONS))
        modes = self.design.modes
        table = Table.fixed(modes, self.design.keys(modes), scales * series.volatility[:, None], usual)
        timescale = np.full(self.n_draws, state.timescale)
        return WalkTerm(
            "walk", table, timescale, series.points.series, series.points.times, self.walks.astype(np.float32)
        )

    def _noise(self) -> NormalNoise:
        state, design, noise = self.state, self.design, self.state.noise
        freedom, variances = state.measured.evidence[noise.variances][1], noise.variances
        units: dict[Columns, np.ndarray] = state.series.units if state.series and noise.is_normal else {}
        level = float(np.exp(variances.base.logs[0]) * units.get((), np.ones(1))[0] ** 2)
        left, tables = noise.of_tasks / level, []
        rounding = np.log(noise.of_tasks / (noise.of_tasks - noise.floor + 1e-9 * noise.floor))
        dims: list[Columns] = [(mode,) for mode in design.by_size(design.modes)[::-1]]
        for columns in dict.fromkeys([*dims, design.modes]):
            one, key = variances.multipliers.get(columns), design.parents(design.modes, columns)
            values = (np.exp(one.logs) if one else np.ones(len(design.by(columns)))) * units.get(columns, 1.0) ** 2
            share = Partition(key, len(values)).mean(rounding)
            values, rounding = left if columns == design.modes else values * np.exp(share), rounding - share[key]
            left, shape = left / values[key], one.shape if one else 1e6
            values = values * (one.mean_over_mode(freedom) if one else 1)
            table = self._fixed(columns, values, _unseen(values, shape))
            tables.append(replace(table, prior_scale=self._each((2 / shape) ** 0.5)))
        spread = np.sqrt(2 / (freedom.sum() + 2)) * bool(variances.prior_df)
        levels = level * state.likelihood.noise_ratio * np.exp(spread * self._normals((1, 1)).ravel())
        return NormalNoise(levels, tuple(tables), noise.missing, noise.trend)


def _without_rare_jumps(variances: np.ndarray, basis: TimeBasis) -> np.ndarray:
    """From the variances of a level's fitted functions: the share of their mean that each future one gets."""
    horizons = np.maximum(basis.level_knots[len(variances) + 1 :] * len(variances) / basis.span, 1)
    return np.asarray(
        step_variances(variances, Partition(np.zeros(len(variances), int)), horizons)[0] / variances.mean()
    )


def _with_average(table: Table) -> Table:
    """An unseen label is centred on the known ones, however few they are."""
    return replace(table, prior_mean=table.values.mean(axis=0, dtype=float))


def _unseen(known: np.ndarray, shape: float) -> float:
    """The multiplier that gives an unseen key a fair 90% interval: by its t, or else by the known ones' mean."""
    widening = (stdtrit(max(shape, 2), 0.95) / ndtri(0.95)) ** 2
    return float(max(np.median(known) * widening, np.minimum(known, np.quantile(known, 0.9)).mean()))


def _named(kind: str, columns: Columns) -> str:
    return "_".join([kind, *(KEY_NAMES.get(column, str(column)) for column in columns)])
