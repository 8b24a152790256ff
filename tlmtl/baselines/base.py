"""What the four baselines share. A fit is `_prepare`, which no penalty enters, and then `_solve`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from sklearn.exceptions import ConvergenceWarning

from tlmtl import backend
from tlmtl.baselines.function import TaskFunctions
from tlmtl.core.observations import Observations
from tlmtl.core.table import all_codes
from tlmtl.data import QueryCells, Schema, labelled
from tlmtl.estimators.base import LabelledRegressor
from tlmtl.kernels import LinearBasis
from tlmtl.selection.ranges import Range


class BaselineFit(NamedTuple):
    function: TaskFunctions
    n_iter: int | None = None  # None for a direct solve
    converged: bool = True


class Baseline(LabelledRegressor):
    """A subclass supplies the steps of a fit, and says what `Tuned` is to search."""

    _function: TaskFunctions

    def _check_parameters(self) -> None:
        raise NotImplementedError

    def _prepare(self, rows: Observations) -> Any:
        """The work that all penalties share. Every label has rows."""
        raise NotImplementedError

    def _solve(self, problem: Any) -> BaselineFit:
        raise NotImplementedError

    def _search_space(self, rows: Observations) -> tuple[dict[str, Range], Callable[..., dict[str, float]]]:
        """The axes to search, and the function from values on them to parameters."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            Features, with the task labels unless y's dimensions give them.
        y : DataArray, Series, DataFrame or array
            Targets. NaN marks a cell that was not observed.
        sample_weight : array-like, optional
            A weight of 2 counts a row twice, and 0 drops it.
        """
        self._check_parameters()
        return self._fit_rows(*self._read(X, y, sample_weight))

    def _fit_rows(self, schema: Schema, rows: Observations) -> Self:
        with np.errstate(all="ignore"):
            function, n_iter, converged = self._solve(self._prepare(rows))
        if not (np.isfinite(function.common).all() and np.isfinite(function.own).all()):
            raise ValueError("The fit broke down in rounding or overflow. Use scale=True, or a stronger penalty.")
        if not converged:
            message = f"{type(self).__name__} had not converged after {n_iter} iterations. Raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if n_iter is not None:
            self.n_iter_ = n_iter
        self._function, self._schema = function, schema
        return self

    def _predictor(self, inputs: np.ndarray) -> Callable[[QueryCells], np.ndarray]:
        return lambda cells: self._function.predict(inputs, cells.record, cells.codes)

    @property
    def coef_(self) -> xr.DataArray:
        """Every task's weights, DataArray(feature, *tasks), in the user's units. For a linear model only."""
        slopes, _ = self._slopes_and_intercepts("coef_")
        schema = self._schema
        return labelled(slopes.T.reshape(-1, *schema.shape), {schema.feature_dim: schema.features} | schema.axes)

    @property
    def intercept_(self) -> xr.DataArray:
        """Every task's prediction at x = 0, DataArray(*tasks). For a linear model only."""
        _, intercepts = self._slopes_and_intercepts("intercept_")
        return labelled(intercepts.reshape(self._schema.shape), self._schema.axes)

    def _slopes_and_intercepts(self, attribute: str) -> tuple[np.ndarray, np.ndarray]:
        shape, function = self._fitted_schema.shape, self._function
        if not isinstance(function.basis, LinearBasis):
            raise AttributeError(f"{attribute} exists only for kernel='linear'.")
        n_tasks = math.prod(shape)
        n_bytes = 8 * 4 * n_tasks * (len(function.common) + len(shape))
        backend.require_memory(n_bytes, f"`{attribute}` for all {n_tasks:,} tasks", "Predict the tasks that you need.")
        codes = all_codes(shape)
        weights = function.weights(codes)
        slopes = weights[:, :-1] * function.scaling.multiplier
        return slopes, function.intercept(codes) + weights[:, -1] - slopes @ function.scaling.offset
