"""The own terms as one exact Gaussian, given each row's precision and the variances. See `levels` and `layout`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl.inference.layout import Layout
from tlmtl.inference.levels import Noise, WalkLevel, factorised
from tlmtl.inference.products import ByRow, ByTask
from tlmtl.model.terms import OwnTerm

_CACHED = 2_000_000  # numbers


class Solution(NamedTuple):
    residuals: np.ndarray  # (extended rows, c)
    outer: np.ndarray  # (outer coefficients, c), in units of their priors


class Gaussian:
    """`steps` has the memory and the variance of each step of the walks, if there are any."""

    def __init__(
        self, layout: Layout, pool: np.ndarray, precision: np.ndarray, steps: tuple[np.ndarray, np.ndarray] | None
    ) -> None:
        self.layout, self.root, self.n_rows = layout, np.sqrt(precision), len(precision)
        self.pool, self.walk = (
            pool,
            WalkLevel(layout.points.rows, self.root, *steps) if layout.points and steps else None,
        )
        # Gram matrices pay for series, whose blocks all have the same wide regressors, and for a pool that is too large
        # for the processor's cache, unless they exceed the rows.
        by_task = (self.walk or pool.size > _CACHED) and len(layout.inner_keys) * pool.shape[1] <= len(layout.source)
        self._products = (ByTask if by_task else ByRow)(layout, pool, self.root, self.walk)
        self._factorise()

    def extend(self, values: np.ndarray, noise: Noise | None = None) -> np.ndarray:
        """What the inner levels leave of values (m, c), on the extended rows."""
        values = values * self.root[:, None]
        values = values + noise(values.shape) if noise else values
        return self._products.extend(self.walk.extend(values, noise) if self.walk else values, noise)

    def solve(self, extended: np.ndarray, noise: Noise | None = None) -> Solution:
        """Fit the outer blocks too. The first m residuals, times `root`, are V⁻¹ values, for their covariance V."""
        layout, right = self.layout, np.zeros((len(self._scales), extended.shape[1]))
        for block, sums in zip(layout.outer, self._products.sums(extended), strict=True):
            right[block.positions] = sums
        right = right * self._scales[:, None] + (noise(right.shape) if noise else 0)
        middle = self._middle @ right[: layout.n_middle].reshape(layout.n_labels, layout.n_slots, right.shape[1])
        flat = middle.reshape(layout.n_middle, right.shape[1])
        root = self._root.T @ (self._root @ (right[layout.n_middle :] - self._cross.T @ flat))
        middle = self._middle.mT @ (middle - (self._cross @ root).reshape(middle.shape))
        outer = np.concatenate([middle.reshape(flat.shape), root])
        scaled = outer * self._scales[:, None]
        return Solution(extended - self._products.times([scaled[block.positions] for block in layout.outer]), outer)

    def log_density(self, values: np.ndarray) -> float:
        """Of values (m, 1) with all own terms integrated out, less the part that only the precisions decide."""
        return -float(sum(np.sum(one**2) for one in self.solve(self.extend(values))) + self.log_determinant) / 2

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior variance of what is fitted to each extended row, and of each outer coefficient."""
        layout, root = self.layout, self._root.T @ self._root
        gain = self._middle.mT @ self._cross.reshape(layout.n_labels, layout.n_slots, layout.n_root)
        cross = -(gain.reshape(self._cross.shape) @ root)
        middle = self._middle.mT @ self._middle - cross.reshape(gain.shape) @ gain.mT
        flat = np.concatenate([middle.ravel(), cross.ravel(), root.ravel()])
        outer = np.r_[np.einsum("jww->jw", middle).ravel(), root.diagonal()]
        self._scale(flat)
        leverage = self._products.leverage((one, flat[one.places]) for one in layout.block_pairs)
        if self.walk:
            leverage[: len(layout.inner_keys.index)] += self.walk.leverage()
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
        for (first, second, _, places), grams in zip(layout.block_pairs, self._products.grams(), strict=True):
            flat[places] = grams / 2 if first is second else grams
        self._scale(flat)
        middle, cross, root = self._parts(flat)
        self._middle, of_middle = factorised(middle + middle.mT, 2 * np.einsum("jww->jw", middle))
        self._cross = (self._middle @ cross.reshape(*middle.shape[:2], layout.n_root)).reshape(cross.shape)
        (self._root,), of_root = factorised((root + root.T - self._cross.T @ self._cross)[None], 2 * root.diagonal())
        self.log_determinant = of_middle + of_root + self._products.log_determinant
        self.log_determinant += self.walk.log_determinant if self.walk else 0
