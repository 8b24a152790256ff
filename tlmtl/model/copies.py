"""Exact copies of a row, as one row that stands for them all."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlmtl.core.observations import Observations, concatenated
from tlmtl.core.partition import numbered
from tlmtl.likelihoods import Family
from tlmtl.posterior.tables import combined, fingerprints


class Copies(NamedTuple):
    rows: Observations  # the distinct ones, each with the total weight of its copies
    number: np.ndarray  # (m,) of those
    usual_weight: np.ndarray  # (m,) the weighted mean of their weights

    @classmethod
    def of(cls, rows: Observations) -> Copies:
        return cls(rows, np.ones(len(rows)), rows.weight)._merged()

    @classmethod
    def joined(cls, parts: list[Copies]) -> Copies:
        all_rows, *others = zip(*parts, strict=True)
        rows = concatenated(all_rows)
        _, first, record = np.unique(fingerprints(rows.inputs), return_index=True, return_inverse=True)
        rows = replace(rows, inputs=rows.inputs[first], record=record[rows.record])
        return cls(rows, *map(np.concatenate, others))._merged()

    def _merged(self) -> Copies:
        rows, cell = self.rows, cells(self.rows)
        order = np.lexsort((rows.weight, rows.y, cell, rows.record))
        cell, y, weight = cell[order], rows.y[order], rows.weight[order]
        first = np.flatnonzero(np.r_[True, (cell[1:] != cell[:-1]) | (y[1:] != y[:-1])])
        total, number = np.add.reduceat(weight, first), np.add.reduceat(self.number[order], first)
        shares = weight / total.repeat(np.diff(first, append=len(y)))
        usual = np.add.reduceat(shares * self.usual_weight[order], first)
        return Copies(replace(rows.take(order[first]), weight=total), number, usual)

    def counted(self, family: type[Family] = Family) -> tuple[Observations, np.ndarray]:
        """The rows with their weights rescaled, and the number of observations (m,) that each stands for.

        Only the weights' ratios matter. For counts and classes they are scaled to add up to Kish's effective number of
        rows, or uneven ones would pass for signal. Otherwise a row is one precise observation, unless the target is
        rounded so coarsely that replicates agree by chance.
        """
        rows, count = self.rows, np.ones(len(self.rows))
        weight = rows.weight / np.average(self.usual_weight, weights=rows.weight / rows.weight.max())
        if (np.diff(cells(rows)) == 0).any():
            value = numbered(rows.y)
            count = np.where(np.bincount(value)[value] > 1, self.number, 1.0)
        count = np.where(family.is_atom(rows.y), weight, count)
        return replace(rows, weight=weight * (count.sum() / weight.sum())), count

    def repeated(self, most: int) -> Observations:
        """The copies again. If they are over so many, each row's are thinned in proportion, but one stays."""
        times = np.ceil(self.number * min(most / self.number.sum(), 1)).astype(int)
        return replace(self.rows, weight=self.rows.weight / self.number).take(np.arange(len(times)).repeat(times))


def cells(rows: Observations) -> np.ndarray:
    """A hash of all that a row has but y and its weight."""
    groups = np.zeros(len(rows), int) if rows.groups is None else rows.groups
    cell = combined([fingerprints(rows.inputs)[rows.record], groups, *rows.codes.T])
    return cell if rows.exposure is None else combined([cell, fingerprints(rows.exposure[:, None])])
