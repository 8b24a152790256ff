"""The CP factors in one form, whatever scale, sign and order the fit ended with."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment
from tensorly.cp_tensor import CPTensor, cp_normalize

from tlmtl import backend
from tlmtl.core.table import congruence
from tlmtl.data import labelled
from tlmtl.inspection.reading import (
    ModelView,
    dataset,
    divide,
    shares_of,
    size_and_direction,
)
from tlmtl.parameters import check_level
from tlmtl.text import listing, unused_name

_CANCELLING_CONGRUENCE = -0.8  # the congruence below which two components mostly undo each other
_MIN_VARIANCE_LEFT = 0.1  # the least part of the components' variance that should be left in their sum


def canonical_factors(model: Any, X: Any = None, *, level: float = 0.9, whole: bool = False) -> xr.Dataset:
    """The model's CP tensor with unit columns, fixed signs, and components in order of their share.

    The tensor is that of `weights_`. Of a Bayesian model it gives only as many components as stand out from the rest,
    so that a refit can reproduce them. In each column of a task factor the positive entries hold more of the sum of
    squares than the negative ones; the shared factor takes the sign that is left. It warns of components that
    cancel each other, and of a fit that has collapsed to its intercepts. ``attrs["components_share"]`` is how much of
    the fitted variation the components hold, and it warns if that is under a half.

    Parameters
    ----------
    model : TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR
    X : DataArray, Dataset, DataFrame or array, optional
        Feature rows on which to measure `share` and `congruence`. By default a sample of the training rows, which
        the model keeps. The components' order is always that of this sample.
    level : float
        The probability in each credible band of a Bayesian model.
    whole : bool
        Give all components of `weights_`, stable or not.

    Returns
    -------
    Dataset
        ``weight`` (component)
            The size that the unit columns leave out.
        ``shared_factor`` (feature, component)
            Weights on the features in the user's units; for a kernel model, on its centres.
        ``<dim>_factor`` (dim, component)
            The loadings of each task dimension's labels.
        ``<dim>_lower``, ``<dim>_upper``, ``weight_lower``, ``weight_upper``
            From a Bayesian model, credible bands, each with the component's other factors held. A linear one also
            has ``shared_lower`` and ``shared_upper``.
        ``share`` (component)
            The variance of the component's part of the predictions, over rows and tasks, as a share of all.
        ``congruence`` (component, other_component)
            The correlation between two components' parts.
        ``column`` (component)
            Which component of the model's own `factors_` it is, or is most like.

    Examples
    --------
    >>> from tlmtl import TensorLSSVR
    >>> from tlmtl.datasets import make_simulation
    >>> data = make_simulation(n_features=5, random_state=0)
    >>> model = TensorLSSVR(data.tasks, kernel="linear", random_state=0).fit(data.X, data.y)
    >>> canonical_factors(model)["task2_factor"].dims
    ('task2', 'component')
    """
    check_level(level)
    view = ModelView.of(model, whole)
    weights, factors = _unit_factors(view)
    gram = view.gram(X)
    warn_if_degenerate(gram)

    ((name, numbers),) = view.component_axis.items()
    pairs = {name: numbers, unused_name(f"other_{name}", view.schema.dims): numbers}
    axes = [model._basis_axis(), *({dim: labels} for dim, labels in view.schema.axes.items())]
    prefixes = ["weight", "shared", *view.schema.dims]
    variables = [("share", view.by_component(shares_of(gram)))]
    for prefix, axis, values, reach in zip(
        prefixes, [None, *axes], [weights, *factors], _half_widths(view, weights, level), strict=True
    ):
        named = {f"{prefix}_factor" if axis else prefix: values}
        if reach is not None:
            named |= {f"{prefix}_lower": values - reach, f"{prefix}_upper": values + reach}
        variables += [(name, view.by_component(array, axis)) for name, array in named.items()]
    variables += [
        ("congruence", labelled(_congruence(gram), pairs)),
        ("column", view.by_component(_matching_columns(view))),
    ]
    return dataset(variables, model).assign_attrs(view.share_of_components())


def to_cp_tensor(model: Any, *, like: xr.DataArray | None = None, whole: bool = False) -> CPTensor:
    """The canonical factors as a TensorLy CPTensor on the active backend: the shared factor, then the tasks'.

    Parameters
    ----------
    model, whole
        As in `canonical_factors`.
    like : DataArray, optional
        Put the task dimensions and their labels in this array's order. Without features there is then no shared
        factor, so `tensorly.cp_to_tensor` lines up with the array, cell by cell.
    """
    view = ModelView.of(model, whole)
    view.share_of_components()
    weights, factors = _unit_factors(view)
    if like is not None:
        shared, *factors = factors
        factors = [factors[mode][rows] for mode, rows in _positions_in(view, like).items()]
        factors = [shared, *factors] if view.schema.has_features else [factors[0] * shared, *factors[1:]]
    return CPTensor((backend.tensor(weights), list(map(backend.tensor, factors))))


def _positions_in(view: ModelView, like: Any) -> dict[int, np.ndarray]:
    """The array's task dimensions, each with the position of its labels."""
    if not isinstance(like, xr.DataArray):
        raise TypeError(f"like must be a DataArray with the task dimensions, such as y; got {type(like).__name__}.")
    if lacking := [dim for dim in view.schema.dims if dim not in like.dims]:
        raise ValueError(f"like lacks the task dimension {listing(lacking)}. It has {listing(like.dims)}.")
    dims = [dim for dim in like.dims if dim in view.schema.dims]
    positions = view.positions({str(dim): list(like.get_index(dim)) for dim in dims})
    return {mode: positions[mode] for mode in map(view.mode, dims)}


