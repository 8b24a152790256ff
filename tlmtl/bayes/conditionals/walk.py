"""The conditionals of the tasks' own walks."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes import priors
from tlmtl.bayes.state import State, Walk
from tlmtl.core.walk import Filtered
from tlmtl.likelihoods import Normal


def filtered(state: State, walk: Walk, factors: np.ndarray = np.ones(3)) -> Filtered:  # noqa: B008
    """The rows with the walk integrated out, perhaps at multiples of its scale, its timescale and the noise."""
    series = state.timed
    scale = walk.scale.at_keys(len(series.unit))[:, 0] * series.unit * factors[0]
    return Filtered(series.timeline, state.precision / factors[2] ** 2, scale, walk.timescale * factors[1])


def set_walk(state: State, walk: Walk, rows: Filtered, rng: np.random.Generator) -> None:
    """Draw it from a residual that holds it."""
    walk.values = rows.draw(rng, state.residual)[walk.partition.first, None]
    state.residual = state.residual - walk.at_rows()[:, 0]


def draw_walk(state: State, walk: Walk, rng: np.random.Generator) -> None:
    """Its scales given its steps. Then, with it integrated out, Metropolis steps of scale, timescale and noise."""
    series, values = state.timed, walk.at_rows()[:, 0]
    squares, counts = series.timeline.squared_scores(values, walk.timescale)
    walk.scale.draw(rng, (squares / series.unit**2)[:, None], counts)
    state.residual = state.residual + values
    now = np.array([walk.scale.values[0], walk.timescale, state.noise.values[0]])
    widths = np.array([walk.scale.width[0], np.inf, priors.NOISE_SCALE])
    shortest, longest = priors.TIMESCALE_LIMITS[0], priors.TIMESCALE_LIMITS[1] * max(series.basis.span, 1)

    floor = state.precision @ (priors.LEAST_SERIES_NOISE * series.unit[state.design.tasks.index]) ** 2

    def log_posterior(logs: np.ndarray) -> tuple[float, Filtered]:
        rows, factors = filtered(state, walk, np.exp(logs)), np.exp(logs)
        prior = logs[0] + logs[2] - (np.sum((now * factors / widths) ** 2) + floor / factors[2] ** 2) / 2
        return rows.log_density(state.residual) + prior, rows

    logs, narrowest = np.zeros(3), min(5 / np.sqrt(len(values)), 1)
    best, rows = log_posterior(logs)
    directions = np.array([[1, 0, 0], [0, 3, 0], [-1, 0, 1], [0, 0, 1]])
    for direction in directions if isinstance(state.likelihood, Normal) else directions[:2]:
        tried = logs + direction * rng.standard_normal() * narrowest ** rng.random()
        if shortest <= now[1] * np.exp(tried[1]) <= longest and (now * np.exp(tried) > priors.SMALLEST_SCALE).all():
            found, other = log_posterior(tried)
            if found - best > -rng.exponential():
                logs, best, rows = tried, found, other
    walk.scale.multiply(np.exp(logs[0]))
    state.noise.multiply(np.exp(logs[2]))
    walk.timescale, state.precision = walk.timescale * np.exp(logs[1]), state.precision * np.exp(-2 * logs[2])
    set_walk(state, walk, rows, rng)
