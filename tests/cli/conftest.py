from types import SimpleNamespace

import pytest

from tlmtl.cli.app import run
from tlmtl.datasets import make_simulation


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run a command line in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def cli(line, *more, status=0):
        found = run([*line.split(), *more])
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err)

    return cli


@pytest.fixture
def tables(tmp_path):
    """Training and test rows with awkward labels, also saved as train.csv and new.csv."""
    data = make_simulation(shape=(3, 2), n_features=3, rank=1, n_train=15, n_test=3, random_state=0)
    labels = {"a0": "007", "a1": "7", "a2": "12", "b0": "NA", "b1": "Curaçao"}
    names = {"task1": "shop", "task2": "country"}
    train, test = (rows.replace(labels).rename(columns=names).round(4) for rows in data.tables())
    train.to_csv(tmp_path / "train.csv", index=False)
    test.to_csv(tmp_path / "new.csv", index=False)
    return train, test


@pytest.fixture
def fit(cli, tables):
    """`tlmtl fit` with a quick estimator."""

    def fit(path="train.csv", flags="", columns="--tasks shop,country --target y", status=0):
        return cli(f"fit {path} {columns} --estimator tensor --kernel linear --rank 1 -C 50 {flags}", status=status)

    return fit
