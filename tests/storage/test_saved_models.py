import dataclasses
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.model_selection import KFold, RepeatedKFold
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures
from synthetic import ragged

from tlmtl import BayesianTensorLSSVR, TensorLSSVR, TensorLSSVRCV, load, storage
from tlmtl.datasets import make_simulation
from tlmtl.selection import TaskKFold

pytestmark = pytest.mark.filterwarnings("error", "ignore:The best candidate lies on an edge")

DATA = ragged()
X, Y = DATA.table(), DATA.y
QUICK = {"rank": 2, "n_init": 1, "max_iter": 3, "random_state": 0}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.nc"


@pytest.fixture(scope="module")
def model():
    return TensorLSSVR(DATA.tasks, **QUICK).fit(X, Y)


def reloaded(model, path):
    model.save(path)
    return load(path)


def assert_same(found, expected):
    """Equal in type and value, all the way down."""
    assert type(found) is type(expected)
    if isinstance(expected, BaseEstimator):
        assert_same(*({k: v for k, v in vars(one).items() if k != "metadata_"} for one in (found, expected)))
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys()
        assert_same([found[key] for key in expected], list(expected.values()))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, pd.Index):
        pd.testing.assert_index_equal(found, expected, exact=True)
    elif isinstance(expected, xr.Dataset | xr.DataArray):
        xr.testing.assert_identical(found, expected)
    elif isinstance(expected, pd.Series | pd.DataFrame):
        assert found.equals(expected)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize(
    "model",
    [
        TensorLSSVR(DATA.tasks, kernel="linear", scale=False, **QUICK),
        TensorLSSVR(tuple(DATA.tasks), kernel="matern", n_landmarks=10, init=DATA.start, **QUICK),
        TensorLSSVR(pd.Index(DATA.tasks), kernel="poly", solver="dual", C=np.float32(2), **QUICK),
        TensorLSSVRCV(DATA.tasks, rank=range(1, 3), C=np.array([1.0, 9.0]), kernel=["linear", "rbf"], gamma=0.2, cv=2),
    ],
    ids=["linear", "landmarks", "dual", "search"],
)
def test_a_loaded_model_is_whole(model, path):
    loaded = reloaded(model.fit(X, Y), path)
    assert_same(loaded, model)
    assert_same(loaded.predict(X), model.predict(X))


@pytest.fixture(scope="module", params=["auto", "linear"])
def bayesian(request):
    table = X.assign(x0=X["x0"].where(DATA.record > 1), month=DATA.record % 6)
    model = BayesianTensorLSSVR(DATA.tasks, kernel=request.param, on_unseen="ignore", random_state=0)
    return model.fit(table, Y, groups="month"), pd.concat([table, table.assign(x1=0.3, dim0="unseen", month=9)])


def test_a_loaded_bayesian_model_is_whole(bayesian, path):
    model, table = bayesian
    loaded = reloaded(model, path)
    assert_same(loaded, model)
    assert_same(*([one.predict(table), *one.predict_interval(table)] for one in (loaded, model)))


def test_a_rows_interval_alone_on_any_backend_agrees_with_the_batch(bayesian, backend, path):
    model, table = bayesian
    with tl.backend_context("numpy"):
        expected = np.column_stack(model.predict_interval(table))[::20]
    loaded = reloaded(model, path)
    alone = [np.concatenate(loaded.predict_interval(table[row : row + 1])) for row in range(0, len(table), 20)]
    np.testing.assert_allclose(alone, expected, rtol=0, atol=1e-6 * Y.std())


def forms():
    grid = make_simulation(shape=(2, 3), n_features=3, n_train=8, random_state=0)
    long = [array.stack(row=["sample", *grid.tasks]).reset_index("row") for array in (grid.X, grid.y)]
    wide = pd.DataFrame(np.c_[Y, -Y], columns=pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["p", "q"]))
    return {
        "grid": (grid.tasks, grid.X, grid.y),
        "dataset": (grid.tasks, grid.X.to_dataset("feature"), grid.y),
        "stacked": (["t"], grid.X.stack(t=grid.tasks), grid.y.stack(t=grid.tasks)),
        "long": (grid.tasks, *long),
        "wide": (DATA.tasks, X, wide),
        "plain": ([0, 1], np.c_[DATA.codes, DATA.features], Y),
        "one task": (None, DATA.features, Y),
    }


