"""One step of CP least squares, with the factor written as a mixture of the tensor's fibres."""

from __future__ import annotations

from tlmtl import backend
from tlmtl.backend import Tensor


def least_squares_mixing(crosses: Tensor, gram: Tensor, ridge: float | Tensor) -> Tensor:
    """M = crosses (gram + ridge·I)⁻¹, (J, K), such that one mode's least-squares factor is its J fibres times M.

    `gram` (K, K), which is overwritten, holds the inner products of the other modes' table. `crosses` (J, K) holds
    that table's inner products with what multiplies each fibre: the table itself, for a dense tensor.
    """
    return backend.solve(backend.add_to_diagonal(gram, ridge), crosses.T).T
