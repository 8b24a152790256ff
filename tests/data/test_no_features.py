"""Data that holds labels alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from data_cases import TASKS, answer, as_rows, grid, read_training

from tlmtl.data import read_grid_query, read_query

REPEATED = grid()[1]  # (shop, consumer, aspect)
Y = REPEATED.mean("shop").where([[True, True], [True, False], [True, True]]).rename("rating")
ROWS = Y.to_dataframe().reset_index()
LONG = xr.DataArray(ROWS["rating"].to_numpy(), {name: ("row", ROWS[name].to_numpy()) for name in TASKS}, "row")
EXPECTED = Y.copy(data=[[1200, 200], [1000, 0], [1100, 100]])
FORMS = {
    "grid": (None, Y, None),
    "grid with its tasks named": (None, Y.T, TASKS),
    "long": (None, LONG, TASKS),
    "dataset of labels": (xr.Dataset({name: LONG[name].variable for name in TASKS}), LONG.drop_vars(TASKS), TASKS),
    "empty feature dimension": (xr.DataArray(np.empty((6, 0)), dims=("row", "feature")), LONG, TASKS),
    "table": (ROWS[TASKS], ROWS["rating"], TASKS),
    "index levels": (ROWS.set_index(TASKS)[[]], ROWS.set_index(TASKS)["rating"], TASKS),
    "wide": (pd.DataFrame({"consumer": [30, 10, 20]}), Y.to_pandas().reset_index(drop=True), "consumer"),
    "plain": (ROWS[TASKS].to_numpy(), ROWS["rating"].to_numpy(), [0, 1]),
}


def read(X, y, tasks=None, **more):
    return read_training(X, y, tasks=tasks, allow_no_features=True, **more)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows_on_one_empty_input(form):
    schema, rows = read(*FORMS[form])
    assert (rows.inputs.shape, rows.shape, rows.groups, schema.has_features) == ((1, 0), (3, 2), None, False)
    codes = ROWS["consumer"] // 10 - 1, ROWS["aspect"] == "service"
    wanted = np.column_stack([*codes, ROWS["rating"], np.ones(6)])[ROWS["rating"].notna()]
    np.testing.assert_array_equal(as_rows(rows), wanted[np.lexsort(wanted.T)])


@pytest.mark.parametrize("form", FORMS)
def test_none_asks_for_every_task(form):
    schema = read(*FORMS[form])[0]
    query = read_query(schema, None)
    assert query.inputs.shape == (1, 0)
    found = answer(query).rename(dict(zip(schema.dims, TASKS, strict=True)))
    np.testing.assert_array_equal(found.sel(Y.coords).transpose(*TASKS), EXPECTED)


@pytest.mark.parametrize("form", ["table", "index levels", "wide", "plain", "dataset of labels"])
def test_labels_alone_ask_for_their_own_cells(form):
    X = FORMS[form][0]
    np.testing.assert_array_equal(np.ravel(answer(read_query(read(*FORMS[form])[0], X))), EXPECTED.values.ravel())


def test_the_grid_is_labelled_like_y():
    xr.testing.assert_identical(answer(read_query(read(None, Y.T, TASKS)[0], None)), EXPECTED.T)
    unlabelled = xr.DataArray(Y.values)
    found = answer(read_query(read(None, unlabelled)[0], None))
    xr.testing.assert_identical(found, unlabelled.copy(data=[[0, 1000], [100, 1100], [200, 1200]]))


def test_a_label_without_any_value_keeps_its_place():
    schema = read(None, Y.where(Y.consumer != 10))[0]
    with pytest.warns(UserWarning, match="'consumer' has unseen label.* 10"):
        assert list(answer(read_query(schema, None))["consumer"]) == [30, 10, 20]


def test_tasks_leave_the_other_dimensions_to_be_repeats():
    assert read(None, REPEATED)[0].dims == ("shop", *TASKS)
    schema, rows = read(None, REPEATED, TASKS)
    assert (schema.dims, len(rows), rows.groups) == (tuple(TASKS), REPEATED.count(), None)
    xr.testing.assert_identical(answer(read_query(schema, None)), EXPECTED)
    xr.testing.assert_equal(answer(read_query(schema, REPEATED)), EXPECTED.broadcast_like(REPEATED))


def test_a_model_of_a_grid_answers_for_any_cells():
    schema = read(None, Y)[0]
    np.testing.assert_array_equal(answer(read_query(schema, ROWS)), EXPECTED.values.ravel())
    np.testing.assert_array_equal(answer(read_query(schema, LONG)), EXPECTED.values.ravel())
    xr.testing.assert_identical(answer(read_query(schema, Y[1:, 0])), EXPECTED[1:, 0])
    np.testing.assert_array_equal(answer(read_grid_query(schema, None, {"consumer": 20})), [[100, 1100]])
    assert read_query(schema, ROWS[:0]).size == 0


def test_weights_and_groups_align_with_y():
    weight = xr.DataArray([2.0, 0.0], {"aspect": ["food", "service"]})
    schema, rows = read(None, REPEATED, TASKS, sample_weight=weight, groups="shop")
    assert (rows.shape, set(rows.weight), len(schema.group_labels)) == ((3, 1), {2}, 8)
    assert schema.observations(None, REPEATED, weight).groups.tolist() == rows.groups.tolist()
    assert schema.observations(None, Y, weight).groups is None


@pytest.mark.parametrize("new", [Y[:1].assign_coords(consumer=[15]), Y[0].assign_coords(consumer=15)])
def test_new_labels_join_the_grid(new):
    known = read(None, Y)[0]
    wider = known.extended(known.layout(None, new))
    rows = wider.observations(None, new)
    assert (rows.inputs.shape, rows.codes.tolist()) == ((1, 0), [[1, 1], [1, 0]])
    assert list(answer(read_query(wider, None))["consumer"]) == [30, 10, 20, 15]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="y must carry the labels"):
        read(None, Y.values)
    with pytest.raises(ValueError, match="Did you mean 'aspect'"):
        read(None, Y, ["Aspect"])
    with_features = read(*grid())[0]
    with pytest.raises(ValueError, match=r"X is None.*'price'"):
        read_query(with_features, None)
    with pytest.raises(ValueError, match=r"missing the feature.*'price'"):
        with_features.observations(None, Y)


def test_a_grid_beyond_memory_is_refused():
    labels = pd.DataFrame({name: np.arange(2000) for name in "abcd"})
    with pytest.raises(MemoryError, match="Pass the labels that you need"):
        read_query(read(labels, np.ones(2000), list("abcd"))[0], None)
