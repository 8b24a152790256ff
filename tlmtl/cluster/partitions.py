"""Training rows in Dask partitions: their schema, and functions of them that are merged on the workers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tlmtl import backend
from tlmtl.core.observations import Observations
from tlmtl.data import Schema, merge_schemas
from tlmtl.data.distinct import distinct_rows
from tlmtl.data.layout import DataLayout
from tlmtl.data.partitions import Piece, partitions, without_made_up_labels
from tlmtl.data.schema import read_layout
from tlmtl.posterior.tables import fingerprints

Align = Callable[..., DataLayout]  # of X and y, and by name of `sample_weight` and `groups`
Read = Callable[[Align, Piece], DataLayout]

_FAN_IN = 4


class Partitions(NamedTuple):
    """A `RowSource`. Each of the delayed `parts` is None if it has no rows."""

    parts: list[Any]

    def total(self, function: Callable[[Any], Any], merge: Callable[[list[Any]], Any], fan_in: int = _FAN_IN) -> Any:
        """Merged up a fixed tree, so that the order of finishing changes nothing. Its root is the driver."""
        import dask

        results = self.map(function).parts
        while len(results) > fan_in:
            batches = (results[start : start + fan_in] for start in range(0, len(results), fan_in))
            results = [dask.delayed(_merge_present)(merge, *batch) for batch in batches]
        return _merge_present(merge, *dask.compute(*results))

    def map(self, change: Callable[[Any], Any]) -> Partitions:
        """Under the caller's backend."""
        import dask

        # As one opaque node, the function and its arrays travel once to each worker and not once for each part.
        job = dask.delayed(partial(backend.Placement.current().call, change), name=None, pure=False, traverse=False)
        return Partitions([dask.delayed(_run)(job, part) for part in self.parts])

    def persisted(self) -> Partitions:
        """Kept by a cluster's workers, which can spill them to disk. The local scheduler would hold them all."""
        import dask
        from dask.base import get_scheduler

        has_client = type(getattr(get_scheduler(), "__self__", None)).__name__ == "Client"
        return Partitions(list(dask.persist(*self.parts))) if has_client else self

    def by_record(self) -> Partitions:
        import dask
        import dask.dataframe as dd

        like = self.total(_one_row, _first).take(np.zeros(0, int))
        frames = [dask.delayed(partial(_as_frame, like=like))(part) for part in self.parts]
        shuffled = dd.from_delayed(frames, meta=_as_frame(None, like)).shuffle("record", ignore_index=True)
        return Partitions(list(shuffled.to_delayed())).map(partial(_as_rows, like))


def coded_partitions(
    given: Piece, tasks: Any, read: Read, learn: Callable[[DataLayout], Schema]
) -> tuple[Schema, Partitions]:
    """From `fit`'s arguments, in one pass: the schema that all rows would give, and the rows, still delayed."""
    pieces = pieces_of(given)
    schema = pieces.total(partial(_schema_of, tasks, read, learn), merge_schemas) or merge_schemas([])
    return without_made_up_labels(schema, given["X"], given["y"]), pieces.map(partial(_rows_of, schema, read))


def pieces_of(given: Piece) -> Partitions:
    return Partitions(partitions(given)).map(_unless_empty)


def as_given(align: Align, piece: Piece) -> DataLayout:
    return align(**piece)


def _unless_empty(piece: Piece) -> Piece | None:
    return piece if np.size(piece["y"]) else None


def _schema_of(tasks: Any, read: Read, learn: Callable[[DataLayout], Schema], piece: Piece) -> Schema | None:
    layout = read(partial(read_layout, tasks=tasks), piece)
    return learn(layout) if layout.observed.any() else None


def _rows_of(schema: Schema, read: Read, piece: Piece) -> Observations:
    return schema.encode(read(schema.layout, piece))


def _run(job: Callable[[Any], Any], part: Any) -> Any:
    result = None if part is None else job(part)
    return None if isinstance(result, Observations) and not len(result) else result


def _merge_present(merge: Callable[[list[Any]], Any], *parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return backend.Placement().call(merge, present) if present else None


def _one_row(rows: Observations) -> Observations:
    return rows.take(np.zeros(1, int))


def _first(parts: list[Any]) -> Any:
    return parts[0]


def _as_frame(rows: Observations | None, like: Observations) -> pd.DataFrame:
    rows = like if rows is None else rows
    arrays = vars(rows) | {"inputs": rows.inputs[rows.record], "record": fingerprints(rows.inputs)[rows.record]}
    columns = {name: values for name, values in arrays.items() if np.ndim(values) == 1 and name != "shape"}
    for name in ("inputs", "codes"):
        columns |= {f"{name} {index}": column for index, column in enumerate(arrays[name].T)}
    return pd.DataFrame(columns)


def _as_rows(like: Observations, frame: pd.DataFrame) -> Observations:
    inputs, codes = (np.ascontiguousarray(frame.filter(like=name)) for name in ("inputs", "codes"))
    others = {name: frame[name].to_numpy() for name in ("y", "weight", "groups", "exposure") if name in frame}
    return Observations(*distinct_rows(inputs), codes, like.shape, **others)
