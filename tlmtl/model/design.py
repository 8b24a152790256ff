"""The training rows, and the ways in which they share labels, records and groups."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tlmtl.core.observations import Observations, concatenated, recode
from tlmtl.core.partition import Partition, numbered
from tlmtl.kernels.cycles import positions
from tlmtl.kernels.time import TimeBasis
from tlmtl.posterior.tables import GROUP, RECORD, TIME, cell_keys, combined

Columns = tuple[int, ...]  # parts of a row's key: positions of task dimensions, cycles, TIME, RECORD and GROUP


def in_order_of_values(rows: Observations, count: np.ndarray) -> tuple[Observations, np.ndarray]:
    """The inputs and the rows in a pseudo-random order that only the ranks of their values decide.

    Samples, blocks and kernel centres are taken in this order. So they owe nothing to the order of the rows or the
    columns, to the names of the labels, or to the units. Hashes are added, since a sum has no order.
    """

    def summed(index: np.ndarray, hashes: np.ndarray) -> np.ndarray:
        sums = np.zeros(index.max() + 1, np.int64)
        np.add.at(sums, index, hashes)
        return sums

    of_row = combined([numbered(rows.y)])
    of_targets = summed(rows.record, of_row)
    of_record = of_targets.copy()
    for rank in map(numbered, rows.inputs.T):
        of_record += combined([rank, np.full(len(rank), combined([rank, of_targets]).sum())])
    of_row = combined([of_row, of_record[rows.record]])
    for _ in range(2):  # rows that are alike differ by the other rows of their labels, and then by those rows' labels
        of_row = combined([of_row, np.sum([combined([summed(label, of_row)[label]]) for label in rows.codes.T], 0)])
    by_record = np.argsort(of_record)
    rows = replace(rows, inputs=rows.inputs[by_record], record=np.argsort(by_record)[rows.record])
    order = np.lexsort((of_row, rows.record))
    return rows.take(order), count[order]


def with_labels_in_order(rows: Observations) -> tuple[Observations, list[np.ndarray]]:
    """Labels numbered by where their rows stand, and each dimension's old code for every new one.

    Their names then decide no order of summation, whose rounding can lead a fit to another local optimum.
    """
    last_rows = (Partition(codes, size).first for codes, size in zip(rows.codes.T, rows.shape, strict=True))
    old_codes = [np.argsort(one, kind="stable") for one in last_rows]
    return replace(rows, codes=recode(rows.codes, list(map(np.argsort, old_codes)))), old_codes


class Design:
    """m rows over n distinct inputs and T tasks. A partition is named by the parts of a row's key that it goes by."""

    n_summed = 0  # the rows that its pseudo-rows stand for
    _observed: Design | None = None

    def __init__(
        self, rows: Observations, count: np.ndarray, time: TimeBasis | None = None, cycles: Sequence[str] = ()
    ) -> None:
        self.rows, self.count, self.modes, self._time = rows, count, tuple(range(len(rows.shape))), time
        self.cycles = {TIME - 1 - index: cycle for index, cycle in enumerate(cycles)}
        keys = cell_keys(rows.inputs, rows.record, rows.codes, rows.groups, time.column if time else None).T
        in_cycles = [positions(cycle, time, rows.inputs)[rows.record] for cycle in cycles[::-1] if time]
        self._keys = np.array([*keys[:TIME], *in_cycles, *keys[TIME:]])
        self._partitions: dict[Columns, Partition] = {
            (RECORD,): Partition(rows.record),
            **{(mode,): Partition(rows.codes[:, mode], size) for mode, size in enumerate(rows.shape)},
        }
        self._groupings: dict[tuple[Columns, Columns], Partition] = {}
        self.records, self.groups = self.by((RECORD,)), None if rows.groups is None else self.by((GROUP,))
        self.tasks, self.task_codes = self.by(self.modes), self.keys(self.modes)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: np.ndarray) -> Design:
        return Design(self.rows.take(rows), self.count[rows], self._time, [*self.cycles.values()])

    @property
    def observed(self) -> Design:
        """Of the first rows: those that are not pseudo-rows."""
        return self._observed or self

    def with_pseudo_rows(self, copied: np.ndarray, n_summed: int) -> Design:
        """Each has the labels and the group of one of these rows, and a record of its own. They stand for so many."""
        inputs = self.rows.inputs[self.rows.record[copied]]
        copies = replace(self.rows.take(copied), inputs=inputs, record=np.arange(len(copied)))
        design = Design(concatenated([self.rows, copies]), np.r_[self.count, np.zeros(len(copied))])
        design._keys[RECORD, len(self) :], design._observed = combined([copies.record]), self
        design.n_summed = n_summed
        return design

    def ungrouped(self, shares: np.ndarray) -> Design:
        """Without groups, and where each row counts for this share of itself."""
        rows = replace(self.rows, weight=self.rows.weight * shares, groups=None)
        return Design(rows, self.count * shares, self._time, [*self.cycles.values()])

    def with_rows(self, rows: Observations) -> Design:
        """For rows that have the same keys."""
        other = copy.copy(self)
        other.rows = rows
        return other

    def spaced(self, most: int) -> np.ndarray:
        """The positions of at most so many rows, evenly spaced."""
        return np.arange(0, len(self), 1 + len(self) // most)

    def by(self, columns: Columns) -> Partition:
        if columns not in self._partitions:
            key = combined([self._keys[column] for column in columns]) if columns else np.zeros(len(self))
            self._partitions[columns] = Partition(numbered(key))
        return self._partitions[columns]

    def by_size(self, modes: Iterable[int]) -> list[int]:
        """The largest first. Whatever goes by dimensions in turn takes this order, and not the user's."""
        return sorted(modes, key=lambda mode: (-self.rows.shape[mode], self.by((mode,)).first.sum()))

    def keys(self, columns: Columns) -> np.ndarray:
        """What each key of a partition stands for, (J, columns)."""
        if not columns:
            return np.zeros((1, 0), np.int64)
        if len(columns) == 1 and columns[0] >= 0:
            return np.arange(len(self.by(columns)))[:, None]
        return np.stack([self._keys[column][self.by(columns).first] for column in columns], axis=1)

    def parents(self, columns: Columns, coarser: Columns) -> np.ndarray:
        """The key of a coarser partition that each key of one lies in, (J,)."""
        if len(coarser) == 1 and coarser[0] >= 0 and coarser[0] in columns:
            return self.keys(columns)[:, columns.index(coarser[0])]
        return self.by(coarser).index[self.by(columns).first]

    def grouping(self, columns: Columns, coarser: Columns) -> Partition:
        """The keys of one partition, by their `parents`."""
        if (columns, coarser) not in self._groupings:
            self._groupings[columns, coarser] = Partition(self.parents(columns, coarser), len(self.by(coarser)))
        return self._groupings[columns, coarser]

    def are_alike(self, columns: Columns, others: Columns) -> bool:
        """Whether two partitions are one under two names."""
        one, other = self.by(columns), self.by(others)
        return one.lies_within(other) and other.lies_within(one)
