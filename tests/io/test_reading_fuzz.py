"""Seeded fuzzing of the reader. Set TLMTL_FUZZ_ROUNDS for a longer run."""

import csv
import gzip
import io
import os
import random

import numpy as np
import pandas as pd
import pytest

from tlmtl import read_table
from tlmtl.io.reading.options import TableError

ROUNDS = int(os.environ.get("TLMTL_FUZZ_ROUNDS", 100))
PIECES = [
    *',;\t\n\r"\0 .-%$()e/:',
    "",
    "NA",
    "1e999",
    "1,234",
    "31/02/2024",
    "9999-12-31 23:59",
    "é",
    "²",
    "٣",
    "Total",
]
TABLE = pd.DataFrame({"site": ["Zürich", "NA", "b"], "day": ["2024-01-31", "3/2/24", ""], "y": [1.5, 1234, None]})

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("form", ["text", "gzip", "xlsx", "parquet", "netcdf"])
def test_a_mangled_file_gives_a_table_or_a_short_message(tmp_path, form):
    path = tmp_path / "table"
    if form == "xlsx":
        TABLE.to_excel(path, index=False, engine="openpyxl")
    elif form == "parquet":
        TABLE.to_parquet(path)
    elif form == "netcdf":
        TABLE.to_xarray().to_netcdf(path, engine="scipy")
    else:
        TABLE.to_csv(path, index=False, compression="gzip" if form == "gzip" else None)
    original, rng = path.read_bytes(), random.Random(0)
    messages = []
    for _ in range(ROUNDS * 5 if form == "text" else ROUNDS // 2):
        content = bytearray(original)
        for _ in range(rng.randint(1, 8 if form == "text" else 2)):
            at = rng.randrange(len(content) + 1)
            piece = rng.choice(PIECES).encode() if rng.random() < 0.95 else rng.randbytes(1)
            content[at : at + (rng.randint(0, 9) if form == "text" else len(piece))] = piece
        path.write_bytes(content)
        try:
            table = read_table(path)
        except TableError as error:
            messages.append(str(error))
        else:
            assert not np.isinf(table.select_dtypes("number").to_numpy(float)).any()
    assert 0 < max(map(len, messages)) < 600
    assert form != "text" or not [message for message in messages if "cannot be read" in message]


def test_random_tables_in_random_dialects_come_back_whole(tmp_path):
    rng = random.Random(0)
    for _ in range(ROUNDS):
        n_rows, decimal = rng.randint(2, 6), rng.choice(".,")
        labels = ["".join(["ü", *rng.choices(',;\t|\n"a7 ', k=3), "z"]) for _ in range(n_rows)]
        values = [round(rng.uniform(-1, 1) * 10 ** rng.randint(0, 7), 2) for _ in range(n_rows)]
        style, marks = rng.choice([".2f", ",.2f"]), str.maketrans(".,", ".," if decimal == "." else ",.")
        text = io.StringIO()
        writer = csv.writer(text, delimiter=rng.choice(",;\t"), quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]))
        writer.writerows([["Title"], []] * rng.randint(0, 1) + [["label", "value"]])
        writer.writerows(zip(labels, (format(value, style).translate(marks) for value in values), strict=True))
        content = text.getvalue().encode(encoding := rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        (tmp_path / "table").write_bytes(rng.choice([content, gzip.compress(content)]))
        table = read_table(tmp_path / "table", encoding=encoding if encoding == "cp1252" else None)  # of no language
        assert table.to_dict("list") == {"label": labels, "value": values}, text.getvalue()
