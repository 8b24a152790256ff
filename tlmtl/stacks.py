"""Factorising a stack of small NumPy matrices. LAPACK takes them one by one, and spends its time on the calls."""

from __future__ import annotations

import math

import numpy as np

from tlmtl.native import native

_LANES = 64  # matrices that are worked on side by side


def inverse_cholesky(matrices: np.ndarray, shift: float) -> np.ndarray:
    """(L + shift·I)⁻¹ for the lower Cholesky factor L of each matrix (b, n, n); NaN unless positive definite."""
    count, size, _ = matrices.shape
    inverses = np.zeros(matrices.shape)
    _invert_factors(matrices, shift, np.empty((size + 1, size, min(count, _LANES) | 1)), inverses)
    return inverses


@native
def _invert_factors(matrices: np.ndarray, shift: float, work: np.ndarray, inverses: np.ndarray) -> None:
    """The innermost loops run across matrices, so they fill the vector registers however small each one is.

    L takes the lower triangle of `work`, from its second row on, and the transposed inverse takes the rest.
    """
    size, factor = matrices.shape[1], work[1:]
    for first in range(0, len(matrices), _LANES):
        given, found = matrices[first : first + _LANES], inverses[first : first + _LANES]
        lanes = len(given)
        for i in range(size):
            for j in range(i + 1):
                for m in range(lanes):
                    factor[i, j, m] = given[m, i, j]
                for k in range(j):
                    for m in range(lanes):
                        factor[i, j, m] -= factor[i, k, m] * factor[j, k, m]
                for m in range(lanes):
                    factor[i, j, m] = math.sqrt(factor[i, j, m]) if i == j else factor[i, j, m] / factor[j, j, m]
            for j in range(i + 1):
                for m in range(lanes):
                    work[j, i, m] = i == j
                for k in range(i - j):
                    for m in range(lanes):
                        work[j, i, m] -= factor[i, j + k, m] * work[j, j + k, m]
                for m in range(lanes):
                    work[j, i, m] /= factor[i, i, m] + shift
                for m in range(lanes):
                    found[m, i, j] = work[j, i, m]
