"""On data drawn from the model's own prior, the truth must be one more draw from the posterior."""

import numpy as np
from bayes_cases import observations
from tlmtl.bayes.latent import Features

from tlmtl.bayes.chain import Chain
from tlmtl.bayes.design import Design


def scores_of_the_truth(seed):
    """(truth − posterior mean) / posterior spread, for each row's noiseless value and for the log noise."""
    rng, rank = np.random.default_rng(seed), 2
    design = Design(observations(rng, 150, 50, (5, 3)))
    phi = np.linalg.qr(rng.normal(size=(design.n_records, 4)))[0] * np.sqrt(design.n_records / 4)

    def columns(count, scale):
        return rng.normal(size=(count, rank)) * rng.normal(size=rank) * scale

    factors = [rng.normal(size=rank) + columns(size, 1.0) for size in design.shape]
    latent = phi @ columns(4, 0.5) + columns(design.n_records, 0.5)
    truth = design.fitted(latent, design.table(factors))
    for codes, size in zip(design.codes.T, design.shape, strict=True):
        truth += rng.normal(0, 0.5, size)[codes]
    precision = 4 * rng.gamma(5, 1 / 5, 5)[design.codes[:, 0]]
    design.y = truth + rng.normal(size=len(truth)) / np.sqrt(precision * design.weight)

    chain, draws = Chain(design, rank, np.zeros(design.n_tasks), rng), []
    chain.use(Features(phi, np.ones(design.n_records), None))
    for _ in range(130):
        chain.sweep()
        fitted = design.fitted(chain.values + chain.by_record, chain.table) + chain.offsets.record_values()
        draws.append([fitted + chain.offsets.task_values()[design.task], np.log(chain.noise.precision[design.task])])
    return ([truth, np.log(precision)] - np.mean(draws[50:], axis=0)) / np.std(draws[50:], axis=0)


def test_credible_intervals_cover_the_truth():
    values, noise = np.hstack([scores_of_the_truth(seed) for seed in range(24)])
    assert 0.86 < np.mean(np.abs(values) < 1.645) < 0.94
    assert 0.44 < np.mean(np.abs(values) < 0.674) < 0.57
    assert np.mean(np.abs(noise) < 1.645) > 0.8
