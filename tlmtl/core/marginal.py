"""Integrating out terms that have separate coefficients for each key, by whitening the rows.

If r = Zθ + e with standard normal θ and e, then R r is standard normal too, where RᵀR = (I + ZZᵀ)⁻¹. So least squares
on whitened rows is inference with θ integrated out. R mixes only the rows of one key. A batch of keys
works with the smaller of ZᵀZ and ZZᵀ.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from tlmtl import backend
from tlmtl.core.by_key import ALL, Index, Matrix, at, products
from tlmtl.core.conjugate import spectrum
from tlmtl.core.partition import NO_FACTORS, Batch, Partition
from tlmtl.kernels.bases import row_blocks
from tlmtl.native import native

_JITTER = 1e-13  # of the diagonal
_MOST_COPIED = 10_000_000  # elements. A larger design is gathered anew at each use, a batch at a time

AtRows = Callable[[Index], np.ndarray]  # gives some rows of a matrix, in new memory


class _Primal:
    """A batch with more rows than coefficients. With G = I + ZᵀZ = LLᵀ, Andrews' root is R = I − Z (G + L)⁻¹ Zᵀ."""

    def __init__(self, design: np.ndarray) -> None:
        self._gram = _plus_identity(design.mT @ design)
        self._root = backend.as_numpy(backend.inverse_cholesky(self._gram))
        self._gain: np.ndarray | None = None  # a draw does without it

    def whiten(self, values: np.ndarray, gather: Callable[[], np.ndarray], transposed: bool) -> np.ndarray:
        if self._gain is None:  # (G + L)⁻¹ = (L + I)⁻ᵀ L⁻¹
            self._gain = _product(backend.as_numpy(backend.inverse_cholesky(self._gram, 1.0)).mT, self._root)
            del self._gram
        design = gather()
        values -= _product(design, _product(self._gain.mT if transposed else self._gain, design.mT @ values))
        return values

    def noise(self, rng: np.random.Generator) -> float:
        """Its draw needs none."""
        return 0.0

    def draw(self, design: np.ndarray, residual: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """L⁻ᵀ (L⁻¹ Zᵀ r + scores) has the mean G⁻¹ Zᵀ r and the covariance G⁻¹."""
        return _product(self._root.mT, _product(self._root, design.mT @ residual) + scores)


class _Dual:
    """A batch with fewer rows than coefficients. With I + ZZᵀ = LLᵀ, R = L⁻¹."""

    def __init__(self, design: np.ndarray) -> None:
        self._root = backend.as_numpy(backend.inverse_cholesky(_plus_identity(design @ design.mT)))

    def whiten(self, values: np.ndarray, gather: Callable[[], np.ndarray], transposed: bool) -> np.ndarray:
        return _product(self._root.mT if transposed else self._root, values)

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((*self._root.shape[:2], 1))

    def draw(self, design: np.ndarray, residual: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """By Matheron's rule: a prior draw, plus the posterior mean for what it leaves of a residual with `noise`."""
        return scores + _product(design.mT, _product(self._root.mT, _product(self._root, residual - design @ scores)))


class _System(NamedTuple):
    batch: Batch
    gather: Callable[[], np.ndarray]  # gives Z, (b, s, W)
    form: _Primal | _Dual


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left * right if left.shape[-1] == 1 else left @ right  # matmul is slow on outer products


def _plus_identity(grams: np.ndarray) -> backend.Tensor:
    _add_identity(grams.reshape(-1, *grams.shape[-2:]))
    return backend.tensor(grams)


@native
def _add_identity(grams: np.ndarray) -> None:
    for key in range(len(grams)):
        for i in range(grams.shape[1]):
            grams[key, i, i] += 1 + _JITTER * grams[key, i, i]


class Weighted:
    """Rows with independent noise of these precisions (m,), or else white already, and nothing integrated out."""

    def __init__(self, precision: np.ndarray | None = None) -> None:
        self.root = NO_FACTORS if precision is None else np.sqrt(precision)

    def whiten(self, values: Matrix, rows: Index = ALL) -> np.ndarray:
        """R values, for values (m, c) or for those of some rows."""
        return values[:] * self.root[rows, None] if len(self.root) else values[:]

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return self.whiten(values)


class Marginal:
    """The rows of `inner`, with a term design (m, W) · θ[key] integrated out too, where θ ~ N(0, scale²) (J, W).

    The scale may be one row for all keys. The keys of the terms that `inner` has integrated out must each lie within
    one key of `partition`.
    """

    def __init__(self, inner: Rows, partition: Partition, design: Matrix, scale: np.ndarray) -> None:
        self.inner, self._scale, white = inner, np.ascontiguousarray(scale), _whitened(inner, design)
        self._shape = len(partition), design.shape[1]
        is_copied = design.shape[0] * design.shape[1] <= _MOST_COPIED or not isinstance(inner, Weighted)

        def system(batch: Batch) -> _System:
            taken = (gather := partial(batch.take, *white, self._scale))()
            form = (_Primal if taken.shape[1] > taken.shape[2] else _Dual)(taken)
            return _System(batch, (lambda: taken) if is_copied else gather, form)

        self._systems = backend.in_threads(system, partition.batches)

    def whiten(self, values: Matrix, dtype: type = np.float64) -> np.ndarray:
        """R values, for values (m, c). Only the result is rounded to `dtype`."""
        return self._applied(*_whitened(self.inner, values), False, dtype)

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return self.inner.whiten_transposed(self._applied(values, NO_FACTORS, True, np.float64))

    def outermost(self) -> Marginal:
        """The same for rows that `inner` has whitened already."""
        other = copy.copy(self)
        other.inner = Weighted()
        return other

    def draw(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        """θ (J, W), given a residual (m,) that still holds this term and the inner ones."""
        draw, (white, factors) = rng.standard_normal(self._shape), _whitened(self.inner, residual[:, None])
        noises = [system.form.noise(rng) for system in self._systems]  # here, since threads would draw in any order

        def fill(position: int) -> None:
            batch, gather, form = self._systems[position]
            perturbed, scores = batch.take(white, factors) + noises[position], draw.take(batch.keys, axis=0)
            draw[batch.keys] = form.draw(gather(), perturbed, scores[:, :, None])[:, :, 0]

        backend.in_threads(fill, range(len(noises)))
        draw *= self._scale
        return draw

    def _applied(self, values: Matrix, factors: np.ndarray, transposed: bool, dtype: type) -> np.ndarray:
        whitened: np.ndarray = np.empty(values.shape, dtype)

        def fill(system: _System) -> None:
            batch, gather, form = system
            batch.put(whitened, form.whiten(batch.take(values, factors), gather, transposed))

        backend.in_threads(fill, self._systems)
        return whitened


def _whitened(rows: Rows, values: Matrix) -> tuple[Matrix, np.ndarray]:
    """The values as `rows` whitens them, and any factor of each row that is left for `Batch.take` to apply."""
    return (values, rows.root) if isinstance(rows, Weighted) else (rows.whiten(values), NO_FACTORS)


class Rows(Protocol):
    """Rows whose noise, with whatever has been integrated out, R makes white."""

    def whiten(self, values: Matrix) -> np.ndarray: ...

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray: ...


class Blockwise:
    """The `products` of pairs of matrices. If they are too large for the cache, each block of rows is made anew."""

    def __init__(self, pairs: Sequence[tuple[Matrix, Matrix]]) -> None:
        self._pairs = pairs
        self._blocks = list(row_blocks(pairs[0][0].shape[0], sum(left.shape[1] for left, _ in pairs)))
        self._whole = products(pairs) if len(self._blocks) == 1 else None

    def _at_rows(self, rows: slice) -> np.ndarray:
        if self._whole is not None:
            return self._whole
        return products([(at(left, rows), at(right, rows)) for left, right in self._pairs])

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return np.concatenate(backend.in_threads(lambda block: self._at_rows(block) @ vector, self._blocks))

    def normal_equations(self, rows: Rows, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """AᵀA and Aᵀb, where A and b are the matrix and a target (m,) as `rows` whitens them."""
        target = rows.whiten(target[:, None])[:, 0]

        def sums(block: slice) -> tuple[np.ndarray, np.ndarray]:
            values = self._at_rows(block)
            values = rows.whiten(values, block) if isinstance(rows, Weighted) else rows.whiten(values)
            return values.T @ values, target[block] @ values

        grams, rights = zip(
            *backend.in_threads(sums, self._blocks if isinstance(rows, Weighted) else [ALL]), strict=True
        )
        return np.asarray(sum(grams)), np.asarray(sum(rights))


def gram_roots(partition: Partition, at_rows: AtRows, weight: np.ndarray, width: int) -> np.ndarray:
    """For each key, a square R with RᵀR = Xᵀ diag(weight) X, over its rows of a matrix X (m, width) of any rank."""
    grams = np.zeros((len(partition), width, width))

    def fill(batch: Batch) -> None:
        rows = at_rows(batch.rows.ravel()).reshape(*batch.rows.shape, width)
        rows *= (np.sqrt(weight[batch.rows]) * (np.arange(rows.shape[1]) >= batch.padding[:, None]))[:, :, None]
        grams[batch.keys] = rows.mT @ rows

    backend.in_threads(fill, partition.batches)
    size = np.sqrt(np.einsum("jii->ji", grams))[:, None] + 1e-100  # the columns may be in any units
    strength, axes = map(backend.as_numpy, spectrum(backend.tensor(grams / size / size.mT)))
    return np.asarray(axes * np.sqrt(strength)[:, None] @ axes.mT * size)  # the one root that every library agrees on


def regression_draw(rng: np.random.Generator, design: np.ndarray, target: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """θ (W,), given target = design θ + standard normal noise, and θ ~ N(0, scale²)."""
    return normal_draw(rng, design.T @ design, target @ design, scale)


def normal_draw(rng: np.random.Generator, gram: np.ndarray, right: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The same from the regression's normal equations."""
    information, scores = map(backend.tensor, (right * scale, rng.standard_normal(len(scale))))
    return scale * backend.as_numpy(_perturbed(_plus_identity(gram * (scale[:, None] * scale)), information, scores))


@backend.compiled
def _perturbed(precision: backend.Tensor, information: backend.Tensor, scores: backend.Tensor) -> backend.Tensor:
    root = backend.cholesky(precision)
    return backend.cholesky_solve(root, (information + root @ scores)[:, None])[:, 0]
