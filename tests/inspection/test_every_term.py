"""Importance, curves and similarity describe the model that predicts. Each is checked against plain predictions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import trials
from trials import SITES, TASKS, VARIETIES

from tlmtl import inspection, load

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:y looks like")

FITS = {
    "two years": trials.two_years,
    "time": trials.over_time,
    **{kind: lambda kind=kind: trials.with_weather(kind) for kind in ("normal", "other units", "missing", "count")},
}
RELEASED = sorted((Path(__file__).parent.parent / "storage").glob("release-0.1.0/*.nc"))


def new_rows(name, n_rows):
    """Rows like the training rows. Only a year or a week is ever the same again."""
    X, rng = FITS[name]()[1], np.random.default_rng(3)
    rows = X.sample(n_rows, replace=True, random_state=rng).reset_index(drop=True)
    return rows.assign(**{column: rows[column] + rng.normal(0, 0.01, n_rows) for column in rows.select_dtypes(float)})


@pytest.mark.parametrize("name", FITS)
def test_importance_is_what_exchanging_a_feature_does_to_the_predictions(name):
    model, rows = FITS[name]()[0], new_rows(name, 1500)
    found = inspection.feature_importance(model).drop_dims("component").to_pandas()
    before, donors = inspection.predict_tasks(model, rows), rows[::-1].reset_index(drop=True)
    for feature, row in found.iterrows():
        after = inspection.predict_tasks(model, rows.assign(**{feature: donors[feature]}))
        expected = float(np.sqrt(((after - before) ** 2).mean() / 2))
        assert row["overall"] == pytest.approx(expected, abs=0.1 * found["overall"].max())
        assert row["lower"] <= row["overall"] <= row["upper"]


@pytest.mark.parametrize("name", FITS)
def test_similarity_is_the_correlation_of_the_predictions(name):
    model, rows = FITS[name]()[0], new_rows(name, 200)
    grid = inspection.predict_tasks(model, rows)
    grid = grid - grid.mean("sample")
    for dim in TASKS:
        expected = np.corrcoef(grid.transpose(dim, ...).values.reshape(grid.sizes[dim], -1))
        np.testing.assert_allclose(inspection.label_similarity(model, dim, rows), expected, atol=1e-6)
    found = inspection.task_similarity(model, rows).values.reshape(30, 30)
    np.testing.assert_allclose(found, np.corrcoef(grid.values.reshape(200, 30).T), atol=1e-6)


@pytest.mark.parametrize("name", ["normal", "other units", "time"])
def test_a_curve_is_the_mean_prediction_at_each_value(name):
    model, rows = FITS[name]()[0], new_rows(name, 50)
    curves = inspection.feature_curves(model, "rain", rows, select={"site": ["Fen", "Bay"]}, n_points=3)
    for value in curves["rain"].values:
        expected = inspection.predict_tasks(model, rows.assign(rain=value)).mean(["sample", "variety"])
        np.testing.assert_allclose(curves["mean"].sel(rain=value), expected.sel(site=["Fen", "Bay"]), atol=1e-6)
    assert (curves["lower"] < curves["upper"]).all()


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_a_released_model_is_read_as_it_predicts(path):
    model = load(path)
    assert type(model).__name__ in model.summary()
    response = model._response()
    if response.posterior is not None:
        inputs, tasks = response.inputs[:5] + 1e-3, response.function.intercepts.codes
        cells = np.arange(5).repeat(len(tasks)), np.tile(tasks, (5, 1))
        expected = response.posterior.predict(inputs, *cells, None, False)[0].reshape(5, -1)
        np.testing.assert_allclose(response.surface(inputs).mean(tasks), expected, atol=1e-5 * np.abs(expected).max())


def test_a_site_that_goes_against_the_rest_shows():
    model = trials.two_years()[0]
    alike = inspection.label_similarity(model, "site", level=0.9).sel(site="Bay", other_site="Dale")
    assert alike["lower"] <= alike <= alike["upper"] < -0.5
    importance = inspection.feature_importance(model).sel(feature="year")
    assert importance["lower"] < 5 < importance["upper"] < 6  # half of the exchanges move a prediction by 10


@pytest.mark.parametrize("kind", ["other units", "missing"])
def test_a_feature_that_acts_outside_the_plain_components_leads(kind):
    assert inspection.feature_importance(trials.with_weather(kind)[0])["feature"][0] == "wind"


@pytest.mark.parametrize("name", ["normal", "other units", "time"])
def test_the_components_say_how_much_they_hold(name):
    model, rows = FITS[name]()[0], new_rows(name, 300)
    grid = pd.MultiIndex.from_product([VARIETIES, SITES], names=TASKS).to_frame(index=False)
    split = inspection.split_prediction(model, grid.merge(rows.drop(columns=TASKS), "cross"))
    whole, missed = (split[part].values.reshape(30, -1).var(axis=1).sum() for part in ("prediction", "remainder"))
    assert split.attrs["components_share"] == pytest.approx(max(1 - missed / whole, 0), abs=0.1)
    assert inspection.canonical_factors(model, whole=True).attrs["components_share"] == model.summary_r2_


@pytest.mark.parametrize("read", [inspection.canonical_factors, inspection.to_cp_tensor, inspection.to_tlviz])
def test_components_that_hold_little_are_warned_of(read):
    with pytest.warns(UserWarning, match="The components hold only"):
        read(trials.own_slopes(max_rank=1)[0])


@pytest.mark.parametrize("name", FITS)
def test_the_named_terms_add_up(name):
    model, X, _ = FITS[name]()
    split = inspection.split_prediction(model, X)
    np.testing.assert_allclose(split.terms.sum("term"), split.prediction, atol=1e-8)
    names = split["term"].to_index()
    levels = names[names.str.fullmatch("intercept(: (variety|site|variety × site))?")]
    np.testing.assert_allclose(split.terms.sel(term=levels).sum("term"), split.intercept, atol=1e-8)
    assert split.terms.sel(term="other").std() < 0.2 * split.prediction.std()
