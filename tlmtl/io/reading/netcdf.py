"""A netCDF file as a table, with one row for each cell of its grid."""

import math
import warnings
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tlmtl.io.reading.layout import check_names, chunk_length
from tlmtl.io.reading.options import ReadOptions, TableError, check_width, find_column, match_key, tidy
from tlmtl.text import quote

if TYPE_CHECKING:
    import xarray as xr


def read_netcdf(path: Path, options: ReadOptions, engine: str) -> Iterator[pd.DataFrame]:
    """A feature dimension is spread over columns."""
    import xarray as xr

    with xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as dataset:
        if str(dataset.attrs.get("library")) == "tlmtl":
            raise TableError("This is a saved model, not data. The model comes first: tlmtl predict MODEL DATA.")
        dataset = dataset.drop_vars(_boundaries(dataset, options), errors="ignore")
        dims = _row_dimensions(dataset, options)
        columns = _columns(dataset, dims)
        if not dims or not columns:
            raise TableError("The file has no variable with a dimension.")
        features = [variable for name, variable in dataset.data_vars.items() if not _is_target(name, options)]
        task_dims = [dim for dim in dims if features and not any(dim in variable.dims for variable in features)]
        if all(name in map(str, dims) or _is_target(name, options) for name in columns):  # a bare tensor
            task_dims = dims
        sizes = {dim: dataset.sizes[dim] for dim in dims}
        step = chunk_length(len(columns) * math.prod(list(sizes.values())[1:]))

        def flatten(start: int) -> pd.DataFrame:
            part = {dims[0]: slice(start, start + step)}
            shape = {**sizes, dims[0]: min(step, sizes[dims[0]] - start)}
            variables = {name: variable.isel(part, missing_dims="ignore") for name, variable in columns.items()}
            frame = pd.DataFrame(
                {name: _decode(name, v).set_dims(shape).values.ravel() for name, v in variables.items()}
            )
            frame.attrs = {"dims": [tidy(str(d)) for d in dims], "task_dims": [tidy(str(d)) for d in task_dims]}
            return frame

        yield from map(flatten, range(0, max(1, sizes[dims[0]]), step))


def _boundaries(dataset: "xr.Dataset", options: ReadOptions) -> list[str]:
    """The variables that give the edges of a coordinate's cells. They are no data, unless they are asked for."""
    names = [
        str(v.attrs[key]) for v in dataset.variables.values() for key in ("bounds", "climatology") if key in v.attrs
    ]
    return [name for name in names if not any(asked.partition("[")[0] == name for asked in options.names)]


def _decode(name: str, variable: "xr.Variable") -> "xr.Variable":
    """By the CF conventions. Times come after the fills, which are no dates."""
    import xarray as xr

    from tlmtl.data.conventions import decoded

    array = xr.DataArray(variable, name=name)
    array.encoding = variable.encoding
    variable = decoded(array).variable
    unit, _, origin = str(variable.attrs.get("units", "")).partition(" since ")
    if not origin or variable.dtype.kind not in "iuf":
        return variable
    try:
        if months := {"month": 1, "year": 12}.get(unit.lower().removesuffix("s")):  # xarray knows no length for them
            return variable.copy(data=_months_since(pd.Timestamp(origin), months * variable.to_numpy()))
        with warnings.catch_warnings(action="ignore"):  # of dates that only cftime can hold
            return xr.decode_cf(xr.Dataset({"time_": variable}), decode_timedelta=False)["time_"].variable.load()
    except (ValueError, OverflowError):
        warnings.warn(
            f"{quote(name)} is read as numbers: no dates follow from {quote(variable.attrs['units'])}.", stacklevel=2
        )
        return variable


def _months_since(origin: pd.Timestamp, months: np.ndarray) -> np.ndarray:
    """Calendar months, and a fraction of one as that share of 30 days."""
    distinct, position = np.unique(months, return_inverse=True)
    dates = [
        origin + pd.DateOffset(months=int(one // 1)) + pd.Timedelta(days=30 * (one % 1)) if np.isfinite(one) else pd.NaT
        for one in distinct
    ]
    return np.asarray(pd.to_datetime(dates, utc=True).tz_localize(None).to_numpy()[position].reshape(months.shape))


def _is_target(name: Hashable, options: ReadOptions) -> bool:
    return match_key(str(name)) in map(match_key, options.targets)


def _row_dimensions(dataset: "xr.Dataset", options: ReadOptions) -> list[Hashable]:
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    if options.targets:
        targets = [variables[find_column(name, list(variables))] for name in options.targets]
        return list(dict.fromkeys(dim for target in targets for dim in target.dims))
    widest_first = sorted(dataset.data_vars.values(), key=lambda variable: -variable.ndim)
    dims = dict.fromkeys([*(dim for variable in widest_first for dim in variable.dims), *dataset.dims])
    if not options.names:
        return [dim for dim in dims if dim not in ("feature", "features")]
    # A dimension makes rows if an expected column lies along it.
    needed = {dim for name, v in variables.items() if options.count_names([name]) for dim in v.dims}
    needed |= {dim for dim in dims if options.count_names([dim])}
    for name, variable in dataset.data_vars.items():
        for dim in variable.dims:
            if options.count_names(_column_names(dataset, name, dim)):
                needed |= set(variable.dims) - {dim}
    return [dim for dim in dims if dim in needed or not needed]


def _columns(dataset: "xr.Dataset", dims: list[Hashable]) -> dict[str, "xr.Variable"]:
    columns = [(str(dim), dataset[dim].variable) for dim in dims]
    for name, variable in dataset.variables.items():
        others = [dim for dim in variable.dims if dim not in dims]
        if name in dims or len(others) == variable.ndim:
            continue
        if not others:
            columns.append((str(name), variable))
        elif len(others) == 1:
            check_width(dataset.sizes[others[0]])
            names = _column_names(dataset, name, others[0])
            columns += [(label, variable.isel({others[0]: i})) for i, label in enumerate(names)]
    check_names([name for name, _ in columns])
    return dict(columns)


def _column_names(dataset: "xr.Dataset", name: Hashable, dim: Hashable) -> list[str]:
    """The dimension's labels where they are names and only this variable has them, else ``name[label]``."""
    labels = dataset[dim].values
    alone = sum(dim in variable.dims for variable in dataset.data_vars.values()) == 1
    texts = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]
    return texts if alone and labels.dtype.kind in "OSTU" else [f"{name}[{text}]" for text in texts]
