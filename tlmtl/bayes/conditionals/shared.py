"""The conditionals of the shared factor L, and of the effects of records and groups."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.bayes.conditionals.collapsed import Collapsed
from tlmtl.bayes.conditionals.task_rows import TaskRows
from tlmtl.bayes.conditionals.term_scales import draw_scale
from tlmtl.bayes.priors import LEVEL
from tlmtl.bayes.state import Function, State
from tlmtl.core.conjugate import conjugate_gradients, spectrum
from tlmtl.core.grid import membership
from tlmtl.core.marginal import Marginal, Rows, Weighted, regression_draw

TOLERANCE = 0.05  # of conjugate gradients, which start from the last draw
MOST_LEADING, LEADING_ELEMENTS = 32, 400_000


def draw_shared(state: State, rng: np.random.Generator, with_scales: bool = True) -> None:
    """L and its scales with η and ζ integrated out, then ζ with η integrated out, then η."""
    collapsed, within = Collapsed(state), None
    for effect in state.effects:
        if effect.partition is state.design.groups:
            within = collapsed.rows
        collapsed.integrate_out([effect], effect.columns)
    for function in state.functions:
        draw_function(state, rng, function, collapsed.rows, within)
        if with_scales:
            draw_scale(state, rng, [function], collapsed.rows)
    collapsed.restore(rng)


def draw_function(state: State, rng: np.random.Generator, function: Function, rows: Rows, within: Rows | None) -> None:
    """L = W diag(s), where (AᵀA + I) W = Aᵀ(R r + e) + ξ for standard normal e and ξ, and A = R (Φ ⊗ u_t s).

    Where `rows` has groups integrated out, `within` is the same without them. What mixes only one record's rows is
    applied to u_t, once. The preconditioner is the system's inverse if all records had the same tasks.
    """
    basis, scale, keys = function.basis, function.scale.values, function.partition
    (m, rank), loadings = state.loadings.shape, (within or rows).whiten(state.loadings * scale)
    between = rows.outermost() if within and isinstance(rows, Marginal) else Weighted()
    to_rows = scipy.sparse.bsr_array((loadings[:, None], keys.index, np.arange(m + 1)), (m, len(keys) * rank))
    add = membership(keys.index, len(keys))

    def adjoint(whitened: np.ndarray) -> np.ndarray:
        add.data = between.whiten_transposed(whitened)[:, 0]
        return basis.sums(add @ loadings)

    def product(direction: Tensor) -> Tensor:
        step = backend.as_numpy(direction)
        return backend.tensor(adjoint(between.whiten((to_rows @ (basis @ step).ravel())[:, None])) + step)

    strength, axes = _components(loadings, len(keys))
    across = np.sum((between.whiten(loadings) @ axes) ** 2, axis=0) / len(keys) if within else strength
    diagonal = backend.tensor(np.outer(basis.squares - basis.between, strength) + np.outer(basis.between, across) + 1)
    rotation = backend.tensor(axes)
    right = adjoint(rows.whiten(state.residual[:, None]) + rng.standard_normal((m, 1)))
    right = right + rng.standard_normal(right.shape) - function.weights / scale
    change = conjugate_gradients(
        product, lambda residual: (residual @ rotation / diagonal) @ rotation.T, backend.tensor(right), None, TOLERANCE
    )
    before = function.values
    function.set(function.weights + backend.as_numpy(change) * scale)
    state.residual = state.residual - keys.dot(state.loadings, function.values - before)


def draw_leading(state: State, rng: np.random.Generator, turn: int = 0, with_scales: bool = True) -> None:
    """The level, the components' constants, and the directions of L that the data say most about, as one block.

    The own terms of tasks and of one dimension's labels, each in its turn, are integrated out and then drawn. So
    features get to explain what differs between labels.
    """
    block, modes = LeadingBlock(state), state.design.modes
    compressed = TaskRows.compressed(state, design := block.design())
    source, design = (compressed, compressed.others) if compressed else (state, design)
    collapsed = Collapsed(state, compressed)
    for columns in [modes, *((mode,) for mode in state.design.nested[turn % len(modes)]), ()]:
        collapsed.integrate_out(state.own, columns)
    target = source.residual + design @ block.values
    whitened = collapsed.rows.whiten(design), collapsed.rows.whiten(target[:, None])[:, 0]
    block.set(drawn := regression_draw(rng, *whitened, block.scales))
    source.residual = target - design @ drawn
    collapsed.restore(rng, with_scales)
    if compressed:
        state.refresh()


class LeadingBlock:
    """The `values` of β₀, c and some standard scores of L, which have these prior `scales`."""

    def __init__(self, state: State) -> None:
        self._state, self._axis, self._mixing = state, np.zeros(0, int), np.zeros((state.rank, 0))
        scores = np.zeros(0)
        for function in state.functions[:1]:
            scale = function.scale.values
            strength, axes = _components(
                state.loadings * np.sqrt(state.precision)[:, None] * scale, len(function.values)
            )
            signal = np.outer(function.basis.squares, strength)
            count = min(MOST_LEADING, max(LEADING_ELEMENTS // len(state.design), 8), max(np.sum(signal > 1), 1))
            self._axis, component = np.unravel_index(np.argsort(-signal, axis=None)[:count], signal.shape)
            self._features, self._mixing = function.basis.matrix[:, self._axis], scale[:, None] * axes[:, component]
            scores = (function.weights / scale @ axes)[self._axis, component]
        self.values = np.concatenate([[state.level], state.constant.values[0], scores])
        self.scales = np.concatenate([[LEVEL], state.constant.scale.values, np.ones(len(scores))])

    def design(self) -> np.ndarray:
        state = self._state
        columns = state.loadings @ np.concatenate([np.eye(state.rank, 1 + state.rank, 1), self._mixing], axis=1)
        columns[:, 0] = 1
        if state.functions:
            columns[:, 1 + state.rank :] *= self._features.take(state.design.records.index, axis=0)
        return np.asarray(columns)

    def set(self, values: np.ndarray) -> None:
        state = self._state
        state.level, state.constant.values = float(values[0]), values[None, 1 : 1 + state.rank]
        for function in state.functions[:1]:
            change = (values - self.values)[1 + state.rank :, None] * self._mixing.T
            function.weights = function.weights + membership(self._axis, len(function.weights)) @ change
            function.values = function.values + self._features @ change


def _components(loadings: np.ndarray, n_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and axes of the precision that whitened loadings (m, K) give an average key's K values."""
    values, axes = spectrum(backend.tensor(loadings.T @ loadings / n_keys))
    axes = backend.as_numpy(axes)
    return backend.as_numpy(values), axes * np.where(axes.sum(axis=0) < 0, -1, 1)  # the same signs on every backend
