"""The posterior's mean function as a `Surface`: each term is what goes by input times what goes by task."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy.special import log_expit

from tlmtl.core.surface import ByTask, Mix, Product, Surface, mixed, selection
from tlmtl.posterior.own_fits import OwnFit, WithOwnFits
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.series import SeasonTerm, TimeTerm, UnitTerm, WalkTerm
from tlmtl.posterior.tables import KEY_NAMES, RECORD, TIME, bare_keys, fingerprints, product_of
from tlmtl.posterior.terms import Batch, InterceptTerm, LoadingTerm, RegressionTerm, TableTerm, Term
from tlmtl.posterior.two_parts import TwoParts

CHANCE = "chance of a positive amount"
_KINDS = {
    "LatentTerm": "effect",
    "LoadingTerm": "own loadings",
    "SlopeTerm": "slopes",
    "TimeTerm": "time",
    "UnitTerm": "time",
}


def term_name(term: Term, dims: Sequence[str]) -> str:
    """Such as "slopes: site". The CP term is "components"."""
    if not isinstance(term, TableTerm):
        return "components"
    if TIME in term.table.columns:
        return keyed_name("season" if isinstance(term, SeasonTerm) else "shock", term.table.columns[1:], dims)
    kind = "level" if isinstance(term, WalkTerm) else _KINDS.get(type(term).__name__, "intercept")
    return keyed_name(kind, term.table.columns, dims)


def keyed_name(kind: str, columns: Sequence[int], dims: Sequence[str]) -> str:
    words = [KEY_NAMES.get(column) or str(dims[column]) for column in columns]
    return f"{kind}: {' × '.join(words)}" if words else kind


def are_known_records(posterior: Posterior, inputs: np.ndarray) -> np.ndarray:
    """Whether each input has an effect of its own."""
    tables = [term.table for term in posterior.terms if isinstance(term, TableTerm) and RECORD in term.table.columns]
    known = [table.keys[:, table.columns.index(RECORD)] for table in tables]
    return np.isin(fingerprints(inputs), np.concatenate([np.zeros(0, np.int64), *known]))


def cell_parts(
    posterior: Posterior,
    inputs: np.ndarray,
    record: np.ndarray,
    codes: np.ndarray,
    groups: np.ndarray | None,
    dims: Sequence[str],
) -> dict[str, np.ndarray]:
    """The posterior mean (b,) of each term, in the units of y. With features, the tasks' intercepts are left out."""
    parts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(record)))
    if isinstance(posterior, TwoParts):
        parts[CHANCE] = log_expit(posterior.chance.predict(inputs, record, codes, groups, False)[0])
    posterior = posterior.centre
    for cells, batch in posterior.batches(inputs, record, codes, groups):
        for term in posterior.terms:
            if inputs.shape[1] and isinstance(term, InterceptTerm) and min(term.table.columns, default=0) >= 0:
                continue
            if isinstance(term, LoadingTerm):
                draws = np.sum(posterior.cp.mean(batch) * term.loadings(batch.keys), axis=2)
            else:
                draws, loading = term.mean(batch), partial(posterior.loading, own=term is not posterior.cp)
                draws = np.sum(draws * loading(batch.keys), axis=2) if term.is_latent else draws
            parts[term_name(term, dims)][cells] += draws.mean(axis=1)
    return {name: part * posterior.units_at(codes)[1] for name, part in parts.items()}


def posterior_surface(
    posterior: Posterior, inputs: np.ndarray, mix: Mix, dims: Sequence[str], with_records: bool
) -> Surface:
    """In the units of y, for no known group. Unless `with_records`, every input counts as a new record."""
    products = list(_products(posterior, inputs, mix, dims, with_records))
    if isinstance(posterior, WithOwnFits):
        products = _with_own_fits(products, posterior.own_fits, inputs, mix, dims, with_records)
    if isinstance(posterior, TwoParts):
        each = selection(np.arange(len(inputs)), len(inputs))
        odds = posterior_surface(posterior.chance, inputs, each, dims, with_records).draws
        by_task = lambda codes: log_expit(odds(codes)).transpose(2, 0, 1)  # noqa: E731
        products.append(Product(CHANCE, mix.toarray()[:, None], by_task, tuple(range(len(dims)))))
    exact = posterior_surface(posterior.centre, inputs, mix, dims, with_records) if posterior.n_starts else None
    return Surface(products, mix.shape[0], posterior.n_draws, exact)


