"""The order of the search: coarse paths along C, then ever smaller steps around the best candidate."""

from __future__ import annotations

import itertools

from tlmtl.solvers.tuning.race import Race
from tlmtl.solvers.tuning.ranges import Candidate, Ranges
from tlmtl.solvers.tuning.trials import NEGLIGIBLE


def search(ranges: Ranges, race: Race) -> Candidate:
    """The best candidate. Each kernel is tuned on its own before they meet; the race keeps every trial."""
    finalists = []
    for kernel in range(len(ranges.kernels)):
        best = race.winner(_survey(ranges, race, kernel))
        if best is not None:
            finalists.append(_refine(ranges, race, best))
    return race.settle(race.winner(finalists))


def _survey(ranges: Ranges, race: Race, kernel: int) -> list[Candidate]:
    """Try the seeds on the first fold. In the default range, C rises only until that stops helping."""
    reached = race.advance(ranges.seeds(kernel), 1, stop_early=not ranges.C.given)
    if ranges.C.given:
        return reached
    # The good window can be narrower than one step, between weights that all fade and weights that overfit.
    halfway = []
    for _, along_C in itertools.groupby(reached, key=lambda one: one[:-1]):
        path = list(along_C)
        for below, above in itertools.pairwise(path):
            if race.ratio(above, below) > 1 + NEGLIGIBLE:
                halfway.append(below._replace(C=(below.C + above.C) // 2))
                break
    return reached + halfway


def _refine(ranges: Ranges, race: Race, best: Candidate) -> Candidate:
    """Pattern search: race the neighbours, and repeat a winning move for as long as it pays."""
    for coarse in (True, False):
        around = moves = ranges.moves(coarse)
        while True:
            neighbours = {ranges.moved(best, move): move for move in moves}
            winner = race.winner(list(neighbours), holder=best) or best
            paid = best in race.failures or race.ratio(winner, best) < 1 - NEGLIGIBLE
            if paid and winner != best:
                moves = [neighbours[winner]]
            elif moves is around:
                best = winner
                break
            else:
                moves = around
            best = winner
    return best
