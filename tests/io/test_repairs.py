"""A table laid out for the eye reads as its plain twin, in every format, and the repair is announced."""

import datetime
import random
import re
import warnings

import formats
import numpy as np
import openpyxl
import pandas as pd
import pytest

from tlmtl import read_table
from tlmtl.io.reading import layout, read_chunks
from tlmtl.io.reading.columns import ColumnParser
from tlmtl.io.reading.options import ReadOptions

HEADER, LABELS = ["farm", "crop", "rain", "tons"], ["farm", "crop"]


def plain(seed=0):
    rng = random.Random(seed)
    keys = [(farm, crop) for farm in ("Hill", "007", "Marsh") for crop in ("oats", "rye") for _ in range(3)]
    return [[*key, round(rng.uniform(1, 9), 1), round(rng.uniform(20, 90), 2)] for key in keys]


def total(rows, farm, crop, how=np.sum):
    return [farm, crop, *(round(float(how([row[i] for row in rows])), 2) for i in (2, 3))]


def outlined(rows, mark=None, depth=2):
    lines = [
        [mark if row[: i + 1] == above[: i + 1] else row[i] for i in range(depth)] + row[depth:]
        for above, row in zip([[], *rows], rows, strict=False)
    ]
    return lines


def with_subtotals(rows, name=lambda farm: [farm, "Total"], shown=None):
    blocks = [(rows[i : i + 6], (shown or rows)[i : i + 6]) for i in range(0, len(rows), 6)]
    lines = [line for block, seen in blocks for line in [*seen, total(block, *name(block[0][0]))]]
    return [*lines, total(rows, "Grand Total", None)]


