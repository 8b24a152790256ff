"""`tlmtl predict`: a file's rows with their predictions, a chunk at a time."""

import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from tqdm import tqdm

import tlmtl
from tlmtl.cli.console import say
from tlmtl.cli.roles import MISSING_LABEL, find_columns, split_names
from tlmtl.cli.totals import write_totals
from tlmtl.data.times import as_times
from tlmtl.data.zones import in_zone, on_wall_clock, utc_offsets
from tlmtl.io.reading import naming_file, read_chunks
from tlmtl.io.reading.cells import as_cell
from tlmtl.io.reading.columns import ColumnParser, Kind
from tlmtl.io.reading.joins import Joins, file_and_key
from tlmtl.io.reading.options import (
    CELLS_PER_CHUNK,
    MISSING_WORDS,
    ReadOptions,
    TableError,
    columns_in,
    find_column,
    match_key,
    tidy,
)
from tlmtl.io.writing import check_output, keeps_types, write_table
from tlmtl.report.account import CONSTANT, account_of
from tlmtl.text import listing, plural, quote

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d+)?)?")
_OTHER_UNITS = 10  # how far past the sizes seen in training a column must lie to be pointed out


def predict_file(
    model_path: Path,
    path: Path,
    options: ReadOptions,
    out: Path | None,
    level: float,
    quantiles: str,
    sum_by: str,
    on_unseen: str | None,
) -> None:
    if out is not None:
        check_output(out, model_path, path, *(file_and_key(typed)[0] for typed in options.join))
    model = tlmtl.load(model_path)
    model.set_params(on_unseen=on_unseen or model.on_unseen)
    predictor = Predictor(model, level, _parse_quantiles(quantiles))
    if sum_by:
        if not hasattr(model, "predict_totals"):
            raise ValueError(f"A {type(model).__name__} has no totals. Fit numbers with the bayesian estimator.")
        if quantiles:
            raise ValueError("--quantiles is for rows, and --sum-by for totals. Set the totals' interval with --level.")
        with naming_file(path):
            X, keys = predictor.with_keys(path, options, sum_by)
        write_totals(model, X, keys, level, out)
        return
    with naming_file(path):
        write_table(predictor.annotate(path, options, parsed=keeps_types(out)), out)
    if gaps := predictor.first_gaps:
        warnings.warn(
            f"No prediction for {plural(predictor.n_skipped, 'row')} (the first is row {min(gaps.values())}): "
            f"a gap in {listing(gaps)}, which only the bayesian estimator accepts.",
            stacklevel=2,
        )
    if out is not None:
        say(f"Wrote {plural(predictor.n_rows, 'row')} to {out}.")


class _Chunk(NamedTuple):
    cells: pd.DataFrame  # as typed, with those of the joined files
    table: pd.DataFrame  # the model's columns, parsed
    X: pd.DataFrame  # the same, with the model's names and labels
    labels: list[str]
    times: list[str]
    joined: list[str]


