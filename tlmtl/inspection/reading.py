"""A fitted model with the arbitrary scale, sign and order of its components settled."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from tlmtl.data import Schema, labelled
from tlmtl.data.labels import listing, lookup, plain_index, suggestion, type_hint
from tlmtl.models.tensor_base import TensorRegressor
from tlmtl.solvers.function import CPFunction

NEGLIGIBLE = 1e-8  # of the fit's own size: below this a function is rounding error


@dataclass(frozen=True)
class Reading:
    """The model's function, rewritten so that every column of every Uⁿ has a root mean square of 1.

    z(x) is then what a component adds, in the units of y, for a task whose loading is of typical size.
    """

    schema: Schema
    function: CPFunction
    order: np.ndarray  # (K,) the model's own column for each component
    floor: float  # a function whose spread is no more than this counts as flat
    component_axis: dict[str, pd.Index]

    @classmethod
    def of(cls, model: Any) -> Reading:
        function = require_tensor_model(model)._function
        function = rescaled(function, [leaning(factor) for factor in function.factors])
        spread = function.components(function.reference).std(axis=0)
        floor = NEGLIGIBLE * max(spread.max(), float(model.history_["rmse"][-1]))
        order = np.argsort(-spread, kind="stable")
        return cls(model._schema, reordered(function, order), order, floor, model._component_axis())

    def inputs(self, X: Any) -> np.ndarray:
        """The feature rows to measure on, (n, d): those of X, or else the model's sample of its training rows."""
        if X is None:
            return self.function.reference
        query = self.schema.grid_query(X, on_unseen="ignore")
        if query.record.size < 2:
            raise ValueError("X needs at least 2 rows to show how predictions vary. Pass more, or leave X out.")
        return query.inputs[query.record.ravel()]

    def covariance(self, X: Any) -> np.ndarray:
        """Cov z(x), (K, K). The row and column of a flat component are zero."""
        values = self.function.components(self.inputs(X))
        values = (values - values.mean(axis=0)) * (values.std(axis=0) > self.floor)
        return values.T @ values / len(values)

    def gram(self, X: Any = None) -> np.ndarray:
        """The covariance of the components' parts of the predictions, over rows and all tasks, (K, K)."""
        return self.covariance(X) * second_moment(self.function.factors)

    def by_component(self, values: np.ndarray, axes: Mapping[str, pd.Index] | None = None) -> xr.DataArray:
        """Label an array whose last axis runs over the components."""
        return labelled(values, {**(axes or {}), **self.component_axis})

    def mode(self, dim: Any) -> int:
        """The position of a task dimension."""
        if dim not in self.schema.dims:
            raise ValueError(f"{dim!r} is not a task dimension. {suggestion(dim, self.schema.dims)}")
        return self.schema.dims.index(dim)

    def positions(self, select: Mapping[str, Any] | None) -> list[np.ndarray]:
        """For each task dimension, the rows of its factor that `select` names; all, if it names none."""
        chosen = [np.arange(size) for size in self.schema.shape]
        for dim, labels in check_selection(select).items():
            mode = self.mode(dim)
            labels = labels.to_numpy().ravel() if isinstance(labels, xr.DataArray) else labels
            known = self.schema.labels[mode]
            is_one = not pd.api.types.is_list_like(labels) or (isinstance(labels, tuple) and labels in set(known))
            wanted = plain_index([labels] if is_one else list(labels))
            chosen[mode] = lookup(known, wanted)
            if len(unseen := wanted[chosen[mode] < 0]):
                hint = type_hint(unseen, known).strip() or suggestion(unseen[0], known)
                raise ValueError(f"Task dimension {dim!r} has no label {listing(unseen)}. {hint}")
            if not len(wanted):
                raise ValueError(f"select names no label of {dim!r}. Name one at least, or leave the dimension out.")
        return chosen


def require_tensor_model(model: Any) -> TensorRegressor:
    if not isinstance(model, TensorRegressor):
        raise TypeError(
            f"Expected a fitted TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR, not {type(model).__name__}. "
            "Of a pipeline, pass the last step; of a scikit-learn search, its best_estimator_."
        )
    check_is_fitted(model)
    return model


def check_selection(select: Any) -> Mapping[str, Any]:
    if not (select is None or isinstance(select, Mapping)):
        raise TypeError(f"select must map task dimensions to labels, as in {{'aspect': ['food']}}; got {select!r}.")
    return select or {}


def leaning(factor: np.ndarray) -> np.ndarray:
    """±1 for each column: the sign that holds more of its sum of squares or, on a tie, that of its first entry."""
    balance, total = np.sum(factor * np.abs(factor), axis=0), np.sum(factor**2, axis=0)
    first = np.take_along_axis(factor, np.argmax(factor**2 > NEGLIGIBLE * total, axis=0)[None], axis=0)[0]
    return np.where(np.where(np.abs(balance) > NEGLIGIBLE * total, balance, first) < 0, -1.0, 1.0)


def rescaled(function: CPFunction, signs: Iterable[np.ndarray]) -> CPFunction:
    """The same function, with the sizes of the columns of each Uⁿ, and these signs, moved into the shared factor."""
    scales = [sign * np.sqrt(np.mean(U**2, axis=0)) for U, sign in zip(function.factors, signs, strict=True)]
    factors = tuple(divide(U, scale) for U, scale in zip(function.factors, scales, strict=True))
    moved = math.prod(scales)
    return replace(function, shared=function.shared * moved, centre=function.centre * moved, factors=factors)


def reordered(function: CPFunction, order: np.ndarray) -> CPFunction:
    factors = tuple(factor[:, order] for factor in function.factors)
    return replace(function, shared=function.shared[:, order], centre=function.centre[order], factors=factors)


def second_moment(factors: Iterable[np.ndarray]) -> Any:
    """The mean of u_t u_tᵀ over all combinations of the factors' rows, (K, K), without building them."""
    return math.prod(factor.T @ factor / len(factor) for factor in factors)


def shares_of(gram: np.ndarray) -> np.ndarray:
    return np.diag(gram) / (np.trace(gram) or 1.0)


def divide(above: np.ndarray, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(above, below, out=np.full(np.broadcast(above, below).shape, otherwise), where=below != 0)


def at_most(count: int, rows: np.ndarray) -> np.ndarray:
    """Some of the rows in a shuffled order, the same on every call."""
    return rows[np.random.default_rng(0).permutation(len(rows))[:count]]


def free_name(name: str, taken: Collection[Any]) -> str:
    while name in taken:
        name += "_"
    return name


def dataset(variables: Iterable[tuple[str, xr.DataArray]]) -> xr.Dataset:
    """Gather arrays. A name that the user's dimensions have taken gets a trailing underscore."""
    variables = list(variables)
    taken = {name for _, array in variables for name in (*array.dims, *array.coords)}
    named: dict[str, xr.DataArray] = {}
    for name, array in variables:
        named[free_name(name, {*taken, *named})] = array
    return xr.Dataset(named)
