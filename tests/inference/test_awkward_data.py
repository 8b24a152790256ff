"""Inputs that break other tools."""

import numpy as np
import pandas as pd
import pytest
from bayes_cases import TASKS, coverage, noisy, quick, rmse, table

from tlmtl import BayesianTensorLSSVR

X, TRUTH = table(600, curved=True)
Y = noisy(TRUTH)
X_NEW, TRUTH_NEW = table(2000, seed=1, curved=True)
Y_NEW = noisy(TRUTH_NEW, seed=6)
OTHERS = X_NEW.a != 0


@pytest.fixture(scope="module")
def usual():
    return quick().fit(X, Y).predict(X_NEW)


def test_a_curved_function_is_learned(usual):
    assert rmse(usual, Y_NEW) < 0.45 < 0.35 * np.std(Y_NEW)


@pytest.mark.parametrize(("scale", "origin"), [(1e6, 0), (1, 1e5), (1e-6, 0)])
def test_one_label_in_other_units(usual, scale, origin):
    predicted = quick().fit(X, np.where(X.a == 0, scale * Y + origin, Y)).predict(X_NEW)
    predicted[~OTHERS] = (predicted[~OTHERS] - origin) / scale
    for rows in (OTHERS, ~OTHERS):
        assert rmse(predicted[rows], Y_NEW[rows]) < 1.1 * rmse(usual[rows], Y_NEW[rows])


@pytest.mark.parametrize(("scale", "origin"), [(1e6, 0), (1, -1e5)])
@pytest.mark.parametrize("pairs", [[(1, 2)], [(1, 2), (3, 0)]], ids=["one", "two"])
def test_pairs_of_labels_in_other_units(usual, scale, origin, pairs):
    odd, odd_new = (rows.set_index(TASKS).index.isin(pairs) for rows in (X, X_NEW))
    predicted = quick().fit(X, np.where(odd, scale * Y + origin, Y)).predict(X_NEW)
    assert rmse(predicted[~odd_new], Y_NEW[~odd_new]) < 1.1 * rmse(usual[~odd_new], Y_NEW[~odd_new])
    assert rmse((predicted[odd_new] - origin) / scale, Y_NEW[odd_new]) < 0.7 * np.std(Y_NEW[odd_new])


@pytest.mark.parametrize("levels", [[[100, 300], [160, 480]], [[0, 100], [100, 200]], [[1, 10], [10, 100]]])
def test_levels_far_apart_leave_the_slopes_shared(levels):
    (train, truth), (test, new_truth) = (table(200, seed, shape=(2, 2)) for seed in (0, 1))
    model = quick().fit(train, noisy(truth, 0.1) + np.array(levels)[train.a, train.b])
    assert rmse(model.predict(test), new_truth + np.array(levels)[test.a, test.b]) < 0.1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("n_rows", [2, 3, 4, 6, 10])
def test_a_handful_of_rows_stays_near_its_targets(n_rows):
    for seed in range(3):
        y = noisy(np.zeros(n_rows), 1, seed)
        mean, spread = BayesianTensorLSSVR(random_state=0).fit(X[:n_rows], y).predict(X_NEW, return_std=True)
        assert np.abs(mean).mean() < 3
        assert spread.mean() < 8


@pytest.mark.parametrize("size", [30, 1e9])
def test_wild_targets(usual, size):
    model = quick().fit(X, Y + size * (np.arange(len(Y)) % 100 == 0))
    assert rmse(model.predict(X_NEW), Y_NEW) < 1.1 * rmse(usual, Y_NEW)
    assert 0.85 < coverage(model, X_NEW, Y_NEW) < 0.95


def test_a_rare_large_effect_is_not_taken_for_wild_targets():
    flag, new_flag = (np.arange(len(rows)) % 50 == 0 for rows in (X, X_NEW))
    model = quick().set_params(tasks="b").fit(X.assign(flag=flag), Y + 40 * flag)
    assert rmse(model.predict(X_NEW.assign(flag=new_flag))[new_flag], Y_NEW[new_flag] + 40) < 2


def test_a_target_that_is_nearly_always_zero_keeps_its_mean():
    rng = np.random.default_rng(0)
    y = (rng.random(len(X)) < 0.03) * rng.uniform(50, 150, len(X))
    assert quick(kernel="linear").fit(X, y).predict(X_NEW).mean() == pytest.approx(y.mean(), rel=0.3)


def test_a_heavy_tailed_feature(usual):
    train, test = (rows.assign(x0=np.exp(3 * rows.x0)) for rows in (X, X_NEW))
    assert rmse(quick().fit(train, Y).predict(test), Y_NEW) < 1.15 * rmse(usual, Y_NEW)


def test_useless_features(usual):
    rng = np.random.default_rng(0)
    train, test = (rows.assign(**{f"z{j}": rng.normal(size=len(rows)) for j in range(30)}) for rows in (X, X_NEW))
    inside = X_NEW.filter(like="x").abs().max(axis=1) < 2  # further out, a few extrapolated rows decide the error
    assert rmse(quick().fit(train, Y).predict(test[inside]), Y_NEW[inside]) < 1.05 * rmse(usual[inside], Y_NEW[inside])


