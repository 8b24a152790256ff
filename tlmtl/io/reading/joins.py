"""Columns that other files give a table's rows, through a key."""

import logging
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tlmtl.io.reading import naming_file, read_cells
from tlmtl.io.reading.cells import distinct_texts
from tlmtl.io.reading.columns import ColumnParser, Kind
from tlmtl.io.reading.layout import UNNAMED
from tlmtl.io.reading.options import ReadOptions, TableError, columns_in, find_column, match_key, rows_in_words
from tlmtl.text import joined, listing, plural, quote

_log = logging.getLogger("tlmtl")


def file_and_key(typed: str) -> tuple[Path, str]:
    """Of ``FILE`` or ``FILE:KEY``. A colon that belongs to a file's name stays there."""
    name, _, key = typed.rpartition(":")
    is_whole = not name or Path(typed).expanduser().exists() or not Path(name).expanduser().exists()
    return (Path(typed), "") if is_whole else (Path(name), key)


class JoinedFile:
    """One file of `--join`. Its columns are parsed on their own, so that a complaint names its rows."""

    def __init__(self, typed: str, table: pd.DataFrame, own: list[str], options: ReadOptions) -> None:
        """`table` has the columns so far, of which `own` are those of the first file."""
        self.path, key = file_and_key(typed)
        spellings = {name: getattr(options, name) for name in ("decimal", "dates", "missing", "detection_limit")}
        self.options = ReadOptions(**spellings, names=[*options.names, *table.columns])
        self.parsed: pd.DataFrame | None = None
        with naming_file(self.path):
            cells = read_cells(self.path, replace(self.options, texts=[*options.texts, *table.columns, *_sides(key)]))
            self.pairs = self._named_pairs(key, table, cells) if key else self._found_pairs(table, own, cells)
            parser = ColumnParser(self.options, dict.fromkeys(self.pairs.values(), "label"))
            keys = parser.parse(cells).dropna()
            if (repeats := keys.duplicated(keep=False)).any():
                first = keys[repeats].iloc[0]
                rows = rows_in_words(keys.index[(keys == first).all(axis=1)])
                raise TableError(
                    f"The key {listing(first)} repeats, in {rows}. Keep one row for each, or widen the key."
                )
        self.keys = pd.MultiIndex.from_frame(keys)
        known = {ours: set(keys[theirs]) for ours, theirs in self.pairs.items()}
        kinds = {ours: parser.kinds[theirs] for ours, theirs in self.pairs.items()}
        self._key_parser = ColumnParser(replace(options, known_labels=known), kinds)
        taken = set(map(match_key, table.columns))
        cells = cells.loc[keys.index].drop(columns=list(self.pairs.values()))
        self.cells = cells.rename(columns=lambda name: f"{name}_{self.path.stem}" if match_key(name) in taken else name)
        pairs = [quote(ours) + f" = {quote(theirs)}" * (ours != theirs) for ours, theirs in self.pairs.items()]
        _log.info("Joining %s of %s on %s.", plural(cells.shape[1], "column"), self.path, joined(pairs))

    def _named_pairs(self, key: str, table: pd.DataFrame, cells: pd.DataFrame) -> dict[str, str]:
        pairs = (pair.partition("=") for pair in key.split(","))
        return {
            find_column(ours.strip(), list(table.columns)): find_column((theirs or ours).strip(), list(cells.columns))
            for ours, _, theirs in pairs
        }

    def _found_pairs(self, table: pd.DataFrame, own: list[str], cells: pd.DataFrame) -> dict[str, str]:
        """The shared columns; or else the one pair of text columns that have most of their labels in common."""
        for names in (own, list(table.columns)):
            if shared := [name for name in columns_in(cells.columns, names) if not name.startswith(UNNAMED)]:
                return {name: find_column(name, list(cells.columns)) for name in shared}
        ours, theirs = ({name: _words(column) for name, column in side.items()} for side in (table, cells))
        alike = [(a, b) for a in ours for b in theirs if 2 * len(ours[a] & theirs[b]) > max(len(ours[a]), 2)]
        if len(alike) != 1:
            example = "=".join(map(str, alike[0])) if alike else "COLUMN=ITS_COLUMN"
            raise TableError(f"It shares no column's name with the data. Name the key: --join {self.path}:{example}")
        return {str(a): str(b) for a, b in alike}

    def positions(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's place in this file, or −1."""
        keys = self._key_parser.parse(table)
        found = self.keys.get_indexer(pd.MultiIndex.from_frame(keys))
        if (found < 0).any():
            lost = keys[found < 0].astype(object).fillna("").drop_duplicates()
            examples = listing(" / ".join(key) for key in lost.itertuples(index=False))
            warnings.warn(
                f"{self.path} has no match for {plural(len(lost), 'key')} of {listing(self.pairs)}: {examples}. Its "
                f"columns are missing in {rows_in_words(table.index[found < 0])}.",
                stacklevel=2,
            )
        return np.asarray(found)

    def parse(self, kinds: Mapping[str, Kind | None], options: ReadOptions) -> pd.DataFrame:
        if self.parsed is None:
            with naming_file(self.path):
                self.parsed = ColumnParser(options, kinds).parse(self.cells)
        return self.parsed


class Joins:
    """The files of `--join`, for one table that may come in chunks."""

    def __init__(self, options: ReadOptions) -> None:
        self.options, self.files = options, list[JoinedFile]()
        self.positions: list[np.ndarray] = []  # of the last chunk's rows, in each file
        self._parser: ColumnParser | None = None

    def attach(self, cells: pd.DataFrame) -> pd.DataFrame:
        """The cells with those of each file after them."""
        table, self.positions = cells, []
        for index, typed in enumerate(self.options.join):
            if index == len(self.files):
                self.files.append(JoinedFile(typed, table, list(cells.columns), self.options))
            self.positions.append(self.files[index].positions(table))
            table = pd.concat([table, _taken(self.files[index].cells, self.positions[-1], cells.index)], axis=1)
        table.attrs = cells.attrs
        return table

    def require_matches(self) -> None:
        for file, positions in zip(self.files, self.positions, strict=True):
            if (positions < 0).all():
                key = listing(file.pairs)
                raise TableError(f"No row has a match in {file.path} by {key}. Name the key: --join {file.path}:COLUMN")

    def parse(self, cells: pd.DataFrame, kinds: Mapping[str, Kind | None], options: ReadOptions) -> pd.DataFrame:
        """These columns of the chunk that was last attached."""
        elsewhere = {name for file in self.files for name in file.cells}
        self._parser = self._parser or ColumnParser(
            options, {name: kinds[name] for name in kinds if name not in elsewhere}
        )
        parts = [self._parser.parse(cells)]
        for file, positions in zip(self.files, self.positions, strict=True):
            parsed = file.parse({name: kind for name, kind in kinds.items() if name in file.cells}, options)
            parts.append(_taken(parsed, positions, cells.index))
        return pd.concat(parts, axis=1)[list(kinds)] if self.files else parts[0]


def _sides(key: str) -> list[str]:
    return key.replace("=", ",").split(",")


def _words(column: pd.Series) -> set[str]:
    return {match_key(text) for text in distinct_texts(column) if any(map(str.isalpha, text))}


def _taken(table: pd.DataFrame, positions: np.ndarray, index: pd.Index) -> pd.DataFrame:
    return table.reset_index(drop=True).reindex(positions).set_axis(index)
