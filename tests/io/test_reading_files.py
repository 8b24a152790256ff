"""Every way of saving one table gives that table, or a message that names the cause and the flag."""

import datetime
import gzip
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from tlmtl import read_table
from tlmtl.io.reading import layout, read_chunks, workbook_patches
from tlmtl.io.reading.columns import ColumnParser
from tlmtl.io.reading.options import ReadOptions

CLEAN = "site,code,day,price\nZürich,007,2024-01-31,1234.5\nNA,7,2024-02-03,-0.25\nSão Paulo,12,2024-03-04,\n"
EXPECTED = {
    "site": ["Zürich", "NA", "São Paulo"],
    "code": ["007", "7", "12"],
    "day": np.array(["2024-01-31", "2024-02-03", "2024-03-04"], "datetime64[us]"),
    "price": [1234.5, -0.25, np.nan],
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def column(cells, sep="\t"):
    return "".join(f"{key}{sep}{cell}\n" for key, cell in zip(["key", *"abcdefgh"], ["x", *cells], strict=False))


def assert_clean(table):
    pd.testing.assert_frame_equal(table, pd.DataFrame(EXPECTED), check_dtype=False)


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "spaces": CLEAN.replace(",", ", ").replace("NA", "NA\xa0").replace("12,", '"12",'),
    "title": "Prices, by site\nExported,2024-05-06\n\n" + CLEAN,
    "group names": "Where,,When and what,\n" + CLEAN,
    "empty rows and columns": ",,,,,\n" + "".join(f",{line},\n \n" for line in CLEAN.splitlines()) + ",,,,,\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED)
def test_text_files(read, form):
    assert_clean(read(SAVED[form]))


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Zürich", "São Paulo", "Besançon", "Århus", "l’été"]),
        ("cp1250", ["Łódź", "Białystok", "Wrocław", "Gdańsk", "Poznań"]),
        ("cp1251", ["Москва", "Казань", "Самара", "Пермь", "Новосибирск"]),
        ("cp1251", ["Уфа", "Омск"]),
        ("cp932", ["東京都", "大阪府", "さいたま市", "ヨコハマ", "北海道"]),
        ("gbk", ["北京市", "上海市", "广州市", "天津市", "重庆市"]),
    ],
)
def test_a_code_page_is_guessed_aloud(read, encoding, words):
    with pytest.warns(UserWarning, match="--encoding"):
        assert read(column(words).encode(encoding))["x"].tolist() == words


def test_expected_names_choose_the_code_page(read):
    with pytest.warns(UserWarning, match="cp1250"):
        assert read("Město,y\nPlzeň,1\n".encode("cp1250"), labels=["Město"])["Město"][0] == "Plzeň"


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "12", "1,000,000"], [1234.5, 12, 1e6]),
        (["1.234,5", "2.000", ",5"], [1234.5, 2000, 0.5]),
        (["1\xa0234,5", "1'000"], [1234.5, 1000]),
        (["12,34,567.5"], [1234567.5]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["7%", "12.5 %", "0"], [0.07, 0.125, 0]),
        (["$1,200.50", "-$3", "($4.00)", "5"], [1200.5, -3, -4, 5]),
        (["$1,500", "$2,250"], [1500, 2250]),
        (["1.250", "3.000"], [1.25, 3]),
        (["kr 1,5", "kr 2"], [1.5, 2]),
        (["1,5 €", "2 €"], [1.5, 2]),
        (["−2.5", "3-", "１２", "1e-3"], [-2.5, -3, 12, 0.001]),
        (["5 kg", "6.5 kg"], [5, 6.5]),
        (["1", "", "NA", "?", "-", "#N/A"], [1, *[np.nan] * 5]),
        (["TRUE", "false"], [1, 0]),
    ],
)
def test_numbers(read, cells, values):
    np.testing.assert_array_equal(read(column(cells))["x"], values)


