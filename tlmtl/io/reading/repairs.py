"""Repairs of a table that was laid out for people. Every format passes through here."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from tlmtl.io.reading.cells import blanks, distinct_texts, is_one_of
from tlmtl.io.reading.layout import UNNAMED
from tlmtl.io.reading.options import ReadOptions, TableError, columns_in, rows_in_words
from tlmtl.io.reading.totals import without_totals
from tlmtl.text import quote

_DITTO = frozenset(['"', "''", "〃", "″", "”", "“", "„", ",,", '-"-', "-''-", "ditto", "do.", "idem", "same as above"])
_MIN_BLANK, _AMBIGUOUS_BLANK = 0.2, 0.4  # shares of a column's cells


def repaired(chunks: Iterable[pd.DataFrame], options: ReadOptions) -> Iterator[pd.DataFrame]:
    """Leave out totals, and write out the cells that stand for the one above."""
    last, to_fill = None, None
    for cells in chunks:
        cells = without_totals(_without_repeated_headers(cells), options)
        if to_fill is None:
            to_fill = _columns_to_fill(cells, options)
        for name in cells:
            cells = _filled_down(cells, name, name in to_fill, None if last is None else last[name])
        last = cells.iloc[-1] if len(cells) else last
        yield cells


def _without_repeated_headers(cells: pd.DataFrame) -> pd.DataFrame:
    """As where files were pasted one under another."""
    if cells.shape[1] < 2 or not all(name in distinct_texts(cells[name]) for name in cells.columns[-2:]):
        return cells
    texts = [name for name in cells if cells[name].dtype.kind == "O" and not name.startswith(UNNAMED)]
    is_header = np.all([cells[name].isin([name]) for name in texts], axis=0)
    if is_header.any():
        warnings.warn(f"The header stands again in {rows_in_words(cells.index[is_header])}, left out.", stacklevel=2)
    return cells[~is_header]


def _columns_to_fill(cells: pd.DataFrame, options: ReadOptions) -> list[str]:
    """The key columns whose blanks stand for the label above: each label is written once, at the top of its block."""
    keys = columns_in(options.keys, cells.columns)
    if options.blanks:
        return keys if options.blanks == "above" else []
    found, block = [], np.zeros(len(cells), int)
    if not any(blanks(cells[name]).any() for name in keys):
        return []
    for name in keys:
        is_blank, codes = blanks(cells[name]), pd.factorize(cells[name])[0]
        starts = np.diff(block, prepend=-1) > 0
        is_retyped = (codes[1:] == codes[:-1]) & ~is_blank[1:] & ~starts[1:]
        if is_blank.mean() >= _MIN_BLANK and not is_blank[0] and not is_retyped.any():
            written = pd.DataFrame({"block": block, "label": codes})[~is_blank]
            if len(written) > 1 and not written.duplicated().any() and not is_blank[starts].any():
                found.append(name)
                codes = pd.Series(codes).mask(is_blank).ffill().to_numpy()
            elif is_blank.mean() >= _AMBIGUOUS_BLANK:
                raise TableError(
                    f"Column {quote(name)} is blank in {rows_in_words(cells.index[is_blank])}. Pass --blanks above "
                    "if a blank stands for the label above it, or --blanks missing if the label is unknown."
                )
        block = np.cumsum(starts | (np.diff(codes, prepend=codes[:1]) != 0))
    return found


def _filled_down(cells: pd.DataFrame, name: str, fills_blanks: bool, above: object) -> pd.DataFrame:
    """`above` is the column's cell before these rows, if there is one."""
    column = cells[name]
    dittos, gaps = is_one_of(column, _DITTO), blanks(column) if fills_blanks else np.zeros(len(column), bool)
    if not (is_gap := dittos | gaps).any() or (above is None and dittos[0]):
        return cells
    source = np.maximum.accumulate(np.where(is_gap, 0, np.arange(1, len(column) + 1)))
    values = np.array([above, *column], dtype=object)[source]
    what = "ditto marks" if dittos.any() else "blanks"
    remedy = " (--blanks missing changes that)" * bool(gaps.any())
    rows = rows_in_words(cells.index[is_gap])
    warnings.warn(f"In column {quote(name)}, the {what} in {rows} are filled from above{remedy}.", stacklevel=2)
    return cells.assign(**{name: pd.Series(values, cells.index, dtype=object)})
