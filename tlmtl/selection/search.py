"""The order of the tensor model's search: coarse paths along C, then ever smaller steps around the best candidate."""

from __future__ import annotations

import itertools

from tlmtl.selection.race import Race
from tlmtl.selection.ranges import Candidate, Ranges

_NEARLY_AS_GOOD = 1.1
_FINE_GAIN = 0.02  # about the share of the squared error that the smallest steps can gain


def search(ranges: Ranges, race: Race[Candidate]) -> Candidate:
    """The best candidate. Each kernel is tuned on its own before they meet; the race keeps every trial."""
    tuned = (_tune(ranges, race, kernel) for kernel in range(len(ranges.kernels)))
    best = race.best_on_all_folds(race.winner([one for one in tuned if one is not None]))
    return best if ranges.rank.given else _simplest(race, best)


def _tune(ranges: Ranges, race: Race[Candidate], kernel: int) -> Candidate | None:
    screened = _screen(ranges, race, ranges.seeds(kernel))
    best = race.winner(screened)
    if best is None:
        return None
    # Each rank has a best C of its own, so single steps along the rank would stop short.
    path = [one for one in screened if one[:-1] == best[:-1] and one not in race.failures]
    lowest_good_C = min(one for one in path if race.ratio(one, best) < _NEARLY_AS_GOOD)
    best = race.winner(_screen(ranges, race, ranges.other_ranks(lowest_good_C)), incumbent=best) or best
    for coarse in (True,) if race.negligible > _FINE_GAIN else (True, False):
        best = race.local_search(best, ranges.moves(coarse), ranges.moved)
    return best


def _screen(ranges: Ranges, race: Race[Candidate], seeds: list[Candidate]) -> list[Candidate]:
    """Try the seeds on the first fold. In the default range, C rises only until that stops helping."""
    reached = race.advance(seeds, 1, stop_early=not ranges.C.given)
    if ranges.C.given:
        return reached
    distinct, halfway = [], []
    for _, along_C in itertools.groupby(reached, key=lambda one: one[:-1]):
        path = list(along_C)
        # Every C that lets all weights fade gives the same model, so the highest races for them all.
        distinct += [one for one, above in itertools.pairwise(path) if not race.is_tie(one, above)] + path[-1:]
        # The good window can be narrower than one step, between weights that all fade and weights that overfit.
        # It may lie on either side of the last C that helped.
        for at, (below, above) in enumerate(itertools.pairwise(path)):
            if race.ratio(above, below) > 1 + race.negligible:
                halfway += [below._replace(C=(below.C + side.C) // 2) for side in [above, *path[at - 1 : at]]]
                break
    return distinct + halfway


def _simplest(race: Race[Candidate], best: Candidate) -> Candidate:
    """The lowest rank that the folds cannot tell from the best: spare components give the refit room to overfit."""
    for rank in range(best.rank):
        below = best._replace(rank=rank)
        race.advance([below], 1)
        tried = [one for one in race.trials if one[:-1] == below[:-1] and one not in race.failures]
        simpler = min(tried, key=lambda one: race.ratio(one, best), default=below)
        if race.is_as_good(simpler, best):
            return simpler
    return best
