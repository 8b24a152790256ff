"""Classes by task: the paper's least-squares machine, and the Bayesian model with a logit link."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from tlmtl.cluster.bayesian import Classes
from tlmtl.core.observations import Observations
from tlmtl.core.source import InMemory
from tlmtl.data import Query, QueryCells, Schema, is_lazy
from tlmtl.data.classes import coded, one_against_rest, recoded, with_classes, without_classes
from tlmtl.data.labels import lookup, sort_labels
from tlmtl.estimators.base import BLOCK_CELLS
from tlmtl.estimators.bayesian_base import BayesianEstimator
from tlmtl.estimators.tensor_base import TensorEstimator, encoded_with
from tlmtl.estimators.tensor_lssvr import PaperEstimator
from tlmtl.likelihoods import Categorical, Ordered
from tlmtl.text import listing


class TensorClassifier(ClassifierMixin, TensorEstimator):
    """Two classes, or ordered ones, share one function. Any others are the labels of one more task dimension."""

    class_labels_: pd.Index  # in the order of the model's codes
    is_ordered_: bool

    @property
    def classes_(self) -> np.ndarray:
        """The classes, sorted as scikit-learn's metrics assume, even where they have an order of their own."""
        self._fitted_schema  # noqa: B018
        return np.asarray(sort_labels(self.class_labels_)).copy()

    def predict(self, X: Any) -> Any:
        """The likeliest class for X, in the form that it came in.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            Features, and task labels unless the model was fitted on a grid. Matched by name, in any order.
        """
        query = self._class_query(X)
        return query.wrap(np.asarray(self.class_labels_)[self._likeliest(query)])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy over all observed cells of y, aligned with the prediction by label."""
        query, target = self._class_query(self._or_labels(X, y)), coded(y, X)
        true, predicted, weight = self._aligned(target.y, query.wrap(1.0 * self._likeliest(query)), sample_weight)
        return float(
            np.average(lookup(self.class_labels_, target.classes)[true.astype(int)] == predicted, None, weight)
        )

    def _likeliest(self, query: Query) -> np.ndarray:
        raise NotImplementedError

    @property
    def _has_class_dim(self) -> bool:
        self._fitted_schema  # noqa: B018
        return len(self.class_labels_) > 2 and not self.is_ordered_

    @property
    def _row_schema(self) -> Schema:
        return without_classes(self._schema) if self._has_class_dim else self._schema

    def _class_query(self, X: Any, groups: Any = None) -> Query:
        return self._query(X, groups, self._row_schema)

    def _query(self, X: Any, groups: Any = None, schema: Schema | None = None) -> Query:
        """By default the cells that the function has: one for each class, where those are a dimension."""
        if schema is not None or not self._has_class_dim:
            return super()._query(X, groups, schema)
        return self._class_query(X, groups).crossed(self._schema.dims[-1], self.class_labels_)

    def _by_class(self, query: Query, width: int, compute: Callable[[QueryCells], np.ndarray]) -> np.ndarray:
        """(width, size), from what gives some or all of those rows for a block of the function's cells."""
        values = np.empty((width, query.size))
        for start, cells in zip(range(0, query.size, BLOCK_CELLS), query.blocks(BLOCK_CELLS), strict=True):
            values[:, start : start + BLOCK_CELLS] = np.vstack([*map(compute, self._each_class(cells))])
        return values

    def _each_class(self, cells: QueryCells) -> Iterator[QueryCells]:
        if not self._has_class_dim:
            yield cells
            return
        for code in range(len(self.class_labels_)):
            yield cells._replace(codes=np.pad(cells.codes, ((0, 0), (0, 1)), constant_values=code))

    def _wrap_classes(self, query: Query, values: np.ndarray) -> Any:
        """(K, size) by code, in the order of `classes_`: a labelled array for xarray, and else a plain one."""
        labels = sort_labels(self.class_labels_)
        values = values[lookup(self.class_labels_, labels)]
        if query.output.kind == "xarray":
            return query.wrap_stack(values, "class", labels)
        return values.T.reshape(*query.output.shape, len(labels))

    def _read_classes(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, may_order: bool
    ) -> tuple[Schema, Observations, pd.Index, bool]:
        """Rows whose y is the position of their class; the classes; and whether they are ordered."""
        target = coded(y, X)
        layout = self._layout(X, target.y, sample_weight, groups)
        schema, rows = self._encoded(layout)
        classes, is_ordered = target.classes[np.unique(rows.y).astype(int)], target.is_ordered and may_order
        if len(classes) < 2:
            first = layout.cells.describe(tuple(np.argwhere(layout.observed)[0]))
            raise _only_one(classes, f"at {first} and in every other row")
        classes = classes if is_ordered else sort_labels(classes)
        return schema, replace(rows, y=recoded(rows.y, target.classes, classes)), classes, is_ordered

    def _read_more(
        self, X: Any, y: Any, sample_weight: Any, groups: Any = None, extend: bool = True
    ) -> tuple[Schema, Observations]:
        target = coded(y, X)
        schema, rows = encoded_with(
            self._row_schema, lambda one: one.layout(X, target.y, sample_weight, groups), extend
        )
        rows = replace(rows, y=recoded(rows.y, target.classes, self.class_labels_))
        if self._has_class_dim:
            return with_classes(schema, self.class_labels_), one_against_rest(len(self.class_labels_), rows)
        return schema, rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False  # a wide y holds tasks, not scikit-learn's several outputs
        return tags


