"""A chain's states as stored draws, and those as a `Posterior`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from tlmtl.bayes.between import with_balanced_labels, with_label_trends
from tlmtl.bayes.ceilings import ceilings_of
from tlmtl.bayes.control import Score, shifts
from tlmtl.bayes.design import Design
from tlmtl.bayes.drawn import Drawn, table_of
from tlmtl.bayes.rates import with_matched_rate
from tlmtl.bayes.series_record import series_terms, unit_tables
from tlmtl.bayes.state import State, Term, Times
from tlmtl.kernels.principal import PrincipalMap
from tlmtl.likelihoods import LogisticFamily
from tlmtl.posterior import terms as fitted
from tlmtl.posterior.noise import NormalNoise
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import GROUP, RECORD, MomentTable, Table


class Inputs(NamedTuple):
    """How a chain's features come from the basis."""

    features: PrincipalMap
    own: np.ndarray  # (·, q) ψ's coefficients on the first functions of the basis
    to_group_means: np.ndarray | None  # (r, ·) from φ to what it predicts of φ̄
    signal: np.ndarray  # (e,) the variance that is due to each column, over that of the noise


class Draw(NamedTuple):
    level: float
    factors: list[Drawn]
    terms: list[Drawn]  # in the order of `_recorded`
    noise: float
    noise_multipliers: list[Drawn]
    missing_noise: np.ndarray
    parameters: np.ndarray  # of the family
    shift: np.ndarray  # (T,) from each task's m to the mean of its y
    shift_weight: float  # Newton's steps add up only if each is weighted by its curvature

    @classmethod
    def of(cls, state: State) -> Draw:
        likelihood, moments = state.likelihood, (state.mean, state.dispersion())
        multipliers = [
            Drawn(1 / one.values, np.mean(1 / one.values, axis=0), np.array([one.shape**-0.5]))
            for one in state.noise.multipliers
        ]
        return cls(
            state.level,
            [Drawn.of(factor.deviations, factor.mean) for factor in state.factors],
            [Drawn.of(term) for term in _recorded(state)],
            state.noise.values[0] ** 2 * likelihood.noise_ratio,
            multipliers,
            state.missing_noise,
            likelihood.family.parameters,
            likelihood.mean_shift(*moments, state.design.tasks),
            1 + likelihood.information(*moments).sum() if likelihood.family.link == "logit" else 1.0,
        )


def shifted(draws: Sequence[Draw], state: State, scores: Sequence[Score]) -> list[Draw]:
    """The draws, less the Monte Carlo error of their intercepts."""
    level, *others = shifts(state, scores)
    by_term = dict(zip(state.intercepts, others, strict=True))

    def moved(term: Term, drawn: Drawn) -> Drawn:
        if (shift := by_term.get(term)) is None:
            return drawn
        return drawn._replace(
            values=drawn.values + shift[:, None], mean=drawn.mean + shift.mean() * (len(term.columns) == 1)
        )

    return [
        draw._replace(level=draw.level + level.item(), terms=list(map(moved, _recorded(state), draw.terms)))
        for draw in draws
    ]


def _recorded(state: State) -> list[Term]:
    return [*state.terms, *state.own_loadings]


def posterior_of(draws: list[Draw], state: State, inputs: Inputs, n_chains: int, rng: np.random.Generator) -> Posterior:
    """The posterior on the sampler's scale of y. `state` is that of any of the chains."""
    design, features = state.design, inputs.features
    drawn = dict(zip(_recorded(state), zip(*(draw.terms for draw in draws), strict=True), strict=True))
    terms = _function_terms(state, inputs, drawn, rng)
    for term in [*state.effects, *state.own_loadings, *state.own, *state.visits]:
        if term.times is Times.TIME:
            continue
        parts = ({RECORD: "record", GROUP: "group"}.get(column, str(column)) for column in term.columns)
        name = "_".join([*term.name.split(), *parts])
        # A large table keeps only its moments, unless they would mix chains' components or lose what the columns share.
        is_whole = term.times is not Times.ONE and (n_chains > 1 or term.times is not Times.LOADINGS)
        table = table_of(design, term.columns, drawn[term], is_whole)
        if term.times is Times.OWN_FEATURES:
            projection = np.pad(inputs.own[:, term.features], ((0, len(features.mean) - len(inputs.own)), (0, 0)))
            terms.append(fitted.SlopeTerm(name, table, projection))
        elif term.times is Times.COMPONENTS:
            terms.append(fitted.LoadingTerm(name, table, n_fitted=len(table.keys)))
        else:
            terms.append((fitted.InterceptTerm if term.times is Times.ONE else fitted.LatentTerm)(name, table))
    terms.append(fitted.InterceptTerm("level", Table.common(np.array([draw.level for draw in draws]))))
    terms += series_terms(state, drawn)
    terms.append(_skew_term(draws, design, state.likelihood.family.link))
    factors = zip(*(draw.factors for draw in draws), strict=True)
    tables = tuple(table_of(design, (mode,), factor, True) for mode, factor in enumerate(factors))
    noise = _noise(draws, state, inputs)
    if isinstance(family := state.likelihood.family, LogisticFamily):
        family = replace(family, parameters=np.array([draw.parameters for draw in draws]))
    posterior = Posterior(
        features.basis,
        features.mean,
        tables,
        tuple(terms),
        noise,
        0.0,
        1.0,
        family=family,
        series_units=unit_tables(state, len(draws)),
        ceilings=ceilings_of(design.rows, len(draws)) if family.link == "log" else (),
    )
    posterior = with_label_trends(posterior, design, features) if state.functions else posterior
    if family.link == "logit":
        return with_matched_rate(posterior, design)
    return with_balanced_labels(posterior, design) if family.link == "log" else posterior


