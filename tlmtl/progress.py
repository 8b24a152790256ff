"""The progress bar of a fit."""

from __future__ import annotations

import sys
from typing import Any

from tqdm.auto import tqdm
from tqdm.std import tqdm as text_bar

LONG_FIT = 10.0  # seconds


def progress_bar(verbose: bool, **options: Any) -> tqdm:
    """Without `verbose`, it shows only for a long fit that someone may be watching, and is wiped at the end."""
    if verbose:
        return tqdm(disable=False, **options)
    in_notebook = tqdm.display is not text_bar.display
    if in_notebook or (sys.stderr is not None and sys.stderr.isatty()):
        return tqdm(delay=LONG_FIT, leave=False, **options)  # TQDM_DISABLE=1 turns it off
    return tqdm(disable=True, **options)
