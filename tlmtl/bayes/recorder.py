"""From states of the chain to the stored posterior."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlmtl.bayes.basis import Axes
from tlmtl.bayes.chain import Chain
from tlmtl.bayes.factors import Factor
from tlmtl.bayes.legacy import GroupTrend, LegacyPosterior
from tlmtl.bayes.posterior import NormalNoise
from tlmtl.bayes.tables import GROUP, RECORD, Table
from tlmtl.bayes.terms import CPTerm, InterceptTerm, LatentTerm, Term
from tlmtl.bayes.units import Units


class Draw(NamedTuple):
    """One state of the chain. Each effect is a pair of its values and its prior spread."""

    shared: np.ndarray
    trend: np.ndarray | None
    shared_spread: np.ndarray
    factors: list[Factor]
    by_record: tuple[np.ndarray, np.ndarray]
    by_group: tuple[np.ndarray, np.ndarray]
    level: float
    offsets: list[tuple[np.ndarray, float]]
    noise: float
    noise_factors: list[tuple[np.ndarray, float]]

    @classmethod
    def of(cls, chain: Chain) -> Draw:
        return cls(
            chain.shared,
            chain.trend(),
            chain.shared_spread,
            chain.factors,
            (chain.by_record[: None if chain.design.shares_records else 0].astype(np.float32), chain.record_spread),
            (chain.by_group, chain.group_spread),
            chain.offsets.level,
            [(effect.values, effect.spread) for effect in chain.offsets.effects],
            1 / chain.noise.level,
            [(1 / multiplier.values, multiplier.shape**-0.5) for multiplier in chain.noise.multipliers],
        )


def posterior_of(draws: list[Draw], chain: Chain, axes: Axes, units: Units, hole_noise: np.ndarray) -> LegacyPosterior:
    design, shared = chain.design, np.stack([draw.shared for draw in draws], axis=1)
    trend = None
    if trends := [draw.trend for draw in draws if draw.trend is not None]:
        shared += (stacked := np.stack(trends, axis=1))
        trend = np.tensordot(np.vstack([axes.projection, axes.constant]), stacked, 1).astype(np.float32)
    offsets = [
        Table.of(effect.columns, effect.keys, *zip(*(draw.offsets[index] for draw in draws), strict=True))
        for index, effect in enumerate(chain.offsets.effects)
    ]
    cp = CPTerm(
        "cp",
        coefficients=np.tensordot(axes.projection, shared, 1).astype(np.float32),
        constant=np.tensordot(axes.constant, shared, 1),
        prior_scale=np.array([draw.shared_spread for draw in draws]),
        usual_unexplained=float(axes.basis.unexplained(design.inputs[:: 1 + design.n_records // 500]).mean()),
    )
    latents = _latent_tables(draws, chain)
    terms: list[Term] = [cp, *(LatentTerm(_name("latent", table), table) for table in latents)]
    if trend is not None:
        terms += [
            GroupTrend("group_trend", t.keys[:, 0], trend[:-1], trend[-1]) for t in latents if t.columns == (GROUP,)
        ]
    terms.append(InterceptTerm("level", Table.common(np.array([draw.level for draw in draws]))))
    terms += [InterceptTerm(_name("intercept", table), table) for table in offsets]
    return LegacyPosterior(
        basis=axes.basis,
        basis_mean=axes.mean,
        factors=tuple(_factor_table(mode, [draw.factors[mode] for draw in draws]) for mode in range(len(design.shape))),
        terms=tuple(terms),
        noise=NormalNoise(np.array([draw.noise for draw in draws]), _noise_tables(draws, chain), hole_noise),
        units=units,
    )


def _name(kind: str, table: Table) -> str:
    return "_".join([kind, *({RECORD: "record", GROUP: "group"}.get(column, str(column)) for column in table.columns)])


def _factor_table(mode: int, draws: list[Factor]) -> Table:
    """Never reduced to its mean: a component's sign may differ between draws."""
    rows, mean, spread = (np.array(part) for part in zip(*draws, strict=True))
    values, keys = np.ascontiguousarray(rows.swapaxes(0, 1), np.float32), np.arange(rows.shape[1])[:, None]
    return Table((mode,), keys, values, mean, spread)


def _latent_tables(draws: list[Draw], chain: Chain) -> tuple[Table, ...]:
    design, tables = chain.design, []
    if design.shares_records:
        columns: tuple[int, ...] = (RECORD,)
        keys = design.marks[:, None]
        # Where nearly every input lies in one group, it is found without its group.
        if design.group_labels is not None and len(np.unique(keys)) < 0.9 * len(keys):
            columns, keys = (RECORD, GROUP), np.column_stack([keys, design.group_labels])
        tables.append(Table.of(columns, keys, *zip(*(draw.by_record for draw in draws), strict=True)))
    if design.groups is not None and design.group_labels is not None:
        keys = np.unique(design.group_labels)[:, None]
        tables.append(Table.of((GROUP,), keys, *zip(*(draw.by_group for draw in draws), strict=True)))
    return tuple(tables)


def _noise_tables(draws: list[Draw], chain: Chain) -> tuple[Table, ...]:
    """A label or task without rows gets the mean factor of those with. The prior's spread is relative to that."""
    tables = []
    for index, multiplier in enumerate(chain.noise.multipliers):
        seen = np.bincount(multiplier.index, chain.design.task_rows, len(multiplier.keys)) > 0
        values = [draw.noise_factors[index][0][seen] for draw in draws]
        spreads = [draw.noise_factors[index][1] for draw in draws]
        table = Table.of(multiplier.columns, multiplier.keys[seen], values, spreads)
        tables.append(replace(table, prior_mean=np.mean(values, axis=1, keepdims=True)))
    return tuple(tables)
