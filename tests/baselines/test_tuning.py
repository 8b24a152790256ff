import itertools

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_predict
from synthetic import ragged

from tlmtl.baselines import LSSVR, MTLLSSVR, ConvexMLMTL, NonConvexMLMTL, Tuned

FOLDS = KFold(3, shuffle=True, random_state=0)


def cross_validated(model, data, n_folds=3, **settings):
    predicted = cross_val_predict(clone(model).set_params(**settings), data.table(), data.y, cv=FOLDS)
    rows = np.concatenate([test for _, test in FOLDS.split(data.y)][:n_folds])
    return np.sqrt(np.mean((predicted - data.y)[rows] ** 2))


@pytest.mark.parametrize("kind", [LSSVR, MTLLSSVR, ConvexMLMTL, NonConvexMLMTL])
def test_reported_errors_are_those_of_separate_fits(kind):
    data = ragged(n_rows=90, n_inputs=60)
    search = Tuned(kind(data.tasks), cv=FOLDS, random_state=0).fit(data.table(), data.y)
    results = search.cv_results_
    for _, row in results.iloc[[0, results["rmse"].argmin(), -1]].iterrows():
        settings = {name: row[name] for name in search.best_params_}
        expected = cross_validated(search.best_estimator_, data, row["n_folds"], **settings)
        assert row["rmse"] == pytest.approx(expected, rel=2e-3)
    refitted = clone(search.best_estimator_).fit(data.table(), data.y)
    np.testing.assert_allclose(search.predict(data.table()), refitted.predict(data.table()))


def test_the_search_is_as_good_as_a_grid():
    data = ragged(n_rows=360, n_inputs=60)
    model = MTLLSSVR(data.tasks)
    best = Tuned(model, cv=FOLDS).fit(data.table(), data.y).best_params_
    grid = itertools.product([1.0, 8.0, 64.0, 512.0], [1.0, 8.0, 64.0], [1 / 32, 1 / 8, 1 / 2])
    least = min(cross_validated(model, data, C=C, lam=lam, gamma=gamma) for C, lam, gamma in grid)
    assert cross_validated(model, data, **best) < 1.01 * least


def test_tiny_tasks_and_labels_missing_from_a_fold_just_work():
    data = ragged(shape=(20, 2), n_rows=30)
    assert np.isfinite(Tuned(MTLLSSVR(data.tasks), random_state=0).fit(data.table(), data.y).cv_results_["rmse"]).all()


def test_groups_are_held_out_whole():
    data = ragged(n_rows=100, n_inputs=20)
    noise = np.random.default_rng(0).normal(size=20)[data.record]
    search = Tuned(LSSVR(data.tasks, pooled=True), random_state=0)
    assert search.fit(data.table(), noise).cv_results_["rmse"].min() < 0.1
    assert search.fit(data.table(), noise, groups=data.record).cv_results_["rmse"].min() > 0.5


class Fragile(LSSVR):
    def _solve(self, problem):
        if self.C > 2.0**-6:
            raise ValueError("C is too large")
        return super()._solve(problem)


def test_a_failed_candidate_is_recorded_and_the_search_goes_on():
    data = ragged()
    search = Tuned(Fragile(data.tasks, kernel="linear"), random_state=0).fit(data.table(), data.y)
    assert search.best_params_ == {"C": 2.0**-6}
    assert set(search.cv_results_["error"]) == {"", "C is too large"}
    with pytest.raises(ValueError, match=r"(?s)All \d+ candidates failed.*C is too large"):
        Tuned(Fragile(data.tasks)).fit(data.table(), data.y)


def test_only_baselines_are_tuned():
    with pytest.raises(TypeError, match="GridSearchCV"):
        Tuned(Ridge()).fit(np.eye(5), np.arange(5))
