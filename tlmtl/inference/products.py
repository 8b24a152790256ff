"""The tasks' level, and the products that the outer blocks need of the pool once the inner levels are integrated out.

Either the pool's residuals are formed row by row, or each task's rows give one Gram matrix and all else is algebra
on those. Tables that go with the `block_pairs` are (joint keys, W₁, W₂).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tlmtl.core.partition import Keyed, row_dots
from tlmtl.inference.layout import Block, BlockPair, Layout
from tlmtl.inference.levels import Noise, WalkLevel, factorised
from tlmtl.model.design import Columns

_ROUNDING = 1e-14  # of a task's Gram matrix, over its diagonal


class ByRow:
    def __init__(self, layout: Layout, pool: np.ndarray, root: np.ndarray, walk: WalkLevel | None) -> None:
        self._layout, self._keyed, self.log_determinant = layout, dict[tuple[Block, Columns], Keyed](), 0.0
        pool = walk.extend(pool * root[:, None]) if walk else pool * root[:, None]
        if inner := layout.inner:
            own = pool.take(inner.regressors, axis=1) * inner.scales()[layout.inner_keys.index]
            self._inner = Keyed(layout.inner_keys, own)
            self._covariance, self.log_determinant = _inverted(self._inner.grams())
        pool = self.extend(pool)
        self._regressors = {block: pool.take(block.regressors, axis=1) for block in layout.outer}

    def extend(self, values: np.ndarray, noise: Noise | None = None) -> np.ndarray:
        """What the tasks' level leaves of some values that the walks have been taken out of."""
        if not self._layout.inner:
            return values
        right = self._inner.sums(values)
        prior = noise(right.shape) if noise else 0.0
        coefficients = self._covariance @ (right + prior)
        return _joined(values - self._inner.times(coefficients), prior - coefficients)

    def grams(self) -> Iterator[np.ndarray]:
        return (
            self._design(one.first, one.columns).sums(self._regressors[one.second]) for one in self._layout.block_pairs
        )

    def sums(self, extended: np.ndarray) -> list[np.ndarray]:
        """(J, W, c) for each outer block."""
        return [self._design(block, block.columns).sums(extended) for block in self._layout.outer]

    def times(self, tables: list[np.ndarray]) -> np.ndarray | int:
        """The extended rows' values, for coefficients (J, W, c) of each outer block."""
        blocks = zip(self._layout.outer, tables, strict=True)
        return sum(self._design(block, block.columns).times(table) for block, table in blocks)

    def leverage(self, covariances: Iterator[tuple[BlockPair, np.ndarray]]) -> np.ndarray:
        """The variance of what the tasks' level and the outer blocks fit to each extended row."""
        leverage = np.zeros(len(self._layout.source))
        if self._layout.inner:
            leverage += _joined(self._inner.forms(self._covariance), _diagonals(self._covariance))
        for (first, second, columns, _), table in covariances:
            part = row_dots(self._design(first, columns).times(table), self._regressors[second])
            leverage += part if first is second else 2 * part
        return leverage

    def _design(self, block: Block, columns: Columns) -> Keyed:
        if (block, columns) not in self._keyed:
            self._keyed[block, columns] = Keyed(self._layout.by(columns), self._regressors[block])
        return self._keyed[block, columns]


