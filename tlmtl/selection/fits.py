"""Quick fits that stand in for the refit: where they start, and how long they run."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tlmtl import backend
from tlmtl.core.grid import Factors
from tlmtl.core.table import congruence
from tlmtl.lssvm.alternating import Descent, Schedule
from tlmtl.lssvm.problem import Problem
from tlmtl.lssvm.starts import automatic_starts

NumpyFactors = tuple[np.ndarray, ...]

_CHEAP_STEP_SECONDS = 4e-3
_TOL = 1e-4
_WARM_SWEEPS, _COLD_SWEEPS, _EARLY_SWEEPS = 10, 25, 4
_COLD_STARTS = 3
_OBJECTIVE_SPREAD = 1.1
_FADED = 1e-2


class FoldFitter:
    """Descents at one rank.

    A warm start inherits a local minimum that the refit may not find. So where sweeps are cheap, fits start cold.
    """

    def __init__(self, problem: Problem, rank: int, rng: np.random.Generator) -> None:
        self.solver, self.rank, self.rng = problem.solver, rank, rng
        self.cheap = problem.plan.step_seconds < _CHEAP_STEP_SECONDS

    def descend(self, C: float, warm: NumpyFactors | None) -> Descent:
        """Fit at C. `warm` holds the live components of a nearby fit, of any rank."""
        # Stopping early regularises, so a cold fit cut short would beat its warm neighbours unfairly.
        cold = self.cheap or warm is None or not warm[0].size
        schedule = Schedule(C, _COLD_SWEEPS if cold else _WARM_SWEEPS, _TOL, rebalance=True)
        if not self.cheap:
            return Descent(self.solver, self._start_from(warm), schedule).run()
        descents = [Descent(self.solver, start, schedule).run(_EARLY_SWEEPS) for start in self._cold_starts]
        objectives = [descent.objective for descent in descents]
        if max(objectives) <= _OBJECTIVE_SPREAD * min(objectives):
            return _leader(descents).run()
        # Poor minima are about, and any start may stall.
        if warm is not None:
            descents.append(Descent(self.solver, self._start_from(warm), schedule).run(_EARLY_SWEEPS))
        for sweeps in range(_EARLY_SWEEPS + 1, _COLD_SWEEPS + 1):
            leader = _leader(descents)
            descents = [
                one.run(sweeps) for one in descents if one is leader or _projected_objective(one) < leader.objective
            ]
        return _leader(descents)

    @cached_property
    def _cold_starts(self) -> list[Factors]:
        return automatic_starts(self.solver, self.rank, _COLD_STARTS if self.cheap else 1, self.rng)

    def _start_from(self, warm: NumpyFactors | None) -> Factors:
        """A start of this rank. A faded component could never recover, so a fresh one takes its place."""
        if warm is None or not warm[0].size:
            return self._cold_starts[0]
        columns = [U[:, : self.rank] for U in warm]
        if (missing := self.rank - warm[0].shape[1]) > 0:
            fresh = [backend.to_numpy(U) for U in self._cold_starts[0]]
            novel = np.argsort(_largest_congruence(columns, fresh), kind="stable")[:missing]
            columns = [np.hstack([old, new[:, novel]]) for old, new in zip(columns, fresh, strict=True)]
        return tuple(map(backend.tensor, columns))


def _leader(descents: Sequence[Descent]) -> Descent:
    """Starts that reach one minimum differ by rounding alone, which must not pick the winner."""
    least = min(descent.objective for descent in descents)
    return next(descent for descent in descents if descent.objective <= least * (1 + 1e-9))


def _projected_objective(descent: Descent) -> float:
    """The objective that a descent would end at, if every sweep left to it gained as much as the last."""
    if descent.converged:
        return descent.objective
    before, now = descent.objectives[-2:]
    return now - (before - now) * (descent.schedule.max_iter - len(descent.objectives))


def live_components(descent: Descent) -> NumpyFactors:
    """The task factors, strongest component first, less those that the penalty has shrunk to nothing."""
    norms = backend.to_numpy(descent.shared.norms)
    n_live = np.count_nonzero(norms > max(_FADED * norms.max(), 1e-9 * descent.objective))
    strongest = np.argsort(-norms, kind="stable")[:n_live]
    return tuple(backend.to_numpy(U)[:, strongest] for U in descent.factors)


def _largest_congruence(old: Sequence[np.ndarray], new: Sequence[np.ndarray]) -> np.ndarray:
    """For each new component, the largest |cosine| between its u_t and those of an old one."""
    return np.asarray(np.abs(congruence(old, new)).max(axis=0).round(9))