class TensorLSSVC(PaperEstimator, TensorClassifier):
    """The paper's least-squares machine on targets of ±1. The arguments are those of `TensorLSSVR`.

    More than two classes are each fitted against the rest, as one more dimension of the tensor, named "class". To
    tell K classes apart it may need a `rank` of K − 1 or more.

    Attributes
    ----------
    classes_ : array
        Sorted. Of two classes, the second is the one whose target is +1.

    Examples
    --------
    >>> from tlmtl.datasets import make_simulation
    >>> data = make_simulation(random_state=0)
    >>> model = TensorLSSVC(data.tasks, kernel="linear", C=10, random_state=0).fit(data.X, data.y > 0)
    >>> model.score(data.X_test, data.y_test > 0) > 0.7
    True
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            Features, with the task labels unless y's dimensions give them.
        y : DataArray, Series, DataFrame or array
            Text, booleans or whole numbers. NaN or None marks a cell that was not observed.
        sample_weight : array-like, optional
            A weight of 2 counts a row twice, and 0 drops it.
        """
        self._check_parameters()
        schema, rows, classes, _ = self._read_classes(X, y, sample_weight, None, may_order=False)
        if len(classes) > 2:
            schema, rows = with_classes(schema, classes), one_against_rest(len(classes), rows)
        self._solve_rows(schema, _signed(rows))
        self.class_labels_, self.is_ordered_ = classes, False
        self.n_samples_fit_ //= len(classes) if self._has_class_dim else 1
        return self

    def decision_function(self, X: Any) -> Any:
        """The fitted function: positive for the second of two classes, or with a last axis for more of them.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            As in `predict`.

        Returns
        -------
        DataArray for xarray data, and else an array
        """
        query = self._class_query(X)
        values = self._decisions(query)
        if self._has_class_dim:
            return self._wrap_classes(query, values)
        return query.wrap(values, "decision") if query.output.kind == "xarray" else values.reshape(query.output.shape)

    @property
    def link_scale_(self) -> str:
        """What the weights, the intercepts and all inspection measure: the "decision function"."""
        self._fitted_schema  # noqa: B018
        return "decision function"

    def _decisions(self, query: Query) -> np.ndarray:
        width = len(self.class_labels_) if self._has_class_dim else 1
        return self._by_class(query, width, self._predictor(query.inputs))

    def _likeliest(self, query: Query) -> np.ndarray:
        values = self._decisions(query)
        return np.asarray(values.argmax(axis=0) if self._has_class_dim else 1 * (values[0] > 0))

    def _read_more(
        self, X: Any, y: Any, sample_weight: Any, groups: Any = None, extend: bool = True
    ) -> tuple[Schema, Observations]:
        schema, rows = super()._read_more(X, y, sample_weight, groups, extend)
        return schema, _signed(rows)


def _only_one(classes: pd.Index, where: str) -> ValueError:
    return ValueError(
        f"y has only one class, {listing(classes)}, {where} that counts. "
        "A classifier needs rows of two classes at least."
    )


def _signed(rows: Observations) -> Observations:
    return replace(rows, y=2 * rows.y - 1)