class ByTask:
    """The methods of `ByRow`. Coefficients b (T, w) of the pool X fit X · K b to the rows, and −gain · b to the priors.

    K keeps what the tasks' level does not take over. It is the identity but for that level's columns.
    """

    def __init__(self, layout: Layout, pool: np.ndarray, root: np.ndarray, walk: WalkLevel | None) -> None:
        self._layout, self._chunks, size = layout, list[Keyed](), pool.shape[1]
        for chunk in layout.chunks:
            values = pool.take(chunk.rows, axis=0) * root[chunk.rows, None]
            self._chunks.append(Keyed(chunk.keys, walk.chunk(chunk).extend(values) if walk else values))
        grams = np.concatenate([one.grams() for one in self._chunks])
        _diagonals(grams)[:] *= 1 + _ROUNDING
        self._own = layout.inner.regressors if layout.inner else np.zeros(0, int)
        self._scales = (layout.inner.scales() if layout.inner else grams[:, 0, :0])[:, :, None]
        right = self._scales * grams.take(self._own, axis=1)
        self._covariance, self.log_determinant = _inverted(right.take(self._own, axis=2) * self._scales.mT)
        self._gain = self._covariance @ right
        self._kept = np.eye(size)[self._own] - self._scales * self._gain  # those rows of K
        # This sum of squares keeps its digits, where the shorter difference would lose them.
        self._grams = self._transposed(self._transposed(grams).mT) + self._gain.mT @ self._gain

    def extend(self, values: np.ndarray, noise: Noise | None = None) -> np.ndarray:
        if not self._layout.inner:
            return values
        right = self._scales * self._sums(values).take(self._own, axis=1)
        prior = noise(right.shape) if noise else 0.0
        coefficients = self._covariance @ (right + prior)
        return _joined(values - self._times(self._in_pool(coefficients)), prior - coefficients)

    def grams(self) -> Iterator[np.ndarray]:
        sums = {columns: keys.sum(self._grams) for columns, keys in self._layout.of_tasks.items()}
        for first, second, columns, _ in self._layout.block_pairs:
            yield sums[columns].take(first.regressors, axis=1).take(second.regressors, axis=2)

    def sums(self, extended: np.ndarray) -> list[np.ndarray]:
        of_priors = extended[len(self._layout.inner_keys.index) :].reshape(*self._gain.shape[:2], extended.shape[1])
        sums, keys = self._transposed(self._sums(extended)) - self._gain.mT @ of_priors, self._layout.of_tasks
        return [keys[block.columns].sum(sums).take(block.regressors, axis=1) for block in self._layout.outer]

    def times(self, tables: list[np.ndarray]) -> np.ndarray | int:
        if not tables:
            return 0
        total = np.zeros((*self._grams.shape[:2], tables[0].shape[2]))
        for block, table in zip(self._layout.outer, tables, strict=True):
            total[:, block.regressors] += table[self._layout.of_tasks[block.columns].index]
        of_priors, total[:, self._own] = -self._gain @ total, self._kept @ total
        return _joined(self._times(total), of_priors)

    def leverage(self, covariances: Iterator[tuple[BlockPair, np.ndarray]]) -> np.ndarray:
        keys, outer = self._layout.of_tasks, np.zeros(self._grams.shape)
        for (first, second, columns, _), table in covariances:  # a quadratic form needs no symmetry
            table = (table * (1 + (first is not second))).take(keys[columns].index, axis=0)
            for rows, ours in first.runs:
                for others, theirs in second.runs:
                    outer[:, rows, others] += table[:, ours, theirs]
        of_priors = np.einsum("tvw,tvw->tv", self._gain @ outer, self._gain) + _diagonals(self._covariance)
        outer[:, self._own] = self._kept @ outer
        outer.mT[:, self._own] = self._kept @ outer.mT + self._scales * self._in_pool(self._covariance).mT
        leverage = np.empty(len(self._layout.inner_keys.index))
        for chunk, keyed in zip(self._layout.chunks, self._chunks, strict=True):
            leverage[chunk.extended] = keyed.forms(outer[chunk.tasks])
        return _joined(leverage, of_priors)

    def _transposed(self, values: np.ndarray) -> np.ndarray:
        """Kᵀ values, for values (T, w, c)."""
        found, others = self._kept.mT @ values[:, self._own], np.setdiff1d(np.arange(values.shape[1]), self._own)
        found[:, others] += values[:, others]
        return np.asarray(found)

    def _in_pool(self, coefficients: np.ndarray) -> np.ndarray:
        """Those of the tasks' level (T, W, c), in units of their priors, as coefficients (T, w, c) of the pool."""
        found = np.zeros((len(coefficients), self._gain.shape[2], coefficients.shape[2]))
        found[:, self._own] = self._scales * coefficients
        return found

    def _sums(self, values: np.ndarray) -> np.ndarray:
        chunks = zip(self._layout.chunks, self._chunks, strict=True)
        return np.concatenate([keyed.sums(values.take(chunk.extended, axis=0)) for chunk, keyed in chunks])

    def _times(self, table: np.ndarray) -> np.ndarray:
        values = np.empty((len(self._layout.inner_keys.index), table.shape[2]))
        for chunk, keyed in zip(self._layout.chunks, self._chunks, strict=True):
            values[chunk.extended] = keyed.times(table[chunk.tasks])
        return values


def _inverted(grams: np.ndarray) -> tuple[np.ndarray, float]:
    """(I + gram)⁻¹, and the sum of the log determinants of I + gram."""
    if not grams.size:
        return grams, 0.0
    roots, log_determinant = factorised(grams, _diagonals(grams))
    return roots.mT @ roots, log_determinant


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("jww->jw", matrices))


def _joined(rows: np.ndarray, of_priors: np.ndarray) -> np.ndarray:
    return np.concatenate([rows, of_priors.reshape(len(of_priors) * of_priors.shape[1], *rows.shape[1:])])
