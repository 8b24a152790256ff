import numpy as np
import pandas as pd
import pytest
import xarray as xr
from data_cases import FEATURES, FORMS, TASKS, answer, expected, grid, long, plain, read_training, table

from tlmtl.data import read_grid_query, read_query


def fitted(form):
    make, tasks = FORMS[form]
    return read_training(*make(), tasks=tasks)[0]


def expected_grid(seed=0):
    y = grid(seed=seed)[1]
    return y.copy(data=expected(table(seed=seed)[0]).to_numpy().reshape(y.shape))


@pytest.mark.parametrize("trained", ["grid", "dataset", "long", "table"])
def test_any_named_form_predicts_from_any_other(trained):
    schema, rows = fitted(trained), table(seed=1)[0]
    shuffled = rows.iloc[::-1, ::-1].assign(note="ignored")
    pd.testing.assert_series_equal(
        answer(read_query(schema, shuffled)), expected(shuffled), check_names=trained != "long"
    )

    found = answer(read_query(schema, long(seed=1)[0][:, ::-1].T))
    np.testing.assert_allclose(found, expected(rows))
    assert found.dims == ("row",)
    np.testing.assert_array_equal(found["aspect"], rows["aspect"])

    X = grid(seed=1)[0]
    for features in (X[:, ::-1].T, X.to_dataset("trait").assign(other=("z", [1]))):
        found = answer(read_query(schema, features))
        xr.testing.assert_allclose(found.reindex_like(expected_grid(1)), expected_grid(1))


def test_a_grid_prediction_is_laid_out_like_y():
    X, y = grid()
    y = y.transpose("aspect", "shop", "consumer")
    schema, _ = read_training(X, y, tasks=TASKS)
    found = answer(read_query(schema, X))
    xr.testing.assert_allclose(found, expected_grid().transpose(*y.dims))
    assert found.name == "rating"


def test_sample_coordinates_and_scalar_labels_carry_over():
    X = grid()[0].assign_coords(street=("shop", np.arange(8)))
    schema = fitted("grid")
    found = answer(read_query(schema, X.assign_coords(aspect="food")))
    xr.testing.assert_allclose(found.drop_vars("street"), expected_grid().sel(aspect="food"))
    np.testing.assert_array_equal(found["street"], np.arange(8))
    xr.testing.assert_allclose(answer(read_query(schema, grid()[0][2])), expected_grid()[2])
    xr.testing.assert_allclose(answer(read_query(schema, grid()[0].to_pandas())), expected_grid())


def test_features_that_vary_by_task_follow_their_labels():
    X, y = grid()
    shift = xr.DataArray([1.0, 2.0], {"aspect": ["food", "service"]})
    schema, _ = read_training(X + shift, y, tasks=TASKS)
    found = answer(read_query(schema, (X + shift).T))
    assert found.dims == y.dims
    xr.testing.assert_allclose(found.reindex_like(y), (expected_grid() + 6 * shift).reindex_like(y))
    chosen = answer(read_grid_query(schema, X + shift, {"aspect": "service"}))
    xr.testing.assert_allclose(chosen, found.sel(aspect=["service"]).sortby("consumer"))


@pytest.mark.parametrize("bare", ["X", "y"])
def test_a_task_dimension_labelled_on_one_side_goes_by_position(bare):
    X, y = grid()
    X = X.expand_dims(consumer=y["consumer"].to_numpy())
    X, y = (X.drop_vars("consumer"), y) if bare == "X" else (X, y.drop_vars("consumer"))
    schema, _ = read_training(X, y, tasks=TASKS)
    xr.testing.assert_allclose(answer(read_query(schema, X, on_unseen="raise")), expected_grid())


def test_big_endian_data():
    X, y = grid()
    schema, _ = read_training(X.astype(">f8"), y.assign_coords(consumer=y.consumer.astype(">i4")), tasks=None)
    xr.testing.assert_allclose(answer(read_query(schema, X.astype(">f8"))), expected_grid())


def test_grid_query_ignores_task_labels_in_a_multi_index():
    schema, X = fitted("long"), long()[0]
    xr.testing.assert_allclose(
        answer(read_grid_query(schema, X.set_index(row=TASKS))), answer(read_grid_query(schema, X))
    )


def test_a_stacked_task_axis_comes_back_stacked():
    X, y = grid()
    for stack in (lambda a: a.stack(pair=TASKS), lambda a: a.stack(pair=TASKS).reset_index("pair")):
        schema, _ = read_training(X, stack(y), tasks=TASKS)
        xr.testing.assert_allclose(answer(read_query(schema, X)), stack(expected_grid()))


