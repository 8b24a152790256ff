"""The tasks' level, and the products that the outer blocks need of the pool once the inner levels are integrated out.

Either the pool's residuals are formed row by row, or each task's rows give one Gram matrix and all else is algebra
on those. Tables that go with the `block_pairs` are (joint keys, W₁, W₂).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from tlmtl import device
from tlmtl.backend import Tensor
from tlmtl.core.keyed import Keyed
from tlmtl.core.partition import row_dots
from tlmtl.device import constant, diagonals, take
from tlmtl.inference.layout import Block, BlockPair, Layout
from tlmtl.inference.levels import Noise, WalkLevel, factorised
from tlmtl.model.design import Columns
from tlmtl.model.terms import OwnTerm

Outer = Callable[[list[Tensor]], list[Tensor]]  # from each outer block's sums (J, W, c) to its coefficients

_ROUNDING = 1e-14  # of a task's Gram matrix, over its diagonal


class ByRow:
    """`scales` (T, W) are the prior standard deviations of the tasks' level."""

    def __init__(self, layout: Layout, pool: Tensor, root: Tensor, walk: WalkLevel | None, scales: Tensor) -> None:
        self._layout, self._keyed, self.log_determinant = layout, dict[tuple[Block, Columns], Keyed](), 0.0
        pool = walk.extend(pool * root[:, None]) if walk else pool * root[:, None]
        if inner := layout.inner:
            self._inner = Keyed(layout.inner_keys, take(pool, inner.regressors, 1) * layout.inner_keys.spread(scales))
            self._covariance, self.log_determinant = _inverted(self._inner.grams())
        pool = self._extend(take(pool, layout.outer_regressors, 1), None)
        self._regressors = {block: _columns(pool, layout.among_outer[block]) for block in layout.outer}

    def residuals(self, values: Tensor, n_solved: int, outer: Outer, noise: Noise | None) -> Tensor:
        """What the tasks' level leaves of values that the walks have left, and the outer blocks of the first ones."""
        extended = self._extend(values, noise)
        if n_solved:
            designs, first = (
                [self._design(block, block.columns) for block in self._layout.outer],
                extended[:, :n_solved],
            )
            tables = outer([design.sums(first) for design in designs])
            first -= sum(design.times(table) for design, table in zip(designs, tables, strict=True))
        return extended

    def extended_regressors(self, terms: list[OwnTerm]) -> Tensor:
        """What the inner levels leave of those of some terms that all rows share."""
        block = next(block for block in self._layout.outer if terms[0] in block.terms)
        by_term = block.split(values := self._regressors[block])
        return device.library(values).hstack([by_term[term] for term in terms])

    def grams(self) -> Iterator[Tensor]:
        for first, second, columns, _ in self._layout.block_pairs:
            design = self._design(first, columns)
            yield design.grams() if first is second else design.sums(self._regressors[second])

    def leverage(self, covariances: Iterator[tuple[BlockPair, Tensor]]) -> Tensor:
        """The variance of what the tasks' level and the outer blocks fit to each extended row."""
        leverage: Tensor = 0
        if self._layout.inner:
            leverage += _joined(self._inner.forms(self._covariance), diagonals(self._covariance))
        for (first, second, columns, _), table in covariances:
            design = self._design(first, columns)
            if first is second:
                leverage += design.forms(table)
            else:
                leverage += 2 * row_dots(design.times(table), self._regressors[second])
        return leverage

    def _extend(self, values: Tensor, noise: Noise | None) -> Tensor:
        if not self._layout.inner:
            return values
        right = self._inner.sums(values)
        prior = noise(right.shape) if noise else 0.0
        coefficients = self._covariance @ (right + prior if noise else right)
        return _left(values, self._inner.times(coefficients), prior, coefficients)

    def _design(self, block: Block, columns: Columns) -> Keyed:
        if (block, columns) not in self._keyed:
            self._keyed[block, columns] = Keyed(self._layout.by(columns), self._regressors[block])
        return self._keyed[block, columns]


