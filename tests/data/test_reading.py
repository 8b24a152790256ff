import datetime
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from data_cases import FEATURES, FORMS, TASKS, answer, as_rows, grid, long, read_training, table

from tlmtl.data import distinct, is_lazy, merge_schemas, read_grid_query, read_query


def rows_of(X, y, tasks=None, **options):
    return as_rows(read_training(X, y, tasks=tasks, **options)[1])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_rows_of_the_long_table(form):
    make, tasks = FORMS[form]
    schema, rows = read_training(*make(), tasks=tasks)
    X, y = table()
    wanted = np.column_stack([X[FEATURES], X["consumer"] // 10 - 1, X["aspect"] == "service", y, np.ones(len(y))])
    wanted = wanted[y.notna()]
    np.testing.assert_array_equal(as_rows(rows), wanted[np.lexsort(wanted.T)])
    assert schema.shape == rows.shape == (3, 2)
    assert schema.dims == (("task_0", "task_4") if form == "plain" else tuple(TASKS))
    assert len(rows.inputs) == 8
    assert rows.groups is None


def test_grids_align_by_name_and_label():
    X, y = grid()
    weight = xr.DataArray([2.0, 0.5], {"aspect": ["food", "service"]})
    X_table, y_table = table()
    wanted = rows_of(X_table, y_table, TASKS, sample_weight=np.where(X_table["aspect"] == "food", 2.0, 0.5))
    more = xr.concat([X[::-1], X[:1].assign_coords(shop=["unrated"]) * np.nan], "shop")
    np.testing.assert_array_equal(rows_of(more.T, y.T, TASKS, sample_weight=weight), wanted)


def test_tables_align_by_index():
    X, y = table()
    weight = pd.Series(np.arange(1.0, len(y) + 1))
    wanted = rows_of(X, y.to_numpy(), TASKS, sample_weight=weight.to_numpy())
    np.testing.assert_array_equal(
        rows_of(X, y[::-1], TASKS, sample_weight=weight.sample(frac=1, random_state=0)), wanted
    )


def test_mixed_containers_and_task_labels_in_the_index():
    X, y = grid()
    wanted = rows_of(X, y)
    np.testing.assert_array_equal(rows_of(X.to_pandas()[::-1], y), wanted)
    np.testing.assert_array_equal(rows_of(long()[0], table()[1].to_numpy(), TASKS), wanted)
    indexed = table()[0].set_index(TASKS)
    np.testing.assert_array_equal(rows_of(indexed, table()[1].to_numpy(), TASKS), wanted)
    np.testing.assert_array_equal(rows_of(X, y.stack(pair=TASKS), TASKS), wanted)
    np.testing.assert_array_equal(rows_of(X, y, "consumer"), wanted)


def test_dropped_rows_teach_nothing_and_are_not_checked():
    X = pd.DataFrame({"t": ["a", "b", None, "c"], "x": [1, 2, np.nan, np.inf], "kind": ["p", "q", "r", "s"]})
    schema, rows = read_training(X, [1, 2, np.nan, np.inf], tasks="t", sample_weight=[1, 1, np.nan, 0])
    assert list(schema.labels[0]) == ["a", "b"]
    assert list(schema.features) == ["x", "kind=p", "kind=q"]
    assert list(schema.encoder.columns[schema.encoder.source]) == ["x", "kind", "kind"]
    np.testing.assert_array_equal(rows.inputs[rows.record], [[1, 1, 0], [2, 0, 1]])


def test_features_of_every_type_become_numbers():
    X = pd.DataFrame(
        {
            "count": pd.array([1, 2], "Int64"),
            "boxed": pd.Series([0.5, 2], dtype=object),
            "flag": [True, False],
            "size": pd.Categorical(["s", "l"], ["s", "m", "l"]),
            "when": pd.to_datetime(["1970-01-02 01:00", "1970-01-03 13:00"]).tz_localize("Etc/GMT-1"),
            "day": [datetime.date(1970, 1, 5), datetime.date(1969, 12, 31)],
            "month": pd.period_range("1970-01", periods=2, freq="M"),
            "wait": pd.to_timedelta([6, 48], "h"),
        }
    )
    schema, rows = read_training(X, [0, 1], tasks=None)
    assert list(schema.features[2:6]) == ["flag=False", "flag=True", "size=l", "size=s"]
    wanted = [[1, 0.5, 0, 1, 0, 1, 1, 4, 0, 0.25], [2, 2, 1, 0, 1, 0, 2.5, -1, 31, 2]]
    np.testing.assert_array_equal(rows.inputs[rows.record], wanted)
    with pytest.warns(UserWarning, match="'size'.*unseen.*'m'"):
        query = read_query(schema, X[:1].assign(size="m", flag=1))
    np.testing.assert_array_equal(query.inputs[0, 2:6], [0, 1, 0, 0])
    with pytest.raises(ValueError, match="'count' held numbers"):
        read_query(schema, X.assign(count="many"))


def test_missing_features_pass_only_if_allowed():
    X = pd.DataFrame({"x": [np.nan, -np.nan, 1], "kind": [None, None, "p"]})
    _, rows = read_training(X, [1, 2, 3], tasks=None, allow_missing=True)
    assert len(rows.inputs) == 2
    np.testing.assert_array_equal(rows.inputs[rows.record], [[np.nan, np.nan], [np.nan, np.nan], [1, 1]])
    with pytest.raises(ValueError, match="NaN in feature 'kind'"):
        read_training(X[["kind"]], [1, 2, 3], tasks=None)
    with pytest.raises(ValueError, match="infinity in feature 'x'"):
        read_training(X.assign(x=np.inf), [1, 2, 3], tasks=None, allow_missing=True)


@pytest.mark.parametrize(
    "ordered",
    [
        pd.Index(["a", "b", "é"]),
        pd.Index([2**60, 2**60 + 1, 2**60 + 2]),
        pd.Index([-0.5, 0.0, 2.5]),
        pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(["a", "b", "c"], ["c", "unused", "a", "b"], ordered=True),
        pd.Index([1, 2, 3], dtype="Int64"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 0)], names=["letter", "number"]),
        pd.Index([2, 10, "1"], dtype=object),
    ],
    ids=lambda index: str(index.dtype),
)
@pytest.mark.parametrize("form", ["table", "grid"])
def test_labels_keep_their_type_and_are_sorted(ordered, form):
    labels = ordered[[2, 0, 1]]
    if form == "table":
        X, y, tasks = pd.DataFrame({"t": labels.to_flat_index(), "x": 0.0}), np.zeros(3), "t"
    else:
        is_multi = isinstance(labels, pd.MultiIndex)
        coords = xr.Coordinates.from_pandas_multiindex(labels, "t") if is_multi else {"t": labels}
        X, y, tasks = xr.DataArray([[0.0]], dims=("s", "f")), xr.DataArray(np.zeros((1, 3)), coords, ("s", "t")), None
    schema, rows = read_training(X, y, tasks=tasks)
    schema = pickle.loads(pickle.dumps(schema))
    assert list(schema.labels[0]) == list(ordered)
    assert list(rows.codes[:, 0]) == [2, 0, 1]
    found = answer(read_query(schema, X, on_unseen="raise"))
    np.testing.assert_array_equal(np.ravel(found), [200, 0, 100])
    assert list(answer(read_grid_query(schema, X)).indexes["t"]) == list(ordered)
    if form == "grid":
        assert list(found.indexes["t"]) == list(labels)


