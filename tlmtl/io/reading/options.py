"""The options for reading a file, the reader's limits, and how names and labels are compared."""

import difflib
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from tlmtl.text import joined, listing, quote

MAX_COLUMNS = 20_000
MAX_CATEGORIES = 10_000
MAX_LINE_LENGTH = 10_000_000
MAX_WORKBOOK_BYTES = 2**30
CELLS_PER_CHUNK = 500_000

DATE_ORDERS = ("day-first", "month-first", "year-first")
LIMIT_SHARES = {"half": 0.5, "limit": 1.0, "zero": 0.0}  # of a detection limit, for a value below it
_CHOICES: dict[str, Collection[str]] = {
    "dates": DATE_ORDERS,
    "blanks": ("above", "missing"),
    "totals": ("drop", "keep"),
    "detection_limit": LIMIT_SHARES,
}
MISSING_WORDS = frozenset(
    ["", "?", "-", "--", "–", "—", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null"]
)

# No-break spaces become spaces; NULs, zero-width spaces, stray byte-order marks and the Ctrl-Z that ends old files go.
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\0\u200b\ufeff\x1a")


class TableError(ValueError):
    """A file cannot be read as asked. The message is for the user."""

    def __init__(self, message: str, names_its_file: bool = False) -> None:
        super().__init__(message)
        self.names_its_file = names_its_file


@dataclass(frozen=True)
class ReadOptions:
    """The settings of `read_table`, and what the caller expects to find, which settles some ambiguities."""

    sheet: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    dates: str | None = None
    header_row: int | None = None
    missing: Sequence[str] = ()
    blanks: str | None = None
    totals: str | None = None
    detection_limit: str | None = None
    join: Sequence[str] = ()
    names: Sequence[str] = ()  # columns that should be there
    targets: Sequence[str] = ()  # numeric ones. In a netCDF file, their cells are the rows
    texts: Sequence[str] = ()  # columns whose numbers are labels
    keys: Sequence[str] = ()  # columns that place a row, so that a blank may stand for the label above
    known_labels: Mapping[str, Collection[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise TableError(f"--decimal must be '.' or ','; got {self.decimal!r}.")
        for name, words in _CHOICES.items():
            if (given := getattr(self, name)) not in (None, *words):
                raise TableError(f"--{name.replace('_', '-')} must be one of {', '.join(words)}; got {given!r}.")
        if self.sep in ("tab", r"\t"):
            object.__setattr__(self, "sep", "\t")
        if self.sep is not None and (len(self.sep) != 1 or self.sep in '"\r\n'):
            raise TableError(f"--sep must be one character, or the word tab; got {self.sep!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise TableError(f"--encoding {self.encoding!r} is unknown. Examples: utf-8, cp1252, gbk.") from None

    def count_names(self, cells: Iterable[object]) -> int:
        """How many of the expected columns these cells name."""
        return len(self._name_keys.intersection(match_key(str(cell)) for cell in cells)) if self.names else 0

    @cached_property
    def _name_keys(self) -> set[str]:
        return set(map(match_key, self.names))

    def expected_words(self) -> set[str]:
        return set(self.names).union(*self.known_labels.values())


def tidy(text: str) -> str:
    """Remove the differences between two texts that nobody can see."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\r\n", "\n")).strip()


def match_key(text: str) -> str:
    """A key that is equal for texts that differ only by case, spaces or letter width."""
    return "".join(unicodedata.normalize("NFKC", tidy(text)).casefold().split())


def find_column(name: str, columns: Sequence[str]) -> str:
    """The column that a user means by `name`."""
    if name in columns:
        return name
    alike = [column for column in columns if match_key(column) == match_key(name)]
    if len(alike) == 1:
        return alike[0]
    by_key = {match_key(column): column for column in columns}
    if nearest := alike or [by_key[key] for key in difflib.get_close_matches(match_key(name), by_key, n=1)]:
        raise TableError(f"There is no column {quote(name)}. Did you mean {' or '.join(map(quote, nearest))}?")
    if len(columns) == 1:
        raise TableError(f"There is no column {quote(name)}, only {quote(columns[0])}. To split that, pass --sep.")
    raise TableError(f"There is no column {quote(name)}. The columns are {listing(columns, 12)}.")


def columns_in(names: Iterable[str], columns: Iterable[str]) -> list[str]:
    """The columns that some of these names mean, in the file's order."""
    keys = set(map(match_key, names))
    return [column for column in columns if match_key(column) in keys]


def rows_in_words(numbers: Sequence[object]) -> str:
    """As in "rows 3, 7 and 12". At most five are named."""
    named = [*map(str, numbers[:5]), *[f"{len(numbers) - 5:,} more"] * (len(numbers) > 5)]
    return f"row{'s' * (len(numbers) > 1)} {joined(named)}"


def check_width(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise TableError(f"The table has {n_columns:,} columns; the limit is {MAX_COLUMNS:,}. Is it transposed?")
