import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tlmtl
from tlmtl.cli import cluster

distributed = pytest.importorskip("distributed")


@pytest.fixture
def parts(cli, tables):
    """A folder with an empty part, a label in one part only, and a row with a gap."""
    train = tables[0].sort_values("shop")
    train.loc[0, "x1"] = np.nan
    Path("parts").mkdir()
    for i, rows in enumerate([train[:0], train[:40], train[40:]]):
        rows.to_parquet(f"parts/{i}.parquet")


def test_a_cluster_gives_the_model_that_memory_gives(fit, tables, parts):
    assert "into memory" in fit("parts", "--out memory.nc").err
    fit("parts", "--scheduler local --out local.nc")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as workers:
        result = fit("parts", f"--scheduler {workers.scheduler_address} --out cluster.nc")
        assert workers.scheduler.n_tasks > 0
    assert "Dropped 1 row" in result.err
    memory, local, remote = (tlmtl.load(f"{name}.nc") for name in ("memory", "local", "cluster"))
    for model in (local, remote):
        np.testing.assert_allclose(model.predict(tables[1]), memory.predict(tables[1]), atol=1e-6)
    (scores,) = remote.metadata_["fit_command"]["accuracy"]["scores"]
    assert scores["rmse"] < 0.5 * scores["baseline_rmse"]


def test_a_piece_of_a_file_has_its_own_part_of_a_range_index(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_PIECE_BYTES", 1)
    table = pd.DataFrame({"y": np.arange(6.0)}, pd.RangeIndex(2000, 2006, name="year"))
    table.to_parquet(tmp_path / "one", row_group_size=2)
    dataset = cluster.parquet_dataset(tmp_path / "one")
    pieces = [cluster._read_piece(dataset.schema, ["y"], [], [], piece) for piece in cluster._pieces(dataset)]
    assert [piece["year"].tolist() for piece in pieces] == [[2000, 2001], [2002, 2003], [2004, 2005]]


def test_an_absent_scheduler_is_named(fit, parts, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert f"No Dask scheduler answers at {address}" in fit("parts", f"--scheduler {address}", status=1).err


@pytest.mark.parametrize(
    "flags",
    [
        "--target y",
        "--target claims --likelihood count --exposure days",
        "--target size --classes",
        "--target size --order small,medium,large",
        "--target grade --order 0,5,10",
    ],
)
def test_the_default_is_the_bayesian_model_that_memory_gives(cli, flags):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"shop": rng.choice(list("abc"), 300), "x": rng.normal(size=300), "days": 2.0})
    rows = rows.assign(kind=rng.choice(["new", "old", None], 300), y=rows["x"] + rng.normal(0, 0.3, 300))
    rows["claims"], rows.loc[:9, "x"] = rng.poisson(2 * np.exp(rows["y"])), np.nan
    rows["size"] = np.array(["small", "medium", "large"])[np.digitize(rows["y"], [-0.5, 0.5])]
    rows["grade"], rows["is_open"] = 5.0 * np.digitize(rows["y"], [-0.5, 0.5]), rng.choice([True, False, None], 300)
    rows.loc[150, "grade"] = np.nan
    Path("parts").mkdir()
    for start in (0, 100, 200):
        rows[start : start + 100].to_parquet(f"parts/{start}.parquet", index=False)
    command = f"fit parts --tasks shop --features x,kind,is_open --kernel linear {flags}"
    cli(f"{command} --holdout 0 --out memory.nc")
    assert "Error on" in cli(f"{command} --scheduler local --out local.nc").out
    assert type(tlmtl.load("local.nc")).__name__.startswith("Bayesian")
    assert cli("predict local.nc parts").out == cli("predict memory.nc parts").out


def test_what_a_scheduler_cannot_fit_is_refused(cli, parts):
    command = "fit parts --tasks shop --scheduler local"
    assert "Leave out --scheduler" in cli(f"{command} --target y --time x0", status=1).err
    assert "Add that class to --order" in cli(f"{command} --target y --order low,high", status=1).err
