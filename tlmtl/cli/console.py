"""What the commands print: results on standard output, everything else on standard error, users' text as text."""

import logging
import re
import sys
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tlmtl.io.text import cell_text

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_MOST_ALIKE = 10  # a long file can give one kind of warning for every chunk


def say(message: str) -> None:
    print(_printable(message), file=sys.stderr, flush=True)


def show(result: str) -> None:
    print(_printable(result), flush=True)


def is_watched() -> bool:
    """Whether to draw progress bars."""
    return sys.stderr.isatty()


def table(rows: Sequence[Sequence[Any]], indent: str = "") -> str:
    """Aligned columns. Those that hold floats are aligned to the right."""
    texts = [[_printable(cell_text(cell)).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*texts, strict=True)]
    numeric = [any(isinstance(cell, float) for cell in column) for column in zip(*rows, strict=True)]

    def pad(text: str, width: int, right: bool) -> str:
        space = " " * (width - _width(text))
        return space + text if right else text + space

    return "\n".join((indent + "  ".join(map(pad, row, widths, numeric))).rstrip() for row in texts)


@contextmanager
def relaying_messages() -> Iterator[None]:
    """Print the library's warnings and the reader's notes as plain lines, each once."""
    seen: set[str] = set()
    alike: Counter[str] = Counter()

    def relay(message: Any, *_: Any, **__: Any) -> None:
        text = re.sub(r"on_unseen='(\w+)'", r"--on-unseen \1", " ".join(str(message).splitlines()))
        kind = re.sub(r"\d+", "", text)[:40]
        if text not in seen and alike[kind] <= _MOST_ALIKE:
            say(f"Warning: {text}" if alike[kind] < _MOST_ALIKE else "Warning: more like the last are not shown.")
            seen.add(text)
            alike[kind] += 1

    logger, handler = logging.getLogger("tlmtl"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = relay
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _printable(text: str) -> str:
    """A label must not steer the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)
