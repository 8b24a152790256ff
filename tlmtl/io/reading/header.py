"""The names of a table's columns: which rows hold them, and how two or three such rows make one."""

import logging
import re
from collections import Counter
from typing import Any

import numpy as np

from tlmtl.io.reading.options import MISSING_WORDS, ReadOptions, TableError, check_width, match_key, tidy
from tlmtl.io.reading.spellings import number_readings

Row = tuple[int, list[Any]]  # its number as the user sees it, and its cells: text, or floats from a workbook
_MAX_ROWS = 3  # of one header
_YEAR = re.compile(r"(19|20)\d\d")
_log = logging.getLogger("tlmtl")


def find_header(head: list[Row], options: ReadOptions) -> tuple[list[str], int]:
    """The names, which may be blank, and the position in `head` of the first row of data."""
    if not head:
        raise TableError(f"There is no table: every row is empty{' from --header-row on' * bool(options.header_row)}.")
    check_width(max(len(cells) for _, cells in head))
    first = last = 0 if options.header_row else _likeliest_row(head, options)
    width = max(len(cells) for _, cells in head[max(first - 1, 0) : first + _MAX_ROWS])
    texts = [[" ".join(tidy(str(cell)).split()) for cell in cells] + [""] * (width - len(cells)) for _, cells in head]

    def may_join(upper: int) -> bool:
        return last - first + 1 < _MAX_ROWS and 0 <= upper < len(head) - 2 and head[upper][0] + 1 == head[upper + 1][0]

    if 0 < first <= _MAX_ROWS and _is_first_data(texts[first], texts[:first]):
        first = last = 0
    while may_join(last) and _continues_header(texts[last], texts[last + 1], texts[last + 2 :]):
        last += 1
    while not options.header_row and may_join(first - 1) and _completes(texts[first - 1], texts[first : last + 1]):
        first -= 1
    if first < last:
        _log.info("Rows %d to %d are read as one header.", head[first][0], head[last][0])
    if first:
        _log.info("The header is row %d; the rows above it are skipped (--header-row changes that).", head[first][0])
    return _names(texts[first : last + 1], options)[: max(len(cells) for _, cells in head[first : last + 1])], last + 1


def is_filled(cells: list[Any]) -> bool:
    return any(tidy(str(cell)) for cell in cells)


def _likeliest_row(head: list[Row], options: ReadOptions) -> int:
    """The first row with the most expected names; failing that, the first wide row with the most words."""
    counts = [sum(bool(tidy(str(cell))) for cell in cells) for _, cells in head]
    usual = float(np.median(counts))
    # The header comes no later than the second row that is as full as usual, which is data at the latest.
    full = [i for i, count in enumerate(counts) if count >= max(usual, max(counts) / 2 + 0.5)]
    candidates = range(full[:2][-1] + 1 if full else len(head))

    def score(i: int) -> tuple[int, bool, int, bool]:
        keys = {match_key(str(cell)) for cell in head[i][1]}
        words = {key for key in keys - MISSING_WORDS if key[0].isalpha()}
        starts_a_block = i > 0 and head[i][0] > head[i - 1][0] + 1 and len(words) == counts[i]
        return options.count_names(head[i][1]), counts[i] > usual / 2, len(words), starts_a_block

    named = [i for i, (_, cells) in enumerate(head) if options.count_names(cells) > 1]
    return max(named or candidates, key=score)


def _is_first_data(row: list[str], above: list[list[str]]) -> bool:
    """Each row of a tall header may have fewer words than the data, though together they name every column."""
    is_named = all(any(names) for text, *names in zip(row, *above, strict=False) if text)
    has_numbers = [any(_is_number(text) and not _YEAR.fullmatch(text) for text in one if text) for one in [*above, row]]
    return is_named and has_numbers[-1] and not any(has_numbers[:-1])


def _continues_header(upper: list[str], lower: list[str], below: list[list[str]]) -> bool:
    """Whether a row is more of the header: it has no number, and has names or units over the columns of numbers."""
    words = {i: text for i, text in enumerate(lower[: len(upper)]) if text.lower() not in MISSING_WORDS}
    is_spanned = not lower[0] and bool(upper[0]) and any(not upper[i] or upper[i] == upper[i - 1] for i in words)
    if any(_is_number(text) and not (is_spanned and _YEAR.fullmatch(text)) for text in words.values()):
        return False
    if any(row[i : i + 1] == [text] for i, text in words.items() for row in below) or any(lower[len(upper) :]):
        return False  # a label or a word for "missing", like those below
    numeric = [i for i in words if 2 * sum(_is_number(row[i]) for row in below) > len(below)]
    has_gaps = any(bool(above) != bool(text) for above, text in zip(upper, lower, strict=False))
    return (bool(numeric) and has_gaps) or len(numeric) == len(words) > 1 or _holds_index_names(lower, upper)


def _holds_index_names(lower: list[str], upper: list[str]) -> bool:
    """As pandas writes the names of an index: in a row of their own, under the header's blanks."""
    alternates = all(bool(above) != bool(text) for above, text in zip(upper, lower, strict=False))
    return alternates and not upper[0]


def _completes(upper: list[str], rows: list[list[str]]) -> bool:
    """Whether the row above the header has names that it lacks, or tells its repeated ones apart."""
    names = [next(filter(None, column[::-1]), "") for column in zip(*rows, strict=False)]
    filled = list(filter(None, names))
    lacks = any(above and not name for above, name in zip(upper, names, strict=False))
    return sum(map(bool, upper)) > 1 and (lacks or len(set(filled)) < len(filled))


def _names(rows: list[list[str]], options: ReadOptions) -> list[str]:
    """Each column's lowest name, with the one that spans it if that is needed. A row of units is passed over."""
    if len(rows) == 1:
        return rows[0]
    top, columns = rows[0], [list(filter(None, column)) or [""] for column in zip(*rows, strict=False)]
    lowest, used = [column[-1] for column in columns], [name for name, one in zip(top, columns, strict=True) if one[0]]
    if all(used) and len(set(used)) == len(used) and options.count_names(top) >= options.count_names(lowest):
        return top
    spanning = [next(filter(None, top[i::-1]), "") for i in range(len(top))]
    counts = Counter(lowest)
    return [
        f"{span} {name}" if name and counts[name] > 1 else name for span, name in zip(spanning, lowest, strict=True)
    ]


def _is_number(text: str) -> bool:
    return any(np.isfinite(values[0]) for values in number_readings([text]).values())
