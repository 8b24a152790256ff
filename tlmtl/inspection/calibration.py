"""Whether a model's intervals and probabilities mean what they say."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.stats import binom

from tlmtl.data.classes import coded
from tlmtl.data.labels import lookup
from tlmtl.estimators.bayesian import BayesianTensorLSSVR
from tlmtl.estimators.classifiers import BayesianTensorLSSVC
from tlmtl.inspection import canvas
from tlmtl.inspection.reading import require_tensor_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVELS = np.array([0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95])
_MAX_BINS, _MIN_IN_BIN = 10, 20


class Calibration(NamedTuple):
    """How often something happened, beside the probability that the model gave it."""

    stated: list[float]
    observed: list[float]
    n_cases: list[int]  # behind each point
    of_classes: bool


def calibration(model: Any, X: Any, y: Any, exposure: Any = None) -> Calibration:
    if isinstance(require_tensor_model(model), BayesianTensorLSSVC):
        return _of_classes(model, X, y)
    if not isinstance(model, BayesianTensorLSSVR):
        raise TypeError(f"A {type(model).__name__} gives no intervals or probabilities. Fit a Bayesian model.")
    tails = [*((1 - LEVELS) / 2), *((1 + LEVELS) / 2)]
    query, quantiles = model._quantiles(model._or_labels(X, y), tails, None, exposure)
    true, cells, _ = model._aligned(y, query.wrap(np.arange(query.size, dtype=float)))
    lower, upper = np.split(quantiles[:, cells.astype(int)], 2)
    held = ((lower <= true) & (true <= upper)).mean(axis=1)
    return Calibration(LEVELS.tolist(), held.tolist(), [len(true)] * len(LEVELS), False)


def _of_classes(model: BayesianTensorLSSVC, X: Any, y: Any) -> Calibration:
    """Every class of every row is a case, but of two classes only the second."""
    query, target = model._class_query(model._or_labels(X, y)), coded(y, X)
    true, cells, _ = model._aligned(target.y, query.wrap(np.arange(query.size, dtype=float)))
    classes = np.arange(len(model.class_labels_))[int(len(model.class_labels_) == 2) :]
    stated = model._probabilities(query)[classes][:, cells.astype(int)].ravel()
    happened = (lookup(model.class_labels_, target.classes)[true.astype(int)] == classes[:, None]).ravel()
    bins = np.array_split(np.argsort(stated), np.clip(len(stated) // _MIN_IN_BIN, 1, _MAX_BINS))
    means = ([float(values[cases].mean()) for cases in bins] for values in (stated, happened))
    return Calibration(next(means), next(means), list(map(len, bins)), True)


def plot_calibration(model: Any, X: Any, y: Any, *, exposure: Any = None, ax: Axes | None = None) -> Axes:
    """How many held-out values a Bayesian model's intervals hold, against how many they should.

    For a classifier, how often a class occurred, against the probability that it was given. The grey band is where
    chance alone would put 90% of the points. Intervals of small counts hold more than they state, as they end on
    whole numbers.
    """
    return draw_calibration(calibration(model, X, y, exposure), ax)


def draw_calibration(found: Calibration, ax: Axes | None = None) -> Axes:
    ax, grid, count = canvas.axes(ax, 4.2, 4.2), np.linspace(0, 1, 101), min(found.n_cases)
    lower, upper = binom.interval(0.9, count, grid)
    ax.fill_between(grid, lower / count, upper / count, color=canvas.PALE, alpha=0.6, linewidth=0)
    ax.plot([0, 1], [0, 1], color=canvas.GREY, linewidth=0.8, linestyle="--")
    ax.plot(found.stated, found.observed, "o-", color=canvas.COLOURS[0], markersize=5, clip_on=False)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:.0%}")
    if found.of_classes:
        canvas.titles(ax, "probability given to a class", "how often it occurred")
    else:
        canvas.titles(ax, "level of the interval", "values that it held")
    return ax
