"""Integrating out terms that have separate coefficients for each key, by whitening the rows.

If r = Zθ + e with standard normal θ and e, then R r is standard normal too, where RᵀR = (I + ZZᵀ)⁻¹. So least squares
on whitened rows is inference with θ integrated out. R mixes only the rows of one key. Keys of like size are batched,
and a batch works with the smaller of ZᵀZ and ZZᵀ.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse
import tensorly as tl

from tlmtl import backend
from tlmtl.core.grid import membership

_JITTER = 1e-13  # of the diagonal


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
    def members(self) -> scipy.sparse.sparray:
        """The (J, m) matrix that adds rows by key."""
        return membership(self.index, len(self))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Add values (m, …) by key."""
        return np.asarray(self.members @ values)

    def lies_within(self, other: Partition) -> bool:
        """Whether rows that share a key here share one in the other too."""
        return bool((other.index[self.first][self.index] == other.index).all())

    @cached_property
    def batches(self) -> Batches:
        return Batches(self)


class Batches:
    """The rows laid out key by key, with keys padded to the largest size within a factor of two."""

    def __init__(self, partition: Partition) -> None:
        counts, index = partition.counts, partition.index
        octave = np.ceil(np.log2(np.maximum(counts, 1)))
        self.keys = [np.flatnonzero(octave == one) for one in np.unique(octave)]
        self._sizes = [max(int(counts[keys].max()), 1) for keys in self.keys]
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
        padded[self._padding] = 0
        return padded

    def unpad(self, padded: np.ndarray) -> np.ndarray:
        return padded.take(self._slot, axis=0)

    def split(self, padded: np.ndarray) -> Iterator[np.ndarray]:
        """Each batch as a view (keys, rows, c)."""
        start = 0
        for keys, size in zip(self.keys, self._sizes, strict=True):
            yield padded[start : (start := start + len(keys) * size)].reshape(len(keys), size, -1)


class _Primal:
    """A batch with more rows than coefficients. With G = I + ZᵀZ = LLᵀ, Andrews' root is R = I − Z (G + L)⁻¹ Zᵀ."""

    def __init__(self, design: np.ndarray) -> None:
        self._design, self._gram = design, _plus_identity(design.mT @ design)

    @cached_property
    def _gain(self) -> np.ndarray:
        return tl.to_numpy(backend.inverse(self._gram + backend.cholesky(self._gram)))

    def whiten(self, values: np.ndarray, transposed: bool) -> None:
        fitted = (self._gain.mT if transposed else self._gain) @ (self._design.mT @ values)
        values -= self._design * fitted if fitted.shape[1] == 1 else self._design @ fitted  # matmul is slow on those

    def mean(self, residual: np.ndarray) -> np.ndarray:
        return tl.to_numpy(backend.solve(self._gram, backend.tensor(self._design.mT @ residual)))


class _Dual:
    """A batch with fewer rows than coefficients. With I + ZZᵀ = LLᵀ, R = L⁻¹."""

    def __init__(self, design: np.ndarray) -> None:
        self._design, self._gram = design, _plus_identity(design @ design.mT)

    @cached_property
    def _root(self) -> np.ndarray:
        return tl.to_numpy(backend.inverse(backend.cholesky(self._gram)))

    def whiten(self, values: np.ndarray, transposed: bool) -> None:
        values[:] = (self._root.mT if transposed else self._root) @ values

    def mean(self, residual: np.ndarray) -> np.ndarray:
        return self._design.mT @ tl.to_numpy(backend.solve(self._gram, backend.tensor(residual)))


def _plus_identity(grams: np.ndarray) -> backend.Tensor:
    diagonal = np.einsum("...ii->...i", grams)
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

    def draw(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        """θ (J, W), given a residual (m,) that still holds this term and the inner ones.

        By Matheron's rule it is a prior draw, plus the posterior mean for what that draw and fresh noise leave.
        """
        layout, draw = self._layout, rng.standard_normal(self._scale.shape)
        perturbed = layout.pad(self.inner.whiten(residual[:, None]) + rng.standard_normal((len(residual), 1)))
        for keys, batch, design, rows in zip(
            layout.keys, self._batches, self._designs, layout.split(perturbed), strict=True
        ):
            draw[keys] += batch.mean(rows - design @ draw[keys, :, None])[:, :, 0]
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


def regression_draw(rng: np.random.Generator, design: np.ndarray, target: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """θ (W,), given target = design θ + standard normal noise, and θ ~ N(0, scale²)."""
    gram = _plus_identity(design.T @ design * np.outer(scale, scale))
    information = (target + rng.standard_normal(len(target))) @ design * scale + rng.standard_normal(len(scale))
    return scale * tl.to_numpy(backend.solve(gram, backend.tensor(information[:, None])))[:, 0]