def test_fifty_useless_features_do_not_bury_a_weak_useful_one():
    truth = np.random.default_rng(99)
    mix, first, second = truth.normal(size=(5, 2)), truth.normal(1, 0.5, (4, 2)), truth.normal(1, 0.5, (3, 2))

    def draw(n, seed):
        rng = np.random.default_rng(seed)
        a, b, x, noise = rng.integers(4, size=n), rng.integers(3, size=n), rng.normal(size=(n, 5)), rng.normal(size=n)
        components = np.c_[x @ mix[:, 0] / 2, np.sin(0.75 * x @ mix[:, 1])]
        return np.c_[a, b, x, rng.normal(size=(n, 50))], (components * first[a] * second[b]).sum(1) + 0.3 * noise

    (train, y), (test, y_test) = draw(600, 0), draw(1500, 1)
    model = BayesianTensorLSSVR([0, 1], random_state=0)
    few, many = (rmse(model.fit(train[:, :width], y).predict(test[:, :width]), y_test) for width in (7, 57))
    assert many < 1.1 * few


def test_an_interaction_is_found_among_fifty_useless_features():
    def draw(n_rows, seed):
        rows = table(n_rows, seed, n_features=55)[0]
        return rows, noisy(((rows.x0 * rows.x1).clip(-1, 1) + rows.x2) * (1 + rows.a / 4), seed=seed + 10)

    (train, y), (test, y_test), useful = draw(600, 0), draw(1500, 1), ["x0", "x1", "x2", "x3", "x4", "a", "b"]
    few, many = (rmse(quick().fit(train[kept], y).predict(test[kept]), y_test) for kept in (useful, train.columns))
    assert many < 1.1 * few


def test_pure_noise_is_predicted_by_its_mean():
    assert rmse(quick().fit(X, Y - TRUTH).predict(X_NEW), Y_NEW - TRUTH_NEW) < 1.02 * np.std(Y_NEW - TRUTH_NEW)


def test_pure_noise_in_a_hundred_rows():
    ratios, y_new = [], noisy(np.zeros(len(X_NEW)), 1)
    for seed in range(6):
        y = noisy(np.zeros(100), 1, 200 + seed)
        model = quick(n_sweeps="auto").fit(table(100, seed)[0], y)
        ratios.append(rmse(model.predict(X_NEW), y_new) / rmse(y.mean(), y_new))
    assert np.mean(ratios) < 1.02


def test_unrelated_tasks_do_as_well_as_separate_fits():
    (train, _), (test, _) = table(720, n_features=12), table(2000, seed=1, n_features=12)
    weights = np.random.default_rng(3).normal(size=(4, 3, 12))
    y, y_new = (noisy((rows.filter(like="x") * weights[rows.a, rows.b]).sum(axis=1)) for rows in (train, test))
    separate = y_new * 0
    for (a, b), rows in train.groupby(["a", "b"]):
        own = test[(test.a == a) & (test.b == b)].filter(like="x")
        separate[own.index] = own @ np.linalg.lstsq(rows.filter(like="x"), y[rows.index])[0]
    model = quick(kernel="linear", n_sweeps="auto").fit(train, y)
    assert model.rank_ > 8
    assert rmse(model.predict(test), y_new) < 1.05 * rmse(separate, y_new)


def test_many_unrelated_tasks_with_little_noise_get_enough_components():
    (train, _), (test, _) = (table(1200, seed, n_features=10, shape=(10, 2)) for seed in (0, 1))
    weights = np.random.default_rng(3).normal(size=(10, 2, 10))
    y, y_new = (noisy((rows.filter(like="x") * weights[rows.a, rows.b]).sum(axis=1), 0.1) for rows in (train, test))
    least_squares = 0.1 * np.sqrt(1 + 11 / (60 - 12))  # what a fit of each task's 60 rows can expect
    assert rmse(quick(kernel="linear", n_sweeps="auto").fit(train, y).predict(test), y_new) < 1.05 * least_squares


def test_sixty_rows_of_a_curve_leave_some_noise():
    covered = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(1060, 5))
        y = 1.4 * np.sin(2 * x[:, 0] + seed) + 0.2 * rng.normal(size=len(x))
        covered.append(coverage(BayesianTensorLSSVR(random_state=0).fit(x[:60], y[:60]), x[60:], y[60:]))
    assert 0.8 < np.mean(covered) < 0.95


def test_each_task_gets_its_own_noise():
    (train, truth), (test, new_truth) = table(800, shape=(2, 1)), table(2000, seed=1, shape=(2, 1))
    model = quick().fit(train, noisy(truth, np.where(train.a, 1, 0.01)))
    y, spread = noisy(new_truth, np.where(test.a, 1, 0.01), seed=6), model.predict(test, return_std=True)[1]
    assert spread[test.a == 1].mean() > 50 * spread[test.a == 0].mean()
    for label in (0, 1):
        assert 0.85 < coverage(model, test[test.a == label], y[test.a == label]) < 0.95


