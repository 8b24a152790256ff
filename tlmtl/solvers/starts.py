"""Starting values for the task factors."""

from __future__ import annotations

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.solvers.blocks import BlockSolver, update_task_factors, weighted_gram
from tlmtl.solvers.grid import Factors, Grid
from tlmtl.solvers.sums import Projection

_SPECTRAL_SWEEPS = 20
_RIDGE = 1e-4


def uniform_start(shape: tuple[int, ...], rank: int, rng: np.random.Generator) -> Factors:
    """The authors' start: every entry uniform on (0, 1)."""
    return tuple(backend.tensor(rng.uniform(size=(size, rank))) for size in shape)


def normal_start(shape: tuple[int, ...], rank: int, rng: np.random.Generator) -> Factors:
    return tuple(backend.tensor(rng.normal(size=(size, rank))) for size in shape)


def automatic_starts(solver: BlockSolver, rank: int, count: int, rng: np.random.Generator) -> list[Factors]:
    """A spectral start, then random ones: positive for tasks that agree, and signed for tasks that do not."""
    shape = solver.tasks.shape
    starts = [spectral_start(solver, uniform_start(shape, rank, rng))]
    starts += [(uniform_start, normal_start)[index % 2](shape, rank, rng) for index in range(count - 1)]
    return [unit_columns(start) for start in starts]


def spectral_start(solver: BlockSolver, guess: Factors) -> Factors:
    """The task factors of a CP decomposition of the tensor of h_t = X_tᵀ y_t.

    That is the model's own problem with each G_t taken as a multiple of I, so its sweeps are nearly free.
    """
    share = backend.tensor(solver.tasks.weight[:, None] / solver.tasks.weight.sum())
    factors = guess
    for _ in range(_SPECTRAL_SWEEPS):
        mixing = _mixing(solver.grid, factors, share)
        factors = _spectral_sweep(solver.grid, factors, guess, share, mixing, solver.overlap(mixing))
    return factors


@compiled
def _mixing(grid: Grid, factors: Factors, share: Tensor) -> Tensor:
    """M (T, K), such that the least-squares L is Σ h_t M_tᵀ."""
    table = grid.table(factors)
    return backend.solve(backend.add_to_diagonal(weighted_gram(table, share), _RIDGE), table.T).T


@compiled
def _spectral_sweep(
    grid: Grid, factors: Factors, guess: Factors, share: Tensor, mixing: Tensor, crosses: Tensor
) -> Factors:
    gram = mixing.T @ crosses
    level = tl.trace(gram) + 1e-300
    projection = Projection(share[:, :, None] * (gram / level), crosses / level, crosses)
    updated = update_task_factors(grid, projection, factors, _RIDGE / share.shape[0])
    # A trace of the guess keeps alive a component that finds nothing here; a zero column could never recover.
    return unit_columns(tuple(U + 1e-3 * start for U, start in zip(updated, guess, strict=True)))


@compiled
def unit_columns(factors: Factors) -> Factors:
    """Scale each column to a root mean square of 1."""
    return tuple(U / tl.sqrt(tl.mean(U * U, axis=0)) for U in factors)
