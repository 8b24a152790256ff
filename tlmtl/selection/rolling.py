"""Validation that respects time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from tlmtl.data.features import Encoder
from tlmtl.data.layout import DataLayout
from tlmtl.data.schema import read_layout
from tlmtl.selection.splitters import cell_mask, with_some_target


class RollingOrigin(BaseCrossValidator):
    """Train on all times up to an origin, and test on the next few: how well is the future predicted?

    The last split ends at the last time, and each earlier one a horizon before the next.

    Parameters
    ----------
    time : str or int
        The column, index level or coordinate that is time.
    n_splits : int
        The number of origins.
    horizon : int, optional
        The number of distinct times in each test. By default the tests together take the last third.
    """

    def __init__(self, time: Any, *, n_splits: int = 3, horizon: int | None = None) -> None:
        for name, value in (("n_splits", n_splits), ("horizon", 1 if horizon is None else horizon)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise ValueError(f"{name} must be an integer of at least 1, not {value!r}.")
        self.time = time
        self.n_splits = n_splits
        self.horizon = horizon

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of origins."""
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (train, test) row numbers, as scikit-learn does. Rows without a target are in neither."""
        layout = read_layout(X, with_some_target(X, y, None), None, time=self.time)
        for parts in self.row_splits(layout):
            train, test = (np.unique(layout.row_samples[part]) for part in parts)
            if np.isin(test, train).any():
                raise ValueError("The times do not run along the first dimension of y. Use split_cells.")
            yield train, test

    def split_cells(self, X: Any, y: Any, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (train, test) boolean masks shaped like y, for `subset`. Unobserved cells are in neither."""
        layout = read_layout(X, y, None, time=self.time)
        for train, test in self.row_splits(layout):
            yield cell_mask(layout, train), cell_mask(layout, test)

    def row_splits(self, layout: DataLayout) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Masks over the training rows."""
        times, rank = np.unique(row_times(layout), return_inverse=True)
        horizon = self.horizon or max(len(times) // (3 * self.n_splits), 1)
        if (first := len(times) - self.n_splits * horizon) < 2:
            raise ValueError(
                f"{self.n_splits} test(s) of {horizon} time(s) leave fewer than 2 of the {len(times)} times to train "
                "on. Use fewer splits, or a shorter horizon."
            )
        for origin in range(first, len(times), horizon):
            yield rank < origin, (origin <= rank) & (rank < origin + horizon)


def row_times(layout: DataLayout) -> np.ndarray:
    """The time of each training row as a number, for a layout that was read with one."""
    assert layout.clock
    features, row = layout.used_features
    times = features.only(layout.clock.feature)
    numbers = Encoder.learn(times, allow_missing=True).encode(times)[row, 0]
    layout.clock.up_to(numbers)  # refuses a missing time
    return np.asarray(numbers)