@pytest.mark.parametrize("collide", [False, True])
def test_distinct_rows_are_exact_and_independent_of_row_order(collide, monkeypatch):
    if collide:
        monkeypatch.setattr(distinct, "_hash", lambda bits, multipliers: bits[:, 0])
    rng = np.random.default_rng(0)
    X = rng.choice([0.0, -0.0, 1.0, np.nextafter(1, 2), -1.0], size=(20_000, 4))
    _, rows = read_training(X, np.zeros(len(X)), tasks=None)
    np.testing.assert_array_equal(rows.inputs[rows.record], X)
    assert len(rows.inputs) == 4**4
    np.testing.assert_array_equal(read_training(X[::-1], np.zeros(len(X)), tasks=None)[1].inputs, rows.inputs)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_read_only_input_is_copied_to_float64(dtype):
    X, y = np.arange(8).reshape(4, 2).astype(dtype), np.arange(4).astype(dtype)
    X.flags.writeable = y.flags.writeable = False
    _, rows = read_training(X, y, tasks=None, sample_weight=y + 1)
    assert rows.inputs.dtype == rows.y.dtype == rows.weight.dtype == np.float64
    assert not np.shares_memory(rows.inputs, X)
    assert not np.shares_memory(rows.y, y)


def test_groups_default_to_the_sample_when_features_vary_by_task():
    X, y = grid()
    X = X + xr.DataArray([1.0, 2.0], {"aspect": ["food", "service"]})
    schema, rows = read_training(X, y, tasks=TASKS)
    np.testing.assert_array_equal(schema.group_labels[rows.groups], y.to_series().dropna().index.get_level_values(0))
    query = read_query(schema, X.sel(shop=["s3", "s4"]).assign_coords(shop=["s3", "new"]))
    assert list(next(query.blocks(99)).groups) == [3] * 6 + [-1] * 6
    assert set(next(read_query(schema, X.drop_vars("shop")).blocks(99)).groups) == {-1}


