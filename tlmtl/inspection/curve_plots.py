"""Pictures of what happens along one feature. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tlmtl.core.exchanges import at_most
from tlmtl.core.surface import Surface
from tlmtl.inspection import canvas
from tlmtl.inspection.effects import FeatureGrid, component_curves, feature_curves, feature_importance
from tlmtl.inspection.reading import ModelView, check_components, check_selection
from tlmtl.summary.findings import LEVEL
from tlmtl.text import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MAX_CHOSEN, _SCREENING_POINTS, _SCREENING_TASKS = 6, 12, 20_000
_MIN_KEPT = 0.25  # of the curves' variance, by labels' averages


def plot_feature(
    model: Any,
    feature: Any = None,
    X: Any = None,
    *,
    select: Mapping[str, Any] | None = None,
    level: float = 0.9,
    scale: str = "link",
    ax: Axes | None = None,
) -> Axes:
    """The `feature_curves` of up to seven labels or tasks, with a Bayesian model's bands.

    By default the feature is the most important, and the labels are six that span the dimension whose curves differ
    most in shape. ``select={}`` draws the average of all tasks.
    """
    view = ModelView.of(model)
    feature = _leading_feature(view, X) if feature is None else feature
    select = _varied_labels(view, feature, X) if select is None else select
    modes = view.with_classes([*map(view.mode, check_selection(select))])
    canvas.check_series(math.prod(len(view.positions(select)[mode]) for mode in modes), "curves")
    found = feature_curves(model, feature, X, select=select, level=level, scale=scale)
    curves = list(found.data_vars.values())
    points, *axes = (curves[0][dim].to_index() for dim in curves[0].dims)
    values = np.reshape(curves, (len(curves), len(points), -1))
    ax, lines = _draw_curves(view, feature, points, values, range(values.shape[2]), ax)
    canvas.titles(ax, y=found.attrs["units"] + f", with {level:.0%} interval" * view.has_draws)
    if axes:
        canvas.legend(ax, lines, list(itertools.product(*axes)), label_text(curves[0].dims[1:]))
    return ax


def plot_curves(
    model: Any, feature: Any = None, X: Any = None, *, components: Sequence[int] | None = None, ax: Axes | None = None
) -> Axes:
    """The `component_curves` along one feature, by default the most important.

    Unless `components` names them, up to four are drawn: those that vary most along it. A Bayesian model's
    have 90% credible bands.
    """
    view = ModelView.of(model)
    feature = _leading_feature(view, X) if feature is None else feature
    curves = list(component_curves(model, feature, X, level=LEVEL).data_vars.values())
    points, values = curves[0][curves[0].dims[0]].to_index(), np.array(curves)
    if components is None:
        spread = values[0].std(axis=0)
        components = sorted(k for k in np.argsort(-spread, kind="stable")[:4] if spread[k] >= 0.01 * spread.max())
    components = np.atleast_1d(components).tolist()
    check_components(components, values.shape[2])

    styles = components if max(components) < len(canvas.COLOURS) else range(len(components))
    ax, lines = _draw_curves(view, feature, points, values[:, :, components], styles, ax)
    ax.axhline(0, color=canvas.PALE, linewidth=0.8, zorder=0)
    canvas.titles(ax, y=f"effect on {view.target}")
    for line, k in zip(lines, components, strict=True):
        line.set_label(str(k))
    ax.legend(title="component", ncols=min(len(components), 4), fontsize=8.5, title_fontsize=8.5, edgecolor="none")
    return ax


def _leading_feature(view: ModelView, X: Any) -> Any:
    return feature_importance(view.model, X)[view.schema.feature_dim].to_index().tolist()[0]


def _varied_labels(view: ModelView, feature: Any, X: Any) -> dict[str, Any]:
    """Some labels that span the shapes of the curves, from the dimension that tells most about those.

    Where averaging over the other dimensions would cancel the shapes, they are held at the most responsive task.
    """
    schema = view.schema
    modes = [mode for mode, size in enumerate(schema.shape) if size > 1]
    if view.model._class_mode is not None or not modes:
        return {}
    surface = FeatureGrid.of(view, feature, view.varied_rows(X), _SCREENING_POINTS).surface(view)
    tasks = at_most(_SCREENING_TASKS, view.function.intercepts.codes)
    shapes = _centred_curves(surface, tasks)
    kept = {mode: np.square(shapes.groupby(tasks[:, mode]).transform("mean")).mean(axis=None) for mode in modes}
    mode, held = max(modes, key=kept.__getitem__), {}
    if kept[mode] < _MIN_KEPT * np.square(shapes).mean(axis=None):
        tasks = np.tile(tasks[shapes.std(axis=1).argmax()], (schema.shape[mode], 1))
        held = {schema.dims[other]: schema.labels[other][tasks[:1, other]] for other in modes}
        tasks[:, mode] = np.arange(len(tasks))
        shapes = _centred_curves(surface, tasks)
    by_label = shapes.groupby(tasks[:, mode]).mean()
    order = by_label.index[np.argsort(np.linalg.svd(by_label - by_label.mean(), full_matrices=False)[0][:, 0])]
    places = np.linspace(0, len(order) - 1, _MAX_CHOSEN).round().astype(int)
    return held | {schema.dims[mode]: schema.labels[mode][np.unique(order[places])]}


def _centred_curves(surface: Surface, tasks: np.ndarray) -> pd.DataFrame:
    """A row for each task: its curve, less its level."""
    curves = surface.mean(tasks)
    return pd.DataFrame((curves - curves.mean(axis=0)).T)


def _draw_curves(
    view: ModelView, feature: Any, points: pd.Index, values: np.ndarray, styles: Sequence[int], ax: Axes | None
) -> tuple[Axes, list[Line2D]]:
    """Values (1 or 3, points, curves): the means, and perhaps the bands."""
    encoder, title = view.schema.encoder, label_text(points.name)
    is_categorical = any(
        encoder.columns[one.position] == feature for one in encoder.encodings if one.kind == "category"
    )
    if isinstance(points, pd.TimedeltaIndex) and not is_categorical:
        points, title = points / pd.Timedelta(days=1), f"{title} (days)"
    ax, lines = canvas.axes(ax, 6.0, 3.8 + (canvas.margin_for(points) if is_categorical else 0)), []
    size = 5 if len(points) <= canvas.MAX_TICK_LABELS else 2
    for index, (mean, *band) in enumerate(values.transpose(2, 0, 1)):
        style, x = canvas.style(styles[index]), points.to_numpy()
        if is_categorical:
            x = np.arange(len(points)) + canvas.dodge(index, len(styles)) * (0.4 if len(points) == 2 else 1)
            style["linestyle"] = style["linestyle"] if len(points) == 2 else "none"
        elif len(points) > 12:
            style["marker"] = "none"
        lines += ax.plot(x, mean, markersize=size, **style)
        if band and is_categorical:
            ax.vlines(x, band[0], band[1], style["color"], alpha=0.35, linewidth=size / 2)
        elif band:
            ax.fill_between(x, band[0], band[1], color=style["color"], alpha=0.15, linewidth=0)
    canvas.titles(ax, title)
    if is_categorical:
        canvas.name_ticks(ax, "x", points, title)
    elif isinstance(points, pd.DatetimeIndex):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif len(points) <= 3:
        ax.set_xticks(points)
    else:
        ax.locator_params(axis="x", nbins=6)
    return ax, lines
