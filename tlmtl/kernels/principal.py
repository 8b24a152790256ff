"""The feature map φ: the kernel's basis, centred and rotated to its principal axes on the training inputs."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tlmtl import backend, device
from tlmtl.backend import Tensor
from tlmtl.kernels.additive import AdditiveBasis
from tlmtl.kernels.bases import row_blocks
from tlmtl.kernels.samples import spanning_sample

_DROPPED = 32
_SAMPLE = 8000, 40_000  # and a fifth of the inputs between these: true axes make conjugate gradients fast
_MAX_ELEMENTS, _MIN_AXES = 160_000_000, 256
_EXACT_ELEMENTS = 100_000  # a larger Φ is held in single precision


class PrincipalMap(NamedTuple):
    """φ(x) = (basis(x) − mean) @ root @ axes. With all axes, φ(x)ᵀφ(x′) would be the centred kernel."""

    basis: AdditiveBasis
    mean: np.ndarray  # (p,)
    root: np.ndarray  # (p, p)
    axes: np.ndarray  # (p, r), orthonormal, the strongest first

    @classmethod
    def of(
        cls, basis: AdditiveBasis, variances: np.ndarray, inputs: np.ndarray, weight: np.ndarray, least: float
    ) -> PrincipalMap:
        """Drop the axes whose weighted sum of squares is under `least`: the data say nothing about them.

        `variances` are those of the coefficients of the basis's columns and ramps.
        """
        step, most = 1 + len(inputs) // int(np.clip(len(inputs) / 5, *_SAMPLE)), most_axes(len(inputs))
        chosen = spanning_sample(inputs, step)
        inputs, weight = inputs[chosen], weight[chosen] * step
        root = scipy.linalg.block_diag(np.diag(np.sqrt(variances)), *(kernel.whitener for kernel in basis.kernels))
        dtype = _dtype(len(inputs) * len(root))
        values: np.ndarray = np.empty((len(inputs), len(root)), dtype)

        def fill(block: slice) -> None:
            values[block] = backend.as_numpy(basis.evaluate(inputs[block]))

        backend.in_threads(fill, row_blocks(len(inputs), 4 * len(root)))
        mean = np.einsum("i,ij->j", weight / weight.sum(), values, dtype=float)
        values -= mean.astype(dtype)
        explicit = len(variances)
        values[:, :explicit] *= np.sqrt(variances).astype(dtype)
        values[:, explicit:] = values[:, explicit:] @ root[explicit:, explicit:].astype(dtype)
        values *= np.sqrt(weight).astype(dtype)[:, None]
        return cls(basis, mean, root, principal_axes(values, least)[:, ::-1][:, :most])

    @classmethod
    def empty(cls, basis: AdditiveBasis, inputs: np.ndarray) -> PrincipalMap:
        """For rows that all have the same input."""
        size = basis.evaluate(inputs[:1]).shape[1]
        return cls(basis, np.zeros(size), np.zeros((size, size)), np.zeros((size, 0)))

    def matrices(self, inputs: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Φ (n, r), and Ψ (n, q) for these coefficients of the first functions of the centred basis."""
        shape = len(inputs), self.axes.shape[1]
        dtype, mean = _dtype(len(inputs) * len(self.mean)), backend.tensor(self.mean)
        matrix: np.ndarray = np.empty(shape, dtype)
        own_matrix = np.empty((len(inputs), own.shape[1]))
        projection = backend.tensor(self.root @ self.axes, dtype)

        def fill(block: slice) -> None:
            centred = backend.as_numpy(self.basis.evaluate(inputs[block]) - mean)
            matrix[block] = backend.as_numpy(backend.tensor(centred, dtype) @ projection)
            own_matrix[block] = centred[:, : len(own)] @ own

        backend.in_threads(fill, row_blocks(len(inputs), 2 * len(self.mean)))
        return matrix, own_matrix

    def dropped(self, rng: np.random.Generator) -> np.ndarray:
        """Random functions (p, s) along the dropped axes. Their sum of squares estimates the prior variance there."""
        directions = rng.standard_normal((len(self.mean), _DROPPED)) / np.sqrt(_DROPPED)
        return np.asarray(self.root @ (directions - self.axes @ (self.axes.T @ directions)))


