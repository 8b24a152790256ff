"""One table gives one answer, whichever library holds it and in whichever types."""

import datetime as dt
import itertools
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from data_cases import read_training
from numpy import nan

from tlmtl import BayesianTensorLSSVR, TensorLSSVR, load
from tlmtl.data import read_query
from tlmtl.data.classes import coded
from tlmtl.evaluation import compare, rmse, train_test_split

pytestmark = pytest.mark.filterwarnings("error", "ignore::sklearn.exceptions.ConvergenceWarning")

LIBRARIES = {
    "pandas": lambda table: table.to_pandas(),
    "arrow-backed": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "pyarrow": lambda table: table,
    "record batch": lambda table: table.combine_chunks().to_batches()[0],
}
TASKS, N = ["store", "size"], 48
RNG = np.random.default_rng(0)
TABLE = pa.table(
    {
        "x": RNG.normal(size=N),
        "store": RNG.choice(["north", "south", "007"], N),
        "price": [Decimal(int(cents)) / 100 for cents in RNG.integers(1000, size=N)],
        "day": [dt.date(2024, 1, 1) + dt.timedelta(int(days)) for days in RNG.integers(300, size=N)],
        "size": RNG.integers(2, size=N),
        "open": RNG.random(N) < 0.5,
        "colour": pa.array(RNG.choice(["red", "blue"], N)).dictionary_encode(),
    }
)
FRAME = TABLE.to_pandas()
Y = (FRAME["x"] * (1 + FRAME["size"]) + FRAME["price"].astype(float) / 3 + FRAME["open"]).to_numpy()
SHUFFLED = TABLE.select(["colour", "size", "day", "open", "store", "x", "price"])


def paper(tasks=TASKS):
    return TensorLSSVR(tasks, kernel="linear", C=100, n_init=1, max_iter=5, random_state=0)


@pytest.mark.parametrize("make", [paper, lambda: BayesianTensorLSSVR(TASKS, n_sweeps=6, n_draws=2, random_state=0)])
def test_every_library_predicts_the_same_with_its_columns_shuffled(make):
    expected = make().fit(FRAME, Y).predict(FRAME)
    for fitted_on in LIBRARIES.values():
        model = make().fit(fitted_on(TABLE), Y)
        assert list(model.feature_names_in_) == TABLE.column_names
        for asked_with in LIBRARIES.values():
            np.testing.assert_allclose(model.predict(asked_with(SHUFFLED)), expected, rtol=0, atol=1e-9)


NOON = dt.datetime(1970, 1, 3, 12)
TYPES = {  # the values, and the features that they should become
    "int8": (pa.array([3, None, 1], pa.int8()), [[3], [nan], [1]]),
    "uint64": (pa.array([2**63, None, 1], pa.uint64()), [[2.0**63], [nan], [1]]),
    "float32": (pa.array([0.5, None, 1], pa.float32()), [[0.5], [nan], [1]]),
    "decimal": (pa.array([Decimal("1.25"), None, Decimal("-3")]), [[1.25], [nan], [-3]]),
    "date32": (pa.array([dt.date(1970, 1, 3), None, dt.date(1969, 12, 31)]), [[2], [nan], [-1]]),
    "far date": (pa.array([dt.date(9999, 12, 31), None, dt.date(1970, 1, 1)]), [[2932896], [nan], [0]]),
    "date64": (pa.array([dt.date(1970, 1, 3), None, dt.date(1970, 1, 1)], pa.date64()), [[2], [nan], [0]]),
    "timestamp": (pa.array([NOON, None, dt.datetime(1970, 1, 1)], pa.timestamp("ms")), [[2.5], [nan], [0]]),
    "zoned": (pa.array([216000 * 10**6, None, 0], pa.timestamp("us", "Asia/Tokyo")), [[2.5], [nan], [0]]),
    "duration": (pa.array([dt.timedelta(hours=36), None, dt.timedelta(0)]), [[1.5], [nan], [0]]),
    "boolean": (pa.array([True, None, False]), [[0, 1], [nan, nan], [1, 0]]),
    "text": (pa.array(["b", None, "a"], pa.large_string()), [[0, 1], [nan, nan], [1, 0]]),
    "dictionary": (pa.array(["b", None, "a"]).dictionary_encode(), [[0, 1], [nan, nan], [1, 0]]),
    "time of day": (pa.array([dt.time(9), None, dt.time(8)]), [[0, 1], [nan, nan], [1, 0]]),
}


