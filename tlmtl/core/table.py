"""The table of u_t = U¹[t₁] ⊙ … ⊙ Uᴺ[t_N], and the inner products of its columns.

The factors are all tensors of the active backend, or all NumPy arrays whatever the backend. So is the result.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor


def full_table(factors: Sequence[Tensor], without: int | None = None) -> Tensor:
    """u_t for every combination of labels in C order, (T, …, K): the Khatri-Rao product of factors (Tₙ, …, K).

    `without` leaves one dimension's factor out of the product. The table still has a row for each task.
    """
    if backend.is_foreign(factors[0]):
        return gathered_table(factors, all_codes([len(factor) for factor in factors]).T, without)
    matrices = [factor.reshape(factor.shape[0], -1) for factor in factors]
    if without is not None:
        matrices[without] = 0 * matrices[without] + 1
    return tl.tenalg.khatri_rao(matrices).reshape(-1, *factors[0].shape[1:])


def gathered_table(factors: Sequence[Tensor], codes: Iterable[Tensor], without: int | None = None) -> Tensor:
    """The same for b chosen tasks, (b, …, K). `codes` holds a vector (b,) for each dimension."""
    pairs = list(zip(factors, codes, strict=True))
    rows = (_take(*pair) for mode, pair in enumerate(pairs) if mode != without)
    return 0 * _take(*pairs[0]) + 1 if without is not None and len(pairs) == 1 else functools.reduce(operator.mul, rows)


def _take(factor: Tensor, codes: Tensor) -> Tensor:
    return factor.take(codes, axis=0) if isinstance(factor, np.ndarray) else factor[codes]  # `take` is faster


def all_codes(shape: Sequence[int]) -> np.ndarray:
    """The codes of every combination of labels in C order, (T, N)."""
    return np.indices(shape).reshape(len(shape), -1).T


def table_products(left: Iterable[Tensor], right: Iterable[Tensor]) -> Tensor:
    """Σ_t u_t v_tᵀ = ⊙ₙ UⁿᵀVⁿ over the full grid, (K, K′), without building either table. It is 1 for no factors."""
    return math.prod(one.T @ other for one, other in zip(left, right, strict=True))


def second_moment(factors: Iterable[np.ndarray]) -> Any:
    """The mean of u_t u_tᵀ over all combinations of the factors' rows, (K, K), without building them."""
    factors = list(factors)
    return table_products(factors, (factor / len(factor) for factor in factors))


def congruence(left: Iterable[np.ndarray], right: Iterable[np.ndarray]) -> np.ndarray:
    """Tucker's congruence (K, K′): the cosine between each two components of two CP tensors, and 0 for an empty one.

    TensorLy's and TLViz's own refuse zero columns and unequal ranks.
    """
    return np.asarray(table_products(map(_unit_columns, left), map(_unit_columns, right)))


def _unit_columns(factor: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(factor, axis=0)
    return np.divide(factor, norms, out=np.zeros(factor.shape), where=norms != 0)
