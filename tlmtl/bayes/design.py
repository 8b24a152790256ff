"""The training rows, and the ways in which they share labels, records and groups."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from tlmtl import backend
from tlmtl.core.grid import Grid, grid_of, number_tasks, task_keys
from tlmtl.core.observations import Observations
from tlmtl.core.partition import Partition
from tlmtl.likelihoods import Family
from tlmtl.posterior.tables import GROUP, RECORD, combined, fingerprints

Columns = tuple[int, ...]  # parts of a row's key: positions of task dimensions, RECORD and GROUP


def merge_copies(rows: Observations, family: type[Family] = Family) -> tuple[Observations, np.ndarray]:
    """The rows in an order that their values fix, and the number of observations (m,) that each stands for.

    Exact copies become one row with their total weight, so a weight of 2 is a repeated row. It is then one precise
    observation, unless the target is discrete: there, replicates agree by chance, and whole weights are frequencies.
    At a family's atoms, such as counts or the zeros among amounts, every weight is a frequency. It is scaled as the
    other rows' weights are or, if there are none and it is not whole, to a mean of 1.
    """
    groups = np.zeros(len(rows), int) if rows.groups is None else rows.groups
    cell = combined([fingerprints(rows.inputs)[rows.record], groups, *rows.codes.T])
    if rows.exposure is not None:
        cell = combined([cell, fingerprints(rows.exposure[:, None])])
    order = np.lexsort((rows.weight, rows.y, cell, rows.record))
    cell, y = cell[order], rows.y[order]
    first = np.flatnonzero(np.r_[True, (cell[1:] != cell[:-1]) | (y[1:] != y[:-1])])
    weight, count = np.add.reduceat(rows.weight[order], first), np.ones(len(first))
    is_atom, are_whole = family.is_atom(y[first]), (weight % 1 == 0).all()
    if is_atom.all():
        count = weight if are_whole else weight / rows.weight.mean()
    else:
        if (np.diff(cell[first]) == 0).any() and are_whole:
            value = numbered(y[first])
            count = np.where(np.bincount(value)[value] > 1, weight, 1)
        count[is_atom] = weight[is_atom] * (count[~is_atom].sum() / weight[~is_atom].sum())
    return replace(rows.take(order[first]), weight=weight * (count.sum() / weight.sum())), count


class Design:
    """m rows over n distinct inputs. A partition is named by the parts of a row's key that it goes by."""

    def __init__(self, rows: Observations, count: np.ndarray, whole: Design | None = None) -> None:
        """`whole` is a design that has these rows among others, and whose tasks this one keeps."""
        self.rows, self.count, self.modes = rows, count, tuple(range(len(rows.shape)))
        if whole is None:
            self.task_codes, task = number_tasks(rows.codes, rows.shape)
        else:
            self.task_codes = whole.task_codes
            task = np.searchsorted(task_keys(whole.task_codes, rows.shape), task_keys(rows.codes, rows.shape))
        groups = np.broadcast_to(-1, len(rows)) if rows.groups is None else rows.groups
        self._keys = [*rows.codes.T, fingerprints(rows.inputs)[rows.record], groups]
        self._partitions: dict[Columns, Partition] = {
            (RECORD,): Partition(rows.record),
            self.modes: Partition(task, len(self.task_codes)),
            **{(mode,): Partition(rows.codes[:, mode], size) for mode, size in enumerate(rows.shape)},
        }
        self.tasks, self.records = self.by(self.modes), self.by((RECORD,))
        self.groups = None if rows.groups is None else self.by((GROUP,))
        self.nested: list[list[int]] = whole.nested if whole else [self._nested_in(mode) for mode in self.modes]
        self._repeated: dict[int, Design] = {}
        self._grids: dict[str, Grid] = {}
        self.missing, self.ones = np.isnan(rows.inputs), np.ones((len(rows), 1))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: np.ndarray) -> Design:
        return Design(self.rows.take(rows), self.count[rows], self)

    def thinned_rows(self, most: int) -> Observations:
        """At most so many rows, evenly spaced."""
        return self.rows.take(np.arange(0, len(self), 1 + len(self) // most))

    def repeated_tasks(self, count: int) -> Design:
        """One that has just so many rows of each task in turn, and nothing but their labels."""
        if count not in self._repeated:
            codes = self.task_codes.repeat(count, axis=0)
            ones, record = np.ones(len(codes)), np.zeros(len(codes), int)
            rows = Observations(np.zeros((1, 0)), record, codes, self.rows.shape, ones, ones)
            self._repeated[count] = Design(rows, ones, self)
        return self._repeated[count]

    def by(self, columns: Columns) -> Partition:
        if columns not in self._partitions:
            key = combined([self._keys[column] for column in columns]) if columns else np.zeros(len(self))
            self._partitions[columns] = Partition(numbered(key))
        return self._partitions[columns]

    def keys(self, columns: Columns) -> np.ndarray:
        """What each key of a partition stands for, (J, columns)."""
        partition = self.by(columns)
        if not columns:
            return np.zeros((1, 0), np.int64)
        if len(columns) == 1 and columns[0] >= 0:
            return np.arange(len(partition))[:, None]
        if columns == self.modes:
            return self.task_codes
        return np.stack([self._keys[column][partition.first] for column in columns], axis=1)

    def table(self, factors: list[np.ndarray], without: int | None = None) -> np.ndarray:
        """u_t for each task, (T, K), perhaps leaving out one dimension's factor."""
        return backend.as_numpy(self.grid.table([backend.tensor(factor) for factor in factors], without))

    @cached_property
    def records_in_groups(self) -> Partition:
        """The rows that share both a record and a group."""
        if self.groups is None:
            return self.records
        return Partition(numbered(self.records.index.astype(np.int64) * len(self.groups) + self.groups.index))

    @property
    def grid(self) -> Grid:
        """For the active backend, which may not be that of the warm-up."""
        if (name := backend.name()) not in self._grids:
            self._grids[name] = grid_of(self.task_codes, self.rows.shape)
        return self._grids[name]

    def _nested_in(self, mode: int) -> list[int]:
        """Dimensions whose labels each lie within one of the next, as stores do in regions, ending with this one."""
        chain = [mode]
        for inner in sorted(self.modes, key=lambda other: self.rows.shape[other]):
            if inner not in chain and self.by((inner,)).lies_within(self.by((chain[0],))):
                chain.insert(0, inner)
        return chain


class Labels(Partition):
    """The T tasks by their label in one dimension."""

    def __init__(self, design: Design, mode: int) -> None:
        super().__init__(design.task_codes[:, mode], design.rows.shape[mode])
        self._design, self._mode = design, mode

    def sum(self, values: np.ndarray) -> np.ndarray:
        design = self._design
        return backend.as_numpy(design.grid.sum_by_label(backend.tensor(values), design.rows.shape, self._mode))


def numbered(keys: np.ndarray) -> np.ndarray:
    """Each key's position among the sorted distinct keys."""
    return np.unique(keys, return_inverse=True)[1]