class BayesianTensorLSSVC(BayesianEstimator, TensorClassifier):
    """Probabilities of classes, with nothing to tune. The arguments are those of `BayesianTensorLSSVR`.

    Two classes are a logistic regression on that model's terms. An ordered Categorical has one function too, which
    learned cut points divide into its classes. Any other classes have a function each, under a softmax, as one more
    dimension of the tensor, named "class". The weights, the intercepts and all inspection are in log odds.

    Attributes
    ----------
    classes_ : array
        Sorted, as the columns of `predict_proba` are.
    cut_points_ : DataArray
        For ordered classes, the log odds at which each begins.

    Examples
    --------
    >>> from tlmtl.datasets import make_simulation
    >>> data = make_simulation(random_state=0)
    >>> model = BayesianTensorLSSVC(data.tasks, random_state=0).fit(data.X, data.y > 0)
    >>> model.score(data.X_test, data.y_test > 0) > 0.7
    True
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model, in memory or on Dask partitions.

        Parameters
        ----------
        X, groups
            As for `BayesianTensorLSSVR`.
        y : DataArray, Series, DataFrame or array
            Text, booleans, whole numbers or an ordered Categorical. NaN or None marks a cell that was not observed.
        sample_weight : array-like, optional
            Relative weights: only their ratios matter. 0 drops a row.
        """
        settings = self._settings("ordered")
        given = self._with_series_in_memory(X=X, y=y, sample_weight=sample_weight, groups=groups)
        if any(map(is_lazy, given.values())):
            found = Classes.of(given, self.tasks)
            classes, is_ordered = found.labels, found.order is not None
            if len(classes) == 1:
                raise _only_one(classes, "in every row")
            schema, rows = self._read_partitions(given, found.read)
        else:
            schema, held, classes, is_ordered = self._read_classes(**given, may_order=True)
            rows = InMemory(held)
        if len(classes) > 2 and not is_ordered:
            schema, rows = with_classes(schema, classes), rows.map(partial(one_against_rest, len(classes)))
            settings = settings._replace(likelihood="categorical", rows_per_observation=len(classes))
        self._fit(schema, rows, settings)
        self.class_labels_, self.is_ordered_ = classes, is_ordered
        return self

    def predict(self, X: Any) -> Any:
        """The likeliest class for X, in the form that it came in. For a Dask collection the prediction is lazy.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            As in `BayesianTensorLSSVR.predict`.
        """
        return self._lazily(X, "predict") if is_lazy(X) else super().predict(X)

    def predict_proba(self, X: Any, groups: Any = None) -> Any:
        """Each class's probability, averaged over the posterior, along a last axis in the order of `classes_`.

        Parameters
        ----------
        X, groups
            As in `BayesianTensorLSSVR.predict`.

        Returns
        -------
        DataArray for xarray data, and else an array. For a Dask collection it is lazy.
        """
        if is_lazy(X):
            return self._lazily(X, "predict_proba", groups=groups)
        query = self._class_query(X, groups)
        return self._wrap_classes(query, self._probabilities(query))

    def add_tasks(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn new labels, of any dimensions, from their rows alone. No prediction for known labels moves.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`. Rows whose labels are all known are left out, with a warning.
        """
        return self._fold_in(*self._read_more(X, y, sample_weight))

    @property
    def cut_points_(self) -> xr.DataArray:
        """The log odds at which each ordered class but the first begins, DataArray(class)."""
        if not (self._fitted_schema and self.is_ordered_ and isinstance(family := self._posterior.family, Ordered)):
            raise AttributeError("cut_points_ exists only for a model fitted on an ordered Categorical.")
        return xr.DataArray(family.cut_points.mean(axis=0), {"class": self.class_labels_[1:]}, "class")

    def _probabilities(self, query: Query) -> np.ndarray:
        size, posterior = len(self.class_labels_), self._posterior
        if isinstance(posterior.family, Categorical):
            moments = self._by_class(query, 2 * size, lambda cells: posterior.moments(query.inputs, *cells, True)[:2])
            return posterior.family.probabilities(moments[::2], moments[1::2])

        def log_probabilities(cells: QueryCells) -> np.ndarray:
            zeros = np.zeros(len(cells.record))
            predictive = posterior.predictive(query.inputs, *cells, zeros)
            return np.array([predictive.log_density(zeros + y) for y in ([1] if self._has_class_dim else range(size))])

        return np.asarray(softmax(self._by_class(query, size, log_probabilities), axis=0))

    def _likeliest(self, query: Query) -> np.ndarray:
        return np.asarray(self._probabilities(query).argmax(axis=0))
