"""Matrices whose rows are looked up in a table, and the row-wise arithmetic that needs no copy of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tlmtl import backend
from tlmtl.kernels.bases import row_blocks
from tlmtl.native import native

Index = np.ndarray | slice
ALL = slice(None)
_OWN_ROWS = np.zeros(0, int)


class ByKey:
    """A matrix (m, W) whose rows are those of a table at each row's key. Only the rows asked for are made."""

    def __init__(self, table: np.ndarray, index: np.ndarray) -> None:
        self.table, self.index = np.ascontiguousarray(table), np.ascontiguousarray(index)
        self.shape = len(index), table.shape[1]

    def __getitem__(self, rows: Index) -> np.ndarray:
        return self.table.take(self.index[rows], axis=0)


Matrix = np.ndarray | ByKey


def at(matrix: Matrix, rows: Index) -> Matrix:
    """Some of its rows, which are still to be looked up if all were."""
    if rows is ALL:
        return matrix
    return ByKey(matrix.table, matrix.index[rows]) if isinstance(matrix, ByKey) else matrix[rows]


def table_and_index(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """As the compiled loops take a matrix. One that has its own rows has an empty index."""
    return (matrix.table, matrix.index) if isinstance(matrix, ByKey) else (np.ascontiguousarray(matrix), _OWN_ROWS)


def row_dots(left: Matrix, right: Matrix) -> np.ndarray:
    """The inner product of each row of one matrix (m, W) with that of another, (m,)."""
    dots = np.empty(left.shape[0])
    given = *table_and_index(left), *table_and_index(right), dots
    backend.in_threads(lambda block: _dot(*given, *block.indices(len(dots))[:2]), row_blocks(*left.shape))
    return dots


def side_by_side(matrices: Sequence[Matrix]) -> Matrix:
    """Their columns together, without a copy of a single one."""
    if len(matrices) == 1:
        return matrices[0]
    return products([(matrix, np.ones((1, matrix.shape[1]))) for matrix in matrices])


def products(pairs: Sequence[tuple[Matrix, Matrix]]) -> np.ndarray:
    """The elementwise product of each two matrices (m, W), side by side. The second may be one row for all."""
    found, first = np.empty((pairs[0][0].shape[0], sum(left.shape[1] for left, _ in pairs))), 0
    for left, right in pairs:
        _multiply(*table_and_index(left), *table_and_index(right), first, found)
        first += left.shape[1]
    return found


@native
def _dot(
    left: np.ndarray,
    left_rows: np.ndarray,
    right: np.ndarray,
    right_rows: np.ndarray,
    dots: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for row in range(start, stop):
        i, k, total = left_rows[row] if len(left_rows) else row, right_rows[row] if len(right_rows) else row, 0.0
        for j in range(left.shape[1]):
            total += left[i, j] * right[k, j]
        dots[row] = total


@native
def _multiply(
    left: np.ndarray, left_rows: np.ndarray, right: np.ndarray, right_rows: np.ndarray, first: int, found: np.ndarray
) -> None:
    for row in range(len(found)):
        i = left_rows[row] if len(left_rows) else row
        k = right_rows[row] if len(right_rows) else min(row, len(right) - 1)
        for j in range(left.shape[1]):
            found[row, np.uint64(first + j)] = left[i, j] * right[k, j]  # unsigned, so never counted from the end