LAYOUTS = {
    "subtotals": (with_subtotals, "left out as totals"),
    "pivot table": (lambda rows: with_subtotals(rows, lambda farm: [f"{farm} Total", None], outlined(rows)), "filled"),
    "total on top": (lambda rows: [total(rows, "TOTAL", "all crops"), *rows], "left out as a total"),
    "margins": (
        lambda rows: [*rows, *(total([r for r in rows if r[1] == crop], "All", crop) for crop in ("oats", "rye"))],
        "totals",
    ),
    "average": (lambda rows: [*rows, total(rows, "Average", None, np.mean)], "left out as a total"),
    "nameless total": (lambda rows: [*outlined(rows), total(rows, None, None)], "left out as a total"),
    "wordless subtotals": (lambda rows: with_subtotals(rows, lambda farm: [farm, None]), "left out as totals"),
    "header again": (lambda rows: [*rows[:9], HEADER, *rows[9:]], "header stands again"),
    "blanks": (outlined, "column 'crop', the blanks in rows .* are filled from above"),
    "ditto": (lambda rows: outlined(rows, '"'), "ditto marks"),
    "footnotes": (
        lambda rows: [[*row[:3], f"{row[3]}{'*†'[i % 2] * (i < 4)}"] for i, row in enumerate(rows)],
        "footnote",
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(rows, save=formats.text, header=(HEADER,), **options):
        save([*header, *rows], tmp_path / "table")
        return read_table(tmp_path / "table", **{"labels": LABELS} | options)

    return read


@pytest.mark.parametrize("save", formats.FORMATS)
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_reads_as_its_plain_twin(read, name, save):
    lay_out, note = LAYOUTS[name]
    for seed in range(2):
        with pytest.warns(UserWarning, match=".") as caught:
            table = read(lay_out(plain(seed)), save)
        assert table[HEADER].to_numpy().tolist() == plain(seed)
        assert any(re.search(note, str(one.message)) for one in caught)


SPELLINGS = [lambda value: value, str, "{:,.2f}".format, lambda value: f"{value:.2f} €".replace(".", ",")]
DATES = [lambda day: day, str, "{:%d.%m.%Y}".format, "{:%m/%d/%Y}".format, "{:%b %d, %Y}".format]


@pytest.mark.parametrize("save", formats.FORMATS)
def test_random_tables_come_back_in_every_spelling(read, save):
    rng = random.Random(0)
    for number in SPELLINGS:
        for date in DATES:
            labels = ["007", "NA", "Zürich", "a, b", '<"&>', "東京"]
            first = datetime.date(2024, 1, 31)
            days = [first, *(first + datetime.timedelta(rng.randrange(-900, 900)) for _ in range(rng.choice([5, 120])))]
            rows = [[rng.choice(labels), day, round(rng.uniform(-5e4, 5e4), 2)] for day in days]
            spelt = [[label, date(day), number(value)] for label, day, value in rows]
            with warnings.catch_warnings(action="error"):
                table = read(spelt, save, [["shop", "day", "sum"]], labels=["shop"])
            assert table.assign(day=table["day"].dt.date)[["shop", "day", "sum"]].to_numpy().tolist() == rows


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("word", ["Total", "All", "Overall", "Mean"])
def test_a_real_label_of_that_name_stays(read, word):
    rows = [[word if farm == "Marsh" else farm, *rest] for farm, *rest in plain()]
    assert read(rows).to_numpy().tolist() == rows
    assert len(read(rows[:13])) == 13


def test_totals_go_though_real_labels_have_such_words_and_sums_are_rounded(read):
    rows = [[{"Hill": "All Saints", "Marsh": "Total Farms"}.get(farm, farm), *rest] for farm, *rest in plain()]
    lines = [
        [*line[:2], None, round(line[3])] if line[1] == "Σ" else line
        for line in with_subtotals(rows, lambda farm: [farm, "Σ"])
    ]
    with pytest.warns(UserWarning, match="left out as totals"):
        assert read(lines[:-1]).to_numpy().tolist() == rows


def test_the_flag_overrules_the_sums(read):
    assert len(read(with_subtotals(plain()), totals="keep")) == 22
    with pytest.warns(UserWarning, match="Row 20"):
        assert len(read([*plain(), ["Total", "rye", 1.0, 2.0]], totals="drop")) == 18


@pytest.mark.filterwarnings("error")
def test_labels_that_are_just_missing_are_not_filled(read):
    rows = [[None if i % 3 == 2 else farm, *rest] for i, (farm, *rest) in enumerate(plain())]
    assert read(rows)["farm"].isna().sum() == 6


def test_doubtful_blanks_name_the_flag(read):
    rows = outlined([*plain(), *plain()], depth=1)
    with pytest.raises(ValueError, match="--blanks above"):
        read(rows)
    assert read(rows, blanks="missing")["farm"].count() == 6
    with pytest.warns(UserWarning, match="filled"):
        assert read(rows, blanks="above").to_numpy().tolist() == plain() * 2


def test_a_label_is_carried_from_chunk_to_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "CELLS_PER_CHUNK", 400)
    rows = [[f"farm {i // 37}", "rye", 1.0, 2.0] for i in range(700)]
    formats.text([HEADER, *outlined(rows, depth=1)], tmp_path / "long")
    with pytest.warns(UserWarning, match="filled"):
        chunks = list(read_chunks(tmp_path / "long", ReadOptions(keys=LABELS)))
    assert len(chunks) > 3
    assert pd.concat(chunks)["farm"].tolist() == [row[0] for row in rows]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("save", formats.SHEETS)
@pytest.mark.parametrize("labels", [LABELS, []])
@pytest.mark.parametrize(
    ("header", "names"),
    [
        ([["farm", "crop", "Result", None], [None, None, "rain", "tons"]], ["rain", "tons"]),
        ([["farm", "crop", "Result", "Result"], [None, None, "rain", "tons"]], ["rain", "tons"]),
        ([["farm", "crop", "rain", "tons"], [None, None, "mm", "t"]], ["rain", "tons"]),
        ([["farm", "crop", "Tons", None], [None, None, "2023", "2024"]], ["2023", "2024"]),
        ([[None, None, "Rain", "Tons"], ["farm", "crop", "Q1", "Q1"]], ["Rain Q1", "Tons Q1"]),
        (
            [[None, None, "Result", "Result"], [None, None, "rain", "tons"], ["farm", "crop", None, None]],
            ["rain", "tons"],
        ),
    ],
)
def test_several_header_rows_are_one(read, save, labels, header, names):
    table = read(plain(), save, header, labels=labels)
    assert list(table.columns) == [*LABELS, *names]
    assert table.to_numpy().tolist() == plain()


@pytest.mark.parametrize("save", [formats.text, formats.xlsx, formats.parquet])
@pytest.mark.parametrize("code", [-999.0, -99.9, 9999.0])
def test_a_sentinel_is_pointed_out_and_can_be_named(read, save, code):
    rows = plain()
    rows[3][3] = rows[8][3] = code
    with pytest.warns(UserWarning, match=rf"{code:g} in rows \d and \d+.*--missing {code:g}"):
        assert read(rows, save)["tons"][3] == code
    assert read(rows, save, missing=[f"{code:g}"])["tons"].isna().sum() == 2


@pytest.mark.filterwarnings("error")
def test_nines_among_their_like_are_no_sentinel(read):
    read([["a", "b", rain, tons] for rain, tons in [(-99.0, 999.0), (-60.0, 499.0), (30.0, 799.0)]])


@pytest.mark.parametrize(("rule", "value"), [("half", 0.005), ("limit", 0.01), ("zero", 0)])
def test_a_detection_limit_needs_a_rule_and_keeps_its_rows(read, rule, value):
    rows = plain()
    rows[1][3], rows[2][3] = "< 0.01", ">100"
    with pytest.raises(ValueError, match=r"Row 3.*detection limit.*--detection-limit") as error:
        read(rows)
    assert "--missing" not in str(error.value)
    assert read(rows, detection_limit=rule)["tons"][:3].tolist() == [rows[0][3], value, 100]


def test_ranges_are_categories_and_no_limits(read):
    bands = ["<10", "10-20", ">20"] * 6
    assert read([[*row[:3], band] for row, band in zip(plain(), bands, strict=True)])["tons"].tolist() == bands


@pytest.mark.parametrize("kind", [None, "date"])
def test_day_numbers_among_dates_are_dates(kind):
    cells = pd.DataFrame({"day": ["2024-06-30", "45474", 45474.5]}, dtype=object)
    with pytest.warns(UserWarning, match="'45474' is read as a spreadsheet's day number, 2024-07-01"):
        days = ColumnParser(ReadOptions(), {"day": kind}).parse(cells)["day"]
    assert days.tolist() == list(pd.date_range("2024-06-30", periods=4, freq="12h")[[0, 2, 3]])


def test_a_label_takes_the_case_of_the_only_known_one_that_fits():
    parser = ColumnParser(ReadOptions(known_labels={"x": ["North", "ab", "AB"]}), {"x": "text"})
    with pytest.warns(UserWarning, match="'NORTH' as 'North'|differ only"):
        assert parser.parse(pd.DataFrame({"x": ["NORTH", "Ab"]}))["x"].tolist() == ["North", "Ab"]


def test_formulas_without_values_are_refused_only_if_they_are_read(tmp_path):
    formats.xlsx(
        [HEADER, *([*row[:3], f"=C{i}*2"] for i, row in enumerate(plain(), 2))], path := tmp_path / "book.xlsx"
    )
    assert openpyxl.load_workbook(path).active["D2"].data_type == "f"
    with pytest.raises(ValueError, match="'tons' has formulas with no stored values"):
        read_table(path)
    assert len(read_table(path, columns=["rain"])) == 18


def test_json_records_may_nest_and_differ(tmp_path):
    (path := tmp_path / "rows").write_text('{"a": 1, "shop": {"size": 2.5}}\n\n{"a": 2, "late": "007"}\n')
    assert read_table(path).fillna(0).to_dict("list") == {"a": [1, 2], "shop.size": [2.5, 0], "late": [0, "007"]}
    path.write_text('{"a": 1}\n{"a": \n')
    with pytest.raises(ValueError, match="Row 2 is not valid JSON"):
        read_table(path)