def _skew_term(draws: list[Draw], design: Design, link: str) -> fitted.InterceptTerm:
    """One shift for all draws: each draw's own would take away the posterior variance of a total."""
    shifts = np.array([draw.shift for draw in draws])
    if link == "log":  # it is the draws' totals that must average to y's, and not their logarithms
        shift = np.log(len(draws)) - logsumexp(-shifts, axis=0)
    else:
        shift = np.average(shifts, 0, [draw.shift_weight for draw in draws])
    values, ones = shift[:, None, None].astype(np.float32), np.ones((len(draws), 1))
    table = MomentTable(design.modes, design.task_codes, values, np.median(shift) * ones, 0 * ones, 0 * values)
    return fitted.InterceptTerm("skew", table)


def _function_terms(
    state: State, inputs: Inputs, drawn: dict[Term, tuple[Drawn, ...]], rng: np.random.Generator
) -> list[fitted.Term]:
    """The CP term, which includes what Γ predicts of a new group. A known group's Γᵀφ̄ joins its ζ in `drawn`."""

    def stacked(term: Term) -> np.ndarray:
        return np.stack([draw.values for draw in drawn[term]], axis=1).astype(float)

    design, features, constant = state.design, inputs.features, stacked(state.constant)[0]
    if not design.rows.inputs.shape[1]:  # the constant is the basis
        return [fitted.CPTerm("cp", constant[None], 0 * constant, 0 * constant, 0.0, np.zeros((1, 0)))]
    coefficients, scales = np.zeros((len(features.mean), *constant.shape)), 0 * constant
    for function in state.functions[:1]:
        scales = np.array([draw.scale for draw in drawn[function]])
        coefficients = np.tensordot(features.root @ features.axes, stacked(function), 1)
    terms: list[fitted.Term] = []
    if inputs.to_group_means is not None:
        (function, means), effect, rows = state.functions, state.effects[-1], slice(None, None, 1 + len(design) // 2000)
        trend = np.tensordot(features.root @ features.axes @ inputs.to_group_means, stacked(means), 1)
        coefficients += trend
        terms.append(
            fitted.GroupTrend("group_trend", design.keys((GROUP,))[:, 0], trend.astype(np.float32), 0 * constant)
        )
        errors = means.basis.matrix[means.partition.index[rows]]
        errors = errors - function.basis.matrix[design.records.index[rows]] @ inputs.to_group_means
        drawn[effect] = tuple(
            Drawn(
                own.values + means.basis @ one.values, own.mean, np.hypot(own.scale, (errors @ one.values).std(axis=0))
            )
            for own, one in zip(drawn[effect], drawn[means], strict=True)
        )
    dropped = features.dropped(rng).astype(np.float32)
    usual = float(features.basis.unexplained(design.rows.inputs[:: 1 + len(design.records) // 500]).mean())
    return [fitted.CPTerm("cp", coefficients.astype(np.float32), constant, scales, usual, dropped), *terms]


def _noise(draws: list[Draw], state: State, inputs: Inputs) -> NormalNoise:
    """A feature that was never missing in training takes its share of the signal with it."""
    design, missing = state.design, np.mean([draw.missing_noise for draw in draws], axis=0)
    missing = np.where(design.missing.any(axis=0), missing, inputs.signal[: len(missing)])
    drawn = zip(state.noise.multipliers, zip(*(draw.noise_multipliers for draw in draws), strict=True), strict=True)
    tables = tuple(table_of(design, multiplier.columns, its, False) for multiplier, its in drawn)
    return NormalNoise(np.array([draw.noise for draw in draws]), tables, missing, state.noise_trend)
