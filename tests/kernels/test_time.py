"""Each part of the time basis, against the covariance of the process that it stands for."""

from dataclasses import replace

import numpy as np

from tlmtl.kernels.time import DAMPING, MEMORY, TimeBasis

PAST = np.arange(-10.0, 1)
BASIS = TimeBasis.of(2000 + 0.25 * PAST[:, None], 0, 0.25, (1.0,))
STEPS = np.r_[PAST, 1, 2, 3]


def functions(position, steps=STEPS, basis=BASIS):
    part = basis.parts[position]
    return basis.evaluate(2000 + 0.25 * steps[:, None])[:, np.r_[part.past, part.future]]


def correlation(values):
    return values @ values.T / (values[0] @ values[0])


def test_the_levels_steps_are_independent_and_alike_in_the_past_and_the_future():
    np.testing.assert_allclose(correlation(np.diff(functions(1), axis=0)), np.eye(13), atol=1e-12)


def test_the_trends_slope_is_a_stationary_autoregression():
    lags = np.abs(np.subtract.outer(*[np.arange(13)] * 2))
    slopes = np.diff(functions(2, PAST), axis=0)
    np.testing.assert_allclose(correlation(slopes), np.exp(-lags[:10, :10] / (MEMORY * 10)))
    slopes = np.diff(functions(2, basis=replace(BASIS, memory=DAMPING)), axis=0)  # as format 3 has it
    np.testing.assert_allclose(correlation(slopes), np.exp(-lags / (DAMPING * 10)))


def test_the_fitted_slope_is_damped_from_the_last_time_on():
    fitted = functions(2, np.array([-1e-6, 0, 1e-6, 6, 6 + 1e-6]))[:, : len(BASIS.parts[2].past)]
    before, after, _, later = np.diff(fitted, axis=0)
    np.testing.assert_allclose([before, later / np.exp(-6 / (DAMPING * 10))], [after, after], rtol=1e-4)


def test_the_season_spans_every_pattern_of_its_period_and_repeats():
    assert np.linalg.matrix_rank(np.c_[functions(3), np.ones(14)], 1e-9) == 4
    np.testing.assert_allclose(functions(3, STEPS + 40), functions(3), atol=1e-9)


def test_every_part_has_variance_one_in_training_where_its_future_is_zero():
    values = BASIS.evaluate(2000 + 0.25 * PAST[:, None])
    for part in BASIS.parts:
        np.testing.assert_allclose(np.sum(values[:, part.past] ** 2) / len(PAST), 1)
        assert not values[:, part.future].any()
