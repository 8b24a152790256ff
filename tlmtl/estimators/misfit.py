"""The warning for a target that the normal likelihood describes badly, and another would describe well."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from tlmtl.bayes.posterior import Posterior
from tlmtl.core.observations import Observations
from tlmtl.data.labels import warn

_MOST_ROWS, _FEWEST_ROWS = 1000, 50
_BELOW_ZERO, _SKEWNESS = 0.05, 1.0


def warn_of_misfit(posterior: Posterior, rows: Observations) -> None:
    """y is never negative and is skewed to the right, and the fit expects a fair share of it to be negative."""
    y, deviations = rows.y, rows.y - rows.y.mean()
    if len(y) < _FEWEST_ROWS or y.min() < 0 or np.mean((deviations / (y.std() or 1)) ** 3) < _SKEWNESS:
        return
    some = rows.take(np.unique(np.random.default_rng(0).integers(len(y), size=_MOST_ROWS)))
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
