"""The warnings for a target that its likelihood describes badly, and another model would describe well."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, ndtr

from tlmtl.core.observations import Observations
from tlmtl.core.partition import numbered
from tlmtl.data.labels import warn
from tlmtl.posterior.posterior import Posterior

_MOST_ROWS, _FEWEST_ROWS = 1000, 50
_BELOW_ZERO, _SKEWNESS = 0.05, 1.0
_MISCALIBRATED, _BY_CHANCE, _BINS = 0.05, 1e-4, 10


def warn_of_misfit(posterior: Posterior, rows: Observations) -> None:
    if len(rows) < _FEWEST_ROWS:
        return
    if posterior.family.name == "normal":
        _check_sign(posterior, rows)
    elif posterior.family.name == "positive":
        _check_zeros(posterior, rows)


def _check_sign(posterior: Posterior, rows: Observations) -> None:
    """y is never negative and is skewed to the right, and the fit expects a fair share of it to be negative."""
    y, deviations = rows.y, rows.y - rows.y.mean()
    if y.min() < 0 or np.mean((deviations / (y.std() or 1)) ** 3) < _SKEWNESS:
        return
    some = _sample(rows)
    mean, std = posterior.predict(some.inputs, some.record, some.codes, some.groups, True)
    if (below := ndtr(-mean / std).mean()) < _BELOW_ZERO:
        return
    if np.isin(y, (0, 1)).all():
        kind, remedy = "two classes", "Use BayesianTensorLSSVC, or for rare events likelihood='count'"
    elif (y % 1 == 0).all():
        kind, remedy = "counts", "Pass likelihood='count'"
    else:
        kind, remedy = "skewed amounts", "Pass likelihood='positive'"
    warn(f"y looks like {kind}, and the normal likelihood puts {below:.0%} of its probability below zero. {remedy}.")


def _check_zeros(posterior: Posterior, rows: Observations) -> None:
    """One function gives both the chance of a zero and the size of an amount. They may need one each."""
    if rows.y.all():
        return
    some = _sample(rows)
    predictive = posterior.predictive(some.inputs, some.record, some.codes, some.groups, some.offset)
    chance = np.exp(predictive.log_density(np.zeros(len(some))))
    bins = chance.argsort().argsort() * _BINS // len(some)
    error = max(_calibration_error(some, chance, key) for key in [bins, *some.codes.T])
    if error > _MISCALIBRATED:
        warn(
            f"The zeros of y do not follow its mean: the fitted chance of a zero is off by about {error:.0%}, so "
            "predictions may be far off too. Fit y > 0 with BayesianTensorLSSVC, and the positive rows with "
            "likelihood='positive', and multiply that chance by that mean."
        )


def _calibration_error(rows: Observations, chance: np.ndarray, key: np.ndarray) -> float:
    """By how much the keys' shares of zeros differ from the fitted ones, if Hosmer and Lemeshow's test says they do."""
    key = numbered(key)
    excess, weight = np.bincount(key, rows.weight * ((rows.y == 0) - chance)), np.bincount(key, rows.weight)
    variance = np.bincount(key, rows.weight**2 * (chance * (1 - chance) + 0.01))  # no chance is quite certain
    if np.sum(excess**2 / variance) < chdtri(len(excess), _BY_CHANCE):
        return 0.0
    return float(np.sqrt(max(np.sum((excess**2 - variance) / weight), 0) / weight.sum()))


def _sample(rows: Observations) -> Observations:
    return rows.take(np.unique(np.random.default_rng(0).integers(len(rows), size=_MOST_ROWS)))
