"""The own terms as one exact Gaussian, given each row's precision and the variances. See `levels` and `layout`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl.core.partition import Keyed, row_dots
from tlmtl.inference.layout import Block, Layout
from tlmtl.inference.levels import Noise, TaskLevel, WalkLevel, factorised
from tlmtl.model.design import Columns
from tlmtl.model.terms import OwnTerm


class Solution(NamedTuple):
    residuals: np.ndarray  # (extended rows, c)
    outer: np.ndarray  # (outer coefficients, c), in units of their priors


class Gaussian:
    """`steps` has the memory and the variance of each step of the walks, if there are any."""

    def __init__(
        self, layout: Layout, pool: np.ndarray, precision: np.ndarray, steps: tuple[np.ndarray, np.ndarray] | None
    ) -> None:
        self.layout, self.root, self.n_rows = layout, np.sqrt(precision), len(precision)
        self.levels: list[WalkLevel | TaskLevel] = []
        self.walk = WalkLevel(layout.points, self.root, *steps) if layout.points and steps else None
        self.pool = pool * self.root[:, None]  # on the extended rows, with the inner levels integrated out
        if self.walk:
            self._add(self.walk)
        if inner := layout.inner:
            regressors = self.pool.take(inner.regressors, axis=1) * inner.scales()[layout.inner_keys.index]
            self._add(TaskLevel(layout.inner_keys, regressors))
        self._regressors = {block: self.pool.take(block.regressors, axis=1) for block in layout.outer}
        self._keyed: dict[tuple[Block, Columns], Keyed] = {}
        self._factorise()

    def extend(self, values: np.ndarray, noise: Noise | None = None) -> np.ndarray:
        """What the inner levels leave of values (m, c), on the extended rows."""
        values = values * self.root[:, None]
        values = values + noise(values.shape) if noise else values
        for level in self.levels:
            values = level.extend(values, noise)
        return values

    def solve(self, extended: np.ndarray, noise: Noise | None = None) -> Solution:
        """Fit the outer blocks too. The first m residuals, times `root`, are V⁻¹ values, for their covariance V."""
        layout, right = self.layout, np.zeros((len(self._scales), extended.shape[1]))
        for block in layout.outer:
            right[block.positions] = self._design(block).sums(extended)
        right = right * self._scales[:, None] + (noise(right.shape) if noise else 0)
        middle = self._middle @ right[: layout.n_middle].reshape(layout.n_labels, layout.n_slots, right.shape[1])
        flat = middle.reshape(layout.n_middle, right.shape[1])
        root = self._root.T @ (self._root @ (right[layout.n_middle :] - self._cross.T @ flat))
        middle = self._middle.mT @ (middle - (self._cross @ root).reshape(middle.shape))
        outer = np.concatenate([middle.reshape(flat.shape), root])
        for block in layout.outer:
            extended = extended - self._design(block).times((outer * self._scales[:, None])[block.positions])
        return Solution(extended, outer)

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior variance of what is fitted to each extended row, and of each outer coefficient."""
        layout, leverage = self.layout, np.zeros(len(self.pool))
        for level in self.levels:
            leverage[: len(part := level.leverage())] += part
        root = self._root.T @ self._root
        gain = self._middle.mT @ self._cross.reshape(layout.n_labels, layout.n_slots, layout.n_root)
        cross = -(gain.reshape(self._cross.shape) @ root)
        middle = self._middle.mT @ self._middle - cross.reshape(gain.shape) @ gain.mT
        flat = np.concatenate([middle.ravel(), cross.ravel(), root.ravel()])
        outer = np.r_[np.einsum("jww->jw", middle).ravel(), root.diagonal()]
        self._scale(flat)
        for first, second, columns, places in layout.meetings:
            if len(first.regressors) < len(second.regressors):
                first, second, places = second, first, places.mT
            part = row_dots(self._design(first, columns).times(flat[places]), self._regressors[second])
            leverage += part if first is second else 2 * part
        return leverage, outer

    def by_term(self, extended: np.ndarray, outer: np.ndarray) -> dict[OwnTerm, np.ndarray]:
        """Values (J, W, …) for each coefficient, from those at the extended rows and at the outer coefficients."""
        found: dict[OwnTerm, np.ndarray] = {}
        for block in self.layout.outer:
            found |= block.split(outer[block.positions])
        if inner := self.layout.inner:
            found |= inner.split(extended[-inner.positions.size :].reshape(*inner.shape, *extended.shape[1:]))
        return found

    def at_steps(self, extended: np.ndarray) -> np.ndarray:
        """The values (P, …) at the rows of the walks' steps."""
        assert self.layout.points
        return extended[self.n_rows : self.n_rows + len(self.layout.points.times)]

    def coefficients(
        self, values: np.ndarray, rng: np.random.Generator | None = None
    ) -> tuple[dict[OwnTerm, np.ndarray], np.ndarray]:
        """The terms (J, W, c) and the walks (P, c) that fit values (m, c): their mean, or a draw for each column.

        A draw is the fit to rows that all have their noise added, those of the priors too.
        """
        drawn: list[np.ndarray] = []

        def noise(shape: tuple[int, ...]) -> np.ndarray:
            drawn.append(rng.standard_normal(shape) if rng else np.zeros(shape))
            return drawn[-1]

        extended = self.extend(values, noise)
        observed = np.concatenate([one.reshape(-1, values.shape[1]) for one in drawn])
        residuals, outer = self.solve(extended, noise)
        terms = self.by_term(observed - residuals, outer)
        walks = self.walk.values(self.at_steps(observed - residuals)) if self.walk else values[:0]
        return {term: one * np.sqrt(term.variances.values)[:, :, None] for term, one in terms.items()}, walks

    def _add(self, level: WalkLevel | TaskLevel) -> None:
        self.levels.append(level)
        self.pool = level.extend(self.pool)

    def _design(self, block: Block, columns: Columns | None = None) -> Keyed:
        key = block, block.columns if columns is None else columns
        if key not in self._keyed:
            self._keyed[key] = Keyed(self.layout.by(key[1]), self._regressors[block])
        return self._keyed[key]

    def _parts(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        layout = self.layout
        middle, rest = np.split(flat, [layout.n_middle * layout.n_slots])
        cross, root = np.split(rest.reshape(len(self._scales), layout.n_root), [layout.n_middle])
        return middle.reshape(layout.n_labels, layout.n_slots, layout.n_slots), cross, root

    def _scale(self, flat: np.ndarray) -> None:
        """Multiply each entry by the prior standard deviations of its two coefficients."""
        (middle, cross, root), (by_label, shared) = self._parts(flat), np.split(self._scales, [self.layout.n_middle])
        middle *= by_label.reshape(middle.shape[:2])[:, :, None] * by_label.reshape(middle.shape[:2])[:, None]
        cross *= by_label[:, None] * shared
        root *= shared[:, None] * shared

    def _factorise(self) -> None:
        layout = self.layout
        self._scales = np.zeros(layout.n_middle + layout.n_root)
        for block in layout.outer:
            self._scales[block.positions] = block.scales()
        flat = np.zeros(layout.n_middle * layout.n_slots + len(self._scales) * layout.n_root)
        for first, second, columns, places in layout.meetings:
            if len(first.regressors) < len(second.regressors):
                first, second, places = second, first, places.mT
            flat[places] = self._design(first, columns).sums(self._regressors[second]) / (1 + (first is second))
        self._scale(flat)
        middle, cross, root = self._parts(flat)
        self._middle, of_middle = factorised(middle + middle.mT, 2 * np.einsum("jww->jw", middle))
        self._cross = (self._middle @ cross.reshape(*middle.shape[:2], layout.n_root)).reshape(cross.shape)
        (self._root,), of_root = factorised((root + root.T - self._cross.T @ self._cross)[None], 2 * root.diagonal())
        self.log_determinant = of_middle + of_root + sum(level.log_determinant for level in self.levels)
