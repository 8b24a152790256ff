"""Pictures of how a fit went. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tlmtl.data import aligned_values
from tlmtl.data.alignment import aligned_cells
from tlmtl.data.labels import suggestion
from tlmtl.evaluation import rmse
from tlmtl.evaluation.metrics import observed_labels
from tlmtl.inspection import canvas
from tlmtl.inspection.reading import require_draws, require_tensor_model
from tlmtl.parameters import check_option
from tlmtl.selection.splitters import task_numbers
from tlmtl.summary.diagnostics import monitored
from tlmtl.text import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DOTS = 5000
_SEARCHED = ("C", "gamma", "rank", "kernel")


def plot_convergence(model: Any, quantity: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One variable of `history_` by sweep: by default the objective, or the training RMSE where there is none."""
    history = require_tensor_model(model).history_
    quantity = quantity or ("objective" if "objective" in history else "rmse")
    check_option("quantity", quantity, list(map(str, history.data_vars)))
    values = history[quantity].to_numpy()
    ax = canvas.axes(ax)
    ax.plot(history["sweep"], values, color=canvas.COLOURS[0], marker="o" if len(values) <= 60 else "", markersize=3)
    if values.min() > 0 and values.max() > 20 * values.min():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    canvas.titles(ax, "sweep", "training RMSE" if quantity == "rmse" else quantity)
    return ax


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
        canvas.titles(ax, "sweep", "objective minus its final value")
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


