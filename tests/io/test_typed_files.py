"""Workbooks, Parquet and netCDF give the values that they store, or say why they cannot."""

import datetime
import json
import re
import struct
import zipfile
from decimal import Decimal

import formats
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import xlwt

from tlmtl import read_table

UNCOMPUTED = "'total' has formulas with no stored values"
ROWS = [["shop", "price", "total"], ["a", 1.5, "=B2*2"], ["b", 2.5, "=B3*2"]]


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, change(part))


@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.parametrize("values", [["2.500", "1.250", None], ["1000.000", "7.000", "12345678901234567.000"]])
def test_a_parquet_decimal_has_no_doubtful_mark(tmp_path, decimal, values):
    column = pa.array([value and Decimal(value) for value in values], pa.decimal128(22, 3))
    pq.write_table(pa.table({"x": column, "text": ["0,5", "1,5", "2,5"], "code": column}), tmp_path / "one")
    table = read_table(tmp_path / "one", decimal=decimal, columns=["x", "text"] if decimal != "." else ["x"])
    np.testing.assert_array_equal(table["x"], [float(value or "nan") for value in values])
    assert read_table(tmp_path / "one", columns=["code"], labels=["code"])["code"][1] in ("1.25", "7")


@pytest.mark.parametrize("save", [formats.xlsx, formats.xls, formats.ods, formats.json_lines])
def test_a_stored_fraction_has_no_doubtful_mark(tmp_path, save):
    save([["x", "text"], [1.234, "0,5"], [2.345, "1,5"]], tmp_path / "one")
    assert read_table(tmp_path / "one", decimal=",")["x"].tolist() == [1.234, 2.345]


def test_a_workbook_gives_durations_in_days(tmp_path):
    formats.xlsx([["shop", "wait"], ["a", datetime.timedelta(hours=36)]], path := tmp_path / "one")
    assert read_table(path)["wait"].tolist() == [1.5]


def test_each_parquet_file_and_row_group_has_its_own_part_of_a_range_index(tmp_path):
    table = pd.DataFrame({"y": np.arange(8.0)}, pd.RangeIndex(10, 26, 2, name="week"))
    table[:3].to_parquet(tmp_path / "a.parquet")
    table[3:].to_parquet(tmp_path / "b.parquet", row_group_size=2)
    pd.testing.assert_frame_equal(read_table(tmp_path), table.reset_index().astype(float))


def test_a_range_index_that_no_longer_fits_the_rows_is_left_out(tmp_path):
    table = pa.Table.from_pandas(pd.DataFrame({"y": [1.0, 2, 3]}, pd.RangeIndex(5, 8, name="week")))
    pq.write_table(table.slice(1), tmp_path / "one")
    assert read_table(tmp_path / "one").to_dict("list") == {"y": [2, 3]}


@pytest.mark.parametrize("attribute", ["bounds", "climatology"])
def test_the_edges_of_netcdf_cells_are_no_data(tmp_path, attribute):
    depth = ("depth", [5.0, 15], {attribute: "edges"})
    grid = xr.Dataset({"y": ("depth", [1.0, 2]), "edges": (("depth", "side"), [[0.0, 10], [10, 20]])}, {"depth": depth})
    grid.to_netcdf(tmp_path / "grid", engine="h5netcdf")
    assert read_table(tmp_path / "grid").to_dict("list") == {"depth": [5, 15], "y": [1, 2]}
    assert read_table(tmp_path / "grid", columns=["y", "edges[1]"])["edges[1]"].tolist() == [10, 20]


@pytest.mark.parametrize(
    ("stored", "asks_to_compute", "expected"),
    [([0, 0], True, None), ([0, 0], False, [0, 0]), ([0, 5], True, [0, 5]), (["", 5], False, None)],
)
def test_an_xlsx_formula_needs_a_computed_value(tmp_path, stored, asks_to_compute, expected):
    formats.xlsx(ROWS, path := tmp_path / "book.xlsx")
    book, values = openpyxl.load_workbook(path), iter(stored)
    book.calculation.fullCalcOnLoad = asks_to_compute
    book.save(path)
    rewrite(path, lambda xml: re.sub(rb"</f>.*?</c>", lambda _: f"</f><v>{next(values)}</v></c>".encode(), xml))
    if expected:
        assert read_table(path)["total"].tolist() == expected
    else:
        with pytest.raises(ValueError, match=UNCOMPUTED):
            read_table(path)


@pytest.mark.parametrize("form", ["xls", "ods"])
def test_other_workbooks_refuse_a_formula_without_a_value(tmp_path, form):
    path = tmp_path / "book"
    if form == "xls":
        formats.xls([ROWS[0], ["a", 1.5, 3.0], ["b", 2.5, xlwt.Formula("B3*2")]], path)
    else:
        formats.ods([ROWS[0], ["a", 1.5, 3.0], ["b", 2.5, None]], path)
        empty = b"<table:table-cell></table:table-cell>"
        rewrite(path, lambda xml: xml.replace(empty, b'<table:table-cell table:formula="of:=[.B3]*2"/>'))
    with pytest.raises(ValueError, match=f"{UNCOMPUTED}, in row 3"):
        read_table(path)
    assert read_table(path, columns=["price"])["price"].tolist() == [1.5, 2.5]


def test_a_strict_open_xml_workbook_is_read(tmp_path):
    formats.xlsx([["shop", "day"], ["a", datetime.date(2024, 1, 31)]], path := tmp_path / "book.xlsx")
    expected, usual = read_table(path), rb"schemas\.openxmlformats\.org/(spreadsheetml|officeDocument)/2006"
    rewrite(path, lambda xml: re.sub(usual, rb"purl.oclc.org/ooxml/\1", xml))
    pd.testing.assert_frame_equal(read_table(path), expected)


def test_cdf5_is_refused_by_name_with_a_way_to_convert_it(tmp_path):
    (path := tmp_path / "grid").write_bytes(b"CDF\x05" + struct.pack(">q36x", 0))
    with pytest.raises(ValueError, match=r"CDF-5.*nccopy"):
        read_table(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("content", [[{"site": "Zürich", "y": 1.5}], {"site": "Zürich", "y": 1.5}])
def test_json_as_powershell_saves_it(tmp_path, encoding, content):
    (path := tmp_path / "rows").write_text(json.dumps(content, ensure_ascii=False), encoding)
    assert read_table(path).to_dict("list") == {"site": ["Zürich"], "y": [1.5]}
