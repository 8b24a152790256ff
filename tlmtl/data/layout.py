"""What all four forms of training data are first read into."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tlmtl.data.alignment import Cellwise, observed_cells
from tlmtl.data.annotations import Annotation
from tlmtl.data.clock import Clock
from tlmtl.data.features import RawFeatures
from tlmtl.data.labels import Labelling, are_distinct, lookup
from tlmtl.text import listing

ONLY_TASK = "task"  # the dimension of data that names no tasks


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Task labels that run along a dimension of another name."""

    name: str
    labels: pd.Index


@dataclass(frozen=True, eq=False)
class Axis:
    """A task axis of y, with all its labels in y's order."""

    name: str
    labels: pd.Index
    indexed: bool = True  # if not, the labels are positions
    coordinates: tuple[Coordinate, ...] = ()

    def joined(self, other: Axis) -> Axis:
        """This axis, followed by the labels that only the other has."""
        new = lookup(self.labels, other.labels) < 0
        if not new.any():
            return self
        coordinates = tuple(
            Coordinate(own.name, own.labels.append(theirs.labels[new]))
            for own, theirs in zip(self.coordinates, other.coordinates, strict=True)
        )
        indexed = self.indexed or other.indexed
        return Axis(self.name, self.labels.append(other.labels[new]), indexed, coordinates)


@dataclass(frozen=True, eq=False)
class Form:
    """How the training data was laid out, so that a prediction can be laid out alike."""

    kind: str  # "plain", "table" or "xarray"
    columns: pd.Index  # all of X's columns, task and group columns included
    task_keys: tuple[Any, ...]  # the name or position of each task dimension, bar that of a wide y
    group_keys: tuple[Any, ...] = ()
    feature_dim: str = "feature"
    axes: tuple[Axis, ...] = ()
    target_dims: tuple[str, ...] = ()
    target_name: str | None = None
    target_attrs: dict[str, str] = field(default_factory=dict)
    annotations: tuple[Annotation, ...] = ()

    @property
    def is_wide(self) -> bool:
        """Whether y was a table with one task per column."""
        return self.kind != "xarray" and bool(self.axes)

    def joined(self, form: Form, *others: Axis) -> Form:
        """This form, with new labels from another and from other axes, where their names and coordinates agree."""
        axes = {axis.name: axis for axis in self.axes}
        for other in (*form.axes, *others):
            if other.name in axes and len(other.coordinates) == len(axes[other.name].coordinates):
                axes[other.name] = axes[other.name].joined(other)
        new = [one for one in form.annotations if not any(own.covers(one) for own in self.annotations)]
        return replace(self, axes=tuple(axes.values()), annotations=(*self.annotations, *new))


@dataclass(frozen=True, eq=False)
class DataLayout:
    """Training data as an array of cells shaped like y. Every other array here broadcasts to that shape."""

    form: Form
    cells: Cellwise
    features: RawFeatures
    row: np.ndarray  # each cell's row of `features`
    tasks: dict[str, Labelling]
    groups: Labelling | None
    y: np.ndarray
    weight: np.ndarray | None = None
    exposure: np.ndarray | None = None
    clock: Clock | None = None

    @cached_property
    def observed(self) -> np.ndarray:
        """The cells that are training rows. Rows come in the C order of this mask."""
        return observed_cells(self.y, self.weight)

    @property
    def sample_axis(self) -> int:
        """The axis of y along which scikit-learn's row numbers count: the first that is not a task axis."""
        task_dims = [axis.name for axis in self.form.axes]
        return next((axis for axis, dim in enumerate(self.cells.dims) if dim not in task_dims), 0)

    @cached_property
    def row_samples(self) -> np.ndarray:
        """The position of each training row along the sample axis."""
        return np.nonzero(self.observed)[self.sample_axis]

    def per_sample(self, values: np.ndarray) -> np.ndarray | None:
        """The value that each sample's training rows share (-1 if it has none), or None if they differ."""
        shared = np.full(self.y.shape[self.sample_axis], -1)
        shared[self.row_samples] = values
        return shared if np.array_equal(shared[self.row_samples], values) else None

    def at_rows(self, values: np.ndarray) -> np.ndarray:
        """A new flat array of the values in the observed cells."""
        return np.broadcast_to(values, self.y.shape)[self.observed]

    def describe_row(self, row: int) -> str:
        """A training row by its labels, for a message."""
        return self.cells.describe(tuple(np.argwhere(self.observed)[row]))

    def row_labels(self, labelling: Labelling, what: str) -> Labelling:
        """The label of each training row."""
        found = Labelling(self.at_rows(labelling.codes), labelling.labels)
        found.require_complete(what)
        return found

    @cached_property
    def row_tasks(self) -> dict[str, Labelling]:
        """The task labels of each training row, by dimension."""
        return {dim: self.row_labels(labels, f"Task dimension {dim!r}") for dim, labels in self.tasks.items()}

    @cached_property
    def row_groups(self) -> Labelling | None:
        """The group of each training row."""
        return None if self.groups is None else self.row_labels(self.groups, "groups")

    @cached_property
    def used_features(self) -> tuple[RawFeatures, np.ndarray]:
        """The feature rows that training rows use, and which one each has."""
        row = self.at_rows(self.row)
        used = np.zeros(len(self.features.values), bool)
        used[row] = True
        if used.all():
            return self.features, row
        return self.features.take(np.flatnonzero(used)), (np.cumsum(used) - 1)[row]


def task_list(tasks: Any) -> list[Hashable]:
    """The `tasks` argument as a list of names or positions."""
    if tasks is None:
        return []
    if isinstance(tasks, set | frozenset):
        raise TypeError("tasks is a set, which has no order. Pass a list.")
    keys = list(tasks) if pd.api.types.is_list_like(tasks) else [tasks]
    keys = [key.item() if isinstance(key, np.generic) else key for key in keys]
    if odd := [key for key in keys if isinstance(key, bool) or not isinstance(key, str | int)]:
        raise TypeError(f"tasks must be names or column positions, not {listing(odd)}.")
    if len(set(keys)) < len(keys):
        raise ValueError(f"tasks names a dimension twice: {listing(keys)}. List each once.")
    return keys


def is_key(groups: Any) -> bool:
    """Whether `groups` names a column or coordinate, rather than holding the labels."""
    return isinstance(groups, str | int | np.integer)


def only_task(ndim: int) -> Labelling:
    """The one label of data that names no tasks."""
    return Labelling(np.zeros((1,) * ndim, np.intp), pd.Index([0]))


def require_unique(labels: pd.Index, what: str) -> None:
    """Raise if a label occurs twice."""
    if not are_distinct(labels):
        repeated = listing(labels[labels.duplicated()].unique())
        raise ValueError(f"{what} has the duplicate label(s) {repeated}. Rename, merge or drop the repeats.")
