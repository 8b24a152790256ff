"""Which rows of a very large table the fit holds, and which it knows only by their sums.

A *stratum* is the rows of one task in one group. The fit holds the first whole records, in a pseudo-random order, and
at least as many records of each stratum as φ has axes: fewer rows are smaller than their sums. The order goes by the
features' values, so that neither the partitions nor the order of the rows or the columns changes the choice.
It also holds the first record at each bound of each feature, or a rare category would have no axis.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from tlmtl.core.observations import Observations
from tlmtl.core.partition import Partition, numbered
from tlmtl.core.source import RowSource
from tlmtl.inference import tuning
from tlmtl.kernels.samples import bounds, first_at_bounds
from tlmtl.memory import free_bytes
from tlmtl.model.copies import Copies, cells
from tlmtl.model.design import Design
from tlmtl.model.repeats import repeats_targets
from tlmtl.posterior.tables import combined, fingerprints

_SKETCH = 4096  # hashes, which count the distinct rows to about 2%
_LARGEST = np.iinfo(np.int64).max


class Selection(NamedTuple):
    """In each of C strata, the records past its limit are summed."""

    columns: np.ndarray  # (d,) the order in which the features are hashed
    strata: np.ndarray  # (C,) sorted
    limits: np.ndarray  # (C,)
    at_bounds: np.ndarray  # the records that are held all the same

    def stratum(self, rows: Observations) -> np.ndarray:
        """Each row's position among the C, or −1."""
        found = np.minimum(np.searchsorted(self.strata, own := _strata(rows)), len(self.strata) - 1)
        return np.where(self.strata[found] == own, found, -1)

    def is_summed(self, rows: Observations) -> np.ndarray:
        keys = _keys(rows, self.columns)
        is_past = keys[rows.record] > np.r_[self.limits, _LARGEST][self.stratum(rows)]
        return np.asarray(is_past & ~np.isin(keys, self.at_bounds)[rows.record])


class Rest(NamedTuple):
    """The rows that are not held."""

    source: RowSource  # of all rows
    selection: Selection
    n_rows: int  # that are summed
    sampling_weights: np.ndarray  # (C,) each stratum's rows over those that are held
    n_axes: int  # the most that φ may have
    largest_y: float


class Training(NamedTuple):
    held: Copies
    n_rows: int  # in all, copies included
    rest: Rest | None = None

    @classmethod
    def whole(cls, source: RowSource) -> Training:
        held = source.total(Copies.of, Copies.joined)
        return cls(held, int(held.number.sum()))

    @classmethod
    def of(cls, source: RowSource, is_linear: bool) -> Training:
        census = source.total(_Census.of, _Census.joined)
        n_rows, most = int(census.counts.sum()), free_bytes() / (tuning.BYTES_PER_ROW + 16 * len(census.checksums))
        if n_rows >= tuning.MIN_RATIO * tuning.HELD_ROWS and (rest := _rest(source, census, is_linear, most)):
            held = _gathered(source.map(partial(_held, rest.selection)), n_rows - rest.n_rows, most)
            if not repeats_targets(Design(held.rows, held.number)):  # or each run's mean error needs its rows
                return cls(held, n_rows, rest)
        return cls(_gathered(source, n_rows, most), n_rows)


def _rest(source: RowSource, census: _Census, is_linear: bool, most: float) -> Rest | None:
    """None unless sums would stand for most of the rows. At most so many can be held."""
    n_axes = int(np.clip(np.sqrt(tuning.SUMMED_ELEMENTS / len(census.strata)), *tuning.SUMMED_AXES))
    n_axes = min(n_axes, 2 * len(census.checksums)) if is_linear else n_axes  # each feature may have a flag of gaps
    quota, columns = max(n_axes, tuning.PILOT_ROWS_PER_LABEL), np.argsort(census.checksums, kind="stable")
    chosen = source.total(partial(_Chosen.of, columns, census.bounds, quota), partial(_Chosen.joined, quota, most))
    strata = Partition(np.searchsorted(census.strata, chosen.strata))
    n_held = strata.sum(chosen.counts)
    has_sums = census.counts - n_held > quota
    n_summed = int((census.counts - n_held)[has_sums].sum())
    if census.counts.sum() < tuning.MIN_RATIO * (census.counts.sum() - n_summed):
        return None
    is_early = chosen.are_early(quota)
    limits = chosen.records[is_early][Partition(strata.index[is_early]).first]
    selection = Selection(columns, census.strata[has_sums], limits[has_sums], chosen.at_bounds)
    return Rest(source, selection, n_summed, (census.counts / n_held)[has_sums], n_axes, census.largest_y)


