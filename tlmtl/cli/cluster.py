"""`tlmtl fit --scheduler`: Parquet data stays in its partitions, and only counts and a test sample come back."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from tlmtl.cli.console import say
from tlmtl.cli.roles import MISSING_LABEL, RoleFlags, Roles
from tlmtl.cli.training import Training, checked_target, describe_columns
from tlmtl.estimators.bayesian_base import BayesianEstimator
from tlmtl.estimators.tensor_lssvr import TensorLSSVR
from tlmtl.io.extras import require
from tlmtl.io.reading import naming_file, read_chunks
from tlmtl.io.reading.cells import as_cell
from tlmtl.io.reading.options import ReadOptions, TableError, tidy
from tlmtl.io.reading.parquet import is_parquet, parquet_dataset, parquet_frame
from tlmtl.text import plural, quote, table

_MAX_HELD_OUT = 200_000  # rows, since they are scored here
_CONNECT_SECONDS = 10
_PIECE_BYTES = 2**28


@contextmanager
def connected(address: str, model: Any) -> Iterator[None]:
    if not isinstance(model, TensorLSSVR | BayesianEstimator):
        others = "bayesian" if is_classifier(model) else "bayesian or --estimator tensor"
        raise ValueError(
            f"{type(model).__name__} needs all rows in memory. Pass --estimator {others}, or leave out --scheduler."
        )
    require("--scheduler", "dask", "parquet")
    if address == "local":
        yield
        return
    from distributed import Client

    if not re.fullmatch(r"(\w+://)?\S+:\d+", address):
        raise ValueError(f"--scheduler takes an address such as tcp://host:8786, or the word local; got {address!r}.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except OSError as error:
        raise OSError(f"No Dask scheduler answers at {address}. Start one, or pass --scheduler local.") from error
    with client:
        if not client.nthreads():
            raise OSError(f"The scheduler at {address} has no workers. Start some with: dask worker {address}")
        yield


def read_partitions(path: Path, options: ReadOptions, flags: RoleFlags, model: Any) -> Training:
    """Columns keep their Parquet types, and their roles are judged on the first rows."""
    import dask
    import dask.dataframe as dd
    from pyarrow.types import is_decimal, is_primitive, is_temporal

    path, is_bayesian = path.expanduser(), isinstance(model, BayesianEstimator)
    if flags.time:
        raise ValueError("With --time, all series are fitted on one machine. Leave out --scheduler.")
    with naming_file(path):
        if options != ReadOptions():
            raise TableError(
                "With --scheduler, columns keep their Parquet types. Leave out --join and the flags for reading files."
            )
        if not path.is_dir() and not is_parquet(path):
            raise TableError("--scheduler needs a Parquet file, or a folder of them.")
        sample = next(filter(len, read_chunks(path, ReadOptions(totals="keep"))), None)
        if sample is None:
            raise TableError("The table has no rows.")
        roles = Roles.assign(flags, sample)
        sample = sample.astype(dict.fromkeys(roles.labels, "string"))
        roles.drop_useless_features(sample, is_sample=True)
        for name in [] if flags.has_classes else [*roles.targets, *roles.exposures]:
            if pd.api.types.infer_dtype(sample[name]) in ("string", "categorical"):
                raise TableError(f"{quote(name)} holds text. With --scheduler, it must be stored as numbers.")

    dataset, used = parquet_dataset(path), [*roles.keys, *roles.features, *roles.targets, *roles.exposures]
    fields = {tidy(field.name): field for field in dataset.schema if tidy(field.name) in used}
    labels = [name for name in used if name in roles.labels or (flags.has_classes and name in roles.targets)]
    others = {name: field.type for name, field in fields.items() if name not in (*roles.keys, *labels)}
    numbers = [
        name for name, kind in others.items() if is_decimal(kind) or (is_primitive(kind) and not is_temporal(kind))
    ]
    read = partial(_read_piece, dataset.schema, [field.name for field in fields.values()], labels, numbers)
    rows = dd.from_map(read, list(_pieces(dataset)), enforce_metadata=False)[used]
    for name in roles.features if is_bayesian else []:
        if name not in numbers and sample[name].dtype.kind == "O":
            rows[name] = rows[name].astype("string").fillna(MISSING_LABEL)
    for name in roles.targets if flags.ordered_classes else []:
        like = pd.Series(name=name, dtype=pd.CategoricalDtype(flags.ordered_classes, ordered=True))
        rows[name] = rows.map_partitions(checked_target, name, None, flags, meta=like)
    needed = [*roles.keys, *roles.exposures, *([] if is_bayesian else roles.features)]
    kept = rows.dropna(subset=roles.targets, how="all").dropna(subset=needed)
    n_read, n_kept = map(int, dask.compute(rows.shape[0], kept.shape[0]))

    say(f"Read {plural(n_read, 'row')} from {path}, in {plural(rows.npartitions, 'partition')}.")
    columns = describe_columns(roles, sample, is_sample=True, needs_features=not is_bayesian)
    say(table(columns, indent="  "))
    if n_kept < n_read:
        other = "an exposure" if is_bayesian else "a feature"
        say(f"Dropped {plural(n_read - n_kept, 'row')}: a gap in a target, a label or {other}.")
    return Training(kept, roles, n_kept, columns, needs_features=not is_bayesian)


def _pieces(dataset: Any) -> Iterator[Any]:
    """Each file, or runs of its row groups if it is large."""
    for file in dataset.get_fragments():
        ends = np.cumsum([group.total_byte_size for group in file.row_groups]) // _PIECE_BYTES
        yield from (file.subset(row_group_ids=np.flatnonzero(ends == end).tolist()) for end in np.unique(ends))


def _read_piece(schema: Any, names: list[str], labels: list[str], numbers: list[str], piece: Any) -> pd.DataFrame:
    """Typed here, since Dask would turn numbers with gaps into text. Labels are spelled as the reader spells them."""
    start = sum(piece.metadata.row_group(i).num_rows for i in range(piece.row_groups[0].id))
    frame = parquet_frame(piece.to_table(schema=schema, columns=names), piece, start).rename(columns=tidy)
    for name in labels:
        codes, values = pd.factorize(frame[name])
        frame[name] = pd.array([*(str(as_cell(value)) for value in values), None], "string")[codes]
    return frame.astype(dict.fromkeys(numbers, float))


def hold_out(data: Training, share: float, seed: int) -> tuple[Any, pd.DataFrame] | None:
    """Lazy training rows and test rows in memory, by a hash of each row or group, which no partitioning changes."""
    if share == 0 or data.n_rows == 0:
        return None
    columns = [data.roles.group] if data.roles.group else list(data.rows.columns)
    share = min(share, _MAX_HELD_OUT / data.n_rows)
    train, test = (
        data.rows.map_partitions(_one_side, columns, share, seed, is_test, meta=data.rows._meta)
        for is_test in (False, True)
    )
    test = test.compute().reset_index(drop=True)
    return (train, test) if 0 < len(test) < data.n_rows else None


def _one_side(rows: pd.DataFrame, columns: list[str], share: float, seed: int, is_test: bool) -> pd.DataFrame:
    hashes = pd.util.hash_pandas_object(rows[columns], index=False).to_numpy()
    return rows[(pd.util.hash_array(hashes + seed) < share * 2.0**64) == is_test]
