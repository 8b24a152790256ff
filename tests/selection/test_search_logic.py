import numpy as np
import pytest
from synthetic import ragged

from tlmtl.core.observations import Observations
from tlmtl.lssvm.alternating import Descent
from tlmtl.lssvm.problem import Problem, Setup
from tlmtl.selection import fits
from tlmtl.selection.race import Race, is_hopeless
from tlmtl.selection.ranges import DEFAULT_RANKS, Candidate, Range, Ranges, default_costs, default_gammas
from tlmtl.selection.scoring import FoldScore
from tlmtl.selection.search import search
from tlmtl.selection.search_folds import whole_record_folds
from tlmtl.selection.trials import Validator, WarmPath

ROWS = ragged(n_rows=150, n_inputs=40).observations()
RANGES = Ranges(("rbf",), default_gammas(ROWS, True), DEFAULT_RANKS, default_costs(ROWS, True, False))


def race_on(surface, n_folds=5):
    """A race whose squared errors come from `surface(candidate, fold)`."""

    def run(paths):
        return [
            {one: FoldScore(np.ones(50) * surface(one, path.fold), ()) for one in path.candidates} for path in paths
        ]

    return Race(n_folds, run)


def test_default_ranges_cover_those_of_the_authors():
    assert set(RANGES.C.values) >= set(2.0 ** np.arange(-5, 16, 2))
    assert set(RANGES.gamma.values) >= set(2.0 ** np.arange(-15, 4, 2))
    assert set(RANGES.rank.values) >= {1, 2, 3, 4, 5}


@pytest.mark.parametrize("goal", [(2, 0, 45), (22, 6, 3), (15, 2, 21)])
def test_the_search_finds_the_floor_of_a_slanting_valley(goal):
    def surface(one, fold):
        gamma, rank, C = np.subtract(one[1:], goal)
        return 1 + (gamma + C) ** 2 + 0.3 * gamma**2 + rank**2

    race = race_on(surface)
    assert search(RANGES, race) == Candidate(0, *goal)
    assert len(race.trials) < 0.02 * len(RANGES.gamma.values) * len(RANGES.rank.values) * len(RANGES.C.values)


@pytest.mark.parametrize(("ranks", "expected"), [(DEFAULT_RANKS, 3), (Range.of([1, 2, 3, 4, 5, 6]), 6)])
def test_the_default_range_gives_up_a_negligible_gain_for_a_lower_rank(ranks, expected):
    ranges = Ranges(("linear",), RANGES.gamma, ranks, Range.of([1.0]))
    race = race_on(lambda one, fold: (2 if one.rank < 2 else 1) - 1e-4 * one.rank)
    assert ranges.parameters(search(ranges, race))["rank"] == expected


def test_only_a_clear_or_negligible_difference_drops_a_candidate():
    leader, noise = np.full(50, 10.0), np.tile([3.0, -3.0], 25)
    assert not is_hopeless(leader + 0.5 + noise, leader)  # 1.2 standard errors behind
    assert is_hopeless(leader + 1.5 + noise, leader)
    assert is_hopeless(leader, leader)
    assert not is_hopeless(2 * leader[:3], leader[:3])


def test_an_incumbent_is_not_unseated_by_one_lucky_fold():
    incumbent, lucky = Candidate(0, 0, 0, 0), Candidate(0, 0, 0, 1)
    race = race_on(lambda one, fold: 1 if one == incumbent else (0.5 if fold == 0 else 2))
    race.advance([incumbent], 5)
    assert race.winner([lucky], incumbent) == incumbent
    assert race.n_tried(lucky) == 2


def test_a_dropped_candidate_that_looks_better_is_finished():
    favourite, better = Candidate(0, 0, 0, 0), Candidate(0, 0, 0, 1)
    race = race_on(lambda one, fold: 1 if one == favourite else 0.9)
    race.advance([favourite, better], 1)
    assert race.best_on_all_folds(favourite) == better
    assert race.n_tried(better) == 5


