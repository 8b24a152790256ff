"""Reading the grid and long forms."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.alignment import Cellwise, as_floats, indexes_of, variables_as_dim
from tlmtl.data.annotations import read_annotations, text_attrs
from tlmtl.data.features import RawFeatures
from tlmtl.data.frames import as_pandas, without_arrow
from tlmtl.data.labels import Labelling, plain_index, suggestion, with_labels
from tlmtl.data.layout import ONLY_TASK, Axis, Coordinate, DataLayout, Form, is_key, only_task, require_unique
from tlmtl.text import listing

Labelled = xr.DataArray | xr.Dataset


def read_grid(X: Labelled, y: xr.DataArray, tasks: list[Any], groups: Any) -> DataLayout:
    """Lay out xarray data. The cells are those of y; X may hold further samples."""
    bare = {dim: index for dim, index in indexes_of(X).items() if dim in tasks and dim not in y.coords}
    y = with_labels(y, {dim: index for dim, index in bare.items() if len(index) == y.sizes.get(dim)})
    cells = Cellwise.of(y)
    group_keys = [groups] if is_key(groups) else []
    feature_dim = _feature_dim(X, y)
    names = [name for name in X.data_vars if name not in tasks + group_keys] if isinstance(X, xr.Dataset) else []
    if isinstance(X, xr.Dataset) and not names:
        features, rows = RawFeatures.none(1), _featureless_samples(X, y, tasks)
    else:
        features, rows = read_features(X, feature_dim, names)

    # Each axis of y that X lacks must tell tasks apart, or its cells would all get one prediction.
    found = {key: _find_labels(key, X, y, feature_dim, "Task") for key in tasks}
    covered = {dim for labels in found.values() for dim in labels.dims}
    found |= {dim: y[dim] for dim in y.dims if dim not in rows.dims and dim not in covered}
    labellings = {str(key): cells.labelling(labels, f"Task dimension {key!r}") for key, labels in found.items()}
    task_dims = [dim for dim in y.dims if dim in found or dim not in rows.dims]
    sample_dims = [dim for dim in y.dims if dim not in task_dims]
    for dim, index in cells.indexes.items():
        if dim in task_dims or (task_dims and dim not in covered):
            require_unique(index, f"Dimension {dim!r} of y")

    if group_keys:
        groups = cells.labelling(_find_labels(groups, X, y, feature_dim, "Group"), "groups")
    elif groups is not None:
        groups = cells.labelling(groups, "groups")
    elif sample_dims and any(dim in rows.dims for dim in task_dims):
        groups = sample_labelling(cells, sample_dims)
        group_keys = sample_dims if all(dim in cells.indexes for dim in sample_dims) else []

    form = Form(
        kind="xarray",
        columns=features.names,
        task_keys=tuple(labellings),
        group_keys=tuple(group_keys),
        feature_dim="feature" if feature_dim is None else str(feature_dim),
        axes=tuple(_axis(y, dim, found) for dim in task_dims),
        target_dims=tuple(map(str, y.dims)),
        target_name=y.name if isinstance(y.name, str) else None,
        target_attrs=text_attrs(y),
        annotations=read_annotations(X, y, task_dims),
    )
    labellings = labellings or {ONLY_TASK: only_task(y.ndim)}
    return DataLayout(form, cells, features, cells.align(rows, "X"), labellings, groups, as_floats(y, "y"))


def _featureless_samples(X: xr.Dataset, y: xr.DataArray, tasks: list[Any]) -> xr.DataArray:
    """The one empty feature row, along the dimensions of y that hold samples. Unless tasks are named, none does."""
    dims = [dim for dim in y.dims if tasks and dim not in tasks and (dim in X.dims or not X.dims)]
    return xr.DataArray(np.zeros([y.sizes[dim] for dim in dims], np.intp), dims=dims)


def read_features(
    X: Labelled, feature_dim: Hashable | None, variables: Sequence[Hashable]
) -> tuple[RawFeatures, xr.DataArray]:
    """X as a table of feature rows, and the row numbers as an array with X's other dimensions and coordinates."""
    values: np.ndarray | pd.DataFrame
    if isinstance(X, xr.Dataset):
        used = {dim for name in variables for dim in X[name].dims}
        sizes = {dim: size for dim, size in X.sizes.items() if dim in used}
        values = pd.DataFrame({name: _column(X[name], sizes) for name in variables})
        names, named = values.columns, True
    else:
        sizes = {dim: size for dim, size in X.sizes.items() if dim != feature_dim}
        if feature_dim is None:
            names, named = pd.Index([0 if X.name is None else X.name]), X.name is not None
        else:
            names, named = plain_index(X[feature_dim].to_index()), feature_dim in X.coords
            require_unique(names, f"The feature dimension {feature_dim!r} of X")
            X = X.transpose(..., feature_dim)
        values = X.to_numpy().reshape(math.prod(sizes.values()), len(names))
        if values.dtype.kind not in "iuf":
            values = pd.DataFrame(values, columns=names)
    return RawFeatures(values, names, named), row_numbers(X, sizes)


def row_numbers(X: Labelled, sizes: dict[Hashable, int]) -> xr.DataArray:
    """Number the cells of some of X's dimensions, and keep the coordinates along those."""
    coords = X.coords.to_dataset()
    coords = coords.drop_dims([dim for dim in coords.dims if dim not in sizes])
    rows = np.arange(math.prod(sizes.values())).reshape(tuple(sizes.values()))
    return xr.DataArray(rows, coords.coords, tuple(sizes))


def _column(variable: xr.DataArray, sizes: dict[Hashable, int]) -> Any:
    """One variable, repeated over the dimensions that it lacks. Categorical types are kept."""
    flat = variable.to_index() if variable.ndim == 1 else variable.to_numpy().ravel()
    positions = Cellwise(sizes, {}).spread(variable.dims, np.arange(variable.size).reshape(variable.shape))
    return flat[np.broadcast_to(positions, tuple(sizes.values())).ravel()]


