import numpy as np
import pytest
import xarray as xr
from data_cases import FORMS, TASKS, grid
from sklearn.model_selection import cross_val_score

from tlmtl import TensorLSSVR
from tlmtl.evaluation import RecordKFold, r2, subset


def model(tasks):
    return TensorLSSVR(tasks, rank=2, kernel="linear", random_state=0)


@pytest.mark.parametrize("form", ["dataset", "long", "table"])
def test_every_form_gives_the_same_model(form):
    X, y = grid(20)
    wanted = model(None).fit(X, y).predict(X)
    found = model(TASKS).fit(*FORMS[form][0](20)).predict(X)
    xr.testing.assert_allclose(found.reindex_like(wanted), wanted, atol=1e-8)


@pytest.mark.parametrize("form", ["grid", "long", "table", "plain"])
def test_scikit_learn_cross_validates_every_form(form):
    make, tasks = FORMS[form]
    X, y = make(20)
    cv, by_hand = RecordKFold(tasks, n_splits=2, random_state=0), []
    for train, test in cv.split_cells(X, y):
        X_test, y_test = subset(X, y, test)
        by_hand.append(r2(y_test, model(tasks).fit(*subset(X, y, train)).predict(X_test)))
    np.testing.assert_allclose(cross_val_score(model(tasks), X, y, cv=cv), by_hand)
