"""What every estimator shares: labelled data in, labelled predictions out."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from tlmtl.backend import Placement
from tlmtl.core.observations import Observations
from tlmtl.data import Query, QueryCells, Schema, aligned_values, read_query
from tlmtl.data.frames import as_pandas
from tlmtl.data.layout import DataLayout
from tlmtl.data.partitions import lazy_prediction
from tlmtl.data.query import with_task_labels
from tlmtl.data.schema import learn_schema, read_layout
from tlmtl.estimators.tags import LabelledInputTags, allows_no_features
from tlmtl.parameters import check_flag, check_option

BLOCK_CELLS = 1 << 17


class LabelledEstimator(BaseEstimator):
    """A subclass fits the coded observations from `_read`, sets `_schema` last, and supplies `_predictor`."""

    tasks: Any
    scale: bool
    on_unseen: str
    _schema: Schema

    def _predictor(self, inputs: np.ndarray) -> Callable[[QueryCells], np.ndarray]:
        """Do the work that is per distinct input (n, d), and return what predicts a block of cells from it."""
        raise NotImplementedError

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X, task columns included."""
        return self._fitted_schema.n_features_in

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns of X, where they had names."""
        names = self._fitted_schema.feature_names_in
        if names is None:
            raise AttributeError("feature_names_in_ exists only for a model fitted on named features.")
        return names

    @property
    def _fitted_schema(self) -> Schema:
        check_is_fitted(self)
        return self._schema

    def _read(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> tuple[Schema, Observations]:
        return self._encoded(self._layout(X, y, sample_weight, groups))

    def _layout(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> DataLayout:
        return read_layout(X, y, self.tasks, sample_weight, groups, getattr(self, "time", None))

    def _encoded(self, layout: DataLayout) -> tuple[Schema, Observations]:
        self._check_common()
        schema = learn_schema(layout, self.__sklearn_tags__().input_tags.allow_nan, allows_no_features(self))
        return schema, schema.encode(layout)

    def _check_common(self) -> None:
        check_flag("scale", self.scale)
        check_option("on_unseen", self.on_unseen, ("warn", "ignore", "raise"))

    def _query(self, X: Any, groups: Any = None, schema: Schema | None = None) -> Query:
        schema = self._fitted_schema if schema is None else schema
        self._check_common()
        return read_query(schema, X, on_unseen=self.on_unseen, groups=groups)

    def _evaluate(self, query: Query) -> np.ndarray:
        """The flat predictions for a query, a block of cells at a time."""
        predict, values = self._predictor(query.inputs), np.empty(query.size)
        for start, cells in zip(range(0, query.size, BLOCK_CELLS), query.blocks(BLOCK_CELLS), strict=True):
            values[start : start + BLOCK_CELLS] = predict(cells)
        return values

    def _lazily(self, X: Any, method: str, part: int | None = None, **options: Any) -> Any:
        """A method's result, or one part of that, for each partition of a Dask collection."""
        for name, value in options.items():
            if np.ndim(value):
                raise TypeError(f"With a Dask collection, {name} must be the name of a column or coordinate of X.")
        # A later refit must not change a prediction that is still to be computed.
        call = partial(_part_of, partial(getattr(copy(self), method), **options), part)
        return lazy_prediction(X, partial(Placement.current().call, call), call, self._fitted_schema)

    def _or_labels(self, X: Any, y: Any) -> Any:
        """Without X, the labels of y say which cells to predict."""
        is_bare = X is None and isinstance(y, xr.DataArray | xr.Dataset) and self._fitted_schema.needs_only_labels
        return y if is_bare else X

    def _aligned(self, y: Any, predicted: Any, sample_weight: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y = as_pandas(y, like=predicted)
        if isinstance(predicted, np.ndarray):
            predicted = with_task_labels(predicted, self._schema.form.axes, like=y)
        return aligned_values(y, predicted, sample_weight)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_schema")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.input_tags = LabelledInputTags(categorical=self.tasks is not None)
        return tags


def _part_of(function: Callable[[Any], Any], part: int | None, X: Any) -> Any:
    return function(X) if part is None else function(X)[part]


class LabelledRegressor(RegressorMixin, LabelledEstimator):
    def predict(self, X: Any) -> Any:
        """Predict for X, in the form that it came in.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            Features, and task labels unless the model was fitted on a grid. Matched by name, in any order.
            For a model without features, None asks for every task.

        Returns
        -------
        DataArray, Series or array
        """
        query = self._query(X)
        return query.wrap(self._evaluate(query))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² over all observed cells of y, aligned with the prediction by label."""
        return self._r2(y, self.predict(self._or_labels(X, y)), sample_weight)

    def _r2(self, y: Any, predicted: Any, sample_weight: Any) -> float:
        true, predicted, weight = self._aligned(y, predicted, sample_weight)
        return float(r2_score(true, predicted, sample_weight=weight))
