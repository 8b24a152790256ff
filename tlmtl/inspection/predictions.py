"""Predictions taken apart, and predictions for the whole grid of tasks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from tlmtl import backend
from tlmtl.data import read_grid_query
from tlmtl.estimators.base import BLOCK_CELLS
from tlmtl.inspection.reading import Reading, check_selection, dataset, free_name, require_tensor_model


def split_prediction(model: Any, X: Any, *, groups: Any = None) -> xr.Dataset:
    """Each prediction as its task's intercept plus one part for each component.

    ``prediction = intercept + components.sum("component") + remainder``, up to rounding.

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
        ``components`` (…, component)
            How far each component moves the prediction from there.
        ``remainder``
            What the Bayesian model adds to its CP summary: the effects of a record or group that it has seen, a
            task's own fit, and the part of the posterior mean that the summary misses. Zero for the other models.
    """
    reading = Reading.of(model)
    function, query = model._function, model._query(X, groups)
    n_bytes = 8 * query.size * (function.rank + 4)
    backend.require_memory(n_bytes, f"Splitting {query.size:,} predictions", "Pass fewer rows at a time.")
    prediction, values = model._evaluate(query), function.components(reading.complete(query.inputs))
    intercept, parts, remainder = np.empty(query.size), np.empty((query.size, function.rank)), np.empty(query.size)
    for start, cells in zip(range(0, query.size, BLOCK_CELLS), query.blocks(BLOCK_CELLS), strict=True):
        block, own = slice(start, start + BLOCK_CELLS), values[cells.record]
        intercept[block] = function.intercepts.at(cells.codes)
        parts[block] = (own * function.table(cells.codes))[:, reading.order]
        remainder[block] = prediction[block] - function.predict(own, cells.codes)

    def wrap(flat: np.ndarray) -> xr.DataArray:
        return query.output.data_array(flat.reshape(query.output.shape), {}, None)

    total = wrap(prediction)
    ((dim, numbers),) = reading.component_axis.items()
    components = query.wrap_columns(parts, free_name(dim, {*total.dims, *total.coords}), numbers)
    names = ("prediction", "intercept", "components", "remainder")
    return dataset(zip(names, (total, wrap(intercept), components, wrap(remainder)), strict=True), model)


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
