"""`likelihood="count"` and `"positive"`, exposure, and the default likelihood on targets that strain it."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from target_cases import QUICK, TASKS, drawn, planted

import tlmtl
from tlmtl import BayesianTensorLSSVR, inspection
from tlmtl.posterior.tables import RECORD, Table
from tlmtl.posterior.terms import LatentTerm

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def regressor(likelihood="count", tasks=TASKS, **more):
    return BayesianTensorLSSVR(tasks, likelihood=likelihood, **QUICK | more)


def exposed(likelihood, n_rows, seed, **more):
    X, eta, rng = planted(n_rows, seed, **more)
    X["days"] = rng.integers(1, 20, n_rows)
    mean = X["days"].to_numpy() * np.exp(eta)
    return X, pd.Series(drawn(likelihood, mean, rng)), mean


@pytest.fixture(scope="module", params=["count", "positive"])
def fitted(request):
    X, y, _ = exposed(request.param, 1500, 0)
    return regressor(request.param).fit(X, y, exposure="days"), X, y


def test_it_finds_the_mean_and_the_totals_add_up(fitted):
    model, X, y = fitted
    new, _, mean = exposed(model.likelihood, 2000, 1)
    assert np.sqrt(np.mean(np.log(model.predict(new) / mean) ** 2)) < 0.15
    assert model.predict(X).sum() / y.sum() == pytest.approx(1, abs=0.02)
    assert "days" not in model.feature_names_in_


def test_quantiles_are_calibrated_and_inside_the_range(fitted):
    _, new, y = fitted  # on other rows, the chance in the training rows alone would often pass the bound
    quantiles = fitted[0].predict_quantiles(new, [0.05, 0.5, 0.95])
    assert (quantiles >= 0).all(axis=None)
    for level in quantiles:
        assert (y < quantiles[level]).mean() - 0.025 < level < (y <= quantiles[level]).mean() + 0.025
    np.testing.assert_allclose(np.transpose(fitted[0].predict_interval(new)), quantiles[[0.05, 0.95]])


def test_the_mean_is_proportional_to_the_exposure(fitted):
    model, X, _ = fitted
    np.testing.assert_allclose(model.predict(X), X["days"] * model.predict(X.drop(columns="days"), exposure=1))
    np.testing.assert_allclose(model.predict(X), model.predict(X, exposure=X["days"][::-1]))
    closed = X[:3].assign(days=0)
    assert not np.any([model.predict(closed), *model.predict_interval(closed), *model.predict_draws(closed, 2).values])
    with pytest.raises(ValueError, match="exposure 'days' is not a column"):
        model.predict(X.drop(columns="days"))


def test_a_saved_model_predicts_the_same(fitted, tmp_path):
    model, X, y = fitted
    model.save(tmp_path / "model.nc")
    loaded = tlmtl.load(tmp_path / "model.nc")
    np.testing.assert_allclose(loaded.log_density(X, y), model.log_density(X, y))
    np.testing.assert_allclose(*(one.predict_draws(X[:5], 9, random_state=0) for one in (loaded, model)))


def test_a_new_label_is_learned_and_no_other_moves(fitted, tmp_path):
    fitted[0].save(tmp_path / "model.nc")
    model, X, _ = tlmtl.load(tmp_path / "model.nc"), *fitted[1:]
    new, y, mean = exposed(model.likelihood, 300, 2, n_shops=1)
    model.add_tasks(new := new.assign(shop="new"), 3 * y)
    assert np.mean(np.log(model.predict(new) / (3 * mean))) == pytest.approx(0, abs=0.15)
    np.testing.assert_allclose(model.predict(X), fitted[0].predict(X), rtol=1e-6)


def test_inspection_says_that_it_is_in_the_log_mean(fitted):
    model, X, y = fitted
    parts = inspection.split_prediction(model, X)
    assert parts.attrs["scale"] == inspection.predict_tasks(model, X[:2]).attrs["scale"] == "log mean"
    np.testing.assert_allclose(parts["prediction"], np.log(model.predict(X, exposure=1)), atol=0.05)
    assert inspection.component_stability(model, X, y, n_resamples=1, random_state=0)[0, 0] > 0.8


@pytest.mark.parametrize("dispersion", [1e-9, 3.0])
def test_it_serves_from_poisson_to_heavily_clumped_counts(dispersion):
    X, eta, rng = planted(1500)
    mean = 5 * np.exp(eta)
    model = regressor().fit(X, rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, len(X))))
    assert np.median(model.predict(X, return_std=True)[1] / np.sqrt(mean + dispersion * mean**2)) == pytest.approx(
        1, abs=0.15
    )


def test_a_grid_with_an_exposure_coordinate():
    rng = np.random.default_rng(0)
    area = xr.DataArray(rng.uniform(1, 9, 12), {"site": np.arange(12)})
    rate = xr.DataArray([1.0, 4, 20], {"species": list("abc")})
    y = (area * rate).copy(data=rng.poisson(area * rate)).assign_coords(area=area)
    predicted = regressor(tasks=None).fit(None, y, exposure="area").predict(None, exposure=area[::-1])
    np.testing.assert_allclose((predicted / area).mean("site"), rate, rtol=0.25)


def test_each_backend_finds_the_mean(backend):
    X, y, mean = exposed("count", 600, 0)
    assert np.abs(np.log(regressor().fit(X, y, exposure="days").predict(X) / mean)).mean() < 0.12


@pytest.mark.parametrize("likelihood", ["count", "positive"])
def test_a_task_of_zeros_and_values_in_the_millions(likelihood):
    X, eta, rng = planted(600)
    mean = np.exp(eta) * X["shop"].map({"s0": 0, "s1": 3e6}).fillna(5).to_numpy()
    model = regressor(likelihood, n_sweeps="auto").fit(X, drawn(likelihood, mean, rng))
    predicted = model.predict(X)
    if likelihood == "count":
        assert predicted[mean == 0].mean() < 0.2
    else:  # nothing tells how large its amounts would be, and others' are vast
        assert np.exp(model.log_density(X[mean == 0], mean[mean == 0])).mean() > 0.99
    assert np.abs(np.log(predicted[mean > 0] / mean[mean > 0])).mean() < 0.25
    assert np.isfinite([*model.predict_interval(X), *model.predict(X, return_std=True)]).all()
    unseen = model.set_params(on_unseen="ignore").predict(X.assign(shop="new"))
    assert unseen.mean() == pytest.approx(predicted.mean(), rel=0.1)


def test_the_totals_add_up_with_groups_that_differ_widely():
    X, eta, rng = planted(600)
    day = rng.integers(20, size=600)
    y = rng.poisson(np.exp(1 + eta + rng.normal(size=20)[day]))
    assert regressor().fit(X, y, groups=day).predict(X, groups=day).sum() == pytest.approx(y.sum(), rel=0.02)


def test_a_target_of_zeros_alone():
    X = planted(100)[0]
    assert regressor().fit(X, np.zeros(100)).predict(X).max() < 0.1
    with pytest.raises(ValueError, match="zero in every row"):
        regressor("positive").fit(X, np.zeros(100))


@pytest.mark.parametrize(
    ("likelihood", "y", "days", "message"),
    [
        ("count", -1, 1, r"negative in 1 row.* -1, at row 'r7'. .*likelihood='normal'"),
        ("positive", -0.5, 1, r"negative .* at row 'r7'"),
        ("count", 2.5, 1, r"not a whole number .* 2.5, at row 'r7'. .*likelihood='positive'"),
        ("count", 3, 0, r"positive at an exposure of zero .* row 'r7'. Correct"),
        ("count", 3, np.nan, r"exposure is negative or not finite .* row 'r7'"),
        ("normal", 3, 1, "exposure needs likelihood='count'"),
        ("poisson", 3, 1, "likelihood must be"),
    ],
)
def test_bad_input_names_the_row_and_the_remedy(likelihood, y, days, message):
    table = planted(20)[0].assign(days=1.0, y=1.0).rename("r{}".format)
    table.loc["r7", ["y", "days"]] = y, days
    with pytest.raises(ValueError, match=message):
        regressor(likelihood).fit(table.drop(columns="y"), table["y"], exposure="days")


def test_rows_without_exposure_or_events_change_nothing():
    X, y, _ = exposed("count", 200, 0)
    more = pd.concat([X, X[:20].assign(days=0)], ignore_index=True), np.r_[y, np.zeros(20)]
    np.testing.assert_allclose(*(regressor().fit(*data, exposure="days").predict(X) for data in [(X, y), more]))


def test_an_unnamed_exposure_is_missed_aloud():
    X, y, _ = exposed("count", 100, 0)
    model = regressor().fit(X[["x", *TASKS]], y, exposure=X["days"])
    with pytest.warns(UserWarning, match="fitted with an exposure"):
        np.testing.assert_allclose(model.predict(X), model.predict(X, exposure=1))


@pytest.mark.parametrize("seed", range(3))
def test_the_default_keeps_the_total_of_a_skewed_target_and_names_a_better_likelihood(seed):
    X, eta, rng = planted(600, seed)
    y = (rng.random(600) < 0.2) * np.exp(eta + 1.2 * rng.normal(size=600))
    with pytest.warns(UserWarning, match="likelihood='positive'"):
        model = regressor("normal").fit(X, y)
    assert model.predict(X).sum() / y.sum() == pytest.approx(1, abs=0.05)


def test_the_default_warns_of_small_counts_but_not_of_large_ones(recwarn):
    X, eta, rng = planted(400)
    regressor("normal").fit(X, rng.poisson(200 * np.exp(eta)))
    assert not [one for one in recwarn if "likelihood" in str(one.message)]
    with pytest.warns(UserWarning, match="looks like counts.*likelihood='count'"):
        regressor("normal").fit(X, rng.poisson(np.exp(eta - 1)))


@pytest.mark.parametrize("grows_with", ["feature", "level"])
def test_the_defaults_noise_follows(grows_with):
    def data(n_rows, seed):
        X, eta, rng = planted(n_rows, seed)
        X["z"] = rng.random(n_rows)
        std = 0.1 + X["z"] if grows_with == "feature" else 0.3 * np.exp(0.7 * eta)
        return X, pd.Series(4 * eta + std * rng.normal(size=n_rows)), std

    new, y, std = data(5000, 1)
    covered = y.between(*regressor("normal").fit(*data(800, 0)[:2]).predict_interval(new))
    assert covered.groupby(pd.qcut(std, 3), observed=True).mean().between(0.83, 0.97).all()


def test_a_new_labels_mean_does_not_depend_on_the_shift_for_unseen_ones(fitted):
    model = copy.deepcopy(fitted[0])
    balance = next(term for term in model._posterior.terms if term.name == "balance_0")
    balance.table.prior_mean[::4] -= 3  # as in draws where the labels' scale is large
    new, y, _ = exposed(model.likelihood, 300, 2, n_shops=1)
    model.add_tasks(new := new.assign(shop="new"), y)
    assert model.predict(new).sum() / y.sum() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("zeros", ["of the dear shop", "of one price", "at random", "of the small amounts"])
def test_each_labels_total_adds_up_whatever_the_zeros_follow(zeros):
    X, eta, rng = planted(2400, n_shops=4)
    is_dear, amount = X["shop"] == X["shop"][0], np.exp(eta) * rng.gamma(3, size=len(X))
    size, chance = {
        "of the dear shop": (amount * np.where(is_dear, 5, 1), np.where(is_dear, 0.2, 0.9)),
        "of one price": (2.5, np.where(is_dear, 0.2, 0.8)),
        "at random": (amount, 0.5),
        "of the small amounts": (amount, 1 - np.exp(-np.exp(eta / 2))),
    }[zeros]
    y = pd.Series(size * (rng.random(len(X)) < chance))
    model = regressor("positive", kernel="linear", on_unseen="ignore").fit(X, y)
    np.testing.assert_allclose(model.predict(X).groupby(X["shop"]).sum(), y.groupby(X["shop"]).sum(), rtol=0.1)
    assert model.predict(X.assign(shop="new")).sum() == pytest.approx(y.sum(), rel=0.1)


def test_zeros_that_a_feature_tells_for_certain_leave_exact_amounts_exact():
    X, eta, rng = planted(600)
    X["open"] = rng.integers(2, size=600)
    y = X["open"] * np.exp(eta + 0.01 * rng.normal(size=600))
    predicted = regressor("positive").fit(X, y).predict(X)
    np.testing.assert_allclose(predicted[y > 0], np.exp(eta[y > 0]), rtol=0.05)
    assert (predicted / np.exp(eta))[y == 0].max() < 0.05


def test_rare_claims_keep_their_size_and_gain_in_chance_with_the_exposure():
    X, eta, rng = planted(3000)
    years = np.exp(rng.uniform(-2.5, 0, len(X)))
    y = rng.gamma(4 * rng.poisson(0.3 * years * np.exp(eta / 2)), 250)
    model = regressor("positive", kernel="linear").fit(X, y, exposure=years)
    chance = {one: 1 - np.exp(model.log_density(X, 0 * y, exposure=one)).mean() for one in (0.1, 1)}
    assert chance == pytest.approx({one: np.mean(1 - np.exp(-0.3 * one * np.exp(eta / 2))) for one in chance}, rel=0.3)


def test_a_new_label_of_zeros_alone_is_learned_and_zeros_that_the_fit_never_saw_are_refused():
    X, y, _ = exposed("positive", 300, 0)
    model, new = regressor("positive", on_unseen="ignore").fit(X, y), X[:30].assign(shop="new")
    before = model.predict(new).mean()
    assert 0 < model.add_tasks(new, np.zeros(30)).predict(new).mean() < before
    with pytest.raises(ValueError, match=r"has zeros.*Fit it again"):
        regressor("positive").fit(X, y + 1).add_tasks(new, np.zeros(30))


def test_only_the_ratios_of_the_weights_matter():
    X, eta, rng = planted(600)
    y, weight = rng.poisson(np.exp(eta - 1)), np.round(rng.lognormal(7, 0.5, 600))
    whole, other = (regressor().fit(X, y, sample_weight=one).predict(X) for one in (weight, weight / 1234.5))
    np.testing.assert_allclose(whole, other, rtol=1e-3)
    assert weight @ whole == pytest.approx(weight @ y, rel=0.05)


def test_a_table_of_frequencies_is_told_that_weights_are_relative():
    X = pd.MultiIndex.from_product([range(3), range(2), range(4)], names=[*TASKS, "y"]).to_frame(index=False)
    with pytest.warns(UserWarning, match="sample_weight is relative.*repeat each row"):
        regressor().fit(X[TASKS], X["y"], sample_weight=100 // (1 + X["y"]))


def test_no_likelihood_is_advised_that_does_worse(recwarn):
    """The effects add, so a log link misses them, though y is skewed and often near zero."""
    X, _, rng = planted(600)
    X["x"], X["z"] = rng.exponential(size=(2, 600)) ** 3
    regressor("normal").fit(X, np.abs(X["x"] + X["z"] + 0.3 * rng.normal(size=600)))
    assert not [one for one in recwarn if "likelihood" in str(one.message)]


def steep_amounts():
    """Each task has a steep slope of its own, and about half the amounts are zero."""
    X, _, rng = planted(200, n_shops=4)
    slope = rng.normal(1, 1, 4)[pd.factorize(X["shop"])[0]] * rng.normal(1, 1, 3)[X["item"]]
    X = X.assign(x=rng.normal(size=200), idle=rng.normal(size=200), spare=rng.normal(size=200))
    return X, rng.poisson(np.exp(np.clip(slope * X["x"], -3, 3))) * rng.gamma(2, size=200)


def test_copies_of_all_amounts_change_nothing():
    X, y = steep_amounts()
    once, twice = (regressor("positive").fit(X, y, sample_weight=np.full(200, weight)) for weight in (1, 2))
    np.testing.assert_allclose(twice.predict_interval(X), once.predict_interval(X))


def test_copies_of_some_amounts_do_not_prove_that_there_is_no_noise():
    (X, y, _), (new, y_new, mean) = exposed("positive", 300, 0), exposed("positive", 2000, 1)
    weight = np.random.default_rng(0).integers(1, 4, 300)
    model = regressor("positive", n_sweeps=150).fit(X, y, sample_weight=weight, exposure="days")
    assert model._posterior.noise.level.mean() == pytest.approx(0.6**2, rel=0.5)
    assert np.sqrt(np.mean(np.log(model.predict(new) / mean) ** 2)) < 0.3
    assert 0.9 < y_new.between(*model.predict_interval(new)).mean() < 0.98  # zeros fill the lower tail


def test_a_weight_on_the_zeros_lowers_the_mean_as_copies_would():
    X, y, _ = exposed("positive", 300, 0)
    weight = np.where(y == 0, 5, 1)
    model = regressor("positive").fit(X, y, sample_weight=weight, exposure="days")
    assert weight @ model.predict(X) == pytest.approx(weight @ y, rel=0.05)
    assert np.mean(np.exp(model.log_density(X, 0 * y))) == pytest.approx(np.average(y == 0, weights=weight), abs=0.05)


def test_a_new_labels_zeros_do_not_run_away_with_the_unseen_effects_of_records():
    """Their variance goes by the label's loadings. Here the fit is given wide ones, whatever it found."""
    X, y = steep_amounts()
    model, new = regressor("positive").fit(X, y), X[:20].assign(shop="new")
    known = model._posterior
    ones = np.ones(known.cp.constant.shape)
    table = Table((RECORD,), np.zeros((1, 1), int), 0 * ones[None], 0 * ones, ones / np.sqrt(ones.shape[1]))
    model._posterior = replace(known, terms=(*known.terms, LatentTerm("wide", table)))
    model.add_tasks(new, y[:20])
    assert np.abs(model._posterior.factors[0].values).max() < 30


