"""How many components a chain gets, decided every few sweeps of its warm-up."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.chain import Chain

FIRST_RANK = 8
FIRST_LOOK = 10  # sweeps, after which a spare component has faded
NEGLIGIBLE = 0.02  # of the targets' spread within tasks: noise too small to care about
_IN_USE = 0.01  # of the noise variance: a component that explains less has faded
_WORTH_GROWING = 0.03  # the fall in the log of the noise that earns more components


class RankSearch:
    """Adds components while all are in use and the last ones paid, and drops the faded."""

    def __init__(self, most: int) -> None:
        self._most, self._looked = most, False
        self._noise_before_growth = np.inf

    def adapt(self, chain: Chain, leftover: float, may_drop: bool) -> None:
        """`leftover` is the chain's error, averaged over its last sweeps."""
        n_used = np.count_nonzero(chain.activity > _IN_USE)
        room = self._most - chain.rank if chain.leftover > NEGLIGIBLE * chain.unit else 0
        noise, is_first, self._looked = float(np.log(leftover + 1e-300)), not self._looked, True
        if room and is_first and _is_crowded(chain.activity):
            # Too few components serve some tasks and call the rest noise, and later ones do not undo that.
            chain.restart(self._most)
            for sweep in range(FIRST_LOOK):
                chain.noise.pooled = sweep < FIRST_LOOK // 2
                chain.sweep()
        elif room and n_used == chain.rank and noise < self._noise_before_growth - _WORTH_GROWING:
            self._noise_before_growth = noise
            chain.resize(np.arange(chain.rank), min(room, max(chain.rank // 2, 2)))
        else:
            if np.isfinite(self._noise_before_growth):
                self._noise_before_growth = -np.inf
            if may_drop and n_used + 2 < chain.rank:  # two spares stay
                chain.resize(np.sort(np.argsort(-chain.activity)[: n_used + 2]), 0)


def _is_crowded(activity: np.ndarray) -> bool:
    """Whether even the weakest component is strong, or about as strong as the rest: a sign of many more to come."""
    return bool(activity.min() > np.clip(0.4 * np.median(activity), 0.05, 0.24))
