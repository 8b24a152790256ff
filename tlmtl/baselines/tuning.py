"""Choosing a baseline's penalties and gamma by cross-validation."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from tlmtl.baselines.base import Baseline, Span
from tlmtl.core.observations import Observations, recode
from tlmtl.estimators.parameters import generator
from tlmtl.estimators.search_folds import search_folds

Point = tuple[int, ...]  # a power of two on each axis

_GAMMA_LEAPS = (-4, 4, 8)  # the error may have a second valley, where a narrow kernel recalls known records
_DECISIVE = 2.5  # standard errors of the paired difference, at which the remaining folds are skipped
_NEGLIGIBLE = 5e-4  # a share of the squared error that is not worth a move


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
        search = _Search(model, rows, splits)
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


class _Fold:
    """One split. It keeps what the model prepared for the last gamma."""

    def __init__(self, rows: Observations, train: np.ndarray, test: np.ndarray) -> None:
        self.train, new_codes = rows.take(train).without_empty_labels()
        self.test = rows.take(test)
        self.test_codes = recode(self.test.codes, new_codes)
        self._prepared: tuple[Any, Any] | None = None

    def squared_errors(self, model: Baseline) -> np.ndarray:
        """Weighted, for each test row."""
        gamma, test = getattr(model, "gamma", None), self.test
        with np.errstate(all="ignore"):
            if self._prepared is None or self._prepared[0] != gamma:
                self._prepared = None  # frees its memory first
                self._prepared = gamma, model._prepare(self.train)
            function = model._solve(self._prepared[1]).function
            return np.asarray(test.weight * (function.predict(test.inputs, test.record, self.test_codes) - test.y) ** 2)


class _Search:
    def __init__(self, model: Baseline, rows: Observations, splits: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self.model, self.folds = model, [_Fold(rows, train, test) for train, test in splits]
        self.spans: dict[str, Span]
        self.spans, self._to_parameters = model._search_space(rows)
        self._errors: dict[Point, list[np.ndarray]] = {}
        self._failures: dict[Point, str] = {}

    def parameters(self, point: Point) -> dict[str, float]:
        return self._to_parameters(**{name: 2.0**power for name, power in zip(self.spans, point, strict=True)})

    def run(self) -> Point:
        kernel_axes = [axis for axis, name in enumerate(self.spans) if name == "gamma"]
        penalty_axes = [axis for axis, name in enumerate(self.spans) if name != "gamma"]

        def tune_penalties(point: Point, step: int) -> Point:
            return self._descend(point, penalty_axes, step, lambda point: point)

        start = tuple(span.start for span in self.spans.values())
        best = tune_penalties(tune_penalties(start, 4), 2)
        for axis, leap in itertools.product(kernel_axes, _GAMMA_LEAPS):
            point = tune_penalties(_moved(best, axis, start[axis] + leap), 2)
            best = point if self._beats(point, best) else best
        for step in (2, 1):
            best = self._descend(tune_penalties(best, step), kernel_axes, step, partial(tune_penalties, step=step))
        if best in self._failures:
            raise ValueError(f"Every candidate failed. The first: {next(iter(self._failures.values()))}")
        return best

    def _descend(self, best: Point, axes: list[int], step: int, improve: Callable[[Point], Point]) -> Point:
        """Move along each axis for as long as that helps, until no move does."""
        spans, tried = list(self.spans.values()), {tuple(best[axis] for axis in axes)}
        while True:
            start = best
            for axis in axes:
                for move in (step, -step):
                    while spans[axis].low <= best[axis] + move <= spans[axis].high:
                        point = _moved(best, axis, best[axis] + move)
                        if (place := tuple(point[axis] for axis in axes)) in tried:
                            break
                        tried.add(place)
                        if not self._beats(point := improve(point), best):
                            break
                        best = point
            if best == start:
                return best

    def _beats(self, challenger: Point, holder: Point) -> bool:
        for count in range(1, len(self.folds) + 1):
            old, new = self._losses(holder, count), self._losses(challenger, count)
            if new is None or old is None:
                return new is not None
            gain = old * (1 - _NEGLIGIBLE) - new
            if len(gain) >= 100 and abs(gain.mean()) > _DECISIVE * gain.std() / np.sqrt(len(gain)):
                break
        return bool(gain.mean() > 0)

    def _losses(self, point: Point, count: int) -> np.ndarray | None:
        """The squared errors on the first `count` folds, or None if the candidate fails."""
        errors, model = self._errors.setdefault(point, []), copy.copy(self.model)
        model.set_params(**self.parameters(point))
        while len(errors) < count and point not in self._failures:
            try:
                errors.append(self.folds[len(errors)].squared_errors(model))
            except (ValueError, ArithmeticError) as error:
                self._failures[point] = str(error)
        return None if point in self._failures else np.concatenate(errors[:count])

    def results(self) -> pd.DataFrame:
        weights = np.cumsum([fold.test.weight.sum() for fold in self.folds])
        rows = []
        for point, errors in self._errors.items():
            failure = self._failures.get(point, "")
            rmse = np.nan if failure else np.sqrt(np.concatenate(errors).sum() / weights[len(errors) - 1])
            rows.append({**self.parameters(point), "rmse": rmse, "n_folds": len(errors), "error": failure})
        return pd.DataFrame(rows)


def _moved(point: Point, axis: int, power: int) -> Point:
    return (*point[:axis], power, *point[axis + 1 :])
