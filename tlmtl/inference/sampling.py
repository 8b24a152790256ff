"""Which rows of a very large table the fit holds, and which it knows only by their sums.

A *stratum* is the rows of one task in one group. The fit holds the first whole records, in a pseudo-random order, and
at least as many records of each stratum as φ has axes: fewer rows are smaller than their sums. The order goes by the
features' values, so that neither the partitions nor the order of the rows or the columns changes the choice.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from tlmtl.core.observations import Observations
from tlmtl.core.partition import Partition, numbered
from tlmtl.core.source import RowSource
from tlmtl.inference import tuning
from tlmtl.memory import free_bytes
from tlmtl.model.copies import Copies
from tlmtl.model.design import Design
from tlmtl.model.repeats import repeats_targets
from tlmtl.posterior.tables import combined, fingerprints

_LARGEST = np.iinfo(np.int64).max


class Selection(NamedTuple):
    """In each of C strata, the records past its limit are summed."""

    columns: np.ndarray  # (d,) the order in which the features are hashed
    strata: np.ndarray  # (C,) sorted
    limits: np.ndarray  # (C,)

    def stratum(self, rows: Observations) -> np.ndarray:
        """Each row's position among the C, or −1."""
        found = np.minimum(np.searchsorted(self.strata, own := _strata(rows)), len(self.strata) - 1)
        return np.where(self.strata[found] == own, found, -1)

    def is_summed(self, rows: Observations) -> np.ndarray:
        return np.asarray(_record_keys(rows, self.columns) > np.r_[self.limits, _LARGEST][self.stratum(rows)])


class Summed(NamedTuple):
    source: RowSource  # of all rows
    selection: Selection
    gains: np.ndarray  # (C,) each stratum's rows over those that are held
    n_axes: int  # the most that φ may have
    largest_y: float


class Training(NamedTuple):
    held: Copies
    n_rows: int  # in all, copies included
    summed: Summed | None = None

    @classmethod
    def whole(cls, source: RowSource) -> Training:
        held = source.total(Copies.of, Copies.joined)
        return cls(held, int(held.number.sum()))

    @classmethod
    def of(cls, source: RowSource, is_linear: bool) -> Training:
        """Sums are used only where they stand for most of the rows."""
        census = source.total(_Census.of, _Census.joined)
        if (n_rows := int(census.counts.sum())) < tuning.MIN_GAIN * tuning.HELD_ROWS:
            return cls.whole(source)
        n_axes = int(np.clip(np.sqrt(tuning.SUMMED_ELEMENTS / len(census.strata)), *tuning.SUMMED_AXES))
        n_axes = min(n_axes, 2 * len(census.checksums)) if is_linear else n_axes  # each feature may have a flag of gaps
        quota, columns = max(n_axes, tuning.PILOT_ROWS_PER_LABEL), np.argsort(census.checksums, kind="stable")
        most = free_bytes() / (tuning.BYTES_PER_ROW + 16 * len(columns))
        units = source.total(partial(_Units.of, columns, quota), partial(_Units.joined, quota, most))

        strata = Partition(np.searchsorted(census.strata, units.strata))
        n_held = strata.sum(units.counts)
        has_sums = census.counts - n_held > quota
        if n_rows < tuning.MIN_GAIN * np.where(has_sums, n_held, census.counts).sum():
            return cls.whole(source)
        selection = Selection(columns, census.strata[has_sums], units.records[strata.first][has_sums])
        held = source.map(partial(_held, selection)).total(Copies.of, Copies.joined)
        if repeats_targets(Design(held.rows, held.number)):  # each run's mean error needs its rows
            return cls.whole(source)
        gains = (census.counts / n_held)[has_sums]
        return cls(held, n_rows, Summed(source, selection, gains, n_axes, census.largest_y))


class _Census(NamedTuple):
    strata: np.ndarray  # sorted
    counts: np.ndarray  # of their rows
    checksums: np.ndarray  # (d,) of each feature's values
    largest_y: float

    @classmethod
    def of(cls, rows: Observations) -> _Census:
        bits = np.ascontiguousarray(rows.inputs).view(np.int64)
        checksums = np.bincount(rows.record) @ (bits ^ bits >> 32)  # round numbers differ in their top bits alone
        return cls(*np.unique(_strata(rows), return_counts=True), checksums, rows.y.max())

    @classmethod
    def joined(cls, parts: list[_Census]) -> _Census:
        strata, counts, checksums, largest = zip(*parts, strict=True)
        distinct, index = np.unique(np.concatenate(strata), return_inverse=True)
        return cls(distinct, np.bincount(index, np.concatenate(counts)), np.sum(checksums, axis=0), max(largest))


class _Units(NamedTuple):
    """The pairs of a stratum and a record that are to be held, sorted. More rows can only drop some."""

    strata: np.ndarray
    records: np.ndarray
    counts: np.ndarray  # of their rows

    @classmethod
    def of(cls, columns: np.ndarray, quota: int, rows: Observations) -> _Units:
        return cls(_strata(rows), _record_keys(rows, columns), np.ones(len(rows)))._first(quota)

    @classmethod
    def joined(cls, quota: int, most: float, parts: list[_Units]) -> _Units:
        units = cls(*map(np.concatenate, zip(*parts, strict=True)))._first(quota)
        if len(units.counts) > most:
            raise MemoryError(
                f"The fit must hold up to {quota:,} rows of each task in each group, and those are over {most:,.0f}, "
                "which is all that this machine's free memory has room for. Name fewer or coarser tasks and groups, "
                "fit on a sample of the rows, or fit TensorLSSVR."
            )
        return units

    def _first(self, quota: int) -> _Units:
        order = np.lexsort((self.records, self.strata))
        strata, records = self.strata[order], self.records[order]
        first = np.flatnonzero(np.r_[True, (strata[1:] != strata[:-1]) | (records[1:] != records[:-1])])
        strata, records, counts = strata[first], records[first], np.add.reduceat(self.counts[order], first)
        limit = max(_nth(np.unique(records), tuning.HELD_RECORDS), _nth(records, tuning.HELD_ROWS))
        is_in = (records <= limit) | (Partition(numbered(strata)).ranks < quota)
        return _Units(strata[is_in], records[is_in], counts[is_in])


def _nth(keys: np.ndarray, n: int) -> int:
    return int(np.partition(keys, n - 1)[n - 1]) if len(keys) >= n else _LARGEST


def _strata(rows: Observations) -> np.ndarray:
    return combined([*rows.codes.T, *([] if rows.groups is None else [rows.groups])])


def _record_keys(rows: Observations, columns: np.ndarray) -> np.ndarray:
    return np.asarray(fingerprints(rows.inputs[:, columns])[rows.record])


def _held(selection: Selection, rows: Observations) -> Observations:
    return rows.take(np.flatnonzero(~selection.is_summed(rows)))
