"""What the rows of a record or a group share must be neither lost nor allowed to take the features' signal."""

import numpy as np
import pandas as pd
import pytest
from bayes_cases import quick, rmse


@pytest.mark.parametrize("seed", range(3))
def test_a_visits_other_ratings_inform_a_missing_one_though_some_raters_never_vary(seed):
    rng = np.random.default_rng(seed)
    rater = np.arange(60).repeat(10)
    place = np.concatenate([rng.permutation(40)[:10] for _ in range(60)])
    visits = pd.DataFrame(rng.normal(size=(40, 4))[place]).add_prefix("x").assign(a=rater)
    rows = visits.merge(pd.DataFrame({"b": range(3)}), "cross")
    liveliness = (rows["a"] % 4 > 0).to_numpy()
    y = rng.normal(size=60)[rows["a"]] + liveliness * (rng.normal(size=600).repeat(3) + 0.5 * rng.normal(size=1800))
    y, is_held = y.round(), np.arange(1800) % 9 == 0
    others = (y[1:][is_held[:-1]] + y[2:][is_held[:-2]]) / 2
    model = quick().fit(rows[~is_held], y[~is_held])
    assert rmse(model.predict(rows[is_held]), y[is_held]) < 1.05 * rmse(others, y[is_held])


@pytest.mark.parametrize("seed", range(3))
def test_groups_of_one_record_each_leave_the_features_their_signal(seed):
    rng = np.random.default_rng(seed)
    x, slopes = rng.normal(size=(900, 30)), rng.normal(size=30) / 30**0.5
    ability = rng.normal(size=900)
    x[:20], ability[:20] = x[20:40], ability[20:40]  # a few pupils are listed twice
    rows = pd.DataFrame(x).add_prefix("x").merge(pd.DataFrame({"a": range(3)}), "cross")
    pupil, truth = np.arange(900).repeat(3), (x @ slopes).repeat(3)
    y, is_known = truth + ability[pupil] + 0.4 * rng.normal(size=2700), pupil < 600
    model = quick(tasks="a").fit(rows[is_known], y[is_known], groups=pupil[is_known])
    least_squares = x[600:] @ np.linalg.lstsq(x[:600], y[is_known].reshape(-1, 3).mean(axis=1))[0]
    errors = [rmse(one, y[~is_known]) for one in (model.predict(rows[~is_known]), least_squares.repeat(3))]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.parametrize("seed", range(3))
def test_with_few_records_each_task_still_gets_its_own_slope(seed):
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([range(12), range(10), range(1, 6)], names=["a", "b", "x"]).to_frame(index=False)
    gain = 1 + rng.normal(0, 0.1, (12, 1)) + rng.normal(0, 0.05, 10) + rng.normal(0, 0.03, (12, 10))
    y = gain[rows["a"], rows["b"]] * rows["x"] ** 1.5 + rng.normal(0, 0.01, len(rows))
    is_new = ((rows["a"] + rows["b"]) % 5 == 0).to_numpy()
    model = quick().fit(rows[~is_new], y[~is_new])
    assert rmse(model.predict(rows[is_new]), y[is_new]) < 2 * 0.03 * np.sqrt(np.mean(rows["x"] ** 3))