def _products(
    posterior: Posterior, inputs: np.ndarray, mix: Mix, dims: Sequence[str], with_records: bool
) -> Iterator[Product]:
    batch = posterior.batch_of_inputs(inputs)._replace(unit=np.ones(len(inputs)))  # a series' unit goes by task
    modes = tuple(range(len(dims)))
    if not with_records:
        batch.keys[:, RECORD] = -1
    ones = np.ones((len(inputs), 1, 1))

    def product(
        term: Term, left: np.ndarray, right: ByTask, by: Sequence[int], variance: ByTask | None = None
    ) -> Product:
        def in_units(values: ByTask, power: int, codes: np.ndarray) -> np.ndarray:
            keys, scale = bare_keys(codes), posterior.units_at(codes)[1]
            scale = scale * product_of(posterior.series_units, keys) if isinstance(term, TimeTerm | UnitTerm) else scale
            return np.asarray(values(keys) * scale[:, None, None] ** power)

        by = modes if isinstance(term, TimeTerm | UnitTerm) or posterior.units else by
        open_variance = partial(in_units, variance, 2) if variance else None
        return Product(term_name(term, dims), mixed(mix, left), partial(in_units, right, 1), tuple(by), open_variance)

    yield Product("intercept", mixed(mix, ones), lambda codes: posterior.units_at(codes)[0][:, None, None], modes)
    latent = posterior.latent(batch)
    yield product(posterior.cp, latent, partial(posterior.loading, own=False), modes)
    for term in posterior.terms:
        if term.is_latent or not isinstance(term, TableTerm):
            continue
        table, by = term.table, [column for column in term.table.columns if column >= 0]
        if isinstance(term, LoadingTerm):
            yield product(term, latent, term.loadings, by, table.variance)
        elif isinstance(term, RegressionTerm) and TIME not in table.columns:
            yield product(term, term.regressors(batch)[:, None], table.mean, by, table.variance)
        elif isinstance(term, InterceptTerm) and len(by) == len(table.columns):
            yield product(term, ones, table.mean, by, table.variance)
        elif isinstance(term, WalkTerm | UnitTerm) or (with_records and RECORD in table.columns):
            by_input = batch.keys[:, RECORD if RECORD in table.columns else TIME]
            _, first, position = np.unique(by_input, return_index=True, return_inverse=True)
            one_hot = selection(position, len(first)).toarray()[:, None]
            yield product(term, one_hot, partial(_cell_by_cell, term, batch, first), by)


def _cell_by_cell(term: TableTerm, batch: Batch, rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """A term that is no product, for each task at some of the batch's inputs: (T, D, S)."""
    record, cells = np.tile(rows, len(keys)), keys.repeat(len(rows), axis=0)
    cells[:, [TIME, RECORD]] = batch.keys[record][:, [TIME, RECORD]]
    return (
        term.mean(batch._replace(record=record, keys=cells, unit=np.ones(len(cells))))
        .reshape(len(keys), len(rows), -1)
        .swapaxes(1, 2)
    )


def _with_own_fits(
    joint: list[Product], fits: Sequence[OwnFit], inputs: np.ndarray, mix: Mix, dims: Sequence[str], with_records: bool
) -> list[Product]:
    """A task that release 0.1 also fitted alone takes a share of its prediction from that fit's mean."""

    def shares(codes: np.ndarray) -> np.ndarray:
        return np.array([own.share * (codes == own.task).all(axis=1) for own in fits]).T[:, None]

    def rest(right: Callable[[np.ndarray], np.ndarray], codes: np.ndarray) -> np.ndarray:
        return np.asarray(right(codes) * (1 - shares(codes).sum(axis=2, keepdims=True)))

    only_task, modes = np.zeros((1, len(dims)), int), tuple(range(len(dims)))
    alone = [posterior_surface(own.posterior, inputs, mix, dims, with_records).mean(only_task) for own in fits]
    products = [one._replace(right=partial(rest, one.right), modes=modes) for one in joint]
    return [*products, Product("own fit", np.stack(alone, axis=2), shares, modes)]
