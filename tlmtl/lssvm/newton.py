"""A damped Gauss-Newton step on all task factors at once, for valleys that block updates can only zigzag along.

Nearly parallel components trade against each other in every factor, L included. So L may move too, but only to a
mixture L M of its own columns. The projected moments then say all there is to know, and no row is read.
"""

from __future__ import annotations

import itertools
import math

import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.core.equations import label_equations
from tlmtl.core.grid import Factors, Grid
from tlmtl.lssvm.blocks import Shared

_FIRST_DAMPING, _DAMPING_STEP = 1e-3, 5.0
_MIN_DAMPING = 1e-13
_FAINT = 1e-9  # of M's curvature. Along a fainter direction, as where columns of L coincide, a step is mostly rounding


class GaussNewton:
    """Levenberg's method: the damping falls after a step that helped, and rises after one that did not."""

    def __init__(self, grid: Grid, C: float) -> None:
        self._grid, self._ridge, self._damping = grid, 1 / C, _FIRST_DAMPING

    def guess(self, shared: Shared, factors: Factors) -> Factors:
        """The factors after a step, or as they are if rounding has swamped it."""
        moved = newton_step(self._grid, shared, factors, self._ridge, self._damping)
        if math.isfinite(sum(U.sum() for U in moved)):
            return moved
        self._damping *= _DAMPING_STEP**2  # one step more than a helpful extrapolation will take back
        return factors

    def learn(self, has_helped: bool) -> None:
        self._damping = max(self._damping * _DAMPING_STEP ** (-1 if has_helped else 1), _MIN_DAMPING)


@compiled
def newton_step(grid: Grid, shared: Shared, factors: Factors, ridge: float, damping: float) -> Factors:
    """The Uⁿ that minimise the objective, with each task's weights L M u_t taken as linear in M and the Uⁿ.

    M is hardly damped, and not returned: the L-step that follows does at least as well. Rows of one Uⁿ share no task,
    so those of the widest dimension are eliminated label by label, which leaves a dense system in P other unknowns.
    """
    shape, rank = [U.shape[0] for U in factors], factors[0].shape[1]
    widest = shape.index(max(shape))
    narrow = [mode for mode in range(len(shape)) if mode != widest]
    (grams, crosses, _), table = shared.projection, grid.table(factors)
    residuals = crosses - (grams @ table[:, :, None])[:, :, 0]

    # The errors' part of the equations.
    slopes = _slopes(grid, factors, narrow)
    images, stacked = grams @ slopes, slopes.reshape(-1, slopes.shape[2])
    matrix, downhill = stacked.T @ images.reshape(stacked.shape), stacked.T @ residuals.reshape(-1, 1)
    own, own_downhill = label_equations(grid, grams, residuals, factors, widest)
    coupling = grid.sum_by_label(grid.table(factors, without=widest)[:, :, None] * images, shape, widest)

    # That of the penalty, tr(Mᵀ LᵀL M) + Σ‖Uⁿ‖², and the damping.
    mixing, rest, products = slice(rank * rank), slice(rank * rank, None), shared.products()
    of_mixing = (products[:, None, :, None] * backend.identity(rank, table)[:, None]).reshape(rank * rank, -1)
    matrix = tl.index_update(matrix, (mixing, mixing), matrix[mixing, mixing] + ridge * of_mixing)
    downhill = downhill - ridge * tl.concatenate([products, *(factors[mode] for mode in narrow)]).reshape(-1, 1)
    own_downhill = (own_downhill - ridge * factors[widest])[:, :, None]
    curvature = matrix.diagonal()
    lift = ridge + damping * (curvature[rest].sum() + tl.einsum("jkk->", own)) / (rank * sum(shape))
    floor = _FAINT * curvature[mixing] + 1e-100  # a column of L may have faded
    matrix = backend.add_to_diagonal(matrix, tl.concatenate([floor, 0 * curvature[rest] + lift]))

    step, own_step = _eliminated(matrix, downhill, backend.add_to_diagonal(own, lift), own_downhill, coupling)
    rows, edges = step.reshape(-1, rank), itertools.accumulate((shape[mode] for mode in narrow), initial=rank)
    steps = [rows[start:stop] for start, stop in itertools.pairwise(edges)]
    steps.insert(widest, own_step[:, :, 0])
    return tuple(U + change for U, change in zip(factors, steps, strict=True))


def _slopes(grid: Grid, factors: Factors, modes: list[int]) -> Tensor:
    """The derivatives of M u_t at M = I, by the entries of M and then of some Uⁿ, (T, K, P)."""
    table = grid.table(factors)
    unit = backend.identity(table.shape[1], table)
    parts = [unit[:, :, None] * table[:, None, None, :]]
    for mode in modes:
        # The table is linear in Uⁿ: its derivative by a label's row is the table with ones there, and zeros elsewhere.
        U = factors[mode]
        probes = backend.identity(U.shape[0], U)[:, :, None] + 0 * U
        tables = grid.table([probes if n == mode else V[:, None] + 0 * U for n, V in enumerate(factors)])
        parts.append(tables[:, None] * unit[:, None])
    return tl.concatenate([part.reshape(*table.shape, -1) for part in parts], axis=2)


def _eliminated(A: Tensor, a: Tensor, D: Tensor, d: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """Solve A x + Σ B_jᵀ z_j = a and B_j x + D_j z_j = d_j by Schur's complement, for D (J, K, K) and B (J, K, P)."""
    inverse, stacked = backend.inverse(D), B.reshape(-1, B.shape[2])
    response, alone = inverse @ B, inverse @ d
    x = backend.solve_positive(A - stacked.T @ response.reshape(stacked.shape), a - stacked.T @ alone.reshape(-1, 1))
    return x, alone - response @ x
