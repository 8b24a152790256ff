"""Validation that respects time."""

from __future__ import annotations

from typing import Any

import numpy as np

from tlmtl.data.features import Encoder
from tlmtl.data.layout import DataLayout
from tlmtl.parameters import check_count
from tlmtl.selection.splitters import Masks, Splitter


class RollingOrigin(Splitter):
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
        check_count("n_splits", n_splits)
        if horizon is not None:
            check_count("horizon", horizon)
        self.time = time
        self.n_splits = n_splits
        self.horizon = horizon

    def row_splits(self, layout: DataLayout, fallback_state: Any = None) -> list[Masks]:
        times, rank = np.unique(row_times(layout), return_inverse=True)
        horizon = self.horizon or max(len(times) // (3 * self.n_splits), 1)
        if (first := len(times) - self.n_splits * horizon) < 2:
            raise ValueError(
                f"{self.n_splits} test(s) of {horizon} time(s) leave fewer than 2 of the {len(times)} times to train "
                "on. Use fewer splits, or a shorter horizon."
            )
        origins = range(first, len(times), horizon)
        return [(rank < origin, (origin <= rank) & (rank < origin + horizon)) for origin in origins]


def row_times(layout: DataLayout) -> np.ndarray:
    """The time of each training row as a number, for a layout that was read with one."""
    assert layout.clock
    features, row = layout.used_features
    times = features.only(layout.clock.feature)
    numbers = Encoder.learn(times, allow_missing=True).encode(times)[row, 0]
    layout.clock.up_to(numbers)  # refuses a missing time
    return np.asarray(numbers)
