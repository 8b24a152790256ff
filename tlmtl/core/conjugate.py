"""Preconditioned conjugate gradients, and the preconditioner that suits a CP model."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import tensorly as tl
from sklearn.exceptions import ConvergenceWarning

from tlmtl.backend import Tensor, compiled

Operator = Callable[[Tensor], Tensor]

MAX_STEPS = 2000
# A warm start that already meets the tolerance is still improved by this much, or the sweeps would stall.
_MIN_PROGRESS = 0.3
_ROUNDING = 1e-15


def conjugate_gradients(
    product: Operator,
    precondition: Operator,
    right: Tensor,
    start: Tensor | None,
    tol: float,
    on_step: Callable[[Tensor], None] = lambda length: None,
) -> Tensor:
    """Solve A x = right for a positive definite A, given as `product`.

    It stops once the residual is `tol` of the right side, both in the preconditioner's norm. Every step lowers
    ½ xᵀA x − xᵀright, so stopping early never undoes the work in `start`. After each product,
    `on_step` is told how much of that vector was added to x.
    """
    direction = precondition(right)
    solution, residual, size = 0 * right, right, _inner(right, direction)
    scale = float(size)
    if start is not None:
        solution, residual = start, right - product(start)
        on_step(1.0)
        direction = precondition(residual)
        size = _inner(residual, direction)
    goal = max(min(tol**2 * scale, _MIN_PROGRESS**2 * float(size)), _ROUNDING**2 * scale, 1e-200)
    for _ in range(MAX_STEPS):
        if not float(size) > goal:  # NaN ends the loop too, and is passed on
            return solution + 0 * size
        solution, residual, length = _step(solution, residual, direction, product(direction), size)
        on_step(length)
        direction, size = _turn(direction, residual, precondition(residual), size)
    warn_of_stopping_short()
    return solution


def warn_of_stopping_short() -> None:
    warnings.warn(
        "Conjugate gradients stopped short of `cg_tol`. Lower C, use scale=True, or choose solver='primal'.",
        ConvergenceWarning,
        stacklevel=3,
    )


@compiled
def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum()


@compiled
def _step(solution: Tensor, residual: Tensor, direction: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, ...]:
    length = size / _inner(direction, image)
    return solution + length * direction, residual - length * image, length


@compiled
def _turn(direction: Tensor, residual: Tensor, preconditioned: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    new_size = _inner(residual, preconditioned)
    return preconditioned + (new_size / size) * direction, new_size


class Spectrum(NamedTuple):
    """The eigendecomposition of a positive semidefinite matrix."""

    values: Tensor
    axes: Tensor


@compiled
def spectrum(matrix: Tensor) -> Spectrum:
    values, axes = tl.eigh(matrix)
    return Spectrum(tl.abs(values), axes)


class KroneckerPreconditioner(NamedTuple):
    """The inverse of S ⊗ Σ + ridge·I, with S the mean of u uᵀ and Σ the features' covariance.

    That is the L-step's matrix if all tasks see the same inputs, and near it otherwise.
    """

    features: Spectrum
    components: Spectrum
    ridge: float

    @compiled
    def apply(self, residual: Tensor) -> Tensor:
        """Solve for a residual (r, K)."""
        features, components = self.features, self.components
        rotated = (residual @ components.axes).T @ features.axes
        rotated = rotated / (components.values[:, None] * features.values + self.ridge)
        return features.axes @ (rotated.T @ components.axes.T)
