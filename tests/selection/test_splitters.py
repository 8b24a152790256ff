import numpy as np
import pandas as pd
import pytest
import xarray as xr
from data_cases import FEATURES, FORMS, TASKS, as_rows, grid, read_training, table
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneGroupOut, cross_val_score

from tlmtl.evaluation import CombinationKFold, RecordKFold, TaskKFold, subset, to_table, train_test_split
from tlmtl.selection.folds import observation_folds

SPLITTERS = [TaskKFold, RecordKFold, CombinationKFold]


def targets(y):
    values = np.asarray(y).ravel()
    return sorted(values[~np.isnan(values)])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("splitter", SPLITTERS)
def test_folds_partition_the_observations_alike_in_every_form(splitter, form):
    make, tasks = FORMS[form]
    X, y = make()
    schema, rows = read_training(X, y, tasks=tasks)
    folds = observation_folds(splitter(n_splits=3), X, y, tasks, random_state=1)
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(rows)))
    X_table, y_table = (part[::-1] for part in table())
    reference = splitter(TASKS, n_splits=3, random_state=1).split(X_table, y_table)
    masks = splitter(tasks, n_splits=3, random_state=1).split_cells(X, y)
    for fold, table_fold, mask_fold in zip(folds, reference, masks, strict=True):
        for side, table_side, mask in zip(fold, table_fold, mask_fold, strict=True):
            assert targets(rows.y[side]) == targets(y_table.iloc[table_side])
            np.testing.assert_array_equal(as_rows(schema.observations(*subset(X, y, mask))), as_rows(rows.take(side)))


def test_each_task_is_spread_evenly_however_small():
    X = pd.DataFrame({"t": np.repeat(list("abcd"), [2, 1, 10, 13]), "x": np.arange(26.0)})
    tests = [test for _, test in TaskKFold("t", random_state=0).split(X)]
    counts = pd.DataFrame([X["t"][test].value_counts() for test in tests]).fillna(0)
    assert (counts.max() - counts.min()).max() == 1
    assert {len(test) for test in tests} == {5, 6}


def test_tasks_of_one_row_do_not_line_up_with_the_folds():
    X = np.array([(a, b, 0.0) for a in range(30) for b in range(5)])
    assert all(len(set(X[test, 1])) > 2 for _, test in TaskKFold([0, 1], random_state=0).split(X))


def test_records_and_groups_stay_whole():
    X, y = table()
    for train, test in RecordKFold(TASKS, random_state=0).split(X, y):
        assert set(X["price"][train]).isdisjoint(X["price"][test])
    for train, test in RecordKFold(TASKS, n_splits=3).split(X, y, groups=X["consumer"]):
        assert set(X["consumer"][train]).isdisjoint(X["consumer"][test])
    rows = read_training(X, y, tasks=TASKS, groups="consumer")[1]
    assert [len(set(rows.groups[test])) for _, test in observation_folds(3, X, y, TASKS, groups="consumer")] == [1] * 3


@pytest.mark.parametrize("seed", range(10))
def test_held_out_combinations_have_known_labels(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.integers(25, size=90), rng.integers(4, size=90), rng.normal(size=90)])
    tested = 0
    for train, test in CombinationKFold([0, 1], n_splits=3, random_state=seed).split(X):
        assert set(map(tuple, X[train, :2])).isdisjoint(map(tuple, X[test, :2]))
        assert all(set(X[test, mode]) <= set(X[train, mode]) for mode in (0, 1))
        tested += len(test)
    assert tested > 70


@pytest.mark.parametrize("splitter", SPLITTERS)
def test_splitters_serve_scikit_learn(splitter):
    X, y = FORMS["plain"][0]()  # rows with a NaN target must be on neither side, or Ridge fails
    cv = splitter([0, 4], n_splits=3, random_state=0)
    by_hand = [Ridge().fit(X[train], y[train]).score(X[test], y[test]) for train, test in cv.split(X, y)]
    np.testing.assert_allclose(cross_val_score(Ridge(), X, y, cv=cv), by_hand)
    search = GridSearchCV(Ridge(), {"alpha": [1.0]}, cv=cv, refit=False).fit(X, y)
    assert search.best_score_ == pytest.approx(np.mean(by_hand))


