"""What pandas parses in a long text file equals what its cells' text gives, whatever lies past the first rows."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tlmtl import read_table
from tlmtl.io.reading import columns, delimited, layout, lines, read_chunks
from tlmtl.io.reading.options import ReadOptions

RNG = np.random.default_rng(0)
LINES = [f"s{i % 7},{i % 13},{RNG.normal()!r},2024-01-{1 + i % 28:02d}" for i in range(300)]
ODD = [
    *("", ",,,", "\n\nSource: us", "site,k,x,day", "s1,1", "s1,1,2,3,4", "s1,1,2,2024-01-01,,"),
    *('"a, b",1,NA,', '"a\nb",1,2,2024-01-01', '"s1,1,2,', '5" nail,1,2,', "s\0x,1,1,", "'=s,1,1,"),
    *("s1,007,1.5,2024-01-01", "s1,1.234,1,", "s1,1.000,1,", "s1,12345678901234567890,1,", "s1,TRUE,1,", "s1,oops,1,"),
    *("s1,,?,2024-01-01", "NA,2.25,-999,2024-02-01", "s1,1,inf,", "s1,1,<0.01,", 's1,1,"1,5",', "s1,1,5%,", "s1,1,2*,"),
    *(" s1 ,1,1e-3,31/01/2024", "s1,1,1,2024-01-01T00:00+02:00", "s1,1,1,2024", "s1,1,1,today", "s1,1,1,45474"),
    *(
        's1,"1^234",1,',
        's1,1,"1^234",',
        's1,1,"1^234.5",',
        's1,1,"1^5",',
        '"a,\n07",1,1,',
        '"a,b",07,1,',
    ),  # ^ is the other mark
    *("s1,1,1,NA", "s1,1,1,2024-02-30", 's1,"""","""",""""'),
]


