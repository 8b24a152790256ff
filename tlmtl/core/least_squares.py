"""CP least squares for a tensor that is never built: each factor is written as a mixture of the tensor's fibres."""

from __future__ import annotations

import math
from collections.abc import Sequence

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.core.table import table_products


def least_squares_mixing(crosses: Tensor, gram: Tensor, ridge: float | Tensor) -> Tensor:
    """M = crosses (gram + ridge·I)⁻¹, (J, K), such that one mode's least-squares factor is its J fibres times M.

    `gram` (K, K), which is overwritten, holds the inner products of the other modes' table. `crosses` (J, K) holds
    that table's inner products with what multiplies each fibre: the table itself, for a dense tensor.
    """
    return backend.solve(backend.add_to_diagonal(gram, ridge), crosses.T).T


def compress(factors: Sequence[Tensor], mixings: Sequence[Tensor], n_sweeps: int, ridge: float) -> list[Tensor]:
    """Fit K components to a CP tensor of J, by alternating least squares. The fit's factors are `factors[n] @ Mⁿ`.

    It improves `mixings`, the Mⁿ (J, K), and ends on the first, which takes the components' sizes. The ridge is a
    share of each component's own size, and keeps components from growing while they cancel each other.
    """
    mixings, modes = list(mixings), range(len(factors))
    crosses = [factor.T @ (factor @ mixing) for factor, mixing in zip(factors, mixings, strict=True)]
    for mode in [*modes] * n_sweeps + [0]:
        other_mixings, other_crosses = ([*parts[:mode], *parts[mode + 1 :]] for parts in (mixings, crosses))
        gram = table_products(other_mixings, other_crosses)
        mixing = least_squares_mixing(math.prod(other_crosses), gram, ridge * gram.diagonal() + 1e-200)
        fitted = factors[mode] @ mixing
        size = (fitted * fitted).sum(0) ** 0.5 + 1e-100 if mode else 1.0
        mixings[mode], crosses[mode] = mixing / size, factors[mode].T @ (fitted / size)
    return mixings