def test_a_group_column_is_no_feature():
    X, y = table()
    X = X.assign(street=np.where(X["price"] > 0, "north", "south"))
    schema, rows = read_training(X, y, tasks=TASKS, groups="street")
    assert list(schema.features) == FEATURES
    np.testing.assert_array_equal(rows.groups, (X["price"] <= 0)[y.notna()])
    np.testing.assert_array_equal(next(read_query(schema, X).blocks(99)).groups, X["price"] <= 0)
    assert set(next(read_query(schema, X.drop(columns="street")).blocks(99)).groups) == {-1}
    np.testing.assert_array_equal(schema.observations(X, y).groups, rows.groups)


def test_merged_partitions_equal_the_whole():
    X, y = table()
    X = X.assign(kind=np.repeat(list("cab"), 16)).sort_values("consumer")
    y = y[X.index]
    parts = [(X[part], y[part]) for part in (slice(0, 5), slice(5, 5), slice(5, 30), slice(30, None))]
    schemas = [read_training(*part, tasks=TASKS)[0] if len(part[1]) else None for part in parts]
    merged, (whole, rows) = merge_schemas(schemas), read_training(X, y, tasks=TASKS)
    assert merged.features.equals(whole.features)
    found = np.concatenate([as_rows(merged.observations(*part)) for part in parts])
    np.testing.assert_array_equal(found[np.lexsort(found.T)], as_rows(rows))


def test_extending_adds_labels_in_order():
    X, y = grid()
    schema, _ = read_training(X, y.sel(consumer=[30, 10]), tasks=None)
    with pytest.raises(ValueError, match=r"'consumer' has unseen label.*20"):
        schema.observations(X, y)
    for more in [(X, y.sel(consumer=[20]).T), table()]:
        wider = schema.extended(schema.layout(*more))
        assert list(wider.labels[0]) == [10, 20, 30]
        np.testing.assert_array_equal(as_rows(wider.observations(X, y)), rows_of(X, y))
        assert list(answer(read_query(wider, X))["consumer"]) == [30, 10, 20]


