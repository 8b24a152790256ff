"""Data without features: who refuses it, and how folds and comparisons take it."""

import pytest
import xarray as xr
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold
from synthetic import bare_tensor

from tlmtl import TensorLSSVR, TensorLSSVRCV
from tlmtl.baselines import LSSVR, MTLLSSVR, ConvexMLMTL, NonConvexMLMTL, TaskMean, Tuned
from tlmtl.evaluation import compare, r2, to_table, train_test_split

TRUTH, Y = bare_tensor()


@pytest.mark.parametrize(
    "make",
    [TensorLSSVR, TensorLSSVRCV, LSSVR, MTLLSSVR, ConvexMLMTL, NonConvexMLMTL, lambda tasks: Tuned(LSSVR(tasks))],
)
@pytest.mark.parametrize("data", [(None, Y), to_table(None, Y)], ids=["grid", "table"])
def test_the_papers_model_and_the_baselines_name_the_remedy(make, data):
    with pytest.raises(ValueError, match=r"no features.*BayesianTensorLSSVR"):
        make(list("abc")).fit(*data)


def test_a_score_follows_the_labels_of_y():
    model = TaskMean(["a", "b"]).fit(None, Y)
    means = Y.mean("c")
    xr.testing.assert_allclose(model.predict(None).where(means.notnull()), means)
    long = TRUTH.stack(row=list("abc")).reset_index("row")
    for y in (TRUTH, TRUTH.T[::-1], long):
        assert model.score(None, y) == pytest.approx(r2(TRUTH, model.predict(None)))


@pytest.mark.parametrize("hold_out", ["cells", "tasks"])
def test_a_split_divides_the_cells(hold_out):
    X_train, X_test, train, test = train_test_split(None, Y, hold_out=hold_out, random_state=0)
    assert (X_train, X_test) == (None, None)
    assert train.count() + test.count() == Y.count() > 4 * test.count() > 0
    xr.testing.assert_identical(train.fillna(test), Y)


@pytest.mark.parametrize("cv", [3, KFold(2)])
def test_a_comparison_takes_no_x(cv):
    table = compare(None, Y + 5 * (Y.b == "b0"), [TaskMean(on_unseen="ignore"), Ridge()], cv=cv, random_state=0)
    assert (table["r2"] > 0.5).all()
