"""The conditional of the level and the best-determined directions of L, together with the own terms."""

from __future__ import annotations

from functools import partial

import numpy as np

from tlmtl.bayes.conditionals.collapsed import Collapsed
from tlmtl.bayes.conditionals.relaxation import relaxed
from tlmtl.bayes.conditionals.shared import component_axes
from tlmtl.bayes.conditionals.task_rows import TaskRows
from tlmtl.bayes.priors import LEVEL
from tlmtl.bayes.state import State
from tlmtl.core.by_key import ALL, ByKey, Index, products
from tlmtl.core.marginal import regression_draw

MOST_LEADING, LEADING_ELEMENTS = 32, 400_000


def draw_leading(state: State, rng: np.random.Generator, turn: int = 0, with_scales: bool = True) -> None:
    """The level, the components' constants, and the directions of L that the data say most about, as one block.

    The own terms of tasks and of one dimension's labels, each in its turn, are integrated out and then drawn. So
    features get to explain what differs between labels.
    """
    block, modes = LeadingBlock(state), state.design.modes
    compressed = TaskRows.compressed(state, block.design, len(block.values))
    source, design = (compressed, compressed.others) if compressed else (state, block.design())
    collapsed = Collapsed(state, compressed)
    for columns in [modes, *((mode,) for mode in state.design.nested[turn % len(modes)]), ()]:
        collapsed.integrate_out(state.own, columns)
    target = source.residual + design @ block.values
    draw = partial(regression_draw, rng, collapsed.rows.whiten(design), scale=block.scales)
    block.set(drawn := relaxed(draw, block.values, collapsed.rows.whiten(target[:, None])[:, 0], state.correlation))
    source.residual = target - design @ drawn
    collapsed.restore(rng, with_scales)
    if compressed:
        state.refresh()


class LeadingBlock:
    """The `values` of β₀, c and some standard scores of L, which have these prior `scales`."""

    def __init__(self, state: State) -> None:
        self._state, self._axis, self._mixing = state, np.zeros(0, int), np.zeros((state.rank, 0))
        table, scores = state.loadings.table, np.zeros(0)
        self._features = np.zeros((len(state.design.records), 0))
        for function in state.functions[:1]:
            scale = function.scale.values
            loadings = table * np.sqrt(state.design.tasks.sum(state.precision))[:, None] * scale
            strength, axes = component_axes(loadings.T @ loadings / len(function.values))
            signal = np.outer(function.basis.squares, strength)
            count = min(MOST_LEADING, max(LEADING_ELEMENTS // len(state.design), 8), max(np.sum(signal > 1), 1))
            self._axis, component = np.unravel_index(np.argsort(-signal, axis=None)[:count], signal.shape)
            self._features = function.basis.matrix.take(self._axis, axis=1)
            self._mixing = scale[:, None] * axes[:, component]
            scores = (function.weights / scale @ axes)[self._axis, component]
        self._by_task = np.hstack([np.ones((len(table), 1)), table, table @ self._mixing])
        self._by_record = np.hstack([np.ones((len(self._features), 1 + state.rank)), self._features])
        self.values = np.concatenate([[state.level], state.constant.values[0], scores])
        self.scales = np.concatenate([[LEVEL], state.constant.scale.values, np.ones(len(scores))])

    def design(self, rows: Index = ALL) -> np.ndarray:
        state = self._state
        tasks, records = state.design.tasks.index[rows], state.design.records.index[rows]
        return products([(ByKey(self._by_task, tasks), ByKey(self._by_record, records))])

    def set(self, values: np.ndarray) -> None:
        state = self._state
        state.level, state.constant.values = float(values[0]), values[None, 1 : 1 + state.rank]
        for function in state.functions[:1]:
            change = (values - self.values)[1 + state.rank :, None] * self._mixing.T
            function.weights = function.weights.copy()
            np.add.at(function.weights, self._axis, change)
            function.values = function.values + self._features @ change
