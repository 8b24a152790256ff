"""A chain's draws of the terms of time, as terms of a posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from tlmtl.bayes.drawn import Drawn
from tlmtl.bayes.state import State, Term, Times, Walk
from tlmtl.posterior.series import TimeTerm, WalkTerm
from tlmtl.posterior.tables import MomentTable, Table
from tlmtl.posterior.terms import TableTerm


def series_terms(state: State, drawn: Mapping[Term, Sequence[Drawn]]) -> list[TableTerm]:
    """For each kind of key, one term of the functions that were fitted and one of the future's; and the walk."""
    found: list[TableTerm] = [_walk_term(state, walk, drawn[walk]) for walk in state.walks]
    of_time = [term for term in state.own if term.times is Times.TIME]
    for columns in dict.fromkeys(term.columns for term in of_time):
        terms, keys = [term for term in of_time if term.columns == columns], state.design.keys(columns)
        name = "_".join(map(str, columns))
        scales = np.array([[draw.scale[0] for draw in drawn[term]] for term in terms]).T
        past, widths = np.concatenate([term.features for term in terms]), [len(term.features) for term in terms]
        values = np.concatenate([np.stack([draw.values for draw in drawn[term]], axis=1) for term in terms], axis=2)
        scale = scales.repeat(widths, axis=1)
        found.append(TimeTerm(f"past_{name}", Table(columns, keys, values, 0 * scale, scale), past))

        basis = state.timed.basis
        futures = [basis.parts[basis.part_of[term.features[0]]].future for term in terms]
        if sum(widths := list(map(len, futures))):
            own = [np.mean([np.square(draw.own_scale) for draw in drawn[term]], axis=0) for term in terms]
            variance = np.stack([np.broadcast_to(one, (len(keys), 1)) for one in own], axis=2, dtype=np.float32)
            variance, scale = variance.repeat(widths, axis=2), scales.repeat(widths, axis=1)
            key = state.design.by(columns).index[state.design.tasks.first]
            growth = np.bincount(key, state.timed.volatility, len(keys)) / np.maximum(
                np.bincount(key, None, len(keys)), 1
            )
            variance *= growth[:, None, None] ** 2
            table = MomentTable(columns, keys, 0 * variance, 0 * scale, scale, variance)
            found.append(TimeTerm(f"future_{name}", table, np.concatenate(futures)))
    return found


def _walk_term(state: State, walk: Walk, draws: Sequence[Drawn]) -> WalkTerm:
    design, line = state.design, state.timed.timeline
    distinct, usual = line.gaps > 0, np.array([draw.scale for draw in draws])
    scales = np.stack([np.zeros((len(design.tasks), 1)) + draw.own_scale for draw in draws], axis=1, dtype=np.float32)
    scales *= state.timed.volatility[:, None, None]
    points = walk.partition.index[line.order[distinct]]
    return WalkTerm(
        "walk",
        Table(design.modes, design.task_codes, scales, usual, 0 * usual),
        np.array([draw.timescale for draw in draws]),
        line.index[distinct],
        line.times[distinct],
        np.stack([draw.values[points, 0] for draw in draws], axis=1),
    )


def unit_tables(state: State, n_draws: int) -> tuple[Table, ...]:
    ones = np.ones((n_draws, 1))
    return tuple(
        MomentTable(
            columns, state.design.keys(columns), values[:, None, None], ones, 0 * ones, 0 * values[:, None, None]
        )
        for columns, values in (state.series.units.items() if state.series else ())
    )
