"""Changing the rank or dropping terms keeps the fitted values, whatever the thresholds."""

import numpy as np
from tiny_model import all_terms, mean, put, tiny_state

from tlmtl.bayes.sweep import sweep
from tlmtl.bayes.truncation import SPARES, adapt_rank, drop_faded_terms


def assert_can_go_on(state, fitted):
    np.testing.assert_allclose(mean(state), fitted, atol=1e-5)
    np.testing.assert_allclose(state.residual, state.response - fitted, atol=1e-5)
    for function in state.functions:
        np.testing.assert_allclose(function.values, function.basis.matrix @ function.weights, atol=1e-10)
    assert all(term.values.shape[1] == len(term.scale.values) for term in all_terms(state))
    sweep(state, np.random.default_rng(0))
    assert np.isfinite(state.residual).all()


def test_components_whose_loadings_repeat_others_are_merged():
    rank = 5 + SPARES
    state, source = tiny_state(rank=rank), np.arange(rank) % 2
    multiples = np.random.default_rng(0).uniform(0.5, 2, (len(state.factors), rank)) * (-1) ** (np.arange(rank) // 2)
    for factor, multiple in zip(state.factors, multiples, strict=True):
        factor.mean = factor.mean[source] * multiple
        factor.deviations.values = factor.deviations.values[:, source] * multiple
    state.own_loadings[0].values = state.own_loadings[0].values[:, source] * multiples.prod(axis=0)
    state.precision = 100 * state.precision
    state.refresh()
    fitted = mean(state)
    adapt_rank(state, rank, np.random.default_rng(0))
    assert state.rank == 2 + SPARES
    assert_can_go_on(state, fitted)


def test_components_that_all_matter_stay_and_new_ones_start_from_nothing():
    state = tiny_state(rank=3)
    state.precision, fitted = 1e4 * state.precision, mean(state)
    adapt_rank(state, 3, np.random.default_rng(0))
    assert state.rank == 3
    adapt_rank(state, 4, np.random.default_rng(0))
    assert state.rank == 4
    assert_can_go_on(state, fitted)


def test_no_components_are_added_where_the_tasks_own_terms_could_stand_in_for_them():
    def rank_after(own_scale):
        """The components are constant within each task, as its intercept is."""
        state = tiny_state(rank=3)
        for term in [*state.functions, *state.effects]:
            put(term, 0 * term.coefficients)
        for term in state.own:
            term.scale.multiply(own_scale)
        state.precision = 1e4 * state.precision
        adapt_rank(state, 4, np.random.default_rng(0))
        return state.rank

    assert (rank_after(1e-6), rank_after(1e3)) == (4, 3)


def test_only_what_has_faded_is_dropped():
    state = tiny_state()
    (record, group), slopes, (_, *visits) = state.effects, state.own[-1], state.visits
    for term in (record, state.visits[0]):
        put(term, 1e-8 * term.values)
    put(slopes, slopes.values * [1, 1e-8, 1])
    state.precision, fitted = 100 * state.precision, mean(state)
    drop_faded_terms(state)
    assert (state.effects, state.visits, len(state.own_loadings)) == ([group], visits, 1)
    assert slopes.features.tolist() == [3, 1]
    assert_can_go_on(state, fitted)
