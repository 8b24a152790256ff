"""A fitted model with the arbitrary scale, sign and order of its components settled."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from tlmtl.core.exchanges import at_most
from tlmtl.core.function import CPFunction
from tlmtl.core.surface import Surface
from tlmtl.core.table import second_moment
from tlmtl.core.uncertainty import standard_errors
from tlmtl.data import Schema, labelled, read_grid_query
from tlmtl.data.labels import lookup, plain_index, suggestion, type_hint, warn
from tlmtl.estimators.bayesian_base import BayesianEstimator
from tlmtl.estimators.tensor_base import TensorEstimator
from tlmtl.kernels import LinearBasis
from tlmtl.parameters import check_flag, check_option, refuse
from tlmtl.summary.findings import LITTLE, units_of
from tlmtl.summary.response import Response
from tlmtl.text import listing, unused_name

MAX_AVERAGED_ROWS = 20_000
NEGLIGIBLE = 1e-8  # of the fit's own size: below this a function is rounding error


@dataclass(frozen=True)
class ModelView:
    """The model's function, rewritten so that every column of every Uⁿ has a root mean square of 1.

    z(x) is then what a component adds, in the units of y, for a task whose loading is of typical size.
    """

    model: TensorEstimator
    given: CPFunction | None = None  # components other than the stable ones

    @classmethod
    def of(cls, model: Any, whole: bool = False) -> ModelView:
        check_flag("whole", whole)
        return cls(require_tensor_model(model), model._function if whole else None)

    @property
    def as_fitted(self) -> CPFunction:
        """The components with the scale, sign and order that the fit ended with."""
        return self.given or self.response.stable

    @cached_property
    def scales(self) -> list[np.ndarray]:
        """N of (K,), the signed sizes that are taken out of its columns."""
        return [_column_signs(factor) * _root_mean_square(factor) for factor in self.as_fitted.factors]

    @cached_property
    def _spread(self) -> np.ndarray:
        variation = _variation(self.as_fitted, self.as_fitted.reference)
        return np.asarray(_root_mean_square(variation) * np.abs(math.prod(self.scales)))

    @property
    def order(self) -> np.ndarray:
        """The column of `as_fitted` for each component, (K,)."""
        return np.argsort(-self._spread, kind="stable")

    @property
    def flat_threshold(self) -> float:
        """A function whose spread is no more than this counts as flat."""
        return float(NEGLIGIBLE * max(self._spread.max(), float(self.model.history_["rmse"][-1])))

    @cached_property
    def function(self) -> CPFunction:
        own, order = self.as_fitted, self.order
        shared, centre = (values * math.prod(self.scales) for values in (own.shared, own.centre))
        factors = tuple(divide(factor, scale)[:, order] for factor, scale in zip(own.factors, self.scales, strict=True))
        return replace(own, shared=shared[:, order], centre=centre[order], factors=factors)

    @property
    def schema(self) -> Schema:
        return self.model._schema

    @property
    def component_axis(self) -> dict[str, pd.Index]:
        return self.model._numbered_axis("component", self.as_fitted.rank)

    @property
    def is_linear(self) -> bool:
        return isinstance(self.model._function.basis, LinearBasis)

    def draws(self) -> list[np.ndarray] | None:
        """A Bayesian model's draws of the shared factor (D, p, K) and of each Uⁿ (D, Tₙ, K), rewritten alike."""
        if (posterior := self.response.posterior) is None:
            return None
        shared, *factors = self.response.alignment.draws(posterior, self.as_fitted)
        draws = [shared * math.prod(self.scales), *map(divide, factors, self.scales)]
        return [values[..., self.order] for values in draws]

    def half_width(self, draws: np.ndarray, level: float) -> np.ndarray:
        """Of a band around the mean of such draws. A file of formats 1 to 3 keeps its bands, as for many draws."""
        n_draws = len(draws) if self.response.alignment.shared is None else 1e12
        return np.asarray(standard_errors(n_draws, level) * draws.std(axis=0, ddof=1))

    @cached_property
    def response(self) -> Response:
        return self.model._response()

    @property
    def has_draws(self) -> bool:
        return self.response.posterior is not None

    def rows(self, X: Any) -> np.ndarray:
        """The feature rows to measure on, (n, d): those of X, or else the model's sample of its training rows."""
        if X is None or not self.schema.has_features:
            return self.response.inputs
        query = read_grid_query(self.schema, X, on_unseen="ignore")
        return query.inputs[query.record.ravel()]

    def varied_rows(self, X: Any) -> np.ndarray:
        if len(rows := self.rows(X)) < 2:
            raise ValueError("X needs at least 2 rows to show how predictions vary. Pass more, or leave X out.")
        return rows

    def inputs(self, X: Any) -> np.ndarray:
        """Those rows as z can take them."""
        return self.function.reference if X is None else self.response.complete(self.varied_rows(X))

    def average(self, X: Any, link: str) -> Surface:
        """One row: the mean over X, or over the training rows, after the inverse of the link."""
        if X is not None and not len(X := at_most(MAX_AVERAGED_ROWS, self.rows(X))):
            raise ValueError("X has no rows to average over. Pass some, or leave X out.")
        if link != "identity":
            return self.response.expected(X, self.model._class_mode is not None)
        return self.response.training_average() if X is None else self.response.average(X)

    def link(self, scale: Any) -> str:
        """The link function to invert, for answers on this scale."""
        check_option("scale", scale, ("link", "response"))
        if scale == "response" and not self.has_draws and self.model.link_scale_ != "target":
            raise ValueError("This classifier gives no probabilities. Use scale='link', or fit BayesianTensorLSSVC.")
        return self.response.link if scale == "response" else "identity"

    def share_of_components(self, warns: bool = True) -> dict[str, float]:
        """How much of the fitted variation the components hold, as an attribute."""
        share = self.response.share_of(self.as_fitted) if self.given else self.response.components_share
        if warns and share < LITTLE:
            warn(
                f"The components hold only {share:.0%} of the fitted variation; the rest has no stable pattern. "
                "Read feature_importance, feature_curves, label_similarity and label_effects, which use every term."
            )
        return {"components_share": share}

    def with_classes(self, modes: Sequence[int]) -> list[int]:
        """These dimensions and that of the classes, if there is one: an average over classes would mean nothing."""
        return list(dict.fromkeys(mode for mode in (*modes, self.model._class_mode) if mode is not None))

    def axes(self, modes: Iterable[int], chosen: Sequence[np.ndarray]) -> dict[str, pd.Index]:
        return {self.schema.dims[mode]: self.schema.labels[mode][chosen[mode]] for mode in modes}

    @property
    def target(self) -> str:
        """What the model's function is in, for an axis."""
        return units_of(self.model, "y")

    def covariance(self, X: Any) -> np.ndarray:
        """Cov z(x), (K, K). The row and column of a flat component are zero."""
        values = self.variation(self.inputs(X))
        return values.T @ values / len(values)

    def variation(self, inputs: np.ndarray) -> np.ndarray:
        """How z varies over the inputs, (n, K). The column of a flat component is zero."""
        values = _variation(self.function, inputs)
        return np.asarray(values * (_root_mean_square(values) > self.flat_threshold))

    def require_features(self) -> None:
        if not self.schema.has_features:
            raise ValueError("The model was fitted without features, so there are none to read. Read its factors.")

    def gram(self, X: Any = None) -> np.ndarray:
        """The covariance of the components' parts of the predictions, over rows and all tasks, (K, K)."""
        return self.covariance(X) * second_moment(self.function.factors)

    def by_component(self, values: np.ndarray, axes: Mapping[str, pd.Index] | None = None) -> xr.DataArray:
        """Label an array whose last axis runs over the components."""
        return labelled(values, {**(axes or {}), **self.component_axis})

    def on_axes(self, found: Mapping[str, np.ndarray], axes: Mapping[str, pd.Index]) -> xr.Dataset:
        """Arrays that each hold a value for every combination of the labels in `axes`."""
        shape = tuple(map(len, axes.values()))
        return dataset([(name, labelled(values.reshape(shape), axes)) for name, values in found.items()], self.model)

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