def sample_labelling(cells: Cellwise, dims: Sequence[Hashable]) -> Labelling:
    """One label for each position along some dimensions: a tuple, if they are several."""
    indexes = [cells.indexes.get(dim, pd.RangeIndex(cells.shape[cells.dims.index(dim)])) for dim in dims]
    labels = indexes[0] if len(dims) == 1 else pd.MultiIndex.from_product([index.to_flat_index() for index in indexes])
    return cells.labelling_along(tuple(dims), labels)


def guess_feature_dim(X: xr.DataArray, tasks: Collection[Any], usual: str = "feature") -> Hashable | None:
    """The feature dimension when no y tells: the usual name, else the last dimension without task labels."""
    if usual in X.dims:
        return usual
    taken = {dim for key in tasks if key in X.coords or key in X.dims for dim in X[key].dims}
    free = [dim for dim in X.dims if dim not in taken]
    return free[-1] if free and X.ndim > 1 else None


def names_in(X: Labelled) -> list[Hashable]:
    """Every name that `X[name]` can take."""
    return list(dict.fromkeys([*X.dims, *X.coords, *(X.data_vars if isinstance(X, xr.Dataset) else ())]))


def _feature_dim(X: Labelled, y: xr.DataArray) -> Hashable | None:
    if isinstance(X, xr.Dataset):
        if odd := [name for name, variable in X.data_vars.items() if not set(variable.dims) <= set(y.dims)]:
            raise ValueError(
                f"The variable(s) {listing(odd)} of X have dimensions that y lacks. Each variable of a Dataset is "
                "one feature: split them with to_dataset(dim), or pass a DataArray."
            )
        return None
    extra = [dim for dim in X.dims if dim not in y.dims]
    if len(extra) > 1 or (not extra and X.ndim > 1):
        raise ValueError(
            f"X must have exactly one dimension that y lacks, the features, but X has {X.dims} and y has {y.dims}. "
            "Give the sample dimensions the same names in both, and stack several feature dimensions into one."
        )
    return extra[0] if extra else None


def _find_labels(key: Any, X: Labelled, y: xr.DataArray, feature_dim: Hashable | None, what: str) -> xr.DataArray:
    """The labels of this name, from y or else from X."""
    if key == feature_dim:
        raise ValueError(f"{what} {key!r} is a dimension of X alone, so it holds the features. y must have it too.")
    sources = [source[key] for source in (y, X) if key in names_in(source)]
    if not sources:
        options = [name for name in dict.fromkeys(names_in(y) + names_in(X)) if name != feature_dim]
        raise ValueError(f"{what} {key!r} is not a dimension or coordinate of X or y. {suggestion(key, options)}")
    if len(sources) == 2 and key not in y.dims:
        ours, theirs = (Cellwise.of(y).labelling(source, f"{what} {key!r}") for source in sources)
        if (ours.codes != theirs.positions_in(ours.labels)).any():
            raise ValueError(
                f"X and y disagree on the labels of {key!r}. Put their samples in the same order, "
                "or give the sample dimension a coordinate to align by."
            )
    return sources[0]


def _axis(y: xr.DataArray, dim: Hashable, tasks: dict[Any, xr.DataArray]) -> Axis:
    coordinates = tuple(
        Coordinate(key, plain_index(y[key].to_index()))
        for key, labels in tasks.items()
        if key != dim and labels.dims == (dim,) and key in y.coords
    )
    return Axis(str(dim), plain_index(y[dim].to_index()), dim in y.coords, coordinates)


def as_data_array(y: Any, X: Labelled, tasks: list[Any]) -> xr.DataArray:
    """Name the axes of a target that came without dimension names."""
    if isinstance(y, xr.Dataset):
        return variables_as_dim(y, "target" if ONLY_TASK in names_in(y) + names_in(X) else ONLY_TASK)
    values = as_floats(y, "y")
    feature_dim = guess_feature_dim(X, tasks) if isinstance(X, xr.DataArray) else None
    samples = [dim for dim in X.dims if dim != feature_dim]
    if len(samples) != 1 or values.ndim not in (1, 2):
        raise ValueError(f"y of shape {values.shape} has no dimension names to match X's {X.dims}. Pass a DataArray.")
    own_name = y.columns.name if isinstance(y, pd.DataFrame) else None
    wide_dim = next(name for name in (own_name, ONLY_TASK, "target") if name and name not in names_in(X))
    dims = [samples[0], wide_dim][: values.ndim]
    coords = {dim: index for dim, index in indexes_of(X).items() if dim == dims[0] and len(index) == len(values)}
    if isinstance(y, pd.Series | pd.DataFrame):
        coords = {dim: index for dim, index in zip(dims, y.axes, strict=True) if dim != dims[0] or dim in X.coords}
    return xr.DataArray(values, {dim: (dim, index.to_flat_index()) for dim, index in coords.items()}, dims)


def table_as_dataset(X: Any, y: xr.DataArray) -> Labelled:
    """A data frame or array of feature rows, named to go with a labelled y."""
    has_index, X = isinstance(X, pd.DataFrame), as_pandas(X)
    if not isinstance(X, pd.DataFrame):
        return xr.DataArray(np.asarray(X), dims=(y.dims[0], "feature"))
    require_unique(X.columns, "The column index of X")
    dim = X.index.name if X.index.name in y.dims else y.dims[0]
    coords = {dim: (dim, X.index.to_flat_index())} if has_index else {}
    return xr.Dataset({name: (dim, without_arrow(X[name]).array) for name in X.columns}, coords)
