"""What the pictures share: axes, colours, and labels that stay legible and are drawn as typed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tlmtl.text import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any common colour blindness tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"
DASHES = ("-", "--", "-.", ":")
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"
GREY, PALE = "#666666", "#DDDDDD"
LITERAL_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
MAX_TICK_LABELS = 30  # the labels that a new figure makes room for
_TICK_POINTS = 8.5


def axes(ax: Axes | None, width: float = 6.0, height: float = 3.8) -> Axes:
    """The caller's axes, or new ones of this size in inches."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                'Pictures need matplotlib, the plot extra. In a clone of tlmtl, run: pip install ".[plot]"'
            ) from error
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(labelsize=_TICK_POINTS, color=GREY)
    ax.set_axisbelow(True)
    return ax


def height_for(n_rows: int) -> float:
    return 1.5 + 0.19 * min(max(n_rows, 4), MAX_TICK_LABELS)


def margin_for(labels: Sequence[Any] | pd.Index) -> float:
    """The inches that long labels add to a new figure."""
    return 0.07 * max(8, *(len(label_text(label)) for label in labels[:: len(labels) // 200 + 1])) - 0.56


def size_in_points(ax: Axes) -> np.ndarray:
    return np.asarray(ax.get_window_extent().size) * 72 / ax.figure.dpi


def titles(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    for axis, title in ((ax.xaxis, x), (ax.yaxis, y)):
        if title is not None:
            axis.set_label_text(title, **LITERAL_TEXT)


def name_ticks(ax: Axes, side: str, labels: Sequence[Any] | pd.Index, title: str, total: int | None = None) -> None:
    """Name positions 0, 1, … along "x" or "y": all if they fit, else evenly spaced ones, the two ends among them."""
    points = size_in_points(ax)["xy".index(side)]
    room = max(int(points / (1.15 * _TICK_POINTS)), 2)
    count = len(labels) if len(labels) <= room else max(int(0.7 * room), 2)
    positions = np.linspace(0, len(labels) - 1, count).round().astype(int)
    names = [label_text(labels[position]) for position in positions]
    widest = max(map(len, names))
    turned = side == "x" and 0.62 * _TICK_POINTS * (widest + 1) * count > 0.85 * points
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_ticks(positions, names, rotation=90 if turned else 0, **LITERAL_TEXT)
    total = total or len(labels)
    axis.set_label_text(title if count == total else f"{title} ({count} of {total:,} named)", **LITERAL_TEXT)


def colour_bar(ax: Axes, drawn: Any, title: str, **options: Any) -> None:
    bar = ax.figure.colorbar(drawn, ax=ax, fraction=0.1, pad=0.03, aspect=size_in_points(ax)[1] / 7, **options)
    bar.set_label(title, **LITERAL_TEXT)
    bar.ax.tick_params(labelsize=_TICK_POINTS, color=GREY)
    bar.ax.spines[:].set_visible(False)


def heat_map(ax: Axes, values: np.ndarray, title: str, limit: float) -> None:
    """Draw a matrix on a scale from −limit to limit. NaN is grey, and a small matrix shows its numbers."""
    from matplotlib import colormaps

    palette = colormaps[DIVERGING].with_extremes(bad="#BBBBBB")
    image = ax.imshow(values, palette, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    colour_bar(ax, image, title, extend="both" if (np.abs(values) > 1.001 * limit).any() else "neither")
    ax.spines[:].set_visible(False)
    width, height = size_in_points(ax) / values.shape[::-1]
    digits = max(int(np.ceil(1.5 - np.log10(limit))), 0)
    if values.size <= 100 and width > 26 and height > 11 and digits <= 3 and limit < 1e5:
        for row, column in np.argwhere(np.isfinite(values)):
            value = values[row, column]
            is_dark = np.dot(palette(image.norm(value))[:3], [0.3, 0.59, 0.11]) < 0.5
            number = f"{value:z.{digits}f}".replace("-", "−")
            ax.text(column, row, number, ha="center", va="center", size=8, color="white" if is_dark else "black")


def dot_plot(
    ax: Axes, values: np.ndarray, labels: Sequence[Any] | pd.Index, title: str, reach: np.ndarray | None = None
) -> None:
    """One dot a row, from the top down, perhaps with a bar that reaches so far to each side."""
    few = len(values) <= MAX_TICK_LABELS
    if reach is not None:
        ax.hlines(np.arange(len(values)), values - reach, values + reach, "#A6CEE3", linewidth=2.5 if few else 1)
    ax.plot(values, np.arange(len(values)), "o", color=COLOURS[0], markersize=5 if few else 2.5, markeredgewidth=0)
    margin = max(0.6, 0.015 * len(values))
    ax.set_ylim(len(values) - 1 + margin, -margin)
    ax.grid(axis="y", color=PALE, linewidth=0.5)
    name_ticks(ax, "y", labels, title)


def dodge(index: int, count: int) -> float:
    """How far one of several series sits from its category's place."""
    return 0.5 * ((index + 0.5) / count - 0.5)


def check_series(count: int, noun: str) -> None:
    if count > len(COLOURS):
        raise ValueError(f"That is {count:,} {noun}, and a picture holds {len(COLOURS)}. Name fewer with `select`.")


def legend(ax: Axes, marks: Sequence[Any], labels: Sequence[Any] | pd.Index, title: str | None = None) -> None:
    """Above the axes, in as many columns as fit."""
    names = [f" {label_text(label)}" for label in labels]  # Matplotlib drops a name that starts with an underscore
    n_columns = max(int(size_in_points(ax)[0] / (40 + 0.55 * _TICK_POINTS * max(map(len, names)))), 1)
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": n_columns, "frameon": False}
    box = ax.legend(marks, names, title=title, fontsize=_TICK_POINTS, title_fontsize=_TICK_POINTS, **place)
    for text in (*box.get_texts(), box.get_title()):
        text.set(**LITERAL_TEXT)


def style(index: int) -> dict[str, Any]:
    """Series differ by dash and marker too, so that colour is never the only sign."""
    return {"color": COLOURS[index % 7], "linestyle": DASHES[index % 4], "marker": MARKERS[index % 7]}
