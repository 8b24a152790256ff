"""The L-step for moments so large that reading them is the whole cost.

A pass over the G_t takes about as long for K vectors as for one. So each step adds K directions to a small subspace,
and solves exactly within it, as the locally optimal block conjugate gradients of Knyazev (2001) do. The subspace is
kept from sweep to sweep, and already holds what the U-steps need, or whole sweeps within it.
"""

from __future__ import annotations

from typing import NamedTuple

import tensorly as tl

from tlmtl.backend import Tensor, compiled
from tlmtl.core.conjugate import MAX_STEPS, warn_of_stopping_short
from tlmtl.core.grid import Factors, Tasks
from tlmtl.core.moments import MomentSums
from tlmtl.lssvm.blocks import BlockSolver, ConjugateSolver, PrimalSolver, Shared, column_dot, solve_shared, task_table
from tlmtl.lssvm.plan import suits_subspace

_ROUNDING = 1e-13


class Subspace(NamedTuple):
    basis: Tensor  # B (r, s), orthonormal
    images: Tensor  # Bᵀ G_t, (T, s, r)

    @compiled
    def reduced(self, sums: MomentSums) -> MomentSums:
        """The moments of Bᵀφ."""
        n_tasks, size, n_features = self.images.shape
        grams = (self.images.reshape(-1, n_features) @ self.basis).reshape(n_tasks, size, size)
        return MomentSums(grams, sums.targets @ self.basis, sums.means @ self.basis)

    @compiled
    def product(self, table: Tensor, ridge: float, coordinates: Tensor) -> Tensor:
        """The L-step's matrix times B·coordinates."""
        return ((table @ coordinates.T)[:, None, :] @ self.images)[:, 0].T @ table + ridge * self.basis @ coordinates

    @compiled
    def turned(self, kept: Tensor, directions: Tensor) -> tuple[Subspace, Tensor]:
        """The part that some coordinates span, and an orthonormal basis of what these directions add to it."""
        axes = tl.qr(kept)[0]
        basis = self.basis @ axes
        added = tl.qr(tl.concatenate([basis, directions], axis=1))[0][:, basis.shape[1] :]
        return Subspace(basis, axes.T @ self.images), added

    def extended(self, added: Tensor, images: Tensor) -> Subspace:
        return Subspace(tl.concatenate([self.basis, added], axis=1), tl.concatenate([self.images, images], axis=1))


class SubspaceSolver(ConjugateSolver):
    """Unless it `is_strict` about `tol`, it takes one step a sweep: the next sweep moves the goal in any case."""

    sums: MomentSums

    def __init__(self, tasks: Tasks, sums: MomentSums, tol: float, is_strict: bool) -> None:
        super().__init__(tasks, sums, tol)
        self.is_strict = is_strict

    def restricted(self, shared: Shared) -> BlockSolver | None:
        return PrimalSolver(self.tasks, shared.warm_start.reduced(self.sums)) if shared.warm_start else None

    def update_shared(self, factors: Factors, C: float, previous: Shared | None = None) -> Shared:
        table, ridge = task_table(self.grid, factors), 1 / C
        (n_tasks, rank), n_features = table.shape, self.sums.targets.shape[1]
        if not suits_subspace(n_tasks, n_features, rank):
            return super().update_shared(factors, C, previous)
        right, precondition = self.sums.right_side(table), self.preconditioner(table, ridge).apply
        goal = max(self.tol, _ROUNDING) ** 2 * float((right * precondition(right)).sum())
        if previous is None:
            leading = self.features.axes[:, -2 * rank :]
            space, before = Subspace(leading, self.sums.images(leading)), leading[:, :rank]
        else:
            space, before = previous.warm_start, previous.factor
        most = MAX_STEPS if self.is_strict else 1 if previous else 2
        for step in range(MAX_STEPS):
            reduced = space.reduced(self.sums)
            coordinates = solve_shared(reduced.matrix(table), reduced.right_side(table), ridge)
            factor, residual = space.basis @ coordinates, right - space.product(table, ridge, coordinates)
            directions = precondition(residual)
            if step == most or not float((residual * directions).sum()) > goal:  # NaN ends it too, and is passed on
                break
            space, added = space.turned(tl.concatenate([coordinates, space.basis.T @ before], axis=1), directions)
            space, before = space.extended(added, self.sums.images(added)), factor
        else:
            warn_of_stopping_short()
        return Shared(factor, column_dot(factor, factor), reduced.project(coordinates), warm_start=space)