def test_arrays_without_coordinates():
    X, y = xr.DataArray(np.eye(2), dims=("s", "f")), xr.DataArray(np.ones((2, 3)), dims=("s", "t"))
    found = answer(read_query(read_training(X, y, tasks=None)[0], X.T))
    xr.testing.assert_identical(found, xr.DataArray([[1.0, 101, 201], [2, 102, 202]], dims=("s", "t")))


def test_plain_arrays_go_by_position():
    X = table()[0]
    found = answer(read_query(fitted("plain"), plain()[0]))
    assert type(found) is np.ndarray
    np.testing.assert_allclose(found, expected(X))
    with pytest.warns(UserWarning, match="valid feature names"):
        np.testing.assert_allclose(answer(read_query(fitted("table"), X.to_numpy())), expected(X))
    with pytest.raises(ValueError, match=r"X has 4 features, but .* is expecting 5"):
        read_query(fitted("plain"), plain()[0][:, :4])


def test_a_wide_target_is_predicted_wide():
    X = pd.DataFrame({"x": [1.0, 2.0], "site": ["q", "p"]}, index=["u", "v"])
    y = pd.DataFrame(np.ones((2, 2)), X.index, ["tmin", "tmax"])
    schema, _ = read_training(X, y, tasks="site")
    assert schema.dims == ("site", "task")
    wanted = pd.DataFrame([[1101.0, 101], [1002, 2.0]], X.index, y.columns)
    pd.testing.assert_frame_equal(answer(read_query(schema, X)), wanted)
    np.testing.assert_array_equal(answer(read_query(schema, X.assign(task="tmax"))), wanted["tmax"])
    schema, rows = read_training(np.eye(2), np.ones((2, 3)), tasks=None, sample_weight=[1, 2])
    np.testing.assert_array_equal(answer(read_query(schema, np.eye(2))), [[1, 101, 201], [2, 102, 202]])
    np.testing.assert_array_equal(rows.weight, [1, 1, 1, 2, 2, 2])


def test_unseen_labels_follow_on_unseen():
    schema, X = fitted("table"), table()[0][:2].assign(consumer=[20, 99])
    with pytest.warns(UserWarning, match=r"'consumer' has unseen label.*: 99\.") as caught:
        assert list(next(read_query(schema, X).blocks(9)).codes[:, 0]) == [1, -1]
    assert caught[0].filename == __file__
    assert list(next(read_query(schema, X, on_unseen="ignore").blocks(9)).codes[:, 0]) == [1, -1]
    with pytest.raises(ValueError, match="Training had 20, not '20': the types differ"):
        read_query(schema, X.assign(consumer="20"), on_unseen="raise")


def test_a_grid_label_without_rows_is_unseen():
    X, y = grid()
    schema, _ = read_training(X, y.where(y.consumer != 20), tasks=None)
    assert schema.shape == (2, 2)
    with pytest.warns(UserWarning, match="20"):
        query = read_query(schema, X)
    assert list(next(query.blocks(6)).codes[::2, 0]) == [1, 0, -1]


@pytest.mark.parametrize("form", FORMS)
def test_grid_query_crosses_rows_with_tasks(form):
    schema, X = fitted(form), FORMS[form][0]()[0]
    found = answer(read_grid_query(schema, X, {schema.dims[0]: [30, 10]}))
    features = (grid()[0].to_pandas() if form in ("grid", "dataset") else table()[0])[FEATURES].to_numpy()
    assert found.dims[1:] == schema.dims
    np.testing.assert_allclose(found, (features @ [1, 2, 3])[:, None, None] + [[200, 1200], [0, 1000]])
    if form == "plain":
        xr.testing.assert_allclose(answer(read_grid_query(schema, features, {"task_0": [30, 10]})), found)


def test_wrap_columns_adds_a_dimension():
    X = table()[0][5:8]
    found = read_query(fitted("table"), X).wrap_columns(np.arange(6).reshape(3, 2), "bound", ["low", "high"])
    assert found.sel(sample=6, bound="high") == 3


def test_bad_queries_are_named():
    X, schema = table()[0], fitted("table")
    for bad, message in [
        (X.rename(columns={"price": "Price"}), r"missing the feature.*'price'. Did you mean 'Price'"),
        (grid()[0][:, :2], "missing the feature.*'age'"),
        (X.drop(columns="aspect"), "labels of the task dimension.*'aspect'"),
        (long()[0].drop_vars("aspect"), "labels of the task dimension.*'aspect'"),
        (X.assign(consumer=np.nan), "missing .NaN. label"),
        (X.assign(age=np.nan), "NaN in feature 'age'"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_query(schema, bad)
    with pytest.raises(ValueError, match="Did you mean 'aspect'"):
        read_grid_query(schema, X, {"aspects": "food"})
