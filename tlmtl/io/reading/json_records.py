"""JSON records: one object to a line, or a list of objects."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, TextIO

import pandas as pd

from tlmtl.io.reading.cells import as_cell
from tlmtl.io.reading.layout import check_names, chunk_length
from tlmtl.io.reading.options import TableError, tidy

_ADVICE = 'Write one object to a line, or one list of objects, as pandas does with orient="records".'


def is_json(text: TextIO) -> bool:
    start = text.read(4096)
    text.seek(0)
    return bool(re.match(r'\ufeff?\s*(\[\s*)?\{\s*"[^"]*"\s*:', start))


def read_records(text: TextIO) -> Iterator[pd.DataFrame]:
    """The file is read twice, since its last record may have a key that no other has."""
    names = list({name: None for _, record in _records(text) for name in record})
    first = [record for _, record in islice(_records(text), 2)]
    if len(first) == 1 and any(name in ("data", "columns") or name.endswith(".0") for name in first[0]):
        raise TableError(f"The file holds the whole table in one JSON object. {_ADVICE}")
    check_names([tidy(name) for name in names])
    records = _records(text)
    while chunk := dict(islice(records, chunk_length(len(names)))):
        rows = [[record.get(name, "") for name in names] for record in chunk.values()]
        yield pd.DataFrame(rows, list(chunk), list(map(tidy, names)), dtype=object)


def _records(text: TextIO) -> Iterator[tuple[int, dict[str, Any]]]:
    text.seek(0)
    is_list = tidy(text.read(4096)).startswith("[")
    text.seek(0)
    lines = ((number, _decoded(line, number)) for number, line in enumerate(text, 1) if line.strip())
    for number, record in enumerate(_decoded(text.read(), 1), 1) if is_list else lines:
        if not isinstance(record, dict):
            raise TableError(f'Row {number} is not a JSON object, such as {{"site": "North", "sales": 5}}.')
        yield number, dict(_flattened(record))


def _decoded(text: str, number: int) -> Any:
    try:
        return json.loads(text.rstrip().encode())  # bytes may start with a byte-order mark, and hold no surrogate
    except json.JSONDecodeError as error:
        raise TableError(
            f"Row {number + error.lineno - 1} is not valid JSON on its own ({error.msg}). {_ADVICE}"
        ) from None


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A nested object gives columns such as ``shop.size``. A list stays one, and is refused if its column is used."""
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value if isinstance(value, list) else as_cell(value)
