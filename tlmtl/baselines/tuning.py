"""Choosing a baseline's penalties and gamma by cross-validation."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from tlmtl.baselines.base import Baseline
from tlmtl.baselines.function import TaskFunctions
from tlmtl.estimators.parameters import generator
from tlmtl.selection.scoring import Fold
from tlmtl.selection.search_folds import search_folds
from tlmtl.selection.walk import Walk


class Tuned(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """A baseline whose C, lam, gamma or alpha are chosen by cross-validation, and which is then refitted.

    The search tries four gammas far apart and then walks downhill, in factors of 4 and of 2, tuning the penalties
    afresh for each gamma. Two candidates are compared fold by fold until one is clearly better. Scaling and landmarks
    are learned inside each fold.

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
        spans, to_parameters = model._search_space(rows)
        search = Walk(spans, to_parameters, folds, _Predictor(model, folds))
        best = search.parameters(search.run())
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


class _Predictor:
    """Fits a baseline on a fold and predicts its test rows. Each fold keeps what was prepared for its last gamma."""

    def __init__(self, model: Baseline, folds: list[Fold]) -> None:
        self.model, self.folds = model, folds
        self._prepared: dict[int, tuple[float | None, Any]] = {}

    def __call__(self, parameters: dict[str, float], fold: int) -> np.ndarray:
        model, rows = copy.copy(self.model).set_params(**parameters), self.folds[fold]
        gamma = getattr(model, "gamma", None)
        if fold not in self._prepared or self._prepared[fold][0] != gamma:
            self._prepared.pop(fold, None)  # frees its memory first
            self._prepared[fold] = gamma, model._prepare(rows.train)
        function: TaskFunctions = model._solve(self._prepared[fold][1]).function
        return function.predict(rows.test.inputs, rows.test.record, rows.test.codes)
