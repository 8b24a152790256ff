"""Kernel matrices k(x, z) between inputs (n, d) and centres (p, d), on the active backend."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorly as tl
from scipy.spatial.distance import cdist

from tlmtl import backend
from tlmtl.backend import Tensor, compiled

Kernel = str | Callable[[np.ndarray, np.ndarray], Any]

_WIDEST_EXPANSION = 1e3  # in kernel lengths; expanding ‖x − z‖² over such a range loses six digits


def negative_squared_distances(inputs: Tensor, centres: Tensor, factor: float) -> Tensor:
    """−factor·‖x − z‖², as one matrix product."""
    # Expanding the square cancels digits unless the points lie around the origin.
    middle = tl.mean(centres, axis=0)
    x, z = inputs - middle, centres - middle
    x_norms, z_norms = (tl.sum(points * points, axis=1)[:, None] for points in (x, z))
    left = tl.concatenate([2 * x, -x_norms, 0 * x_norms - 1], axis=1)
    right = tl.concatenate([z, 0 * z_norms + 1, z_norms], axis=1)
    return (factor * left) @ right.T


@compiled
def rbf(inputs: Tensor, centres: Tensor, gamma: float) -> Tensor:
    """exp(−gamma‖x − z‖²)."""
    return backend.exp_in_place(negative_squared_distances(inputs, centres, gamma))


@compiled
def matern(inputs: Tensor, centres: Tensor, gamma: float) -> Tensor:
    """Matérn-3/2: (1 + s) exp(−s), with s = √(3 gamma) ‖x − z‖."""
    return _matern_of(tl.sqrt(tl.abs(negative_squared_distances(inputs, centres, 3 * gamma))))


def _matern_of(distance: Tensor) -> Tensor:
    values = backend.exp_in_place(-distance)
    distance += 1
    values *= distance
    return values


@compiled
def poly(inputs: Tensor, centres: Tensor, gamma: float) -> Tensor:
    """(gamma xᵀz + 1)³."""
    base = (gamma * inputs) @ centres.T + 1
    return base * base * base


KERNELS: dict[str, Callable[[Tensor, Tensor, float], Tensor]] = {"rbf": rbf, "matern": matern, "poly": poly}


def is_transformer(kernel: object) -> bool:
    return hasattr(kernel, "fit") and hasattr(kernel, "transform")


def kernel_matrix(kernel: Kernel, inputs: np.ndarray, centres: np.ndarray, gamma: float) -> Tensor:
    """The (n, p) matrix of a named kernel, or of a user's function of two NumPy matrices."""
    if kernel in ("rbf", "matern") and gamma**0.5 * np.abs(centres - centres[0]).max(initial=0) > _WIDEST_EXPANSION:
        distance = backend.tensor(gamma**0.5 * cdist(inputs, centres))  # slower, but near points keep their digits
        return tl.exp(-distance * distance) if kernel == "rbf" else _matern_of(3**0.5 * distance)
    if isinstance(kernel, str):
        return KERNELS[kernel](backend.tensor(inputs), backend.tensor(centres), gamma)
    values = np.asarray(kernel(inputs, centres), dtype=np.float64)
    expected = (len(inputs), len(centres))
    if values.shape != expected:
        raise ValueError(
            f"The kernel returned shape {values.shape} where {expected} was expected. "
            "Write it as kernel(X, Z), with one row for each row of X and one column for each row of Z."
        )
    if not np.isfinite(values).all():
        raise ValueError("The kernel returned NaN or infinite values. Mend it, or rescale the features.")
    return backend.tensor(values)
