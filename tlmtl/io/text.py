"""Counts and numbers as people read them, in a terminal or on a page."""

from typing import Any


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def cell_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if cell != cell:
        return "-"
    return f"{cell:,.0f}" if 1e3 <= abs(cell) < 1e12 else f"{cell:z#.4g}"
