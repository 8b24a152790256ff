"""Integrating out terms that have separate coefficients for each key, by whitening the rows.

If r = Zθ + e with standard normal θ and e, then R r is standard normal too, where RᵀR = (I + ZZᵀ)⁻¹. So least squares
on whitened rows is inference with θ integrated out. R mixes only the rows of one key. A batch of keys
works with the smaller of ZᵀZ and ZZᵀ.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from tlmtl import backend
from tlmtl.core.conjugate import spectrum
from tlmtl.core.partition import ALL, Batch, Index, Matrix, Partition
from tlmtl.kernels.bases import row_blocks

_JITTER = 1e-13  # of the diagonal
_MOST_COPIED = 10_000_000  # elements. A larger design is gathered anew at each use, a batch at a time

AtRows = Callable[[Index], np.ndarray]  # gives some rows of a matrix, in new memory


class _Primal:
    """A batch with more rows than coefficients. With G = I + ZᵀZ = LLᵀ, Andrews' root is R = I − Z (G + L)⁻¹ Zᵀ."""

    def __init__(self, design: np.ndarray) -> None:
        self._gram = _plus_identity(design.mT @ design)
        self._gain: np.ndarray | None = None  # a draw does without it

    def whiten(self, values: np.ndarray, gather: Callable[[], np.ndarray], transposed: bool) -> None:
        if self._gain is None:
            self._gain = backend.as_numpy(_andrews_gain(self._gram))
        design = gather()
        values -= _product(design, _product(self._gain.mT if transposed else self._gain, design.mT @ values))

    def mean(self, design: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return backend.as_numpy(_solved(self._gram, backend.tensor(design.mT @ residual)))


class _Dual:
    """A batch with fewer rows than coefficients. With I + ZZᵀ = LLᵀ, R = L⁻¹."""

    def __init__(self, design: np.ndarray) -> None:
        self._root = backend.as_numpy(_inverse_root(_plus_identity(design @ design.mT)))

    def whiten(self, values: np.ndarray, gather: Callable[[], np.ndarray], transposed: bool) -> None:
        values[:] = _product(self._root.mT if transposed else self._root, values)

    def mean(self, design: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return _product(design.mT, _product(self._root.mT, _product(self._root, residual)))


class _System(NamedTuple):
    batch: Batch
    gather: Callable[[], np.ndarray]  # gives Z, (b, s, W)
    form: _Primal | _Dual


@backend.compiled
def _andrews_gain(grams: backend.Tensor) -> backend.Tensor:
    return backend.inverse(grams + backend.cholesky(grams))


@backend.compiled
def _inverse_root(grams: backend.Tensor) -> backend.Tensor:
    return backend.inverse(backend.cholesky(grams))


@backend.compiled
def _solved(grams: backend.Tensor, right: backend.Tensor) -> backend.Tensor:
    return right / grams if grams.shape[-1] == 1 else backend.solve(grams, right)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left * right if left.shape[-1] == 1 else left @ right  # matmul is slow on outer products


def _plus_identity(grams: np.ndarray) -> backend.Tensor:
    diagonal = grams.reshape(*grams.shape[:-2], -1)[..., :: grams.shape[-1] + 1]
    diagonal += 1 + _JITTER * diagonal
    return backend.tensor(grams)


class Weighted:
    """Rows with independent noise of these precisions (m,), or else white already, and nothing integrated out."""

    def __init__(self, precision: np.ndarray | None = None) -> None:
        self._root = None if precision is None else np.sqrt(precision)[:, None]

    def whiten(self, values: Matrix, rows: Index = ALL) -> np.ndarray:
        """R values, for values (m, c) or for those of some rows."""
        return values[:] if self._root is None else values[:] * self._root[rows]

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return self.whiten(values)


class Marginal:
    """The rows of `inner`, with a term design (m, W) · θ[key] integrated out too, where θ ~ N(0, scale²) (J, W).

    The keys of the terms that `inner` has integrated out must each lie within one key of `partition`.
    """

    def __init__(self, inner: Rows, partition: Partition, design: Matrix, scale: np.ndarray) -> None:
        self.inner, self._scale, take = inner, scale, _whitened(inner, design)
        is_copied = design.shape[0] * design.shape[1] <= _MOST_COPIED or not isinstance(inner, Weighted)

        def scaled(batch: Batch) -> np.ndarray:
            taken = take(batch)
            taken *= scale[batch.keys, None]
            return taken

        def system(batch: Batch) -> _System:
            taken = scaled(batch)
            form = (_Primal if taken.shape[1] > taken.shape[2] else _Dual)(taken)
            return _System(batch, (lambda: taken) if is_copied else partial(scaled, batch), form)

        self._systems = backend.in_threads(system, partition.batches)

    def whiten(self, values: Matrix) -> np.ndarray:
        """R values, for values (m, c)."""
        return self._applied(_whitened(self.inner, values), values.shape, False)

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return self.inner.whiten_transposed(self._applied(lambda batch: batch.take(values), values.shape, True))

    def outermost(self) -> Marginal:
        """The same for rows that `inner` has whitened already."""
        other = copy.copy(self)
        other.inner = Weighted()
        return other

    def draw(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        """θ (J, W), given a residual (m,) that still holds this term and the inner ones.

        By Matheron's rule it is a prior draw, plus the posterior mean for what that draw and fresh noise leave.
        """
        draw = rng.standard_normal(self._scale.shape)
        perturbed = self.inner.whiten(residual[:, None]) + rng.standard_normal((len(residual), 1))

        def correct(system: _System) -> None:
            batch, gather, form = system
            design, prior = gather(), draw[batch.keys, :, None]
            draw[batch.keys] = (prior + form.mean(design, batch.take(perturbed) - _product(design, prior)))[:, :, 0]

        backend.in_threads(correct, self._systems)
        return draw * self._scale

    def _applied(self, take: Callable[[Batch], np.ndarray], shape: tuple[int, ...], transposed: bool) -> np.ndarray:
        whitened = np.empty(shape)

        def fill(system: _System) -> None:
            batch, gather, form = system
            form.whiten(taken := take(batch), gather, transposed)
            batch.put(whitened, taken)

        backend.in_threads(fill, self._systems)
        return whitened


def _whitened(rows: Rows, values: Matrix) -> Callable[[Batch], np.ndarray]:
    """What gives each batch of the values as `rows` whitens them."""
    if isinstance(rows, Weighted):  # it mixes no rows, so they need not all be copied first
        return lambda batch: batch.by_key(rows.whiten(values.take(batch.rows, axis=0), batch.rows))
    whitened = rows.whiten(values[:])
    return lambda batch: batch.take(whitened)


class Rows(Protocol):
    """Rows whose noise, with whatever has been integrated out, R makes white."""

    def whiten(self, values: Matrix) -> np.ndarray: ...

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray: ...


class Blockwise:
    """A matrix of this shape. If it is too large for the cache, each block of rows is made anew when it is needed."""

    def __init__(self, at_rows: AtRows, shape: tuple[int, int]) -> None:
        self._at_rows, self._blocks = at_rows, list(row_blocks(*shape))
        if len(self._blocks) == 1:
            whole = at_rows(ALL)
            self._at_rows = lambda rows: whole

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return np.concatenate(backend.in_threads(lambda block: self._at_rows(block) @ vector, self._blocks))

    def normal_equations(self, rows: Rows, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """AᵀA and Aᵀb, where A and b are the matrix and a target (m,) as `rows` whitens them."""
        target = rows.whiten(target[:, None])[:, 0]

        def products(block: slice) -> tuple[np.ndarray, np.ndarray]:
            values = self._at_rows(block)
            values = rows.whiten(values, block) if isinstance(rows, Weighted) else rows.whiten(values)
            return values.T @ values, target[block] @ values

        grams, rights = zip(
            *backend.in_threads(products, self._blocks if isinstance(rows, Weighted) else [ALL]), strict=True
        )
        return np.asarray(sum(grams)), np.asarray(sum(rights))


def gram_roots(partition: Partition, at_rows: AtRows, width: int) -> np.ndarray:
    """For each key, a square R with RᵀR = XᵀX, where X is its rows of a matrix (m, width). X may lack full rank."""
    grams = np.zeros((len(partition), width, width))

    def fill(batch: Batch) -> None:
        rows = batch.by_key(at_rows(batch.rows))
        grams[batch.keys] = rows.mT @ rows

    backend.in_threads(fill, partition.batches)
    size = np.sqrt(np.einsum("jii->ji", grams))[:, None] + 1e-100  # the columns may be in any units
    strength, axes = map(backend.as_numpy, spectrum(backend.tensor(grams / size / size.mT)))
    return np.asarray(axes * np.sqrt(strength)[:, None] @ axes.mT * size)  # the one root that every library agrees on


def side_by_side(matrices: list[np.ndarray]) -> np.ndarray:
    """Their columns together, without a copy of a single one."""
    return matrices[0] if len(matrices) == 1 else np.concatenate(matrices, axis=1)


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
