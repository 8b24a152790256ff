"""Predictions taken apart, and predictions for the whole grid of tasks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from tlmtl import backend
from tlmtl.core.surface import averages
from tlmtl.core.unseen import with_average
from tlmtl.data import QueryCells, read_grid_query
from tlmtl.estimators.base import BLOCK_CELLS
from tlmtl.inspection.reading import ModelView, check_selection, dataset, require_tensor_model
from tlmtl.posterior.surface import cell_parts, keyed_name, posterior_surface
from tlmtl.text import unused_name

_MAX_TERMS = 40


def split_prediction(model: Any, X: Any, *, groups: Any = None) -> xr.Dataset:
    """Each prediction as a sum of the model's terms, and of the components one by one.

    ``prediction = terms.sum("term") = intercept + components.sum("component") + remainder``, up to rounding.

    Parameters
    ----------
    model : TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR
    X : DataArray, Dataset, DataFrame or array
        As for `predict`.
    groups : array-like or str, optional
        As for the Bayesian model's `predict`.

    Returns
    -------
    Dataset
        ``prediction``
            What `predict` gives. For counts, amounts and classes it is on the scale that ``attrs["scale"]`` names,
            at an exposure of 1.
        ``intercept``
            The task's mean prediction over the training inputs. It is not `intercept_`, the value at φ(x) = 0.
            Without features the components hold it.
        ``components`` (…, component)
            How far each component moves the prediction from there.
        ``remainder``
            What those two leave. Zero unless the model is Bayesian.
        ``terms`` (…, term)
            The model's own terms by name: the intercept's parts, such as "intercept: site"; "components", its CP
            term; and others, such as "slopes: site" and "effect: record". "other" is whatever has no name.
    """
    view = ModelView.of(model)
    function, query = view.as_fitted, model._query(X, groups)
    n_bytes = 8 * query.size * (function.rank + _MAX_TERMS)
    backend.require_memory(n_bytes, f"Splitting {query.size:,} predictions", "Pass fewer rows at a time.")
    prediction, values = model._evaluate(query), function.components(view.response.complete(query.inputs))
    intercept, parts, remainder = np.empty(query.size), np.empty((query.size, function.rank)), np.empty(query.size)
    terms: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(query.size))
    for start, cells in zip(range(0, query.size, BLOCK_CELLS), query.blocks(BLOCK_CELLS), strict=True):
        block, own = slice(start, start + BLOCK_CELLS), values[cells.record]
        intercept[block] = function.intercepts.at(cells.codes)
        parts[block] = (own * function.table(cells.codes))[:, view.order]
        remainder[block] = prediction[block] - function.predict(own, cells.codes)
        if view.has_draws:
            named = _posterior_terms(view, query.inputs, cells)
            named["other"] = prediction[block] - sum(named.values())
        else:
            named = _intercept_terms(view, cells.codes) | {"components": parts[block].sum(axis=1)}
        for name, part in named.items():
            terms[name][block] = part

    def wrap(flat: np.ndarray) -> xr.DataArray:
        return query.output.data_array(flat.reshape(query.output.shape), {}, None)

    total = wrap(prediction)
    taken, ((dim, numbers),) = {*total.dims, *total.coords}, view.component_axis.items()
    found = {"prediction": total, "intercept": wrap(intercept)}
    found |= {"components": query.wrap_columns(parts, unused_name(dim, taken), numbers), "remainder": wrap(remainder)}
    found["terms"] = query.wrap_columns(np.transpose([*terms.values()]), unused_name("term", taken), list(terms))
    return dataset(found.items(), model).assign_attrs(view.share_of_components(warns=False))


def _intercept_terms(view: ModelView, codes: np.ndarray) -> dict[str, np.ndarray]:
    intercepts, dims = view.function.intercepts, view.schema.dims
    terms, modes = {"intercept": np.full(len(codes), intercepts.level)}, tuple(range(len(dims)))
    for mode, effect in enumerate(intercepts.effects):
        terms[keyed_name("intercept", [mode], dims)] = with_average(effect)[codes[:, mode]]
    of_tasks, rest = keyed_name("intercept", modes, dims), intercepts.at(codes) - sum(terms.values())
    return terms | {of_tasks: terms.get(of_tasks, 0) + rest}


def _posterior_terms(view: ModelView, inputs: np.ndarray, cells: QueryCells) -> dict[str, np.ndarray]:
    """With features, each is less its task's mean over the training inputs, which the intercepts hold."""
    response, dims = view.response, view.schema.dims
    assert response.posterior
    terms = cell_parts(response.posterior, inputs, *cells, dims)
    if not view.schema.has_features:
        return terms | {"intercept": terms.get("intercept", 0) + response.posterior.units_at(cells.codes)[0]}
    usual = posterior_surface(response.posterior, response.inputs, averages(1, len(response.inputs)), dims, False)
    tasks, task = np.unique(cells.codes, axis=0, return_inverse=True)
    centred = {name: part - usual.only(name).mean(tasks)[0, task] for name, part in terms.items()}
    return _intercept_terms(view, cells.codes) | centred


def predict_tasks(model: Any, X: Any, select: Mapping[str, Any] | None = None) -> xr.DataArray:
    """Every task's prediction for each feature row, whatever form the model was fitted on.

    Parameters
    ----------
    model : TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR
    X : DataArray, Dataset, DataFrame or array
        Feature rows. Task columns and coordinates are not needed, and are ignored. Where X has a task dimension,
        each of its labels keeps its own rows.
    select : mapping, optional
        Predict only these labels, as in ``{"aspect": "food", "consumer": ["U1001", "U1002"]}``.

    Returns
    -------
    DataArray (sample, *tasks)
        For counts, amounts and classes it is on the scale that ``attrs["scale"]`` names, at an exposure of 1.
    """
    query = read_grid_query(require_tensor_model(model)._schema, X, check_selection(select), on_unseen=model.on_unseen)
    remedy = "Choose fewer tasks with `select`, or pass fewer rows."
    backend.require_memory(8 * query.size, f"A grid of {query.size:,} predictions", remedy)
    values = query.wrap(model._evaluate(query))
    if model.link_scale_ == "target":
        return values
    return values.drop_attrs(deep=False).assign_attrs(scale=model.link_scale_).rename(model.link_scale_)
