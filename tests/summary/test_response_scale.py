"""Answers in the analyst's units: rates, probabilities, ratios, winners by site, and variance components."""

import functools

import numpy as np
import pandas as pd
import pytest
import trials
from trials import SITES, TASKS, VARIETIES

from tlmtl import BayesianTensorLSSVC, BayesianTensorLSSVR, TensorLSSVC, inspection
from tlmtl.summary import response

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
RATES = pd.Series([0.1, 0.2, 0.4], ["east", "north", "west"])


@functools.cache
def claims():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"zone": rng.choice(RATES.index, 600), "years": rng.uniform(1, 20, 600)})
    y = pd.Series(rng.poisson(X["zone"].map(RATES) * X["years"]), name="claims")
    return BayesianTensorLSSVR("zone", likelihood="count").fit(X, y, exposure="years"), X, y


def on_the_grid(predict, rows):
    grid = pd.MultiIndex.from_product([VARIETIES, SITES], names=TASKS).to_frame(index=False)
    cells = grid.merge(rows.drop(columns=TASKS), "cross")
    return pd.DataFrame(np.asarray(predict(cells))).groupby(cells["variety"]).mean()


def test_rates_and_their_ratios_are_those_of_a_poisson_regression():
    model, X, y = claims()
    totals = X.assign(y=y).groupby("zone").sum()
    rate, errors = totals["y"] / totals["years"], totals["y"] ** -0.5
    found = inspection.label_effects(model, "zone", scale="response")
    assert found.attrs["units"] == "claims per unit of years"
    np.testing.assert_allclose(found["mean"], rate, rtol=0.03)
    np.testing.assert_allclose(np.log(found["upper"] / found["lower"]) / 3.29, errors, rtol=0.35)
    ratios = inspection.label_effects(model, "zone", scale="response", relative_to="north").to_pandas()
    np.testing.assert_allclose(ratios["mean"], found["mean"] / found["mean"].sel(zone="north"))
    assert ratios.loc["north"].tolist()[:3] == [1, 1, 1]
    width = np.log(ratios["upper"] / ratios["lower"])["east"] / 3.29
    assert width == pytest.approx(np.hypot(errors["east"], errors["north"]), rel=0.35)
    gap = inspection.contrast(model, {"zone": "west"}, {"zone": "east"}, scale="response")
    assert gap["mean"] == pytest.approx(float(found["mean"][2] - found["mean"][0]))
    assert f"west ({float(found['mean'][2]):.3f}) is highest" in model.summary()


