"""The one boundary between labelled data and the solvers' numbers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.core.observations import Observations
from tlmtl.data.alignment import require_in_memory
from tlmtl.data.clock import Clock
from tlmtl.data.conventions import with_decoded_values
from tlmtl.data.distinct import distinct_rows
from tlmtl.data.features import Encoder
from tlmtl.data.frames import as_pandas
from tlmtl.data.grids import Labelled, as_data_array, read_grid, table_as_dataset
from tlmtl.data.labels import lookup, sort_labels, type_hint, union
from tlmtl.data.layout import Axis, DataLayout, Form, is_key, task_list
from tlmtl.data.tables import table_layout
from tlmtl.data.times import read_clock, refuse_far_times, with_time
from tlmtl.text import listing, unused_name


@dataclass(frozen=True, eq=False)
class Schema:
    """What was learned of the training data's names, labels and layout."""

    dims: tuple[str, ...]  # the task dimensions
    labels: tuple[pd.Index, ...]  # for each, the sorted labels that have training rows
    encoder: Encoder
    form: Form
    group_labels: pd.Index | None = None
    clock: Clock | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of labels in each task dimension."""
        return tuple(map(len, self.labels))

    @property
    def axes(self) -> dict[str, pd.Index]:
        """The labels by task dimension, as `labelled` takes them."""
        return dict(zip(self.dims, self.labels, strict=True))

    @property
    def has_tasks(self) -> bool:
        """False if the data named no tasks, and so is one task."""
        return bool(self.form.task_keys or self.form.axes)

    @property
    def has_features(self) -> bool:
        """False if the data held labels alone."""
        return len(self.encoder.columns) > 0

    @property
    def needs_only_labels(self) -> bool:
        """Whether there are no features but perhaps the time."""
        return len(self.encoder.columns) == (self.clock is not None)

    @property
    def time_column(self) -> int:
        """The position of the time among the encoded features."""
        assert self.clock
        return list(self.encoder.columns[self.encoder.source]).index(self.clock.feature)

    @property
    def features(self) -> pd.Index:
        """The names of the encoded features."""
        return self.encoder.features

    @property
    def feature_dim(self) -> str:
        """The name of the feature dimension, which gives way to a task column called "feature"."""
        return unused_name(self.form.feature_dim, self.dims)

    @property
    def allow_missing(self) -> bool:
        """Whether features may be NaN."""
        return self.encoder.allow_missing

    @property
    def n_features_in(self) -> int:
        """The number of columns of X, task columns included."""
        return len(self.form.columns)

    @property
    def feature_names_in(self) -> np.ndarray | None:
        """The names of the columns of X, if all are text."""
        columns = self.form.columns
        return columns.to_numpy(object, copy=True) if columns.inferred_type == "string" else None

    def observations(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Observations:
        """Encode more training rows, perhaps none. Groups that are new get codes after the known ones."""
        return self.encode(self.layout(X, y, sample_weight, groups))

    def extended(self, layout: DataLayout) -> Schema:
        """This schema with the labels of more training rows added. Labels stay sorted, so codes may shift."""
        labels = tuple(union([known, layout.row_tasks[dim].used()]) for dim, known in self.axes.items())
        return replace(self, labels=labels, form=self.form.joined(layout.form, *map(Axis, self.dims, labels)))

    def encode(self, layout: DataLayout) -> Observations:
        """The training rows of a layout as numbers."""
        features, row = layout.used_features
        inputs, record = distinct_rows(self.encoder.encode(features))
        codes = np.empty((len(row), len(self.dims)), np.intp)
        for mode, (dim, known) in enumerate(self.axes.items()):
            found = layout.row_tasks[dim]
            codes[:, mode] = found.positions_in(known)
            if (codes[:, mode] < 0).any():
                unseen = found.used()[lookup(known, found.used()) < 0]
                raise ValueError(
                    f"Task dimension {dim!r} has unseen label(s): {listing(unseen)}.{type_hint(unseen, known)}"
                )
        groups = None
        if layout.row_groups is not None:
            known = pd.Index([]) if self.group_labels is None else self.group_labels
            groups = layout.row_groups.positions_in(known)
            new = groups < 0
            groups[new] = len(known) + np.unique(layout.row_groups.codes[new], return_inverse=True)[1]
        weight = np.ones(len(row)) if layout.weight is None else layout.at_rows(layout.weight)
        exposure = None if layout.exposure is None else layout.at_rows(layout.exposure)
        return Observations(inputs, record[row], codes, self.shape, layout.at_rows(layout.y), weight, groups, exposure)

    def layout(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> DataLayout:
        """Align more training data, which is laid out like the first."""
        form = self.form
        if groups is None and len(form.group_keys) == 1:
            key = form.group_keys[0]
            holder = y if X is None else as_pandas(X)
            is_there = key in (holder.coords if isinstance(holder, Labelled) else getattr(holder, "columns", [key]))
            groups = key if is_there else None
        tasks = list(form.task_keys)
        if form.is_wide and np.ndim(y) == 1:
            tasks.append(self.dims[-1])
        X = with_time(self.clock, X, y, self.dims) if self.clock else X
        layout = read_layout(X, y, tasks, sample_weight, groups)
        if set(layout.tasks) != set(self.dims):
            raise ValueError(
                f"The new data has the task dimension(s) {listing(layout.tasks)}, "
                f"but the model has {listing(self.dims)}. Lay it out like the training data."
            )
        return layout


def read_layout(
    X: Any, y: Any, tasks: Any, sample_weight: Any = None, groups: Any = None, time: Any = None
) -> DataLayout:
    """Align training data in any of the four forms, without encoding it.

    Parameters
    ----------
    X, y : DataArray, Dataset, DataFrame, Series or array
        Features and targets, aligned by name and label. X may be None if y is a DataArray.
    tasks : str, int, list of them, or None
        The task dimensions, coordinates or columns. Each axis of y that X lacks is one too.
    sample_weight : array-like, optional
        Weights, aligned with y and broadcast to it.
    groups : array-like or str, optional
        The units whose rows share noise, or the name of the column or coordinate that holds them.
        On a grid whose X varies over a task dimension, the default is the sample.
    time : str or int, optional
        The column or coordinate that is time. It becomes a feature.
    """
    require_in_memory(sample_weight=sample_weight, groups=groups)
    keys, clock = task_list(tasks), None
    X, y = in_one_form(X, y, keys)
    if time is not None:
        if not is_key(time) or time in keys or (is_key(groups) and groups == time):
            raise ValueError(
                f"time must name one column or coordinate that is not in `tasks` or `groups`; got {time!r}."
            )
        clock = read_clock(time, X, y, "xarray" if isinstance(X, Labelled) else "table")
        X = with_time(clock, X, y, keys)
    layout = read_grid(X, y, keys, groups) if isinstance(X, Labelled) else table_layout(X, y, keys, groups)
    weight = None if sample_weight is None else layout.cells.align_floats(sample_weight, "sample_weight")
    return replace(layout, weight=weight, clock=clock)


def in_one_form(X: Any, y: Any, tasks: list[Any]) -> tuple[Any, Any]:
    """X and y such that both are xarray objects, or neither is. No X becomes an empty Dataset."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    require_in_memory(X=X, y=y)
    if X is None:
        if not isinstance(y, Labelled):
            raise ValueError(
                f"X is None, so y must carry the labels, but y is of type {type(y).__name__}. "
                "Pass y as an xarray DataArray, or pass a table of the task labels as X."
            )
        X = xr.Dataset()
    X, y = with_decoded_values(X), with_decoded_values(as_pandas(y, like=X))
    if isinstance(y, xr.Dataset) and not isinstance(X, Labelled):
        y = as_data_array(y, xr.Dataset(), tasks).transpose(*y.dims, ...)
    if np.ma.isMaskedArray(y):
        y = np.ma.filled(y.astype(np.float64), np.nan)
    if isinstance(X, Labelled):
        return X, y if isinstance(y, xr.DataArray) else as_data_array(y, X, tasks)
    if not isinstance(y, xr.DataArray):
        return X, y
    if y.ndim == 1 and not any(key in y.coords for key in tasks):
        return X, y.to_series() if y.dims[0] in y.coords else y.to_numpy()
    return table_as_dataset(X, y), y


