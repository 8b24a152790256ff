"""What a row's features say about the effect of its label, where that label was never seen.

L is mostly learned within labels, and a feature may act differently between them: a move to the city raises a wage by
less than city wages exceed the others. So the labels' fitted effects are regressed on the rows' features, by ridge
regression with whole labels held out. It changes no prediction for a known label.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from tlmtl.bayes.design import Design, numbered
from tlmtl.kernels.principal import PrincipalMap
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import MomentTable
from tlmtl.posterior.terms import Batch, InterceptTerm, SlopeTerm, Term

_FOLDS, _FEWEST_LABELS = 5, 10
_MOST_AXES, _MOST_ROWS = 128, 4000
_RIDGES = np.logspace(-1, 3.5, 10)  # times the rows of a label
_BALANCE = "balance_"  # how those terms' names begin
_OWN_SHARE = 0.3  # the standard deviation of a new label's multiple of the trend


def with_label_trends(posterior: Posterior, design: Design, features: PrincipalMap) -> Posterior:
    """Add, for each dimension with enough labels, a slope on the trend and an intercept that only unseen ones get."""
    rows, terms = design.thinned_rows(_MOST_ROWS), list(posterior.terms)
    modes = [mode for mode in design.modes if len(np.unique(rows.codes[:, mode])) >= _FEWEST_LABELS]
    projections = np.eye(len(features.mean), features.basis.warp.size), features.root @ features.axes[:, -_MOST_AXES:]
    effects, designs = np.empty((len(modes), len(rows))), [np.empty((len(rows), one.shape[1])) for one in projections]
    for cells, batch in posterior.batches(rows.inputs, rows.record, rows.codes, None) if modes else ():
        known = posterior.mean(batch, latent := posterior.latent(batch))
        for effect, mode in zip(effects, modes, strict=True):
            effect[cells] = (known - posterior.mean(_unseen(batch, mode), latent)).mean(axis=1)
        for values, projection in zip(designs, projections, strict=True):
            values[cells] = batch.project(projection)
    for effect, mode in zip(effects, modes, strict=True):
        coefficients, left = np.zeros(len(features.mean)), effect
        for values, projection in zip(designs, projections, strict=True):
            slopes = held_out_ridge(values - values.mean(axis=0), left - left.mean(), numbered(rows.codes[:, mode]))
            coefficients, left = coefficients + projection @ slopes, left - values @ slopes
        keys, ones = design.keys((mode,)), np.ones((posterior.n_draws, 1))
        zeros = np.zeros((len(keys), 1, 1), np.float32)
        if coefficients.any():
            table = MomentTable((mode,), keys, zeros, ones, _OWN_SHARE * ones, zeros)
            terms.append(SlopeTerm(f"trend_{mode}", table, coefficients[:, None]))
        table = MomentTable((mode,), keys, zeros, left.mean() * ones, 0 * ones, zeros)
        terms.append(InterceptTerm(f"trend_level_{mode}", table))
    return replace(posterior, terms=tuple(terms))


def with_balanced_labels(posterior: Posterior, design: Design) -> Posterior:
    """Under a log link, give an unseen label the known labels' mean of y, in each draw.

    The mean of a log-normal effect has no bound, and a few labels that are all zeros would make it vast.
    """
    rows, terms = design.thinned_rows(_MOST_ROWS), list(posterior.terms)
    totals = np.full((1 + len(design.modes), posterior.n_draws), -np.inf)
    for cells, batch in posterior.batches(rows.inputs, rows.record, rows.codes, None):
        latent = posterior.latent(batch)
        for total, one in zip(totals, [batch, *(_unseen(batch, mode) for mode in design.modes)], strict=True):
            logs = posterior.mean(one, latent) - posterior.centring(one) + posterior.variance(one) / 2
            np.logaddexp(total, logsumexp(logs + rows.offset[cells, None], axis=0), out=total)
    for mode, total in enumerate(totals[1:]):
        keys, shift = design.keys((mode,)), (totals[0] - total)[:, None]
        zeros = np.zeros((len(keys), 1, 1), np.float32)
        terms.append(InterceptTerm(f"{_BALANCE}{mode}", MomentTable((mode,), keys, zeros, shift, 0 * shift, zeros)))
    return replace(posterior, terms=tuple(terms))


def without_balance(posterior: Posterior, is_new: Sequence[np.ndarray]) -> Posterior:
    """Labels that are about to be learned need no such shift. It differs by draw, and their table could not keep it."""

    def changed(term: Term) -> Term:
        if not (isinstance(term, InterceptTerm) and term.name.startswith(_BALANCE)):
            return term
        keys = np.flatnonzero(is_new[term.table.columns[0]])[:, None]
        return replace(term, table=term.table.extended(keys, np.zeros((len(keys), 1, 1), np.float32)))

    return replace(posterior, terms=tuple(map(changed, posterior.terms)))


def _unseen(batch: Batch, mode: int) -> Batch:
    return batch._replace(keys=np.where(np.arange(batch.keys.shape[1]) == mode, -1, batch.keys))


def held_out_ridge(design: np.ndarray, target: np.ndarray, label: np.ndarray) -> np.ndarray:
    """The slopes at the best ridge, shrunk by how far their gain stands above chance, as James and Stein's are."""
    ridges = _RIDGES * design.var(axis=0).sum() * len(label) / (label.max() + 1) + 1e-300

    def path(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
        strength, axes = np.linalg.eigh(gram)
        return np.asarray(right @ axes / (np.abs(strength) + ridges[:, None]) @ axes.T)

    folds = [(held, design[held], target[held]) for held in label % _FOLDS == np.arange(_FOLDS)[:, None]]
    grams, rights = np.array([x.T @ x for _, x, _ in folds]), np.array([y @ x for _, x, y in folds])
    errors = np.empty((len(ridges), len(label)))
    for others, (held, x, y) in zip(~np.eye(_FOLDS, dtype=bool), folds, strict=True):
        errors[:, held] = (y - path(grams[others].sum(axis=0), rights[others].sum(axis=0)) @ x.T) ** 2
    best = np.argmin(errors.sum(axis=1))
    gains = np.bincount(label, target**2 - errors[best])
    score = gains.mean() / (gains.std() + 1e-300) * np.sqrt(len(gains))
    return np.asarray(path(grams.sum(axis=0), rights.sum(axis=0))[best] * (1 - max(score, 1) ** -2))
