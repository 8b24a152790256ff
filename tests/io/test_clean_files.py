"""The quick way through a long text file gives what the careful way gives, whatever lies past the first rows."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tlmtl import read_table
from tlmtl.io.reading import delimited

RNG = np.random.default_rng(0)
LINES = [f"s{i % 7},{i % 13},{RNG.normal()!r},2024-01-{1 + i % 28:02d}" for i in range(300)]
QUICK = [
    "",
    "s1,007,1.5,2024-01-01",
    '"a, b",1,NA,',
    "s1,,?,2024-01-01",
    "NA,2.25,-999,2024-02-01",
    " s1 ,1,1e-3,31/01/2024",
    ",,,",
]
CAREFUL = [
    "s1,1",
    "s1,1,2,3,4",
    '"a\nb",1,2,2024-01-01',
    '"s1,1,2,',
    "s1,1,inf,",
    "s1,1,<0.01,",
    "s1,1.234,1,",
    "s\0x,1,1,",
    "s1,12345678901234567890,1,",
    's1,1,"1,5",',
    "\n\nSource: us",
    "s1,1,1,2024-01-01T00:00+02:00",
    "s1,1,1,2024",
]


def outcome(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table = read_table(path, **options)
        except ValueError as error:
            return str(error), pd.DataFrame()
    return sorted(str(one.message) for one in caught), table


@pytest.mark.parametrize("labels", [[], ["k", "day"]])
@pytest.mark.parametrize("line", [LINES[0], *QUICK, *CAREFUL], ids=ascii)
def test_both_ways_agree(tmp_path, monkeypatch, line, labels):
    (path := tmp_path / "long.csv").write_bytes(
        "\r\n".join(["Title", "site,k,x,day", *LINES[:200], line, *LINES[200:], ""]).encode()
    )
    results, read_clean = [], delimited.read_clean
    monkeypatch.setattr(delimited, "read_clean", lambda *given: results.append(read_clean(*given)) or results[-1])
    messages, table = outcome(path, labels=labels)
    assert results[0] is not None or line in [*CAREFUL, ",,,"]
    monkeypatch.setattr(delimited, "read_clean", lambda *_: None)
    expected_messages, expected = outcome(path, labels=labels)
    assert messages == expected_messages
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize("sep", [",", ";", "\t"])
def test_an_index_and_codes_from_pandas(tmp_path, sep):
    table = pd.DataFrame({"code": ["007", "7", "12"] * 50, "x": RNG.normal(size=150)})
    table.to_csv(tmp_path / "long.csv.gz", sep=sep)
    found = read_table(tmp_path / "long.csv.gz")
    assert found.to_dict("list") == {"unnamed column 1": list(range(150)), **table.to_dict("list")}
