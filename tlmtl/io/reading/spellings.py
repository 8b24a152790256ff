"""Numbers and dates as people write them.

A column's *readings* are the values of its distinct cells under each convention
(decimal point or comma; day, month or year first), with NaN or NaT for a cell that the convention cannot read.
"""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from tlmtl.io.reading.options import DATE_ORDERS

Readings = dict[str, np.ndarray]

_MAX_LENGTH = 64  # characters in a number or a date
_TYPOGRAPHY = str.maketrans("−–－＋．，’％\u2009", "---+.,'% ")
_CURRENCY_WORDS = r"USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|(?:kr|Fr|Rs)\.?|zł|Kč|元|円"
_CURRENCY = rf"(?:[A-Z]{{0,2}}[$¢£¥\u20a0-\u20bf￥]|{_CURRENCY_WORDS})"
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<currency>{_CURRENCY}?) ?(?P<inner_sign>[-+]?)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]??)"
    rf"(?P<exponent>(?:[eE][-+]?\d+)?)(?P<last_sign>-?)(?P<unit> ?(?:%|{_CURRENCY}|°[CF]?)| [^\W\d]\S{{0,7}}|)"
)
_DIGITS = {
    ".": re.compile(r"(\d*|(?!0)\d{1,3}([, ']\d{3})+|(?!0)\d\d?(,\d\d)+,\d{3})(\.\d*)?"),  # the last is India's
    ",": re.compile(r"(\d*|(?!0)\d{1,3}([. ']\d{3})+)(,\d*)?"),
}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_DETECTION_LIMIT = re.compile(r"(?P<sign>[<≤＜>≥＞])=? ?(?P<number>[-+.,]?\d.*)")
_UNDETECTED = re.compile(r"(?i)n\.?d\.?|bdl|bql|b?lo[dq]|< ?(lo[dq]|lloq|m?dl|rl)|not detected")
_FOOTNOTE = re.compile(r"(?P<number>.*\d[ %]?)(?P<mark>[*†‡§]+|[¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ]⁾?|\[[1-9a-z]\]|\([a-z]\))")

_FIRST_DAY, _LAST_DAY = 10_000, 80_000  # a spreadsheet's day numbers for 1927 and 2119
_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september", "october"]
_MONTHS += ["november", "december"]
_MONTH_NUMBERS = {name[:n]: str(i) for i, name in enumerate(_MONTHS, 1) for n in (3, 4, None)}
_TIME = r"(?:(?:t|,? +)(?P<time>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?))?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
COMPACT_DATE = re.compile(r"(?P<year>(?:19|20)\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>0[1-9]|[12]\d|3[01])")
_DATES = [
    re.compile(_WEEKDAY + pattern + _TIME)
    for pattern in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<year>\d{4})[- /](?P<name>[a-z]{3,9})[- /](?P<day>\d\d?)",
        COMPACT_DATE.pattern,
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
        r"(?P<year>(?:19|20)\d\d)[-/](?P<month>0[1-9]|1[0-2])",
        r"(?P<month>0?[1-9]|1[0-2])/(?P<year>(?:19|20)\d\d)",
        r"(?P<first>\d\d?)(?P<mark>[-/.]|\. )(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<name>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4}|\d\d)",
        r"(?P<name>[a-z]{3,9})\.?[- ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- ](?P<year>\d{4}|\d\d)",
        r"(?P<name>[a-z]{3,9})\.?[- ](?P<year>\d{4})",
    )
]


def without_marks(cells: list[Any]) -> tuple[list[Any], np.ndarray]:
    """Each cell's bare number, and its mark: "<", ">", "ND", a footnote's, or ""."""
    bare, marks = list(cells), np.full(len(cells), "", object)
    if re.search(r"[^-+.,\d\n]", "\n".join(cell for cell in cells if isinstance(cell, str))):
        for i, cell in enumerate(map(str, cells)):
            if match := _DETECTION_LIMIT.fullmatch(cell):
                bare[i], marks[i] = match["number"], "<" if match["sign"] in "<≤＜" else ">"
            elif match := _FOOTNOTE.fullmatch(cell):
                bare[i], marks[i] = match["number"].strip(), match["mark"]
            elif _UNDETECTED.fullmatch(cell):
                marks[i] = "ND"
    return bare, marks