def test_a_few_events_are_predicted_as_often_as_they_were_seen():
    X, y = planted(300)[0], 1.0 * (np.arange(300) % 100 == 0)
    for seed in range(3):
        assert regressor(random_state=seed).fit(X, y).predict(X).sum() == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_labels_with_small_clumped_counts_keep_their_own_mean(seed):
    """The variance is 30 times the mean, so the small labels are mostly zeros."""
    rng, means = np.random.default_rng(seed), np.r_[np.full(3, 4.0), np.full(21, 40.0)]
    X = pd.DataFrame({"line": np.repeat(np.arange(24), 40)})
    y = rng.negative_binomial(means[X["line"]] / 29, 1 / 30)
    predicted = BayesianTensorLSSVR(["line"], likelihood="count", random_state=0).fit(X, y).predict(X)
    small = (X["line"] < 3).to_numpy()
    assert predicted[small].mean() == pytest.approx(4, abs=3 * np.sqrt(30 * 4 / small.sum()))
    assert predicted.sum() / y.sum() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_label_added_from_zeros_is_near_zero_though_the_known_labels_are_alike(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"shop": rng.choice(list("abcdef"), 300), "item": rng.choice(["tea", "jam"], 300)})
    X["x"] = rng.normal(size=300)
    model = BayesianTensorLSSVR(TASKS, likelihood="count", random_state=0).fit(X, rng.poisson(np.exp(1 + X["x"] / 2)))
    new = X[:20].assign(shop="new")
    assert model.add_tasks(new, np.zeros(20)).predict(new).mean() < 0.5  # at which 20 zeros have a chance of 5e-5
