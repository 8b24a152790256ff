"""What the terms of time need of the rows.

They act in each task's *unit*, the usual size of its steps, so that a large and a small series can share a shape.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl.core.partition import Partition
from tlmtl.core.walk import Points, Timeline
from tlmtl.kernels.time import TimeBasis
from tlmtl.likelihoods import Family, LinkFamily
from tlmtl.model import priors
from tlmtl.model.design import Columns, Design

_STEP_VARIANCE = 1.0  # about that of the logarithm of one step's size
_RECENT, _PRIOR_RECENT = 0.25, 6.0  # the share of the span that is recent, and the steps that its prior counts for
_WINDOW = 5  # of the running medians, which follow a departure of three times or more
_LINK_UNIT = 0.3  # a link gives all tasks one unit
CONSTANT_UNIT = 1e-3  # of a series that never moves, over what its labels would give it


class Timing(NamedTuple):
    """The column of the inputs that is time, and the usual step and the periods in its units."""

    column: int
    step: float
    periods: tuple[float, ...]
    has_calendar: bool = False  # whether weeks and months count too


class Series:
    """`units` has a factor for all tasks, for each label and for each task. Their product is each row's `unit`."""

    def __init__(self, design: Design, basis: TimeBasis, family: Family) -> None:
        is_normal = not isinstance(family, LinkFamily)
        line, y = Timeline(design.tasks, basis.steps(design.rows.inputs)[design.rows.record]), design.rows.y
        self.basis, self.points = basis, Points(line)
        self.units: dict[Columns, np.ndarray] = _step_units(design, line) if is_normal else {(): np.array([_LINK_UNIT])}
        self.unit = np.prod([values[design.by(columns).index] for columns, values in self.units.items()], axis=0)
        self.volatility = _recent_volatility(line, y) if is_normal else np.ones(len(design.tasks))
        y = family.rough_link(y, design.rows.offset) if isinstance(family, LinkFamily) else y
        self.medians = running_medians(self.points, y)
        scores = np.abs(y - design.tasks.quantile(y)[design.tasks.index]) / self.unit
        self.variation = max(np.mean(np.minimum(scores, np.quantile(scores, 0.99)) ** 2), 1)  # in squared units


def running_medians(points: Points, y: np.ndarray) -> np.ndarray:
    """A first guess (P,) at each series' level. A fit that started without it would take a jump for gross errors."""
    first, end = (np.searchsorted(points.series, points.series, side) for side in ("left", "right"))
    start = np.maximum(np.minimum(np.arange(len(first)) - _WINDOW // 2, end - _WINDOW), first)
    windows = np.minimum(start[:, None] + np.arange(_WINDOW), end[:, None] - 1)
    return np.asarray(np.median(points.rows.mean(y)[windows], axis=1))


def jump_variances(points: Points, medians: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """What each step (P,) needs to follow them, in squared units: next to nothing, unless it is far into the tails."""
    squares = np.where(np.isinf(points.gaps), 0, np.diff(medians, prepend=0) / unit[points.rows.first]) ** 2
    return np.asarray(squares * (squares / (squares + priors.STEP_SHAPE)) ** 2)


def step_sizes(line: Timeline, y: np.ndarray, since: float = -np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Each series' mean absolute step, with outliers pulled in, and its number of steps."""
    moves = ~line.is_first & (line.times > since)
    steps = np.abs(np.diff(y[line.order], prepend=0))[moves]
    task = Partition(line.index[moves], len(line.series))
    most = 3 * task.quantile(steps, 0.9)[task.index]
    return task.mean(np.minimum(steps, np.where(most > 0, most, np.inf))), task.counts


def shrunk(logs: np.ndarray, counts: np.ndarray, between: float) -> np.ndarray:
    """Factors from logarithms of means over so many steps, under a prior of this variance with heavy tails."""
    variance = counts * (between + logs**2 / 4)
    return np.asarray(np.exp(logs * variance / (variance + _STEP_VARIANCE)))


def _recent_volatility(line: Timeline, y: np.ndarray) -> np.ndarray:
    """How much larger each series' steps have lately been than usual. A series that grows takes ever larger ones."""
    (usual, _), (recent, counts) = step_sizes(line, y), step_sizes(line, y, line.times.min() * _RECENT)
    counts = counts * (usual > 0)
    logs = np.log(np.clip(recent / np.where(usual > 0, usual, 1), 0.1, 10))
    common = counts @ logs / (counts.sum() + _PRIOR_RECENT)
    return np.asarray(np.exp(common + (logs - common) * counts / (counts + _PRIOR_RECENT)))


def _step_units(design: Design, line: Timeline) -> dict[Columns, np.ndarray]:
    sizes, counts = step_sizes(line, design.rows.y)
    if not sizes.any():
        return {(): np.array([CONSTANT_UNIT])}
    logs, units = np.log(np.where(moves := sizes > 0, sizes, np.nan)), {}
    for columns in [(), *((mode,) for mode in design.by_size(design.modes)[::-1] if len(design.modes) > 1)]:
        labels = Partition(design.parents(design.modes, columns), len(design.by(columns)))
        typical = (labels.quantile(logs) - labels.quantile(-logs)) / 2
        units[columns], logs = np.exp(typical), logs - typical[labels.index]
    logs = np.where(moves, logs, np.log(CONSTANT_UNIT))
    between = 2 * np.median(logs[moves] ** 2) - np.median(_STEP_VARIANCE / counts[moves])
    return units | {design.modes: shrunk(logs, counts, max(between, 0.01))}