@pytest.mark.parametrize(("cells", "tolerance"), [(10**5, 1e-6), (1, 0.02)], ids=["at every row", "at a few"])
@pytest.mark.parametrize("kind", ["count", "binary", "classes"])
def test_the_response_scale_averages_the_predictions(kind, cells, tolerance, monkeypatch):
    monkeypatch.setattr(response, "CELLS", cells)
    model, rows = trials.with_weather(kind)[0], trials.weathered(seed=1, n_blocks=2)[0]
    expected = on_the_grid(getattr(model, "predict_proba", model.predict), rows)
    found = inspection.label_effects(model, "variety", rows, scale="response")
    assert ((found["lower"] > 0) & (found["lower"] < found["mean"]) & (found["mean"] < found["upper"])).all()
    expected = expected if kind == "classes" else expected.iloc[:, -1]
    np.testing.assert_allclose(found["mean"], expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("likelihood", ["binomial", "positive"])
def test_chances_and_amounts_with_zeros_are_per_unit_of_exposure(likelihood):
    _, X, y = claims()
    X, rng = X.assign(years=np.ceil(X["years"])), np.random.default_rng(0)
    y = rng.binomial(X["years"].astype(int), X["zone"].map(RATES)) if likelihood == "binomial" else rng.gamma(y)
    model = BayesianTensorLSSVR("zone", likelihood=likelihood).fit(X, y, exposure="years")
    found = inspection.label_effects(model, "zone", scale="response")
    np.testing.assert_allclose(found["mean"], model.predict(pd.DataFrame({"zone": RATES.index, "years": 1})))
    assert found["p_best"].sel(zone="west") > 0.99


def test_a_site_is_less_certain_by_the_years_that_it_missed():
    rng, shape = np.random.default_rng(0), (10, 6, 6)
    X = pd.DataFrame(np.indices(shape).reshape(3, -1).T, columns=[*TASKS, "year"])
    y = (rng.normal(0, 3, shape[1:]) + rng.normal(0, 0.3, shape)).ravel()
    seen = (X["site"] > 0) | (X["year"] < 3)
    model = BayesianTensorLSSVR(list(X)).fit(X[seen], y[seen])
    found = inspection.label_effects(model, "site").sel(site=0)
    assert (found["upper"] - found["lower"]) / 3.29 > 0.6 * 3 * np.sqrt(3) / 6  # three unknown effects in a mean of six


def test_ordered_classes_give_the_probability_of_the_upper_ones():
    _, X, y = trials.unbalanced()
    model = BayesianTensorLSSVC(TASKS).fit(X, pd.qcut(y, 4, list("dcba")).rename("grade"))
    found = inspection.label_effects(model, "variety", scale="response")
    assert found.attrs["units"] == "the probability of grade = b or higher"
    np.testing.assert_allclose(found["mean"], on_the_grid(model.predict_proba, X[:1])[[0, 1]].sum(axis=1), rtol=1e-6)


def test_each_site_has_its_own_winner():
    variety, site, X = trials.plots(4)
    y = 3.0 * (variety == site % 5) + site + np.random.default_rng(0).normal(0, 0.5, len(X))
    model = BayesianTensorLSSVR(TASKS).fit(X, y)
    found = inspection.label_effects(model, "variety", by="site")
    assert found["mean"].dims == found["p_best"].dims == ("site", "variety")
    np.testing.assert_allclose(found["p_best"].sum("variety"), 1)
    assert found["p_best"].idxmax("variety").sel(site=SITES).values.tolist() == VARIETIES[np.arange(6) % 5].tolist()
    np.testing.assert_allclose(found["mean"].to_series()[pd.MultiIndex.from_frame(X[TASKS[::-1]])], model.predict(X))
    gaps = inspection.label_effects(model, "variety", by=["site"], relative_to="Linnet", scale="response")
    one = inspection.contrast(model, {"variety": "_ash", "site": "Fen"}, {"variety": "Linnet", "site": "Fen"})
    for name in ("mean", "lower", "upper"):
        assert gaps[name].sel(variety="_ash", site="Fen") == pytest.approx(float(one[name]))


def test_variance_components_are_those_of_an_analysis_of_variance():
    rng, shape = np.random.default_rng(0), (12, 6, 5)
    effects = {
        "variety": rng.normal(0, 2, (12, 1, 1)),
        "site": rng.normal(0, 3, (1, 6, 1)),
        "site × year": 3 * rng.normal(size=(1, 6, 1)) * rng.normal(size=5),  # a component could hold it too
    }
    effects["site × year"] -= effects["site × year"].mean(axis=1, keepdims=True)
    effects["site × year"] -= effects["site × year"].mean(axis=2, keepdims=True)
    effects["noise"] = rng.normal(size=shape)
    X = pd.DataFrame(np.indices(shape).reshape(3, -1).T, columns=[*TASKS, "year"])
    found = inspection.variance_components(BayesianTensorLSSVR(list(X)).fit(X, sum(effects.values()).ravel()))
    np.testing.assert_allclose(found["sd"].sel(source=list(effects)), [*map(np.std, effects.values())], rtol=0.25)
    assert found["share"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"scale": "rate"}, "scale must be one of 'link', 'response'"),
        ({"by": "variety"}, "by must name dimensions other than 'variety'"),
        ({"by": "sit"}, "not a task dimension.*'site'"),
        ({"relative_to": "Linet"}, "no label 'Linet'.*'Linnet'"),
        ({"relative_to": ["Linnet", "_ash"]}, "must be one label"),
        ({"relative_to": "Linnet", "select": {"variety": ["_ash", "<b>"]}}, "among those that select keeps"),
    ],
)
def test_a_mistake_is_named(asked, message):
    with pytest.raises(ValueError, match=message):
        inspection.label_effects(trials.unbalanced()[0], "variety", **asked)


def test_the_papers_classifier_has_no_probabilities():
    X, mean, _ = trials.weathered(n_blocks=2)
    with pytest.raises(ValueError, match="gives no probabilities"):
        inspection.label_effects(TensorLSSVC(TASKS, rank=1).fit(X, mean > 0), "site", scale="response")


@pytest.mark.parametrize("made", [BayesianTensorLSSVR, BayesianTensorLSSVC])
def test_rank_points_to_max_rank(made):
    with pytest.raises(TypeError, match=f"{made.__name__} learns its rank.*max_rank=3"):
        made(TASKS, rank=3)


@pytest.mark.parametrize("kind", ["count", "classes"])
def test_a_curve_on_the_scale_of_y_is_the_mean_prediction_at_each_value(kind):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"zone": rng.choice(RATES.index, 400), "age": rng.integers(4, size=400), "x": rng.normal(size=400)}
    )
    y = rng.poisson(X["zone"].map(RATES) * np.exp(X["age"] / 2 + X["x"]))
    if kind == "count":
        predict = (model := BayesianTensorLSSVR("zone", likelihood="count").fit(X, y)).predict
    else:
        model = BayesianTensorLSSVC("zone").fit(X, y > 0)

        def predict(rows):
            return np.asarray(model.predict_proba(rows))[:, 1]

    curve = inspection.feature_curves(model, "age", X, select={"zone": ["west"]}, scale="response").squeeze()
    means = [np.mean(predict(X.assign(zone="west", age=age))) for age in range(4)]
    np.testing.assert_allclose(curve["mean"], means, rtol=1e-3)
    assert ((curve["lower"] > 0) & (curve["lower"] < curve["mean"]) & (curve["mean"] < curve["upper"])).all()
