"""Reading the X of a prediction, in any form, against a fitted schema."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl import backend
from tlmtl.data.alignment import Cellwise, indexes_of, require_in_memory
from tlmtl.data.conventions import with_decoded_values
from tlmtl.data.distinct import distinct_rows
from tlmtl.data.features import RawFeatures, as_days, require_width
from tlmtl.data.grids import Labelled, guess_feature_dim, names_in, read_features, row_numbers, sample_labelling
from tlmtl.data.labels import Labelling, labelled, lookup, plain_index, suggestion, type_hint, warn
from tlmtl.data.layout import Axis, is_key, only_task, require_unique
from tlmtl.data.query import Output, Query
from tlmtl.data.schema import Schema
from tlmtl.data.tables import RawTable
from tlmtl.data.times import variable_name, with_time
from tlmtl.text import listing


def read_query(schema: Schema, X: Any, *, on_unseen: str = "warn", groups: Any = None) -> Query:
    """The cells that X asks for. Of a model without features, None asks for every task."""
    if X is None and not schema.has_features:
        n_tasks = math.prod(schema.shape)
        backend.require_memory(8 * n_tasks, f"A grid of {n_tasks:,} predictions", "Pass the labels that you need as X.")
        if schema.has_tasks and not set(schema.dims) <= {axis.name for axis in schema.form.axes}:
            return read_grid_query(schema, X, on_unseen=on_unseen, groups=groups)  # y was no grid to follow
    return _read(schema, X, on_unseen, groups, None)


def read_grid_query(
    schema: Schema, X: Any, select: Mapping[str, Any] | None = None, *, on_unseen: str = "warn", groups: Any = None
) -> Query:
    """Every task, or the labels in `select`, for each feature row. It wraps to DataArray(sample, *dims)."""
    return _read(schema, X, on_unseen, groups, select or {})


def read_future(schema: Schema, steps: int) -> Query:
    """Every task at the times that follow those of training. It wraps to DataArray(time, *dims)."""
    if not (clock := schema.clock):
        raise ValueError("The model was fitted without `time`, so it has no future. Fit it with time='<the column>'.")
    if not schema.needs_only_labels:
        others = listing(schema.encoder.columns.drop(clock.feature))
        raise ValueError(
            f"forecast has no future values of the feature(s) {others}. Call predict with them and the time."
        )
    name = clock.name if isinstance(clock.name, str) else "time"
    times, size = clock.following(steps).rename(name), steps * math.prod(schema.shape)
    backend.require_memory(64 * size, f"A grid of {size:,} forecasts", "Call predict with the tasks that you need.")
    X = with_time(clock, pd.DataFrame({clock.name: times}, times))[[clock.feature]]
    if not schema.encoder.named:
        X = as_days(X[clock.feature])[:, None] if clock.kind == "date" else X.to_numpy()
    query = _read(schema, X, "ignore", None, {}, parse_time=False)
    kept = len(query.output.dims) if schema.has_tasks else 1
    dims, shape = (name, *query.output.dims[1:kept]), query.output.shape[:kept]
    indexes = {name: times} | {dim: schema.axes[dim] for dim in dims[1:]}
    output = replace(query.output, dims=dims, shape=shape, indexes=indexes)
    record, *codes = (one.reshape(one.shape[:kept]) for one in (query.record, *query.codes))
    cells = Cellwise(dict(zip(dims, shape, strict=True)), indexes)
    return Query(query.inputs, record, tuple(codes), None, output, cells)


def _read(
    schema: Schema, X: Any, on_unseen: str, groups: Any, grid: Mapping[str, Any] | None, parse_time: bool = True
) -> Query:
    require_in_memory(X=X, groups=groups)
    if on_unseen not in ("warn", "ignore", "raise"):
        raise ValueError(f"on_unseen must be 'warn', 'ignore' or 'raise', not {on_unseen!r}.")
    if clock := schema.clock:
        if X is None:
            raise ValueError(f"X is None, but the model needs the time {clock.name!r}. Pass it, or call forecast.")
        X = with_time(clock, X, None, schema.dims, schema.needs_only_labels) if parse_time else X
    if X is None:
        if schema.has_features:
            raise ValueError(f"X is None, but the model needs the feature(s) {listing(schema.encoder.columns)}.")
        X = xr.Dataset()
    axes = None if grid is None else _chosen_axes(schema, grid)
    source = _XarraySource(schema, X, grid) if isinstance(X, Labelled) else _TableSource(schema, X, axes is not None)
    keys = dict(zip(schema.dims, schema.form.task_keys or schema.dims, strict=False))
    if schema.form.is_wide:
        keys[schema.dims[-1]] = schema.dims[-1]
    if axes is None:
        given = {dim: key for dim, key in keys.items() if schema.has_tasks and source.has(key)}
        axes = _missing_axes(schema, source, given)
    else:
        given = {dim: dim for dim in schema.dims if dim in source.task_dims}
        axes = [axis for axis in axes if axis.name not in given]

    sizes = source.sizes | {axis.name: len(axis.labels) for axis in axes}
    if grid is not None:
        sizes = _in_order(sizes, schema.dims)
    elif isinstance(source, _XarraySource):
        sizes = _in_order(sizes, schema.form.target_dims)
    indexes = {axis.name: axis.labels for axis in axes if axis.indexed}
    cells = Cellwise(sizes, source.indexes | indexes, is_table=isinstance(source, _TableSource))

    tasks = {dim: source.labelling(key, cells) for dim, key in given.items()}
    coords = list(source.coords)
    for axis in axes:
        for name, labels in [(axis.name, axis.labels), *((one.name, one.labels) for one in axis.coordinates)]:
            tasks.setdefault(name, cells.labelling_along((axis.name,), labels))
            if name != axis.name and name not in axis.labels.names:
                coords.append({name: (axis.name, labels)})
    codes = tuple(
        _task_codes(dim, tasks.get(dim) or only_task(len(sizes)), known, on_unseen)
        for dim, known in zip(schema.dims, schema.labels, strict=True)
    )

    kind = source.kind
    if grid is not None or (kind == "pandas" and axes and not schema.form.is_wide):
        kind = "xarray"
    if kind == "pandas":
        indexes = {axis.name: _wide_columns(axis) for axis in axes}
    if isinstance(source, _TableSource):
        indexes = source.indexes | indexes
    output = Output(kind, cells.dims, cells.shape, indexes, tuple(coords), schema.form)
    inputs, record = distinct_rows(schema.encoder.encode(source.features))
    if clock:
        clock.require_complete(inputs[:, schema.time_column])
    record = cells.spread(tuple(source.sizes), record.reshape(tuple(source.sizes.values())))
    return Query(inputs, record, codes, _group_codes(schema, source, cells, groups), output, cells)


class _TableSource:
    """The rows of a DataFrame or an array."""

    coords: tuple[Any, ...] = ()
    task_dims: tuple[Hashable, ...] = ()

    def __init__(self, schema: Schema, X: Any, tasks_optional: bool) -> None:
        form, encoder = schema.form, schema.encoder
        table = RawTable(X)
        self.kind = "array" if table.index is None else "pandas"
        dim = None if table.index is None else table.index.name
        dim = dim if isinstance(dim, str) and dim not in schema.dims else "sample"
        self.sizes: dict[Any, int] = {dim: len(table)}
        self.indexes = {} if table.index is None else {dim: table.index}
        self.feature_names = encoder.columns

        if not (table.named and encoder.named):  # with no names to go by, columns are in training order
            only_features = tasks_optional and len(table.columns) == len(encoder.columns)
            columns = encoder.columns if only_features else form.columns
            require_width(len(table.columns), len(columns))
            if schema.feature_names_in is not None:
                warn("X does not have valid feature names: its columns are taken in order.")
            if table.named or encoder.named or only_features:
                table = RawTable(pd.DataFrame(table.data).set_axis(columns, axis=1))
        self.table = table
        if table.named:
            values = table.data.take(encoder.locate(table.columns), axis=1)
            self.features = RawFeatures(values, encoder.columns, named=True)
        else:
            self.features = table.features(without=form.task_keys + form.group_keys)

    def has(self, key: Any) -> bool:
        return self.table.has(key) and key not in self.feature_names

    def names(self) -> list[Any]:
        return [name for name in self.table.columns if name not in self.feature_names]

    def labelling(self, key: Any, cells: Cellwise) -> Labelling:
        return self.table.labelling(key, len(cells.dims))


class _XarraySource:
    """The samples of a DataArray or a Dataset."""

    kind = "xarray"

    def __init__(self, schema: Schema, X: Labelled, grid: Mapping[str, Any] | None) -> None:
        encoder, X = schema.encoder, with_decoded_values(X) if schema.has_features else X
        for axis in schema.form.axes:
            if axis.indexed and axis.name in X.dims and axis.name not in X.coords:  # by position, as in training
                if X.sizes[axis.name] != len(axis.labels):
                    raise ValueError(f"Dimension {axis.name!r} of X has no labels and a new length. Add a coordinate.")
                X = X.assign_coords(labelled(np.empty(len(axis.labels)), {axis.name: axis.labels}).coords)
        if grid is not None:
            ignored = [dim for dim in schema.dims if dim in X.coords and dim not in X.dims]
            stacked = [dim for dim, index in indexes_of(X).items() if not set(ignored).isdisjoint(index.names)]
            X = X.reset_index(stacked).drop_vars(ignored)
            X = X.sel({dim: _as_labels(labels) for dim, labels in grid.items() if dim in X.dims})
        if not schema.has_features:  # only X's labels count
            ignored_dims = {schema.feature_dim} - set(schema.form.target_dims)
            rows = row_numbers(X, {dim: size for dim, size in X.sizes.items() if dim not in ignored_dims})
            self.features = RawFeatures.none(rows.size)
        elif isinstance(X, xr.Dataset):
            names = pd.Index(list(X.data_vars))
            own = {variable_name(schema.clock.name): schema.clock.feature} if schema.clock else {}
            known = names.map(lambda name: own.get(name, name))
            self.features, rows = read_features(X, None, list(names[encoder.locate(known)] if encoder.named else names))
            self.features = replace(self.features, names=encoder.columns) if encoder.named else self.features
        else:
            self.features, rows = read_features(X, self._feature_dim(schema, X), ())
        self.X, self.sizes, self.indexes, self.coords = X, dict(rows.sizes), indexes_of(rows), (rows.coords,)
        self.task_dims = tuple(dim for dim in rows.dims if dim in schema.dims)
        for dim in self.task_dims:
            if dim in self.indexes and len(self.sizes) > 1:
                require_unique(self.indexes[dim], f"Dimension {dim!r} of X")

    @staticmethod
    def _feature_dim(schema: Schema, X: xr.DataArray) -> Hashable | None:
        if schema.feature_dim in X.dims:
            return schema.feature_dim
        if schema.encoder.named:
            for dim, index in indexes_of(X).items():
                if schema.encoder.columns[0] in index:
                    return dim
        if len(schema.encoder.columns) == 1 and set(X.dims) <= set(schema.form.target_dims):
            return None
        return guess_feature_dim(X, [*schema.dims, *schema.form.target_dims]) or guess_feature_dim(X, schema.dims)

    def has(self, key: Any) -> bool:
        return key in self.names()

    def names(self) -> list[Any]:
        return [name for name in names_in(self.X) if set(self.X[name].dims) <= set(self.sizes)]

    def labelling(self, key: Any, cells: Cellwise) -> Labelling:
        return cells.labelling(self.X[key], repr(key))


_Source = _TableSource | _XarraySource


def _missing_axes(schema: Schema, source: _Source, given: Mapping[str, Any]) -> list[Axis]:
    """The axes to cross X with, for the task dimensions that it has no labels for."""
    missing = [dim for dim in schema.dims if dim not in given and schema.has_tasks]
    is_table, form = isinstance(source, _TableSource), schema.form
    if missing and not (given or is_table or form.axes):  # bare feature rows ask for every task
        return _chosen_axes(schema, {})
    axes, supplied = [], set()
    for axis in form.axes:
        names = {axis.name, *(one.name for one in axis.coordinates)}
        if not names.isdisjoint(missing) and axis.name not in source.sizes:
            axes.append(axis)
            supplied |= names
    if is_table and given and not form.is_wide:  # a long table must be labelled in full
        supplied = set()
    if lacking := [dim for dim in missing if dim not in supplied]:
        hint = suggestion(lacking[0], source.names())
        hint = hint if hint.startswith("Did") else f"Add them as a {'column' if is_table else 'coordinate'}."
        raise ValueError(f"X is missing the labels of the task dimension(s) {listing(lacking)}. {hint}")
    return axes


def _chosen_axes(schema: Schema, select: Mapping[str, Any]) -> list[Axis]:
    for dim in select:
        if dim not in schema.dims:
            raise ValueError(f"{dim!r} is not a task dimension. {suggestion(dim, schema.dims)}")
    return [
        Axis(dim, _as_labels(select[dim]) if dim in select else labels)
        for dim, labels in zip(schema.dims, schema.labels, strict=True)
    ]


def _as_labels(labels: Any) -> pd.Index:
    if isinstance(labels, xr.DataArray):
        labels = np.atleast_1d(labels.to_numpy())
    return plain_index(labels if pd.api.types.is_list_like(labels) else [labels])


def _in_order(sizes: dict[Any, int], order: tuple[str, ...]) -> dict[Any, int]:
    """Dimensions that `order` does not name come first."""
    return dict(sorted(sizes.items(), key=lambda item: order.index(item[0]) if item[0] in order else -1))


def _wide_columns(axis: Axis) -> pd.Index:
    """The column index that a wide y had."""
    made_up = axis.name.rstrip("_") in ("task", "target") or isinstance(axis.labels, pd.MultiIndex)
    return axis.labels if made_up else axis.labels.rename(axis.name)


def _task_codes(dim: str, found: Labelling, known: pd.Index, on_unseen: str) -> np.ndarray:
    found.require_complete(f"Task dimension {dim!r}")
    positions = lookup(known, found.labels)
    if on_unseen != "ignore" and (positions < 0).any():
        unseen = found.labels[positions < 0]
        message = f"Task dimension {dim!r} has unseen label(s), with no training rows: {listing(unseen)}."
        message += type_hint(unseen, known)
        if on_unseen == "raise":
            raise ValueError(f"{message} Fit with rows for them, or set on_unseen='warn' to predict the average.")
        warn(f"{message} They get the dimension's average; on_unseen='ignore' silences this.")
    return found.distinct_positions_in(known)


def _group_codes(schema: Schema, source: _Source, cells: Cellwise, groups: Any) -> np.ndarray | None:
    if schema.group_labels is None:
        return None
    keys = schema.form.group_keys
    if is_key(groups):
        if not source.has(groups):
            raise ValueError(f"X has no group labels named {groups!r}. {suggestion(groups, source.names())}")
        found = source.labelling(groups, cells)
    elif groups is not None:
        found = cells.labelling(groups, "groups")
    elif keys and all(key in cells.indexes for key in keys):
        found = sample_labelling(cells, keys)
    elif len(keys) == 1 and source.has(keys[0]) and keys[0] not in cells.dims:
        found = source.labelling(keys[0], cells)
    else:
        return np.full((1,) * len(cells.dims), -1)
    return found.distinct_positions_in(schema.group_labels)
