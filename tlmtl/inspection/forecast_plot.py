"""The picture of a forecast."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tlmtl.data.requests import read_future
from tlmtl.inspection import canvas
from tlmtl.inspection.reading import ModelView
from tlmtl.text import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SERIES = 4
_HISTORY = 5  # horizons of it are drawn


def plot_forecast(
    model: Any,
    steps: int,
    X: Any = None,
    y: Any = None,
    *,
    select: Mapping[str, Any] | None = None,
    level: float = 0.9,
    exposure: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The history, the forecast and its interval, for up to four tasks.

    Parameters
    ----------
    model : BayesianTensorLSSVR
        Fitted with `time`.
    steps, level, exposure
        As in its `forecast`.
    X, y : optional
        The history, laid out as in `fit`. Without y, the model's own mean stands for it.
    select : mapping, optional
        The labels to draw, as in ``{"Region": "Sydney"}``. By default the tasks with the largest forecasts.
    ax : Axes, optional
    """
    view = ModelView.of(model)
    if not hasattr(model, "forecast"):
        raise TypeError(f"A {type(model).__name__} makes no forecasts. Fit a BayesianTensorLSSVR with `time`.")
    schema, chosen = view.schema, view.positions(select)
    forecast = model.forecast(steps, level, exposure).to_dataarray("_bound")
    values = forecast.to_numpy().reshape(3, steps, *schema.shape)
    codes = np.stack(np.meshgrid(*chosen, indexing="ij"), axis=-1).reshape(-1, len(chosen))
    if not select and "has_history" in forecast.coords:
        codes = codes[forecast["has_history"].to_numpy()[*codes.T]]
    if select and len(codes) > MAX_SERIES:
        raise ValueError(f"select names {len(codes)} tasks, and a picture holds {MAX_SERIES}. Name fewer labels.")
    if len(codes) > MAX_SERIES:
        codes = codes[np.argsort(-values[0].mean(axis=0)[*codes.T], kind="stable")[:MAX_SERIES]]

    clock = schema.clock
    assert clock
    rows = None if y is None else schema.observations(X, y)
    future = read_future(schema, steps).inputs[:, schema.time_column]
    past = clock.numbers[-max(_HISTORY * steps, 24) :]
    ax, lines = canvas.axes(ax, 7.5, 4.0), []
    for index, task in enumerate(codes):
        colour, (mean, lower, upper) = canvas.COLOURS[index], values[:, :, *task]
        if rows is None:
            cells = np.arange(len(past)), np.tile(task, (len(past), 1)), None, np.zeros(len(past))
            history = pd.Series(model._posterior.predictive(past[:, None], *cells).mean, past)
        else:
            own = (rows.codes == task).all(axis=1)
            history = pd.Series(rows.y[own], rows.inputs[rows.record[own], 0]).groupby(level=0).mean().loc[past[0] :]
        ahead = clock.for_plots(np.sort(future))
        ax.plot(clock.for_plots(history.index.to_numpy()), history.to_numpy(), color=colour, linewidth=1)
        ax.fill_between(ahead, lower, upper, color=colour, alpha=0.18, linewidth=0)
        lines += ax.plot(ahead, mean, color=colour, linestyle="--", marker=canvas.MARKERS[index], markersize=3)
    ax.axvline(clock.for_plots(past[-1:])[0], color=canvas.GREY, linewidth=0.8, linestyle=":")
    target = label_text(schema.form.target_name or "y")
    canvas.titles(ax, label_text(clock.name), f"{target}{' (fitted)' * (rows is None)}, with {level:.0%} interval")
    if schema.has_tasks:
        names = [tuple(labels[code] for labels, code in zip(schema.labels, task, strict=True)) for task in codes]
        canvas.legend(ax, lines, names)
    return ax
