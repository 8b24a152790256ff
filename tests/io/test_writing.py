import csv
import errno
from pathlib import Path

import pandas as pd
import pytest

from tlmtl import read_table
from tlmtl.io.writing import check_output, write_table

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "-2+3", "'=kept", "''+kept"]
HARMLESS = ["-5", "+1,5", "-$3", "-1e-3", "+", "-", "'tis", "a=b"]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_csv_keeps_a_formula_as_text_and_the_reader_gives_it_back(tmp_path, dtype):
    table = pd.DataFrame({"=name": pd.Series(FORMULAS + HARMLESS, dtype=dtype), "y": -1.5})
    write_table(iter([table]), path := tmp_path / "out.csv")
    written = list(csv.reader(path.read_text().splitlines()))
    assert [row[0] for row in written] == ["'=name", *(f"'{text}" for text in FORMULAS), *HARMLESS]
    assert written[1][1] == "-1.5"
    assert read_table(path, labels=["=name"]).to_dict("list") == table.to_dict("list")


def test_checking_an_output_changes_nothing(tmp_path):
    (path := tmp_path / "out.csv").write_text("earlier")
    check_output(path)
    check_output(tmp_path / "new.csv")
    assert {file: file.read_text() for file in tmp_path.iterdir()} == {path: "earlier"}


def test_checking_an_output_tries_the_write(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(OSError, match="Read-only"):
        check_output(tmp_path / "out.csv")
