"""The lines of delimited text: their separator, their numbers, and the faults that pandas would pass over."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import TextIO

import numpy as np

from tlmtl.io.reading.header import Row, is_filled
from tlmtl.io.reading.layout import HEAD_ROWS, head_of, too_many_cells
from tlmtl.io.reading.options import MAX_LINE_LENGTH, ReadOptions, TableError, check_width

_SEPARATORS = "\t;|,"  # on a tie the comma loses: it may be a decimal mark
_BLOCK = 2**17  # characters that stay in the processor's cache


class Lines(io.TextIOBase):
    """A text that `read` gives with the same number of cells in every row.

    Left to itself, pandas pads a short row in silence, lets one stray quote swallow the rows after it, ends a cell
    at a NUL, and does not say on which line a row stood.
    """

    def __init__(self, text: TextIO, options: ReadOptions) -> None:
        self._text = text
        head = list(islice(self._lines(), HEAD_ROWS))
        if not head:
            raise TableError("The file is empty.")
        head[0], sep = head[0].lstrip("\ufeff"), options.sep
        if declared := re.fullmatch(r'"?sep=([^"\n])"?\s*', head[0]):  # Excel's own marker
            head[0], sep = "\n", sep or declared[1]
        above = min(len(head), (options.header_row or 1) - 1)
        head[:above] = ["\n"] * above  # a title need not be valid CSV
        self.sep = sep or max(_SEPARATORS, key=lambda candidate: _separator_score(candidate, head, options))
        self._is_padded = self.sep == " " or f'{self.sep} "' in re.sub(r'(?<! )"[^"]*"', "", "".join(head))
        self.output_sep = self.sep if self.sep.isascii() and not self._is_padded else ","
        self._next_line, self.short = 1, dict[int, int]()  # the number of cells in each short row
        self.head = head_of(self._rows(chain(head, self._lines())), options)

    def start(self, line: int, width: int, seeks_codes: bool) -> None:
        """Let `read` begin at this line."""
        self._text.seek(0)
        list(islice(self._lines(), line - 1))
        self._next_line, self._width, self._seeks_codes, self._unread = line, width, seeks_codes, ""
        self._numbers, self._n_forgotten = list[np.ndarray](), 0
        self.codes, self.has_points = set[int](), False  # the columns with a leading zero in some cell

    def read(self, size: int | None = None) -> str:
        while not self._unread and (block := self._text.read(_BLOCK) + self._text.readline(MAX_LINE_LENGTH)):
            # A long row can offset a short one in the count. pandas refuses it, unless it is the first.
            if self._numbers and (n_rows := self._count_full_rows(block)):
                self._numbers.append(self._next_line + np.arange(n_rows))
                self._next_line += n_rows
            else:
                block = self._pad_rows(block)
            self.has_points |= "." in block
            self.codes.update(_with_leading_zeros(block, self.output_sep, self._width) if self._seeks_codes else ())
            self._unread = block
        part = self._unread[:size]
        self._unread = self._unread[len(part) :]
        return part

    def numbers(self, start: int, stop: int) -> np.ndarray:
        """The lines on which these rows begin, counting the rows that were read from 0. Earlier ones are forgotten."""
        self._numbers, self._n_forgotten = [np.concatenate(self._numbers)[start - self._n_forgotten :]], start
        return self._numbers[0][: stop - start]

    def _count_full_rows(self, block: str) -> int:
        """Zero unless each line of the block is one row, and the separators add up."""
        content = np.frombuffer(self._encoded(block), np.uint8)
        if "\0" in block or self._is_padded or self.sep != self.output_sep or not block.endswith("\n"):
            return 0
        is_sep, is_end = content == ord(self.sep), content == ord("\n")
        if '"' in block:
            is_sep &= ~(is_quoted := _are_quoted(content))
            if (is_quoted & is_end).any():
                return 0
        n_rows = int(np.count_nonzero(is_end))
        return n_rows if np.count_nonzero(is_sep) == n_rows * (self._width - 1) else 0

    def _pad_rows(self, block: str) -> str:
        end, rows = self._next_line + block.count("\n"), {}
        for number, cells in self._rows(chain(io.StringIO(block), self._lines())):  # a cell may outlast the block
            if len(cells) < self._width:
                self.short[number] = len(cells)
            elif is_filled(cells[self._width :]):
                raise too_many_cells(number)
            rows[number] = cells[: self._width] + [""] * (self._width - len(cells))
            if self._next_line > end:
                break
        self._numbers.append(np.array(list(rows)))
        csv.writer(text := io.StringIO(), delimiter=self.output_sep, lineterminator="\n").writerows(rows.values())
        return text.getvalue()

    def _lines(self) -> Iterator[str]:
        return iter(lambda: self._text.readline(MAX_LINE_LENGTH), "")

    def _rows(self, lines: Iterable[str]) -> Iterator[Row]:
        checked = (self._encoded(line).decode().replace("\0", "") for line in lines)
        reader = csv.reader(checked, delimiter=self.sep, skipinitialspace=self._is_padded, strict=True)
        first = self._next_line
        try:
            for cells in reader:
                number, self._next_line = self._next_line, first + reader.line_num
                yield number, cells
        except csv.Error as error:
            fault = f"Row {self._next_line} has an unmatched quote or an overlong cell ({error})"
            raise TableError(f"{fault}. Correct it, or skip a title with --header-row.") from None

    def _encoded(self, lines: str) -> bytes:
        """In UTF-8. That fails at a byte that could not be decoded, which the text holds as a surrogate."""
        if len(lines) >= MAX_LINE_LENGTH:
            row = self._next_line + lines.count("\n", 0, -1)
            raise TableError(f"Row {row} is longer than the limit of {MAX_LINE_LENGTH:,} characters.")
        try:
            return lines.encode()
        except UnicodeEncodeError as error:
            row, encoding = self._next_line + lines.count("\n", 0, error.start), self._text.encoding
            raise TableError(f"Row {row} is not valid {encoding}. Retype it, or pass the right --encoding.") from None


def _separator_score(sep: str, head: list[str], options: ReadOptions) -> tuple[int, int]:
    """The right separator reveals the expected names, and cuts most rows into the same number of cells."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(csv.reader(head, delimiter=sep, skipinitialspace=True))
    check_width(max(map(len, rows), default=0))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(map(options.count_names, rows), default=0), max(widths.values(), default=0)


def _are_quoted(content: np.ndarray) -> np.ndarray:
    return np.bitwise_xor.accumulate((content == ord('"')).view(np.uint8)).view(bool)


def _with_leading_zeros(block: str, sep: str, width: int) -> list[int]:
    """The columns, of rows that all have this width."""
    content = np.frombuffer(f"\n{block}\n".encode(), np.uint8)
    is_cut = (content == ord("\n")) | (content == ord(sep))
    is_code = (is_cut | (content == ord('"')))[:-2] & (content[1:-1] == ord("0")) & (content[2:] - ord("0") < 10)
    if not is_code.any():
        return []
    cuts = np.flatnonzero(is_cut & ~_are_quoted(content))
    return np.unique((np.searchsorted(cuts, np.flatnonzero(is_code), "right") - 1) % width).tolist()