def outcome(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table = read_table(path, **options)
        except ValueError as error:
            return str(error), pd.DataFrame()
    return sorted(str(one.message) for one in caught), table


def save(path, rows, decimal="."):
    text = "\r\n".join(["Title", "site,k,x,day", *rows, ""])
    path.write_bytes(text.translate(str.maketrans(",.^", ";,." if decimal == "," else ",.,")).encode())
    return path


@pytest.mark.parametrize("labels", [[], ["k", "day"]])
@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("line", [LINES[0], *ODD], ids=ascii)
def test_parsed_columns_equal_their_text(tmp_path, monkeypatch, line, decimal, labels):
    path = save(tmp_path / "long.csv", [*LINES[:200], line, *LINES[200:]], decimal)
    monkeypatch.setattr(lines, "_BLOCK", 500)
    messages, table = outcome(path, labels=labels)
    monkeypatch.setattr(delimited, "plain_kind", lambda *_: None)
    monkeypatch.setattr(lines.Lines, "_count_full_rows", lambda *_: 0)
    expected_messages, expected = outcome(path, labels=labels)
    assert messages == expected_messages
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize("block", [1, 50, 2**17])
def test_rows_keep_the_numbers_of_their_lines(tmp_path, monkeypatch, block):
    monkeypatch.setattr(lines, "_BLOCK", block)
    monkeypatch.setattr(layout, "CELLS_PER_CHUNK", 28)
    path = save(tmp_path / "long.csv", [*LINES[:150], '"a\r\nb\r\nc",1,2,', "", "s1,1", *LINES[:9]])
    with pytest.warns(UserWarning, match="Row 157 has fewer cells"):
        cells = pd.concat(read_chunks(path, ReadOptions()))
    assert cells.index.tolist() == [*range(3, 154), *range(157, 167)]
    assert cells.loc[153, "site"] == "a\nb\nc"


@pytest.mark.parametrize(("stray", "name"), [("s1,1,oops,2024-01-01 00:00:00", "x"), ("s1,1,1.5,oops", "day")])
def test_a_stray_cell_does_not_send_its_column_through_the_slow_spellings(tmp_path, monkeypatch, stray, name):
    x, days = RNG.normal(size=5000), pd.date_range("2024", periods=5000, freq="min")
    rows = [f"s1,1,{value},{day}" for value, day in zip(x, days, strict=True)]
    sizes, readings = [], {"x": "number_readings", "day": "date_readings"}[name]
    read = getattr(columns, readings)
    monkeypatch.setattr(columns, readings, lambda cells, *rest: sizes.append(len(cells)) or read(cells, *rest))
    with pytest.warns(UserWarning, match="Row 3003.*'oops'.*read as missing"):
        table = read_table(save(tmp_path / "long.csv", [*rows[:3000], stray, *rows[3000:]]))
    assert table[name].dropna().tolist() == list(x if name == "x" else days)
    assert max(sizes) < 500


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("label", ["07", '"a, ""b"""'])
def test_an_odd_label_or_a_decimal_comma_leaves_the_numbers_to_pandas(tmp_path, monkeypatch, label, decimal):
    monkeypatch.setattr(lines, "_BLOCK", 500)
    blocks, spelt, pad, read = [], [], lines.Lines._pad_rows, columns.number_readings
    monkeypatch.setattr(lines.Lines, "_pad_rows", lambda *arguments: blocks.append(1) or pad(*arguments))
    monkeypatch.setattr(columns, "number_readings", lambda cells: spelt.extend(cells) or read(cells))
    table = read_table(save(tmp_path / "long.csv", [f"{label},1,1.5,2024-01-01", *LINES], decimal), labels=["site"])
    assert table["x"].tolist() == [1.5, *(float(line.split(",")[2]) for line in LINES)]
    assert (len(blocks), spelt) == (1, [])


@pytest.mark.parametrize(
    ("name", "write", "remedy"),
    [
        *((f"t.csv.{kind}", pd.DataFrame.to_csv, "Unpack it") for kind in ("xz", "bz2")),
        ("t.json", pd.DataFrame.to_json, 'orient="records"'),
        ("t.json", lambda table, path: table.to_json(path, orient="split"), 'orient="records"'),
        ("t.json", lambda table, path: table.to_json(path, orient="table", indent=2), 'orient="records"'),
    ],
)
def test_a_layout_that_is_not_read_gets_its_remedy(tmp_path, name, write, remedy):
    write(pd.DataFrame({"site": ["a", "b"], "x": [1.5, 2.5]}), tmp_path / name)
    with pytest.raises(ValueError, match=remedy):
        read_table(tmp_path / name)


@pytest.mark.parametrize("before", [0, 200])
@pytest.mark.parametrize(
    "read", [read_table, lambda path: list(read_chunks(path, ReadOptions()))], ids=["whole", "chunks"]
)
def test_a_short_row_does_not_hide_a_long_one(tmp_path, monkeypatch, before, read):
    monkeypatch.setattr(lines, "_BLOCK", 2000)
    monkeypatch.setattr(layout, "CELLS_PER_CHUNK", 28)
    with pytest.raises(ValueError, match=f"Row {before + 3} has more cells"):
        read(save(tmp_path / "long.csv", [*LINES[:before], "s1,1,2,3,4,5", "s1,1", *LINES]))


def test_a_row_of_missing_numbers_is_no_empty_row(tmp_path):
    (path := tmp_path / "long.csv").write_text("x,y\n" + "1.5,2.5\n" * 150 + "NA,NA\n,\n1.5,2.5\n")
    assert read_table(path)["x"].isna().tolist() == [False] * 150 + [True, False]


@pytest.mark.parametrize("sep", [",", ";", "\t", " ", "§"])
def test_an_index_and_codes_from_pandas(tmp_path, sep):
    table = pd.DataFrame({"code": ["007", "7", "12"] * 50, "x": RNG.normal(size=150)})
    table.rename_axis("i").to_csv(tmp_path / "long.csv.gz", sep=sep)
    found = read_table(tmp_path / "long.csv.gz", sep=sep)
    assert found.to_dict("list") == {"i": list(range(150)), **table.to_dict("list")}