@pytest.mark.parametrize("kind", TYPES)
def test_a_feature_is_read_as_what_it_is(kind):
    values, expected = TYPES[kind]
    for fitted_on, asked_with in itertools.product(LIBRARIES.values(), repeat=2):
        schema, rows = read_training(fitted_on(pa.table({"v": values})), np.ones(3), tasks=None, allow_missing=True)
        query = read_query(schema, asked_with(pa.table({"v": values})))
        np.testing.assert_array_equal(rows.inputs[rows.record], expected)
        np.testing.assert_array_equal(query.inputs[query.record], expected)


@pytest.mark.parametrize("kind", TYPES)
def test_a_label_is_the_same_label_in_every_library(kind, tmp_path):
    table = pa.table({"task": TYPES[kind][0].take([0, 2, 0, 2]), "x": [1.0, 1.0, 2.0, 2.0]})
    for fitted_on in LIBRARIES.values():
        model = paper("task").fit(fitted_on(table), [1.0, 11.0, 2.0, 12.0])
        model.save(tmp_path / "model.nc")
        loaded = load(tmp_path / "model.nc")
        assert loaded.coef_.shape == (1, 2)
        for asked_with in LIBRARIES.values():
            np.testing.assert_allclose(loaded.predict(asked_with(table)), [1, 11, 2, 12], atol=0.5)


def test_a_known_date_is_not_added_again_in_another_type():
    table = pa.table({"task": [dt.date(2024, 1, day) for day in (1, 2, 3)] * 2, "x": np.arange(6.0)})
    model = paper("task").fit(table.take([0, 1, 3, 4]).to_pandas(), [0.0, 1, 3, 4])
    with pytest.warns(UserWarning, match="4 row.* only known labels"):
        assert model.add_tasks(table, table["x"]).coef_.shape == (1, 3)


def test_a_dictionary_of_numbers_is_categorical_and_large_labels_stay_apart():
    big = [2**60, 2**60 + 1, None]
    table = pa.table({"task": big, "code": pa.array([7, 9, 7]).dictionary_encode()})
    for name in "pyarrow", "arrow-backed":
        schema, _ = read_training(LIBRARIES[name](table), [1.0, 2.0, nan], tasks="task")
        assert list(schema.features) == ["code=7", "code=9"]
        assert schema.labels[0].tolist() == big[:2]


@pytest.mark.parametrize("library", ["arrow-backed", "polars", "pyarrow"])
@pytest.mark.parametrize("kind", ["int8", "float32", "decimal", "boolean"])
def test_a_null_target_is_unobserved(kind, library):
    values = TYPES[kind][0]
    table = LIBRARIES[library](pa.table({"y": values, "w": [Decimal(2)] * 3, "g": TYPES["dictionary"][0]}))
    _, rows = read_training(np.eye(3), table["y"], tasks=None, sample_weight=table["w"], groups=table["g"])
    assert rows.y.tolist() == [float(value) for value in values.drop_null().to_pylist()]
    assert (rows.weight.tolist(), rows.groups.tolist()) == ([2, 2], [1, 0])


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_rows_without_an_index_match_by_position(library):
    X, index = LIBRARIES[library](TABLE), RNG.permutation(N)
    weight = np.linspace(0.1, 3, N)
    expected = paper().fit(FRAME, Y, weight)
    model = paper().fit(X, pd.Series(Y, index), pd.Series(weight, index))
    assert type(model.predict(X)) is np.ndarray
    np.testing.assert_allclose(model.predict(X), expected.predict(FRAME))
    assert model.score(X, pd.Series(Y, index)) == pytest.approx(expected.score(FRAME, Y))
    labelled = paper().fit(X, xr.DataArray(Y, {"row": index}), weight)
    np.testing.assert_allclose(labelled.predict(X), expected.predict(FRAME))


