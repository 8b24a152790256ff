"""The two solvers of Romera-Paredes et al. (2013), for a weight tensor W of shape (T₁ … T_N, d).

The squared loss of task t is w_tᵀ G_t w_t − 2 h_tᵀ w_t + Σy², so both work on the moments G_t and h_t alone.
Each returns W, the number of iterations, and whether it converged.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import tensorly as tl
from tensorly.tenalg import kronecker, multi_mode_dot
from tensorly.tucker_tensor import tucker_to_tensor

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.core.conjugate import spectrum
from tlmtl.core.equations import NormalEquations
from tlmtl.core.grid import FullGrid
from tlmtl.core.moments import MomentSums
from tlmtl.lssvm.blocks import solve_shared

_RELAXATION = 1.7
_IMBALANCE = 3.0
_ADAPT_EVERY = 5


def shrink_singular_values(tensor: Tensor, mode: int, threshold: float) -> Tensor:
    """The proximal step of one unfolding's trace norm. The smaller Gram matrix is several times faster than an SVD."""
    matrix = tl.unfold(tensor, mode)
    is_wide = matrix.shape[0] <= matrix.shape[1]
    wide = matrix if is_wide else matrix.T
    squares, axes = tl.eigh(wide @ wide.T)
    kept = tl.clip(1 - threshold / (tl.sqrt(tl.abs(squares)) + 1e-150), 0.0, 1.0)
    shrunk = ((axes * kept) @ axes.T) @ wide
    return tl.fold(shrunk if is_wide else shrunk.T, mode, tensor.shape)


class AdmmState(NamedTuple):
    """The state of ADMM: a copy Z_n of W for each unfolding, and its multiplier over the step β."""

    copies: Tensor  # (N + 1, T₁ … T_N, d)
    duals: Tensor
    step: float


@compiled
def _admm_step(
    spectra: tuple[Tensor, Tensor], targets: Tensor, state: AdmmState, alpha: float
) -> tuple[Tensor, AdmmState, Tensor]:
    """A ridge solve per task, a shrinkage per mode, a dual step. Also gives the norms that say how far it has come."""
    (values, axes), (old, duals, step) = spectra, state
    n_modes = old.shape[0]
    right = 2 * targets + step * tl.reshape(tl.sum(old - duals, axis=0), targets.shape)
    rotated = (right[:, None, :] @ axes)[:, 0] / (2 * values + n_modes * step)
    weights = tl.reshape(axes @ rotated[:, :, None], old.shape[1:])
    pushed = _RELAXATION * weights + (1 - _RELAXATION) * old + duals
    copies = tl.stack([shrink_singular_values(pushed[mode], mode, alpha / step) for mode in range(n_modes)])
    duals = pushed - copies
    norms = tl.stack([tl.norm(part) for part in (copies - weights, copies, copies - old, duals)])
    return weights, AdmmState(copies, duals, step), norms


class TraceNormSolver:
    """ADMM for the squared loss + α Σₙ ‖W₍ₙ₎‖_tr. Each solve starts where the last one ended."""

    def __init__(self, moments: MomentSums, shape: tuple[int, ...]) -> None:
        values, axes = spectrum(moments.grams)
        self._spectra, self._targets = (values, axes), moments.targets
        curvature = float(tl.mean(values))
        self._typical_norm = float(tl.norm(moments.targets)) / curvature
        zeros = backend.tensor(np.zeros((len(shape) + 1, *shape, values.shape[1])))
        self._state = AdmmState(zeros, zeros, curvature)

    def solve(self, alpha: float, max_iter: int, tol: float) -> tuple[Tensor, int, bool]:
        """Stop once both residuals are `tol` of what they measure."""
        state, floor = self._state, 1e-2 * self._typical_norm + 1e-300  # W may shrink to exactly zero
        for iteration in range(1, max_iter + 1):
            weights, state, norms = _admm_step(self._spectra, self._targets, state, alpha)
            gap, size, change, dual_size = tl.to_numpy(norms).tolist()
            primal, dual = gap / max(size, floor), change / (dual_size + 1e-300)
            if converged := not max(primal, dual) >= tol:  # NaN ends the loop too
                break
            ratio = (primal + 1e-300) / (dual + 1e-300)
            if iteration % _ADAPT_EVERY == 0 and not 1 / _IMBALANCE < ratio < _IMBALANCE:
                factor = min(max(math.sqrt(ratio), 0.1), 10.0)
                state = AdmmState(state.copies, state.duals / factor, float(state.step) * factor)
        self._state = state
        return weights, iteration, converged or tol == 0