def to_tlviz(model: Any, *, whole: bool = False) -> tuple[np.ndarray, list[pd.DataFrame]]:
    """The canonical factors as TLViz takes them: the weights, and a labelled DataFrame for each mode of `coef_`."""
    view = ModelView.of(model, whole)
    view.share_of_components()
    weights, factors = _unit_factors(view)
    axes = model._basis_axis() | view.schema.axes
    indexes = [labels.to_flat_index().rename(dim) for dim, labels in axes.items()]
    return weights, [pd.DataFrame(factor, index) for factor, index in zip(factors, indexes, strict=True)]


def warn_if_degenerate(gram: np.ndarray) -> None:
    """Warn if the components, whose parts of the predictions have this covariance (K, K), should not be read."""
    variance, cosines = np.diag(gram), _congruence(gram)
    matters = variance > 0.01 * variance.sum()
    opposed = np.argwhere(np.triu(cosines < _CANCELLING_CONGRUENCE) & matters & matters[:, None])
    remedy = "Do not read them one by one; their sum, and so the predictions, may be sound. Try fewer components."
    if not variance.any():
        message = (
            "Every component is flat, so the model predicts its intercepts alone and the factors mean nothing. "
            "Either the features explain nothing, or C is too small."
        )
    elif len(opposed):
        pairs = ", ".join(f"{i} and {j} (congruence {cosines[i, j]:.2f})" for i, j in opposed[:5])
        message = f"Components {pairs} cancel each other. {remedy}"
    elif (left := gram.sum() / variance.sum()) < _MIN_VARIANCE_LEFT:
        message = f"The components cancel each other: {left:.1%} of their variance is left in their sum. {remedy}"
    else:
        return
    warnings.warn(message, stacklevel=3)


def _matching_columns(view: ModelView) -> np.ndarray:
    if view.as_fitted is (whole := view.model._function):
        return view.order
    ours, theirs = ([one.components(one.reference), *one.factors] for one in (view.function, whole))
    return np.asarray(linear_sum_assignment(congruence(ours, theirs), maximize=True)[1])


def _congruence(gram: np.ndarray) -> np.ndarray:
    spread = np.sqrt(np.diag(gram))
    return divide(gram, np.outer(spread, spread)).clip(-1, 1)


def _in_user_units(view: ModelView, shared: np.ndarray) -> np.ndarray:
    return shared * view.function.scaling.multiplier[:, None] if view.is_linear else shared


def _unit_factors(view: ModelView) -> tuple[np.ndarray, list[np.ndarray]]:
    """The weights, and the shared factor and each task factor with columns of length 1."""
    function = view.function
    factors = [backend.tensor(factor) for factor in (_in_user_units(view, function.shared), *function.factors)]
    weights, factors = cp_normalize((backend.tensor(np.ones(function.rank)), factors))
    return backend.to_numpy(weights), list(map(backend.to_numpy, factors))


def _half_widths(view: ModelView, weights: np.ndarray, level: float) -> list[np.ndarray | None]:
    """Of the bands around the weights, the shared factor and each task factor. None where there is none to read."""
    if (draws := view.draws()) is None:
        return [None] * (2 + len(view.scales))
    shared, *factors = map(size_and_direction, [_in_user_units(view, draws[0]), *draws[1:]])
    return [
        weights * view.half_width(factors[0][0], level),
        view.half_width(shared[1], level) if view.is_linear else None,
        *(view.half_width(direction, level) for _, direction in factors),
    ]
