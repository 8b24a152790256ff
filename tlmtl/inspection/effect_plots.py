"""Pictures of how large the effects are. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.inspection import canvas
from tlmtl.inspection.effects import feature_importance
from tlmtl.inspection.labels import label_effects
from tlmtl.inspection.reading import ModelView, require_draws
from tlmtl.parameters import check_count
from tlmtl.summary.findings import LEVEL
from tlmtl.summary.variance import NOISE, variance_table
from tlmtl.text import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MIN_SHARE = 0.005  # of a term that gets a bar


def plot_label_effects(
    model: Any,
    dim: str | None = None,
    X: Any = None,
    *,
    select: Mapping[str, Any] | None = None,
    level: float = 0.9,
    scale: str = "link",
    relative_to: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The `label_effects` of a dimension, by default the first, from the highest down, with their intervals.

    Of more than 30 labels, those at the two ends are drawn. Unordered classes have a mark each.
    """
    dim = ModelView.of(model).schema.dims[0] if dim is None else dim
    effects = label_effects(model, dim, X, select=select, level=level, scale=scale, relative_to=relative_to)
    return draw_label_effects(effects, level, ax)


def draw_label_effects(effects: xr.Dataset, level: float, ax: Axes | None = None) -> Axes:
    mean, *bounds = list(effects.data_vars.values())[:3]
    labels, *classes = (mean[dim].to_index() for dim in mean.dims)
    values = np.reshape([mean, *bounds], (1 + len(bounds), len(labels), -1))
    canvas.check_series(values.shape[2], "classes")
    order = np.argsort(-values[0, :, 0], kind="stable")
    values, names = values[:, order], list(labels[order])
    if len(names) > canvas.MAX_TICK_LABELS:
        end = (canvas.MAX_TICK_LABELS - 1) // 2
        names = [*names[:end], f"⋮ {len(names) - 2 * end:,} more", *names[-end:]]
        values = np.hstack([values[:, :end], np.full_like(values[:, :1], np.nan), values[:, -end:]])

    ax = canvas.axes(ax, 5.0 + canvas.margin_for(names), canvas.height_for(len(names)) + 0.6 * len(classes))
    for index, (middle, *ends) in enumerate(values.transpose(2, 0, 1)):
        style = canvas.style(index)
        rows = np.arange(len(names)) + canvas.dodge(index, values.shape[2])
        if ends:
            ax.hlines(rows, ends[0], ends[1], style["color"], alpha=0.35, linewidth=2.5)
        ax.plot(middle, rows, style["marker"], color=style["color"], markersize=5, markeredgewidth=0)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.grid(axis="y", color=canvas.PALE, linewidth=0.5)
    ax.locator_params(axis="x", nbins=6)
    canvas.name_ticks(ax, "y", names, label_text(mean.dims[0]))
    canvas.titles(ax, x=f"{effects.attrs['units']}: average" + f" and {level:.0%} interval" * bool(bounds))
    if classes:
        canvas.legend(ax, ax.lines[-len(classes[0]) :], classes[0])
    return ax


def plot_terms(model: Any, *, ax: Axes | None = None) -> Axes:
    """Bars of a Bayesian model's `variance_components`: each source's share of the variance, with its 90% interval.

    Sources with under 0.5% are left out.
    """
    terms = variance_table(require_draws(model), LEVEL)[["share", "lower", "upper"]]
    shown = terms[(terms["share"] >= _MIN_SHARE) | (terms.index == NOISE)]
    ax = _bars(shown, "source", len(terms), ax)
    ax.patches[shown.index.get_loc(NOISE) - len(shown)].set_facecolor("#AAAAAA")
    ax.xaxis.set_major_formatter("{x:.0%}")
    canvas.titles(ax, x=f"share of the variance, with {LEVEL:.0%} interval")
    return ax


def plot_importance(model: Any, X: Any = None, *, top: int = 15, ax: Axes | None = None) -> Axes:
    """Bars of the `top` features' overall `feature_importance`, with a Bayesian model's 90% intervals."""
    check_count("top", top)
    overall, _, *bounds = feature_importance(model, X, level=LEVEL).data_vars.values()
    table = pd.DataFrame(np.transpose([overall, *bounds]), overall[overall.dims[0]].to_index())
    return draw_importance(table, ModelView.of(model).target, top, ax)


def draw_importance(table: pd.DataFrame, target: str, top: int = 15, ax: Axes | None = None) -> Axes:
    ax = _bars(table[:top], "feature", len(table), ax)
    canvas.titles(ax, x=f"importance, in units of {target}")
    return ax


def _bars(table: pd.DataFrame, title: str, total: int, ax: Axes | None) -> Axes:
    """A bar for each row of the first column, and a line between any next two."""
    ax = canvas.axes(ax, 5.0 + canvas.margin_for(table.index), canvas.height_for(len(table)))
    rows, (values, *bounds) = np.arange(len(table)), table.to_numpy().T
    ax.barh(rows, values, height=0.7 * min(len(table) / 4, 1), color=canvas.COLOURS[5 if bounds else 0])
    if bounds:
        ax.hlines(rows, bounds[0], bounds[1], "black", linewidth=1)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlim=(0, None))
    title += f" (top {len(table)} of {total:,})" * (len(table) < total)
    canvas.name_ticks(ax, "y", table.index, title)
    return ax


def draw_interaction(table: pd.DataFrame, units: str) -> Axes:
    """A centred two-way table, with its labels in the order of its leading singular vectors."""
    left, _, right = np.linalg.svd(table.fillna(0), full_matrices=False)
    table = table.iloc[np.argsort(left[:, 0], kind="stable"), np.argsort(right[0], kind="stable")]
    width = min(3.2 + 0.5 * table.shape[1], 11) + canvas.margin_for(table.index)
    ax = canvas.axes(None, width, canvas.height_for(len(table)))
    canvas.heat_map(ax, table.to_numpy(), f"difference in {units}", np.nanmax(np.abs(table)) or 1.0)
    canvas.name_ticks(ax, "y", table.index, label_text(table.index.name))
    canvas.name_ticks(ax, "x", table.columns, label_text(table.columns.name))
    return ax
