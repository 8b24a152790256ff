"""Fits on Dask partitions against the same fits in memory."""

import itertools
import os
import signal

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from sklearn.metrics.pairwise import rbf_kernel
from synthetic import ragged

from tlmtl import BayesianTensorLSSVR, TensorLSSVR, load
from tlmtl.datasets import make_simulation
from tlmtl.lssvm import plan

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")

TASKS = ["dim0", "dim1"]


def model(**parameters):
    return TensorLSSVR(**{"tasks": TASKS, "rank": 2, "C": 10, "kernel": "linear", "random_state": 0} | parameters)


@pytest.fixture
def table():
    """Sorted so that a label and a category each occur in one partition only."""
    data = ragged((4, 3), n_rows=300, n_inputs=200, n_tasks=40)
    table = data.table().assign(y=data.y + 100, w=np.arange(300) % 3, kind="common")
    table = table.sort_values("dim0", ignore_index=True)
    table.loc[:9, "kind"] = "rare"
    table.loc[100:119, "y"] = np.nan
    return table


def cut(table, edges=(0, 0, 50, 100, 120, 120, 300)):
    pieces = [dask.delayed(table.iloc[start:stop]) for start, stop in itertools.pairwise(edges)]
    return dd.from_delayed(pieces, meta=table.iloc[:0])


def columns(table):
    return table.drop(columns=["y", "w"]), table["y"], table["w"]


def assert_same_fit(lazy, table, of_lazy=None, **parameters):
    expected = model(**parameters).fit(*columns(table))
    fitted = model(**parameters | (of_lazy or {})).fit(*columns(lazy))
    predicted = fitted.predict(columns(lazy)[0])
    assert isinstance(predicted, dd.Series)
    pd.testing.assert_series_equal(predicted.compute(), expected.predict(table), atol=1e-6, rtol=0)
    np.testing.assert_allclose(fitted.history_["objective"], expected.history_["objective"], rtol=1e-6)


@pytest.mark.parametrize(
    "parameters", [{}, {"solver": "cg"}, {"scale": False}, {"kernel": "rbf"}, {"kernel": "matern", "n_landmarks": 15}]
)
def test_the_local_scheduler_gives_the_fit_in_memory(table, parameters):
    assert_same_fit(cut(table), table, **parameters)


@pytest.mark.parametrize("solver", ["primal", "cg"])
def test_too_many_tasks_for_moments(table, solver, monkeypatch):
    monkeypatch.setattr(plan, "_MAX_MOMENTS", 0)
    assert_same_fit(cut(table, (0, 0, 110, 300)), table, solver=solver, n_init=1, max_iter=2)


def test_parquet_files(table, tmp_path):
    dd.from_pandas(table, npartitions=12).to_parquet(tmp_path)
    assert_same_fit(dd.read_parquet(tmp_path), table)


def test_plain_arrays_with_one_or_many_targets():
    data = ragged()
    X = np.c_[data.codes, data.features]
    for y in (data.y, np.c_[data.y, -data.y]):
        lazy = da.from_array(X, chunks=(25, 2))
        predicted = model(tasks=[0, 1]).fit(lazy, da.from_array(y, chunks=17)).predict(lazy)
        assert predicted.shape == y.shape
        np.testing.assert_allclose(predicted.compute(), model(tasks=[0, 1]).fit(X, y).predict(X), atol=1e-6)


@pytest.mark.parametrize("layout", ["own inputs", "shared inputs", "no coordinates", "dataset", "long"])
def test_chunked_xarray(layout, tmp_path):
    data = make_simulation(shape=(3, 2), n_features=4, rank=2, n_train=30, random_state=0)
    X, y = data.X, data.y.where(data.y < 3)
    if layout == "shared inputs":
        X, y = X.isel(task1=0, task2=0, drop=True), y[::-1]
    elif layout == "no coordinates":
        X, y = (array.drop_vars(list(array.coords)) for array in (X, y))
    elif layout == "dataset":
        X = X.to_dataset("feature")
    elif layout == "long":
        X, y = (array.stack(row=["sample", *data.tasks]).reset_index("row") for array in (X, y))
    y.to_netcdf(tmp_path / "y.nc", engine="h5netcdf")
    lazy = X.chunk(
        {dim: size for dim, size in {"sample": 8, "row": 50, "task1": 2, "feature": 3}.items() if dim in X.dims}
    )
    with xr.open_dataarray(tmp_path / "y.nc", chunks=7, engine="h5netcdf") as lazy_y:
        predicted = model(tasks=data.tasks).fit(lazy, lazy_y).predict(lazy)
    assert predicted.chunks is not None
    xr.testing.assert_allclose(predicted.compute(), model(tasks=data.tasks).fit(X, y).predict(X), atol=1e-6)


