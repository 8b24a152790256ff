"""The normal equations of each label's row of a factor Uⁿ.

With the other factors held, the model is linear in that row, on the regressors z = Lᵀφ(x) ⊙ (the task's other factors).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.core.grid import Grid, membership


class NormalEquations(NamedTuple):
    """One weighted regression of y on z for each of n tasks or labels, and for each entry of any middle axes."""

    grams: Tensor  # Σ w z zᵀ, (n, …, K, K)
    crosses: Tensor  # Σ w y z, (n, …, K)

    @classmethod
    def of_rows(cls, z: np.ndarray, y: np.ndarray, weight: np.ndarray, label: np.ndarray, size: int) -> NormalEquations:
        """From NumPy rows z (m, …, K), with y and weights (m, …) and a label (m,) below `size`. No z zᵀ is formed."""
        *middle, rank = z.shape[1:]
        n_middle = math.prod(middle)
        system = (label[:, None] * n_middle + np.arange(n_middle)).ravel()
        weighted = (z * weight[..., None]).reshape(-1, rank)
        places = (system[:, None] * rank + np.arange(rank)).ravel()
        parts = weighted.ravel(), places, np.arange(len(system) + 1) * rank
        grams = scipy.sparse.csc_array(parts, shape=(size * n_middle * rank, len(system))) @ z.reshape(-1, rank)
        crosses = membership(system, size * n_middle) @ (weighted * y.reshape(-1, 1))
        return cls(grams.reshape(size, *middle, rank, rank), crosses.reshape(size, *middle, rank))

    def by_label(self, grid: Grid, shape: Sequence[int], mode: int) -> NormalEquations:
        """Add the equations of the T tasks over each label of one dimension."""
        return NormalEquations(*(grid.sum_by_label(part, shape, mode) for part in self))

    def solve(self, ridge: float | Tensor) -> Tensor:
        """(grams + ridge·I)⁻¹ crosses, (n, …, K). The ridge may differ by component. Overwrites `grams`."""
        return backend.solve(backend.add_to_diagonal(self.grams, ridge), self.crosses[..., None])[..., 0]


def label_equations(
    grid: Grid, grams: Tensor, crosses: Tensor, factors: Sequence[Tensor], mode: int
) -> NormalEquations:
    """The equations of Uⁿ, from each task's Σ w v vᵀ (T, …, K, K) and Σ w y v (T, …, K), where v = Lᵀφ(x)."""
    others = grid.table(factors, without=mode)
    scaled = grams * others[..., None, :]
    scaled *= others[..., None]
    return NormalEquations(scaled, crosses * others).by_label(grid, [factor.shape[0] for factor in factors], mode)