def test_neither_a_sparse_task_grid_nor_a_big_query_is_built():
    labels = np.arange(20_000) % 10_000
    X = pd.DataFrame({"a": labels, "b": labels[::-1], "x": 1.0})
    tracemalloc.start()
    schema, _ = read_training(X, np.zeros(len(X)), tasks=["a", "b"])
    query = read_grid_query(schema, X[:3])
    first = next(query.blocks(10_001))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert query.size == 3 * 10**8
    assert list(first.codes[-1]) == [1, 0]
    assert peak < 20e6


def test_dask_input_is_never_loaded_in_silence():
    frames = pytest.importorskip("dask.dataframe")
    X, y = grid()
    schema, _ = read_training(X, y, tasks=None)
    assert not any(map(is_lazy, [X, X.to_dataset("trait"), table()[0], None]))
    for lazy in (X.chunk(), X.to_dataset("trait").chunk(), frames.from_pandas(table()[0], 2)):
        with pytest.raises(TypeError, match=r"X\.compute"):
            read_training(lazy, y, tasks=None)
        with pytest.raises(TypeError, match=r"X\.compute"):
            read_query(schema, lazy)


GRID_X, GRID_Y = grid()
X_TABLE, Y_TABLE = table()
LONG_X, LONG_Y = long()


@pytest.mark.parametrize(
    ("X", "y", "tasks", "message"),
    [
        (X_TABLE, Y_TABLE, ["consumr"], "Did you mean 'consumer'"),
        (GRID_X, GRID_Y, ["Aspect"], "Did you mean 'aspect'"),
        (GRID_X, GRID_Y, ["trait"], "holds the features"),
        (X_TABLE, Y_TABLE, ["consumer", 0], "twice"),
        (X_TABLE, Y_TABLE, [9], "out of range"),
        (np.ones((3, 2)), np.ones(3), "a", "plain array"),
        (X_TABLE[TASKS], Y_TABLE, TASKS, "no features"),
        (X_TABLE.assign(aspect=None), Y_TABLE, TASKS, "'aspect' has .* missing"),
        (X_TABLE.assign(age=np.nan), Y_TABLE, TASKS, "NaN in feature 'age'. Impute"),
        (GRID_X.where(GRID_X.trait != "size", np.inf), GRID_Y, None, "infinity in feature 'size'"),
        (X_TABLE.rename(columns={"age": "size"}), Y_TABLE, TASKS, "duplicate.*'size'"),
        (X_TABLE, Y_TABLE.astype(str), TASKS, "y must be numeric"),
        (X_TABLE, Y_TABLE.fillna(np.inf), TASKS, "y contains infinity"),
        (X_TABLE, Y_TABLE * np.nan, TASKS, "every value of y is NaN"),
        (X_TABLE, Y_TABLE[1:], TASKS, "inconsistent numbers of samples"),
        (X_TABLE, Y_TABLE.set_axis(Y_TABLE.index + 1), TASKS, "index lacks the label.* 0"),
        (X_TABLE, None, TASKS, "requires y"),
        (GRID_X, GRID_Y.assign_coords(consumer=[1, 2, 1]), None, "'consumer' of y has the duplicate label.* 1"),
        (GRID_X[1:], GRID_Y, None, "dimension 'shop' lacks"),
        (GRID_X.rename(shop="store"), GRID_Y, None, "exactly one dimension"),
        (LONG_X, LONG_Y.assign_coords(aspect=LONG_X.aspect[::-1].variable), TASKS, "disagree on the labels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_training_data_is_named(X, y, tasks, message):
    with pytest.raises(ValueError, match=message):
        read_training(X, y, tasks=tasks)


@pytest.mark.parametrize(
    ("weight", "message"),
    [([0, 0], "weight of zero"), ([1, -1], "negative"), ([1], "inconsistent"), ([[1], [1]], "dim")],
)
def test_bad_weights_are_named(weight, message):
    with pytest.raises(ValueError, match=message):
        read_training(np.eye(2), [1, 2], tasks=None, sample_weight=weight)
