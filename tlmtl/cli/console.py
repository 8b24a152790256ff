"""What the commands print: results on standard output, everything else on standard error, users' text as text."""

import logging
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tlmtl.text import printable

_MAX_ALIKE = 10  # a long file can give one kind of warning for every chunk


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def show(result: str) -> None:
    print(printable(result), flush=True)


def in_terms_of_flags(message: str) -> str:
    """The library's advice, in the command line's terms."""
    message = re.sub(r"\b(on_unseen|likelihood)='(\w+)'", lambda one: f"--{one[1].replace('_', '-')} {one[2]}", message)
    return re.sub(r"`(exposure|time)`", r"--\1", message).replace("BayesianTensorLSSVC", "--classes")


@contextmanager
def relaying_messages() -> Iterator[None]:
    """Print the library's warnings and the reader's notes as plain lines, each once."""
    seen: set[str] = set()
    alike: Counter[str] = Counter()

    def relay(message: Any, *_: Any, **__: Any) -> None:
        text = in_terms_of_flags(" ".join(str(message).splitlines()))
        kind = re.sub(r"\d+", "", text)[:40]
        if text not in seen and alike[kind] <= _MAX_ALIKE:
            say(f"Warning: {text}" if alike[kind] < _MAX_ALIKE else "Warning: more like the last are not shown.")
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
