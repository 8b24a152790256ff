"""Sums over rows that lie in many partitions. A partition is summed where it is, and only the sums travel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.core.grid import Tasks, reciprocal, task_keys
from tlmtl.core.moments import Moments, merged_by_task, partial_moments
from tlmtl.core.observations import Observations
from tlmtl.core.sums import CellSums, MergedCells, Projection, RowSums, kronecker_sum, outer, row_dot
from tlmtl.kernels import FeatureMap
from tlmtl.kernels.scaling import mean_and_variance
from tlmtl.lssvm.problem import Space
from tlmtl.lssvm.units import task_units


@dataclass(frozen=True)
class Survey:
    """What scaling, landmarks and the choice of solver need to know of some rows."""

    n_rows: int
    n_inputs: int  # counts an input once for each partition that has it
    mean: np.ndarray  # of the features, (d,)
    variance: np.ndarray
    tasks: Tasks  # in the units of y
    sample: np.ndarray  # the first few distinct inputs

    @classmethod
    def of(cls, rows: Observations, sample_size: int) -> Survey:
        tasks, _ = Tasks.of_rows(rows.codes, rows.shape, rows.y, rows.weight)
        mean, variance = mean_and_variance(rows.inputs, rows.record_weight)
        return cls(len(rows), len(rows.inputs), mean, variance, tasks, rows.inputs[:sample_size].copy())

    @classmethod
    def merged(cls, parts: list[Survey], sample: np.ndarray) -> Survey:
        weight = np.array([part.tasks.weight.sum() for part in parts])
        mean, between = mean_and_variance(np.array([part.mean for part in parts]), weight)
        within = np.average([part.variance for part in parts], axis=0, weights=weight)
        # Each partition's share of a task stands as one row, at its mean.
        codes, means, weights, squares = (
            np.concatenate([getattr(part.tasks, name)[part.tasks.weight > 0] for part in parts])
            for name in ("codes", "mean", "weight", "squares")
        )
        tasks, task = Tasks.of_rows(codes, parts[0].tasks.shape, means, weights)
        tasks = replace(tasks, squares=tasks.squares + np.bincount(task, squares, len(tasks)))
        n_rows, n_inputs = sum(part.n_rows for part in parts), sum(part.n_inputs for part in parts)
        return cls(n_rows, n_inputs, mean, between + within, tasks, sample)

    def scaled_tasks(self, space: Space) -> Tasks:
        scaling, unit = space.target_scaling, task_units(space.units, self.tasks.codes)
        squares = self.tasks.squares * (scaling.multiplier[0] / unit) ** 2
        return replace(self.tasks, mean=scaling.apply(self.tasks.mean) / unit, squares=squares)


@dataclass(frozen=True)
class Summer:
    """What a worker needs in order to sum a partition. It sends NumPy arrays back."""

    space: Space
    whitening: np.ndarray | None  # φ = basis @ whitening
    size: int  # r
    tasks: Tasks  # of all the partitions, scaled
    shift: np.ndarray  # a rough mean of φ; sums about it lose no digits when the driver centres them

    def moments(self, rows: Observations) -> dict[int, Moments]:
        return merged_by_task(partial_moments(*self._features_and_cells(rows)))

    def answer(self, rows: Observations, question: Callable[..., Tensor], *arguments: np.ndarray) -> np.ndarray:
        """`question(sums, *arguments)`, on this partition's sums of φ − shift with no centring within tasks."""
        features, cells = self._features_and_cells(rows)
        shift, centring = backend.tensor(self.shift), CellSums.of(cells, self.tasks)
        sums = RowSums(features.matrix() - shift, shift, centring._replace(inverse_weight=0 * centring.inverse_weight))
        return np.asarray(tl.to_numpy(question(sums, *map(backend.tensor, arguments))))

    def _features_and_cells(self, rows: Observations) -> tuple[FeatureMap, MergedCells]:
        rows, shape = self.space.scaled(rows), self.tasks.shape
        task = np.searchsorted(task_keys(self.tasks.codes, shape), task_keys(rows.codes, shape))
        features = FeatureMap.through(self.space.basis, self.whitening, rows.inputs, self.size)
        return features, MergedCells.of_rows(rows, self.tasks, task)


def merge_moments(parts: list[dict[int, Moments]]) -> dict[int, Moments]:
    return merged_by_task(pair for part in parts for pair in part.items())


class PartitionSums:
    """The source for partitions with too many tasks to keep each G_t. A product is one pass over the data.

    `total(question, *arrays)` adds `Summer.answer` over the partitions. Centring within tasks is done here.
    """

    def __init__(self, total: Callable[..., np.ndarray], summer: Summer) -> None:
        self._total = total
        self._shift, self._weight = backend.tensor(summer.shift), backend.tensor(summer.tasks.weight[:, None])
        totals, self._targets = self._ask(_linear_sums)
        self._means = totals * backend.tensor(reciprocal(summer.tasks.weight)[:, None])

    def _ask(self, question: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        return backend.tensor(self._total(question, *map(backend.to_numpy, arguments)))

    def right_side(self, table: Tensor) -> Tensor:
        return self._targets.T @ table

    def crosses(self, shared: Tensor) -> Tensor:
        return self._targets @ shared

    def curvature(self, table: Tensor) -> Tensor:
        return table

    def product(self, curvature: Tensor, direction: Tensor) -> Tensor:
        level = self._weight * row_dot(curvature, self._means @ direction)
        return self._ask(_product, curvature, direction) - self._means.T @ (level * curvature)

    def matrix(self, table: Tensor) -> Tensor:
        by_task = (self._weight * outer(table)).reshape(len(table), table.shape[1], -1)
        return self._ask(_matrix, table) - kronecker_sum(by_task, self._means)

    def covariance(self) -> Tensor:
        return self._ask(_covariance) - (self._weight * self._means).T @ self._means

    def project(self, shared: Tensor) -> Projection:
        means, rank = self._means @ shared, shared.shape[1]
        grams = self._ask(_grams, shared) - self._weight * outer(means)
        return Projection(grams.reshape(-1, rank, rank), self.crosses(shared), means + self._shift @ shared)


def _linear_sums(sums: RowSums) -> Any:
    return tl.stack([sums.cells.weights @ sums.features, sums.cells.targets @ sums.features])


def _product(sums: RowSums, table: Tensor, direction: Tensor) -> Tensor:
    return sums.product(sums.curvature(table), direction)


def _matrix(sums: RowSums, table: Tensor) -> Tensor:
    return kronecker_sum(sums.curvature(table)[1], sums.features)


def _covariance(sums: RowSums) -> Tensor:
    return sums.covariance()


def _grams(sums: RowSums, shared: Tensor) -> Tensor:
    return sums.cells.weights @ outer(sums.features @ shared)
