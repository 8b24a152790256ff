"""A posterior's whole weight tensor: the CP term, and all own terms that are coefficients of the basis.

Without features it is the tensor of the means. Walks and the effects of records, groups and times are no part of it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from tlmtl import backend
from tlmtl.core.decomposition import SummedTensor
from tlmtl.core.table import gathered_table
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.series import TimeTerm
from tlmtl.posterior.tables import Table, bare_keys
from tlmtl.posterior.terms import InterceptTerm, SlopeTerm
from tlmtl.posterior.two_parts import TwoParts

_WIDEST_PAIR = 200  # labels of its smaller dimension. Beyond that, a pair's intercepts count only in tasks with rows
_FAINT = 1e-4  # of the basis' largest singular value. Fainter directions would extrapolate wildly


class _Block(NamedTuple):
    """W columns of the tensor: functions of x, times the product of some tables, of width W or 1."""

    coefficients: np.ndarray  # (p, D or 1, W)
    tables: Sequence[Table]


class WeightTensor:
    """Its first mode is the basis at the reference inputs. A label in larger units is brought to the usual ones."""

    def __init__(self, posterior: Posterior, reference: np.ndarray, codes: np.ndarray) -> None:
        """`codes` (T, N) are the tasks that had rows."""
        self.posterior, self.codes, self._reference = posterior, codes, reference
        self._shape = [len(table.keys) for table in posterior.factors]

    @cached_property
    def label_units(self) -> list[np.ndarray]:
        """N of (Tₙ, 1), that multiply each factor's rows. Dividing by a small unit would blow up noise."""
        scales = (self.posterior.units_at(codes)[1] / self.posterior.scale for codes in self._labels)
        return [np.maximum(scale, 1)[:, None] for scale in scales]

    @cached_property
    def basis(self) -> np.ndarray:
        """(n, p), centred. Without features it is a single 1."""
        if not self._reference.shape[1]:
            return np.ones((1, 1))
        values = backend.to_numpy(self.posterior.basis.evaluate(self._reference))
        return np.asarray(values - values.mean(axis=0), float)

    def mean(self) -> tuple[np.ndarray, SummedTensor]:
        return self.averaged(range(self.posterior.n_draws))

    def averaged(self, draws: Sequence[int]) -> tuple[np.ndarray, SummedTensor]:
        """The mean of some draws, in the units of y, and the coefficients (p, W) of its first mode."""
        coefficients: list[np.ndarray] = []
        factors, columns, extra, width = [], [], [], 0
        for block, draw in ((block, draw) for block in self._blocks for draw in draws):
            left = _draw(block.coefficients, draw)
            by_label, rest = self._split(block.tables, draw, left.shape[1])
            if not (left.any() and (rest is not None or all(factor.any() for factor in by_label))) and coefficients:
                continue
            if rest is not None:
                columns.append(width + np.arange(rest.shape[1]))
                extra.append(rest)
            coefficients.append(np.broadcast_to(left, (len(left), by_label[0].shape[1])))
            factors.append(by_label)
            width += by_label[0].shape[1]
        joined, codes = np.hstack(coefficients) * self.posterior.scale / len(draws), self.codes[: None if extra else 0]
        return joined, SummedTensor(
            self.basis @ joined,
            tuple(
                np.hstack(each) / unit for each, unit in zip(zip(*factors, strict=True), self.label_units, strict=True)
            ),
            codes,
            np.concatenate([np.zeros(0, int), *columns]),
            np.hstack([np.zeros((len(codes), 0)), *extra]) / gathered_table(self.label_units, codes.T),
        )

    def _split(self, tables: Sequence[Table], draw: int, width: int) -> tuple[list[np.ndarray], np.ndarray | None]:
        """The product of some tables as a factor for each dimension, and what those miss in the tasks with rows."""

        def at(table: Table, codes: np.ndarray) -> np.ndarray:
            values, prior = _draw(table.values, draw), table.prior_mean[draw % len(table.prior_mean)]
            position = table.find(bare_keys(codes))
            return np.where(position[:, None] < 0, prior, values[position])

        factors, joint = [np.ones((size, width)) for size in self._shape], []
        for table in tables:
            mode = table.columns[0] if len(table.columns) == 1 and table.columns[0] >= 0 else 0
            factors[mode] = factors[mode] * at(table, self._labels[mode])
            joint += [table] * (len(table.columns) > 1 and min(table.columns) >= 0)
        if not joint:
            return factors, None
        exact = math.prod(at(table, self.codes) for table in tables)
        return factors, exact - gathered_table(factors, self.codes.T)

    @cached_property
    def _labels(self) -> list[np.ndarray]:
        """For each dimension, its labels as tasks (Tₙ, N) whose other labels are unknown."""
        modes = np.arange(len(self._shape))
        return [np.where(modes == mode, np.arange(size)[:, None], -1) for mode, size in enumerate(self._shape)]

    @cached_property
    def _blocks(self) -> list[_Block]:
        of_chance = self._chance(self.posterior.chance) if isinstance(self.posterior, TwoParts) else []
        return [*self._own_blocks(), *of_chance]

    def _chance(self, chance: Posterior) -> list[_Block]:
        """The log of the chance of a positive amount, as a line in its log odds, and in this basis."""
        turns = np.arange(max(len(self._reference), len(self.codes)))
        cells = turns % len(self._reference), self.codes[turns % len(self.codes)], None
        log_odds = chance.predict(self._reference, *cells, False)[0]
        (slope, level), *_ = np.linalg.lstsq(np.c_[log_odds, np.ones(len(log_odds))], log_expit(log_odds))
        theirs = WeightTensor(chance, self._reference, self.codes)
        change = slope * np.linalg.lstsq(self.basis, theirs.basis, _FAINT)[0]
        blocks = [_Block(np.tensordot(change, left, 1), tables) for left, tables in theirs._blocks]
        return blocks if self._reference.shape[1] else [*blocks, _Block(np.full((1, 1, 1), level), [])]

    def _own_blocks(self) -> list[_Block]:
        posterior, stretches = self.posterior, [_column(step, 1) for step in self.posterior.units]
        if self._reference.shape[1]:
            return [_Block(left, [*tables, *stretches]) for left, tables in self._weights()]
        cp, one = posterior.cp, np.ones((1, 1, 1))
        blocks = [_Block(cp.coefficients + cp.constant, posterior.factors), *self._intercepts()]
        shifts = [_Block(one, [_column(step, 0), *stretches[:n]]) for n, step in enumerate(posterior.units)]
        origin = _Block(one * posterior.origin / posterior.scale, [])
        return [*(_Block(left, [*tables, *stretches]) for left, tables in blocks), *shifts, origin]

    def _weights(self) -> Iterator[_Block]:
        posterior, basis = self.posterior, self.posterior.basis
        yield _Block(posterior.cp.coefficients, posterior.factors)
        for term in posterior.terms:
            if isinstance(term, SlopeTerm):
                yield _Block(term.projection[:, None], [term.table])
            elif isinstance(term, TimeTerm):
                rows = basis.warp.size + len(basis.ramps.column) + term.functions
                chosen = np.arange(len(posterior.basis_mean))[:, None, None] == rows
                yield _Block(chosen.astype(float), [term.table, *posterior.series_units])

    def _intercepts(self) -> Iterator[_Block]:
        for table in (term.table for term in self.posterior.terms if isinstance(term, InterceptTerm)):
            is_pair = len(table.columns) == 2 < len(self._shape) and min(table.columns) >= 0
            if is_pair and (width := min(self._shape[mode] for mode in table.columns)) <= _WIDEST_PAIR:
                yield _Block(np.ones((1, 1, width)), _by_each_label(table, self._shape))
            else:
                yield _Block(np.ones((1, 1, 1)), [table])


def _draw(values: np.ndarray, draw: int) -> np.ndarray:
    """Of values (·, D or 1, W)."""
    return np.asarray(values[:, draw % values.shape[1]], float)


def _column(table: Table, index: int) -> Table:
    return replace(table, values=table.values[:, :, [index]], prior_mean=table.prior_mean[:, [index]])


def _by_each_label(pair: Table, shape: Sequence[int]) -> list[Table]:
    """A matrix as the product of itself and the identity of its smaller dimension."""
    narrow, wide = np.argsort([shape[mode] for mode in pair.columns], kind="stable")
    size = shape[pair.columns[narrow]]
    matrix = np.zeros((shape[pair.columns[wide]], pair.values.shape[1], size), pair.values.dtype)
    matrix[pair.keys[:, wide], :, pair.keys[:, narrow]] = pair.values[:, :, 0]
    unseen = np.zeros((1, size))
    return [
        Table((pair.columns[side],), np.arange(len(values))[:, None], values, unseen, unseen)
        for side, values in ((wide, matrix), (narrow, np.eye(size)[:, None]))
    ]
