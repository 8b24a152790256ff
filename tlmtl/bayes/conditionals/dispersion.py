"""The conditionals of a logistic family's dispersion and parameters, with the Pólya-Gamma variables integrated out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tlmtl.bayes import priors
from tlmtl.bayes.scales import Multiplier
from tlmtl.bayes.state import State
from tlmtl.likelihoods import PolyaGamma

_WIDEST_SLICE = 3.0


def draw_dispersion(state: State, likelihood: PolyaGamma, rng: np.random.Generator) -> None:
    mean, noise, family = state.mean, state.noise, likelihood.family
    dispersion, narrowest = state.dispersion(), 10 / np.sqrt(state.design.count.sum())

    def of_parameter(index: int, value: float) -> float:
        likelihood.family = replace(family, parameters=family.parameters.copy())
        likelihood.family.parameters[index] = value
        return float(likelihood.log_density(mean, dispersion).sum()) + likelihood.family.log_prior()

    def of_log_factor(value: float) -> float:
        prior = value - (noise.values[0] * np.exp(value) / priors.NOISE_SCALE) ** 2 / 2
        return float(likelihood.log_density(mean, dispersion * np.exp(2 * value)).sum() + prior)

    for index, value in enumerate(family.parameters):
        slice_draw(rng, partial(of_parameter, index), value, narrowest)
        family = likelihood.family  # the last value tried is the draw
    if family.learns_dispersion:
        noise.multiply(np.exp(slice_draw(rng, of_log_factor, 0.0, narrowest)))
    if family.dispersion_varies:
        now = likelihood.log_density(mean, state.dispersion())
        for multiplier in noise.multipliers:
            now = _draw_multiplier(state, multiplier, partial(likelihood.log_density, mean), now, rng)


def _draw_multiplier(
    state: State,
    multiplier: Multiplier,
    log_density: Callable[[np.ndarray], np.ndarray],
    now: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """log λ ~ N(0, 1 / shape): a step of each λ, then of the shape with their standard scores held, and without.

    `now` and the result are the rows' log densities, before and after.
    """
    tasks, parts, logs = state.design.tasks, multiplier.parts, np.log(multiplier.values[:, 0])
    part, dispersion = parts.index[tasks.index], state.dispersion()
    reach = 2.4 / np.sqrt(multiplier.shape + rng.random() * parts.sum(tasks.counts) / 2)
    step = reach * rng.standard_normal(len(logs))
    tried = log_density(dispersion * np.exp(-step)[part])
    gain = np.bincount(part, tried - now, len(logs)) - multiplier.shape * step * (logs + step / 2)
    accepted = -rng.exponential(size=len(logs)) < gain
    now, dispersion = np.where(accepted[part], tried, now), dispersion * np.exp(-step * accepted)[part]
    logs, (least, most) = logs + step * accepted, priors.DISPERSION_SHAPE_LIMITS
    factor = np.exp(0.5 * 0.2 ** rng.random() * rng.standard_normal())  # a step of any size from a tenth to a half
    if least <= multiplier.shape / factor**2 <= most:
        tried = log_density(dispersion * np.exp((1 - factor) * logs)[part])
        if -rng.exponential() < np.sum(tried - now):
            now, logs, multiplier.shape = tried, factor * logs, float(multiplier.shape / factor**2)
    if least <= (shape := rng.chisquare(len(logs)) / (logs @ logs + 1e-300)) <= most:
        multiplier.shape = float(shape)
    multiplier.values = np.exp(logs)[:, None]
    return now


def slice_draw(rng: np.random.Generator, log_density: Callable[[float], float], now: float, narrowest: float) -> float:
    """Neal's slice sampler. The first interval has a random width, so it suits the mode and a start far from it."""
    width = _WIDEST_SLICE * min(narrowest / _WIDEST_SLICE, 1) ** rng.random()
    height, lower = log_density(now) - rng.exponential(), now - width * rng.random()
    upper = lower + width
    while not log_density(tried := rng.uniform(lower, upper)) >= height and upper - lower > 1e-12:
        lower, upper = (tried, upper) if tried < now else (lower, tried)
    return float(tried)
