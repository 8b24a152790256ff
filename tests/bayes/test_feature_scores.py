"""The tests that point the kernel to features."""

from types import SimpleNamespace

import numpy as np
from tlmtl.bayes.missed import missed_features

from tlmtl.bayes.design import Design
from tlmtl.bayes.evidence import Evidence, StandIn
from tlmtl.core.observations import Observations

INPUTS, NOISE = np.random.default_rng(0).normal(size=(600, 20)), np.random.default_rng(1).normal(size=600)


def test_an_effect_that_cancels_over_tasks_is_seen_in_their_errors():
    inputs = np.where(np.arange(600)[:, None] % 11 == 0, np.nan, INPUTS)
    design = Design(Observations(inputs, np.arange(600), np.arange(600)[:, None] % 6, (6,), NOISE, np.ones(600)))
    effect = np.sin(2 * np.nan_to_num(design.inputs[design.record, 7])) * (-1.0) ** design.task
    for errors, expected in ((design.y, []), (design.y + effect, [7])):
        chain = SimpleNamespace(design=design, errors=errors, noise=SimpleNamespace(precision=np.ones(6)))
        assert missed_features(chain).tolist() == expected


def test_a_product_gives_its_two_features_the_highest_pair_scores():
    data = StandIn((INPUTS[:, 3] * INPUTS[:, 9] + NOISE)[:, None], np.ones(600), None, 0.0, 1.0)
    evidence = Evidence(data, INPUTS, np.ones((600, 1)), INPUTS[:0])
    evidence.gradient(np.ones(1), np.zeros(20), np.zeros(3))
    assert np.flatnonzero(evidence.pair_scores() > 4.2).tolist() == [3, 9]
