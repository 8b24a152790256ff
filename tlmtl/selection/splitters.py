"""Cross-validation splitters that know about tasks."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from tlmtl.core.grid import task_keys
from tlmtl.core.observations import Observations
from tlmtl.data.classes import coded
from tlmtl.data.grids import Labelled, guess_feature_dim
from tlmtl.data.labels import warn
from tlmtl.data.layout import DataLayout, task_list
from tlmtl.data.schema import learn_schema, read_layout
from tlmtl.parameters import check_count

NEVER_TESTED = -1
Deal = Callable[[int], np.ndarray]  # from a number of units to the fold of each
Masks = tuple[np.ndarray, np.ndarray]  # train, test


class Splitter(BaseCrossValidator):
    """A subclass splits the observed cells, in `row_splits`. This expresses its splits as row numbers or as masks."""

    n_splits: int
    random_state: Any = None
    tasks: Any = None
    time: Any = None

    @abstractmethod
    def row_splits(self, layout: DataLayout, fallback_state: Any = None) -> list[Masks]:
        """(train, test) masks over the observed cells. `fallback_state` seeds a splitter that has no seed."""

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits."""
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (train, test) row numbers, as scikit-learn does. Rows without a target are in neither.

        On a grid or a wide y, a row is a whole sample; `split_cells` can divide one.
        """
        layout = self._read(X, y, groups)
        samples = layout.row_samples
        splits = [(np.unique(samples[train]), np.unique(samples[test])) for train, test in self._sample_splits(layout)]
        if any(np.isin(test, train).any() for train, test in splits):
            raise ValueError(
                f"{type(self).__name__} divides the cells of one sample here, which row numbers cannot express. "
                "Use its split_cells, pass it as cv to TensorLSSVRCV, or make the data long with to_table."
            )
        yield from splits

    def split_cells(self, X: Any, y: Any, groups: Any = None) -> Iterator[Masks]:
        """Yield (train, test) boolean masks shaped like y, for `subset`. Unobserved cells are in neither."""
        layout = self._read(X, y, groups)
        for train, test in self.row_splits(layout):
            yield cell_mask(layout, train), cell_mask(layout, test)

    def _sample_splits(self, layout: DataLayout) -> list[Masks]:
        """The splits that `split` gives as row numbers."""
        return self.row_splits(layout)

    def _read(self, X: Any, y: Any, groups: Any) -> DataLayout:
        groups = groups if self.time is None else None  # a split by time makes no use of them
        return read_layout(X, _numeric_target(X, y, self.tasks), self.tasks, groups=groups, time=self.time)


class TaskSplitter(Splitter):
    """Shuffled folds. A subclass says what is held out together, in `assign`."""

    units: ClassVar[str]

    def __init__(self, tasks: Any = None, *, n_splits: int = 5, random_state: Any = None) -> None:
        check_count("n_splits", n_splits, least=2)
        self.tasks = tasks
        self.n_splits = n_splits
        self.random_state = random_state

    @staticmethod
    @abstractmethod
    def assign(rows: Observations, deal: Deal, rng: np.random.RandomState) -> np.ndarray:
        """The fold in which each row is tested."""

    def row_splits(self, layout: DataLayout, fallback_state: Any = None) -> list[Masks]:
        rng = check_random_state(fallback_state if self.random_state is None else self.random_state)
        folds = self.assign(coded_rows(layout), self._deal, rng)
        return self._masks(folds, len(folds))

    def _deal(self, count: int) -> np.ndarray:
        return np.arange(count) % self.n_splits

    def _masks(self, folds: np.ndarray, n_samples: int) -> list[Masks]:
        """From the fold in which each row is tested."""
        filled = np.count_nonzero(np.bincount(folds + 1)[1:])
        if filled < self.n_splits:
            raise ValueError(
                f"Cannot make {self.n_splits} folds from n_samples={n_samples}: there are only {filled} "
                f"{self.units}. Use fewer folds, or another splitter."
            )
        return [(folds != fold, folds == fold) for fold in range(self.n_splits)]


def _numeric_target(X: Any, y: Any, tasks: Any) -> Any:
    """y as numbers, or zeros if there is none: a splitter needs only to know which cells are observed."""
    if y is None and isinstance(X, Labelled):
        feature_dim = guess_feature_dim(X, task_list(tasks)) if isinstance(X, xr.DataArray) else None
        sizes = {dim: size for dim, size in X.sizes.items() if dim != feature_dim}
        return xr.DataArray(np.zeros(tuple(sizes.values())), dims=tuple(sizes))
    if y is None:
        return np.zeros(len(X))
    is_text = not isinstance(y, xr.Dataset) and pd.api.types.infer_dtype(np.ravel(np.asarray(y))) == "string"
    return coded(y, X).y if is_text else y


class TaskKFold(TaskSplitter):
    """Folds within each task, as in the paper: how well are further rows of known tasks predicted?

    Each task's rows are spread over the folds as evenly as they can be, however few they are.

    Parameters
    ----------
    tasks : str, int, list of them, or None
        As for the estimators. As the `cv` of one of ours, None takes that estimator's tasks.
    n_splits : int
        The number of folds.
    random_state : int, RandomState or None
        Seeds the shuffle.
    """

    units = "observed rows"

    @staticmethod
    def assign(rows: Observations, deal: Deal, rng: np.random.RandomState) -> np.ndarray:
        task = task_numbers(rows.codes)
        # Shuffling from a sorted order makes the folds the same for any order or form of the data.
        order = np.lexsort((rows.y, rows.record, task))[rng.permutation(len(rows))]
        order = order[np.argsort(rng.permutation(task.max() + 1)[task[order]], kind="stable")]
        folds = np.empty(len(rows), np.intp)
        folds[order] = deal(len(rows))
        return folds

    def _sample_splits(self, layout: DataLayout) -> list[Masks]:
        if np.bincount(layout.row_samples).max(initial=0) <= 1:
            return self.row_splits(layout)
        warn(
            "Row numbers cannot divide the cells of one sample, so TaskKFold.split holds out whole samples. "
            "For folds of cells use split_cells, or make the data long with to_table."
        )
        sample = np.unique(layout.row_samples, return_inverse=True)[1]
        folds = _deal_whole(sample, self._deal, check_random_state(self.random_state))
        return self._masks(folds, layout.y.shape[layout.sample_axis])


class RecordKFold(TaskSplitter):
    """Whole records or groups held out: how well is a new record predicted, in every task?

    A record is a distinct feature row. If `groups` are given, whole groups are held out instead. On a grid
    whose X varies over a task dimension, the groups are the samples. Parameters are those of `TaskKFold`.
    """

    units = "distinct records or groups"
    __metadata_request__split: ClassVar = {"groups": True}

    @staticmethod
    def assign(rows: Observations, deal: Deal, rng: np.random.RandomState) -> np.ndarray:
        return _deal_whole(rows.record if rows.groups is None else rows.groups, deal, rng)


class CombinationKFold(TaskSplitter):
    """Whole tasks held out: how well is a new combination of known labels predicted?

    Every label of a tested task stays in training through another task, so a task that alone carries one of
    its labels is never tested. With one task dimension, whole labels are held out. Parameters are those of
    `TaskKFold`.
    """

    units = "tasks whose labels also occur in other tasks"

    @staticmethod
    def assign(rows: Observations, deal: Deal, rng: np.random.RandomState) -> np.ndarray:
        task = task_numbers(rows.codes)
        codes = np.empty((task.max() + 1, len(rows.shape)), np.intp)
        codes[task] = rows.codes
        codes = codes[:, np.array(rows.shape) > 1]
        if codes.shape[1] < 2:
            return _deal_whole(task, deal, rng)

        folds = np.full(len(codes), NEVER_TESTED)
        free = np.flatnonzero(np.all([np.bincount(labels)[labels] > 1 for labels in codes.T], axis=0))
        folds[free] = rng.permutation(deal(len(free)))
        for _ in range(50):  # exchanging folds keeps their sizes
            untrained = _tasks_with_untrained_labels(codes, folds)
            if not len(untrained):
                break
            moved = np.union1d(untrained, rng.choice(free, len(untrained)))
            folds[moved] = rng.permutation(folds[moved])
        folds[_tasks_with_untrained_labels(codes, folds)] = NEVER_TESTED
        return folds[task]


def _tasks_with_untrained_labels(codes: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """One task of each label whose tasks are all tested in the same fold."""
    untrained = []
    for labels in codes.T:
        first = np.unique(labels, return_index=True)[1]
        elsewhere = np.bincount(labels, folds != folds[first][labels])
        untrained.append(first[(elsewhere == 0) & (folds[first] != NEVER_TESTED)])
    return np.unique(np.concatenate(untrained))


def _deal_whole(unit: np.ndarray, deal: Deal, rng: np.random.RandomState) -> np.ndarray:
    return rng.permutation(deal(unit.max() + 1))[unit]


def task_numbers(codes: np.ndarray) -> np.ndarray:
    """Number the distinct rows of (m, N) label codes from zero, in sorted order, without the grid."""
    shape = tuple((codes.max(axis=0) + 1).tolist())
    return np.unique(task_keys(codes, shape), return_inverse=True)[1]


def coded_rows(layout: DataLayout) -> Observations:
    """The training rows. What features they need is for the estimator to say."""
    return learn_schema(layout, allow_missing=True, allow_no_features=True).encode(layout)


def cell_mask(layout: DataLayout, chosen: np.ndarray) -> np.ndarray:
    """A mask over training rows as a mask shaped like y."""
    mask = np.zeros(layout.y.shape, bool)
    mask[layout.observed] = chosen
    return mask