class Predictor:
    """Finds a model's columns in a file. The model says what each must hold, so a small file is read like a large."""

    def __init__(self, model: Any, level: float, quantiles: list[float]) -> None:
        if quantiles and not hasattr(model, "predict_quantiles"):
            raise ValueError(f"A {type(model).__name__} has no quantiles. Fit numbers with the bayesian estimator.")
        self.model, self.level, self.quantiles, self.n_rows = model, level, quantiles, 0
        self.n_skipped, self.first_gaps = 0, dict[Any, int]()  # rows without a prediction; each column's first
        self.schema = schema = model._fitted_schema
        form, encoder = schema.form, schema.encoder
        if not encoder.named:
            raise ValueError("The model was fitted on features without names, so no column can be matched to them.")
        self.time = {schema.clock.feature: schema.clock.name} if schema.clock else {}
        task_keys = form.task_keys if form.kind == "table" else schema.dims if schema.has_tasks else ()
        self.tasks = list(task_keys)
        self.groups = list(form.group_keys) if len(form.group_keys) == 1 else []
        self.features = [name for name in encoder.columns if name != CONSTANT]
        exposure = getattr(model, "exposure_", None)
        self.exposures = [exposure] if isinstance(exposure, str) else []

        labels = dict(zip(self.tasks, schema.labels, strict=False)) | dict.fromkeys(self.groups, schema.group_labels)
        self.kinds: dict[Any, Kind] = dict.fromkeys(self.features + self.exposures, "number")
        for encoding in encoder.encodings:
            name = encoder.columns[encoding.position]
            self.kinds[name] = "date" if encoding.kind == "date" else "text"
            if encoding.categories is not None:
                labels[name] = encoding.categories
        if schema.clock and schema.clock.kind == "date":
            self.kinds[schema.clock.feature] = "time"  # ISO text if it holds dates, and else perhaps quarters
        sizes, self.joined = account_of(model).get("sizes", {}), account_of(model).get("joined", [])
        self.sizes = {name: sizes[name] for name, kind in self.kinds.items() if kind == "number" and name in sizes}
        # A model fitted in Python may have labels of any type. A file has their text.
        self.labels = {name: {_text(label): label for label in known} for name, known in labels.items()}
        for name, texts in self.labels.items():
            self.kinds[name] = "date label" if all(map(_ISO_DATE.fullmatch, texts)) else "text"

    def annotate(self, path: Path, options: ReadOptions, *, parsed: bool) -> Iterator[pd.DataFrame]:
        """Yield the file's cells, as typed or with the features `parsed`, and the predictions after them."""
        for chunk in self._read(path, options):
            cells, results = chunk.cells, self._predict(chunk.X)
            if parsed:
                cells = cells.assign(**chunk.table.drop(columns=chunk.labels + chunk.times))
            output = pd.concat([cells := cells.drop(columns=chunk.joined), _renamed(results, cells.columns)], axis=1)
            output.attrs = {"labels": chunk.labels, "dims": chunk.cells.attrs.get("dims")}
            self.n_rows += len(cells)
            yield output

    def with_keys(self, path: Path, options: ReadOptions, typed: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """All rows as the model takes them, and the `typed` columns as labels. Joint draws need the rows together."""
        inputs, keys, parser = [], [], None
        for chunk in self._read(path, options, typed):
            names = find_columns(typed, list(chunk.cells.columns))
            parser = parser or ColumnParser(options, {name: "label" for name in names if name not in chunk.table})
            keys.append(pd.concat([chunk.table, parser.parse(chunk.cells)], axis=1)[list(dict.fromkeys(names))])
            inputs.append(chunk.X.rename(columns=self.time))
        table = pd.concat(keys, ignore_index=True)
        for name in table.columns.intersection(chunk.times):
            if table[name].astype(str).str.fullmatch(_ISO_DATE.pattern).all():
                table[name] = pd.to_datetime(table[name], format="ISO8601")
        table.attrs = {"labels": [name for name in table if table[name].dtype.kind == "O"]}
        return pd.concat(inputs, ignore_index=True), table

    def _read(self, path: Path, options: ReadOptions, more: str = "") -> Iterator[_Chunk]:
        """`more` names other columns that hold labels."""
        known = {str(name): texts for name, texts in self.labels.items()}
        names = [str(self.time.get(name, name)) for name in self.kinds]
        others = [name for name in split_names(more) if not columns_in([name], names)]
        keys = list(map(str, [*self.tasks, *self.groups, *self.time.values(), *others]))
        options = replace(options, names=names + others, texts=[*known, *others], keys=keys, known_labels=known)
        joins = Joins(options)
        chunks = map(joins.attach, chain.from_iterable(map(self._for_every_task, read_chunks(path, options))))
        first = next(chunks)
        present = set(map(match_key, first.columns))
        needed = [name for name in self.kinds if name not in self.groups or match_key(str(name)) in present]
        columns = {name: self._column(name, list(first.columns), len(options.join)) for name in needed}
        known = {columns[name]: texts for name, texts in self.labels.items() if name in columns}
        kinds, options = {columns[name]: self.kinds[name] for name in columns}, replace(options, known_labels=known)

        with tqdm(unit=" rows", disable=not sys.stderr.isatty(), delay=1, leave=False) as progress:
            for cells in chain([first], chunks):
                times = {columns[name]: on_wall_clock(cells[columns[name]]) for name in self.time}
                table = joins.parse(cells.assign(**times), kinds, options)
                X = self._inputs(table[list(columns.values())].set_axis(list(columns), axis=1))
                for name in self.time:
                    X[name] = self._with_offsets(X[name], cells[columns[name]])
                joined = [name for file in joins.files for name in file.cells]
                yield _Chunk(cells, table, X, list(known), list(times), joined)
                progress.update(len(cells))

    def _with_offsets(self, wall: pd.Series, written: pd.Series) -> pd.Series:
        """The times with the offsets that were taken off for parsing. A model without a zone goes by the wall clock."""
        clock = self.schema.clock
        if clock.zone is None or (offsets := utc_offsets(written)) is None:
            return wall
        return in_zone(as_times(wall, clock.name), offsets, clock.zone)

    def _column(self, name: Any, columns: list[str], n_joined: int) -> str:
        try:
            return find_column(str(self.time.get(name, name)), columns)
        except TableError as error:
            if n_joined < len(self.joined):
                flags = " ".join(f"--join {file}" for file in self.joined)
                raise TableError(
                    f"There is no column {quote(name)}. The model was fitted with {flags}; pass that here too."
                ) from error
            raise

    def _for_every_task(self, cells: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """A grid that lacks a task dimension is predicted for all its labels, as in Python."""
        present = set(map(match_key, cells.columns))
        absent = [name for name in self.tasks if match_key(str(name)) not in present]
        if "dims" not in cells.attrs or not absent:
            yield cells
            return
        tasks = pd.MultiIndex.from_product([list(self.labels[name].values()) for name in absent], names=absent)
        step = max(1, CELLS_PER_CHUNK // (len(tasks) * cells.shape[1]))
        for start in range(0, max(1, len(cells)), step):
            part = cells.iloc[start : start + step]
            crossed = part.merge(tasks.to_frame(index=False), how="cross")
            crossed.index += start * len(tasks) + 1
            crossed.attrs = {"dims": cells.attrs["dims"] + absent}
            yield crossed

    def _warn_of_other_units(self, X: pd.DataFrame) -> None:
        """25 for 25%, or 1.500 for 1500, reads well in either file and is wrong only between them."""
        for name, (least, greatest) in list(self.sizes.items()):
            size = X[name][X[name].abs() > 0].abs().median()
            if size > greatest * _OTHER_UNITS or (size < least / _OTHER_UNITS and least >= 1):
                del self.sizes[name]
                warnings.warn(
                    f"The numbers in {quote(name)} are near {size:g} in size, but were {least:g} to {greatest:g} in "
                    "training. Check the unit, any percent signs, and --decimal.",
                    stacklevel=2,
                )

    def _inputs(self, X: pd.DataFrame) -> pd.DataFrame:
        self._warn_of_other_units(X)
        for name in set(X.columns) & set(self.labels):
            is_blank_a_label = name not in self.features or MISSING_LABEL in self.labels[name]  # if only an unseen one
            texts = X[name].fillna(MISSING_LABEL) if is_blank_a_label else X[name]
            if MISSING_LABEL in self.labels[name]:
                words = [text for text in set(texts).difference(self.labels[name]) if text.lower() in MISSING_WORDS]
                texts = texts.mask(texts.isin(words), MISSING_LABEL)
            X[name] = pd.Series([self.labels[name].get(text, text) for text in texts], X.index, dtype=object)
        if CONSTANT in self.schema.encoder.columns:
            X[CONSTANT] = 1.0
        return X

    def _predict(self, X: pd.DataFrame) -> pd.DataFrame:
        gaps = X[[] if self.schema.allow_missing else self.features].isna()
        usable = ~gaps.any(axis=1).to_numpy(bool)
        self.n_skipped += int((~usable).sum())
        for name in gaps.columns[gaps.any()]:
            self.first_gaps.setdefault(name, gaps[name].idxmax())

        suffixes = [f"_{label}" for label in self.schema.form.axes[0].labels] if self.schema.form.is_wide else [""]
        results = self._outputs(X[usable].rename(columns=self.time), len(suffixes))
        columns = {name + suffix: values[:, i] for i, suffix in enumerate(suffixes) for name, values in results.items()}
        return pd.DataFrame(columns, X.index[usable]).reindex(X.index)

    def _outputs(self, X: pd.DataFrame, n_targets: int) -> dict[str, np.ndarray]:
        """The columns to add, by name, each of shape (rows, targets)."""
        model, shape = self.model, (len(X), n_targets)
        methods = [(model.predict, ["prediction"])]
        if hasattr(model, "predict_interval"):
            levels = [(1 - self.level) / 2, (1 + self.level) / 2, *self.quantiles]
            names = ["lower", "upper", *(f"quantile_{level}" for level in self.quantiles)]
            methods.append((lambda X: model.predict_quantiles(X, levels), names))
        if hasattr(model, "predict_proba"):
            methods.append((model.predict_proba, [f"probability_{label}" for label in model.classes_]))
        outputs: dict[str, np.ndarray] = {}
        for predict, names in methods:
            values = np.asarray(predict(X)) if len(X) else np.empty(0, object if is_classifier(model) else float)
            outputs.update(zip(names, np.moveaxis(values.reshape(*shape, len(names)), 2, 0), strict=True))
        return outputs


def _parse_quantiles(typed: str) -> list[float]:
    levels = pd.to_numeric(pd.Series(split_names(typed), dtype=object), "coerce")
    if not levels.between(0, 1, inclusive="neither").all():
        raise ValueError(f"--quantiles takes numbers between 0 and 1, as in 0.1,0.5,0.9; got {typed!r}.")
    return list(dict.fromkeys(levels.tolist()))


def _text(label: Any) -> str:
    if isinstance(label, pd.Timestamp) and label.tz is not None:
        label = label.tz_convert(None)
    return tidy(str(label if isinstance(label, tuple) else as_cell(label)))


def _renamed(results: pd.DataFrame, taken: pd.Index) -> pd.DataFrame:
    """The input's own columns are kept, even one called "prediction"."""
    suffix = ""
    while (results.columns + suffix).isin(taken).any():
        suffix += "_new"
    if suffix:
        clash = listing(results.columns.intersection(taken))
        warnings.warn(f"The file already has {clash}, so the new columns end in {suffix}.", stacklevel=2)
    return results.add_suffix(suffix)
