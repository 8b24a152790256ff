"""The alternating loop, which every solver and every source of sums shares."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor, compiled
from tlmtl.core.grid import Factors
from tlmtl.lssvm.blocks import BlockSolver, Shared, column_dot, explained_and_penalty
from tlmtl.lssvm.extrapolation import Extrapolation
from tlmtl.lssvm.newton import GaussNewton

_TINY = 1e-300
_RACE_SWEEPS, _RESTRICTED_SWEEPS = 4, 3
_CRAWL = 10  # times `tol`: the share of the objective that a sweep may still gain, once it has converged
_HARMLESS_RISE = 1e-2  # of the objective that L = 0 would give


@dataclass(frozen=True)
class Schedule:
    C: float
    max_iter: int
    tol: float
    rebalance: bool  # even out each component's norms after a sweep; the paper does not
    extrapolate: bool = False  # nor does it do this
    newton: bool = False  # precede each extrapolation by a Gauss-Newton step


class Descent:
    """Block coordinate descent from one start. Its state always follows an L-step, so L and the Uⁿ belong together."""

    def __init__(self, solver: BlockSolver, start: Factors, schedule: Schedule, shared: Shared | None = None) -> None:
        self.solver, self.schedule = solver, schedule
        self.factors = start
        self.objectives: list[float] = []  # after each sweep
        self.mean_squared_errors: list[float] = []
        self.converged, self.objective = False, math.inf
        self._extrapolation = Extrapolation() if schedule.extrapolate else None
        self._newton = GaussNewton(solver.grid, schedule.C) if schedule.newton else None
        self._update_shared(shared)

    def run(self, sweeps: int | None = None, on_sweep: Callable[[], object] = lambda: None) -> Descent:
        """Sweep until the stopping rule holds, or there have been `sweeps` (by default `max_iter`) in all."""
        limit = min(sweeps or self.schedule.max_iter, self.schedule.max_iter)
        while not self.converged and len(self.objectives) < limit:
            self._sweep()
            on_sweep()
        return self

    def _sweep(self) -> None:
        shared, factors = self.shared, self.solver.update_tasks(self.shared, self.factors, self.schedule.C)
        if self.schedule.rebalance:
            shared, factors = rebalance(shared, factors)
        change = self._finite(relative_change(self.factors, factors))
        before = self.objective
        if not self._extrapolated(shared, factors):
            self.factors = factors
            self._update_shared(shared)
        # No block update can raise the objective. If one did, rounding has swamped a solve that stayed finite.
        unfitted = (self.schedule.C * self.solver.tasks.sum_squares + self.penalty) / 2
        if self.objective > min(before, unfitted) + _HARMLESS_RISE * unfitted + _TINY:
            raise DivergedError(self.schedule.C)
        self.objectives.append(self.objective)
        self.mean_squared_errors.append(self.squared_error / self.solver.tasks.weight.sum())
        # Short steps alone do not show that a crawl has ended.
        is_falling = self._extrapolation and before - self.objective > _CRAWL * self.schedule.tol * before
        self.converged = change < self.schedule.tol and not is_falling

    def _extrapolated(self, shared: Shared, swept: Factors) -> bool:
        """Go beyond the U-steps' result, and say whether the objective has fallen there."""
        if not self._extrapolation:
            return False
        before = self.objective
        try:
            ahead = self._ahead(shared, swept)
            guess = self._extrapolation.guess(self.factors, ahead) or ahead
            if guess is swept:  # neither step had anything to offer
                return False
            self.factors = guess
            self._update_shared(shared)
        except DivergedError:
            self.objective = math.inf
        has_helped = self.objective < before
        self._extrapolation.learn(has_helped)
        if self._newton:
            self._newton.learn(has_helped)
        return has_helped

    def _ahead(self, shared: Shared, swept: Factors) -> Factors:
        """What more the task factors can gain from the sums that the last L-step left behind."""
        if restricted := self.solver.restricted(shared):
            return Descent(restricted, swept, self.schedule).run(_RESTRICTED_SWEEPS).factors
        return self._newton.guess(shared, swept) if self._newton else swept

    def _update_shared(self, previous: Shared | None) -> None:
        self.shared = self.solver.update_shared(self.factors, self.schedule.C, previous)
        explained, self.penalty = map(self._finite, explained_and_penalty(self.solver.grid, self.shared, self.factors))
        self.squared_error = max(self._finite(self.solver.tasks.sum_squares - explained), 0.0)
        self.objective = (self.schedule.C * self.squared_error + self.penalty) / 2

    def _finite(self, value: Tensor) -> float:
        if not math.isfinite(number := float(value)):
            raise DivergedError(self.schedule.C)
        return number


class DivergedError(np.linalg.LinAlgError, ValueError):
    def __init__(self, C: float) -> None:
        super().__init__(C)

    def __str__(self) -> str:
        return (
            f"The solve diverged at C={self.args[0]:g} on the {backend.name()} backend: a linear system overflowed "
            "or was singular in float64. Lower C or the sample weights, or use scale=True."
        )


def best_descent(
    solver: BlockSolver,
    starts: Iterable[Factors | Callable[[Descent], Factors]],
    schedule: Schedule,
    *,
    race: bool = False,
    on_sweep: Callable[[], object] = lambda: None,
) -> Descent:
    """Descend from each start and keep the least objective. In a race, only the early leader is run to the end.

    Any start but the first may be a function of the best descent so far.
    """

    def descend(start: Factors) -> Descent:
        return Descent(solver, start, schedule).run(_RACE_SWEEPS if race else None, on_sweep)

    first, *others = starts
    assert not callable(first)
    best = descend(first)
    for start in others:
        descent = descend(start(best) if callable(start) else start)
        # Starts that reach one minimum differ by rounding alone, which must not pick the winner.
        if descent.objective < best.objective * (1 - 1e-9):
            best = descent
    return best.run(on_sweep=on_sweep)


@compiled
def relative_change(old: Factors, new: Factors) -> Tensor:
    """The paper's stopping measure, Σₙ ‖Uⁿ_new − Uⁿ‖² / ‖Uⁿ‖²."""
    return sum(((b - a) ** 2).sum() / ((a * a).sum() + _TINY) for a, b in zip(old, new, strict=True))


@compiled
def rebalance(shared: Shared, factors: Factors) -> tuple[Shared, Factors]:
    """Give a component's columns equal norms in all factors: the same tensor, at the least penalty."""
    norms = [tl.sqrt(tl.abs(squared)) for squared in (shared.norms, *(column_dot(U, U) for U in factors))]
    even = math.prod(norm ** (1 / len(norms)) for norm in norms)
    scales = [even / (norm + _TINY) for norm in norms]
    return shared.scaled(scales[0]), tuple(U * scale for U, scale in zip(factors, scales[1:], strict=True))
