"""Finding a short range along a few features, among many."""

import numpy as np
import pandas as pd
import pytest
from bayes_cases import rmse

from tlmtl import BayesianTensorLSSVR
from tlmtl.inference import learning
from tlmtl.inference.short_range import short_range


def ripples(x):
    return np.sin(5 * x[:, 2] - 6 * x[:, 5]) + np.sin(6 * x[:, 2] + 4 * x[:, 5])


def points(n_points, seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(-1.7, 1.7, (n_points, 8)), rng.normal(size=n_points)


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_columns_and_a_distance_below_the_wavelength(seed):
    x, noise = points(1500, seed)
    found = short_range(x, ripples(x) + noise, np.ones(8))
    assert sorted(found.columns) == [2, 5]
    assert 0.05 < found.distance < np.pi / 8


@pytest.mark.parametrize("seed", range(6))
def test_it_finds_a_day_that_is_given_as_a_year_and_a_point_on_a_circle(seed):
    """The sine alone nearly names the day, and no second column improves on it without the third."""
    x, noise = points(2500, seed)
    rng = np.random.default_rng(seed + 10)
    day, spells = rng.integers(1461, size=2500), np.convolve(rng.normal(size=1461), [0.9, 0.4])
    x[:, 0], x[:, 2], x[:, 5] = day // 365, np.sin(2 * np.pi * day / 365.25), np.cos(2 * np.pi * day / 365.25)
    residual = spells[day] + 0.3 * x[:, 1] * x[:, 3] + 0.5 * noise
    assert sorted(short_range(x, residual, np.ones(8)).columns) == [0, 2, 5]


@pytest.mark.parametrize("seed", range(3))
def test_one_rough_column_is_left_to_its_walk(seed):
    x, noise = points(1500, seed)
    assert short_range(x, np.sin(20 * x[:, 0]) + noise, np.ones(8)) is None


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_none_even_with_ties_and_outliers(seed):
    x, noise = points(1500, seed)
    assert short_range(np.c_[x, x[:, :3].round()], noise**3, np.ones(11)) is None


def test_a_fit_learns_ripples_in_two_features_of_eight(monkeypatch):
    x, noise = points(2500, 0)
    X = pd.DataFrame(x).add_prefix("x").assign(task=np.arange(2500) % 3)
    truth = (ripples(x) + x[:, 0] + x[:, 1] * x[:, 3]) * (1 + 0.3 * X["task"])

    def error():
        model = BayesianTensorLSSVR("task", random_state=0).fit(X[:2000], (truth + 0.3 * noise)[:2000])
        return rmse(model.predict(X[2000:]), truth[2000:])

    found = error()
    monkeypatch.setattr(learning, "short_range", lambda *given: None)
    assert found < 0.4 * error()
