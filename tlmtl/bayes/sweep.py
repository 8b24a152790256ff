"""One sweep of the Gibbs sampler."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tlmtl.bayes.conditionals.dispersion import draw_dispersion
from tlmtl.bayes.conditionals.labels import draw_labels, draw_visits
from tlmtl.bayes.conditionals.leading import draw_leading
from tlmtl.bayes.conditionals.noise import draw_missing_noise, draw_noise, draw_response
from tlmtl.bayes.conditionals.shared import draw_shared
from tlmtl.bayes.conditionals.term_scales import draw_scales
from tlmtl.bayes.conditionals.walk import draw_walk
from tlmtl.bayes.state import State
from tlmtl.likelihoods import PolyaGamma

Sweep = Callable[[State, np.random.Generator], None]

_GROSS_WEIGHT, _GROSS_BOOST = 0.01, 13.0
_FEW_ROWS, _ROWS_PER_INTERVAL, _LONGEST_INTERVAL = 2000, 60_000, 7


def sweep(state: State, rng: np.random.Generator, pools_noise: bool = False) -> None:
    draw_response(state, rng)
    _draw_means(state, rng, with_scales=True)
    state.n_sweeps += 1
    draw_scales(state, rng)
    for walk in state.walks:
        draw_walk(state, walk, rng)
    if isinstance(state.likelihood, PolyaGamma):
        draw_dispersion(state, state.likelihood, rng)
    else:
        draw_noise(state, rng, with_multipliers=not pools_noise)
        draw_missing_noise(state, rng)


def light_sweep(state: State, rng: np.random.Generator) -> None:
    """A draw at half the cost. It holds the scales and the noise, which move too slowly to need every sweep."""
    draw_response(state, rng)
    _draw_means(state, rng, with_scales=False, with_leading=state.series is not None)


def pooled_sweep(state: State, rng: np.random.Generator) -> None:
    """An early sweep, in which the tasks' noise keeps its first proportions.

    Otherwise the tasks that are fitted first would outweigh the rest, whose signal would then stay noise.
    """
    sweep(state, rng, pools_noise=True)


def held_sweep(state: State, rng: np.random.Generator) -> None:
    """A sweep of the warm-up that holds all scales, so that no new component fades before it has found its signal.

    Gross errors get the weight that they would have as ordinary ones, so that a rare but real effect is found.
    """
    draw_response(state, rng)
    state.precision = state.precision * np.where(state.weight < _GROSS_WEIGHT, _GROSS_BOOST, 1)
    _draw_means(state, rng, with_scales=False)
    state.n_sweeps += 1


def _draw_means(state: State, rng: np.random.Generator, with_scales: bool, with_leading: bool = True) -> None:
    draw_shared(state, rng, with_scales)
    turn, wait = divmod(state.n_sweeps, _leading_interval(len(state.design)))
    if with_leading and not wait:
        draw_leading(state, rng, turn, with_scales)
    draw_labels(state, rng, with_scales)
    draw_visits(state, rng)


def _leading_interval(n_rows: int) -> int:
    """The more rows there are, the more that block costs and the less it has in doubt."""
    return 1 if n_rows <= _FEW_ROWS else min(2 + n_rows // _ROWS_PER_INTERVAL, _LONGEST_INTERVAL)
