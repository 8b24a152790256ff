"""What the Bayesian estimators need to know of Dask partitions before they can code the rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tlmtl import backend
from tlmtl.cluster.partitions import Align, pieces_of
from tlmtl.data.classes import coded
from tlmtl.data.labels import lookup, union
from tlmtl.data.layout import DataLayout
from tlmtl.data.partitions import Piece
from tlmtl.data.schema import read_layout
from tlmtl.inference.tuning import BYTES_PER_ROW, BYTES_PER_TIME


def gathered(given: Piece) -> Piece:
    """For series. The model has a level for each of their times, so it is as large as they are."""
    import dask

    n_rows = pieces_of(given).total(_size, sum) or 0
    remedy = "Series are fitted on one machine. Fit fewer of them at a time, or their recent times, or sums by week."
    backend.require_memory(n_rows * (BYTES_PER_ROW + BYTES_PER_TIME), f"A fit of {n_rows:,} rows with `time`", remedy)
    return dict(zip(given, dask.compute(*given.values()), strict=True))


class Classes(NamedTuple):
    labels: pd.Index  # those that training rows have: in their order if there is one, and else sorted
    order: pd.Index | None

    @classmethod
    def of(cls, given: Piece, tasks: Any) -> Classes:
        return pieces_of(given).total(partial(cls._of_piece, tasks), cls._joined) or cls(pd.Index([]), None)

    def read(self, align: Align, piece: Piece) -> DataLayout:
        """With each class as its position among the `labels`."""
        target = coded(piece["y"], piece["X"])
        layout = align(**piece | {"y": target.y})
        positions = np.append(lookup(self.labels, target.classes), np.nan)
        return replace(layout, y=positions[np.nan_to_num(layout.y, nan=-1).astype(int)])

    @classmethod
    def _of_piece(cls, tasks: Any, piece: Piece) -> Classes | None:
        target = coded(piece["y"], piece["X"])
        layout = read_layout(tasks=tasks, **piece | {"y": target.y})
        used = np.unique(layout.at_rows(layout.y)).astype(int)
        return cls(target.classes[used], target.order) if len(used) else None

    @classmethod
    def _joined(cls, parts: list[Classes]) -> Classes:
        labels, order = union([part.labels for part in parts]), parts[0].order
        if any(not np.array_equal(part.order, order) for part in parts):  # type: ignore[arg-type]
            raise ValueError("The partitions of y have different ordered categories. Give it one CategoricalDtype.")
        return cls(labels if order is None else order[lookup(labels, order) >= 0], order)


def _size(piece: Piece) -> int:
    return int(np.size(piece["y"]))