def number_readings(cells: list[Any]) -> Readings:
    """Read with a decimal point and with a decimal comma. ``25%`` is 0.25, as a spreadsheet stores it."""
    if (plain := _plain_numbers(cells)) is not None:
        return plain
    if all(str(cell).lower() in ("true", "false") for cell in cells):
        return dict.fromkeys(".,", np.array([cell.lower() == "true" for cell in cells], dtype=float))
    parts = [_split_number(cell) if isinstance(cell, str) else None for cell in cells]
    units = Counter(part[3] for part in parts if part) + Counter("" for cell in cells if isinstance(cell, float))
    allowed = _allowed_units(units)
    readings = {}
    for mark, pattern in _DIGITS.items():
        values = np.array([cell if isinstance(cell, float) else np.nan for cell in cells])
        for i, part in enumerate(parts):
            if part and pattern.fullmatch(part[1]):
                sign, digits, exponent, unit = part
                value = float(f"{sign}{digits.translate(_TO_PLAIN[mark])}e{exponent - 2 * (unit == '%')}")
                values[i] = value if unit in allowed or (value == 0 and not unit) else np.nan
        readings[mark] = np.where(np.isfinite(values), values, np.nan)
    return readings


def _plain_numbers(cells: list[Any]) -> Readings | None:
    """The quick path, for numbers as programs write them."""
    text = "".join(map(str, cells))
    if re.search(r"[^-+.\deE]", text):
        return None
    try:
        values = np.array(cells, dtype=object).astype(float)
    except ValueError:
        return None
    values[np.isinf(values)] = np.nan
    texts = [cell for cell in cells if isinstance(cell, str)]
    if "." not in "".join(texts):
        return dict.fromkeys(".,", values)
    return None if all(_DIGITS[","].fullmatch(cell.lstrip("+-")) for cell in texts) else {".": values}


def _split_number(text: str) -> tuple[str, str, int, str] | None:
    """Sign, digits with their marks, power of ten, and unit."""
    text = text.translate(_TYPOGRAPHY)
    if bracketed := re.fullmatch(rf"({_CURRENCY}? ?)\((.*)\)", text):  # an accountant's minus
        text = f"-{bracketed[1]}{bracketed[2]}"
    match = _NUMBER.fullmatch(text) if len(text) <= _MAX_LENGTH else None
    if not match or len(sign := match["sign"] + match["inner_sign"] + match["last_sign"]) > 1:
        return None
    return sign, match["digits"], int(match["exponent"][1:] or 0), match["currency"] + match["unit"].strip()


def _allowed_units(units: Counter[str]) -> set[str]:
    """A column has one unit. Only a currency sign may be left off some of its cells."""
    currencies = [unit for unit, _ in units.most_common() if re.fullmatch(_CURRENCY, unit)]
    commonest = max(units, key=units.__getitem__, default="")
    if commonest == "" or commonest in currencies:
        return {"", *currencies[:1]}
    return {commonest} if commonest == "%" or units[commonest] >= 0.8 * units.total() else {""}


def suggest_a_point(cells: np.ndarray, sep: str | None) -> bool:
    """Whether cells that all fit both marks, such as 1.234 or $1,234, can be taken to have a decimal point."""
    text = "\n".join(map(str, cells))
    if "," in text:
        return bool(re.search("[$£]", text)) and sep != ";" and "R$" not in text
    # Prices have no three decimals, and no program that writes 2.500 for 2.5 writes 999 for 999.000.
    is_padded = re.search(r"(?m)\.\d\d0$", text) and re.search(r"(?m)^-?[1-9]\d*$", text)
    return sep != ";" and not is_padded and not re.search("[$£€¥]", text)


