"""The training data's names, labels and layout. They set the dimensions "mode", "label.<n>" and "feature"."""

from __future__ import annotations

from collections.abc import Hashable
from numbers import Integral

import numpy as np
import pandas as pd

from tlmtl.data.annotations import Annotation
from tlmtl.data.clock import Clock
from tlmtl.data.features import Encoder, Encoding
from tlmtl.data.layout import Axis, Coordinate, Form
from tlmtl.data.schema import Schema
from tlmtl.storage.fields import Many, Optional, Part, PerMode, Scope, Value

_TEXT, _FLAG, _LABELS = Value(str), Value(bool | np.bool_), Value(pd.Index)


def _check_encoder(encoder: Encoder, scope: Scope) -> None:
    positions, n_features = [one.position for one in encoder.encodings], len(encoder.columns)
    scope.require(len(set(positions)) == len(positions), "encodes a column twice")
    for one in encoder.encodings:
        scope.require(0 <= one.position < len(encoder.columns), "encodes a column that is not there")
        scope.require((one.kind == "category") == (one.categories is not None), "has misplaced categories")
        if one.categories is not None:
            scope.require(one.categories.is_unique, "has a category twice")
            n_features += len(one.categories) - 1
    scope.agree("feature", n_features)


def _check_axis(axis: Axis, scope: Scope) -> None:
    scope.require(all(len(one.labels) == len(axis.labels) for one in axis.coordinates), "has uneven coordinates")


def _check_shape(annotation: Annotation, scope: Scope) -> None:
    shape = tuple(len(_LABELS.read(labels, scope)) for labels in annotation.axes.values())
    scope.require(annotation.values.shape == shape, "does not have one value for each label")


def _check_data(schema: Schema, scope: Scope) -> None:
    scope.require(len(set(schema.dims)) == len(schema.dims), "has a task dimension twice")
    for mode, labels in enumerate(schema.labels):
        scope.require(labels.is_unique, "has a label twice")
        scope.agree(f"label.{mode}", len(labels))
    scope.require(schema.group_labels is None or schema.group_labels.is_unique, "has a group twice")
    if clock := schema.clock:
        scope.require(clock.feature in schema.encoder.columns and len(clock.times) > 1, "has a time that is no feature")
    form = schema.form
    scope.require(len(form.task_keys) <= len(schema.dims), "has more task columns than task dimensions")
    most_columns = len(schema.encoder.columns) + len(form.task_keys) + len(form.group_keys)
    scope.require(len(form.columns) <= most_columns, "has columns that are neither features, tasks nor groups")


_ENCODER = Part(
    Encoder,
    columns=_LABELS,
    named=_FLAG,
    encodings=Many(
        Part(
            Encoding,
            position=Value(Integral),
            kind=Value(str, "category", "date", "duration"),
            categories=Optional(_LABELS),
            calendar=Optional(_TEXT),
            latest=Optional(Value(float)),
        )
    ),
    allow_missing=_FLAG,
    check=_check_encoder,
)
_AXIS = Part(
    Axis,
    name=_TEXT,
    labels=_LABELS,
    indexed=_FLAG,
    coordinates=Many(Part(Coordinate, name=Value(Hashable), labels=_LABELS)),
    check=_check_axis,
)
_FORM = Part(
    Form,
    kind=Value(str, "plain", "table", "xarray"),
    columns=_LABELS,
    task_keys=Many(Value(Hashable)),
    group_keys=Many(Value(Hashable)),
    feature_dim=_TEXT,
    axes=Many(_AXIS),
    target_dims=Many(_TEXT),
    target_name=Optional(_TEXT),
    target_attrs=Value(dict),
    annotations=Many(
        Part(Annotation, name=_TEXT, axes=Value(dict), values=Value(np.ndarray), attrs=Value(dict), check=_check_shape)
    ),
)
DATA = Part(
    Schema,
    dims=PerMode(_TEXT),
    labels=PerMode(_LABELS),
    encoder=_ENCODER,
    form=_FORM,
    group_labels=Optional(_LABELS),
    clock=Optional(Part(Clock, name=Value(Hashable), feature=Value(Hashable), times=_LABELS)),
    check=_check_data,
)