def test_row_numbers_on_a_grid_are_samples():
    X, y = grid()
    assert sorted(np.concatenate([test for _, test in RecordKFold().split(X, y)])) == list(range(8))
    with pytest.warns(UserWarning, match="whole samples"):
        assert sorted(np.concatenate([test for _, test in TaskKFold().split(X, y)])) == list(range(8))
    with pytest.raises(ValueError, match="split_cells"):
        list(CombinationKFold(n_splits=2).split(X, y))
    X_part, y_part, weight = subset(X[::-1], y.T, [1, 4], y.consumer)
    xr.testing.assert_identical(X_part, X[[1, 4]])
    xr.testing.assert_identical(y_part, y[[1, 4]].T)
    np.testing.assert_array_equal(weight, y.consumer.broadcast_like(y_part))


def test_foreign_splits_count_the_rows_as_given():
    X, y = table()
    weight = np.arange(len(y)) % 5
    rows = read_training(X, y, tasks=TASKS, sample_weight=weight)[1]
    pairs = list(KFold(3).split(X))
    for cv in (KFold(3), pairs):
        for fold, pair in zip(observation_folds(cv, X, y, TASKS, weight, X["aspect"]), pairs, strict=True):
            for side, given in zip(fold, pair, strict=True):
                assert targets(rows.y[side]) == targets(y.where(weight > 0)[given])


def test_foreign_splitters_on_a_grid():
    X, y = grid()
    rows = read_training(X, y.T, tasks=None)[1]
    assert targets(rows.y[observation_folds(KFold(4), X, y.T, None)[0][1]]) == targets(y[:2])
    by_consumer = observation_folds(LeaveOneGroupOut(), X, y.T, None, groups="consumer")
    assert targets(rows.y[by_consumer[0][1]]) == targets(y.sel(consumer=10))
    halves = observation_folds(GroupKFold(2), X, y.T, None, groups=xr.DataArray(np.arange(8) // 4, dims="shop"))
    assert targets(y[:4]) in [targets(rows.y[test]) for _, test in halves]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("hold_out", ["cells", "records", "tasks"])
def test_train_test_split_keeps_the_form_and_loses_nothing(form, hold_out):
    make, tasks = FORMS[form]
    X, y = make(20)
    X_train, X_test, y_train, y_test = train_test_split(X, y, tasks, test_size=0.3, hold_out=hold_out, random_state=0)
    assert type(X_test) is type(X)
    assert type(y_train) is type(y)
    schema, rows = read_training(X, y, tasks=tasks)
    train, test = schema.observations(X_train, y_train), schema.observations(X_test, y_test)
    both = np.concatenate([as_rows(train), as_rows(test)])
    np.testing.assert_array_equal(both[np.lexsort(both.T)], as_rows(rows))
    if hold_out == "cells":
        held, whole = (np.bincount(part.codes @ [2, 1]) for part in (test, rows))
        assert np.abs(held - 0.3 * whole).max() < 1.1
    elif hold_out == "records":
        assert (len(train.inputs), len(test.inputs)) == (14, 6)
    else:
        assert [len(np.unique(part.codes, axis=0)) for part in (train, test)] == [4, 2]


@pytest.mark.parametrize("form", ["grid", "dataset", "long", "table"])
def test_to_table(form):
    make, tasks = FORMS[form]
    X, y = to_table(*make(), tasks)
    X_wanted, y_wanted = table()
    assert list(X.columns) == FEATURES + TASKS
    assert list(X["aspect"].cat.categories) == ["food", "service"]
    np.testing.assert_array_equal(X, X_wanted[y_wanted.notna()][X.columns])
    np.testing.assert_array_equal(y, y_wanted.dropna())
    assert X.index.equals(y.index)


def test_bad_splits_are_named():
    X, y = table()
    for cv, message in [
        (1, "at least 2"),
        ("five", "cv must be"),
        (RecordKFold(n_splits=9), "only 8 distinct records"),
        ([([0], [99])], "row numbers below 48"),
        ([], "no fold"),
    ]:
        with pytest.raises(ValueError, match=message):
            observation_folds(cv, X, y, TASKS)
    with pytest.raises(ValueError, match="hold_out='records'"):
        train_test_split(X, y, TASKS, groups="consumer")