@pytest.mark.parametrize(
    "cells",
    [
        ["31/01/2024", "03/02/2024"],
        ["1/31/24", "2/3/24"],
        ["31.01.2024", "3.2.2024"],
        ["2024/01/31", "2024-02-03 00:00:00"],
        ["31. 1. 2024", "2024-Feb-03"],
        ["Wed, 31 Jan 2024 00:00:00 GMT", "Sat Feb 3, 24"],
        ["31 Jan 2024", "3-Feb-24"],
        ["January 31, 2024", "Feb 3rd 2024"],
        ["2024-01-31T01:00:00+01:00", "2024-02-03 12:00 AM"],
    ],
)
def test_dates_as_features_and_as_labels(read, cells):
    assert read(column(cells))["x"].tolist() == [pd.Timestamp(2024, 1, 31), pd.Timestamp(2024, 2, 3)]
    assert read(column(cells), labels=["x"])["x"].tolist() == ["2024-01-31", "2024-02-03"]


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        (column(["01/02/2024"]), "--dates day-first", {"dates": "month-first"}, pd.Timestamp(2024, 1, 2)),
        (column(["24-01-15"]), "--dates year-first", {"dates": "year-first"}, pd.Timestamp(2024, 1, 15)),
        (column(["24/01/15", "24/01/16"]), "year-first", {"dates": "year-first"}, pd.Timestamp(2024, 1, 15)),
        ('"Best" shops\nx,y\n1,2\n', "--header-row", {"header_row": 2}, 1),
        (column(["2.500", "999"]), "--decimal", {"decimal": ","}, 2500),
        (column(["1.234 €", "2.345 €"]), "--decimal", {"decimal": ","}, 1234),
        (column(["1,234", "5"]), "--decimal", {"decimal": "."}, 1234),
        (column(["1.234", "5"], ";"), "--decimal", {"decimal": ","}, 1234),
        ("x;y\n1.234;0.5\n2.345;1.5\n3,5;1\n", "--decimal", {"decimal": ","}, 1234),
        (column(["1", "oops", "3", "oops"]), "Row 3, column 'x': 'oops'.*--missing", {"missing": ["oops"]}, 1),
        (column(["1", "2", "B", "C"]), "--labels", {"labels": ["x"]}, "1"),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, content, message, options, first):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options)["x"][0] == first


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "oops", "2"],
        ["1", "inf", "2"],
        ["1", "1e999", "2"],
        ["$1", "€3", "$2"],
        ["5%", "7", "6%"],
        ["2024-01-02", "2024-13-01 10:00", "2024-01-03"],
    ],
)
def test_one_stray_cell_is_reported_and_read_as_missing(read, cells):
    with pytest.warns(UserWarning, match="Row 3, column 'x'.*read as missing"):
        values = read(column(cells))["x"]
    assert values.dtype.kind in "fM"
    assert values.isna().tolist() == [False, True, False]


def test_other_columns_settle_the_decimal_mark(read):
    assert read("x;y\n1.234;0,5\n")["x"][0] == 1234
    assert read("x;y\n1.234;0.5\n")["x"][0] == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,a\n1,2\n", "2 columns are named 'a'"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Row 3 has more cells"),
        ('a,b\n1,2\n"3,4\n5,6\n', "Row 3 has an unmatched quote"),
        (column(["1.5", "2.5", "3,5"]), "Row 4.*'3,5'"),
        (column(["31/01/2024", "30/01/2024", "01/29/2024"]), "Row 4.*not written like"),
        pytest.param(
            CLEAN.encode() + b"a,1,,\n" * 30_000 + b"caf\xe9,1,,\n",
            "Row 30005 is not valid utf-8.*--encoding",
            id="mixed",
        ),
        (gzip.compress(CLEAN.encode())[:-12], "cut off"),
        (b"PK\x03\x04 and no more", "file cannot be read"),
        (b"\xd0\xcf\x11\xe0", "file cannot be read"),
        (bytes(range(256)), "not a table"),
        pytest.param(",".join(["a"] * 20_001), "limit is 20,000", id="too wide"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=f"table.dat: .*{message}"):
        read(content)


def test_details_as_wide_as_the_table_are_not_its_header(read):
    assert read("Report\nby,me\n\nx,y\n1,2\n3,4\n").to_dict("list") == {"x": [1, 3], "y": [2, 4]}
    assert read("country,2019\n\nDE,1\nFR,2\n").columns.tolist() == ["country", "2019"]


