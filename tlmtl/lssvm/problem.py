"""From observations to a block solver, and from its factors back to a function in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from tlmtl import backend
from tlmtl.core.function import CPFunction
from tlmtl.core.grid import Tasks
from tlmtl.core.intercepts import Intercepts
from tlmtl.core.moments import MomentSums, partial_moments, stacked
from tlmtl.core.observations import Observations
from tlmtl.core.sums import MergedCells, RowSums, Sums
from tlmtl.kernels import (
    Basis,
    KernelBasis,
    LinearBasis,
    Scaling,
    TransformerBasis,
    choose_landmarks,
    feature_map,
    is_transformer,
    whitening,
)
from tlmtl.kernels.landmarks import ROWS_PER_CENTRE
from tlmtl.kernels.scaling import mean_and_variance
from tlmtl.lssvm.alternating import Descent, DivergedError
from tlmtl.lssvm.blocks import BlockSolver, ConjugateSolver, PrimalSolver, task_table
from tlmtl.lssvm.dual import DualSolver
from tlmtl.lssvm.kernel_cg import KernelConjugateSolver
from tlmtl.lssvm.plan import MAX_FACTORISED_KERNEL, ProblemSizes, SolverPlan, choose_plan
from tlmtl.lssvm.subspace import SubspaceSolver
from tlmtl.lssvm.units import LabelUnits, label_units, revised_units, target_moments, task_units

AUTOMATIC_LANDMARKS = 1000
_MAX_COEFFICIENT = 1e12  # in units of y; kernel terms this large cancel to rounding noise in a prediction


@dataclass(frozen=True)
class Setup:
    """The settings that stay fixed while C, the rank and the start vary. They mean what they do in `TensorLSSVR`."""

    kernel: Any = "rbf"
    gamma: float | None = None
    n_landmarks: int | str | None = "auto"
    scale: bool = True
    solver: str = "auto"
    cg_tol: float | None = None
    by_label: bool = False  # whether scaling also gives each label a unit of y
    units: LabelUnits | None = None  # those, if they are known

    @property
    def landmark_pool(self) -> int:
        """Centres are drawn from this many of the first distinct inputs, which partitions can agree on."""
        count = AUTOMATIC_LANDMARKS if isinstance(self.n_landmarks, str | None) else self.n_landmarks
        return ROWS_PER_CENTRE * max(count, AUTOMATIC_LANDMARKS)


@dataclass(frozen=True)
class Space:
    """What is learned before any solve: the units of x and y, and the basis."""

    scaling: Scaling
    target_scaling: Scaling
    basis: Basis
    reference: np.ndarray  # see `CPFunction`
    units: LabelUnits | None = None

    @property
    def target_spread(self) -> float:
        return float(self.target_scaling.spread[0])

    def scaled(self, rows: Observations) -> Observations:
        y = self.target_scaling.apply(rows.y) / task_units(self.units, rows.codes)
        return replace(rows, inputs=self.scaling.apply(rows.inputs), y=y)


def learn_space(rows: Observations, setup: Setup, rng: np.random.Generator) -> tuple[Space, Observations]:
    """The space for these rows, and the rows in its units."""
    scaling, gamma = learn_scaling(*mean_and_variance(rows.inputs, rows.record_weight), setup)
    with np.errstate(over="ignore", invalid="ignore"):  # targets that are too large are refused next
        target_scaling, units = learn_target(Tasks.of_rows(rows.codes, rows.shape, rows.y, rows.weight)[0], setup)
    space = Space(scaling, target_scaling, LinearBasis(), rows.typical_inputs(), units)
    scaled = space.scaled(rows)
    return replace(space, basis=learn_basis(scaled.inputs, gamma, setup, rng)), scaled


def learn_target(tasks: Tasks, setup: Setup) -> tuple[Scaling, LabelUnits | None]:
    """The scaling of y and, if some labels are in other units, the units of all."""
    units = setup.units or (label_units(tasks) if setup.scale and setup.by_label else ())
    differing = units if any((unit != 1).any() for unit in units) else None
    return learn_scaling(*target_moments(tasks, differing), setup)[0], differing


def learn_scaling(mean: np.ndarray, variance: np.ndarray, setup: Setup) -> tuple[Scaling, float]:
    """The scaling, and gamma: by default 1 over the total variance after scaling."""
    standard = Scaling.standard(mean, variance)
    scaling = standard if setup.scale else Scaling.identity(len(mean))
    total_variance = float(np.sum((standard.spread * scaling.multiplier) ** 2))
    return scaling, float(setup.gamma or 1 / (total_variance or 1.0))


def default_gamma(rows: Observations, scale: bool) -> float:
    """The gamma that these rows get when none is given."""
    return learn_scaling(*mean_and_variance(rows.inputs, rows.record_weight), Setup(scale=scale))[1]


def learn_basis(inputs: np.ndarray, gamma: float, setup: Setup, rng: np.random.Generator) -> Basis:
    if is_transformer(setup.kernel):
        return TransformerBasis(clone(setup.kernel).fit(inputs.copy()))
    if setup.kernel == "linear":
        return LinearBasis()
    count = setup.n_landmarks
    if isinstance(count, str):
        count = AUTOMATIC_LANDMARKS if len(inputs) > MAX_FACTORISED_KERNEL else None
    if count is None or count >= len(inputs):
        return KernelBasis(setup.kernel, gamma, inputs)
    centres = choose_landmarks(inputs[: setup.landmark_pool], count, rng, cluster=isinstance(setup.kernel, str))
    return KernelBasis(setup.kernel, gamma, centres)


@dataclass(frozen=True)
class Problem:
    """Data prepared once for any number of descents."""

    space: Space
    plan: SolverPlan
    solver: BlockSolver
    projection: np.ndarray | None  # turns the solver's shared factor into coefficients of the basis
    n_elements: int  # of the largest matrix, for `backend.threads_for`
    n_rows: int

    @classmethod
    def of(cls, rows: Observations, setup: Setup, rank: int, rng: np.random.Generator) -> Problem:
        """Every label must have rows. `rank` only guides the choice of solver."""
        with backend.threads_for(rows.inputs.size):
            space, rows = learn_space(rows, setup, rng)
        tasks, task = Tasks.of_rows(rows.codes, rows.shape, rows.y, rows.weight)
        basis, n_inputs = space.basis, len(rows.inputs)
        exact = isinstance(basis, KernelBasis) and basis.centres is rows.inputs
        width = basis_size(basis, rows.inputs)
        plan = choose_plan(
            setup.solver, ProblemSizes(len(rows), n_inputs, len(tasks), min(width, n_inputs), rank, exact)
        )
        largest = {"dual": len(rows) ** 2, "primal": (rank * min(width, n_inputs)) ** 2}.get(plan.solver, 0)
        n_elements = max(largest, n_inputs * width)

        with backend.threads_for(n_elements):
            if plan.source == "kernel":
                kernel, projection = (_exact_kernel(basis, rows.inputs), None) if exact else _gram(basis, rows.inputs)
                solver: BlockSolver = (
                    DualSolver(tasks, task, rows, kernel)
                    if plan.solver == "dual"
                    else KernelConjugateSolver(tasks, task, rows, kernel, plan.tolerance(setup.cg_tol))
                )
            else:
                sums, projection = _sums(plan, basis, rows.inputs, MergedCells.of_rows(rows, tasks, task), tasks)
                solver = primal_solver(plan, tasks, sums, setup)
        return cls(space, plan, solver, projection, n_elements, len(rows))

    def revised_units(self, descent: Descent) -> LabelUnits | None:
        """Other units for the labels, if the residuals call for them."""
        if not self.space.units:
            return None
        tasks, table = self.solver.tasks, backend.to_numpy(task_table(self.solver.grid, descent.factors))
        grams, crosses, _ = map(backend.to_numpy, descent.shared.projection)
        left = tasks.squares - np.einsum("tk,tk->t", table, 2 * crosses - (grams @ table[:, :, None])[:, :, 0])
        return revised_units(self.space.units, tasks, left)

    def function(self, descent: Descent) -> CPFunction:
        """The model at the descent's current state. b_t = ȳ_t − u_tᵀ z̄_t, from the last L-step."""
        tasks, space, spread = self.solver.tasks, self.space, self.space.target_spread
        shared, means = backend.to_numpy(descent.shared.factor), backend.to_numpy(descent.shared.projection.means)
        if self.projection is not None:
            shared = self.projection @ shared
        centre = tasks.weight @ means / tasks.weight.sum()
        table = backend.to_numpy(task_table(self.solver.grid, descent.factors))
        if isinstance(space.basis, KernelBasis) and isinstance(space.basis.kernel, str):
            size_of_y = (tasks.sum_squares / tasks.weight.sum()) ** 0.5 + np.abs(tasks.mean).max()
            if np.abs(shared).max(axis=0) @ np.abs(table).max(axis=0) > _MAX_COEFFICIENT * size_of_y:
                raise DivergedError(descent.schedule.C)
        unit, seen = task_units(space.units, tasks.codes), tasks.weight > 0
        levels = space.target_scaling.invert(unit * (tasks.mean - np.einsum("tk,tk->t", table, means - centre)))
        weight = tasks.weight * (unit[seen].min() / unit) ** 2
        intercepts = Intercepts.fit(tasks.codes[seen], tasks.shape, levels[seen], weight[seen])
        factors = tuple(map(backend.to_numpy, descent.factors))
        if space.units:
            factors = tuple(factor * unit[:, None] for factor, unit in zip(factors, space.units, strict=True))
        scaled = shared * spread, centre * spread
        return CPFunction(
            space.scaling, space.basis, *scaled, factors, intercepts, space.reference, spread, space.units
        )


