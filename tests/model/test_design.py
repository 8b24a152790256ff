"""The rows as the fit sees them: merged, in an order of their own, and in like units."""

from dataclasses import replace

import numpy as np
import pytest
from bayes_cases import observations

from tlmtl.core.observations import Observations
from tlmtl.model.copies import Copies
from tlmtl.model.design import Design, in_order_of_values
from tlmtl.model.units import in_like_units


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_rows_owes_nothing_to_the_given_order_the_names_or_the_units(seed):
    rng = np.random.default_rng(seed)
    rows = observations(rng, 200, 60, (7, 4), weighted=False)
    rows = replace(rows, y=rows.y.round())
    names, other = rng.permutation(7), rows.take(rng.permutation(200))
    other = replace(
        other,
        codes=np.c_[names[other.codes[:, 0]], other.codes[:, 1]],
        inputs=np.exp(other.inputs[:, ::-1]),
        y=3 * other.y + 1,
    )
    first, second = (in_order_of_values(*Copies.of(one).counted())[0] for one in (rows, other))
    np.testing.assert_array_equal(second.y, 3 * first.y + 1)
    np.testing.assert_array_equal(second.codes[:, 0], names[first.codes[:, 0]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(10))
def test_ratings_that_tie_within_a_task_do_not_put_it_in_other_units(seed, dtype):
    rng = np.random.default_rng(seed)
    codes = np.column_stack([rng.integers(60, size=1000), rng.integers(3, size=1000)])
    y = (rng.binomial(3, 0.3, 1000) + rng.integers(5, size=60)[codes[:, 0]] + codes[:, 1] - 4) / 2.7
    rows = Observations(
        rng.normal(size=(1000, 1)), np.arange(1000), codes, (60, 3), y.astype(dtype).astype(float), np.ones(1000)
    )
    assert not in_like_units(Design(rows, rows.weight))[1]


def test_a_label_in_other_units_is_brought_to_the_others_and_the_step_leads_back():
    rows = observations(np.random.default_rng(0), 600, 600, (5, 2))
    given = replace(rows, y=np.where(rows.codes[:, 0] == 3, 1e4 * rows.y - 7e6, rows.y))
    design, (step,) = in_like_units(Design(given, rows.weight))
    assert (step.columns, step.keys.tolist()) == ((0,), [[3]])
    assert np.abs(design.rows.y - rows.y).max() < 1
    origin, scale = step.mean(rows.codes)[:, 0].T
    np.testing.assert_allclose(origin + scale * design.rows.y, given.y)
