"""A posterior with every type of term, made up of random numbers, so that no fit is involved."""

from dataclasses import replace

import numpy as np

from tlmtl.kernels.additive import AdditiveBasis, Matern, Ramps
from tlmtl.kernels.warp import Warp
from tlmtl.posterior.noise import NormalNoise
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import GROUP, RECORD, Table, fingerprints
from tlmtl.posterior.terms import CPTerm, InterceptTerm, LatentTerm, SlopeTerm

SHAPE, N_DRAWS, RANK, N_SLOPES = (3, 2), 5, 2, 3
INPUTS = np.random.default_rng(0).normal(size=(30, 2))


def made_up_posterior():
    """It knows the first ten `INPUTS` as records, and the groups 0 and 1."""
    rng, warp = np.random.default_rng(1), Warp.of(INPUTS, standardise=True, compress=False)
    warped = warp.apply(INPUTS)
    kernel = Matern(np.ones(2), warped[:4], np.array([0.5, 0.1]), 4.0)
    basis = AdditiveBasis(warp, Ramps.of(warped, np.array([2, 0])), np.array([0.1, 0.0]), (kernel,))
    mean = np.asarray(basis.evaluate(INPUTS)).mean(axis=0)

    def table(columns, keys, width):
        keys = np.reshape(keys, (-1, len(columns)))
        draws, scale = rng.normal(size=(N_DRAWS, len(keys), width)).swapaxes(0, 1), rng.uniform(0.5, 1, (N_DRAWS, 1))
        return Table(columns, keys, draws.astype(np.float32), np.zeros((N_DRAWS, width)), scale.repeat(width, axis=1))

    by_draw, tasks = (N_DRAWS, RANK), [[0, 0], [2, 1], [1, 0]]
    factors = [table((mode,), np.arange(size)[::-1], RANK) for mode, size in enumerate(SHAPE)]
    terms = (
        CPTerm(
            "cp",
            rng.normal(size=(len(mean), *by_draw)),
            rng.normal(size=by_draw),
            rng.random(by_draw),
            0.01,
            rng.normal(0, 0.01, (len(mean), 2)),
        ),
        LatentTerm("record", table((RECORD,), fingerprints(INPUTS[:10]), RANK)),
        LatentTerm("group", table((GROUP,), [0, 1], RANK)),
        InterceptTerm("level", Table.common(rng.normal(size=N_DRAWS))),
        InterceptTerm("task", table((0, 1), tasks, 1)),
        SlopeTerm("label_slopes", table((0,), range(3), N_SLOPES), rng.normal(size=(len(mean), N_SLOPES))),
        SlopeTerm("task_slopes", table((0, 1), tasks, 1), rng.normal(size=(len(mean), 1))),
    )
    multiplier = table((1,), range(2), 1)
    multiplier = replace(multiplier, values=np.exp(multiplier.values), prior_mean=np.ones((N_DRAWS, 1)))
    noise = NormalNoise(rng.uniform(0.1, 0.2, N_DRAWS), (multiplier,), np.array([0.5, 2.0]))
    factors = tuple(replace(factor, prior_mean=rng.normal(size=by_draw)) for factor in factors)
    return Posterior(basis, mean, factors, terms, noise, origin=7.0, scale=3.0)
