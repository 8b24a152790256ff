"""Choosing a baseline's penalties and gamma by cross-validation."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from tlmtl.baselines.base import Baseline
from tlmtl.parameters import generator
from tlmtl.selection.race import Move, Race, WarmPath
from tlmtl.selection.ranges import Range
from tlmtl.selection.scoring import Fold, FoldScore
from tlmtl.selection.search_folds import search_folds

Positions = tuple[int, ...]  # on each axis
_NEGLIGIBLE = 5e-4  # less than for the tensor model, whose fits cost more and vary with their start


class Tuned(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """A baseline whose C, lam, gamma or alpha are chosen by cross-validation, and which is then refitted.

    The search is that of `TensorLSSVRCV`: a coarse grid races fold by fold, and then the winner races its neighbours
    in factors of 4 and of 2. Scaling and landmarks are learned inside each fold.

    Parameters
    ----------
    estimator : LSSVR, MTLLSSVR, ConvexMLMTL or NonConvexMLMTL
        Its other settings, such as `tasks` and `kernel`, are kept.
    cv : int, splitter or list of (train, test) pairs
        As for `TensorLSSVRCV`.
    random_state : int, Generator, RandomState or None
        Seeds the folds, and the estimator unless it has its own seed.

    Attributes
    ----------
    best_params_ : dict
    best_estimator_ : estimator
    cv_results_ : DataFrame
        Each candidate that was tried, with its `rmse` over the first `n_folds` folds, and its `error` if it failed.
    """

    def __init__(self, estimator: Baseline, *, cv: Any = 5, random_state: Any = None) -> None:
        self.estimator = estimator
        self.cv = cv
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Search, then refit on all rows. `groups` labels the rows that no fold may divide."""
        if not isinstance(self.estimator, Baseline):
            raise TypeError(
                f"Tuned takes an LSSVR, MTLLSSVR, ConvexMLMTL or NonConvexMLMTL; got {self.estimator!r}. "
                "Use TensorLSSVRCV for the tensor model, and scikit-learn's GridSearchCV for others."
            )
        model, seed = clone(self.estimator), int(generator(self.random_state).integers(2**31))
        if model.get_params().get("random_state", 0) is None:
            model.set_params(random_state=seed)
        model._check_parameters()
        schema, rows = model._read(X, y, sample_weight, groups)
        splits = search_folds(self.cv, rows, X, y, model.tasks, sample_weight, groups, seed)
        folds = [Fold.of(rows, *split) for split in splits]
        search = _Search(model, folds, *model._search_space(rows))
        best = search.best()
        self.best_estimator_ = model.set_params(**best)._fit_rows(schema, rows)
        self.best_params_, self.cv_results_ = best, search.results()
        return self

    def predict(self, X: Any) -> Any:
        """Predict with `best_estimator_`."""
        check_is_fitted(self)
        return self.best_estimator_.predict(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of `best_estimator_`, over all observed cells of y."""
        check_is_fitted(self)
        return float(self.best_estimator_.score(X, y, sample_weight))

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X, task columns included."""
        return int(self.best_estimator_.n_features_in_)

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.estimator)


class _Search:
    """Races a baseline's candidates. Each fold keeps what was prepared for its last gamma."""

    def __init__(
        self, model: Baseline, folds: list[Fold], axes: dict[str, Range], to_parameters: Callable[..., dict[str, float]]
    ) -> None:
        self.model, self.folds, self.axes, self._to_parameters = model, folds, axes, to_parameters
        self.race: Race[Positions] = Race(len(folds), self._run, _NEGLIGIBLE)
        self._prepared: dict[int, tuple[float | None, Any]] = {}

    def best(self) -> dict[str, float]:
        best = self.race.winner(list(itertools.product(*(axis.seeds for axis in self.axes.values()))))
        forward = np.eye(len(self.axes), dtype=int).tolist()
        if "gamma" in self.axes:  # a smoother kernel wants weaker penalties, so those also move together
            forward.append([1] + [-1] * (len(self.axes) - 1))
        for stride in (2, 1):
            moves = [tuple(length * step for step in move) for move in forward for length in (stride, -stride)]
            best = best and self.race.local_search(best, moves, self._moved)
        return self._parameters(self.race.best_on_all_folds(best))

    def results(self) -> pd.DataFrame:
        """Each candidate that was tried, with its error over the folds that it met."""
        weights, rows = np.cumsum([fold.test.weight.sum() for fold in self.folds]), []
        for point in self.race.trials:
            failure, n_folds = self.race.failures.get(point, ""), self.race.n_tried(point)
            rmse = np.nan if failure else np.sqrt(self.race.errors(point, n_folds).sum() / weights[n_folds - 1])
            rows.append({**self._parameters(point), "rmse": rmse, "n_folds": n_folds, "error": failure})
        return pd.DataFrame(rows)

    def _moved(self, point: Positions, move: Move) -> Positions:
        return tuple(map(Range.moved, self.axes.values(), point, move))

    def _parameters(self, point: Positions) -> dict[str, float]:
        pairs = zip(self.axes.items(), point, strict=True)
        return self._to_parameters(**{name: axis.values[position] for (name, axis), position in pairs})

    def _run(self, paths: list[WarmPath[Positions]]) -> Iterator[dict[Positions, FoldScore | str]]:
        return ({point: self._score(point, path.fold) for point in path.candidates} for path in paths)

    def _score(self, point: Positions, fold: int) -> FoldScore | str:
        model, rows = copy.copy(self.model).set_params(**self._parameters(point)), self.folds[fold]
        gamma = getattr(model, "gamma", None)
        try:
            with np.errstate(all="ignore"):
                if fold not in self._prepared or self._prepared[fold][0] != gamma:
                    self._prepared.pop(fold, None)  # frees its memory first
                    self._prepared[fold] = gamma, model._prepare(rows.train)
                function = model._solve(self._prepared[fold][1]).function
                predicted = function.predict(rows.test.inputs, rows.test.record, rows.test.codes)
                return FoldScore(rows.batch_errors(predicted))
        except (ValueError, ArithmeticError) as error:
            return str(error)