@pytest.mark.parametrize(("for_X", "for_y"), list(itertools.product(["pandas", "polars", "pyarrow"], repeat=2)))
def test_a_wide_target_is_matched_by_name(for_X, for_y):
    X, wide = LIBRARIES[for_X](TABLE), pa.table({"b": Y, "a": -Y})
    if for_X == "pandas" != for_y:
        X.index = X.index[::-1]
    model = paper().fit(X, LIBRARIES[for_y](wide))
    assert model.factors_["task"]["task"].values.tolist() == ["a", "b"]
    assert model.score(X, LIBRARIES[for_y](wide.select(["a", "b"]))) > 0.99


def test_splits_metrics_and_comparisons_take_polars():
    X, y = pl.from_arrow(TABLE), pl.Series("y", Y)
    ours, theirs = (train_test_split(*data, TASKS, random_state=0) for data in [(X, y), (FRAME, Y)])
    assert ours[1].equals(X[theirs[1].index.to_numpy()])
    np.testing.assert_array_equal(ours[3], theirs[3])
    xr.testing.assert_equal(rmse(y, y * 2, by=X[TASKS]), rmse(Y, Y * 2, by=FRAME[TASKS]))
    xr.testing.assert_equal(rmse(y, y * 2, by=X["store"]), rmse(Y, Y * 2, by=FRAME["store"]))
    ours, theirs = (compare({"m": paper()}, *data, cv=2, random_state=0) for data in [(X, y), (FRAME, Y)])
    assert ours["rmse"].item() == pytest.approx(theirs["rmse"].item())


def test_the_index_that_pyarrow_stores_is_no_feature():
    table = pa.Table.from_pandas(FRAME.sample(frac=1, random_state=0))
    assert table.num_columns == TABLE.num_columns + 1
    assert list(paper().fit(table, Y).feature_names_in_) == TABLE.column_names


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (pl.from_arrow(TABLE).lazy(), TypeError, "collect"),
        (TABLE.append_column("tags", [[[1, 2]] * N]), ValueError, "'tags' holds a List"),
        (TABLE.append_column("x", TABLE["x"]), ValueError, "'x'"),
        (TABLE.drop_columns("price"), ValueError, "missing the feature.*'price'"),
    ],
)
def test_a_table_that_cannot_serve_is_refused(X, error, message):
    with pytest.raises(error, match=message):
        paper().fit(TABLE, Y).predict(X)


def test_polars_needs_no_pyarrow():
    script = """
import sys
class Without:
    def find_spec(self, name, *_):
        if name == "pyarrow":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Without())
import polars as pl, tlmtl
X = pl.DataFrame({"t": pl.Series(["a", "b"] * 3, dtype=pl.Enum(["b", "a"])), "x": range(6), "c": list("ppqqpq")})
assert tlmtl.TensorLSSVR("t", kernel="linear", C=1e3).fit(X, X["x"]).score(X, X["x"]) > 0.99
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("is_ordered", [True, False])
@pytest.mark.parametrize("form", ["arrow", "arrow array", "arrow table", "arrow in pandas", "polars", "polars table"])
def test_classes_keep_their_order(form, is_ordered):
    order, values = ["low", "mid", "high"], ["mid", "high", None, "low"]
    arrow = pa.chunked_array([pa.array(pd.Categorical(values, order, ordered=is_ordered))])
    polars = pl.Series("a", values, pl.Enum(order) if is_ordered else pl.Categorical)
    found = coded(
        {
            "arrow": arrow,
            "arrow array": arrow.chunk(0),
            "arrow table": pa.table({"a": arrow, "b": arrow}),
            "arrow in pandas": pd.Series(pd.arrays.ArrowExtensionArray(arrow)),
            "polars": polars,
            "polars table": pl.DataFrame({"a": polars, "b": polars}),
        }[form]
    )
    assert found.is_ordered == is_ordered
    assert list(found.classes) == (order if is_ordered else sorted(order))
