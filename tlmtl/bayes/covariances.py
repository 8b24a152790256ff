"""Covariances between the b rows of a block. Each symmetric matrix is held in its lower triangle alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tlmtl.native import native


class KeyedCovariance(NamedTuple):
    """v_iᵀ v_j between rows that share a key, and 0 between others. Given times, it decays as exp(−|t_i − t_j|)."""

    values: np.ndarray  # (W, b)
    keys: np.ndarray  # (b,)
    times: np.ndarray  # (b,), or empty

    @classmethod
    def of(cls, values: np.ndarray, keys: np.ndarray, dtype: type, times: np.ndarray | None = None) -> KeyedCovariance:
        """From values (b, W)."""
        return cls(np.array(values.T, dtype, order="C"), keys.astype(np.int32), np.zeros(0) if times is None else times)

    def add_to(self, matrix: np.ndarray, multiplier: float) -> None:
        _visit(*self, matrix.dtype.type(multiplier), matrix, np.empty(len(matrix), matrix.dtype), matrix[0, :0])

    def inner(self, matrix: np.ndarray) -> float:
        """The sum of its products with a lower triangle."""
        row, sums = np.zeros((2, len(matrix)), matrix.dtype)
        _visit(*self, matrix.dtype.type(1), matrix, row, sums)
        return float(sums.sum())


@native
def _visit(
    values: np.ndarray,
    keys: np.ndarray,
    times: np.ndarray,
    multiplier: float,
    matrix: np.ndarray,
    row: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Make the covariance a row at a time. Add it to the matrix or, if there are `sums`, its products to those."""
    for i in range(len(matrix)):
        key, first = keys[i], multiplier * values[0, i]
        for j in range(i + 1):
            row[j] = first * values[0, j]
        for column in range(1, len(values)):
            factor = multiplier * values[column, i]
            for j in range(i + 1):
                row[j] += factor * values[column, j]
        for j in range(i if len(times) else 0):
            if keys[j] == key:
                row[j] *= math.exp(-min(abs(times[i] - times[j]), 100.0))  # subnormal numbers are slow
        if len(sums):
            for j in range(i + 1):
                sums[j] += row[j] * matrix[i, j] * np.float32(keys[j] == key)
        else:
            for j in range(i + 1):
                matrix[i, j] += row[j] * np.float32(keys[j] == key)


def times_kernel(matrix: np.ndarray, gram: np.ndarray, record: np.ndarray) -> np.ndarray:
    """A lower triangle times the kernel (n, n) at each two rows' inputs."""
    product = np.zeros_like(matrix)
    _multiply(matrix, gram, record.astype(np.uint32), product)
    return product


def summed_by_input(left: np.ndarray, right: np.ndarray, record: np.ndarray) -> np.ndarray:
    """The products of two lower triangles, added up for each two inputs and made symmetric, (n, n)."""
    sums = np.zeros((record.max() + 1,) * 2, left.dtype)
    _add(left, right, record.astype(np.uint32), sums)
    return np.asarray(sums + sums.T)


@native
def _multiply(matrix: np.ndarray, gram: np.ndarray, record: np.ndarray, product: np.ndarray) -> None:
    for i in range(len(matrix)):
        own = record[i]
        for j in range(i + 1):
            product[i, j] = matrix[i, j] * gram[own, record[j]]


@native
def _add(left: np.ndarray, right: np.ndarray, record: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(left)):
        own = record[i]
        for j in range(i + 1):
            sums[own, record[j]] += left[i, j] * right[i, j]


def distances(points: np.ndarray, dtype: type) -> np.ndarray:
    """Between each two points (n, e) that lie around the origin, but at most 20: beyond it exp(−d) would be slow."""
    found: np.ndarray = np.empty((len(points),) * 2, dtype)
    _from_products(points @ points.T.copy(), np.einsum("ij,ij->i", points, points), found)
    return found


@native
def _from_products(products: np.ndarray, squares: np.ndarray, found: np.ndarray) -> None:
    for i in range(len(found)):
        own = squares[i]
        for j in range(len(found)):
            found[i, j] = min(max(own + squares[j] - 2 * products[i, j], 0.0), 400.0)
        for j in range(len(found)):
            found[i, j] = np.sqrt(found[i, j])
