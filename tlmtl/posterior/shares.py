"""How much each term varies over some rows, in each draw."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import log_expit

from tlmtl.core.observations import Observations
from tlmtl.likelihoods import LinkFamily
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.series import TimeTerm
from tlmtl.posterior.surface import CHANCE, keyed_name, term_name
from tlmtl.posterior.terms import Batch, TableTerm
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
        parts[keyed_name("intercept", step.columns, dims)] += origin[:, None]
    if isinstance(posterior, TwoParts):
        cells = posterior.chance.batch(rows.inputs, rows.record, rows.codes, rows.groups)
        parts[CHANCE] = log_expit(posterior.chance.mean(cells))
    mean = posterior.mean(batch)
    noise = posterior.noise.variance(batch, mean.mean(axis=1)) * scale[:, None] ** 2
    if isinstance(posterior.family, LinkFamily):
        family, shift = posterior.family.given(rows.offset[:, None])
        noise = family.link_variance(mean + shift, noise)
    return {name: part.var(axis=0) for name, part in parts.items()}, noise


def _parts(posterior: Posterior, batch: Batch, dims: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    loading, time = posterior.loading(batch.keys), posterior.basis.time
    yield "components", np.sum(posterior.cp.mean(batch) * loading, axis=2)
    for term in posterior.terms:
        if isinstance(term, TimeTerm) and time:
            kinds, values = (
                np.array([part.name for part in time.parts])[time.part_of[term.functions]],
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
    # What the components' constants give each label on average is an intercept in all but name.
    constant = posterior.cp.mean(batch).mean(axis=0)
    means = [table.values.mean(axis=0) for table in posterior.factors]
    for mode, table in enumerate(posterior.factors):
        if len(table.keys) > 1:
            others = np.prod([constant, *means[:mode], *means[mode + 1 :]], axis=0)
            main = np.sum((table.mean(batch.keys) - means[mode]) * others, axis=2)
            yield keyed_name("intercept", (mode,), dims), main
            yield "components", -main