@pytest.mark.parametrize("stacked", [["sample", "task1", "task2"], ["task1", "task2"]])
@pytest.mark.parametrize("shared_inputs", [False, True])
def test_stacked_dimensions(stacked, shared_inputs):
    data = make_simulation(shape=(3, 2), n_features=4, rank=2, n_train=30, random_state=0)
    X, y = data.X.stack(row=stacked), data.y.stack(row=stacked)
    if shared_inputs and "sample" in X.dims:
        X = X.isel(row=0, drop=True)
    lazy = X.chunk({dim: size // 2 for dim, size in X.sizes.items()})
    for tasks in (data.tasks, "row") if "sample" in X.dims else (data.tasks,):
        predicted = model(tasks=tasks).fit(lazy, y).predict(lazy)
        assert predicted.chunks is not None
        xr.testing.assert_allclose(predicted.compute(), model(tasks=tasks).fit(X, y).predict(X), atol=1e-6)


@pytest.mark.parametrize("form", ["table", "array", "grid"])
def test_the_bayesian_model_predicts_lazily(form):
    data = make_simulation(shape=(3, 2), n_features=2, rank=1, n_train=20, random_state=0)
    X, y, more, tasks = data.X, abs(data.y).round(), {}, data.tasks
    lazy = X.chunk(sample=7)
    if form != "grid":
        X = data.tables()[0]
        y, more = X.pop("y").abs().round(), {"exposure": "days", "groups": "week"}
        lazy = dd.from_pandas(X := X.assign(days=1 + X.index % 3, week=X.index % 9), 3)
    if form == "array":
        X, more, tasks = X[["week", "x0", "x1"]].to_numpy(), {}, 0
        lazy = da.from_array(X, 50)
    fitted = BayesianTensorLSSVR(tasks, likelihood="count").fit(X, y, **more)

    def answers(X):
        return [fitted.predict(X, **more), *fitted.predict(X, True, **more), *fitted.predict_interval(X, 0.8, **more)]

    for ours, theirs in zip(answers(lazy), answers(X), strict=True):
        np.testing.assert_allclose(ours.compute(), theirs)
    with pytest.raises(TypeError, match="exposure must be the name"):
        fitted.predict(lazy, exposure=np.ones(len(y)))


def test_what_cannot_run_on_partitions_says_so(table):
    X, y, _ = columns(cut(table))
    with pytest.raises(ValueError, match="solver='auto'"):
        model(solver="dual").fit(X, y)
    with pytest.raises(TypeError, match="one Dask DataFrame"):
        model().fit(X, table["y"])
    with pytest.raises(ValueError, match="partitions"):
        model().fit(X, y.repartition(npartitions=2))
    with pytest.raises(ValueError, match="same rows"):
        model().fit(columns(dd.from_pandas(table[:200], 2))[0], dd.from_pandas(table["y"], 2))
    with pytest.raises(ValueError, match="nothing to fit"):
        model().fit(X, y * np.nan)
    many = da.random.default_rng(0).normal(size=(3000, 1))
    with pytest.raises(ValueError, match="n_landmarks"):
        TensorLSSVR(n_landmarks=None).fit(many, many[:, 0])


class TestOnACluster:
    def test_it_gives_the_fit_in_memory(self, dask_client, table):
        assert_same_fit(cut(table), table)

    def test_a_model_is_saved_while_the_client_is_active(self, dask_client, table, tmp_path):
        fitted = model().fit(*columns(cut(table)))
        fitted.save(tmp_path / "model.nc")
        pd.testing.assert_series_equal(load(tmp_path / "model.nc").predict(table), fitted.predict(table))

    def test_workers_compute_on_the_callers_backend(self, dask_client, table, backend):
        driver = os.getpid()

        def kernel(X, Z):
            assert tl.get_backend() == backend
            assert os.getpid() != driver or len(X) <= len(Z) or len(X) > 150, "a partition came to the driver"
            return rbf_kernel(X, Z)

        lazy = cut(table, (0, 150, 300))
        assert_same_fit(lazy, table, {"kernel": kernel}, kernel=rbf_kernel, n_landmarks=10, n_init=1, max_iter=2)

    def test_a_bad_value_raises_as_it_does_in_memory(self, dask_client, table):
        table.loc[250, "x1"] = np.inf
        with pytest.raises(ValueError, match="x1") as in_memory:
            model().fit(*columns(table))
        with pytest.raises(ValueError, match="x1") as on_cluster:
            model().fit(*columns(cut(table)))
        assert str(on_cluster.value) == str(in_memory.value)

    @pytest.mark.parametrize("largest_moments", [1e6, 0])
    def test_a_worker_killed_in_mid_fit_changes_nothing(
        self, dask_client, table, tmp_path, largest_moments, monkeypatch
    ):
        monkeypatch.setattr(plan, "_MAX_MOMENTS", largest_moments)
        driver, killed = os.getpid(), tmp_path / "killed"

        def kernel(X, Z):
            if os.getpid() != driver and not killed.exists():
                killed.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return rbf_kernel(X, Z)

        assert_same_fit(cut(table), table, kernel=kernel, n_landmarks=10, n_init=1, max_iter=2)
        assert killed.exists()
        dask_client.wait_for_workers(2)
