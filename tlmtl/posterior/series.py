"""The terms s(τ) of a fitted posterior. Each is multiplied by its task's unit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from tlmtl.core.partition import Partition
from tlmtl.core.walk import Timeline, bridge
from tlmtl.kernels.cycles import positions
from tlmtl.posterior.tables import TIME, combined
from tlmtl.posterior.terms import Batch, RegressionTerm, TableTerm

HORIZONS = np.array([256, 64, 16, 4, 1])  # in steps, at which a walk's table has the scale of its steps


def step_variances(variances: np.ndarray, series: Partition, horizons: np.ndarray = HORIZONS) -> np.ndarray:
    """The mean (T, horizons) of each series' steps. A jump too rare to touch a 90% interval counts as the next step."""
    largest = (-series.quantile(-variances, 0.1 / horizon) for horizon in horizons)
    return np.column_stack([series.mean(np.minimum(variances, one[series.index])) for one in largest])


def persistence(variances: np.ndarray, series: Partition) -> np.ndarray:
    """The factor (P,) of each walk's timescale. Jumps last, so only its usual steps' share of the variance reverts."""
    whole, usual = step_variances(variances + 1e-200, series, HORIZONS[[0, -1]])[series.index].T
    return np.asarray(whole / usual)


@dataclass(frozen=True)
class TimeTerm(RegressionTerm):
    """Some functions of the time basis, with coefficients [key]."""

    functions: np.ndarray  # (W,) their positions

    def regressors(self, batch: Batch) -> np.ndarray:
        assert batch.basis.time
        return np.asarray(
            batch.basis.time.evaluate(batch.inputs)[:, self.functions][batch.record] * batch.unit[:, None]
        )


@dataclass(frozen=True)
class UnitTerm(RegressionTerm):
    """A number [key] in each task's unit: a shock, which goes by time, or what centres the functions of time."""

    def regressors(self, batch: Batch) -> np.ndarray:
        return batch.unit[:, None]


@dataclass(frozen=True)
class SeasonTerm(UnitTerm):
    """A number for each position in a cycle, which its table has in place of the time."""

    cycle: str

    def mean(self, batch: Batch) -> np.ndarray:
        return super().mean(self._in_cycle(batch))

    def variance(self, batch: Batch) -> np.ndarray:
        return super().variance(self._in_cycle(batch))

    def _in_cycle(self, batch: Batch) -> Batch:
        assert batch.basis.time
        keys = batch.keys.copy()
        keys[:, TIME] = positions(self.cycle, batch.basis.time, batch.inputs)[batch.record]
        return batch._replace(keys=keys)


class _Neighbours(NamedTuple):
    """Each cell's stored points before and after it, and the steps to them: infinitely many if there is none."""

    left: np.ndarray
    right: np.ndarray
    before: np.ndarray
    after: np.ndarray
    scales: np.ndarray  # (b, D, horizons)
    timescale: np.ndarray  # (b, D)


@dataclass(frozen=True)
class WalkTerm(TableTerm):
    """Draws of each task's walk at its training times. Between and beyond those it is a bridge.

    The table holds the scale of each task's steps, for the first so many `HORIZONS`. A task's `persistence`
    follows from them.
    """

    timescale: np.ndarray  # (D,)
    task: np.ndarray  # (P,) positions in the table, sorted
    times: np.ndarray  # (P,) in steps, sorted within tasks
    values: np.ndarray  # (P, D)
    draw_axes: ClassVar[dict[str, int]] = {"timescale": 0, "values": 1}

    def mean(self, batch: Batch) -> np.ndarray:
        near = self._neighbours(batch.keys, batch.steps)
        left, right, _ = bridge(near.before[:, None] / near.timescale, near.after[:, None] / near.timescale)
        return np.asarray(left * self.values[near.left] + right * self.values[near.right])

    def variance(self, batch: Batch) -> np.ndarray:
        near = self._neighbours(batch.keys, batch.steps)
        share = bridge(near.before[:, None] / near.timescale, near.after[:, None] / near.timescale)[2]
        return np.asarray(share * self._steady_std(near, batch.unit) ** 2)

    def deviations(self, rng: np.random.Generator, keys: np.ndarray, steps: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """A joint draw (b, D) of what the stored points leave open: each cell given the one before it in its task."""
        task = np.unique(combined(keys.T[list(self.table.columns)]), return_inverse=True)[1]
        line = Timeline(Partition(task), steps)
        near = self._neighbours(keys[line.order], line.times)
        follows = line.gaps < near.before
        before = np.minimum(line.gaps, near.before)
        memory, _, share = bridge(before[:, None] / near.timescale, near.after[:, None] / near.timescale)
        values = np.sqrt(share) * rng.standard_normal(share.shape)
        cells = np.arange(len(steps))
        depth = cells - np.maximum.accumulate(np.where(follows, 0, cells))
        for later in np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1])[1:]:
            values[later] += memory[later] * values[later - 1]
        return np.asarray((values * self._steady_std(near, unit[line.order]))[np.argsort(line.order)])

    def _steady_std(self, near: _Neighbours, unit: np.ndarray) -> np.ndarray:
        """Beyond the stored points it goes by the horizon. A gap has had a jump only if its two ends differ."""
        gap, knots = (near.before + near.after)[:, None], -np.log(HORIZONS[: near.scales.shape[2]])
        distance = np.log(np.clip(np.minimum(near.before, near.after), 1, HORIZONS[0]))
        weights = np.column_stack([np.interp(-distance, knots, one) for one in np.eye(len(knots))])
        beyond = np.einsum("bdh,bh->bd", near.scales, weights) * unit[:, None]
        whole, usual = near.scales[:, :, 0], near.scales[:, :, -1]
        change = (self.values[near.right] - self.values[near.left]) ** 2 * (1 - (usual / whole) ** 2) / gap
        within = np.maximum(usual * unit[:, None], np.sqrt(np.maximum(change, 0)))
        return np.asarray(np.where(np.isinf(gap), beyond, within) * np.sqrt(near.timescale / 2))

    @cached_property
    def _points(self) -> np.ndarray:
        return self.task + 1j * self.times  # complex numbers sort by their real part, and then by the other

    def _neighbours(self, keys: np.ndarray, steps: np.ndarray) -> _Neighbours:
        task = self.table.find(keys)
        after = np.searchsorted(self._points, task + 1j * steps, "right")
        left, right = np.maximum(after - 1, 0), np.minimum(after, len(self.task) - 1)
        has_left, has_right = (after > 0) & (self.task[left] == task), (after <= right) & (self.task[right] == task)
        distances = np.where([has_left, has_right], [steps - self.times[left], self.times[right] - steps], np.inf)
        scales = self.table.mean(keys) + 1e-100
        slowing = np.where((has_left | has_right)[:, None], scales[:, :, 0] / scales[:, :, -1], 1) ** 2
        return _Neighbours(left, right, distances[0], distances[1], scales, self.timescale * slowing)