class ByTask:
    """The methods of `ByRow`. Coefficients b (T, w) of the pool X fit X · K b to the rows, and −gain · b to the priors.

    K keeps what the tasks' level does not take over. It is the identity but for that level's columns.
    """

    def __init__(self, layout: Layout, pool: Tensor, root: Tensor, walk: WalkLevel | None, scales: Tensor) -> None:
        self._layout, self._chunks, self._xp = layout, list[Keyed](), device.library(pool)
        for chunk in layout.chunks:
            values = take(pool, chunk.rows)
            values *= take(root, chunk.rows)[:, None]
            self._chunks.append(Keyed(chunk.keys, walk.chunk(chunk).extend(values) if walk else values))
        grams = self._xp.concatenate([one.grams() for one in self._chunks])
        diagonals(grams)[:] *= 1 + _ROUNDING
        self._own, self._scales = layout.inner_regressors, scales[:, :, None]
        right = self._scales * take(grams, self._own, 1)
        self._covariance, self.log_determinant = _inverted(take(right, self._own, 2) * self._scales.mT)
        self._gain = self._covariance @ right
        self._identity = self._xp.eye(pool.shape[1], dtype=pool.dtype, device=pool.device)
        self._kept = take(self._identity, self._own) - self._scales * self._gain  # those rows of K
        self._is_other = 1 - take(self._identity, self._own, 1).sum(axis=1, keepdims=True)
        # This sum of squares keeps its digits, where the shorter difference would lose them.
        self._grams = self._transposed(self._transposed(grams).mT) + self._gain.mT @ self._gain

    def residuals(self, values: Tensor, n_solved: int, outer: Outer, noise: Noise | None) -> Tensor:
        """It reads the pool twice, for both levels together."""
        layout, sums = self._layout, self._sums(values)
        right = self._scales * take(sums, self._own, 1)
        prior = noise(right.shape) if noise else 0 * right
        coefficients = self._covariance @ (right + prior)
        total = self._in_pool(coefficients)
        if n_solved:
            sums = self._transposed(sums[:, :, :n_solved]) - self._gain.mT @ prior[:, :, :n_solved]
            tables = outer([take(layout.of_tasks[one.columns].sum(sums), one.regressors, 1) for one in layout.outer])
            fitted = 0 * sums
            for block, table in zip(layout.outer, tables, strict=True):
                fitted[:, constant(block.regressors, table)] += layout.of_tasks[block.columns].spread(table)
            coefficients[:, :, :n_solved] -= self._gain @ fitted
            total[:, :, :n_solved] += self._times_kept(fitted)
        return _left(values, self._times(total), prior, coefficients)

    def extended_regressors(self, terms: list[OwnTerm]) -> Tensor:
        chosen = self._xp.hstack([take(self._identity, term.regressors, 1) for term in terms])
        chosen = self._xp.broadcast_to(chosen, (len(self._gain), *chosen.shape))
        return _joined(self._times(self._times_kept(chosen)), -self._gain @ chosen)

    def grams(self) -> Iterator[Tensor]:
        sums = {columns: keys.sum(self._grams) for columns, keys in self._layout.of_tasks.items()}
        for first, second, columns, _ in self._layout.block_pairs:
            yield take(take(sums[columns], first.regressors, 1), second.regressors, 2)

    def leverage(self, covariances: Iterator[tuple[BlockPair, Tensor]]) -> Tensor:
        layout, outer = self._layout, device.zeros(self._grams, *self._grams.shape)
        for (first, second, columns, _), table in covariances:  # a quadratic form needs no symmetry
            table = layout.of_tasks[columns].spread(table * (1 + (first is not second)))
            for rows, ours in first.runs:
                for others, theirs in second.runs:
                    outer[:, rows, others] += table[:, ours, theirs]
        of_priors = ((self._gain @ outer) * self._gain).sum(axis=2) + diagonals(self._covariance)
        own = constant(self._own, outer)
        outer[:, own] = self._kept @ outer
        outer.mT[:, own] = self._kept @ outer.mT + self._scales * self._in_pool(self._covariance).mT
        parts = [keyed.forms(outer[chunk.tasks]) for chunk, keyed in zip(layout.chunks, self._chunks, strict=True)]
        return _joined(take(self._xp.concatenate(parts), layout.from_chunks), of_priors)

    def _transposed(self, values: Tensor) -> Tensor:
        """Kᵀ values, for values (T, w, c)."""
        found = self._kept.mT @ take(values, self._own, 1)
        found += self._is_other * values
        return found

    def _times_kept(self, values: Tensor) -> Tensor:
        """K values."""
        found = self._is_other * values
        found[:, constant(self._own, found)] = self._kept @ values
        return found

    def _in_pool(self, coefficients: Tensor) -> Tensor:
        """Those of the tasks' level (T, W, c), in units of their priors, as coefficients (T, w, c) of the pool."""
        found = device.zeros(coefficients, len(coefficients), self._gain.shape[2], coefficients.shape[2])
        found[:, constant(self._own, found)] = self._scales * coefficients
        return found

    def _sums(self, values: Tensor) -> Tensor:
        chunks = zip(self._layout.chunks, self._chunks, strict=True)
        return self._xp.concatenate([keyed.sums(take(values, chunk.extended)) for chunk, keyed in chunks])

    def _times(self, table: Tensor) -> Tensor:
        chunks = zip(self._layout.chunks, self._chunks, strict=True)
        parts = [keyed.times(table[chunk.tasks]) for chunk, keyed in chunks]
        return take(self._xp.concatenate(parts), self._layout.from_chunks)


def _inverted(grams: Tensor) -> tuple[Tensor, Tensor]:
    """(I + gram)⁻¹, and the sum of the log determinants of I + gram."""
    roots, log_determinant = factorised(grams, diagonals(grams))
    return roots.mT @ roots, log_determinant


def _columns(values: Tensor, positions: Tensor) -> Tensor:
    return values[:, positions] if isinstance(positions, slice) else take(values, positions, 1)


def _left(values: Tensor, fitted: Tensor, prior: Tensor, coefficients: Tensor) -> Tensor:
    """The residuals of the rows, and then those of the priors."""
    xp, (n_tasks, width, n_columns) = device.library(values), coefficients.shape
    found = xp.empty((len(values) + n_tasks * width, n_columns), dtype=values.dtype, device=values.device)
    xp.subtract(values, fitted, out=found[: len(values)])
    found[len(values) :] = (prior - coefficients).reshape(n_tasks * width, n_columns)
    return found


def _joined(rows: Tensor, of_priors: Tensor) -> Tensor:
    flat = of_priors.reshape(len(of_priors) * of_priors.shape[1], *rows.shape[1:])
    return device.library(rows).concatenate([rows, flat])