def basis_size(basis: Basis, inputs: np.ndarray) -> int:
    return len(basis.centres) if isinstance(basis, KernelBasis) else int(basis.evaluate(inputs[:1]).shape[1])


def primal_solver(plan: SolverPlan, tasks: Tasks, sums: Sums, setup: Setup) -> BlockSolver:
    if plan.solver == "primal":
        return PrimalSolver(tasks, sums)
    if isinstance(sums, MomentSums):
        return SubspaceSolver(tasks, sums, plan.tolerance(setup.cg_tol), is_strict=setup.cg_tol is not None)
    return ConjugateSolver(tasks, sums, plan.tolerance(setup.cg_tol))


def _sums(
    plan: SolverPlan, basis: Basis, inputs: np.ndarray, cells: MergedCells, tasks: Tasks
) -> tuple[Sums, np.ndarray | None]:
    """The source, and the projection of its features."""
    if plan.source == "rows":
        return RowSums.of(features := feature_map(basis, inputs), cells, tasks), features.projection
    with backend.for_changing_shapes().in_this_thread():
        features = feature_map(basis, inputs)
        moments = stacked(partial_moments(features, cells), len(tasks), features.size)
    return MomentSums.of(moments), features.projection


def _exact_kernel(basis: Basis, inputs: np.ndarray) -> backend.Tensor:
    kernel = basis.evaluate(inputs)
    if isinstance(basis, KernelBasis) and callable(basis.kernel):
        whitening(backend.to_numpy(kernel))  # refuses an indefinite kernel, which has no minimum to find
    return kernel


def _gram(basis: Basis, inputs: np.ndarray) -> tuple[backend.Tensor, np.ndarray]:
    """The kernel matrix Φ Φᵀ of explicit features, and the map from dual coefficients to those of the basis."""
    features = feature_map(basis, inputs)
    values = features.matrix()
    return values @ values.T, features.coefficients(backend.to_numpy(values).T)
