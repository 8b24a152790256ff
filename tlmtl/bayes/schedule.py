"""How many sweeps a chain takes: as many as it is told, or else as many as the data call for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl.bayes.design import Design

ROUNDS = 2, 3  # of adapting the rank, before each update of the kernel
LONGER = 1.75  # chains of a logistic family, which mixes more slowly
SMALL, LARGE = 600, 100_000  # rows
SHORTEST_SAMPLE, SHORTEST_SMALL_SAMPLE = 24, 40  # sweeps cost little on few rows, or with no features
SHORT_ROUND, EXTRA_ROUND, MOST_EXTRA = 4, 6, 8
_IMPROVING = 0.96  # the training error of the last sweeps over that of those before them
_MOST_ROW_SWEEPS, _FEWEST_ON_LARGE = 20_000_000, 12


def is_improving(errors: list[float]) -> bool:
    """Given the training error after each sweep."""
    before, lately = np.reshape(errors[-2 * EXTRA_ROUND :], (2, -1)).mean(axis=1)
    return bool(lately <= _IMPROVING * before)


class Schedule(NamedTuple):
    """The most sweeps of each part, and the fewest."""

    rounds: list[int]  # of adapting the rank and the kernel
    settle: tuple[int, int]  # after the last update of the kernel, on all rows: before and after the last truncation
    sample: int
    shortest_sample: int
    short_round: int | None = None  # the most that a round takes, once the table has proved simple
    most_extra: int = 0  # rounds that the warm-up may add while the fit is still improving
    on_pilot: int = 0  # the settling that very large data are spared, and their pilot takes instead

    @classmethod
    def of(cls, n_sweeps: int | None, design: Design, is_normal: bool, has_time: bool) -> Schedule:
        if n_sweeps is not None:
            return cls._fixed(n_sweeps)
        longer, is_bare = 1 if is_normal else LONGER, len(design.records) == 1
        n_sweeps = 120 if len(design) < SMALL else 96 if len(design) < 6000 else 80
        if has_time and len(design) > LARGE:  # these are dear, and little is in doubt
            n_sweeps = 48
        if is_bare:  # these sweeps are cheap, and a high rank takes many to settle
            n_sweeps = int(np.clip(1_700_000 // len(design), n_sweeps, 500))
        whole = cls._fixed(int(longer * n_sweeps))
        sample = min(whole.sample, int(longer * max(_MOST_ROW_SWEEPS // len(design), _FEWEST_ON_LARGE)))
        first, second = (max(n * sample // whole.sample, 1) for n in whole.settle)
        are_cheap = is_bare or len(design) < SMALL
        return whole._replace(
            settle=(first, second),
            sample=sample,
            short_round=None if are_cheap else SHORT_ROUND,
            shortest_sample=SHORTEST_SMALL_SAMPLE if are_cheap else SHORTEST_SAMPLE,
            most_extra=MOST_EXTRA if len(design) < LARGE else 0,
            on_pilot=whole.settle[0] - first,
        )

    @classmethod
    def _fixed(cls, n_sweeps: int) -> Schedule:
        edges, settle = np.linspace(0, 0.36 * n_sweeps, sum(ROUNDS) + 1).astype(int), int(0.12 * n_sweeps)
        halves, sample = (3 * settle // 4, settle - 3 * settle // 4), n_sweeps - int(edges[-1]) - settle
        return cls(np.diff(edges).tolist(), halves, sample, shortest_sample=sample)

    @property
    def total(self) -> int:
        return sum(self.rounds) + sum(self.settle) + self.sample