def learn_schema(layout: DataLayout, allow_missing: bool = False, allow_no_features: bool = False) -> Schema:
    """The schema of a layout's training rows: those with a target and a positive weight.

    `allow_missing` lets NaN features through. `allow_no_features` accepts labels alone, with one empty input row.
    """
    if not layout.observed.any():
        if layout.weight is not None and not np.isnan(layout.y).all():
            raise ValueError("Every observed row has a sample weight of zero. Give at least one a positive weight.")
        cause = "every value of y is NaN" if layout.y.size else "the data has 0 samples"
        raise ValueError(f"There is nothing to fit: {cause}. At least one target must be observed.")
    if not (len(layout.features.names) or allow_no_features):
        raise ValueError(
            "X has no features beside the task labels, and this estimator needs one. "
            "Add a feature, or use BayesianTensorLSSVR, which learns from the labels alone."
        )
    labels = tuple(sort_labels(found.used()) for found in layout.row_tasks.values())
    encoder = Encoder.learn(layout.used_features[0], allow_missing)
    groups = None if layout.row_groups is None else sort_labels(layout.row_groups.used())
    schema = Schema(tuple(layout.tasks), labels, encoder, layout.form, groups, layout.clock)
    if layout.clock is None:
        return schema
    features, row = layout.used_features
    times = encoder.encode(features)[row, schema.time_column]
    refuse_far_times(clock := layout.clock.up_to(times), times, layout.describe_row)
    return replace(schema, clock=clock)


def merge_schemas(schemas: Iterable[Schema | None]) -> Schema:
    """The schema that the partitions' rows would have given together."""
    found = [schema for schema in schemas if schema is not None]
    if not found:
        raise ValueError("There is nothing to fit: in every partition, y is NaN or the sample weight is zero.")
    first, form = found[0], found[0].form
    for schema in found[1:]:
        if schema.dims != first.dims:
            raise ValueError(f"The partitions have different task dimensions: {first.dims} and {schema.dims}.")
        form = form.joined(schema.form)
    labels = tuple(union(same) for same in zip(*(schema.labels for schema in found), strict=True))
    groups = [schema.group_labels for schema in found if schema.group_labels is not None]
    encoder = Encoder.merge([schema.encoder for schema in found])
    return Schema(first.dims, labels, encoder, form, union(groups) if groups else None)