def plot_search(model: Any, x: str = "C", y: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The held-out RMSE of a `TensorLSSVRCV` over two of "C", "gamma", "rank" and "kernel". A star marks the winner.

    Each mark is the best candidate with those two values. It is small if that candidate was dropped before the
    last fold, so that its error is an estimate. By default `y` is the first of the others that the search varied.
    """
    if not hasattr(require_tensor_model(model), "cv_results_"):
        raise TypeError(f"A {type(model).__name__} has made no search. Fit a TensorLSSVRCV.")
    table = model.cv_results_[["rmse", "status"]].to_dataframe().dropna(subset="rmse")
    others = [name for name in _SEARCHED if name != x and table[name].notna().iloc[0]]
    y = y or next((name for name in others if table[name].nunique() > 1), others[0])
    check_option("x", x, _SEARCHED)
    check_option("y", y, [name for name in _SEARCHED if name != x])
    table = table.dropna(subset=[x, y]).drop_duplicates([x, y])  # the best come first
    if table.empty:
        raise ValueError("No kernel of this search has a gamma. Draw two of 'C', 'rank' and 'kernel'.")

    ax = canvas.axes(ax, 6.4, 4.0)
    places = []
    for side, name in (("x", x), ("y", y)):
        if name in ("C", "gamma"):
            getattr(ax, f"set_{side}scale")("log", base=2)  # the searches step in powers of 2
            ax.set(**{f"{side}label": name})
            places.append(table[name].to_numpy())
        else:
            codes, values = pd.factorize(table[name], sort=True)
            canvas.name_ticks(ax, side, values, name)
            places.append(codes)
    errors, sizes = table["rmse"].to_numpy(), np.where(table["status"] == "complete", 150, 60)
    # A few hopeless candidates would otherwise take the whole colour scale.
    top = np.percentile(errors, 75) if len(errors) > 8 else errors.max()
    marks = ax.scatter(places[0], places[1], sizes, errors, cmap=f"{canvas.SEQUENTIAL}_r", vmax=top, edgecolors="white")
    canvas.colour_bar(ax, marks, "held-out RMSE", extend="max" if errors.max() > top else "neither")
    if table.index[0] == 0:
        ax.plot(places[0][0], places[1][0], "*", color="black", markersize=9, markeredgewidth=0)
    ax.margins(*(0.08 if len(set(place)) > 3 else 0.35 for place in places))
    return ax


def plot_predictions(y_true: Any, y_pred: Any, *, ax: Axes | None = None) -> Axes:
    """Predicted against observed, with the line on which they agree.

    The two are matched by name and label, and NaN in `y_true` is left out. Over 5,000 cells are drawn as a
    density. A target with a few distinct values, such as a rating, gets a violin at each.
    """
    true, pred, _ = aligned_values(y_true, y_pred)
    ax = canvas.axes(ax, 5.4 if len(true) > _MAX_DOTS else 4.5, 4.4)
    low, high = min(true.min(), pred.min()), max(true.max(), pred.max())
    margin, levels = 0.04 * ((high - low) or 1.0), np.unique(true)
    if 1 < len(levels) <= 10 and len(true) >= 20 * len(levels):
        width = 0.7 * np.diff(levels).min()
        margin = max(margin, 0.6 * width)
        groups = [pred[true == level] for level in levels]
        thinned = [np.quantile(group, np.linspace(0, 1, min(len(group), _MAX_DOTS))) for group in groups]
        for body in ax.violinplot(thinned, levels, widths=width, showextrema=False)["bodies"]:  # type: ignore[attr-defined]
            body.set(facecolor=canvas.COLOURS[0], alpha=0.35)
        lower, median, upper = np.transpose([np.percentile(group, [25, 50, 75]) for group in groups])
        ax.vlines(levels, lower, upper, canvas.COLOURS[0])
        ax.plot(levels, median, "o", color=canvas.COLOURS[0], markersize=5)
        ax.set_xticks(levels)
    elif len(true) > _MAX_DOTS:
        extent = (low - margin, high + margin) * 2
        cells = ax.hexbin(true, pred, gridsize=60, extent=extent, bins="log", cmap=canvas.SEQUENTIAL, linewidths=0.1)
        canvas.colour_bar(ax, cells, "cells")
    else:
        opacity = float(np.clip(12 / np.sqrt(len(true)), 0.2, 0.9))
        ax.scatter(true, pred, 12, canvas.COLOURS[0], alpha=opacity, linewidths=0)
    limits = (low - margin, high + margin)
    ax.plot(limits, limits, color=canvas.GREY, linewidth=0.8, linestyle="--")
    ax.set(xlim=limits, ylim=limits)
    ax.text(0.03, 0.97, f"RMSE {rmse(true, pred):.3g}", transform=ax.transAxes, va="top", size=9)
    name = getattr(y_true, "name", None)
    name = f" {label_text(name)}" if isinstance(name, str) else ""
    canvas.titles(ax, f"observed{name}", f"predicted{name}")
    return ax


def plot_errors(y_true: Any, y_pred: Any, by: Any, *, ax: Axes | None = None) -> Axes:
    """The RMSE of each label or task that has observed cells, worst first, beside that of all.

    `by` is as for `tlmtl.evaluation.scores`: names of dimensions or coordinates of `y_true` or, for a table, the
    labels themselves, as in ``X[tasks]``.
    """
    cells, observed, (true, pred, _) = aligned_cells(y_true, y_pred, None)
    found = observed_labels(y_true, by, cells, observed)
    if not found:
        raise ValueError("by names no labels. Give task dimensions of y_true or, for a table, X[tasks].")
    task = task_numbers(np.column_stack([one.codes for one in found.values()]))
    errors = rmse(true, pred, by=task).to_numpy()
    order = np.argsort(-errors, kind="stable")
    example = np.unique(task, return_index=True)[1][order]
    labels = list(zip(*(one.labels[one.codes[example]] for one in found.values()), strict=True))

    ax = canvas.axes(ax, 5.0 + canvas.margin_for(labels), canvas.height_for(len(labels)))
    overall = rmse(true, pred)
    ax.axvline(overall, color=canvas.GREY, linewidth=0.8, linestyle="--")
    canvas.dot_plot(ax, errors[order], labels, " / ".join(map(str, found)))
    ax.set_xlim(0, 1.05 * errors.max() or 1.0)
    canvas.titles(ax, x=f"RMSE (dashed: {overall:.3g} overall)")
    return ax
