import itertools

import numpy as np
import pandas as pd
import pytest
import trials

from tlmtl import BayesianTensorLSSVR, TensorLSSVR, inspection

pyplot = pytest.importorskip("matplotlib.pyplot")
pytestmark = [
    pytest.mark.usefixtures("off_screen"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def legend(ax):
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


def ends(ax):
    return np.array(ax.collections[0].get_segments())[:, :, 0]


@pytest.mark.parametrize("name", ["label_effects", "terms", "feature", "traces", "importance"])
def test_each_picture_draws_on_the_given_axes_and_reads_no_formula(name):
    figure, ax = pyplot.subplots()
    assert getattr(inspection, f"plot_{name}")(trials.two_years()[0], ax=ax) is ax
    figure.draw_without_rendering()  # "$y_$" is no formula, so this raises if it is read as one
    assert pyplot.get_fignums() == [figure.number]


def test_label_effects_are_drawn_at_their_labels_from_the_highest():
    model = trials.two_years()[0]
    ax = inspection.plot_label_effects(model, "variety", level=0.8)
    effects = inspection.label_effects(model, "variety", level=0.8).to_pandas().sort_values("mean", ascending=False)
    assert names(ax) == list(effects.index)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), effects["mean"])
    np.testing.assert_allclose(ends(ax), effects[["lower", "upper"]])


def test_of_many_labels_the_two_ends_are_drawn():
    X = pd.DataFrame({"line": np.arange(300) % 100, "x": np.random.default_rng(0).normal(size=300)})
    ax = inspection.plot_label_effects(TensorLSSVR("line", rank=1, C=1e-3, random_state=0).fit(X, X["line"] * 1.0))
    assert names(ax) == [*map(str, range(99, 85, -1)), "⋮ 72 more", *map(str, range(13, -1, -1))]


def test_terms_are_drawn_at_their_names():
    model = trials.two_years()[0]
    ax = inspection.plot_terms(model)
    terms = inspection.variance_components(model).rename(share="mean").to_pandas().loc[names(ax)]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], terms["mean"])
    np.testing.assert_allclose(ends(ax), terms[["lower", "upper"]])


def test_a_feature_is_drawn_for_the_labels_that_respond_differently():
    model = trials.two_years()[0]
    ax = inspection.plot_feature(model)
    assert legend(ax) == list(trials.SITES)
    curves = inspection.feature_curves(model, "year", select={"site": trials.SITES})
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], curves["mean"].T)
    tasks = inspection.plot_feature(model, select={"variety": ["_ash", "$a_b$"], "site": "Fen"})
    assert legend(tasks) == ["_ash / Fen", "$a_b$ / Fen"]
    with pytest.raises(ValueError, match="30 curves"):
        inspection.plot_feature(model, select={"variety": trials.VARIETIES, "site": trials.SITES})


def test_a_biplots_inner_products_are_the_components_loadings_times_their_sizes():
    model = trials.with_weather()[0]
    ax = inspection.plot_biplot(model, trials.TASKS)
    dots, tips = (line.get_xydata() for line in ax.lines[-2:])
    factors = inspection.canonical_factors(model).isel(component=[0, 1])
    expected = (factors.variety_factor * factors.site_factor * np.sqrt(factors.share)).sum("component").values
    np.testing.assert_allclose(dots @ tips.T / np.linalg.norm(dots @ tips.T), expected / np.linalg.norm(expected))
    ax.figure.draw_without_rendering()
    assert {text.get_text() for text in ax.texts} >= {"_ash", "Bay"}
    assert not any(
        a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.combinations(ax.texts, 2)
    )


def test_traces_have_a_line_for_each_chain():
    _, X, y = trials.unbalanced()
    model = BayesianTensorLSSVR(trials.TASKS, n_chains=2, n_sweeps=30, random_state=0).fit(X, y)
    ax = inspection.plot_traces(model, "noise")
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], model.posterior_["noise"])
    with pytest.raises(ValueError, match="'noise'"):
        inspection.plot_traces(model, "nois")


def test_calibration_is_the_coverage_of_the_intervals():
    model, (X, mean, rng) = trials.with_weather()[0], trials.weathered(seed=1)
    y = mean + rng.normal(0, 0.6, len(X))
    for level, held in inspection.plot_calibration(model, X, y).lines[-1].get_xydata():
        assert held == pytest.approx(y.between(*model.predict_interval(X, level)).mean())
        assert held < level  # the noise is twice that of training


def test_calibration_of_classes_sets_frequencies_against_probabilities():
    model, (X, mean, _) = trials.with_weather("binary")[0], trials.weathered(seed=1)
    y = pd.Series(np.where(mean > 0, "fair", "low"))
    stated, observed = inspection.plot_calibration(model, X, y).lines[-1].get_xydata().T
    order = np.argsort(chance := model.predict_proba(X)[:, 1])
    np.testing.assert_allclose(stated, chance[order].reshape(10, -1).mean(axis=1))
    np.testing.assert_allclose(observed, (y == model.classes_[1]).to_numpy()[order].reshape(10, -1).mean(axis=1))


@pytest.mark.parametrize("draw", [inspection.plot_terms, inspection.plot_traces])
def test_a_model_without_draws_is_refused(draw):
    with pytest.raises(TypeError, match="has no draws"):
        draw(TensorLSSVR(trials.TASKS, rank=1).fit(*trials.two_years()[1:]))