def test_names_match_loosely_and_a_misspelling_gets_the_nearest(read):
    assert read(" Unit  Price ,b\n1,2\n", columns=["unit price"]).columns.tolist() == ["Unit Price"]
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        read(CLEAN, columns=["prise"])


def test_a_total_is_left_out_but_a_label_named_total_stays(read):
    with pytest.warns(UserWarning, match="Row 5"):
        assert_clean(read(CLEAN + "Total,,,1234.25\n"))
    assert len(read("part,y\nfood,1\ntotal,2\nfood,3\ntotal,4\n")) == 4


@pytest.mark.parametrize("remark", ["Source: us", "-----", "```"])
def test_a_remark_or_a_rule_under_the_table_is_left_out(read, remark):
    with pytest.warns(UserWarning, match="Row 5.*looks like a remark"):
        assert_clean(read(f"{CLEAN}{remark}\n"))


def test_lookalike_labels_are_pointed_out(read):
    with pytest.warns(UserWarning, match="'Food' and 'food' differ only by case"):
        assert read(column(["Food", "food"]))["x"].nunique() == 2
    with pytest.warns(UserWarning, match="'food' and 'food ' differ only by spaces"):
        assert read(column(["food", "food "]))["x"].nunique() == 1
    with pytest.warns(UserWarning, match="'Food' and 'food'.*'ice cream' and 'icecream'"):
        read(column(["Food", "food", "ice cream", "icecream"]))


def test_a_known_label_is_recognised_as_another_program_writes_it():
    known = ["7", "1.5", "08:30:00", "TRUE", "-"]
    parser = ColumnParser(ReadOptions(known_labels={"x": known}), {"x": "text"})
    cells = pd.DataFrame({"x": ["7.0", "1,50", "8:30", "True", "-", "007", "70", "7,000"]})
    assert parser.parse(cells)["x"].tolist() == [*known, "007", "70", "7,000"]


def test_a_later_chunk_cannot_swap_day_and_month(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "CELLS_PER_CHUNK", 200)
    path = tmp_path / "long.csv"
    path.write_text("x,y\n31/01/2024,1\n" + "01/02/2024,1\n" * 700 + "01/31/2024,1\n")
    parser = ColumnParser(ReadOptions(), {"x": None})
    first, second, *_, last = read_chunks(path, ReadOptions())
    parser.parse(first)
    assert (parser.parse(second)["x"] == "2024-02-01").all()
    with pytest.raises(ValueError, match="Row 703"):
        parser.parse(last)


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    rows = [
        ["Prices"],
        [],
        [None, "site", "code", "day", "price"],
        [None, "Zürich", 7, datetime.date(2024, 1, 31), 1234.5],
        [None, "NA", 7.0, datetime.date(2024, 2, 3), "-0,25"],
        [None, "São Paulo", "12", "4 March 2024", "#N/A"],
    ]
    path = save_workbook(tmp_path / "book.xlsx", notes=[["Read me"]], data=rows)
    book = openpyxl.load_workbook(path)
    book["data"]["C4"].number_format = "000"
    book.save(path)
    assert_clean(read_table(path.rename(tmp_path / "book.bin")))


def test_two_tables_need_a_sheet_name(tmp_path):
    path = save_workbook(tmp_path / "book.xlsx", old=[["a", "b"], [1, 2]], new=[["a", "c"], [3, 4]])
    with pytest.raises(ValueError, match=r"'old', 'new'.*--sheet"):
        read_table(path)
    assert read_table(path, sheet="New")["a"][0] == read_table(path, columns=["a", "c"])["a"][0] == 3


