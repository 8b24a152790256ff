"""Rows that total other rows. A word such as "Total" makes a row a suspect; it is left out if its numbers add up."""

import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tlmtl.io.reading.cells import as_cell, blanks, distinct_texts
from tlmtl.io.reading.options import ReadOptions, columns_in, rows_in_words, tidy
from tlmtl.io.reading.spellings import number_readings
from tlmtl.text import quote

_SUMS = "(sub-?|grand ?)?tota(ls?|le|ux|al)|suma?|(zwischen|gesamt)?summe|(ins)?gesamt|(gesamt)?ergebnis|итого|всего"
_MEANS = "average|avg|mean"
TOTAL_WORD = re.compile(rf"(?im)(?<![^\W_])({_SUMS}|{_MEANS}|all|overall)(?![^\W_])|[合総总小][計计]|^[Σ∑]$")
_MEAN_WORD = re.compile(rf"(?i)\b({_MEANS})\b")
_MAX_SEARCHED_ROWS = 100_000  # rows. In a longer table, a blank is not worth the search
_MAX_STARTS = 200  # earlier totals, from which a later one may have started


def without_totals(cells: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Rows with the same word in the same column are kept or dropped together, since one may add up by chance."""
    suspects = {} if options.totals == "keep" or len(cells) < 2 else _suspects(cells, options)
    if not suspects:
        return cells
    table, is_total = _Sums(cells, options), np.zeros(len(cells), bool)
    # A suspect is no part of another's sum. But it may be plain data, so fewer are set aside if all together fail.
    plain = [key for key in suspects if key[1] and not key[1].endswith("…")]
    for keys in (list(suspects), plain, *([key] for key in suspects)):
        table.set_aside([np.flatnonzero(is_total), *(suspects[key] for key in keys)])
        for name, word in (key for key in keys if not is_total[suspects[key]].all()):
            if (word and options.totals == "drop") or table.are_totals(suspects[name, word], name, word):
                is_total[suspects[name, word]] = True
    for (name, word), rows in suspects.items():
        if re.fullmatch(_SUMS, word) and not is_total[rows].all():
            note = "%s in column %s is kept as a label: its values are no sums (--totals drop changes that)."
            logging.getLogger("tlmtl").info(note, quote(cells[name].iloc[rows[0]]), quote(name))
    if is_total.any():
        named, verb = rows_in_words(cells.index[is_total]), "is" if is_total.sum() == 1 else "are"
        what = "a total" if is_total.sum() == 1 else "totals"
        warnings.warn(
            f"{named.capitalize()} {verb} left out as {what} of other rows (--totals keep changes that).", stacklevel=2
        )
    return cells[~is_total]


def _suspects(cells: pd.DataFrame, options: ReadOptions) -> dict[tuple[str, str], np.ndarray]:
    """Positions, by column and word. Rows that lack their last label are suspects too, with no word."""
    found, known, with_text = defaultdict(list), options.expected_words(), []
    for name, column in cells.items():
        texts = distinct_texts(column)
        with_text += [str(name)] * any(map(tidy, texts))
        for text in texts if TOTAL_WORD.search("\n".join(texts)) else ():
            if len(text) < 80 and (match := TOTAL_WORD.search(text)) and tidy(text) not in known:
                found[
                    str(name), match[0].lower() if match[0] == tidy(text).rstrip(":") else f"{match[0].lower()}…"
                ].append(text)
    suspects = {key: np.flatnonzero(cells[key[0]].isin(texts)) for key, texts in found.items()}
    # In rows to predict, which have no target to check, a blank label is just unseen.
    if (
        len(cells) <= _MAX_SEARCHED_ROWS
        and not options.known_labels
        and (labels := columns_in(options.keys, with_text) or with_text[:1])
    ):
        is_open = np.array([blanks(cells[name]) for name in labels])
        is_open[:, np.concatenate([np.zeros(0, int), *suspects.values()])] = False
        if 0 < is_open[-1].mean() <= 1 / 3:
            suspects[labels[-1], ""] = np.flatnonzero(is_open[-1])
        elif is_open[:, -1].all():
            suspects[labels[-1], ""] = np.array([len(cells) - 1])
    return suspects


class _Sums:
    """The cells as rough numbers and codes of labels, which is enough to check a sum."""

    def __init__(self, cells: pd.DataFrame, options: ReadOptions) -> None:
        self.is_part = np.ones(len(cells), bool)
        self.codes, numbers, self.blanks = {}, {}, {}
        for name in cells:
            try:
                codes, distinct = pd.factorize(cells[name], use_na_sentinel=False)
            except TypeError:  # lists
                continue
            texts = [tidy(cell) if isinstance(cell, str) else as_cell(cell) for cell in distinct]
            self.blanks[name] = np.array([text == "" for text in texts])[codes]
            readings = number_readings([text or "0" for text in texts])
            values = readings.get(options.decimal or "")
            values = min(readings.values(), key=lambda one: np.isnan(one).sum()) if values is None else values
            if np.isnan(values[codes]).mean() < 0.5 and name not in columns_in(options.texts, [name]):
                numbers[name] = np.where(self.blanks[name], np.nan, values[codes])
            else:
                self.codes[name] = codes
        self.numbers = [numbers[name] for name in columns_in(options.targets, numbers) or numbers]

    def set_aside(self, suspects: list[np.ndarray]) -> None:
        self.all_suspects = np.unique(np.concatenate(suspects))
        self.is_part = ~np.isin(np.arange(len(self.is_part)), self.all_suspects)

    def are_totals(self, rows: np.ndarray, name: str, word: str) -> bool:
        others = [blank for other, blank in self.blanks.items() if other in self.codes and other != name]
        is_last = rows.tolist() == [len(self.is_part) - 1]
        if is_last and re.fullmatch(_SUMS, word) and any(one[-1] and not one[:-1].any() for one in others):
            return True  # it lacks a label that every other row has: the total of a filtered sheet, say
        most_parts = 0
        for row in rows:
            fits = [len(parts) for parts in self._possible_parts(row, name) if self._adds_up(row, parts, word)]
            if not fits:
                return False
            most_parts = max(most_parts, *fits)
        return most_parts > (1 if word else 2)

    def _possible_parts(self, row: int, name: str) -> Iterator[np.ndarray]:
        """The rows that it may total: all, those that share its other labels, or a run above or below it."""
        parts = np.flatnonzero(self.is_part)
        yield parts
        for other, codes in self.codes.items():
            if other != name and len(alike := parts[codes[parts] == codes[row]]):
                parts = alike
                yield parts
        place = np.searchsorted(self.all_suspects, row)
        edges = [-1, *self.all_suspects[max(place - _MAX_STARTS, 0) : place]][::-1]
        runs = [(start + 1, row) for start in edges]
        runs.insert(
            1, (row + 1, self.all_suspects[place + 1] if place + 1 < len(self.all_suspects) else len(self.is_part))
        )
        for start, stop in runs:
            yield start + np.flatnonzero(self.is_part[start:stop])

    def _adds_up(self, row: int, parts: np.ndarray, word: str) -> bool:
        """To within rounding. Unless the word says so, a mean counts only where chance could hardly give it."""
        for column in self.numbers:
            total, values = column[row], column[parts][~np.isnan(column[parts])]
            if np.isnan(total) or not values.any() or (len(values) > 1 and np.count_nonzero(values) < 2):
                continue
            step = _last_digit(values)
            slack = 1e-9 * abs(total) + (step * np.sqrt(len(values)) / 2 if step < 0.02 * np.abs(values).mean() else 0)
            rounding = _last_digit(np.array([total])) / 2
            if abs(total - values.sum()) <= slack + rounding * (rounding < 0.002 * abs(total)):
                return True
            slack = _last_digit(np.append(values, total)) / 2 + 1e-9 * abs(total)
            if abs(total - values.mean()) <= slack and (_MEAN_WORD.search(word) or slack < 0.005 * values.std()):
                return True
        return False


def _last_digit(values: np.ndarray) -> float:
    return next((10.0**-digits for digits in range(9) if np.array_equal(values.round(digits), values)), 1e-9)
