"""One sweep of the Gibbs sampler."""

from __future__ import annotations

import math
from itertools import count

import numpy as np

from tlmtl.bayes.conditionals.dispersion import draw_dispersion
from tlmtl.bayes.conditionals.labels import draw_labels, draw_visits
from tlmtl.bayes.conditionals.noise import draw_missing_noise, draw_noise, draw_response
from tlmtl.bayes.conditionals.shared import draw_leading, draw_shared
from tlmtl.bayes.conditionals.term_scales import draw_scales
from tlmtl.bayes.conditionals.walk import draw_walk
from tlmtl.bayes.state import State
from tlmtl.likelihoods import PolyaGamma

_GROSS_WEIGHT, _GROSS_BOOST = 0.01, 13.0
_ROWS_PER_INTERVAL, _LONGEST_INTERVAL = 50_000, 7


def sweep(state: State, rng: np.random.Generator) -> None:
    draw_response(state, rng)
    draw_shared(state, rng)
    if not state.series or state.n_sweeps % _leading_interval(state) == 0:
        draw_leading(state, rng)
    draw_labels(state, rng)
    draw_visits(state, rng)
    draw_scales(state, rng)
    for walk in state.walks:
        draw_walk(state, walk, rng)
    if isinstance(state.likelihood, PolyaGamma):
        draw_dispersion(state, state.likelihood, rng)
    else:
        draw_noise(state, rng)
        draw_missing_noise(state, rng)
    state.n_sweeps += 1


def _leading_interval(state: State) -> int:
    """On a large panel that step is most of the work, and draws little that is in doubt. Each dimension has turns."""
    interval = min(1 + len(state.design) // _ROWS_PER_INTERVAL, _LONGEST_INTERVAL)
    return next(one for one in count(interval) if math.gcd(one, len(state.design.modes)) == 1)


def held_sweep(state: State, rng: np.random.Generator) -> None:
    """A sweep of the warm-up that holds all scales, so that no new component fades before it has found its signal.

    Gross errors get the weight that they would have as ordinary ones, so that a rare but real effect is found.
    """
    draw_response(state, rng)
    state.precision = state.precision * np.where(state.weight < _GROSS_WEIGHT, _GROSS_BOOST, 1)
    draw_shared(state, rng, with_scales=False)
    draw_leading(state, rng, with_scales=False)
    draw_labels(state, rng, with_scales=False)
    draw_visits(state, rng)
    state.n_sweeps += 1
