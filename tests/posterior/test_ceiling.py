"""Under a log link, doubt does not lift a mean above the largest rate in training."""

from dataclasses import replace

import numpy as np
import pytest
from posteriors import INPUTS, N_DRAWS, made_up_posterior
from target_cases import QUICK, TASKS, drawn, planted

import tlmtl
from tlmtl.likelihoods import NegativeBinomial
from tlmtl.posterior.tables import RECORD, Table
from tlmtl.posterior.terms import InterceptTerm

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def predictive(centre, variance, ceiling):
    """Of one cell, whose log mean is normal."""
    known, ones = made_up_posterior(), np.ones((N_DRAWS, 1))
    cp = replace(
        known.cp, **{name: 0 * getattr(known.cp, name) for name in ("coefficients", "constant", "prior_scale")}
    )
    table = Table((RECORD,), np.zeros((1, 1), int), 0 * ones[None], centre * ones, variance**0.5 * ones)
    family = NegativeBinomial(np.zeros((N_DRAWS, 0)))
    ceilings = () if ceiling is None else (Table.common(np.full(N_DRAWS, ceiling)),)
    posterior = replace(known, terms=(cp, InterceptTerm("level", table)), family=family, ceilings=ceilings)
    return posterior.predictive(INPUTS[:1], np.zeros(1, int), np.zeros((1, 2), int), None, np.zeros(1))


@pytest.mark.parametrize(("centre", "variance"), [(0, 1), (-10, 20), (9, 0.01), (9, 1.3)])
def test_a_mean_below_it_and_a_confident_one_above_it_are_log_normal(centre, variance):
    found, free = predictive(centre, variance, 5.0), predictive(centre, variance, None)
    assert found.mean == pytest.approx(np.exp(centre + variance / 2))
    assert found.quantile(0.95) == free.quantile(0.95)


@pytest.mark.parametrize(("centre", "variance", "most"), [(0, 20, 1), (4, 2000, 1), (5, 9, 2), (300, 1e6, 2.01)])
def test_a_doubtful_mean_stays_near_it(centre, variance, most):
    found = predictive(centre, variance, 5.0)
    assert 0.999 < found.mean / np.exp(5) < 1.001 * most
    assert found.quantile(0.05) < found.mean / 10 < found.quantile(0.95) / 10


def test_nothing_jumps_where_it_sets_in():
    below, above = ([one.mean, one.quantile(0.99)] for one in (predictive(-2, v, 5.0) for v in (13.99, 14.01)))
    np.testing.assert_allclose(below, above, rtol=0.02)


def test_a_new_label_brings_its_own_rates_and_leaves_the_others_theirs():
    X, eta, rng = planted(400)
    y, far = drawn("count", np.exp(eta), rng), X[:30].assign(x=99_999.0)
    model = tlmtl.BayesianTensorLSSVR(TASKS, likelihood="count", **QUICK).fit(X, y)
    before = model.predict(far)
    model.add_tasks(X[:100].assign(shop="big"), 1000 * y[:100])
    np.testing.assert_allclose(model.predict(far), before, rtol=1e-6)
    assert 0.99 < model.predict(far.assign(shop="big")).max() / (1000 * y[:100].max()) < 3


@pytest.mark.parametrize("likelihood", ["count", "positive"])
def test_a_feature_far_out_of_range_gives_finite_bounds_also_after_saving(likelihood, tmp_path):
    X, eta, rng = planted(400)
    days = rng.integers(1, 5, 400)
    y = drawn(likelihood, days * np.exp(eta), rng)
    model = tlmtl.BayesianTensorLSSVR(TASKS, likelihood=likelihood, **QUICK).fit(X, y, exposure=days)
    model.save(tmp_path / "model.nc")
    model, far = tlmtl.load(tmp_path / "model.nc"), X[:30].assign(x=99_999.0)
    assert 0.99 < model.predict(far, exposure=1).max() / np.max(y / days) < 3
    assert np.isfinite(model.predict_interval(far, exposure=1)).all()
