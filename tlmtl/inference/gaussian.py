"""The own terms as one exact Gaussian, given each row's precision and the variances. See `levels` and `layout`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from tlmtl import device
from tlmtl.backend import Tensor
from tlmtl.device import constant, diagonals, take
from tlmtl.inference.layout import Layout
from tlmtl.inference.levels import Noise, WalkLevel, factorised
from tlmtl.inference.products import ByRow, ByTask
from tlmtl.model.terms import OwnTerm

_CACHED = 2_000_000  # numbers


class Solution(NamedTuple):
    residuals: Tensor  # (extended rows, c)
    outer: Tensor  # (outer coefficients, c), in units of their priors


class Gaussian:
    """The pool is on the device. `steps` has the memory and the variance of each step of the walks, if there are any.

    An argument or a result of type `Tensor` is on the device too.
    """

    def __init__(
        self, layout: Layout, pool: Tensor, precision: np.ndarray, steps: tuple[np.ndarray, np.ndarray] | None
    ) -> None:
        self.layout, self.n_rows, self._steps = layout, len(precision), steps
        self.root, self._scales, inner, steps = device.upload((np.sqrt(precision), *layout.scales(), steps))
        self.walk = WalkLevel(layout.points.rows, self.root, *steps) if layout.points and steps else None
        # Gram matrices pay for series, whose blocks all have the same wide regressors, and for a pool that is too large
        # for the processor's cache, unless they exceed the rows.
        is_large = len(pool) * pool.shape[1] > _CACHED
        by_task = (self.walk or is_large) and len(layout.inner_keys) * pool.shape[1] <= len(layout.source)
        self._products = (ByTask if by_task else ByRow)(layout, pool, self.root, self.walk, inner)
        self._factorise()

    def extend(self, values: Tensor) -> Tensor:
        """What the inner levels leave of values (m, c), on the extended rows."""
        return self.solve(values, 0).residuals

    def extended_regressors(self, terms: list[OwnTerm]) -> Tensor:
        """The same of the regressors of some terms that all rows share."""
        return self._products.extended_regressors(terms)

    def solve(self, values: Tensor, n_solved: int | None = None, noise: Noise | None = None) -> Solution:
        """Fit all own terms to the first so many columns of values (m, c), and only `extend` any others.

        The first m residuals, times `root`, are V⁻¹ values, for their covariance V.
        """
        n_solved, layout, xp = values.shape[1] if n_solved is None else n_solved, self.layout, device.library(values)
        outer = device.zeros(values, len(self._scales), n_solved)

        def fit_outer(sums: list[Tensor]) -> list[Tensor]:
            for block, one in zip(layout.outer, sums, strict=True):
                outer[constant(block.positions, one)] = one
            right = outer * self._scales[:, None] + (noise(outer.shape) if noise else 0)
            middle = self._middle @ right[: layout.n_middle].reshape(layout.n_labels, layout.n_slots, n_solved)
            flat = middle.reshape(layout.n_middle, n_solved)
            root = self._root.T @ (self._root @ (right[layout.n_middle :] - self._cross.T @ flat))
            middle = self._middle.mT @ (middle - (self._cross @ root).reshape(middle.shape))
            outer[:] = xp.concatenate([middle.reshape(flat.shape), root])
            scaled = outer * self._scales[:, None]
            return [scaled[constant(block.positions, scaled)] for block in layout.outer]

        values = values * self.root[:, None]
        values = values + noise(values.shape) if noise else values
        values = self.walk.extend(values, noise) if self.walk else values
        return Solution(self._products.residuals(values, n_solved, fit_outer, noise), outer)

    def log_density(self, values: np.ndarray) -> float:
        """Of values (m, 1) with all own terms integrated out, less the part that only the precisions decide."""
        return -float(sum((one**2).sum() for one in self.solve(device.upload(values))) + self.log_determinant) / 2

    def variances(self) -> tuple[Tensor, Tensor]:
        """The posterior variance of what is fitted to each extended row, and of each outer coefficient."""
        layout, root, xp = self.layout, self._root.T @ self._root, device.library(self._root)
        gain = self._middle.mT @ self._cross.reshape(layout.n_labels, layout.n_slots, layout.n_root)
        cross = gain.reshape(self._cross.shape) @ -root
        middle = self._middle.mT @ self._middle - cross.reshape(gain.shape) @ gain.mT
        flat = xp.concatenate([middle.ravel(), cross.ravel(), root.ravel()])
        outer = xp.concatenate([diagonals(middle).ravel(), diagonals(root)])
        self._scale(flat)
        tables = (
            take(flat, one.places).reshape(-1, one.first.shape[1], one.second.shape[1]) for one in layout.block_pairs
        )
        leverage = self._products.leverage(zip(layout.block_pairs, tables, strict=True))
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

        def noise(shape: tuple[int, ...]) -> Tensor:
            assert rng
            drawn.append(rng.standard_normal(shape))
            return device.upload(drawn[-1])

        residuals, outer = device.download(self.solve(device.upload(values), noise=noise if rng else None))
        observed = np.concatenate([one.reshape(-1, values.shape[1]) for one in drawn])[: len(residuals)] if rng else 0
        terms, walks = self.by_term(fitted := observed - residuals, outer), values[:0]
        if self.walk and self._steps:
            memory, variance = self._steps
            bands = np.array([np.ones(len(memory)), -np.roll(memory, -1)])
            walks = solve_banded((1, 0), bands, self.at_steps(fitted) * np.sqrt(variance)[:, None])
        return {term: one * np.sqrt(term.variances.values)[:, :, None] for term, one in terms.items()}, walks

    def _parts(self, flat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        layout = self.layout
        middle = flat[: layout.n_middle * layout.n_slots].reshape(layout.n_labels, layout.n_slots, layout.n_slots)
        rest = flat[layout.n_middle * layout.n_slots :].reshape(len(self._scales), layout.n_root)
        return middle, rest[: layout.n_middle], rest[layout.n_middle :]

    def _scale(self, flat: Tensor) -> None:
        """Multiply each entry by the prior standard deviations of its two coefficients."""
        middle, cross, root = self._parts(flat)
        by_label, shared = self._scales[: self.layout.n_middle], self._scales[self.layout.n_middle :]
        middle *= by_label.reshape(middle.shape[:2])[:, :, None]
        middle *= by_label.reshape(middle.shape[:2])[:, None]
        cross *= by_label[:, None]
        cross *= shared
        root *= shared[:, None] * shared

    def _factorise(self) -> None:
        layout = self.layout
        flat = device.zeros(self.root, layout.n_middle * layout.n_slots + len(self._scales) * layout.n_root)
        for (first, second, _, places), grams in zip(layout.block_pairs, self._products.grams(), strict=True):
            flat[constant(places, flat)] = (grams / 2 if first is second else grams).ravel()
        self._scale(flat)
        middle, cross, root = self._parts(flat)
        self._middle, of_middle = factorised(middle + middle.mT, 2 * diagonals(middle))
        self._cross = (self._middle @ cross.reshape(*middle.shape[:2], layout.n_root)).reshape(cross.shape)
        (self._root,), of_root = factorised((root + root.T - self._cross.T @ self._cross)[None], 2 * diagonals(root))
        self.log_determinant = of_middle + of_root + self._products.log_determinant
        self.log_determinant += self.walk.log_determinant if self.walk else 0