class Tucker(NamedTuple):
    """W = core ×₁ U¹ … ×_N Uᴺ ×_{N+1} A, with A the factor of the features."""

    core: Tensor
    factors: tuple[Tensor, ...]


def _ridge(moments: MomentSums, table: Tensor, alpha: float) -> Tensor:
    """The matrix V (K, r) that minimises the loss of w_t = Vᵀ table_t, plus α‖V‖²."""
    return solve_shared(moments.matrix(table), moments.right_side(table), alpha).T


def _label_factor(projected: MomentSums, tucker: Tucker, mode: int, alpha: float) -> Tensor:
    """Uⁿ, one ridge problem for each label. With the rest fixed, task t has Aᵀ-space weights P_t Uⁿ[tₙ]."""
    core, (*factors, _) = tucker
    shape, rank = [factor.shape[0] for factor in factors], factors[mode].shape[1]
    others = [other for other in range(len(factors)) if other != mode]
    partial = multi_mode_dot(core, [factors[other] for other in others], others)
    partial = tl.reshape(tl.moveaxis(partial, mode, -1), (*shape[:mode], 1, *shape[mode + 1 :], -1, rank))
    width = partial.shape[-2]
    grams = partial.mT @ tl.reshape(projected.grams, (*shape, width, width)) @ partial
    crosses = tl.reshape(projected.targets, (*shape, 1, width)) @ partial
    by_task = NormalEquations(tl.reshape(grams, (-1, rank, rank)), tl.reshape(crosses, (-1, rank)))
    return by_task.by_label(FullGrid(), shape, mode).solve(alpha)


def _balanced(tucker: Tucker) -> Tucker:
    """The same W with equal norms in all blocks, which is the least penalty that rescaling them gives."""
    blocks = [tucker.core, *tucker.factors]
    norms = [tl.norm(block) + 1e-300 for block in blocks]
    common = math.prod(norm ** (1 / len(norms)) for norm in norms)
    core, *factors = (block * (common / norm) for block, norm in zip(blocks, norms, strict=True))
    return Tucker(core, tuple(factors))


@compiled
def tucker_sweep(moments: MomentSums, tucker: Tucker, alpha: float) -> tuple[Tucker, Tensor]:
    """Solve for the core, each Uⁿ and A in turn. Also gives the objective, less Σy²."""
    factors, projected = list(tucker.factors), MomentSums(*moments.project(tucker.factors[-1]))
    core = tl.reshape(_ridge(projected, kronecker(factors[:-1]), alpha), tucker.core.shape)
    for mode in range(len(factors) - 1):
        factors[mode] = _label_factor(projected, Tucker(core, tuple(factors)), mode, alpha)
    table = tl.reshape(multi_mode_dot(core, factors[:-1]), (-1, core.shape[-1]))
    factors[-1] = _ridge(moments, table, alpha).T
    # At the minimum of a ridge problem, its loss and penalty add up to Σy² − Σ h_tᵀ w_t.
    explained = tl.sum(moments.targets * (table @ factors[-1].T))
    penalty = sum(tl.sum(block * block) for block in (core, *factors[:-1]))
    return _balanced(Tucker(core, tuple(factors))), alpha * penalty - explained


def fit_tucker(
    moments: MomentSums, sum_squares: float, start: Tucker, alpha: float, max_iter: int, tol: float
) -> tuple[Tensor, int, bool]:
    """Alternate until a sweep lowers the squared loss + α (‖core‖² + Σ‖factor‖²) by less than `tol` of itself."""
    tucker, previous, n_iter, converged = start, math.inf, 0, False
    while n_iter < max_iter and not converged:
        tucker, value = tucker_sweep(moments, tucker, alpha)
        objective = sum_squares + float(value)
        converged = tol > 0 and not previous - objective > tol * objective
        previous, n_iter = objective, n_iter + 1
    return tucker_to_tensor((tucker.core, list(tucker.factors))), n_iter, converged or tol == 0