@pytest.mark.parametrize("form", forms())
def test_every_data_form_predicts_as_before(form, path):
    tasks, X, y = forms()[form]
    model = TensorLSSVR(tasks, kernel="linear", **QUICK).fit(X, y)
    loaded = reloaded(model, path)
    assert_same(loaded, model)
    assert_same([loaded.predict(X), loaded.coef_], [model.predict(X), model.coef_])


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(["東京", "a/b\0", ""]),
        pd.Index([2**62 + 1, 2**62 + 2, -1]),
        pd.Index([1, "1", ("a", 1)], tupleize_cols=False),
        pd.date_range("2021-10-31 02:00+02:00", periods=3, freq="h").tz_convert("Europe/Paris"),
        pd.DatetimeIndex(np.array(["1066-10-14", "2020-01-01", "2500-01-01"], "datetime64[s]")),
        pd.date_range("2020-01-01", periods=3, freq="400D", unit="ns") + pd.to_timedelta([0, 1, 2], "ns"),
        pd.CategoricalIndex(["low", "mid", "high"], ["low", "mid", "high", "unused"], ordered=True),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.interval_range(0, 3),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_and_feature_encodings_keep_their_type(labels, path):
    table = X.assign(dim0=labels[DATA.codes[:, 0]], kind=labels[DATA.record % 3], flag=DATA.record % 2 == 0)
    model = TensorLSSVR(DATA.tasks, kernel="linear", on_unseen="raise", **QUICK).fit(table, Y)
    loaded = reloaded(model, path)
    assert_same(loaded, model)
    assert_same([loaded.predict(table), loaded.factors_], [model.predict(table), model.factors_])
    assert len(set(xr.load_dataset(path)["dim0"].values)) == 3 or labels.dtype == object


def test_plain_xarray_shows_labelled_factors(model, path):
    model.save(path)
    dataset = xr.load_dataset(path)
    assert (dataset.attrs["format_version"], dataset.attrs["estimator"]) == (4, "TensorLSSVR")
    xr.testing.assert_equal(dataset["factor_dim0"], model.factors_["dim0"])
    xr.testing.assert_equal(dataset["shared_factor"], model.shared_factor_)


@pytest.mark.parametrize(
    "names", [("km/h", "km_h"), ("component", "shared_factor"), ("state.x", " 店 "), ("", "名" * 99)]
)
def test_any_dimension_name_can_be_saved(names, path):
    table = X.rename(columns=dict(zip(DATA.tasks, names, strict=True)))
    model = TensorLSSVR(list(names), **QUICK).fit(table, Y)
    assert_same(reloaded(model, path).factors_, model.factors_)
    assert sum(name.startswith("factor_") for name in xr.load_dataset(path)) == 2


def test_metadata_stays_with_the_fit_that_it_describes(model, path):
    metadata = {"rmse": 0.25, "r2": float("nan"), "roles": {"店": ["task", None]}}
    model.save(path, metadata)
    assert not hasattr(model, "metadata_")
    loaded = reloaded(load(path), path)
    assert_same(loaded.metadata_, metadata)
    assert reloaded(loaded.fit(X, Y), path).metadata_ == {}
    with pytest.raises(TypeError, match=r"metadata\.plot is of type"):
        model.save(path, {"plot": object()})
    with pytest.raises(TypeError, match="metadata must be a dict"):
        model.save(path, "text")


@pytest.mark.parametrize(
    "kernel", [PolynomialFeatures(2), RBFSampler(gamma="scale"), Nystroem(n_components=9)], ids=str
)
def test_common_transformers_are_stored(kernel, path):
    model = TensorLSSVR(DATA.tasks, kernel=kernel, **QUICK).fit(X, Y)
    loaded = reloaded(model, path)
    assert_same([loaded.predict(X), loaded.kernel], [model.predict(X), kernel])


@pytest.mark.parametrize(
    "kernel", [lambda X, Z: X @ Z.T, FunctionTransformer(np.tanh), Nystroem(lambda x, z: x @ z, n_components=3)]
)
def test_code_is_refused_before_anything_is_written(kernel, path):
    model = TensorLSSVR(DATA.tasks, kernel=kernel, **QUICK).fit(X, Y)
    with pytest.raises(storage.UnstorableError, match=r"cannot be saved: kernel.*named kernel"):
        model.save(path)
    with pytest.raises(storage.UnstorableError, match="cannot be saved"):
        model.set_params(kernel="rbf").save(path)
    assert not list(path.parent.iterdir())


def test_an_unfitted_model_or_a_subclass_is_refused(path):
    class Mine(TensorLSSVR):
        pass

    with pytest.raises(NotFittedError):
        TensorLSSVR().save(path)
    with pytest.raises(storage.UnstorableError, match="of type Mine"):
        Mine(DATA.tasks, **QUICK).fit(X, Y).save(path)


