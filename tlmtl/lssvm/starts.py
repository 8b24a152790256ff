"""Starting values for the task factors."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.core.grid import Factors, Grid
from tlmtl.core.least_squares import least_squares_mixing
from tlmtl.core.sums import Projection
from tlmtl.lssvm.alternating import Descent
from tlmtl.lssvm.blocks import BlockSolver, task_table, update_task_factors, weighted_gram

_SPECTRAL_SWEEPS = 20
_RIDGE = 1e-4
_SPARE_COMPONENTS = 3
_GROWING_SWEEPS, _PRUNING_SWEEPS = 6, 2
_GENTLE_FIT = 150  # C·Σy² over the penalty: low enough that components cannot afford to cancel each other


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
    return [_sized_for(solver, unit_columns(start)) for start in starts]


def _sized_for(solver: BlockSolver, unit_factors: Factors) -> Factors:
    """Give each factor its share of a large target's spread, or the first L-step would shrink everything to zero."""
    spread = math.sqrt(solver.tasks.sum_squares / solver.tasks.weight.sum())
    return tuple(U * max(spread, 1.0) ** (1 / (len(unit_factors) + 1)) for U in unit_factors)


def regrown_start(best: Descent, rng: np.random.Generator) -> Factors:
    """A way out of a poor minimum: add components, fit briefly under a firm penalty, and drop the least useful.

    A stalled descent has usually spent two components on cancelling each other, and so missed a weak one.
    """
    solver, rank = best.solver, best.factors[0].shape[1]
    gentle_C = _GENTLE_FIT * best.penalty / (solver.tasks.sum_squares or 1.0)
    schedule = replace(best.schedule, C=min(best.schedule.C, max(gentle_C, 1e-6 * best.schedule.C)))
    guess = normal_start(solver.tasks.shape, rank + _SPARE_COMPONENTS, rng)
    widened = tuple(tl.concatenate([U, spare[:, rank:]], axis=1) for U, spare in zip(best.factors, guess, strict=True))
    descent = Descent(solver, _sized_for(solver, _revived(widened, guess)), schedule).run(_GROWING_SWEEPS)
    kept = np.ones(rank + _SPARE_COMPONENTS, dtype=bool)
    for _ in range(_SPARE_COMPONENTS):
        kept[np.flatnonzero(kept)[np.argmin(_unique_share(descent)[kept])]] = False
        pruned = tuple(U * backend.tensor(kept) for U in descent.factors)  # a zero column stays zero
        descent = Descent(solver, pruned, schedule, descent.shared.scaled(backend.tensor(kept))).run(_PRUNING_SWEEPS)
    survivors = tuple(U[:, backend.indices(np.flatnonzero(kept))] for U in _revived(descent.factors, guess))
    return _sized_for(solver, survivors)


def _unique_share(descent: Descent) -> np.ndarray:
    """The sum of squares of each component's predictions that no mixture of the others gives, (K,)."""
    table = tl.to_numpy(task_table(descent.solver.grid, descent.factors))
    products = np.einsum("tk,tkl,tl->kl", table, tl.to_numpy(descent.shared.projection.grams), table)
    level = np.abs(products).max() + 1e-200
    return np.asarray(1 / np.diag(np.linalg.inv(products / level + 1e-9 * np.eye(len(products)))))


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
    return least_squares_mixing(table, weighted_gram(table, share), _RIDGE)


@compiled
def _spectral_sweep(
    grid: Grid, factors: Factors, guess: Factors, share: Tensor, mixing: Tensor, crosses: Tensor
) -> Factors:
    gram = mixing.T @ crosses
    level = tl.trace(gram) + 1e-300
    projection = Projection(share[:, :, None] * (gram / level), crosses / level, crosses)
    updated = update_task_factors(grid, projection, factors, _RIDGE / share.shape[0])
    return _revived(updated, guess)


@compiled
def _revived(factors: Factors, guess: Factors) -> Factors:
    """Unit columns with a trace of the guess in them, since a zero column could never recover."""
    return unit_columns(tuple(U + 1e-3 * start for U, start in zip(factors, guess, strict=True)))


@compiled
def unit_columns(factors: Factors) -> Factors:
    """Scale each column to a root mean square of 1."""
    return tuple(U / tl.sqrt(tl.mean(U * U, axis=0)) for U in factors)
