"""Integrating out terms that have separate coefficients for each key, by whitening the rows.

If r = Zθ + e with standard normal θ and e, then R r is standard normal too, where RᵀR = (I + ZZᵀ)⁻¹. So least squares
on whitened rows is inference with θ integrated out. R mixes only the rows of one key. Keys of like size are batched,
and a batch works with the smaller of ZᵀZ and ZZᵀ.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse

from tlmtl import backend
from tlmtl.core.conjugate import spectrum
from tlmtl.core.grid import membership
from tlmtl.kernels.principal import with_fixed_signs

_JITTER = 1e-13  # of the diagonal
_BATCH_ROWS, _BATCH_SHARE = 600, 0.25  # the padding that one more batch must save: in all, and of each key's rows


class Partition:
    """m rows, each with one of J keys."""

    def __init__(self, index: np.ndarray, size: int | None = None) -> None:
        self.index, self.counts = index, np.bincount(index, minlength=size or 0)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def first(self) -> np.ndarray:
        """A row of each key, (J,)."""
        first = np.zeros(len(self), int)
        first[self.index] = np.arange(len(self.index))
        return first

    @cached_property
    def is_identity(self) -> bool:
        """Whether each row is the key of its own number."""
        return len(self) == len(self.index) and bool((self.index == np.arange(len(self))).all())

    @cached_property
    def members(self) -> scipy.sparse.sparray:
        """The (J, m) matrix that adds rows by key."""
        return membership(self.index, len(self))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Add values (m, …) by key."""
        return np.bincount(self.index, values, len(self)) if values.ndim == 1 else np.asarray(self.members @ values)

    def dot(self, design: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each row of a design (m, W) times its key's values (J, W), (m,)."""
        at_rows = values.take(self.index, axis=0)
        return design[:, 0] * at_rows[:, 0] if design.shape[1] == 1 else np.einsum("iw,iw->i", design, at_rows)

    def lies_within(self, other: Partition) -> bool:
        """Whether rows that share a key here share one in the other too."""
        return bool((other.index[self.first][self.index] == other.index).all())

    @cached_property
    def batches(self) -> Batches:
        return Batches(self)


class Batches:
    """The rows laid out key by key, in a few batches whose keys are padded to one size."""

    def __init__(self, partition: Partition) -> None:
        counts, index = partition.counts, partition.index
        self._sizes = _batch_sizes(np.maximum(counts, 1))
        batch = np.searchsorted(self._sizes, counts)
        self.keys = [np.flatnonzero(batch == one) for one in range(len(self._sizes))]
        start, length = np.zeros(len(counts), int), 0
        for keys, size in zip(self.keys, self._sizes, strict=True):
            start[keys] = length + size * np.arange(len(keys))
            length += size * len(keys)
        order = np.argsort(index, kind="stable")
        self._slot = np.empty(len(index), int)
        self._slot[order] = np.arange(len(index)) + (start - np.cumsum(counts) + counts)[index[order]]
        self._row = np.full(length, -1)
        self._row[self._slot] = np.arange(len(index))
        self._padding = np.flatnonzero(self._row < 0)

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Rows (m, c) in this layout, with zeros between."""
        padded = values.take(self._row, axis=0)
        if len(self._padding):
            padded[self._padding] = 0
        return padded

    def unpad(self, padded: np.ndarray) -> np.ndarray:
        return padded.take(self._slot, axis=0)

    def split(self, padded: np.ndarray) -> Iterator[np.ndarray]:
        """Each batch as a view (keys, rows, c)."""
        start = 0
        for keys, size in zip(self.keys, self._sizes, strict=True):
            yield padded[start : (start := start + len(keys) * size)].reshape(len(keys), size, -1)


def _batch_sizes(counts: np.ndarray) -> list[int]:
    """The size of each batch's keys, ascending."""
    distinct, n_keys = np.unique(counts, return_counts=True)
    sizes = [int(distinct[-1])]
    for size, n_smaller in zip(distinct[::-1].tolist(), n_keys.cumsum()[::-1].tolist(), strict=True):
        if sizes[0] - size > max(_BATCH_ROWS / n_smaller, _BATCH_SHARE * sizes[0]):
            sizes.insert(0, size)
    return sizes


class _Primal:
    """A batch with more rows than coefficients. With G = I + ZᵀZ = LLᵀ, Andrews' root is R = I − Z (G + L)⁻¹ Zᵀ."""

    def __init__(self, design: np.ndarray) -> None:
        self._design, self._gram = design, _plus_identity(design.mT @ design)

    @cached_property
    def _gain(self) -> np.ndarray:
        return backend.as_numpy(backend.inverse(self._gram + backend.cholesky(self._gram)))

    def whiten(self, values: np.ndarray, transposed: bool) -> None:
        fitted = _product(self._gain.mT if transposed else self._gain, self._design.mT @ values)
        values -= _product(self._design, fitted)

    def mean(self, residual: np.ndarray) -> np.ndarray:
        return _solved(self._gram, self._design.mT @ residual)


class _Dual:
    """A batch with fewer rows than coefficients. With I + ZZᵀ = LLᵀ, R = L⁻¹."""

    def __init__(self, design: np.ndarray) -> None:
        self._design, self._gram = design, _plus_identity(design @ design.mT)

    @cached_property
    def _root(self) -> np.ndarray:
        return backend.as_numpy(backend.inverse(backend.cholesky(self._gram)))

    def whiten(self, values: np.ndarray, transposed: bool) -> None:
        values[:] = _product(self._root.mT if transposed else self._root, values)

    def mean(self, residual: np.ndarray) -> np.ndarray:
        return _product(self._design.mT, _product(self._root.mT, _product(self._root, residual)))


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left * right if left.shape[-1] == 1 else left @ right  # matmul is slow on outer products


def _solved(grams: backend.Tensor, right: np.ndarray) -> np.ndarray:
    values = backend.tensor(right)
    return backend.as_numpy(values / grams if grams.shape[-1] == 1 else backend.solve(grams, values))


def _plus_identity(grams: np.ndarray) -> backend.Tensor:
    diagonal = grams.reshape(*grams.shape[:-2], -1)[..., :: grams.shape[-1] + 1]
    diagonal += 1 + _JITTER * diagonal
    return backend.tensor(grams)


class Weighted:
    """Rows with independent noise of these precisions (m,), or else white already, and nothing integrated out."""

    def __init__(self, precision: np.ndarray | None = None) -> None:
        self._root = None if precision is None else np.sqrt(precision)[:, None]

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """R values, for values (m, c)."""
        return values if self._root is None else values * self._root

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return self.whiten(values)


class Marginal:
    """The rows of `inner`, with a term design (m, W) · θ[key] integrated out too, where θ ~ N(0, scale²) (J, W).

    The keys of the terms that `inner` has integrated out must each lie within one key of `partition`.
    """

    def __init__(self, inner: Rows, partition: Partition, design: np.ndarray, scale: np.ndarray) -> None:
        self.inner, self._scale, self._layout = inner, scale, partition.batches
        self._designs = list(self._layout.split(self._layout.pad(inner.whiten(design))))
        for keys, batch in zip(self._layout.keys, self._designs, strict=True):
            batch *= scale[keys, None]
        self._batches = [(_Primal if batch.shape[1] > batch.shape[2] else _Dual)(batch) for batch in self._designs]

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """R values, for values (m, c)."""
        return self._applied(self.inner.whiten(values), False)

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return self.inner.whiten_transposed(self._applied(values, True))

    def outermost(self) -> Marginal:
        """The same for rows that `inner` has whitened already."""
        other = copy.copy(self)
        other.inner = Weighted()
        return other

    def draw(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        """θ (J, W), given a residual (m,) that still holds this term and the inner ones.

        By Matheron's rule it is a prior draw, plus the posterior mean for what that draw and fresh noise leave.
        """
        layout, draw = self._layout, rng.standard_normal(self._scale.shape)
        perturbed = layout.pad(self.inner.whiten(residual[:, None]) + rng.standard_normal((len(residual), 1)))
        for keys, batch, design, rows in zip(
            layout.keys, self._batches, self._designs, layout.split(perturbed), strict=True
        ):
            draw[keys] += batch.mean(rows - _product(design, draw[keys, :, None]))[:, :, 0]
        return draw * self._scale

    def _applied(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        padded = self._layout.pad(values)
        for batch, rows in zip(self._batches, self._layout.split(padded), strict=True):
            batch.whiten(rows, transposed)
        return self._layout.unpad(padded)


class Rows(Protocol):
    """Rows whose noise, with whatever has been integrated out, R makes white."""

    def whiten(self, values: np.ndarray) -> np.ndarray: ...

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray: ...


def gram_roots(partition: Partition, values: np.ndarray) -> np.ndarray:
    """For each key, a square R with RᵀR = XᵀX, where X is its rows of values (m, c). X may lack full rank."""
    layout, grams = partition.batches, np.empty((len(partition), *values.shape[1:] * 2))
    for keys, rows in zip(layout.keys, layout.split(layout.pad(values)), strict=True):
        grams[keys] = rows.mT @ rows
    size = np.sqrt(np.einsum("jii->ji", grams))[:, None] + 1e-100  # the columns may be in any units
    strength, axes = map(backend.as_numpy, spectrum(backend.tensor(grams / size / size.mT)))
    return np.asarray(np.sqrt(strength)[:, :, None] * with_fixed_signs(axes).mT * size)


def side_by_side(matrices: list[np.ndarray]) -> np.ndarray:
    """Their columns together, without a copy of a single one."""
    return matrices[0] if len(matrices) == 1 else np.concatenate(matrices, axis=1)


def regression_draw(rng: np.random.Generator, design: np.ndarray, target: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """θ (W,), given target = design θ + standard normal noise, and θ ~ N(0, scale²)."""
    root = backend.cholesky(_plus_identity(design.T @ design * (scale[:, None] * scale)))
    information = target @ design * scale + backend.as_numpy(root) @ rng.standard_normal(len(scale))
    return scale * backend.as_numpy(backend.cholesky_solve(root, backend.tensor(information[:, None])))[:, 0]
