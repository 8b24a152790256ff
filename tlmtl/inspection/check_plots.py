"""Pictures that check a Bayesian fit. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import binom

from tlmtl.data.labels import suggestion
from tlmtl.inspection import canvas
from tlmtl.inspection.calibration import Calibration, calibration
from tlmtl.inspection.reading import require_draws
from tlmtl.summary.diagnostics import monitored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_traces(model: Any, quantity: str | None = None, *, ax: Axes | None = None) -> Axes:
    """How a Bayesian fit converged: its objective by sweep, which should level off.

    Given a `quantity` of `diagnostics_`, such as "noise", it shows each start's draws of that, which should overlap.
    A model from a file of format 3 has no objective, and shows a typical fitted mean.
    """
    diagnostics, draws = require_draws(model).diagnostics_.to_pandas(), monitored(model.posterior_)
    if quantity is None and "objective" in model.history_:
        ax, objective = canvas.axes(ax, 5.4, 2.8), model.history_["objective"]
        ax.plot(objective["sweep"], objective - objective[-1], "o-", color=canvas.COLOURS[0], markersize=3)
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        canvas.titles(ax, "sweep", "objective, less its last value")
        return ax
    if quantity is None:
        fitted = diagnostics[1 : 1 + model.posterior_.sizes["probe"]].sort_values("r_hat")
        quantity = fitted.index[len(fitted) // 2]
    if quantity not in diagnostics.index:
        raise ValueError(f"{quantity!r} is not a quantity of diagnostics_. {suggestion(quantity, diagnostics.index)}")
    ax = canvas.axes(ax, 5.4, 2.8)
    for index, chain in enumerate(draws.sel(quantity=quantity).to_numpy()):
        ax.plot(chain, color=canvas.style(index)["color"], linewidth=0.9)
    r_hat = diagnostics.loc[quantity, "r_hat"]
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    name = "a fitted mean" if quantity.startswith("fitted ") else quantity
    canvas.titles(ax, "draw" if np.isnan(r_hat) else f"draw (R-hat {r_hat:.2f})", name)
    return ax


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
