"""How much each term varies over some rows, in each draw."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from tlmtl.core.observations import Observations
from tlmtl.likelihoods import LinkFamily
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.series import TimeTerm
from tlmtl.posterior.surface import keyed_name, term_name
from tlmtl.posterior.terms import Batch, SlopeTerm, TableTerm
from tlmtl.posterior.two_parts import TwoParts


def term_variances(
    posterior: Posterior, rows: Observations, dims: Sequence[str]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each term's variance (D,), and each row's noise variance (m, D): in the units of y, or on the link's scale."""
    batch, (origin, scale) = (
        posterior.batch(rows.inputs, rows.record, rows.codes, rows.groups),
        posterior.units_at(rows.codes),
    )
    parts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((len(rows), posterior.n_draws)))
    for name, values in _parts(posterior, batch, dims):
        parts[name] += values * scale[:, None]
    for step in posterior.units[:1]:
        rest = parts[keyed_name("intercept", step.columns, dims)]
        rest += origin[:, None]
        for mode in step.columns if len(step.columns) > 1 else ():  # a task's own origin holds its labels' levels
            main = pd.DataFrame(rest).groupby(rows.codes[:, mode]).transform("mean").to_numpy()
            parts[keyed_name("intercept", (mode,), dims)] += main
            rest -= main
    mean = posterior.mean(batch)
    noise = posterior.noise.variance(batch, mean.mean(axis=1)) * scale[:, None] ** 2
    if isinstance(posterior.family, LinkFamily):
        family, shift = posterior.family.given(rows.offset[:, None])
        noise = family.link_variance(mean + shift, noise)
    if isinstance(posterior, TwoParts):  # the log of the chance is nearly linear in its terms, and zeros are noise too
        chance = posterior.chance
        log_odds = chance.mean(cells := chance.batch(rows.inputs, rows.record, rows.codes, rows.groups))
        for name, values in _parts(chance, cells, dims):
            parts[name] += values * expit(-log_odds).mean()
        noise = noise - log_expit(log_odds + chance.family.given(rows.offset[:, None])[1])
    return {name: part.var(axis=0) for name, part in parts.items()}, noise


def _parts(posterior: Posterior, batch: Batch, dims: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    loading, time = posterior.loading(batch.keys), posterior.basis.time
    yield "components", np.sum(posterior.cp.mean(batch) * loading, axis=2)
    for term in posterior.terms:
        if isinstance(term, TimeTerm) and time:
            kinds, values = (
                np.array([part.name.replace("line", "trend") for part in time.parts])[time.part_of[term.functions]],
                term.regressors(batch),
            )
            for kind in dict.fromkeys(kinds) if values.any() else ():
                part = np.einsum("bw,bdw->bd", values * (kinds == kind), term.table.mean(batch.keys))
                yield keyed_name(str(kind), term.table.columns, dims), part
        elif (
            isinstance(term, TableTerm) and term.table.columns and (term.table.prior_scale.any() or term.name == "walk")
        ):
            yield (
                term_name(term, dims),
                np.sum(term.mean(batch) * loading, axis=2) if term.is_latent else term.mean(batch),
            )
        if isinstance(term, SlopeTerm) and term.table.prior_scale.any():  # the keys' mean slope is a part of f₀
            common = term.regressors(batch) @ term.table.values.mean(axis=0).T
            yield term_name(term, dims), -common
            yield "components", common
    for columns, values in _levels(posterior, batch):
        yield keyed_name("intercept", columns, dims), values
        yield "components", -values


def _levels(posterior: Posterior, batch: Batch) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """What the components' constants give to each label and each pair of labels: intercepts in all but name.

    The interaction of all dimensions stays with the components.
    """
    constant, tables = posterior.cp.mean(batch).mean(axis=0), posterior.factors
    means = [table.values.mean(axis=0) for table in tables]
    varied = {mode: table.mean(batch.keys) - means[mode] for mode, table in enumerate(tables) if len(table.keys) > 1}
    for size in (1, 2) if len(varied) > 2 else (1,):
        for columns in itertools.combinations(varied, size):
            others = constant * math.prod(mean for mode, mean in enumerate(means) if mode not in columns)
            yield columns, np.sum(math.prod(varied[mode] for mode in columns) * others, axis=2)
