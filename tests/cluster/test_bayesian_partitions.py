"""The Bayesian estimators on Dask partitions, against the same fits in memory."""

import itertools
import os
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from large_tables import COLUMNS, KINDS, TASKS, fit, hold_few_rows, means, readings

from tlmtl import BayesianTensorLSSVC, BayesianTensorLSSVR, backend
from tlmtl.cluster.partitions import Partitions
from tlmtl.datasets import make_simulation
from tlmtl.inference import sampling
from tlmtl.inference.passes import Sums
from tlmtl.model.copies import Copies

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")

SAME = 0.3 / 100  # a hundredth of the noise


def cut(table, shares=(0, 0, 0.1, 0.15, 0.5, 0.7, 0.9, 1)):
    """Sorted, so that records are torn apart and most partitions lack some labels and some values of y."""
    table, edges = table.sort_values(["gas", "y"]), (np.array(shares) * len(table)).astype(int)
    pieces = [dask.delayed(table.iloc[start:stop]) for start, stop in itertools.pairwise(edges)]
    return dd.from_delayed(pieces, meta=table.iloc[:0])


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_likelihood_gives_the_fit_in_memory(kind, is_large, monkeypatch):
    hold_few_rows(monkeypatch)
    table = readings(kind, 4000 if is_large else 100, shared=0.7)
    table["w"], table.loc[::50, "x1"] = np.arange(len(table)) % 11, np.nan
    lazy = cut(table)
    expected, found = fit(kind, table, table["w"]), fit(kind, lazy, lazy["w"])
    assert found.n_samples_fit_ == expected.n_samples_fit_
    some = table[:300]
    predicted = means(found, dd.from_pandas(some, 2)).compute()
    np.testing.assert_allclose(predicted, means(expected, some), atol=SAME, rtol=SAME)


def test_copies_are_merged_where_they_lie():
    table = pd.concat([readings("binomial", 20)] * 30, ignore_index=True)
    np.testing.assert_allclose(means(fit("binomial", cut(table)), table), means(fit("binomial", table), table))


def test_arrays_with_groups_and_lazy_classes():
    table = readings("classes", 100).assign(day=np.arange(300) // 30)
    X, y, days = table[COLUMNS].to_numpy(), table["y"].to_numpy(str), table["day"].to_numpy()
    model = BayesianTensorLSSVC([2, 3], kernel="linear")
    expected = model.fit(X, y, groups=days).predict_proba(X), model.predict(X)
    lazy = da.from_array(X, (70, 2))
    model.fit(lazy, da.from_array(y, 110), groups=da.from_array(days, 40))
    np.testing.assert_allclose(model.predict_proba(lazy).compute(), expected[0], atol=1e-6)
    np.testing.assert_array_equal(model.predict(lazy).compute(), expected[1])


@pytest.mark.parametrize("has_features", [True, False])
def test_chunked_xarray(has_features):
    data = make_simulation(n_features=3, random_state=0)
    X, y = (data.X, data.y) if has_features else (None, data.y.isel(sample=0, drop=True))
    chunks = {"sample": 20, "task1": 2} if has_features else {"task1": 2}
    lazy = X.chunk({"sample": 20}) if has_features else None
    model = BayesianTensorLSSVR(data.tasks, kernel="linear")
    xr.testing.assert_allclose(model.fit(X, y).predict(X), model.fit(lazy, y.chunk(chunks)).predict(X), atol=1e-6)
    if has_features:
        model = BayesianTensorLSSVC(data.tasks, kernel="linear")
        expected = model.fit(X, y > 0).predict_proba(X), model.predict(X)
        model.fit(lazy, y.chunk(chunks) > 0)
        xr.testing.assert_allclose(model.predict_proba(lazy).compute(), expected[0], atol=1e-6)
        xr.testing.assert_equal(model.predict(lazy).compute(), expected[1])


def test_series_are_gathered_unless_they_are_too_many(monkeypatch):
    table = readings(n_records=40).assign(week=np.arange(120) // 6)
    model, lazy = BayesianTensorLSSVR(TASKS, time="week"), cut(table)
    expected = model.fit(table[[*TASKS, "week"]], table["y"]).forecast(2)
    xr.testing.assert_allclose(model.fit(lazy[[*TASKS, "week"]], lazy["y"]).forecast(2), expected)
    monkeypatch.setattr(backend, "free_bytes", lambda: 1e9)
    with pytest.raises(MemoryError, match=r"1,000,000 rows with `time`.*fewer of them"):
        BayesianTensorLSSVR(0, time=1).fit(da.zeros((10**6, 2), chunks=10**5), da.zeros(10**6))


def test_bad_input_is_refused(monkeypatch):
    table = readings("count")
    lazy = cut(table)
    with pytest.raises(ValueError, match="y is negative"):
        fit("count", lazy.assign(y=lazy["y"] - 1))
    with pytest.raises(ValueError, match="only one class"):
        fit("classes", lazy.assign(y="a"))
    with pytest.raises(ValueError, match="nothing to fit"):
        fit("classes", lazy, lazy["n"] * 0)
    with pytest.raises(TypeError, match="exposure is a Series, which cannot be matched"):
        BayesianTensorLSSVR(TASKS, likelihood="count").fit(lazy[COLUMNS], lazy["y"], exposure=table["n"])
    hold_few_rows(monkeypatch)
    monkeypatch.setattr(sampling, "free_bytes", lambda: 1e6)
    with pytest.raises(MemoryError, match="fewer or coarser tasks and groups"):
        BayesianTensorLSSVR(TASKS).fit(lazy[[*COLUMNS, "mean"]], lazy["y"], groups="mean")
    with pytest.raises(MemoryError, match=r"hold about 1[12],\d\d\d rows"):
        BayesianTensorLSSVR(TASKS).fit(lazy[TASKS], lazy["mean"])
    assert BayesianTensorLSSVR(TASKS, likelihood="count").fit(lazy[TASKS], lazy["y"]).n_samples_fit_ == len(table)


def test_on_a_cluster_only_a_sample_comes_back_and_a_dead_worker_changes_nothing(dask_client, tmp_path, monkeypatch):
    hold_few_rows(monkeypatch)
    table, killed, total, returned = readings(shared=0.7), tmp_path / "killed", Partitions.total, []

    def kill_once(rows):
        if not killed.exists():
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return rows

    def watched(self, function, merge):
        returned.append(total(self.map(kill_once) if merge == Sums.joined else self, function, merge))
        return returned[-1]

    monkeypatch.setattr(Partitions, "total", watched)
    found, expected = (means(fit("normal", rows), table) for rows in (cut(table), table))
    np.testing.assert_allclose(found, expected, atol=SAME)
    assert killed.exists()
    assert [len(one.rows) for one in returned if isinstance(one, Copies)] == [3 * (400 + 4)]  # 4 at the bounds
    dask_client.wait_for_workers(2)
