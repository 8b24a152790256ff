"""Feature columns of any type to one float64 matrix."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import cftime
import numpy as np
import pandas as pd

from tlmtl.data.frames import without_arrow
from tlmtl.data.labels import Labelling, factorize, lookup, sort_labels, suggestion, type_hint, union, warn
from tlmtl.text import listing

_MAX_ONE_HOT_BYTES = 4 * 2**30
_KIND_OF_DTYPE = {"i": "number", "u": "number", "f": "number", "M": "date", "m": "duration", "c": "complex"}
_KIND_OF_OBJECTS = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "decimal"], "number"),
    **dict.fromkeys(["date", "datetime", "datetime64", "period"], "date"),
    **dict.fromkeys(["timedelta", "timedelta64"], "duration"),
    "complex": "complex",
}
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class RawFeatures:
    """The feature columns as the user gave them: a numeric matrix, or a frame of any types."""

    values: np.ndarray | pd.DataFrame
    names: pd.Index
    named: bool  # if not, `names` are positions

    @classmethod
    def none(cls, n_rows: int) -> RawFeatures:
        """Rows without any feature."""
        return cls(np.empty((n_rows, 0)), pd.Index([], dtype=object), named=True)

    def only(self, name: Any) -> RawFeatures:
        """Keep one column."""
        position = [self.names.get_loc(name)]
        return replace(self, values=self.values.take(position, axis=1), names=self.names[position])

    def take(self, rows: np.ndarray) -> RawFeatures:
        """Keep some rows."""
        return replace(self, values=self.values.take(rows, axis=0))


@dataclass(frozen=True, eq=False)
class Encoding:
    """How one column that does not hold numbers becomes numbers."""

    position: int  # in `Encoder.columns`
    kind: str  # "category" (one-hot), "date" (days since 1970, UTC) or "duration" (days)
    categories: pd.Index | None = None
    calendar: str | None = None  # of dates, if it is not the usual one
    latest: float | None = None  # of the training dates


@dataclass(frozen=True, eq=False)
class Encoder:
    """The feature columns of the training data, and how they are encoded."""

    columns: pd.Index
    named: bool
    encodings: tuple[Encoding, ...]
    allow_missing: bool

    @classmethod
    def learn(cls, raw: RawFeatures, allow_missing: bool) -> Encoder:
        """Find the type of each column, and the categories that occur."""
        encodings = []
        if isinstance(raw.values, pd.DataFrame):
            for position in _not_numeric(raw.values):
                column = without_arrow(raw.values.iloc[:, position])
                kind = kind_of(column)
                if kind == "category":
                    encodings.append(Encoding(position, kind, sort_labels(factorize(column)[1])))
                elif kind != "number":
                    calendar = calendar_of(column)
                    latest = float(np.nanmax(np.r_[-1e18, as_days(column, calendar)])) if kind == "date" else None
                    encodings.append(Encoding(position, kind, calendar=calendar, latest=latest))
        return cls(raw.names, raw.named, tuple(encodings), allow_missing)

    @classmethod
    def merge(cls, encoders: Sequence[Encoder]) -> Encoder:
        """The encoder that all the encoders' rows together would have given."""
        first = encoders[0]
        kinds = [[(one.position, one.kind, one.calendar) for one in encoder.encodings] for encoder in encoders]
        for encoder, kind in zip(encoders, kinds, strict=True):
            if not encoder.columns.equals(first.columns):
                raise ValueError("The partitions have different feature columns. Give them all the same ones.")
            if differing := sorted({position for position, *_ in set(kind) ^ set(kinds[0])}):
                names = listing(first.columns[differing])
                raise ValueError(f"Feature {names} changes type between partitions. Give it one type with astype.")
        encodings = tuple(
            replace(same[0], categories=union([one.categories for one in same]))
            if same[0].kind == "category"
            else replace(same[0], latest=None)
            for same in zip(*(encoder.encodings for encoder in encoders), strict=True)
        )
        return replace(first, encodings=encodings)

    @cached_property
    def source(self) -> np.ndarray:
        """The position in `columns` that each encoded feature comes from."""
        widths = np.ones(len(self.columns), np.intp)
        for encoding in self.encodings:
            if encoding.categories is not None:
                widths[encoding.position] = len(encoding.categories)
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def features(self) -> pd.Index:
        """The names of the encoded features: a column's own, or "column=category"."""
        categories = {one.position: one.categories for one in self.encodings if one.categories is not None}
        if not categories:
            return self.columns
        names: list[Any] = []
        for position, name in enumerate(self.columns):
            names += [f"{name}={value}" for value in categories[position]] if position in categories else [name]
        return pd.Index(names, tupleize_cols=False)

    def encode(self, raw: RawFeatures) -> np.ndarray:
        """A new C-ordered float64 matrix in which equal values have equal bits."""
        values = self._select(raw)
        if not len(self.columns):
            return np.empty((len(values), 0))
        if self.encodings or (isinstance(values, pd.DataFrame) and _not_numeric(values)):
            values = self._encode_frame(pd.DataFrame(values))
        elif isinstance(values, pd.DataFrame):
            values = values.to_numpy(np.float64)
        matrix = np.add(values, 0.0, dtype=np.float64, order="C")  # adding zero turns -0.0 into 0.0
        if not np.isfinite(matrix).all():
            self._check_missing(matrix)
            matrix[np.isnan(matrix)] = np.nan
        return matrix

    def require_few_categories(self, most: int) -> None:
        if np.bincount(self.source).max(initial=0) > most:
            raise self._too_many_categories(f"for this estimator, which takes {most:,}")

    def _too_many_categories(self, purpose: str) -> ValueError:
        counts = np.bincount(self.source)
        return ValueError(
            f"Feature {listing([self.columns[counts.argmax()]])} has {counts.max()} categories, too many {purpose}. "
            "Drop it, convert it to numbers, merge its rare categories, or name it in `tasks`."
        )

    def past_their_dates(self, inputs: np.ndarray) -> list[Any]:
        """The date columns in which some encoded rows are later than all of training."""
        return [
            self.columns[one.position]
            for one in self.encodings
            if one.latest is not None and (inputs[:, self.source == one.position] > one.latest).any()
        ]

    def _select(self, raw: RawFeatures) -> np.ndarray | pd.DataFrame:
        if not (self.named and raw.named):
            require_width(len(raw.names), len(self.columns))
        elif not raw.names.equals(self.columns):
            return raw.values.take(self.locate(raw.names), axis=1)
        return raw.values

    def locate(self, names: pd.Index) -> np.ndarray:
        """The position of each training feature among `names`."""
        positions = lookup(names, self.columns)
        if (positions < 0).any():
            missing = self.columns[positions < 0]
            spare = names[lookup(self.columns, names) < 0]
            hint = suggestion(missing[0], spare) if len(spare) else ""
            hint = hint if hint.startswith("Did") else "Give it every feature that the model was fitted with."
            raise ValueError(f"X is missing the feature(s) {listing(missing)}. {hint}")
        return positions

    def _encode_frame(self, frame: pd.DataFrame) -> np.ndarray:
        width = len(self.source)
        if width > 10 * len(self.columns) and 8 * width * len(frame) > _MAX_ONE_HOT_BYTES:
            raise self._too_many_categories("to one-hot encode")
        matrix = np.zeros((len(frame), width))
        start = np.searchsorted(self.source, np.arange(len(self.columns)))
        encodings = {encoding.position: encoding for encoding in self.encodings}
        special = sorted({*encodings, *_not_numeric(frame)})
        numeric = np.delete(np.arange(len(self.columns)), special)
        matrix[:, start[numeric]] = frame.take(numeric, axis=1).to_numpy(np.float64)
        for position in special:
            column, name = without_arrow(frame.iloc[:, position]), listing([self.columns[position]])
            encoding = encodings.get(position, Encoding(position, "number"))
            if encoding.categories is None:
                matrix[:, start[position]] = _as_numbers(column, encoding, name)
            else:
                block = matrix[:, start[position] : start[position] + len(encoding.categories)]
                self._one_hot(column, encoding.categories, name, out=block)
        return matrix

    def _one_hot(self, column: pd.Series, categories: pd.Index, name: str, out: np.ndarray) -> None:
        found = Labelling.of(column, (len(column),))
        codes = found.positions_in(categories)
        known, missing = codes >= 0, found.codes < 0
        if missing.any() and not self.allow_missing:
            raise _missing_values(name)
        out[known, codes[known]] = 1.0
        out[missing] = np.nan
        if not (known | missing).all():
            unseen = found.labels[lookup(categories, found.labels) < 0]
            warn(
                f"Feature {name} has categories unseen in training, encoded as zeros: {listing(unseen)}."
                + type_hint(unseen, categories)
            )

    def _check_missing(self, matrix: np.ndarray) -> None:
        def names(cells: np.ndarray) -> str:
            return listing(self.columns[np.unique(self.source[cells.any(axis=0)])])

        if (infinite := np.isinf(matrix)).any():
            raise ValueError(
                f"X contains infinity in feature {names(infinite)}. Replace the infinite values, or drop those rows."
            )
        if not self.allow_missing:
            raise _missing_values(names(np.isnan(matrix)))