def test_a_searchs_splitter_is_kept_or_dropped_aloud(path):
    search = TensorLSSVRCV(DATA.tasks, rank=1, C=1.0, kernel="linear", random_state=0)
    for cv in TaskKFold(DATA.tasks, n_splits=2, random_state=3), KFold(2), list(KFold(2).split(X)):
        loaded = reloaded(search.set_params(cv=cv).fit(X, Y), path)
        assert_same(clone(loaded).fit(X, Y).cv_results_, search.cv_results_)
    with pytest.warns(UserWarning, match="RepeatedKFold.*cv=None"):
        loaded = reloaded(search.set_params(cv=RepeatedKFold(n_splits=2, n_repeats=1)).fit(X, Y), path)
    assert loaded.cv is None
    assert_same(loaded.predict(X), search.predict(X))


def test_a_model_moves_between_backends(backend, path):
    start = [tl.tensor(factor) for factor in DATA.start]
    model = TensorLSSVR(DATA.tasks, kernel="linear", init=start, **QUICK).fit(X, Y)
    loaded, expected = reloaded(model, path), model.predict(X)
    with tl.backend_context("numpy"):
        np.testing.assert_allclose(load(path).predict(X), expected, rtol=0, atol=1e-6 * Y.std())
    assert_same(loaded.init, DATA.start)


@pytest.mark.parametrize("C", [1.0, 1e6])
def test_a_row_alone_on_any_backend_agrees_with_the_batch(backend, C, path):
    with tl.backend_context("numpy"):
        model = TensorLSSVR(DATA.tasks, C=C, gamma=0.01, **QUICK).fit(X, Y)
        expected = model.predict(X)
    loaded = reloaded(model, path)
    alone = [loaded.predict(X[row : row + 1]).item() for row in range(10)]
    np.testing.assert_allclose(alone, expected[:10], rtol=0, atol=1e-6 * Y.std())


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_new_process_predicts_the_same_and_its_killed_save_does_no_harm(model, path):
    model.save(path)
    X.to_pickle(path.with_name("X.pkl"))
    earlier = path.read_bytes()
    script = """if True:
        import os, signal, numpy, pandas, tlmtl
        model = tlmtl.load("model.nc")
        numpy.save("predicted.npy", model.predict(pandas.read_pickle("X.pkl")))
        os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
        model.save("model.nc", {"second": True})
    """
    assert subprocess.run([sys.executable, "-c", script], cwd=path.parent).returncode == -signal.SIGKILL
    np.testing.assert_array_equal(np.load(path.with_name("predicted.npy")), model.predict(X))
    assert path.read_bytes() == earlier


def test_a_cut_off_file_says_so(model, path):
    model.save(path)
    content = path.read_bytes()
    for size in 0, 5, 60, 200, len(content) // 2, len(content) - 1:
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match=r"model\.nc is cut off"):
            load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("a,b\n1,2\n"),
        X.to_pickle,
        lambda path: X.to_xarray().to_netcdf(path, engine="scipy"),
        lambda path: X.to_xarray().assign_attrs(format_version=1).to_netcdf(path, engine="h5netcdf"),
    ],
    ids=["text", "pickle", "netCDF-3", "netCDF-4"],
)
def test_a_foreign_file_says_so(write, path):
    write(path)
    with pytest.raises(ValueError, match="is not a tlmtl model"):
        load(path)


def test_a_newer_file_says_so_and_a_copy_by_xarray_loads(model, path):
    model.save(path)
    dataset = xr.load_dataset(path)
    dataset.to_netcdf(path, engine="h5netcdf")
    assert_same(load(path), model)
    dataset.assign_attrs(format_version=99, manifest="?").to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match=r"format version 99, which is newer.*Upgrade"):
        load(path)


def test_one_changed_bit_of_a_weight_is_noticed(model, path):
    model.save(path)
    content = bytearray(path.read_bytes())
    content[content.index(model._function.basis.centres.tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"damaged.*checksum"):
        load(path)


def test_a_blank_stretch_is_reported_as_damage(model, path):
    model.save(path)
    content = path.read_bytes()
    for start in 100, content.index(b"GCOL") + 16, content.rindex(b"GCOL") + 16:  # the last two would hang HDF5
        path.write_bytes(content[:start] + bytes(512) + content[start + 512 :])
        with pytest.raises(ValueError, match="is damaged"):
            load(path)


@pytest.mark.parametrize(("old", "new"), [('"kernel_basis"', '"builtins.print"'), ('"solver_"', '"predict"')])
def test_a_manifest_can_name_only_known_kinds_and_attributes(model, path, old, new):
    model.save(path)
    dataset = storage.read(path)
    storage.write(dataset.assign_attrs(manifest=dataset.attrs["manifest"].replace(old, new)), path)
    with pytest.raises(ValueError, match=f"does not describe a model.*{new[1:-1]}"):
        load(path)