def test_a_workbook_that_unpacks_too_large_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook_patches, "MAX_WORKBOOK_BYTES", 2**20)
    path = save_workbook(tmp_path / "book.xlsx", data=[["a"], [1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2**21))
    with pytest.raises(ValueError, match="unpacks to 2 MB; the limit is 1 MB"):
        read_table(path)


def test_parquet_as_a_file_and_as_a_folder(tmp_path):
    table = pd.DataFrame(EXPECTED)
    table.set_index("site").to_parquet(tmp_path / "one")
    assert_clean(read_table(tmp_path / "one")[list(EXPECTED)])
    folder = tmp_path / "parts"
    folder.mkdir()
    (folder / "_SUCCESS").touch()
    table[:1].to_parquet(folder / "0.parquet")
    table[1:].to_parquet(folder / "1.parquet")
    assert_clean(read_table(folder))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_netcdf_grid_becomes_one_row_a_cell(tmp_path, monkeypatch, engine):
    monkeypatch.setattr(layout, "CELLS_PER_CHUNK", 1)
    X = xr.DataArray([[1.0, 2], [3, 4]], {"feature": ["p", "q"], "place": [7, 8]})
    y = xr.DataArray([[5.0, 6], [np.nan, 8]], {"place": [7, 8], "aspect": ["food", "NA"]})
    xr.Dataset({"X": X, "y": y}).to_netcdf(tmp_path / "grid", engine=engine)
    table = read_table(tmp_path / "grid", labels=["place", "aspect"]).set_index(["place", "aspect"])
    assert len(table) == 4
    assert table.loc["8", "NA"].to_dict() == {"p": 2, "q": 4, "y": 8}
    assert np.isnan(table.loc["8", "food"]["y"])


def test_raw_public_files(real_data):
    pupils = read_table(real_data / "student/student-mat.csv")
    np.testing.assert_array_equal(pupils["G1"], pd.read_csv(real_data / "student/student-mat.csv", sep=";")["G1"])
    with pytest.warns(UserWarning, match="differ only|78000S"):
        places = read_table(real_data / "restaurant/geoplaces2.csv")
    reference = pd.read_csv(real_data / "restaurant/geoplaces2.csv", na_values="?")
    assert places["name"].tolist() == reference["name"].str.strip().tolist()
    assert places["city"].isna().sum() == reference["city"].isna().sum() > 0
    path = real_data / "beijing/PRSA_Data_Dongsi_20130301-20170228.csv"
    np.testing.assert_allclose(read_table(path, columns=["PM2.5", "TEMP"]), pd.read_csv(path)[["PM2.5", "TEMP"]])


def test_merged_labels_hold_for_all_their_rows(tmp_path):
    table = pd.DataFrame({"shop": list("aaabb"), "aspect": list("ppqpq"), "n": list("vwxyz"), "y": [1, 2, None, 4, 5]})
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        table[["n"]].to_excel(writer, sheet_name="other")
        table.set_index(["shop", "aspect", "n"]).to_excel(writer, sheet_name="pivot")
    assert openpyxl.load_workbook(tmp_path / "book.xlsx")["pivot"].merged_cells.ranges
    pd.testing.assert_frame_equal(read_table(tmp_path / "book.xlsx", sheet="2"), table, check_dtype=False)


@pytest.mark.filterwarnings("error")
def test_dates_that_a_spreadsheet_half_converted_are_pointed_out(tmp_path):
    rows = [["day", "y"], ["31/01/2024", 1], [datetime.date(2024, 1, 2), 2]]
    with pytest.warns(UserWarning, match="Row 3.*swapped day and month"):
        read_table(save_workbook(tmp_path / "book.xlsx", data=rows))
    read_table(save_workbook(tmp_path / "book.xlsx", data=[*rows, [datetime.date(2024, 1, 20), 3]]))


def test_parquet_durations_are_days_and_lists_are_refused(tmp_path):
    pd.DataFrame({"wait": pd.to_timedelta([12, 48], unit="h"), "tags": [[1], [2]]}).to_parquet(tmp_path / "one")
    assert read_table(tmp_path / "one", columns=["wait"])["wait"].tolist() == [0.5, 2]
    with pytest.raises(ValueError, match="'tags' holds lists"):
        read_table(tmp_path / "one")


def test_eight_digits_stay_a_label_or_a_number_unless_all_are_dates(read):
    assert read(column(["20240131", "20240203"]))["x"][1] == pd.Timestamp(2024, 2, 3)
    assert read(column(["20240131", "20240203"]), labels=["x"])["x"][1] == "20240203"
    assert read(column(["20240131", "20240132"]))["x"][1] == 20240132
