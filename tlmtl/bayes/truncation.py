"""Adaptive truncation: the warm-up carries only the components and terms that their priors have not shrunk away.

The shrinkage priors decide what the model needs. What has faded would only cost time.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy.special import chdtri

from tlmtl.bayes.conditionals.collapsed import Collapsed
from tlmtl.bayes.conditionals.walk import filtered
from tlmtl.bayes.start import FACTOR_START, OWN_LOADING_START
from tlmtl.bayes.state import State, Term, Times
from tlmtl.core.by_key import Matrix

# What has faded explains less than this share of the noise variance.
FADED_COMPONENT, FADED_TERM = 0.02, 0.01
CHANCE = 1.0  # a spare component fits about so much noise for each label
SPARES, GROWTH = 2, 0.6
_MOST_ROWS = 200_000


def adapt_rank(state: State, most: int, rng: np.random.Generator) -> None:
    """Drop the components that have faded, bar two spares. If there are not two, add more, up to `most`.

    None are added if the tasks' own terms could stand in for two. Where the noise is small, any number of components
    would take a share of what those terms explain, and seem to matter.
    """
    chance = CHANCE * sum(state.design.rows.shape) / len(state.design)
    steps = _eliminations(state, state.latent(), FADED_COMPONENT + chance)
    if state.rank < most and len(steps) <= SPARES and len(_eliminations(state, _beyond_own(state), chance)) <= SPARES:
        _add_components(state, min(max(int(GROWTH * state.rank), SPARES), most - state.rank), rng)
    else:
        kept, mixing = steps[max(len(steps) - 1 - SPARES, 0)]
        for factor in state.factors:
            factor.mean = factor.mean[kept]
        for term in [*state.own_loadings, *(factor.deviations for factor in state.factors)]:
            term.keep(kept)
        for term in state.shared:
            term.mix(kept, mixing)
    state.refresh()


def drop_faded_terms(state: State) -> None:
    """Drop the faded slopes, own loadings and effects of records. Even a useless column fits one number a task."""

    def activity(term: Term) -> np.ndarray:
        parts = state.regressors(term, rows := _sample(state))[:] * term.at_rows(rows)
        return np.asarray(state.precision[rows] @ parts**2 / len(parts))

    for term in [term for term in state.own if term.times is Times.OWN_FEATURES]:
        chance = chdtri(len(term.partition), 0.01) / len(state.design)
        if len(kept := np.flatnonzero(activity(term) > FADED_TERM + chance)):
            term.keep(kept)
        else:
            state.own.remove(term)
    by_chance = len(state.design.tasks) / len(state.design)
    state.own_loadings = [term for term in state.own_loadings if activity(term).sum() > FADED_TERM + by_chance]
    for terms in (state.effects, state.visits):
        terms[:] = [t for t in terms if t.partition is state.design.groups or activity(t).sum() > FADED_TERM]
    state.refresh()


def drop_faded_series(state: State) -> None:
    """Drop the terms of time that explain, beside the walk, no more than chance would.

    It is for large panels alone. In a small one it would save little, and a term may be faint in one draw by luck.
    """
    rows = filtered(state, state.walks[0])
    for term in [term for term in state.own if term.times is Times.TIME]:
        explained = np.sum(rows.whiten(state.part(term)[:, None]) ** 2)
        if explained < 3 * np.sqrt(term.values.size):
            state.own.remove(term)
    state.refresh()


def unshared_scale(state: State) -> float:
    """How much the tasks' functions vary beyond the two that they have most in common, over the noise."""
    scaled, values = state.loadings[:] * np.sqrt(state.precision)[:, None], state.functions[0].values
    variances = np.sort(np.abs(np.linalg.eigvals(scaled.T @ scaled @ values.T @ values)))
    return float(np.sqrt(variances[:-2].sum() / len(scaled) / len(values)))


def _sample(state: State) -> slice:
    """Rows enough for a mean."""
    return slice(None, None, 1 + len(state.design) // _MOST_ROWS)


def _beyond_own(state: State) -> np.ndarray:
    """What u_t multiplies (m, K), with the tasks' own terms integrated out."""
    collapsed = Collapsed(copy.copy(state))
    collapsed.integrate_out(state.own, state.design.modes)
    return np.asarray(collapsed.rows.whiten(state.latent()) / np.sqrt(state.precision)[:, None])


def _eliminations(state: State, latent: Matrix, most_lost: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Backward elimination: the components kept at each step, and the mixing (K, K′) that makes up for the others.

    A component has faded if, with the others' loadings standing in for its own by least squares, little is lost.
    """
    rows = _sample(state)
    scaled, latent = state.loadings[rows] * np.sqrt(state.precision[rows, None]), latent[rows]
    gram = scaled.T @ scaled / len(scaled)
    gram += np.diag(1e-9 * gram.diagonal() + 1e-200)
    weight = scaled**2 @ (1 / gram.diagonal())
    moments = latent.T @ (latent * (weight / weight.sum())[:, None])
    steps = [(np.arange(state.rank), np.eye(state.rank))]
    while len(kept := steps[-1][0]) > 1:
        mixing, inverse = steps[-1][1], np.linalg.inv(gram[np.ix_(kept, kept)])
        loss = np.einsum("kj,kl,lj->j", mixing, moments, mixing) / inverse.diagonal()
        if loss[least := np.argmin(loss)] > most_lost:
            break
        mixing = mixing - np.outer(mixing[:, least], inverse[least] / inverse[least, least])
        steps.append((np.delete(kept, least), np.delete(mixing, least, axis=1)))
    return steps


def _add_components(state: State, count: int, rng: np.random.Generator) -> None:
    """They start at random in each label's units, and at half the size of the noise."""
    (mean, scale), size = FACTOR_START, np.full(count, 0.5 * np.median(state.precision) ** -0.5)
    for factor in state.factors:
        unit = np.linalg.norm(factor.rows, axis=1)
        unit /= np.median(unit)
        rows, factor.mean = factor.deviations, np.r_[factor.mean, np.full(count, mean)]
        rows.append(np.full(count, scale))
        rows.values[:, -count:] = unit[:, None] * (mean + scale * rng.standard_normal((len(unit), count))) - mean
    for term in state.shared:
        term.append(0.3 * size if term in state.effects else size)
    for term in state.own_loadings:
        term.append(np.full(count, OWN_LOADING_START))