def test_a_task_with_few_rows_gets_wider_intervals():
    """Ten rows may be lucky or not, so their intervals can only cover on average over training sets."""
    test, truth = table(1000, 99, shape=(2, 1))
    few, y, widths, covered = test.a == 1, noisy(truth, seed=99), [], []
    for seed in range(8):
        train, values = table(1000, seed, shape=(2, 1))
        keep = (train.a == 0) | (train.groupby("a").cumcount() < 10)
        model = quick(kernel="linear").fit(train[keep], noisy(values, seed=50 + seed)[keep])
        spread = model.predict(test, return_std=True)[1]
        widths.append(spread[few].mean() / spread[~few].mean())
        covered.append(coverage(model, test[few], y[few]))
    assert np.mean(widths) > 1.1
    assert 0.85 < np.mean(covered) < 0.96


def test_ten_rows_of_a_curve_get_wider_intervals():
    (train, truth), (test, new_truth) = (table(1000, seed, 10, shape=(2, 1), curved=True) for seed in (0, 1))
    keep, few = (train.a == 0) | (train.groupby("a").cumcount() < 10), test.a == 1
    scarce, plenty = (quick().fit(train[rows], noisy(truth)[rows]) for rows in (keep, slice(None)))
    assert scarce.predict(test[few], True)[1].mean() > 1.1 * plenty.predict(test[few], True)[1].mean()
    assert coverage(scarce, test[few], noisy(new_truth, seed=6)[few]) > 0.8


def test_missing_values_are_filled_from_a_related_feature_and_widen_the_interval():
    rng = np.random.default_rng(0)

    def with_gaps(rows):
        rows = rows.assign(twin=rows.x0 + 0.05 * rng.normal(size=len(rows)))
        return rows.assign(**{name: rows[name].mask(rng.random(len(rows)) < 0.1) for name in ("x0", "x1")})

    test = with_gaps(X_NEW)
    mean, spread = quick().fit(with_gaps(X), Y).predict(test, return_std=True)
    twinned, lost = test.x0.isna() & test.x1.notna(), test.x1.isna()
    assert rmse(mean[twinned], Y_NEW[twinned]) < 0.5
    assert spread[lost].mean() > 1.3 * spread[~lost].mean()


def test_intervals_widen_past_the_end_of_a_trend():
    time = np.arange(len(X)) / len(X)
    model = quick().fit(X.assign(time=time), Y + np.cumsum(np.random.default_rng(0).normal(0, 0.1, len(X))))
    inside, beyond = (model.predict(X_NEW.assign(time=when), return_std=True)[1].mean() for when in (0.5, 2.0))
    assert beyond > 1.5 * inside


def test_intervals_widen_past_the_range_of_any_feature():
    model = quick().fit(X.assign(idle=np.random.default_rng(0).normal(size=len(X))), Y)
    rows = X_NEW[:200].assign(idle=0.0)
    for feature in ("x0", "x1", "idle"):
        widths = [model.predict(rows.assign(**{feature: value}), return_std=True)[1].mean() for value in (2, 6, 20)]
        assert widths[0] < widths[1] < widths[2] / 1.1


@pytest.mark.parametrize("seed", range(2))
def test_a_straight_trend_stays_inside_its_interval(seed):
    rows = table(800, seed, n_features=3, shape=(2, 2))[0].assign(month=np.arange(800) // 5)[["month", *TASKS]]
    y, past = noisy((5 - 0.4 * rows.month) * (1 + rows.a) * (2 - rows.b / 2), 3, seed), rows.month < 80
    model = quick(random_state=seed).fit(rows[past], y[past])
    assert coverage(model, rows[~past], y[~past]) > 0.8
    assert rmse(model.predict(rows[~past]), y[~past]) < 0.2 * y[~past].std()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("n_rows", [1, 2, 40])
@pytest.mark.parametrize("features", [{}, {"x0": np.nan, "x1": 3.0, "x2": 0.0}])
def test_a_constant_target_comes_back(n_rows, features):
    rows = X[:n_rows].assign(**features)
    mean, spread = quick(n_sweeps=27).fit(rows, np.full(n_rows, 7.0)).predict(rows, return_std=True)
    np.testing.assert_allclose(mean, 7, atol=1e-3)
    assert np.isfinite(spread).all()


def test_one_component_over_four_dimensions_is_found_though_its_tasks_differ_a_hundredfold():
    rng, shape = np.random.default_rng(0), (6, 5, 5, 4)
    x, codes = rng.normal(size=(3000, 3)), rng.integers(shape, size=(3000, 4))
    factors = [np.geomspace(0.1, 1, size) * (-1) ** np.arange(size) for size in shape]
    truth = x @ [1, -2, 0.5] * np.prod([one[labels] for one, labels in zip(factors, codes.T, strict=True)], axis=0)
    rows = pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(codes, columns=list("abcd")))
    model = quick(tasks=list("abcd"), kernel="linear").fit(rows, noisy(truth, 0.1 * truth.std()))
    assert rmse(model.predict(rows), truth) < 0.05 * truth.std()
