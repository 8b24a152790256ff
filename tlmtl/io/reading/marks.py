"""Numbers that mean more than their digits: detection limits, footnote marks, codes for "missing", and day numbers."""

import re
from typing import Any

import numpy as np

LIMIT = re.compile(r"(?P<sign>[<≤＜>≥＞])=? ?(?P<number>[-+.,]?\d.*)")
UNDETECTED = re.compile(r"(?i)n\.?d\.?|bdl|bql|b?lo[dq]|< ?(lo[dq]|lloq|m?dl|rl)|not detected")
FOOTNOTE = re.compile(r"(?P<number>.*\d[ %]?)(?P<mark>[*†‡§]+|[¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ]⁾?|\[[1-9a-z]\]|\([a-z]\))")
_CODE = re.compile(
    r"-99+(\.9+)?|999+(\.9+)?|99\.9+|-?(777+|888+)|-999\.25|-3276[78]|32767|65535|-?1e\+[23]0|9\.9692\d*e\+36"
)
_FIRST_DAY, _LAST_DAY = 10_000, 80_000  # 1927 to 2119


def without_marks(cells: list[Any]) -> tuple[list[Any], np.ndarray]:
    """Each cell's bare number, and its mark: "<", ">", "ND", a footnote's, or ""."""
    bare, marks = list(cells), np.full(len(cells), "", object)
    if re.search(r"[^-+.,\d\n]", "\n".join(cell for cell in cells if isinstance(cell, str))):
        for i, cell in enumerate(map(str, cells)):
            if match := LIMIT.fullmatch(cell):
                bare[i], marks[i] = match["number"], "<" if match["sign"] in "<≤＜" else ">"
            elif match := FOOTNOTE.fullmatch(cell):
                bare[i], marks[i] = match["number"].strip(), match["mark"]
            elif UNDETECTED.fullmatch(cell):
                marks[i] = "ND"
    return bare, marks


def sentinels(values: np.ndarray) -> list[float]:
    """Extremes such as −999 that stand apart: by over twice the range of the rest, or as its only negative values."""
    found: list[float] = []
    while True:
        ends = np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)
        if not (codes := {float(end) for end in ends if _CODE.fullmatch(f"{end:.12g}")}):
            break
        found += sorted(codes)
        values = values[~np.isin(values, list(codes))]
    low, high = ends
    if np.isnan(low):
        return [code for code in found if code <= -999]
    return [code for code in found if code < 0 <= low or max(low - code, code - high) > 2 * (high - low) > 0]


def serial_dates(cells: list[Any]) -> np.ndarray:
    """The dates that a spreadsheet's day numbers stand for, to the second. NaT for any other cell."""
    days = np.array(
        [float(text.replace(",", ".")) if re.fullmatch(r"\d{5}([.,]\d+)?", text) else 0 for text in map(str, cells)]
    )
    dates = np.datetime64("1899-12-30", "us") + np.round(days * 86400).astype("timedelta64[s]")
    return np.where((days >= _FIRST_DAY) & (days <= _LAST_DAY), dates, np.datetime64("NaT", "us"))
