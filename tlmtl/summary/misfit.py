"""Warnings about a target or weights that the fit has probably taken for something else."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from tlmtl.core.observations import Observations
from tlmtl.core.partition import numbered
from tlmtl.core.source import InMemory
from tlmtl.data.labels import warn
from tlmtl.inference.fit import Settings
from tlmtl.inference.result import Fit, fitted
from tlmtl.model.design import in_order_of_values
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import combined

_MAX_ROWS, _MIN_ROWS, _MAX_COPIES = 1000, 50, 1_000_000
_BELOW_ZERO, _SKEWNESS = 0.05, 1.0
_LEVELS = 0.05, 0.25, 0.5, 0.75, 0.95


def warn_of_misfit(fit: Fit, settings: Settings) -> None:
    posterior, rows = fit.posterior, fit.training.held.repeated(_MAX_COPIES)
    if posterior.family.is_atom(rows.y).all():
        _check_weights(rows)
    elif posterior.family.name == "normal" and len(rows) >= _MIN_ROWS:
        _check_sign(posterior, rows, settings)


def _check_weights(rows: Observations) -> None:
    """A table of frequencies has each value of y once in a cell, and several of them in most cells."""
    cell = numbered(combined([rows.record, *rows.codes.T]))
    if rows.weight.mean() < 2 or 2 * np.count_nonzero(np.bincount(cell)[cell] > 1) < len(rows):
        return
    if len(np.unique(combined([cell, numbered(rows.y)]))) == len(rows):
        warn(
            f"sample_weight is relative, so the fit counts {len(rows):,} rows. If the weights are frequencies, repeat "
            "each row so many times, or fit the successes out of their trials with likelihood='binomial'."
        )


def _check_sign(posterior: Posterior, rows: Observations, settings: Settings) -> None:
    """y is never negative and is skewed to the right, and the fit expects a fair share of it to be negative."""
    y, deviations = rows.y, rows.y - rows.y.mean()
    if y.min() < 0 or np.mean((deviations / (y.std() or 1)) ** 3) < _SKEWNESS:
        return
    rows = in_order_of_values(rows, np.ones(len(rows)))[0]
    some = rows.take(np.arange(0, len(rows), 1 + len(rows) // _MAX_ROWS))
    mean, std = posterior.predict(some.inputs, some.record, some.codes, some.groups, True)
    if (below := ndtr(-mean / std).mean()) < _BELOW_ZERO:
        return
    if np.isin(y, (0, 1)).all():
        kind, likelihood = "two classes", "binomial"
    else:
        kind, likelihood = ("counts", "count") if (y % 1 == 0).all() else ("skewed amounts", "positive")
    if _does_better(likelihood, rows, settings):
        warn(
            f"y looks like {kind}, and the normal likelihood puts {below:.0%} of its probability below zero. Pass "
            f"likelihood={likelihood!r}, which predicted better in a trial on some of the rows."
        )


def _does_better(likelihood: str, rows: Observations, settings: Settings) -> bool:
    """By the pinball loss of small linear fits to whole tasks, on a quarter of their rows: with time, the last."""
    _, first, task = np.unique(combined(rows.codes.T), return_index=True, return_inverse=True)
    rows = rows.take(np.argsort(first[task], kind="stable")[:_MAX_ROWS]).without_empty_labels()[0]
    is_held = np.arange(len(rows)) % 4 == 3
    if settings.timing:
        times = rows.inputs[rows.record, settings.timing.column]
        is_held = times > np.quantile(times, 0.75)
    train, test = rows.take(np.flatnonzero(~is_held)), rows.take(np.flatnonzero(is_held))
    if not (train.y.any() and len(test) and (not settings.timing or np.ptp(times[~is_held]))):
        return False
    losses, small = [], settings._replace(linear=True, separate=False, max_rank=2, n_starts=1, n_sweeps=10, n_draws=20)
    for name in ("normal", likelihood):
        source = InMemory(replace(train, groups=None))
        fit = fitted(source, small._replace(likelihood=name), np.random.default_rng(0), tuple, map)
        predictive = fit.posterior.predictive(test.inputs, test.record, test.codes, None, test.offset)
        errors = {level: test.y - predictive.quantile(level) for level in _LEVELS}
        losses.append(sum(test.weight @ (one * (level - (one < 0))) for level, one in errors.items()))
    return bool(losses[1] < losses[0])
