import numpy as np
import pytest
import xarray as xr

from tlmtl.datasets import make_simulation

SMALL = {"shape": (2, 11), "n_features": 12, "rank": 2, "n_train": 30, "n_test": 5, "random_state": 0}


def test_defaults_are_the_papers_sizes():
    simulation = make_simulation(random_state=0)
    assert simulation.X.shape == (60, 3, 4, 5, 100)
    assert simulation.y_test.shape == (20, 3, 4, 5)
    assert [factor.shape for factor in simulation.weights.factors] == [(100, 3), (3, 3), (4, 3), (5, 3)]


@pytest.mark.parametrize("snr", [0, 20, np.inf])
def test_tables_follow_the_true_factors_in_sorted_label_order(snr):
    simulation = make_simulation(snr=snr, **SMALL)
    train, test = simulation.tables()
    assert (len(train), len(test)) == (30 * 22, 5 * 22)
    L, U1, U2 = simulation.weights.factors
    i, j = (np.unique(train[name], return_inverse=True)[1] for name in simulation.tasks)
    x = train[sorted(train.columns.drop([*simulation.tasks, "y"]))].to_numpy()
    signal = (x @ L * U1[i] * U2[j]).sum(axis=1) + simulation.intercept.values[i, j]
    assert np.std(train["y"] - signal) == pytest.approx(simulation.noise, rel=0.1, abs=1e-12)
    assert simulation.noise == pytest.approx(np.sqrt(np.mean(signal**2) / 10 ** (snr / 10)), rel=0.1)


def test_a_seed_gives_the_same_numpy_data_on_every_backend(backend):
    simulation = make_simulation(**SMALL)
    xr.testing.assert_identical(simulation.y, make_simulation(**SMALL).y)
    np.testing.assert_array_equal(simulation.weights.factors[0], np.random.default_rng(0).standard_normal((12, 2)))
    assert isinstance(simulation.weights.factors[0], np.ndarray)


@pytest.mark.parametrize(("name", "value"), [("shape", ()), ("shape", (2, 0)), ("rank", 1.5), ("snr", np.nan)])
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        make_simulation(**{name: value})