def require_width(found: int, expected: int) -> None:
    """Raise scikit-learn's usual error if the number of columns has changed."""
    if found != expected:
        raise ValueError(f"X has {found} features, but tlmtl is expecting {expected} features as input.")


def _missing_values(names: str) -> ValueError:
    return ValueError(
        f"X contains NaN in feature {names}. Impute the missing values (sklearn.impute.SimpleImputer), drop those "
        "rows, or use BayesianTensorLSSVR, which accepts them."
    )


def _not_numeric(frame: pd.DataFrame) -> list[int]:
    """The columns that are not plain NumPy numbers."""
    dtypes = frame.dtypes.tolist()
    odd = {dtype for dtype in set(dtypes) if not (isinstance(dtype, np.dtype) and dtype.kind in "iuf")}
    return [position for position, dtype in enumerate(dtypes) if dtype in odd] if odd else []


def kind_of(column: pd.Series) -> str:
    """What a column holds: "number", "date", "duration" or "category"."""
    column = without_arrow(column)
    if _cftime_in(column):
        return "date"
    if column.dtype == object or isinstance(column.dtype, pd.PeriodDtype):
        kind = _KIND_OF_OBJECTS.get(pd.api.types.infer_dtype(column, skipna=True), "category")
    else:
        kind = _KIND_OF_DTYPE.get(column.dtype.kind, "category")
    if kind == "complex":
        raise ValueError(f"Complex data not supported: split feature {column.name!r} into real and imaginary parts.")
    return kind


