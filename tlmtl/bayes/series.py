"""The terms s(τ): functions of time for all tasks, for each label and for each task, and each task's own walk.

They act in each task's *unit*, the usual size of its steps, so that a large and a small series can share a shape.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl.bayes import priors
from tlmtl.bayes.design import Design
from tlmtl.bayes.scales import Scale
from tlmtl.bayes.start import Units, multipliers, quantiles, resolution, task_units
from tlmtl.bayes.state import Series, State, Term, Times, Walk
from tlmtl.core.partition import Partition
from tlmtl.core.walk import Timeline
from tlmtl.kernels.time import TimeBasis
from tlmtl.likelihoods import Normal
from tlmtl.posterior.tables import RECORD

_STEP_VARIANCE = 1.0  # about that of the logarithm of one step's size
_RECENT, _PRIOR_RECENT = 0.25, 6.0  # the share of the span that is recent, and the steps that its prior counts for
CONSTANT_UNIT = 1e-3  # of a series that never moves, over what its labels would give it
_START = 0.3


class Timing(NamedTuple):
    """The column of the inputs that is time, and the usual step and the periods in its units."""

    column: int
    step: float
    periods: tuple[float, ...]


def add_series_terms(state: State, basis: TimeBasis) -> None:
    design, tasks = state.design, state.design.tasks
    levels = [term.columns for term in state.intercepts]
    timeline = Timeline(tasks, basis.steps(design.rows.inputs)[design.rows.record])
    if isinstance(state.likelihood, Normal):
        units = step_units(design, timeline, state.response)
        volatility = recent_volatility(timeline, state.response)
    else:  # a link gives all tasks one unit
        units, volatility = {(): np.array([0.3])}, np.ones(len(tasks))
    state.series = Series(basis, units, task_units(design, units), volatility)
    state.series.use(design)
    state.resolution = resolution(state)
    unit = state.series.unit[tasks.index]
    deviations = np.abs(state.response - quantiles(tasks, state.response)[tasks.index]) / unit
    variation = max(np.sqrt(np.mean(np.minimum(deviations, np.quantile(deviations, 0.99)) ** 2)), 1)
    size = np.array([_START * variation])
    if isinstance(state.likelihood, Normal):  # or a season's one sharp peak would start as an outlier, and stay one
        state.noise.multiply(max(np.median(size * unit / np.sqrt(state.dispersion())), 1))
    ones = {columns: np.ones(len(design.by(columns))) for columns in levels}

    def scale(columns: tuple[int, ...], start: np.ndarray) -> Scale:
        return Scale(start, priors.SERIES_SCALE * start / _START, None, multipliers(design, columns, ones))

    finest = max([design.modes, *levels], key=lambda columns: len(design.by(columns)))
    for columns in [(), *levels] if levels else [finest]:
        partition = design.by(columns)
        for part in (part for part in basis.parts if part.name != "level" or columns != finest):
            values = np.zeros((len(partition), len(part.past)))
            state.own.append(Term(part.name, columns, partition, Times.TIME, values, scale(columns, size), part.past))
    partition, start = design.by(columns := (RECORD, *design.modes)), np.array([_START])
    walk = Walk("walk", columns, partition, Times.ONE, np.zeros((len(partition), 1)), scale(design.modes, start))
    walk.timescale, state.walks = max(basis.span / 3, priors.TIMESCALE_LIMITS[0]), [walk]


def recent_volatility(timeline: Timeline, y: np.ndarray) -> np.ndarray:
    """How much larger each series' steps have lately been than usual. A series that grows takes ever larger ones."""
    (usual, _), (recent, counts) = step_sizes(timeline, y), step_sizes(timeline, y, timeline.times.min() * _RECENT)
    counts = counts * (usual > 0)
    logs = np.log(np.clip(recent / np.where(usual > 0, usual, 1), 0.1, 10))
    common = counts @ logs / (counts.sum() + _PRIOR_RECENT)
    return np.asarray(np.exp(common + (logs - common) * counts / (counts + _PRIOR_RECENT)))


def step_sizes(timeline: Timeline, y: np.ndarray, since: float = -np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Each series' mean absolute step, with outliers pulled in, and its number of steps."""
    moves = ~timeline.is_first & (timeline.times > since)
    steps = np.abs(np.diff(y[timeline.order], prepend=0))[moves]
    task = Partition(timeline.index[moves], len(timeline.series))
    most = 3 * quantiles(task, steps, 0.9)[task.index]
    return task.sum(np.minimum(steps, np.where(most > 0, most, np.inf))) / np.maximum(task.counts, 1), task.counts


def step_units(design: Design, timeline: Timeline, y: np.ndarray) -> Units:
    """Factors for all, for each label and for each task, whose product is the size of a task's steps."""
    (sizes, counts), size = step_sizes(timeline, y), len(design.tasks)
    if not sizes.any():
        return {(): np.array([1e-3])}
    logs, has_steps = np.log(np.where(sizes > 0, sizes, 1)), sizes > 0
    units: Units = {}
    for columns in [(), *((mode,) for mode in design.modes if len(design.modes) > 1)]:
        label = design.task_codes[:, columns[0]] if columns else np.zeros(size, int)
        typical = quantiles(Partition(label[has_steps], len(design.by(columns))), logs[has_steps])
        units[columns], logs = np.exp(typical), logs - typical[label]
    logs = np.where(has_steps, logs, np.log(CONSTANT_UNIT))
    between = 2 * np.median(logs[has_steps] ** 2) - np.median(_STEP_VARIANCE / counts[has_steps])
    return units | {design.modes: shrunk(logs, counts, max(between, 0.01))}


def shrunk(logs: np.ndarray, counts: np.ndarray, between: float) -> np.ndarray:
    """Factors from logarithms of means over so many steps, under a prior of this variance with heavy tails."""
    variance = counts * (between + logs**2 / 4)
    return np.asarray(np.exp(logs * variance / (variance + _STEP_VARIANCE)))
