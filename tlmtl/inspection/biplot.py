"""The picture of two dimensions' factors in one plane."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tlmtl.inspection import canvas
from tlmtl.inspection.factors import warn_if_degenerate
from tlmtl.inspection.reading import ModelView, check_components, shares_of
from tlmtl.parameters import refuse
from tlmtl.text import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_NAMED, _MAX_RAYS = 18, 30  # of one dimension's labels


def plot_biplot(
    model: Any, dims: Sequence[str] | None = None, *, components: Sequence[int] = (0, 1), ax: Axes | None = None
) -> Axes:
    """Two dimensions' loadings on two components: dots for the first, and triangles on rays for the second.

    Each component's size is split evenly between the two, so a dot far along a ray marks a task in which the
    components are strong. The farthest labels are named, as far as there is room.

    Parameters
    ----------
    model : a fitted tensor model
    dims : two task dimensions, optional
        By default the two with the most labels.
    components : two int
    ax : Axes, optional
    """
    view = ModelView.of(model)
    schema, function = view.schema, view.function
    if len(schema.dims) < 2 or function.rank < 2:
        raise ValueError("A biplot needs two task dimensions and two components. Draw plot_factors instead.")
    dims = (
        [schema.dims[mode] for mode in np.argsort(np.negative(schema.shape), kind="stable")[:2]]
        if dims is None
        else dims
    )
    for name, pair in {"dims": dims, "components": components}.items():
        if isinstance(pair, str) or not np.iterable(pair) or len(set(pair)) != 2 or len(pair) != 2:
            raise refuse(name, pair, "two different ones")
    check_components(components := list(components), function.rank)
    modes, gram = list(map(view.mode, dims)), view.gram()
    warn_if_degenerate(gram)
    view.share_of_components()
    dots, tips = (function.factors[mode][:, components] * np.diag(gram)[components] ** 0.25 for mode in modes)

    ax = canvas.axes(ax, 6.0, 5.0)
    for line in (ax.axhline, ax.axvline):
        line(0, color=canvas.PALE, linewidth=0.8, zorder=0)
    if len(tips) <= _MAX_RAYS:
        ax.plot(*np.stack([0 * tips, tips]).transpose(2, 0, 1), color=canvas.COLOURS[1], linewidth=0.7, alpha=0.5)
    marks = []
    for points, marker, colour in zip((dots, tips), "o^", canvas.COLOURS, strict=False):
        size, opacity = (5, 1) if len(points) <= 100 else (3, 0.4)
        marks += ax.plot(*points.T, marker, color=colour, markersize=size, alpha=opacity, markeredgewidth=0)
    ax.margins(0.15)
    ax.set_aspect("equal", "datalim")
    canvas.titles(ax, *(f"component {k} ({shares_of(gram)[k]:.0%})" for k in components))
    canvas.legend(ax, marks, dims)
    named = [(tips, schema.labels[modes[1]], canvas.COLOURS[1]), (dots, schema.labels[modes[0]], canvas.COLOURS[0])]
    _name_points(ax, named)
    return ax


def _name_points(ax: Axes, sets: Sequence[tuple[np.ndarray, Any, str]]) -> None:
    """Each name takes the first corner of its point where it is inside the axes and covers no other name."""
    ax.figure.figure.draw_without_rendering()
    frame, taken = ax.get_window_extent(), list[Any]()
    for points, labels, colour in sets:
        for row in np.argsort(-np.linalg.norm(points, axis=1), kind="stable")[:_MAX_NAMED]:
            text = ax.annotate(label_text(labels[row]), points[row], (0, 0), textcoords="offset points", size=8)
            text.set(color=colour, in_layout=False, **canvas.LITERAL_TEXT)
            for right, up in np.where(points[row] < 0, -1, 1) * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]):
                sides = {"ha": "left" if right > 0 else "right", "va": "bottom" if up > 0 else "top"}
                text.set(position=(3 * right, 2 * up), **sides)
                box = text.get_window_extent()
                if not box.count_overlaps(taken) and all(frame.contains(*corner) for corner in box.corners()):
                    taken.append(box)
                    break
            else:
                text.remove()