def calendar_of(dates: pd.Series) -> str | None:
    """The CF calendar of cftime dates, such as "noleap" or "360_day". None stands for the usual one."""
    calendar = getattr(_cftime_in(dates), "calendar", None)
    return None if calendar in ("standard", "proleptic_gregorian") else calendar


def as_days(dates: pd.Series, calendar: str | None = None) -> np.ndarray:
    """Days since 1970-01-01 UTC in this calendar, or NaN. A date of another calendar keeps its year, month and day."""
    dates = without_arrow(dates)
    if isinstance(dates.dtype, pd.PeriodDtype):
        dates = dates.dt.to_timestamp()
    if pd.api.types.infer_dtype(dates) == "date" and not any(isinstance(date, dt.datetime) for date in dates):
        dates = pd.Series(np.array(dates.where(dates.notna(), None), "datetime64[s]"))  # pandas 2 would stop at 2262
    if calendar is None and not _cftime_in(dates):
        elapsed = pd.to_datetime(dates, utc=True).dt.tz_localize(None) - np.datetime64(0, "s")
        return np.asarray(elapsed.to_numpy() / np.timedelta64(1, "D"))

    def days(date: Any) -> float:
        date = date if isinstance(date, cftime.datetime) else pd.to_datetime(date, utc=True)
        is_mixed = calendar is None and getattr(date, "calendar", None) == "standard"  # Julian until 1582
        into = calendar or ("standard" if is_mixed else "proleptic_gregorian")
        fields = (date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond)
        try:
            return (cftime.datetime(*fields, calendar=into) - cftime.datetime(1970, 1, 1, calendar=into)) / _DAY
        except ValueError:
            raise ValueError(f"the {into} calendar has no {date}; see xarray's convert_calendar") from None

    codes, distinct = pd.factorize(dates)
    return np.array([*map(days, distinct), np.nan])[codes]


def _cftime_in(column: pd.Series) -> Any:
    """The first value that is present, if it is a cftime date."""
    values = column.to_numpy() if column.dtype == object else ()
    first = next((value for value in values if pd.isna(value) is not True), None)
    return first if isinstance(first, cftime.datetime) else None


def _as_numbers(column: pd.Series, encoding: Encoding, name: str) -> np.ndarray:
    if column.isna().all():
        return np.full(len(column), np.nan)
    kind, found = encoding.kind, kind_of(column)
    try:
        if found not in (kind, "category"):
            raise TypeError(f"it now holds {found}s")
        if kind == "number":
            return column.to_numpy(np.float64, na_value=np.nan)
        if kind == "date":
            return as_days(column, encoding.calendar)
        return pd.to_timedelta(column).to_numpy() / np.timedelta64(1, "D")
    except (TypeError, ValueError) as error:
        raise ValueError(f"Feature {name} held {kind}s in training; convert it to {kind}s ({error}).") from error
