"""The paper's model, tLSSVM-MTL."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import tensorly as tl
import xarray as xr

from tlmtl import backend
from tlmtl.cluster.paper import partitioned_problem
from tlmtl.core.grid import Factors
from tlmtl.core.observations import Observations
from tlmtl.data import Schema, is_lazy
from tlmtl.estimators.tensor_base import TensorEstimator, TensorRegressor
from tlmtl.lssvm.alternating import Descent, Schedule, best_descent
from tlmtl.lssvm.problem import Problem, Setup
from tlmtl.lssvm.starts import automatic_starts, regrown_start, uniform_start
from tlmtl.parameters import check_count, check_kernel, check_option, check_positive, generator, refuse
from tlmtl.progress import progress_bar


class PaperEstimator(TensorEstimator):
    """The arguments and the solver that the regressor and the classifier share."""

    def __init__(
        self,
        tasks: Any = None,
        *,
        rank: int = 3,
        C: float = 1.0,
        kernel: Any = "rbf",
        gamma: float | None = None,
        n_landmarks: int | str | None = "auto",
        solver: str = "auto",
        init: Any = "auto",
        n_init: int = 4,
        max_iter: int = 50,
        tol: float = 1e-5,
        cg_tol: float | None = None,
        scale: bool = True,
        on_unseen: str = "warn",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.tasks = tasks
        self.rank = rank
        self.C = C
        self.kernel = kernel
        self.gamma = gamma
        self.n_landmarks = n_landmarks
        self.solver = solver
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.cg_tol = cg_tol
        self.scale = scale
        self.on_unseen = on_unseen
        self.random_state = random_state
        self.verbose = verbose

    def _setup(self) -> Setup:
        by_label = isinstance(self, TensorRegressor)  # classes have no units
        return Setup(self.kernel, self.gamma, self.n_landmarks, self.scale, self.solver, self.cg_tol, by_label)

    def _solve(self, pose: Callable[[Setup], tuple[Schema, Problem]], rng: np.random.Generator) -> Self:
        """Solve the problem that `pose` makes, and a second one if the residuals show that its units were wrong."""
        schema, problem = pose(self._setup())
        descent = self._descent(schema, problem, rng)
        if units := problem.revised_units(descent):
            del problem, descent  # they may be large
            schema, problem = pose(replace(self._setup(), units=units))
            descent = self._descent(schema, problem, rng)
        with backend.threads_for(problem.n_elements), np.errstate(all="ignore"):
            function = problem.function(descent)
        rmse = [error**0.5 * problem.space.target_spread for error in descent.mean_squared_errors]
        self._set_fitted(schema, function, problem.plan.solver, objective=descent.objectives, rmse=rmse)
        self.n_samples_fit_ = problem.n_rows
        return self

    def _solve_rows(self, schema: Schema, rows: Observations) -> Self:
        landmark_rng, start_rng = generator(self.random_state).spawn(2)
        return self._solve(lambda setup: (schema, Problem.of(rows, setup, self.rank, landmark_rng)), start_rng)

    def _descent(self, schema: Schema, problem: Problem, rng: np.random.Generator) -> Descent:
        automatic = isinstance(self.init, str) and self.init == "auto"
        extrapolate, tasks = automatic and self.solver != "dual", problem.solver.tasks
        newton = extrapolate and problem.plan.affords_newton(len(tasks), tasks.shape, self.rank)
        schedule = Schedule(float(self.C), self.max_iter, self.tol, automatic, extrapolate, newton)
        with backend.threads_for(problem.n_elements), np.errstate(all="ignore"):
            race = automatic and problem.plan.costly
            starts = self._starts(schema, problem, race, rng)
            with progress_bar(self.verbose, total=len(starts) * self.max_iter, unit="sweep") as bar:
                descent = best_descent(problem.solver, starts, schedule, race=race, on_sweep=bar.update)
                bar.total = bar.n  # starts that converge early leave sweeps unused
        return descent

    def _starts(self, schema: Schema, problem: Problem, race: bool, rng: np.random.Generator) -> list[Any]:
        if not isinstance(self.init, str):
            return [self._given_start(schema)]
        if self.init == "random":
            return [uniform_start(schema.shape, self.rank, rng) for _ in range(self.n_init)]
        n_regrown = 0 if race else self.n_init // 2
        fresh = automatic_starts(problem.solver, self.rank, self.n_init - n_regrown, rng)
        return [*fresh, *[partial(regrown_start, rng=rng)] * n_regrown]

    def _given_start(self, schema: Schema) -> Factors:
        if len(self.init) != len(schema.dims):
            raise ValueError(f"init has {len(self.init)} matrices, but needs one for each of {list(schema.dims)}.")
        factors = []
        for given, (dim, labels) in zip(self.init, schema.axes.items(), strict=True):
            if isinstance(given, xr.DataArray) and dim in given.indexes:
                given = given.transpose(dim, ...).reindex({dim: labels})
            factor = np.array(tl.to_numpy(given) if tl.is_tensor(given) else given, dtype=float)
            if factor.shape != (len(labels), self.rank) or not np.isfinite(factor).all():
                raise ValueError(
                    f"init for {dim!r} must be finite and of shape {(len(labels), self.rank)}: a row for each label "
                    f"that has training rows, in sorted order, and `rank` columns. It has shape {factor.shape}."
                )
            factors.append(backend.tensor(factor))
        return tuple(factors)

    def _check_parameters(self) -> None:
        for name in ("rank", "n_init", "max_iter"):
            check_count(name, getattr(self, name))
        check_positive("C", self.C)
        check_positive("tol", self.tol, or_zero=True)
        if self.cg_tol is not None:
            check_positive("cg_tol", self.cg_tol, or_zero=True)
        check_kernel(self.kernel, self.gamma, self.n_landmarks)
        check_option("solver", self.solver, ("auto", "primal", "cg", "dual"))
        if not isinstance(self.init, list | tuple) and not (
            isinstance(self.init, str) and self.init in ("auto", "random")
        ):
            raise refuse("init", self.init, "'auto', 'random' or a list with one matrix for each task dimension")


class TensorLSSVR(PaperEstimator, TensorRegressor):
    """Multitask least-squares SVM whose weights form one low-rank CP tensor (tLSSVM-MTL, Liu et al.).

    A task t = (t₁ … t_N) predicts f_t(x) = u_tᵀ Lᵀ φ(x) + b_t, with u_t = U¹[t₁] ⊙ … ⊙ Uᴺ[t_N]. The fit minimises
    C/2 Σe² + ½‖L‖² + ½Σ‖Uⁿ‖² by solving for L and for each Uⁿ in turn, and ends with an L-step.

    Parameters
    ----------
    tasks : str, int or list of them, optional
        The task dimensions, coordinates or columns; positions for a plain array. By default the dimensions of y
        that X lacks, or else one task.
    rank : int
        K, the number of components.
    C : float
        The weight of the errors against the penalty. Too small a value shrinks all weights to zero.
    kernel : {"rbf", "linear", "poly", "matern"}, callable or transformer
        A callable takes NumPy matrices (n, d) and (p, d) and returns (n, p). A scikit-learn transformer is an
        explicit φ, and is fitted on the distinct inputs.
    gamma : float, optional
        The kernel's inverse squared length. By default 1 over the total variance of the (scaled) features.
    n_landmarks : int, "auto" or None
        The number of Nyström centres. "auto" is exact up to 2,000 distinct inputs and takes 1,000 centres beyond;
        None is always exact.
    solver : {"auto", "primal", "cg", "dual"}
        How the block updates are solved: by Cholesky, by conjugate gradients, or by the paper's dense systems.
        "auto" takes the cheaper of the first two.
    init : {"auto", "random"} or list of arrays
        "auto" starts from a CP decomposition of the X_tᵀy_t, at random, and from variations of the best fit so
        far; it also rebalances the columns after each sweep, and speeds up all solvers but "dual" by
        Gauss-Newton steps and extrapolation. "random" is uniform on (0, 1). A list [U¹ … Uᴺ] has rows in sorted
        label order.
    n_init : int
        The number of starts, unless `init` is a list. The least objective wins.
    max_iter : int
        The most sweeps for each start.
    tol : float
        Stop once Σₙ ‖ΔUⁿ‖² / ‖Uⁿ‖² falls below this. The paper uses 1e-3; 0 runs every sweep. Extrapolated
        sweeps also go on while the objective falls by more than ten times this share.
    cg_tol : float, optional
        The relative residual at which conjugate gradients stop. By default 3e-3, and 1e-11 on small problems; on
        very large moments the default is one step a sweep.
    scale : bool
        Standardise the features and the target inside the fit, and bring a label whose target and residuals vary
        far more or less than the others' to their unit. False is the paper's problem exactly.
    on_unseen : {"warn", "ignore", "raise"}
        What to do with a label that had no training row. Unless it raises, it gets its dimension's average.
    random_state : int, Generator, RandomState or None
        Seeds the starts and the landmarks.
    verbose : bool
        Show a progress bar from the start. At a terminal or in a notebook, a fit shows one after ten seconds anyway.

    Attributes
    ----------
    history_ : Dataset
        `objective` (in the scaled units) and training `rmse` (in those of y, for a typical label) after each `sweep`.
    n_iter_ : int
        The number of sweeps of the winning start.
    solver_ : str
        The solver that was used.

    Examples
    --------
    >>> from tlmtl.datasets import make_simulation
    >>> data = make_simulation(random_state=0)
    >>> model = TensorLSSVR(data.tasks, kernel="linear", C=100, random_state=0).fit(data.X, data.y)
    >>> model.score(data.X_test, data.y_test) > 0.98
    True
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            Features, with the task labels unless y's dimensions give them. It may be backed by Dask.
        y : DataArray, Series, DataFrame or array
            Targets. NaN marks a cell that was not observed.
        sample_weight : array-like, optional
            A weight of 2 counts a row twice, and 0 drops it.
        """
        self._check_parameters()
        if not any(map(is_lazy, (X, y, sample_weight))):
            return self._solve_rows(*self._read(X, y, sample_weight))
        self._check_common()
        landmark_rng, start_rng = generator(self.random_state).spawn(2)
        pose = partial(partitioned_problem, X, y, sample_weight, self.tasks, rank=self.rank, rng=landmark_rng)
        return self._solve(pose, start_rng)

    def predict(self, X: Any) -> Any:
        """Predict for X, in the form that it came in. For a Dask collection the prediction is lazy.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            Features, and task labels unless the model was fitted on a grid. Matched by name, in any order.
        """
        return self._lazily(X, "predict") if is_lazy(X) else super().predict(X)