def test_of_the_costs_at_which_all_weights_fade_only_the_highest_races():
    ranges = Ranges(("linear",), RANGES.gamma, Range.of([2]), RANGES.C)
    faded = RANGES.C.seeds[:3]

    def run(paths):
        noise = np.tile([1.0, -1.0], 25)  # so large that the race cannot drop the faded ones
        errors = {one: 2 + (faded[-1] < one.C) * (noise + 1e-3 * one.C) for path in paths for one in path.candidates}
        return [{one: FoldScore(errors[one], ()) for one in path.candidates} for path in paths]

    race = Race(5, run)
    assert faded[-1] == search(ranges, race).C
    assert [race.n_tried(Candidate(0, 0, 0, C)) for C in faded] == [1, 1, 5]


def test_starts_that_cannot_catch_up_are_given_up(monkeypatch):
    problem = Problem.of(ROWS, Setup("linear"), 2, np.random.default_rng(0))
    sweep, sweeps = Descent._sweep, []
    monkeypatch.setattr(Descent, "_sweep", lambda self: sweeps.append(1) or sweep(self))
    monkeypatch.setattr(fits, "_OBJECTIVE_SPREAD", 0)

    def descend():
        sweeps.clear()
        return fits.FoldFitter(problem, 4, np.random.default_rng(0)).descend(100.0, None).objective, len(sweeps)

    raced, n_raced = descend()
    monkeypatch.setattr(fits, "_projected_objective", lambda _: 0.0)
    least, n_all = descend()
    assert raced == pytest.approx(least)
    assert n_raced < n_all


def test_a_warm_path_recovers_from_faded_components(monkeypatch):
    ranges = Ranges(("rbf",), Range.of([0.3]), Range.of([2]), Range.of([1e-4, 0.1, 1.0, 10.0]))
    validator = Validator(ROWS, [(np.arange(120), np.arange(120, 150))], ranges, Setup(), 0)
    path = WarmPath(0, ranges.seeds(0), None, stop_early=False)
    cold = list(validator.run(path).values())
    monkeypatch.setattr(fits, "_CHEAP_STEP_SECONDS", 0)
    warm = list(validator.run(path).values())
    assert [warm[0].factors[0].shape[1], warm[-1].factors[0].shape[1]] == [0, 2]
    assert warm[-1].errors.sum() < 1.2 * cold[-1].errors.sum() < warm[0].errors.sum() / 3


def sites_by_variables(features):
    """Three sites with inputs of their own at each step, and two variables. Also gives each row's step."""
    n_steps = len(features) // 3
    site, step, variable = np.indices((3, n_steps, 2)).reshape(3, -1)
    ones = np.ones(len(site))
    return Observations(features, site * n_steps + step, np.column_stack([site, variable]), (3, 2), ones, ones), step


def test_complete_records_are_held_out_whole_and_evenly():
    rows, step = sites_by_variables(np.random.default_rng(0).normal(size=(300, 2)))
    folds = whole_record_folds(rows, 5, 0)
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(600))
    for train, test in folds:
        assert not set(rows.record[train]) & set(rows.record[test])
        assert np.bincount(rows.codes[test, 0]).tolist() == [40, 40, 40]
        assert set(step[train]) & set(step[test])


def test_the_order_of_rows_that_are_no_series_does_not_matter():
    rows, _ = sites_by_variables(np.random.default_rng(0).normal(size=(300, 2)))
    order = np.random.default_rng(1).permutation(600)
    first, shuffled = (whole_record_folds(one, 5, 0)[0][1] for one in (rows, rows.take(order)))
    assert sorted(order[shuffled]) == sorted(first)


def test_series_hold_out_the_same_steps_everywhere():
    rows, step = sites_by_variables(np.random.default_rng(0).normal(size=(300, 2)).cumsum(axis=0))
    for train, test in whole_record_folds(rows, 5, 0):
        assert len(test) == 120
        assert not set(step[train]) & set(step[test])


def test_records_with_gaps_or_repeats_leave_folds_of_cells():
    rows, _ = sites_by_variables(np.random.default_rng(0).normal(size=(300, 2)))
    assert whole_record_folds(rows.take(np.random.default_rng(0).permutation(600)[:500]), 5, 0) is None
    assert whole_record_folds(rows.take(np.tile(np.arange(600), 3)), 5, 0) is None
