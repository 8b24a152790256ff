"""Under a log link, there is one mean: that of `predict`, of the intervals' distribution, and of the draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from posteriors import INPUTS, N_DRAWS, made_up_posterior
from target_cases import QUICK, TASKS, drawn, planted

import tlmtl
from tlmtl.likelihoods import NegativeBinomial
from tlmtl.posterior.tables import RECORD, Table
from tlmtl.posterior.terms import InterceptTerm


def predictive(centre, variance):
    """Of one cell, whose log mean is normal."""
    known, ones = made_up_posterior(), np.ones((N_DRAWS, 1))
    cp = replace(
        known.cp, **{name: 0 * getattr(known.cp, name) for name in ("coefficients", "constant", "prior_scale")}
    )
    table = Table((RECORD,), np.zeros((1, 1), int), 0 * ones[None], centre * ones, variance**0.5 * ones)
    family = NegativeBinomial(np.zeros((N_DRAWS, 0)))
    posterior = replace(known, terms=(cp, InterceptTerm("level", table)), family=family)
    return posterior.predictive(INPUTS[:1], np.zeros(1, int), np.zeros((1, 2), int), None, np.zeros(1))


@pytest.mark.parametrize(("centre", "variance"), [(0, 1), (-10, 0.3), (25, 0.01)])
def test_a_moderate_doubt_is_log_normal(centre, variance):
    assert predictive(centre, variance).mean == pytest.approx(np.exp(centre + variance / 2))


def test_more_doubt_never_narrows_an_interval_and_lifts_the_mean_only_so_far():
    found = [predictive(8, variance) for variance in np.geomspace(0.5, 1e4, 30)]
    assert np.diff([one.quantile(0.95)[0] for one in found]).min() >= 0
    assert np.diff([one.quantile(0.05)[0] for one in found]).max() <= 0
    assert found[-1].mean == pytest.approx(np.exp(8 + 1.6**2 / 2))


@pytest.mark.parametrize("likelihood", ["count", "positive"])
def test_draws_average_to_the_prediction_for_known_labels_unseen_ones_and_far_times(likelihood):
    rng, X = np.random.default_rng(0), pd.DataFrame(np.indices((6, 30)).reshape(2, -1).T, columns=["shop", "week"])
    y = drawn(likelihood, np.exp(1 + X.shop / 2 + X.week / 15).to_numpy(), rng)
    model = tlmtl.BayesianTensorLSSVR("shop", time="week", likelihood=likelihood, on_unseen="ignore").fit(X, y)
    rows = pd.DataFrame({"shop": [2, 9, 2, 9], "week": [10, 10, 90, 40]})
    draws = model.predict_draws(rows, 20_000, noise=False, random_state=0)
    np.testing.assert_allclose(draws.mean(), model.predict(rows), rtol=0.1)
    assert (np.diff(model.forecast(90)["mean"].sum("shop")) > 0).all()


def test_a_feature_far_out_of_range_is_named_as_the_cause():
    X, eta, rng = planted(400)
    model = tlmtl.BayesianTensorLSSVR(TASKS, likelihood="count", **QUICK).fit(X, drawn("count", np.exp(eta), rng))
    assert np.isfinite(model.predict_interval(X[:30].assign(x=30.0))).all()
    with pytest.raises(ValueError, match="so far out of range"):
        model.predict(X[:30].assign(x=99_999.0))