def _variation(function: CPFunction, inputs: np.ndarray) -> np.ndarray:
    """z less its mean. Without features z is a constant, and the components vary through their loadings alone."""
    values = function.components(inputs)
    return values - values.mean(axis=0) if inputs.shape[1] else values


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))


def require_tensor_model(model: Any) -> TensorEstimator:
    if not isinstance(model, TensorEstimator):
        raise TypeError(
            f"Expected a fitted TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR, or a classifier of ours, not "
            f"{type(model).__name__}. "
            "Of a pipeline, pass the last step; of a scikit-learn search, its best_estimator_."
        )
    check_is_fitted(model)
    return model


def require_draws(model: Any) -> Any:
    if not isinstance(require_tensor_model(model), BayesianEstimator):
        raise TypeError(f"A {type(model).__name__} has no draws. Fit a BayesianTensorLSSVR or BayesianTensorLSSVC.")
    if not hasattr(model, "posterior_"):
        raise ValueError(
            "This model was saved by a release that kept no record of its terms and convergence. Fit it again."
        )
    return model


def check_components(components: Sequence[Any], rank: int) -> None:
    for k in components or [None]:
        if not isinstance(k, int | np.integer) or not 0 <= k < rank:
            raise refuse("A component", k, f"a whole number from 0 to {rank - 1}")


def check_selection(select: Any) -> Mapping[str, Any]:
    if not (select is None or isinstance(select, Mapping)):
        raise TypeError(f"select must map task dimensions to labels, as in {{'aspect': ['food']}}; got {select!r}.")
    return select or {}


def _column_signs(factor: np.ndarray) -> np.ndarray:
    """±1 for each column: the sign that holds more of its sum of squares or, on a tie, that of its first entry."""
    balance, total = np.sum(factor * np.abs(factor), axis=0), np.sum(factor**2, axis=0)
    first = np.take_along_axis(factor, np.argmax(factor**2 > NEGLIGIBLE * total, axis=0)[None], axis=0)[0]
    return np.where(np.where(np.abs(balance) > NEGLIGIBLE * total, balance, first) < 0, -1.0, 1.0)


def size_and_direction(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split draws (D, T, K) of a factor into each column's size relative to the mean's (D, K), and its unit column.

    The split is to first order, so that the unit columns still average to that of the mean.
    """
    mean = draws.mean(axis=0)
    norm = np.linalg.norm(mean, axis=0)
    unit, scaled = divide(mean, norm), divide(draws, norm)
    size = np.einsum("dtk,tk->dk", scaled, unit)
    return size, scaled - (size[:, None] - 1) * unit


def shares_of(gram: np.ndarray) -> np.ndarray:
    return np.diag(gram) / (np.trace(gram) or 1.0)


def divide(above: np.ndarray, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(above, below, out=np.full(np.broadcast(above, below).shape, otherwise), where=below != 0)


def dataset(variables: Iterable[tuple[str, xr.DataArray]], model: TensorEstimator) -> xr.Dataset:
    """Gather arrays, and say their scale. A name that the user's dimensions have taken gets a trailing underscore."""
    variables = list(variables)
    taken = {name for _, array in variables for name in (*array.dims, *array.coords)}
    named: dict[str, xr.DataArray] = {}
    for name, array in variables:
        named[unused_name(name, {*taken, *named})] = array
    return xr.Dataset(named, attrs={"scale": model.link_scale_})
