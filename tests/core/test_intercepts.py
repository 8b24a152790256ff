import numpy as np

from tlmtl.core.intercepts import Intercepts

SHAPE = (4, 5)
GRID = np.indices(SHAPE).reshape(2, -1).T


def test_seen_tasks_keep_their_intercepts_and_an_unseen_label_gets_the_average():
    values = np.random.default_rng(0).normal(size=17)
    intercepts = Intercepts.fit(GRID[3:], SHAPE, values, np.arange(1.0, 18))
    table = intercepts.at(GRID).reshape(SHAPE)
    np.testing.assert_allclose(table.ravel()[3:], values)
    unseen = intercepts.at(np.array([[-1, 1], [2, -1], [-1, -1], [1, 1]]))
    np.testing.assert_allclose(unseen, [table[:, 1].mean(), table[2].mean(), table.mean(), table[1, 1]])


def test_a_new_combination_follows_additive_intercepts():
    values = 100 + 3.0 * GRID[:, 0] - 2.0 * GRID[:, 1] ** 2
    intercepts = Intercepts.fit(GRID[1:], SHAPE, values[1:], np.full(19, 200.0))
    np.testing.assert_allclose(intercepts.at(GRID[:1]), 100, atol=0.05)


def test_effects_of_pure_noise_are_shrunk():
    rng = np.random.default_rng(0)
    codes = np.unique(rng.integers(200, size=(1000, 2)), axis=0)
    intercepts = Intercepts.fit(codes, (200, 200), rng.normal(size=len(codes)), np.ones(len(codes)))
    assert np.std(intercepts.effects[0]) < 0.15  # the labels' raw means spread by about 0.5