def _gathered(source: RowSource, n_rows: int, most: float) -> Copies:
    """Where the rows are too many, copies may yet be few. The least of their hashes tell how many are distinct."""
    if n_rows > most:
        hashes = source.total(_least_hashes, lambda parts: np.unique(np.concatenate(parts))[:_SKETCH])
        _require_room(len(hashes) if len(hashes) < _SKETCH else _SKETCH * 2.0**64 / float(hashes[-1]), most)
    return source.total(Copies.of, Copies.joined)


def _least_hashes(rows: Observations) -> np.ndarray:
    return np.unique(combined([cells(rows), fingerprints(rows.y[:, None])]).view(np.uint64))[:_SKETCH]


def _require_room(n_rows: float, most: float) -> None:
    if n_rows > most:
        raise MemoryError(
            f"The fit must hold about {n_rows:,.0f} rows or more, and this machine's free memory has room for "
            f"{most:,.0f}. Sums can stand for the others only where each task in each group has many distinct rows of "
            "features. Name fewer or coarser tasks and groups, fit a sample of the rows, or fit the means of rows with "
            "the same features and labels, with their numbers as sample_weight."
        )


class _Census(NamedTuple):
    strata: np.ndarray  # sorted
    counts: np.ndarray  # of their rows
    checksums: np.ndarray  # (d,) of each feature's values
    bounds: np.ndarray  # (2, d)
    largest_y: float

    @classmethod
    def of(cls, rows: Observations) -> _Census:
        bits = np.ascontiguousarray(rows.inputs).view(np.int64)
        checksums = np.bincount(rows.record) @ (bits ^ bits >> 32)  # round numbers differ in their top bits alone
        return cls(*np.unique(_strata(rows), return_counts=True), checksums, bounds(rows.inputs), rows.y.max())

    @classmethod
    def joined(cls, parts: list[_Census]) -> _Census:
        strata, counts, checksums, limits, largest = zip(*parts, strict=True)
        distinct, index = np.unique(np.concatenate(strata), return_inverse=True)
        totals = np.bincount(index, np.concatenate(counts)), np.sum(checksums, axis=0)
        return cls(distinct, *totals, bounds(np.concatenate(limits)), max(largest))


class _Chosen(NamedTuple):
    """The pairs of a stratum and a record that are to be held, sorted. More rows can only drop some."""

    strata: np.ndarray
    records: np.ndarray
    counts: np.ndarray  # of their rows
    at_bounds: np.ndarray  # (3, d)

    @classmethod
    def of(cls, columns: np.ndarray, limits: np.ndarray, quota: int, rows: Observations) -> _Chosen:
        at_bounds = first_at_bounds(rows.inputs, limits, keys := _keys(rows, columns))
        return cls(_strata(rows), keys[rows.record], np.ones(len(rows)), at_bounds)._first(quota)

    @classmethod
    def joined(cls, quota: int, most: float, parts: list[_Chosen]) -> _Chosen:
        strata, records, counts, at_bounds = zip(*parts, strict=True)
        chosen = cls._make([*map(np.concatenate, (strata, records, counts)), np.min(at_bounds, axis=0)])._first(quota)
        _require_room(len(chosen.counts), most)
        return chosen

    def are_early(self, quota: int) -> np.ndarray:
        """Among all records, or in their stratum."""
        limit = max(_nth(np.unique(self.records), tuning.HELD_RECORDS), _nth(self.records, tuning.HELD_ROWS))
        return np.asarray((self.records <= limit) | (Partition(numbered(self.strata)).ranks < quota))

    def _first(self, quota: int) -> _Chosen:
        order = np.lexsort((self.records, self.strata))
        strata, records = self.strata[order], self.records[order]
        first = np.flatnonzero(np.r_[True, (strata[1:] != strata[:-1]) | (records[1:] != records[:-1])])
        pairs = _Chosen(strata[first], records[first], np.add.reduceat(self.counts[order], first), self.at_bounds)
        is_in = pairs.are_early(quota) | np.isin(pairs.records, self.at_bounds)
        return _Chosen(pairs.strata[is_in], pairs.records[is_in], pairs.counts[is_in], self.at_bounds)


def _nth(keys: np.ndarray, n: int) -> int:
    return int(np.partition(keys, n - 1)[n - 1]) if len(keys) >= n else _LARGEST


def _strata(rows: Observations) -> np.ndarray:
    return combined([*rows.codes.T, *([] if rows.groups is None else [rows.groups])])


def _keys(rows: Observations, columns: np.ndarray) -> np.ndarray:
    """Of the records."""
    return fingerprints(rows.inputs[:, columns])


def _held(selection: Selection, rows: Observations) -> Observations:
    return rows.take(np.flatnonzero(~selection.is_summed(rows)))
