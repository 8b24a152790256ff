"""A large fit starts on a sample. What that sample lacks must still be learned."""

import numpy as np
import pandas as pd
import pytest

from tlmtl import BayesianTensorLSSVR
from tlmtl.inference import tuning
from tlmtl.inference.fit import Fitter
from tlmtl.model.variances import Variances


@pytest.fixture
def pilots(monkeypatch):
    for name, value in {"PILOT_ROWS": 300, "PILOT_ROWS_PER_LABEL": 4, "PILOT_SERIES": 6}.items():
        monkeypatch.setattr(tuning, name, value)
    found, pilot = [], Fitter._pilot
    monkeypatch.setattr(Fitter, "_pilot", lambda self: found.append(pilot(self)) or found[-1])
    return found


@pytest.mark.parametrize("time", ["week", None])
def test_every_label_is_in_the_sample(pilots, time):
    X = pd.MultiIndex.from_product([range(12), range(5), range(40)], names=["store", "item", "week"]).to_frame()
    X = X[(X["store"] < 6) | ((X["item"] == 0) & (X["week"] == 39))]
    BayesianTensorLSSVR(["store", "item"], time=time).fit(X, np.random.default_rng(0).normal(size=len(X)))
    assert len(pilots[0]) < len(X) / 2
    assert set(pilots[0].rows.codes[:, 0]) == set(range(12))


@pytest.mark.parametrize("is_sampled", [True, False])
def test_one_series_among_many_gets_its_own_slope(pilots, is_sampled, monkeypatch):
    monkeypatch.setattr(tuning, "PILOT_SERIES", 6 if is_sampled else 24)
    outside = 0
    for odd in range(20, 24):
        rng = np.random.default_rng(odd)
        X = pd.MultiIndex.from_product([range(24), range(50)], names=["store", "week"]).to_frame(index=False)
        X["price"] = rng.uniform(1, 3, len(X))
        y = 100 + np.where(X["store"] == odd, -40, -10) * (X["price"] - 2) + rng.normal(0, 3, len(X))
        model = BayesianTensorLSSVR("store", time="week").fit(X, y)
        low, high = model.predict(pd.DataFrame({"store": odd, "week": 50, "price": [1.5, 2.5]}))
        assert high - low == pytest.approx(-40, rel=0.15)
        outside += odd not in pilots[-1].rows.codes
    assert bool(outside) == is_sampled


def test_a_term_of_time_may_have_had_other_parts_in_the_pilot():
    """Its room depends on the numbers of labels."""
    ours, earlier = Variances([1.0], 0.5, base=np.zeros(1, int)), Variances([2.0, 3.0], 0.5, base=np.array([0, 1, 1]))
    ours.inherit(earlier)
    assert ours.values.tolist() == [[1.0]]
