"""A mistake or a failure gets a short message, and harms no file."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tlmtl.cli import predicting, roles
from tlmtl.io import extras

FIT = "fit train.csv --tasks shop,country --target y"


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fot", "No such command"),
        ("fit train.csv --tasks shop", "--target"),
        (f"{FIT} --sed 1", "--seed"),
        ("fit absent.csv --tasks shop --target y", "absent.csv: No such file"),
        ("fit . --tasks shop --target y", "folder without Parquet"),
        ("fit train.csv --tasks shop,contry --target y", "Did you mean 'country'"),
        ("fit train.csv --tasks shop --target country", "'Curaçao' is not a number"),
        ("fit train.csv --tasks shop,y --target y", "--target and again in --tasks"),
        (f"{FIT} --estimator forest", "bayesian, cv, tensor"),
        (f"{FIT} --estimator bayesian -C 3", "--estimator cv or tensor"),
        (f"{FIT} --kernel gauss", "--kernel must be"),
        (f"{FIT} -C -1", "-C must be"),
        (f"{FIT} --sep ;", "pass --sep"),
        (f"{FIT} --encoding utf-16", "--encoding"),
        (f"{FIT} --header-row 500", "--header-row"),
        (f"{FIT} --set rank", "NAME=VALUE"),
        (f"{FIT} --encoding klingon", "--encoding"),
        (f"{FIT} --out nowhere/model.nc", "folder does not exist"),
        (f"{FIT} --out ./train.csv", "overwrite the input"),
        (f"{FIT} --scheduler local", "needs a Parquet"),
        (f"{FIT} --scheduler local --estimator cv", "--estimator tensor"),
        ("predict model.nc new.csv --out new.csv", "overwrite the input"),
        ("predict model.nc new.csv --out link.nc", "overwrite the input"),
        ("predict model.nc new.csv --level 90", "between 0 and 1"),
        ("predict model.nc model.nc", "a saved model"),
        ("predict new.csv model.nc", "new.csv"),
        ("predict model.nc narrow.csv", "no column 'x2'"),
        ("report model.nc --out model.nc", "overwrite the input"),
        ("compare train.csv --tasks shop --target y --format xml", "table, json, csv"),
    ],
)
def test_a_mistake_gets_one_or_two_lines(cli, fit, tables, line, message):
    fit(flags="--holdout 0")
    Path("link.nc").symlink_to("model.nc")
    tables[1].drop(columns="x2").to_csv("narrow.csv", index=False)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = cli(line, status=2 if message in ("No such command", "--target", "--seed") else 1)
    *earlier, last = result.err.splitlines()
    assert last.startswith("Error: ")
    assert message in last
    assert len(earlier) <= 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_too_many_categories_are_refused(fit, tables, monkeypatch):
    monkeypatch.setattr(roles, "MAX_CATEGORIES", 20)
    tables[0].assign(kind=[f"k{i % 30}" for i in range(90)]).to_csv("train.csv", index=False)
    assert "30 categories; the limit for a feature is 20" in fit(status=1).err


def test_a_missing_extra_names_its_install_command(cli, fit, monkeypatch):
    fit(flags="--holdout 0")
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    for line, extra in [
        ("report model.nc", "plot"),
        ("demo --backend pytorch", "torch"),
        ("predict model.nc new.csv --out p.parquet", "parquet"),
        (f"{FIT} --scheduler local", "dask,parquet"),
    ]:
        assert f'pip install ".[{extra}]"' in cli(line, status=1).err


@pytest.mark.parametrize("name", ["p.csv", "p.xlsx"])
def test_ctrl_c_leaves_the_earlier_output(cli, fit, monkeypatch, name):
    annotate = predicting.Predictor.annotate

    def interrupted(*arguments, **options):
        yield from annotate(*arguments, **options)
        raise KeyboardInterrupt

    fit(flags="--holdout 0")
    Path(name).write_text("earlier")
    monkeypatch.setattr(predicting.Predictor, "annotate", interrupted)
    assert cli(f"predict model.nc new.csv --out {name}", status=130).err.strip() == "Interrupted."
    assert Path(name).read_text() == "earlier"
    assert len(os.listdir()) == 4


def test_a_full_disk_leaves_the_earlier_output(fit):
    pytest.importorskip("resource")
    fit(flags="--holdout 0")
    Path("p.csv").write_text("earlier")
    limited = "import resource, tlmtl.cli; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500)); tlmtl.cli.main()"
    result = python("-B", "-c", limited, "predict", "model.nc", "train.csv", "--out", "p.csv")
    assert (result.returncode, result.stderr) == (1, "Error: p.csv: File too large; nothing was replaced.\n")
    assert Path("p.csv").read_text() == "earlier"
    assert len(os.listdir()) == 4


@pytest.mark.parametrize(
    ("line", "expected"), [("--version", "tlmtl "), ("--help", "Examples"), ("fit -h", "Examples")]
)
def test_help_loads_nothing_heavy(line, expected):
    result = python("-X", "importtime", "-m", "tlmtl", *line.split(), check=True)
    assert expected in result.stdout
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "rich"}
