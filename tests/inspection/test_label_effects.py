import numpy as np
import pandas as pd
import pytest
import trials
from trials import MERIT, SITES, TASKS, VARIETIES

from tlmtl import BayesianTensorLSSVR, TensorLSSVR, inspection

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def least_squares(X, y):
    """The varieties' marginal means in the additive model, and their covariance."""
    design = np.hstack([X[["variety"]].to_numpy() == VARIETIES, X[["site"]].to_numpy() == SITES[1:]]).astype(float)
    coefficients, (squares,), *_ = np.linalg.lstsq(design, y)
    averaging = np.hstack([np.eye(5), np.full((5, 5), 1 / 6)])
    covariance = np.linalg.inv(design.T @ design) * squares / (len(y) - 10)
    return averaging @ coefficients, averaging @ covariance @ averaging.T


def test_a_variety_gains_nothing_from_good_sites():
    model, X, y = trials.unbalanced()
    assert y.groupby(X["variety"]).mean().idxmax() == VARIETIES[0]
    effects = inspection.label_effects(model, "variety").sel(variety=VARIETIES)
    means, covariance = least_squares(X, y)
    errors = np.sqrt(np.diag(covariance))
    assert (abs(effects["mean"] - means) < errors).all()
    np.testing.assert_allclose((effects["upper"] - effects["lower"]) / 3.29, errors, rtol=0.5)
    assert (abs(effects["mean"] - 40 - MERIT) < 3 * errors).all()
    assert effects["p_best"].sum() == pytest.approx(1) == effects["p_best"][3:].sum()


def test_a_contrast_is_the_difference_of_the_means_with_its_own_interval():
    model, X, y = trials.unbalanced()
    effects, covariance = inspection.label_effects(model, "variety").to_pandas(), least_squares(X, y)[1]
    close = inspection.contrast(model, {"variety": "Linnet"}, {"variety": "Kestrel"})
    assert close["mean"] == pytest.approx(effects["mean"]["Linnet"] - effects["mean"]["Kestrel"])
    error = np.sqrt(covariance[3, 3] + covariance[4, 4] - 2 * covariance[3, 4])
    assert (close["upper"] - close["lower"]) / 3.29 == pytest.approx(error, rel=0.5)
    assert close["p_greater"] == pytest.approx(effects["p_best"]["Linnet"], abs=0.04)
    assert inspection.contrast(model, {"variety": "<b>"}, {"variety": "_ash"})["p_greater"] > 0.999
    same = inspection.contrast(model, {"site": "Bay"}, {"site": "Bay"})
    assert [float(value) for value in same.values()] == [0, 0, 0, 0.5]


def paper_model():
    _, X, y = trials.with_weather()
    return TensorLSSVR(TASKS, rank=2, C=10, random_state=0).fit(X, y), X, y


@pytest.mark.parametrize("fit", [trials.with_weather, paper_model])
def test_means_and_contrasts_average_the_predictions(fit):
    model, rows = fit()[0], trials.weathered(seed=1, n_blocks=1)[0]
    grid = inspection.predict_tasks(model, rows).mean("sample")
    effects = inspection.label_effects(model, "site", rows, select={"variety": ["<b>", "Linnet"]})
    np.testing.assert_allclose(effects["mean"], grid.sel(variety=["<b>", "Linnet"]).mean("variety"), atol=1e-6)
    first, second = {"variety": "<b>", "site": "Fen"}, {"site": ["Fen", "Bay"]}
    found = inspection.contrast(model, first, second, rows)
    assert found["mean"] == pytest.approx(float(grid.sel(first) - grid.sel(second).mean()), abs=1e-6)
    assert ("lower" in effects) == ("p_greater" in found) == (fit is not paper_model)


def test_nested_labels_are_averaged_only_where_they_exist():
    rng, store = np.random.default_rng(0), np.arange(120) % 6
    X = pd.DataFrame({"region": np.where(store < 2, "north", "south"), "store": store})
    y = pd.Series(3.0 * store + rng.normal(0, 0.3, 120))
    model = BayesianTensorLSSVR(["region", "store"], random_state=0).fit(X, y)
    for dim in X:
        np.testing.assert_allclose(inspection.label_effects(model, dim)["mean"], y.groupby(X[dim]).mean(), atol=0.1)
    with pytest.raises(ValueError, match="never occur together"):
        inspection.contrast(model, {"region": "north", "store": 5}, {"store": 0})


