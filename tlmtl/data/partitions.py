"""Dask collections as lists of delayed in-memory pieces, and predictions on them as lazy collections."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.alignment import indexes_of, is_lazy, match
from tlmtl.data.grids import Labelled, guess_feature_dim
from tlmtl.data.layout import Axis
from tlmtl.data.schema import Schema
from tlmtl.text import joined

Piece = dict[str, Any]  # the arguments of a `fit` by name, such as X and y, for all rows or some


def partitions(given: Piece) -> list[Any]:
    """Delayed pieces that together hold every cell once. Nothing is computed."""
    import dask

    arrays = {name: value for name, value in given.items() if isinstance(value, Labelled) or np.ndim(value)}
    if isinstance(X := given["X"], Labelled) or X is None:
        arrays = {"X": xr.Dataset(), "y": given["y"]} | arrays
        pieces = _xarray_pieces(arrays)
    else:
        for name, value in (arrays := {"X": X, "y": given["y"]} | arrays).items():
            if not is_lazy(value) or isinstance(value, Labelled) or _is_frame(value) != _is_frame(X):
                raise TypeError(
                    f"{name} is a {type(value).__name__}, which cannot be matched to the partitions of the rest. "
                    f"Take {joined(list(arrays))} from one Dask DataFrame, or make them all Dask arrays or DataArrays."
                )
        pieces = _frame_pieces(arrays) if _is_frame(X) else _array_pieces(list(arrays.values()))
    names = {name: value for name, value in given.items() if name not in arrays}
    return [dask.delayed(partial(_piece, names, list(arrays)))(*piece) for piece in pieces]


def _piece(others: Piece, names: list[str], *arrays: Any) -> Piece:
    return others | dict(zip(names, arrays, strict=True))


def _is_frame(collection: Any) -> bool:
    return hasattr(collection, "divisions")


def _frame_pieces(given: dict[str, Any]) -> list[tuple[Any, ...]]:
    X = given["X"]
    for name, frame in given.items():
        if frame.known_divisions and X.known_divisions and frame.divisions != X.divisions:
            if frame.divisions[0] < X.divisions[0] or frame.divisions[-1] > X.divisions[-1]:
                raise ValueError(f"The index of {name} reaches beyond that of X. Select the same rows of both.")
            given[name] = frame.repartition(divisions=X.divisions, force=True)
        elif frame.npartitions != X.npartitions:
            raise ValueError(
                f"X has {X.npartitions} partitions and {name} has {frame.npartitions}. "
                "Take both from one Dask DataFrame, or set an index so that their divisions are known."
            )
    # Optimised apart, a narrow frame's partitions would be fused and no longer pair up with a wide one's.
    return list(zip(*(frame.to_delayed(optimize_graph=False) for frame in given.values()), strict=True))


def _array_pieces(arrays: list[Any]) -> list[tuple[Any, ...]]:
    lengths = [array.shape[0] for array in arrays]
    if len(set(lengths)) > 1 or np.isnan(lengths).any():
        raise ValueError(f"X and y must have the same, known number of rows; got {lengths}. See compute_chunk_sizes().")
    rows = arrays[0].chunks[0]
    blocks = (array.rechunk((rows, *array.shape[1:])).to_delayed().ravel() for array in arrays)
    return list(zip(*blocks, strict=True))


def _xarray_pieces(given: Piece) -> list[tuple[Any, ...]]:
    X, y, *_ = arrays = list(given.values())
    if odd := [name for name, array in given.items() if name != "X" and not isinstance(array, xr.DataArray)]:
        raise TypeError(f"With Dask-backed xarray data, {joined(odd)} must be DataArrays too.")
    # Positions restart in every piece, so a dimension without labels gets them first.
    labels = {dim: np.arange(size) for dim, size in y.sizes.items()} | indexes_of(X) | indexes_of(y)
    for number, (name, array) in enumerate(given.items()):
        own = indexes_of(array)
        for dim in set(array.dims) & set(y.dims):
            if dim in own and dim in y.indexes:
                positions = match(own[dim], labels[dim], name, f"dimension {dim!r}")
                array = array if positions is None else array.isel({dim: positions})
            elif array.sizes[dim] != y.sizes[dim]:
                raise ValueError(f"{name} and y differ in length along {dim!r}. Label it on both sides.")
            elif dim not in own:
                array = array.assign_coords({dim: (dim, pd.Index(labels[dim]).to_flat_index())})
        arrays[number] = array
    chunks = {**arrays[1].unify_chunks().chunksizes, **arrays[0].unify_chunks().chunksizes}
    cuts = {dim: _slices(chunks[dim]) for dim in y.dims if dim in chunks}
    return [
        tuple(array.isel(dict(zip(cuts, where, strict=True)), missing_dims="ignore") for array in arrays)
        for where in itertools.product(*cuts.values())
    ]


def without_made_up_labels(schema: Schema, X: Any, y: Any) -> Schema:
    """The partitions' merged schema, less the labels that were made up for task axes that had none."""
    if not isinstance(y, xr.DataArray):
        return schema
    indexes = ({} if X is None else indexes_of(X)) | indexes_of(y)
    axes = (
        axis if axis.coordinates or axis.name in indexes else Axis(axis.name, pd.RangeIndex(y.sizes[axis.name]), False)
        for axis in schema.form.axes
    )
    return replace(schema, form=replace(schema.form, axes=tuple(axes)))