def are_codes(cells: list[Any]) -> bool:
    """Whether digits are meant as a name: with leading zeros (007), or too many for a float to keep apart."""
    text = "\n".join(map(str, cells))
    return not re.search(r"\d[.,]\d", text) and bool(re.search(r"(?m)^(0\d+|\d{17,})$", text))


def value_key(label: str) -> str:
    """Equal for programs' spellings of one value: 7 and 7.0, 1.5 and 1,50, 8:30 and 08:30:00, TRUE and True."""
    if re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", label):  # 1,000 is not 1
        return label.replace(",", ".")
    if number := re.fullmatch(r"(-?\d+)[.,](\d*?)0*", label):
        return f"{number[1]}.{number[2]}".removesuffix(".")
    if time := re.fullmatch(r"0?(\d\d?:\d\d)(:00)?", label):
        return time[1]
    return label.lower() if label.lower() in ("true", "false") else label


def date_readings(cells: list[Any], given_order: str | None) -> Readings:
    """Read in each order of day, month and year. A time with a zone becomes UTC."""
    matches = [_match_date(cell) for cell in cells]
    unordered = [match for match in matches if match and "first" in match]
    # 31/01/24 is seldom year-first. It may be if the user says so, or if the last part varies like a day.
    firsts, lasts = ({match[part] for match in unordered} for part in ("first", "year"))
    may_lead = given_order == "year-first" or len(lasts) > len(firsts) or any(m["mark"] == "-" for m in unordered)
    readings: Readings = {}
    for order in DATE_ORDERS:
        if readings and not unordered:
            readings[order] = readings[DATE_ORDERS[0]]
            continue
        texts = pd.Series([match and _iso_date(match, order, may_lead) for match in matches], dtype=object)
        style = "mixed" if any(match and match["time"] for match in matches) else "ISO8601"
        stamps = pd.to_datetime(texts, format=style, utc=True, errors="coerce")
        readings[order] = stamps.dt.tz_localize(None).to_numpy("datetime64[us]")
    return readings


def serial_dates(cells: list[Any]) -> np.ndarray:
    """The dates that a spreadsheet's day numbers stand for, to the second. NaT for any other cell."""
    days = np.array(
        [float(text.replace(",", ".")) if re.fullmatch(r"\d{5}([.,]\d+)?", text) else 0 for text in map(str, cells)]
    )
    dates = np.datetime64("1899-12-30", "us") + np.round(days * 86400).astype("timedelta64[s]")
    return np.where((days >= _FIRST_DAY) & (days <= _LAST_DAY), dates, np.datetime64("NaT", "us"))


def _match_date(cell: Any) -> dict[str, str] | None:
    if isinstance(cell, str) and len(cell) <= _MAX_LENGTH:
        for pattern in _DATES:
            if match := pattern.fullmatch(cell.lower()):
                return match.groupdict()
    return None


def _iso_date(parts: dict[str, str], order: str, year_may_lead: bool) -> str | None:
    year, month, day = parts["year"], parts.get("month"), parts.get("day", "1")
    if "name" in parts:
        month = _MONTH_NUMBERS.get(parts["name"])
    elif "first" in parts:
        if order != "year-first":
            day, month = (parts["first"], parts["second"])[:: 1 if order == "day-first" else -1]
        elif year_may_lead and len(year) == len(parts["first"]) == 2:
            year, month, day = parts["first"], parts["second"], year
    if month is None or not 1 <= int(month) <= 12:  # pandas would swap such a month with the day
        return None
    century = "" if len(year) == 4 else "19" if int(year) >= 69 else "20"
    return f"{century}{year}-{month:0>2}-{day:0>2} {(parts['time'] or '').upper()}".strip()
