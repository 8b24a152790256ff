"""The paper's model, with its rank, C and kernel chosen by cross-validation."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.exceptions import ConvergenceWarning

from tlmtl.cluster.workers import parallel_map
from tlmtl.core.observations import Observations
from tlmtl.estimators.tensor_base import TensorRegressor
from tlmtl.estimators.tensor_lssvr import TensorLSSVR
from tlmtl.lssvm.problem import Setup
from tlmtl.parameters import check_count, check_kernel, check_positive, generator, refuse
from tlmtl.progress import progress_bar
from tlmtl.selection.race import Race
from tlmtl.selection.ranges import Candidate, Range, Ranges, default_costs, default_gammas, default_ranks
from tlmtl.selection.results import results_table, warn_of_trouble
from tlmtl.selection.scoring import FoldScore
from tlmtl.selection.search import search
from tlmtl.selection.search_folds import search_folds
from tlmtl.selection.trials import Validator, WarmPath, negligible_share

_DEFAULT_KERNELS = ("linear", "rbf", "matern")
_MAX_EXACT_SEARCH = 1200
_SEARCH_LANDMARKS = 300
_SEARCH_CG_TOL = 2e-2


class TensorLSSVRCV(TensorRegressor):
    """`TensorLSSVR` that chooses its rank, C, gamma and kernel by cross-validation, and then refits on all rows.

    Candidates are raced: each meets the folds in turn, and is dropped once it is clearly behind. Scaling and
    landmarks are learned inside each fold. It predicts as `best_estimator_` does, and has its fitted attributes.

    Parameters
    ----------
    tasks : str, int or list of them, optional
        As for `TensorLSSVR`.
    rank, C, gamma : number, list of numbers or None
        A number is fixed, and every combination of listed values is tried. None searches a wide range that is
        centred on the data's scale, coarsely at first and then in small steps around the best candidate. It
        then takes the lowest rank whose error the folds cannot tell from the least.
    kernel : kernel, list of kernels or None
        Anything that `TensorLSSVR` takes. None stands for "linear", "rbf" and "matern".
    cv : int, splitter or iterable of (train, test) pairs
        A number makes that many folds within each task. They hold out whole `groups` if `fit` is given any, whole
        records if those are complete (each has every label of some dimension), and otherwise single cells.
    n_landmarks : int, "auto" or None
        As for `TensorLSSVR`. Beyond 1,200 distinct inputs, "auto" searches with 300 centres and refits as usual.
    scale, on_unseen
        As for `TensorLSSVR`.
    n_jobs : int, optional
        The number of joblib workers; −1 is one for each core. The result does not depend on it.
    random_state : int, Generator, RandomState or None
        Seeds the folds, the starts and the landmarks.
    verbose : bool
        Show a progress bar from the start. At a terminal or in a notebook, a fit shows one after ten seconds anyway.

    Attributes
    ----------
    best_params_ : dict
        `rank`, `C`, `kernel` and `gamma`, as arguments of `TensorLSSVR`.
    best_estimator_ : TensorLSSVR
        The model with those, fitted on all rows.
    cv_results_ : Dataset
        Along `candidate`, the winner first, with coordinates `rank`, `C`, `gamma` and `kernel`: the held-out `rmse`,
        `fold_rmse` for each `fold` that it met, its `status` ("complete", "dropped" or "failed") and any `error`.
        The `rmse` of a dropped candidate is the winner's, times their ratio on the folds that both met.

    Examples
    --------
    >>> from tlmtl.datasets import make_simulation
    >>> data = make_simulation(n_features=10, rank=2, random_state=0)
    >>> model = TensorLSSVRCV(data.tasks, kernel="linear", random_state=0).fit(data.X, data.y)
    >>> model.best_params_["rank"]
    2
    """

    best_params_: dict[str, Any]
    best_estimator_: TensorLSSVR
    cv_results_: xr.Dataset

    def __init__(
        self,
        tasks: Any = None,
        *,
        rank: Any = None,
        C: Any = None,
        kernel: Any = "rbf",
        gamma: Any = None,
        cv: Any = 5,
        n_landmarks: int | str | None = "auto",
        scale: bool = True,
        on_unseen: str = "warn",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.tasks = tasks
        self.rank = rank
        self.C = C
        self.kernel = kernel
        self.gamma = gamma
        self.cv = cv
        self.n_landmarks = n_landmarks
        self.scale = scale
        self.on_unseen = on_unseen
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Search, and refit the best candidate.

        Parameters
        ----------
        X, y, sample_weight
            As for `TensorLSSVR`. The weights also count in the held-out error.
        groups : array-like or str, optional
            The units, such as days or patients, that a fold must hold out whole; or the name of their column.
        """
        drawn = int(generator(self.random_state).integers(2**31))
        seed = int(self.random_state) if isinstance(self.random_state, Integral) else drawn
        schema, rows = self._read(X, y, sample_weight, groups)
        splits = search_folds(self.cv, rows, X, y, self.tasks, sample_weight, groups, seed % 2**32)

        ranges = self._ranges(rows, *splits[0])
        race, best = self._search(Validator(rows, splits, ranges, self._setup(rows), seed))
        chosen = ranges.parameters(best)
        shared = {name: getattr(self, name) for name in ("n_landmarks", "scale", "on_unseen", "verbose")}
        model = TensorLSSVR(self.tasks, **chosen, **shared, random_state=seed)
        model._solve_rows(schema, rows)

        fold_weights = np.array([rows.weight[test].sum() for _, test in splits])
        results = results_table(ranges, race, best, fold_weights)
        warn_of_trouble(ranges, race, best)
        self.best_params_, self.best_estimator_, self.cv_results_ = chosen, model, results
        history = {str(name): column.values.tolist() for name, column in model.history_.items()}
        self._set_fitted(schema, model._function, model.solver_, **history)
        self.n_samples_fit_ = len(rows)
        return self

    def _search(self, validator: Validator) -> tuple[Race[Candidate], Candidate]:
        with progress_bar(self.verbose, desc="Searching", unit=" fits") as bar, warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the held-out error judges such a fit

            def run(paths: list[WarmPath[Candidate]]) -> Iterator[dict[Candidate, FoldScore | str]]:
                for outcomes in parallel_map(validator.run, paths, self.n_jobs):
                    bar.update(len(outcomes))
                    yield outcomes

            race = Race(len(validator.splits), run, negligible_share(len(validator.rows)))
            return race, search(validator.ranges, race)

    def _setup(self, rows: Observations) -> Setup:
        """Ranking candidates takes less precision than the final fit, which matters once there are many inputs."""
        n_inputs = len(rows.inputs)
        reduce = self.n_landmarks == "auto" and n_inputs > _MAX_EXACT_SEARCH
        return Setup(
            n_landmarks=_SEARCH_LANDMARKS if reduce else self.n_landmarks,
            scale=self.scale,
            cg_tol=_SEARCH_CG_TOL if n_inputs > _SEARCH_LANDMARKS else None,
            by_label=True,
        )

    def _ranges(self, rows: Observations, train: np.ndarray, test: np.ndarray) -> Ranges:
        kernels = _listed("kernel", self.kernel) or _DEFAULT_KERNELS
        ranks, costs, gammas = (_listed(name, getattr(self, name)) for name in ("rank", "C", "gamma"))
        for kernel in kernels:
            check_kernel(kernel, n_landmarks=self.n_landmarks)
        for rank in ranks:
            check_count("rank", rank)
        for name, values in ("C", costs), ("gamma", gammas):
            for value in values:
                check_positive(name, value)
        linear = all(isinstance(kernel, str) and kernel == "linear" for kernel in kernels)
        recall = bool(np.isin(rows.record[test], rows.record[train]).mean() > 0.5)
        return Ranges(
            kernels,
            gamma=Range.of(list(map(float, gammas))) if gammas else default_gammas(rows, self.scale, recall),
            rank=Range.of(list(map(int, ranks))) if ranks else default_ranks(rows),
            C=Range.of(list(map(float, costs))) if costs else default_costs(rows, self.scale, linear),
        )


def _listed(name: str, given: Any) -> tuple[Any, ...]:
    """One value or several as a tuple, which is empty for None."""
    if hasattr(given, "__array__"):
        given = np.asarray(given).tolist()
    if not isinstance(given, list | tuple | range | set):
        return () if given is None else (given,)
    if not given:
        raise refuse(name, given, "a value, a list of at least one, or None")
    return tuple(given)
