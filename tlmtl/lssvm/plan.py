"""Choosing how to solve the L-step, from the sizes of the problem alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

from tlmtl import backend

# Rough costs in seconds on one CPU. Only their ratios matter.
_FLOP = 2e-11
_READ = 6e-10  # one float64 streamed from memory
_SPARSE = 2e-9  # one stored entry times one column
_CALL = 6e-5  # the Python overhead of one product, or of one task's moments
_CG_STEPS, _SUBSPACE_STEPS = 8, 3
_SWEEPS = 30
# A direct solve is exact, so it is worth this much more than an iterative one.
_NEGLIGIBLE = 1.5e-3

MAX_FACTORISED_KERNEL = 2000
_SMALL_MOMENTS, _MAX_MOMENTS = 1e6, 1.5e8
_COSTLY_STEP = 0.05
_UNCACHED = 1e7  # elements


class SolverPlan(NamedTuple):
    solver: str  # "primal", "cg" or "dual"
    source: Literal["moments", "rows", "kernel"]
    step_seconds: float
    small: bool = False  # so small that an exact solve costs nothing

    def tolerance(self, asked: float | None) -> float:
        """The relative residual for conjugate gradients."""
        return asked if asked is not None else 1e-11 if self.small else 3e-3

    @property
    def costly(self) -> bool:
        return self.step_seconds > _COSTLY_STEP

    def affords_newton(self, n_tasks: int, shape: tuple[int, ...], rank: int) -> bool:
        """Whether a Gauss-Newton step on all task factors costs next to nothing, or less than a cheap L-step."""
        unknowns = rank * (rank + sum(shape) - max(shape))  # the widest dimension's rows are eliminated
        seconds = n_tasks * rank * unknowns * (2 * _FLOP * unknowns + 8 * _READ) + _FLOP * unknowns**3 / 2
        return seconds < min(max(self.step_seconds, _NEGLIGIBLE), _COSTLY_STEP)


@dataclass(frozen=True)
class ProblemSizes:
    rows: int  # m
    inputs: int  # n
    tasks: int  # T
    features: int  # r
    rank: int  # K
    exact_kernel: bool
    in_memory: bool = True

    def moments_fit(self) -> bool:
        return self.tasks * self.features**2 <= _MAX_MOMENTS


def suits_subspace(n_tasks: int, n_features: int, rank: int) -> bool:
    """Whether the moments are far beyond the cache, and a solve in 3·rank dimensions costs little beside a pass."""
    return n_tasks * n_features**2 > _UNCACHED and rank <= min(n_features // 32, 16)


def choose_plan(solver: str, sizes: ProblemSizes) -> SolverPlan:
    """The cheapest way that `solver` allows. Raises MemoryError if even that is too large."""
    m, n, T, r, K = sizes.rows, sizes.inputs, sizes.tasks, sizes.features, sizes.rank
    if solver == "dual":
        remedy = "Use solver='auto', which never forms it."
        backend.require_memory(8 * (3 * (m + T) ** 2 + n * n), f"The dense dual system of {m:,} rows", remedy)
        return SolverPlan("dual", "kernel", _FLOP * (m + T) ** 3)
    if sizes.exact_kernel:
        remedy = "Set n_landmarks to 'auto' or a number, such as 1000."
        backend.require_memory(8 * 1.5 * n * n, f"The exact kernel matrix of {n:,} distinct inputs", remedy)
        if n > MAX_FACTORISED_KERNEL and solver != "primal":
            return SolverPlan("cg", "kernel", _CG_STEPS * _READ * n * n)

    cholesky = _FLOP * (K * r) ** 3 / 2 + 4 * _READ * (K * r) ** 2
    steps = {
        SolverPlan(
            "primal", "rows", cholesky + 2 * _CALL + (n + T) * r * K * K * (_FLOP * r + _READ) + _SPARSE * m * r / 4
        ),
        SolverPlan("cg", "rows", _CG_STEPS * (2 * _CALL + 2 * _READ * (n + r) * r + _SPARSE * K * (2 * m + n * K))),
    }
    if sizes.moments_fit() and T * r * r <= max(_SMALL_MOMENTS, 4 * n * r):  # never much more memory than Φ takes
        n_passes = _SUBSPACE_STEPS if suits_subspace(T, r, K) else _CG_STEPS
        steps |= {
            SolverPlan("primal", "moments", cholesky + T * r * r * (2 * _FLOP * K * K + 2 * _READ)),
            SolverPlan("cg", "moments", n_passes * (_CALL + _READ * (T + 2) * r * r)),
        }

    def total_seconds(plan: SolverPlan) -> float:
        gathering = m * r * (_FLOP * r + 3 * _READ) + T * (_CALL + 4 * _READ * r * r) if plan.source == "moments" else 0
        preconditioning = 12 * _FLOP * r**3 + _SWEEPS * _NEGLIGIBLE if plan.solver == "cg" else 0
        return gathering + preconditioning + _SWEEPS * plan.step_seconds

    plan = min(sorted(plan for plan in steps if solver in ("auto", plan.solver)), key=total_seconds)
    if plan.solver == "primal":
        task_means = 2 * T * r if plan.source == "rows" else 0
        what = f"The dense primal system of {K * r:,} unknowns"
        backend.require_memory(8 * (4 * (K * r) ** 2 + task_means), what, "Use solver='cg', or fewer landmarks.")
    if plan.source == "rows" and sizes.in_memory:
        remedy = "Use fewer landmarks or features, or fit on a Dask DataFrame."
        backend.require_memory(8 * 2 * n * r, f"The matrix of {r:,} features at {n:,} distinct inputs", remedy)
    return plan._replace(small=any(step.solver == "primal" and step.step_seconds < _NEGLIGIBLE for step in steps))