def _slices(sizes: tuple[int, ...]) -> list[slice]:
    return [slice(start, stop) for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def lazy_prediction(X: Any, predict: Callable[[Any], Any], probe: Callable[[Any], Any], schema: Schema) -> Any:
    """`predict` over the partitions of X. `probe` gets a piece with few rows or none, to show the output's layout."""
    if isinstance(X, Labelled):
        return _lazy_xarray(X, predict, probe, schema)
    if _is_frame(X):
        return X.map_partitions(predict, meta=probe(X._meta))
    first, whole_rows = probe(X[:1].compute()), X.rechunk({1: -1})  # scikit-learn refuses an array of no rows
    columns = tuple((size,) for size in first.shape[1:])
    layout = {"chunks": (whole_rows.chunks[0], *columns), "drop_axis": [] if columns else [1]}
    layout |= {"new_axis": list(range(2, first.ndim))}
    return whole_rows.map_blocks(predict, meta=np.empty((0,) * first.ndim, first.dtype), **layout)


def _lazy_xarray(X: Labelled, predict: Callable[[Any], Any], probe: Callable[[Any], Any], schema: Schema) -> Any:
    import dask.array

    feature_dim = None if isinstance(X, xr.Dataset) else guess_feature_dim(X, schema.dims, schema.feature_dim)
    # Task dimensions stay whole, so that labels given by position keep their meaning.
    whole = [dim for dim in X.dims if dim == feature_dim or (dim in schema.dims and dim not in X.indexes)]
    X = X.unify_chunks().chunk(dict.fromkeys(whole, -1))
    samples = [dim for dim in X.dims if dim != feature_dim and dim not in schema.dims]
    empty = probe(X.isel(dict.fromkeys(samples, slice(0))).compute())
    chunks = [X.chunksizes.get(dim, (size,)) if dim in X.dims else (size,) for dim, size in empty.sizes.items()]
    template = xr.DataArray(dask.array.empty(list(map(sum, chunks)), chunks=chunks, dtype=empty.dtype), dims=empty.dims)
    values = xr.map_blocks(partial(_unlabelled, predict), _without_multiindexes(X), template=template)
    values = values.assign_coords(empty.coords.to_dataset().drop_dims(samples, errors="ignore").coords)
    values = values.assign_coords(X.coords.to_dataset().drop_dims([feature_dim], errors="ignore").coords)
    return values.rename(empty.name).assign_attrs(empty.attrs)


def _unlabelled(predict: Callable[[Any], Any], X: Labelled) -> xr.DataArray:
    return xr.DataArray(predict(X).variable)


def _without_multiindexes(X: Labelled) -> Any:
    """The same labels as plain coordinates, since `map_blocks` cannot cut a MultiIndex."""
    stacked = {dim: index for dim, index in indexes_of(X).items() if isinstance(index, pd.MultiIndex)}
    tuples = {dim: (dim, index.to_flat_index()) for dim, index in stacked.items()}
    return X.reset_index(list(stacked)).assign_coords(tuples)
