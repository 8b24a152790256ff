"""The conditionals of the shared factor L, and of the effects of records and groups."""

from __future__ import annotations

import math

import numpy as np

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.bayes.conditionals.collapsed import Collapsed
from tlmtl.bayes.conditionals.term_scales import draw_factors, rescale
from tlmtl.bayes.state import Function, State
from tlmtl.core.conjugate import conjugate_gradients, spectrum
from tlmtl.core.marginal import Blockwise, Marginal, Rows, Weighted
from tlmtl.kernels.principal import with_fixed_signs

TOLERANCE = 0.05  # of conjugate gradients, which start from the last draw
EXACT_ELEMENTS = 10_000_000  # more whitened loadings are held in single precision, as Φ is


def draw_shared(state: State, rng: np.random.Generator, with_scales: bool = True) -> None:
    """L and its scales with η and ζ integrated out, then ζ with η integrated out, then η."""
    rows = SharedRows(state)
    for function in state.functions:
        draw_function(state, rng, function, rows)
        if with_scales:
            _draw_function_scale(state, rng, function, rows)
    rows.collapsed.restore(rng)


class SharedRows:
    """The rows with η and ζ integrated out: they are whitened `within` records, and then `between` a group's.

    The first commutes with a function's values, so it is applied to the `loadings` once.
    """

    def __init__(self, state: State) -> None:
        self.collapsed = Collapsed(state)
        self.between: Rows = Weighted()
        self.within = self.collapsed.rows
        for effect in state.effects:
            self.collapsed.integrate_out([effect], effect.columns)
            if effect.partition is state.design.groups and isinstance(self.collapsed.rows, Marginal):
                self.between = self.collapsed.rows.outermost()
            else:
                self.within = self.collapsed.rows
        if isinstance(self.within, Marginal) and math.prod(state.loadings.shape) > EXACT_ELEMENTS:
            self.loadings = self.within.whiten(state.loadings, np.float32)
        else:
            self.loadings = self.within.whiten(state.loadings)


def draw_function(state: State, rng: np.random.Generator, function: Function, rows: SharedRows) -> None:
    """L = W diag(s), where (AᵀA + I) W = Aᵀ(R r + e) + ξ for standard normal e and ξ, and A = R (Φ ⊗ u_t s).

    It solves for the change in W, which over-relaxation stretches by 1 − ρ. The preconditioner is the system's inverse
    if all records had the same tasks.
    """
    basis, scale, keys = function.basis, function.scale.values, function.partition
    loadings, between = rows.loadings, rows.between
    image, moved = np.zeros((2, *function.values.shape))

    def adjoint(whitened: np.ndarray) -> np.ndarray:
        return np.asarray(basis.sums(keys.dot_transposed(loadings, between.whiten_transposed(whitened)[:, 0])) * scale)

    def product(direction: Tensor) -> Tensor:
        nonlocal image
        step = backend.as_numpy(direction)
        image = basis @ (step * scale)
        return backend.tensor(adjoint(between.whiten(keys.dot(loadings, image)[:, None])) + step)

    def advance(length: Tensor) -> None:
        """Keep up with the change in the values, which saves one more product with Φ."""
        np.add(moved, np.multiply(image, float(length), out=image), out=moved)

    def precondition(residual: Tensor) -> Tensor:
        return (residual @ rotation / diagonal) @ rotation.T

    strength, axes = component_axes(loadings.T @ loadings * np.outer(scale, scale) / len(keys))
    across = strength
    if isinstance(between, Marginal):
        across = np.sum((between.whiten(loadings) @ (scale[:, None] * axes)) ** 2, axis=0) / len(keys)
    diagonal = backend.tensor(np.outer(basis.squares - basis.between, strength) + np.outer(basis.between, across) + 1)
    rotation = backend.tensor(axes)
    stretch, spread = 1 - state.correlation, math.sqrt(1 - state.correlation**2)
    white = rows.collapsed.rows.whiten(state.residual[:, None])
    right = adjoint(stretch * white + spread * rng.standard_normal(white.shape))
    right = right + spread * rng.standard_normal(right.shape) - stretch * function.weights / scale
    change = conjugate_gradients(product, precondition, backend.tensor(right), None, TOLERANCE, advance)
    function.weights, function.values = function.weights + backend.as_numpy(change) * scale, function.values + moved
    state.residual = state.residual - keys.dot(state.loadings, moved)


def _draw_function_scale(state: State, rng: np.random.Generator, function: Function, rows: SharedRows) -> None:
    design = Blockwise([(rows.loadings, function.by_row)])
    before, residual = function.values, rows.within.whiten(state.residual[:, None])[:, 0]
    rescale(rng, [function], draw_factors(rng, [function], *design.normal_equations(rows.between, residual)))
    state.residual = state.residual - function.partition.dot(state.loadings, function.values - before)


def component_axes(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and axes of the precision (K, K) that the rows give an average key's K values."""
    values, axes = spectrum(backend.tensor(precision))
    return backend.as_numpy(values), with_fixed_signs(backend.as_numpy(axes))
