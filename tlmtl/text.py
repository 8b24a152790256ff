"""Counts, numbers and tables as people read them, in a terminal or on a page. Users' text stays text."""

import re
import unicodedata
from collections.abc import Container, Iterable, Sequence
from typing import Any

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_LONGEST = 36  # characters of a label


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def joined(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def quote(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(labels: Iterable[Any], limit: int = 5) -> str:
    """The first few labels, for a message. Only text is quoted, so 7 can be told from '7'."""
    import numpy as np  # here, so that `tlmtl --help` does not load it

    values = [label.item() if isinstance(label, np.number | np.bool_) else label for label in labels]
    more = f" and {len(values) - limit:,} more" if len(values) > limit else ""
    return ", ".join(quote(value) if isinstance(value, str) else repr(value) for value in values[:limit]) + more


def cell_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if cell != cell:
        return "-"
    return f"{cell:,.0f}" if 1e3 <= abs(cell) < 1e12 else f"{cell:z#.4g}"


def label_text(label: Any) -> str:
    """A label as one short line."""
    import numpy as np  # here, so that `tlmtl --help` loads neither
    import pandas as pd

    if isinstance(label, tuple):
        return " / ".join(map(label_text, label))
    if isinstance(label, np.datetime64 | pd.Timestamp):
        label = str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    line = " ".join(str(label).splitlines())
    return line if len(line) <= _LONGEST else f"{line[: _LONGEST - 13]}…{line[-12:]}"


def table(rows: Sequence[Sequence[Any]], indent: str = "") -> str:
    """Aligned columns. Those that hold floats are aligned to the right."""
    texts = [[printable(cell_text(cell)).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*texts, strict=True)]
    numeric = [any(isinstance(cell, float) for cell in column) for column in zip(*rows, strict=True)]

    def pad(text: str, width: int, right: bool) -> str:
        space = " " * (width - _width(text))
        return space + text if right else text + space

    return "\n".join((indent + "  ".join(map(pad, row, widths, numeric))).rstrip() for row in texts)


def printable(text: str) -> str:
    """A label must not steer the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)


def unused_name(name: str, taken: Container[Any]) -> str:
    """With as many trailing underscores as keep it apart from the user's names."""
    while name in taken:
        name += "_"
    return name
