"""The conditionals of the noise, and of the likelihood's latent variables."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.noise_trend import noise_trend_of
from tlmtl.bayes.priors import MISSING_NOISE
from tlmtl.bayes.state import State
from tlmtl.likelihoods import Likelihood


def draw_response(state: State, rng: np.random.Generator, likelihood: Likelihood | None = None) -> None:
    """The working response and precision of each row."""
    mean = state.mean
    state.response, state.precision, state.weight = (likelihood or state.likelihood).draw(rng, mean, state.dispersion())
    state.residual = state.response - mean
    # The noise's trend weights no row within its task: where the fit is still poor, it would then stay poor.
    tasks, factor = state.design.tasks, state.noise_factor
    state.precision = state.precision * factor / (tasks.sum(factor) / np.maximum(tasks.counts, 1))[tasks.index]


def draw_noise(state: State, rng: np.random.Generator, with_multipliers: bool = True) -> None:
    """σ_t, from each task's weighted squared residuals. They count for no less than the rounding of its targets."""
    design, tasks = state.design, state.design.tasks
    squares = tasks.sum(_scores(state))
    squares *= state.noise.at_keys(len(tasks))[:, 0] ** 2
    state.noise.draw(rng, np.maximum(squares, state.resolution)[:, None], tasks.sum(design.count), with_multipliers)


def draw_missing_noise(state: State, rng: np.random.Generator) -> None:
    """h_j in the factor 1 + Σ h_j of the noise variance, over the features that a row lacks, by a walk on log h_j."""
    missing, records = state.design.missing, state.design.records
    if not missing.any():
        return
    shares, (median, scale) = state.missing_noise.copy(), MISSING_NOISE
    factor, counts = 1 + missing @ shares, records.sum(state.design.count)
    squares = factor * records.sum(_scores(state))
    for feature in np.flatnonzero(missing.any(axis=0)):
        lacking = np.flatnonzero(missing[:, feature])
        pair = shares[feature] * np.exp([0, rng.choice([0.2, 1.0]) * rng.standard_normal()])
        factors = factor[lacking] + (pair - pair[0])[:, None]
        deviance = np.log(factors) @ counts[lacking] + (1 / factors) @ squares[lacking]
        deviance += (np.log(pair / median) / scale) ** 2
        if deviance[1] - deviance[0] < 2 * rng.exponential():
            shares[feature], factor[lacking] = pair[1], factors[1]
    state.missing_noise = shares


def learn_noise_trend(state: State) -> None:
    rows, squares = state.design.rows, _scores(state) / state.design.count * state.noise_factor
    state.use_noise_trend(noise_trend_of(rows.inputs, rows.record, state.mean, squares))


def _scores(state: State) -> np.ndarray:
    """Each row's sum of squared standard scores."""
    return np.asarray(state.weight * state.design.count * state.residual**2 / state.dispersion())
