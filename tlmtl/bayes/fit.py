"""A whole fit: the chains, their posterior, and its summary."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tlmtl import backend
from tlmtl.bayes.chain import Chain, Settings, ignore_work
from tlmtl.bayes.design import Design, merge_copies
from tlmtl.bayes.diagnostics import Monitor
from tlmtl.bayes.recorder import Draw, posterior_of
from tlmtl.bayes.repeats import discounted, repeats_targets, tempered, with_runs
from tlmtl.bayes.start import robust_scale
from tlmtl.bayes.state import State
from tlmtl.core.function import CPFunction
from tlmtl.core.observations import Observations
from tlmtl.likelihoods import FAMILIES, Family, Normal
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.summary import Alignment, summarise

_ASTRAY = 10.0  # a sound chain errs by about as much as the median of y does, at worst


class Fit(NamedTuple):
    posterior: Posterior
    function: CPFunction
    alignment: Alignment
    history: list[tuple[float, int]]  # the first chain's training error, on the sampler's scale, and its rank
    monitors: list[Monitor]  # one for each chain


class Fitter:
    """Runs the sampler on some rows."""

    def __init__(self, rows: Observations, settings: Settings, rng: np.random.Generator) -> None:
        is_normal = settings.is_normal
        rows, count = merge_copies(rows, FAMILIES.get(settings.likelihood, Family))
        self._origin = float(np.quantile(rows.y, 0.5, method="lower")) if is_normal else 0.0
        self._scale = (robust_scale(rows.y - self._origin) or 1e-6) if is_normal else 1.0
        self._design = design = Design(replace(rows, y=(rows.y - self._origin) / self._scale), count)
        self._repeats = is_normal and repeats_targets(design)
        design = tempered(design) if settings.rows_per_observation > 1 else design
        with backend.for_changing_shapes().in_this_thread():
            self.chain = Chain(discounted(design) if self._repeats else design, settings, not self._repeats, rng)

    @property
    def work(self) -> float:
        """The most that `run` can take, in sweeps over all rows."""
        return self.chain.work + (self.chain.settings.n_chains - 1) * self.chain.schedule.total

    def run(
        self,
        run_all: Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]] = map,
        on_work: Callable[[float, float], object] = ignore_work,
    ) -> Fit:
        """`run_all` is like `map`, and may use other processes. `on_work` is as in `Chain`."""
        first, design, settings = self.chain, self._design, self.chain.settings
        for_sweeps = backend.Placement.current()
        with backend.for_changing_shapes().in_this_thread(), backend.threads_for(125 * len(design.records)):
            first.on_work = on_work
            first.warm_up()
            if settings.n_chains > 1:  # another process cannot call back
                first.on_work = ignore_work
            *seeds, rng = first.rng.spawn(settings.n_chains)
            chains = [first, *map(first.restarted, seeds)]
            sample = partial(_sample, n_draws=-(-settings.n_draws // len(chains)))
            with for_sweeps.in_this_thread():
                draws, monitors, histories = zip(*(run_all if seeds else map)(sample, chains), strict=True)
            on_work(bool(seeds) * (len(seeds) * first.schedule.total + first.schedule.sample), 0)
            pooled = [draw for chain in draws for draw in chain]
            posterior = posterior_of(pooled, first.state, first.inputs, len(chains), rng)
            posterior = with_runs(posterior, design) if self._repeats else posterior
            posterior = replace(posterior, origin=self._origin, scale=self._scale)
            function, alignment = summarise(
                posterior, design.rows, design.task_codes, design.tasks.counts, settings.linear and not settings.timing
            )
        return Fit(posterior, function, alignment, histories[0], list(monitors))


def _require_sound(draws: list[Draw], state: State) -> None:
    """The draws must be finite, and the last may not be much farther from a normal y than its median is."""
    is_finite = all(np.isfinite(one.values).all() for draw in draws for one in (*draw.factors, *draw.terms))
    weight = state.design.rows.weight
    is_astray = weight @ np.abs(state.residual) > _ASTRAY * (weight @ (1 + np.abs(state.response)))
    if not is_finite or (is_astray and isinstance(state.likelihood, Normal)):
        raise FloatingPointError(
            "The sampler diverged. Check y and sample_weight for extreme values, or try another random_state."
        )


def _sample(chain: Chain, n_draws: int) -> tuple[list[Draw], Monitor, list[tuple[float, int]]]:
    with backend.threads_for(125 * len(chain.state.design.records)):
        if not chain.history:
            chain.burn_in()
        draws, monitor = chain.sample(n_draws)
    _require_sound(draws, chain.state)
    return draws, monitor, chain.history
