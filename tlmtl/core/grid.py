"""Which tasks there are, and how per-task quantities map to the labels of each dimension."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.core.table import all_codes, full_table, gathered_table

Factors = tuple[Tensor, ...]


class FullGrid(NamedTuple):
    """Every combination of labels is a task, in C order. Some may have no rows."""

    def table(self, factors: Sequence[Tensor], without: int | None = None) -> Tensor:
        """u_t = U¹[t₁] ⊙ … ⊙ Uᴺ[t_N] for each task, (T, …, K), perhaps leaving out one dimension's factor."""
        return full_table(factors, without)

    def sum_by_label(self, values: Tensor, shape: Sequence[int], mode: int) -> Tensor:
        """Add values (T, …) over the tasks of each label of one dimension, (Tₙ, …)."""
        tensor = values.reshape(*shape, -1)
        unfolded = np.moveaxis(tensor, mode, 0) if backend.is_foreign(tensor) else tl.unfold(tensor, mode)
        return unfolded.reshape(shape[mode], -1, *values.shape[1:]).sum(1)


class SparseGrid(NamedTuple):
    """Only the combinations that have rows are tasks. The grid itself is never built."""

    codes: tuple[Tensor, ...]  # N of (T,)
    members: tuple[Tensor, ...]  # N of sparse (Tₙ, T)

    def table(self, factors: Sequence[Tensor], without: int | None = None) -> Tensor:
        return gathered_table(factors, self.codes, without)

    def sum_by_label(self, values: Tensor, shape: Sequence[int], mode: int) -> Tensor:
        return (self.members[mode] @ values.reshape(values.shape[0], -1)).reshape(-1, *values.shape[1:])


Grid = FullGrid | SparseGrid


def grid_of(codes: np.ndarray, shape: tuple[int, ...], *, on_backend: bool = True) -> Grid:
    """The grid of the tasks (T, N) from `number_tasks`: for the active backend's tensors, or else for NumPy arrays."""
    if len(codes) == math.prod(shape):
        return FullGrid()
    columns = tuple(np.ascontiguousarray(codes.T))
    members = tuple(membership(column, size).tocsr() for column, size in zip(columns, shape, strict=True))
    if on_backend:
        return SparseGrid(tuple(map(backend.indices, columns)), tuple(map(backend.sparse, members)))
    return SparseGrid(columns, members)


@dataclass(frozen=True)
class Tasks:
    """The T tasks that a solver works on, and the moments of their targets."""

    shape: tuple[int, ...]
    codes: np.ndarray  # (T, N), in C order
    weight: np.ndarray  # (T,) total weight of each task's rows
    mean: np.ndarray  # (T,) their mean target
    squares: np.ndarray  # (T,) Σ w (y − mean)² over their rows

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def sum_squares(self) -> float:
        return float(self.squares.sum())

    @classmethod
    def of_rows(
        cls, codes: np.ndarray, shape: tuple[int, ...], y: np.ndarray, weight: np.ndarray
    ) -> tuple[Tasks, np.ndarray]:
        """The tasks of m rows, and each row's position among them."""
        task_codes, task = number_tasks(codes, shape)
        total = np.bincount(task, weight, len(task_codes))
        mean = np.bincount(task, weight * y, len(total)) * reciprocal(total)
        return cls(shape, task_codes, total, mean, np.bincount(task, weight * (y - mean[task]) ** 2, len(total))), task

    def grid(self) -> Grid:
        return grid_of(self.codes, self.shape)


def number_tasks(codes: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The codes of the tasks (T, N), and each row's task. A grid that is mostly observed is taken whole."""
    keys, size = task_keys(codes, shape), math.prod(shape)
    if size <= 2 * len(codes) and size < 1.5 * np.count_nonzero(np.bincount(keys, minlength=size)):
        return all_codes(shape), keys
    _, first, task = np.unique(keys, return_index=True, return_inverse=True)
    return codes[first], task


def task_keys(codes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """One sortable key for each row of codes (m, N), in C order."""
    if math.prod(shape) < 2**62:
        return np.asarray(np.ravel_multi_index(tuple(codes.T), shape))
    return np.ascontiguousarray(codes, dtype=">i8").view(f"V{8 * len(shape)}")[:, 0]


def membership(group: np.ndarray, n_groups: int) -> scipy.sparse.sparray:
    """The (n_groups, m) matrix that adds m items by group."""
    size = len(group)
    return scipy.sparse.csc_array((np.ones(size), group, np.arange(size + 1)), shape=(n_groups, size))


def reciprocal(values: np.ndarray) -> np.ndarray:
    """1/x, and 0 for a task with no weight."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)