def test_unordered_classes_are_kept_apart():
    model = trials.with_weather("classes")[0]
    effects = inspection.label_effects(model, "variety")
    assert effects["mean"].dims == ("variety", "class")
    np.testing.assert_allclose(effects["p_best"].sum("variety"), 1)
    better = inspection.contrast(model, {"variety": "Linnet"}, {"variety": "_ash"})["mean"]
    assert better.sel({"class": "high"}) > 0 > better.sel({"class": "low"})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: inspection.label_effects(model, "varety"), "not a task dimension.*'variety'"),
        (lambda model: inspection.contrast(model, {"site": "Crst"}, {"site": "Bay"}), "no label 'Crst'.*'Crest'"),
        (lambda model: inspection.contrast(model, {"sites": "Bay"}, {}), "not a task dimension.*'site'"),
        (lambda model: inspection.contrast(model, "Bay", "Fen"), "first must map task dimensions to labels"),
        (lambda model: inspection.label_effects(model, "site", select={"site": ["Bay", "Bay"]}), "twice"),
        (lambda model: inspection.label_effects(model, "site", level=90), "between 0 and 1"),
        (lambda model: inspection.feature_curves(model, "yaer"), "not a feature.*'year'"),
    ],
)
def test_a_mistake_is_named(ask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ask(trials.two_years()[0])


@pytest.mark.parametrize("outer", [0, [0, 1]], ids=["one label", "two regions"])
def test_dimensions_inside_a_third_are_still_crossed(outer):
    _, X, y = trials.unbalanced()
    regions = np.atleast_1d(outer)
    X = pd.concat([(X + "x" * region).assign(region=region) for region in regions], ignore_index=True)
    model = BayesianTensorLSSVR([*TASKS, "region"], random_state=0).fit(X, np.tile(y, len(regions)))
    np.testing.assert_allclose(
        inspection.label_effects(model, "variety")["mean"].sel(variety=VARIETIES), 40 + MERIT, atol=1.5
    )


@pytest.mark.parametrize("made", [BayesianTensorLSSVR, TensorLSSVR])
def test_nested_labels_are_compared_in_their_own_regions(made):
    rng, store = np.random.default_rng(0), np.arange(180) % 6
    X = pd.DataFrame({"region": store // 3, "store": store, "x": rng.normal(size=180)})
    model = made(["region", "store"], random_state=0).fit(X, X["x"] * (2 - 4 * X["region"]) + rng.normal(0, 0.2, 180))
    np.testing.assert_allclose(inspection.label_similarity(model, "store")[0], [1, 1, 1, -1, -1, -1], atol=0.1)
    assert inspection.label_similarity(model, "region")[0, 1] < -0.9


@pytest.mark.parametrize("made", [BayesianTensorLSSVR, TensorLSSVR])
def test_levels_are_those_of_all_rows_and_not_of_a_sample(made):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["x", "z"]).assign(a=np.arange(1500) % 2)
    model = made("a", kernel="linear", random_state=0).fit(X, X["x"] + 10 * X["z"] + rng.normal(0, 0.1, 1500))
    expected = inspection.predict_tasks(model, X).mean("sample")
    np.testing.assert_allclose(inspection.label_effects(model, "a")["mean"], expected, atol=0.005)
    curve = inspection.feature_curves(model, "x", X, n_points=2)["mean"]
    expected = [inspection.predict_tasks(model, X.assign(x=value)).mean() for value in curve["x"].values]
    np.testing.assert_allclose(curve, expected, atol=0.005)


def test_a_class_is_named_on_both_sides_or_neither():
    with pytest.raises(ValueError, match="on both sides"):
        inspection.contrast(trials.with_weather("classes")[0], {"site": "Bay", "class": "low"}, {"site": "Fen"})


def test_means_over_very_many_tasks_come_from_a_balanced_sample():
    rng, dims = np.random.default_rng(0), list("abcde")
    X = pd.DataFrame(rng.integers(8, size=(400, 5)), columns=dims).assign(x=1.0)
    y = X[dims] @ np.arange(1, 6) + rng.normal(size=400)
    model = TensorLSSVR(dims, rank=1, kernel="linear").fit(X, y)
    expected = inspection.predict_tasks(model, X[:1]).mean(["sample", *dims[1:]])
    np.testing.assert_allclose(inspection.label_effects(model, "a")["mean"], expected, atol=0.02)
    assert len(model._response()._averages([0], [np.arange(8)] * 5, model._response().training_average())[0]) < 8**5