class Features:
    """Φ (n, r) on the backend that it was made under. A product is a tensor of the device if the other factor is."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, self._placement = matrix, backend.Placement.current()
        self._tensor = backend.tensor(matrix, matrix.dtype.type)

    def __matmul__(self, coefficients: Tensor) -> Tensor:
        return self._product(coefficients, True)

    def sums(self, values: Tensor) -> Tensor:
        """Φᵀ values, (r, K)."""
        return self._product(values, False)

    def squared_times(self, coefficients: Tensor) -> Tensor:
        """As `@`, with the squares of its entries."""
        xp, matrix = device.library(coefficients), self._like(coefficients)
        thin = xp.asarray(coefficients, dtype=matrix.dtype)
        parts = [squares @ thin for _, squares in self._squares(matrix)]
        return xp.asarray(xp.concatenate(parts), dtype=coefficients.dtype)

    def squared_sums(self, values: Tensor) -> Tensor:
        """As `sums`, with the squares of its entries."""
        xp, matrix = device.library(values), self._like(values)
        thin = xp.asarray(values, dtype=matrix.dtype)
        return xp.asarray(sum(squares.T @ thin[rows] for rows, squares in self._squares(matrix)), dtype=values.dtype)

    def _like(self, values: Tensor) -> Tensor:
        return self.matrix if isinstance(values, np.ndarray) else self._tensor

    def _squares(self, matrix: Tensor) -> Iterator[tuple[slice, Tensor]]:
        return ((rows, matrix[rows] ** 2) for rows in row_blocks(len(matrix), 8 * matrix.shape[1]))

    def _product(self, values: Tensor, transposed: bool) -> Tensor:
        """BLAS is fastest with the thin matrix on the left, and with its rows in whole fours."""
        rank = values.shape[1]
        thin = device.zeros(self._like(values), rank + (-rank % 4 if rank > 1 else 0), len(values))
        thin[:rank] = values.T
        if type(thin) is type(self._tensor):
            product = thin @ self._tensor.T if transposed else thin @ self._tensor
        else:
            with self._placement.in_this_thread():
                multiply = _times_transposed if transposed else operator.matmul
                product = backend.as_numpy(multiply(backend.tensor(thin, thin.dtype.type), self._tensor))
        found = device.zeros(values, product.shape[1], rank)
        found[:] = product[:rank].T
        return found


@backend.compiled
def _times_transposed(left: Tensor, right: Tensor) -> Tensor:
    return left @ right.T


def most_axes(n_inputs: int) -> int:
    """On very many inputs only the strongest axes are kept, so that Φ takes 640 MB, or at least its fewest axes."""
    return max(_MAX_ELEMENTS // n_inputs, _MIN_AXES)


def _dtype(n_elements: int) -> type:
    return np.float64 if n_elements <= _EXACT_ELEMENTS else np.float32


def principal_axes(values: np.ndarray, least: float) -> np.ndarray:
    """The right singular vectors whose squared singular value is above `least`, from the smaller Gram matrix."""
    wide = len(values) < values.shape[1]
    strength, axes = scipy.linalg.eigh(values @ values.T if wide else values.T @ values, driver="evd")
    keep = strength >= min(max(least, np.finfo(values.dtype).eps * strength[-1], 1e-12 * strength[-1]), strength[-1])
    axes = values.T @ (axes[:, keep] / np.sqrt(np.abs(strength[keep]) + 1e-30)) if wide else axes[:, keep]
    return with_fixed_signs(axes)


def with_fixed_signs(axes: np.ndarray) -> np.ndarray:
    """Eigenvectors, as columns (…, p, r), with signs that are the same whichever library found them."""
    signs = np.sign(np.cos(np.arange(axes.shape[-2])) @ axes + 1e-30)
    return np.asarray(axes * signs[..., None, :], dtype=float)
