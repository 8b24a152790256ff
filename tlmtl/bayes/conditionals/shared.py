"""The conditionals of the shared factor L, and of the effects of records and groups."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.bayes.conditionals.collapsed import Collapsed
from tlmtl.bayes.conditionals.term_scales import draw_scale
from tlmtl.bayes.priors import LEVEL
from tlmtl.bayes.state import Function, State
from tlmtl.core.conjugate import conjugate_gradients, spectrum
from tlmtl.core.grid import membership
from tlmtl.core.marginal import Rows, regression_draw

TOLERANCE = 0.05  # of conjugate gradients, which start from the last draw
MOST_LEADING, LEADING_ELEMENTS = 64, 400_000


def draw_shared(state: State, rng: np.random.Generator, with_scales: bool = True) -> None:
    """L and its scales with η and ζ integrated out, then ζ with η integrated out, then η."""
    collapsed = Collapsed(state)
    within = collapsed.rows
    for effect in state.effects:
        collapsed.integrate_out([effect], effect.columns)
        if effect.partition is not state.design.groups:
            within = collapsed.rows
    for function in state.functions:
        draw_function(state, rng, function, collapsed.rows, within)
        if with_scales:
            draw_scale(state, rng, [function], collapsed.rows)
    collapsed.restore(rng)


def draw_function(state: State, rng: np.random.Generator, function: Function, rows: Rows, within: Rows) -> None:
    """L = W diag(s), where (AᵀA + I) W = Aᵀ(R r + e) + ξ for standard normal e and ξ, and A = R (Φ ⊗ u_t s).

    The preconditioner is that system's inverse if all records had the same tasks. `within` leaves the groups in.
    """
    basis, scale, index = function.basis, function.scale.values, function.partition.index
    (m, rank), loadings = state.loadings.shape, state.loadings * scale
    columns = (index[:, None] * rank + np.arange(rank)).ravel()
    to_rows = scipy.sparse.csr_array((loadings.ravel(), columns, np.arange(m + 1) * rank), (m, function.values.size))
    from_rows = to_rows.T

    def adjoint(whitened: np.ndarray) -> np.ndarray:
        return basis.sums((from_rows @ rows.whiten_transposed(whitened)).reshape(-1, rank))

    def product(direction: Tensor) -> Tensor:
        step = tl.to_numpy(direction)
        return backend.tensor(adjoint(rows.whiten(to_rows @ (basis @ step).reshape(-1, 1))) + step)

    strength, axes = _components(within.whiten(loadings), len(function.values))
    across = strength if rows is within else np.sum((rows.whiten(loadings) @ axes) ** 2, axis=0) / len(function.values)
    diagonal = backend.tensor(np.outer(basis.squares - basis.between, strength) + np.outer(basis.between, across) + 1)
    rotation = backend.tensor(axes)
    right = adjoint(rows.whiten(state.residual[:, None]) + rng.standard_normal((m, 1)))
    right = right + rng.standard_normal(right.shape) - function.weights / scale
    change = conjugate_gradients(
        product, lambda residual: (residual @ rotation / diagonal) @ rotation.T, backend.tensor(right), None, TOLERANCE
    )
    before = function.values
    function.set(function.weights + tl.to_numpy(change) * scale)
    state.residual = state.residual - to_rows @ ((function.values - before) / scale).ravel()


def draw_leading(state: State, rng: np.random.Generator, with_scales: bool = True) -> None:
    """The level, the components' constants, and the directions of L that the data say most about, as one block.

    The own terms of tasks and of one dimension's labels, each in its turn, are integrated out and then drawn. So
    features get to explain what differs between labels.
    """
    collapsed, design = Collapsed(state), state.design
    for columns in [design.modes, *((mode,) for mode in design.nested[state.n_sweeps % len(design.modes)]), ()]:
        collapsed.integrate_out(state.own, columns)
    _draw_block(state, rng, collapsed.rows)
    collapsed.restore(rng, None, with_scales)


def _draw_block(state: State, rng: np.random.Generator, rows: Rows) -> None:
    loadings, constant, record = state.loadings, state.constant, state.design.records.index
    columns = [np.ones((len(record), 1)), loadings]
    values, scales = [np.array([state.level]), constant.values[0]], [np.array([LEVEL]), constant.scale.values]
    for function in state.functions[:1]:
        scaled = loadings * function.scale.values
        strength, axes = _components(scaled * np.sqrt(state.precision)[:, None], len(function.values))
        signal = np.outer(function.basis.squares, strength)
        count = min(MOST_LEADING, max(LEADING_ELEMENTS // len(record), 8), max(np.count_nonzero(signal > 1), 1))
        axis, component = np.unravel_index(np.argsort(-signal, axis=None)[:count], signal.shape)
        features = function.basis.matrix[:, axis]
        columns.append(features.take(record, axis=0) * (scaled @ axes[:, component]))
        values.append((function.weights / function.scale.values @ axes)[axis, component])
        scales.append(np.ones(len(axis)))
    joined, before = np.column_stack([*columns, state.residual]), np.concatenate(values)
    whitened = rows.whiten(joined)
    drawn = regression_draw(rng, whitened[:, :-1], whitened @ np.r_[before, 1], np.concatenate(scales))
    state.residual = joined @ np.r_[before - drawn, 1]
    state.level, constant.values = float(drawn[0]), drawn[None, 1 : 1 + state.rank]
    for function in state.functions[:1]:
        change = (drawn - before)[1 + state.rank :, None] * axes.T[component] * function.scale.values
        function.weights = function.weights + membership(axis, len(function.weights)) @ change
        function.values = function.values + features @ change


def _components(loadings: np.ndarray, n_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and axes of the precision that whitened loadings (m, K) give an average key's K values."""
    values, axes = spectrum(backend.tensor(loadings.T @ loadings / n_keys))
    axes = tl.to_numpy(axes)
    return tl.to_numpy(values), axes * np.where(axes.sum(axis=0) < 0, -1, 1)  # the same signs on every backend
