"""Inputs that break other tools."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import ragged

from tlmtl import TensorLSSVR

FAST = {"rank": 2, "C": 10.0, "n_init": 1, "max_iter": 5, "random_state": 0}


def fit(data, X=None, y=None, weight=None, **parameters):
    model = TensorLSSVR(**{"tasks": data.tasks} | FAST | parameters)
    return model.fit(data.table() if X is None else X, data.y if y is None else y, weight)


def grid():
    rng = np.random.default_rng(0)
    days = {"day": pd.date_range("2024-01-01", periods=20)}
    X = xr.DataArray(rng.normal(size=(20, 3)), days | {"feature": ["f", "g", "h"]}, ["day", "feature"])
    labels = {"site": ["south", "north"], "variable": ["rain", "wind", "heat"]}
    values = X.values[:, :1, None] * rng.normal(1, 0.5, (2, 3)) + 0.1 * rng.normal(size=(20, 2, 3))
    return X, xr.DataArray(values, days | labels, ["day", "site", "variable"])


@pytest.mark.parametrize("gap", [np.s_[::2, 0, 1], np.s_[:10, 1, :2], np.s_[:, 0, 0]])
def test_gaps_in_a_grid_equal_the_long_table_without_those_rows(gap):
    X, y = grid()
    y[gap] = np.nan
    rows = y.to_dataframe("y").reset_index().join(X.to_pandas(), on="day").drop(columns="day")
    table, seen = rows.drop(columns="y"), rows["y"].notna()
    expected = TensorLSSVR(["site", "variable"], **FAST).fit(table[seen], rows["y"][seen]).predict(table)
    np.testing.assert_allclose(TensorLSSVR(**FAST).fit(X, y).predict(X).values.ravel(), expected, atol=1e-9)


def test_order_does_not_matter_and_new_dates_keep_their_labels():
    X, y = grid()
    model = TensorLSSVR(**FAST).fit(X, y)
    february = X.assign_coords(day=pd.date_range("2024-02-01", periods=20))
    predicted = model.predict(february[::-1, ::-1].T)
    assert predicted.indexes["day"].equals(february.indexes["day"][::-1])
    np.testing.assert_allclose(predicted.sortby("day"), model.predict(X))


def test_a_label_with_no_rows_gets_the_average_and_disturbs_nothing():
    X, y = grid()
    model = TensorLSSVR(**FAST).fit(X, y.reindex(variable=["rain", "snow", "wind", "heat"]))
    with pytest.warns(UserWarning, match="snow"):
        predicted = model.predict(X)
    expected = TensorLSSVR(**FAST).fit(X, y).predict(X)
    np.testing.assert_allclose(predicted.drop_sel(variable="snow"), expected)
    np.testing.assert_allclose(predicted.sel(variable="snow"), expected.mean("variable"))
    with pytest.raises(ValueError, match="snow"):
        model.set_params(on_unseen="raise").predict(X)


def test_a_new_pair_of_known_labels_is_predicted_without_a_warning():
    X, _ = grid()
    slope = xr.DataArray(np.outer([1, 2, 3], [1, -1, 2]), dims=["a", "b"])
    y = X.sel(feature="f", drop=True) * slope + xr.DataArray([0, 5, 10], dims="a") + xr.DataArray([1, 2, 3], dims="b")
    holed = y.where((y["a"] != 1) | (y["b"] != 2))
    with warnings.catch_warnings(action="error"):
        predicted = TensorLSSVR(rank=1, kernel="linear", C=1e4, random_state=0).fit(X, holed).predict(X)
    np.testing.assert_allclose(predicted, y, atol=0.5)


@pytest.mark.parametrize("solver", ["primal", "cg", "dual"])
@pytest.mark.parametrize("kernel", ["linear", "rbf"])
class TestDegenerateData:
    def test_one_row_a_task(self, solver, kernel):
        data = ragged((5, 1), n_rows=5, n_inputs=5)
        model = fit(data, solver=solver, kernel=kernel, rank=7, n_init=4)
        np.testing.assert_allclose(model.predict(data.table()), data.y)

    def test_one_row_in_all(self, solver, kernel):
        data = ragged((1, 1), n_rows=1, n_inputs=1)
        model = fit(data, solver=solver, kernel=kernel, n_init=4)
        np.testing.assert_allclose(model.predict(data.table(data.features + 1)), data.y)

    def test_a_constant_target(self, solver, kernel):
        data = ragged()
        model = fit(data, y=np.full(60, 0.1), solver=solver, kernel=kernel, n_init=4)
        np.testing.assert_allclose(model.predict(data.table()), 0.1)

    def test_a_constant_feature_changes_nothing(self, solver, kernel):
        data = ragged()
        model = fit(data, data.table().assign(same=0.1), solver=solver, kernel=kernel)
        expected = fit(data, solver=solver, kernel=kernel).predict(data.table())
        np.testing.assert_allclose(model.predict(data.table().assign(same=7)), expected, atol=1e-7)

    @pytest.mark.parametrize("scale", [True, False])
    def test_weights_are_repeated_and_dropped_rows(self, solver, kernel, scale):
        data = ragged()
        weight = np.arange(60) % 3
        repeated = np.repeat(np.arange(60), weight)
        settings = {"solver": solver, "kernel": kernel, "scale": scale, "on_unseen": "ignore"}
        expected = fit(data, data.table().iloc[repeated], data.y[repeated], **settings).predict(data.table())
        np.testing.assert_allclose(fit(data, weight=weight, **settings).predict(data.table()), expected, atol=1e-7)


@pytest.mark.parametrize("scale", [True, False])
def test_offsets_go_to_the_intercepts(scale):
    data = ragged(n_tasks=5)
    table = data.table().assign(dim0=lambda frame: frame["dim0"].sample(frac=1, random_state=0).values)
    plain = fit(data, scale=scale).predict(table)
    np.testing.assert_allclose(fit(data, y=data.y + 1000, scale=scale).predict(table), plain + 1000, atol=1e-7, rtol=0)
    y = data.y + np.where(data.codes[:, 1], 5, -5)
    model = fit(data, y=y, scale=scale)
    np.testing.assert_allclose(np.sqrt(np.mean((model.predict(data.table()) - y) ** 2)), model.history_["rmse"][-1])


@pytest.mark.parametrize("scale", [True, False])
def test_float32_points_far_from_zero(scale):
    x = np.linspace(0, 1, 513, dtype=np.float32)[:, None]
    y = np.sin(6 * x[:, 0])
    model = TensorLSSVR(**FAST | {"rank": 1, "gamma": 10.0, "scale": scale, "solver": "primal"})
    far = model.fit(x + 500, y).predict(x + 500)
    np.testing.assert_allclose(far, model.fit(x, y).predict(x), atol=1e-7)
    np.testing.assert_allclose(far, y, atol=0.05)


def test_every_dtype_gives_float64_and_input_is_left_alone(backend):
    data = ragged()
    X, y = np.c_[data.codes, np.round(10 * data.features)], np.round(10 * data.y)
    predictions = []
    for dtype in (np.float64, np.float32, np.int16):
        given = [X.astype(dtype)[::-1], y.astype(dtype)[::-1], *(np.ceil(4 * U).astype(dtype) for U in data.start)]
        copies = [array.copy() for array in given]
        for array in given:
            array.setflags(write=False)
        predictions.append(TensorLSSVR([0, 1], **FAST, init=given[2:]).fit(*given[:2]).predict(given[0]))
        assert predictions[-1].dtype == np.float64
        assert all(map(np.array_equal, given, copies))
    np.testing.assert_allclose(predictions[1:], [predictions[0]] * 2, atol=1e-10)


def peak_megabytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_a_sparse_grid_is_never_built(kernel):
    data = ragged((10_000, 10_000), n_rows=20_000, n_inputs=20_000, n_tasks=15_000)
    table = data.table()
    predicted, peak = peak_megabytes(lambda: fit(data, table, kernel=kernel, max_iter=1).predict(table))
    assert np.sqrt(np.mean((predicted - data.y) ** 2)) < 0.01 * data.y.std()
    assert peak < 500


def test_many_tasks_are_predicted_in_chunks():
    rng = np.random.default_rng(0)
    X = xr.DataArray(rng.normal(size=(10_000, 3)), dims=["row", "feature"])
    model = TensorLSSVR(**FAST).fit(X[:30], xr.DataArray(rng.normal(size=(30, 25, 20)), dims=["row", "a", "b"]))
    predicted, peak = peak_megabytes(lambda: model.predict(X))
    np.testing.assert_allclose(predicted[-3:], model.predict(X[-3:]))
    assert peak < 2 * predicted.nbytes / 1e6


@pytest.mark.parametrize("solver", ["primal", "cg", "dual"])
def test_a_diverged_solve_is_an_error_and_leaves_the_earlier_fit(backend, solver):
    data = ragged()
    model = fit(data, kernel="linear", solver=solver, scale=False, init=data.start)
    before = model.predict(data.table())
    with pytest.raises(ValueError, match=r"diverged.*Lower C"):
        model.set_params(init=[1e200 * U for U in data.start]).fit(data.table(), data.y)
    np.testing.assert_array_equal(model.predict(data.table()), before)


@pytest.mark.parametrize(
    ("parameters", "remedy"),
    [
        ({"solver": "dual"}, "solver='auto'"),
        ({"n_landmarks": None}, "n_landmarks"),
        ({"solver": "primal", "rank": 500}, "cg"),
    ],
)
def test_a_system_too_large_for_memory_is_refused(parameters, remedy):
    X = np.random.default_rng(0).normal(size=(400_000, 1))
    with pytest.raises(MemoryError, match=remedy):
        TensorLSSVR(**parameters).fit(X, X[:, 0])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"rank": 0}, "rank must be"),
        ({"rank": 2.5}, "rank must be"),
        ({"C": -1}, "C must be"),
        ({"C": np.inf}, "C must be"),
        ({"gamma": 0}, "gamma must be"),
        ({"kernel": "gauss"}, "kernel must be"),
        ({"kernel": lambda X, Z: X.sum()}, "returned shape"),
        ({"kernel": lambda X, Z: -X @ Z.T}, "not positive semidefinite"),
        ({"kernel": lambda X, Z: -X @ Z.T, "solver": "dual"}, "not positive semidefinite"),
        ({"n_landmarks": "all"}, "n_landmarks must be"),
        ({"solver": "fast"}, "solver must be"),
        ({"init": "svd"}, "init must be"),
        ({"init": [np.ones((3, 2))]}, "one for each"),
        ({"init": [np.ones((3, 2)), np.ones((3, 2))]}, r"'dim1'.*\(2, 2\)"),
        ({"on_unseen": "skip"}, "on_unseen must be"),
        ({"scale": "no"}, "scale must be"),
        ({"random_state": "x"}, "random_state must be"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        fit(ragged(), **parameters)


@pytest.mark.parametrize(("C", "unit"), [(1e16, 1.0), (10.0, 1e9)])
def test_a_solve_that_rounding_swamps_is_an_error_though_it_stays_finite(backend, C, unit):
    data = ragged()
    X = data.table()
    X[X.columns.difference(data.tasks)] *= unit
    with pytest.raises(ValueError, match=r"diverged.*Lower C"):
        fit(data, X, kernel="linear", solver="dual", scale=False, C=C)


def test_kernel_coefficients_too_large_to_predict_with_are_an_error():
    X = np.random.default_rng(0).normal(size=(200, 2))
    with pytest.raises(ValueError, match=r"diverged.*Lower C"):
        TensorLSSVR(**FAST | {"C": 1e30}, gamma=1e-3, n_landmarks=100, solver="primal").fit(X, np.sin(9 * X[:, 0]))


def test_a_task_column_may_be_called_feature():
    data = ragged()
    X = data.table().rename(columns={data.tasks[0]: "feature"})
    model = fit(data, X, kernel="linear", tasks=["feature", *data.tasks[1:]])
    assert model.coef_.dims == ("feature_", "feature", *data.tasks[1:])
    np.testing.assert_array_equal(model.coef_, fit(data, kernel="linear").coef_)
