"""The normal conditionals, against block Gibbs steps on a dense posterior. No comparison has sampling error."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
import tensorly as tl
from threadpoolctl import threadpool_limits
from tiny_model import (
    all_terms,
    assert_moments,
    exact_moments,
    loadings,
    mean,
    prior_scale,
    put,
    regression_posterior,
    tiny_state,
)

from tlmtl import backend as ops
from tlmtl import stacks
from tlmtl.bayes import priors
from tlmtl.bayes.conditionals import labels, leading, noise, shared, task_rows, term_scales
from tlmtl.bayes.scales import Scale
from tlmtl.bayes.state import Factor
from tlmtl.bayes.sweep import held_sweep, light_sweep, sweep
from tlmtl.core import by_key, grid, marginal, partition

LEVEL = "level"
COMPRESSIONS = pytest.mark.usefixtures("compression")
GRIDS = pytest.mark.parametrize("nested", [True, False], ids=["nested labels", "full grid"])


@pytest.fixture(autouse=True)
def exact_solves(monkeypatch):
    monkeypatch.setattr(shared, "TOLERANCE", 1e-12)


@pytest.fixture(params=[np.inf, 0], ids=["rows", "compressed"])
def compression(request, monkeypatch):
    monkeypatch.setattr(task_rows, "ROWS_PER_COLUMN", request.param)


class Dense:
    """The joint normal posterior of some unknowns, given all others. Each is a term, a factor's mean, or the level."""

    def __init__(self, state, unknowns):
        self.state, self.unknowns = state, unknowns
        pieces = [self._piece(one) for one in unknowns]
        self.start = self.get()
        self._owner = np.repeat(np.arange(len(pieces)), [values.size for values, _ in pieces])
        scale = np.concatenate([np.broadcast_to(scale, values.shape).ravel() for values, scale in pieces])
        base, *others = (self._mean_at(point) for point in [0 * self.start, *np.eye(len(scale))])
        design = (others - base).T
        self.posterior = regression_posterior(design, state.response - base, np.diag(1 / state.precision), scale)

    def _piece(self, one):
        if one is LEVEL:
            return np.array([self.state.level]), priors.LEVEL
        if isinstance(one, Factor):
            return one.mean, priors.FACTOR_MEAN
        return one.coefficients, prior_scale(self.state.design, one.columns, one.scale)

    def get(self):
        return np.concatenate([self._piece(one)[0].ravel() for one in self.unknowns])

    def _mean_at(self, point):
        for index, one in enumerate(self.unknowns):
            values = point[self._owner == index]
            if one is LEVEL:
                self.state.level = values[0]
            elif isinstance(one, Factor):
                one.mean = values
            else:
                put(one, values.reshape(one.coefficients.shape))
        return mean(self.state)

    def axes(self, *unknowns):
        """The directions (n, ·) in which some of the unknowns move."""
        return np.eye(len(self.start))[:, np.isin(self._owner, [self.unknowns.index(one) for one in unknowns])]

    def after(self, *blocks):
        """The moments after a Gibbs step along each set of directions in turn, over-relaxed if the state says so."""
        centre, precision = self.posterior[0], np.linalg.inv(self.posterior[1])
        point, covariance, rho = self.start, 0 * precision, self.state.correlation
        for axes in blocks:
            step = axes @ np.linalg.solve(axes.T @ precision @ axes, axes.T)
            left = np.eye(len(point)) - (1 - rho) * step @ precision
            point, covariance = centre + left @ (point - centre), left @ covariance @ left.T + (1 - rho**2) * step
        return point, covariance

    def drawn_by(self, conditional, from_posterior=False):
        """The moments after the sampler's conditional, from the same start or from a draw of the posterior."""
        root = np.linalg.cholesky(self.posterior[1])

        def draw(rng):
            start = self.posterior[0] + root @ rng.standard_normal(len(root)) if from_posterior else self.start
            self.state.residual = self.state.response - self._mean_at(start)
            self.state.update_loadings()
            conditional(self.state, rng)
            return self.get()

        return exact_moments(draw)


@pytest.mark.parametrize("n_effects", [0, 1, 2])
@pytest.mark.parametrize("which", [0, 1], ids=["L", "Γ"])
def test_a_function_is_drawn_with_the_effects_integrated_out(which, n_effects):
    state = tiny_state()
    function, effects = state.functions[which], state.effects[:n_effects]

    def conditional(state, rng):
        every, state.effects = state.effects, effects
        shared.draw_function(state, rng, function, shared.SharedRows(state))
        state.effects = every

    dense, size = Dense(state, [function, *effects]), function.weights.size
    (found_mean, found), (expected_mean, expected) = dense.drawn_by(conditional), dense.posterior
    assert_moments((found_mean[:size], found[:size, :size]), (expected_mean[:size], expected[:size, :size]))


@pytest.mark.parametrize("precision", [1, 1e8])
def test_single_precision_moves_a_draw_by_far_less_than_its_spread(precision, monkeypatch):
    def drawn(seed):
        state = tiny_state()
        state.precision = precision * state.precision
        shared.draw_shared(state, np.random.default_rng(seed))
        np.testing.assert_allclose(state.residual, state.response - mean(state), atol=1e-9)
        return state.functions[0].weights

    exact, other = drawn(0), drawn(1)
    monkeypatch.setattr(shared, "EXACT_ELEMENTS", 0)
    assert 0 < np.abs(drawn(0) - exact).max() < 1e-3 * np.abs(other - exact).max()


def test_each_function_is_drawn_together_with_the_effects():
    state = tiny_state()
    dense = Dense(state, [*state.functions, *state.effects])
    blocks = (dense.axes(function, *state.effects) for function in state.functions)
    found = dense.drawn_by(lambda state, rng: shared.draw_shared(state, rng, with_scales=False))
    assert_moments(found, dense.after(*blocks))


@pytest.mark.parametrize("n_effects", [0, 1, 2])
@pytest.mark.parametrize("which", [0, 1], ids=["L", "Γ"])
def test_a_functions_scales_are_drawn_together_with_the_effects(which, n_effects, monkeypatch):
    """With the standard scores held, the scales and their signs are regression coefficients with a normal prior."""
    monkeypatch.setattr(shared, "draw_function", lambda *given: None)
    monkeypatch.setattr(Scale, "draw", lambda *given: None)  # the second draw, which holds the values

    def start():
        state = tiny_state()
        state.functions, state.effects = [state.functions[which]], state.effects[:n_effects]
        state.refresh()
        return state, state.functions[0]

    def draw(rng):
        state, function = start()
        scores = function.weights / function.scale.values
        shared.draw_shared(state, rng)
        signed = function.weights[0] / scores[0]
        np.testing.assert_allclose(function.weights, scores * signed)
        np.testing.assert_allclose(function.scale.values, np.abs(signed))
        np.testing.assert_allclose(state.residual, state.response - mean(state), atol=1e-9)
        return np.concatenate([signed, *(effect.values.ravel() for effect in state.effects)])

    state, function = start()
    u, scales = loadings(state), [function.scale.width]
    columns = [u * (function.values / function.scale.values)[function.partition.index]]
    for effect in state.effects:
        columns += [u * (effect.partition.index == key)[:, None] for key in range(len(effect.values))]
        scales.append(np.broadcast_to(prior_scale(state.design, effect.columns, effect.scale), effect.values.shape))
    for term in [function, *state.effects]:
        put(term, 0 * term.coefficients)
    target, scale = state.response - mean(state), np.concatenate(scales, axis=None)
    expected = regression_posterior(np.hstack(columns), target, np.diag(1 / state.precision), scale)
    assert_moments(exact_moments(draw), expected)


def own_terms_within(state, mode):
    """The own terms of tasks, and of the labels that each lie within one label of this dimension."""
    within = [[0, 1], [1], [2]][mode] if len(state.factors) == 3 else [mode]
    return [term for term in state.own if len(term.columns) > 1 or term.columns[0] in within]


@COMPRESSIONS
@pytest.mark.parametrize(("nested", "mode"), [(True, 0), (True, 1), (True, 2), (False, 1)])
def test_the_leading_block_is_drawn_together_with_one_dimensions_own_terms(nested, mode):
    state = tiny_state(nested=nested)
    state.precision = 30 * state.precision  # so that every direction of L leads
    block = [LEVEL, state.constant, state.functions[0]]
    dense = Dense(state, [*block, *state.own])
    expected = dense.after(dense.axes(*block, *own_terms_within(state, mode)))
    assert_moments(dense.drawn_by(partial(leading.draw_leading, turn=mode)), expected, atol=1e-6)


def test_a_few_leading_directions_keep_the_posterior(monkeypatch):
    monkeypatch.setattr(leading, "MOST_LEADING", 3)
    state = tiny_state()
    dense = Dense(state, [state.functions[0], LEVEL, state.constant, *state.own])
    assert_moments(dense.drawn_by(leading.draw_leading, from_posterior=True), dense.posterior, atol=1e-6)
    size = state.functions[0].weights.size
    assert np.linalg.matrix_rank(dense.drawn_by(leading.draw_leading)[1][:size, :size], 1e-9) == 3


@COMPRESSIONS
@pytest.mark.parametrize(("nested", "mode"), [(True, 0), (True, 1), (True, 2), (False, 0)])
def test_a_factor_is_drawn_together_with_the_own_terms_within_its_labels(nested, mode, monkeypatch):
    """The other factors are held, since the mean is linear in only one at a time."""
    draw_factor = labels.draw_factor
    monkeypatch.setattr(labels, "draw_factor", lambda *given: given[0] is factor and draw_factor(*given))
    state = tiny_state(nested=nested)
    factor, blocks = state.factors[mode], []
    dense = Dense(state, [factor, factor.deviations, *state.own, *state.own_loadings])
    for other in state.design.modes:
        own, rows = dense.axes(*own_terms_within(state, other), *state.own_loadings), dense.axes(factor.deviations)
        mean_with_rows_held = dense.axes(factor) - rows.reshape(len(rows), -1, state.rank).sum(axis=1)
        blocks += [np.hstack([own, rows]), mean_with_rows_held] if other == mode else [own]
    found = dense.drawn_by(lambda state, rng: labels.draw_labels(state, rng, with_scales=False))
    assert_moments(found, dense.after(*blocks))


@COMPRESSIONS
def test_an_over_relaxed_block_lands_on_the_other_side_of_its_mean():
    state = tiny_state()
    state.precision, state.correlation, state.functions = 30 * state.precision, -0.7, state.functions[:1]
    function, own = state.functions[0], own_terms_within(state, 0)
    for block, conditional in [
        ([LEVEL, state.constant, function, *own], leading.draw_leading),
        ([function, *state.effects], partial(shared.draw_shared, with_scales=False)),
    ]:
        dense = Dense(state, block)
        assert_moments(dense.drawn_by(conditional), dense.after(dense.axes(*block)), atol=1e-6)


@COMPRESSIONS
def test_over_relaxed_draws_keep_the_posterior(monkeypatch):
    draw_factor = labels.draw_factor
    monkeypatch.setattr(labels, "draw_factor", lambda *given: given[0] is factor and draw_factor(*given))
    state = tiny_state()
    state.correlation, factor = -0.7, state.factors[1]
    for unknowns, conditional in [
        ([factor, factor.deviations, *state.own, *state.own_loadings], partial(labels.draw_labels, with_scales=False)),
        ([*state.functions, *state.effects], partial(shared.draw_shared, with_scales=False)),
        (state.visits, labels.draw_visits),
    ]:
        dense = Dense(state, unknowns)
        assert_moments(dense.drawn_by(conditional, from_posterior=True), dense.posterior, atol=1e-6)


def test_visits_are_drawn_one_dimension_at_a_time():
    state = tiny_state()
    dense = Dense(state, state.visits)
    assert_moments(dense.drawn_by(labels.draw_visits), dense.after(*map(dense.axes, state.visits)))


@COMPRESSIONS
@GRIDS
@pytest.mark.parametrize(
    "step",
    [
        *(noise.draw_response, shared.draw_shared, leading.draw_leading, labels.draw_labels, labels.draw_visits),
        *(term_scales.draw_scales, noise.draw_noise, noise.draw_missing_noise, sweep, light_sweep, held_sweep),
    ],
)
def test_a_step_keeps_the_residual_up_to_date_and_writes_to_no_array(step, nested):
    state, rng = tiny_state(nested=nested), np.random.default_rng(0)
    for _ in range(3):
        kept = [state.missing_noise, state.noise.values, *(factor.mean for factor in state.factors)]
        kept += [array for term in all_terms(state) for array in (term.coefficients, term.scale.values)]
        copies = [array.copy() for array in kept]
        step(state, rng)
        assert all(map(np.array_equal, kept, copies))
        residual, found = state.residual, state.loadings[:]
        state.refresh()
        np.testing.assert_allclose(found, loadings(state), atol=1e-10)
        np.testing.assert_allclose(residual, state.residual, atol=1e-9)
        np.testing.assert_allclose(residual, state.response - mean(state), atol=1e-9)


def after_a_sweep(nested):
    state = tiny_state(nested=nested)
    sweep(state, np.random.default_rng(0))
    return np.concatenate([state.residual, state.noise.values, *(term.values.ravel() for term in all_terms(state))])


@pytest.mark.parametrize("backend", ["numpy", "pytorch"], indirect=True)
@GRIDS
def test_a_sweep_solves_on_the_active_backend_and_through_the_cp_core(backend, nested, monkeypatch):
    with tl.backend_context("numpy"):
        expected = after_a_sweep(nested)
    state, calls, native = tiny_state(nested=nested), Counter(), type(tl.tensor([0.0]))

    def watch(owner, name):
        function = getattr(owner, name)

        def watched(first, *others, **named):
            assert isinstance(first[0] if isinstance(first, list) else first, native), name
            calls[name] += 1
            return function(first, *others, **named)

        monkeypatch.setattr(owner, name, watched)

    def solve_natively(product, precondition, right, *others):
        calls["conjugate_gradients"] += 1
        assert all(isinstance(one, native) for one in (right, product(right), precondition(right)))
        return conjugate_gradients(product, precondition, right, *others)

    np.testing.assert_allclose(after_a_sweep(nested), expected, rtol=1e-6, atol=1e-7)
    conjugate_gradients = shared.conjugate_gradients
    monkeypatch.setattr(shared, "conjugate_gradients", solve_natively)
    solver = (stacks, "inverse_cholesky") if backend == "numpy" else (ops, "_inverse_lower")
    for owner, name in [
        solver,
        (tl, "eigh"),
        (tl, "unfold"),
        (tl.tenalg, "khatri_rao"),
        (grid, "gathered_table"),
    ]:
        watch(owner, name)
    if backend != "numpy":  # then any call of NumPy's own solvers fails
        for name in ("solve", "inv", "cholesky", "eigh"):
            watch(np.linalg, name)
        watch(stacks, "inverse_cholesky")
    sweep(state, np.random.default_rng(0))
    core = {"gathered_table"} if nested else {"khatri_rao", "unfold"}
    assert set(calls) == {solver[1], "eigh", "conjugate_gradients", *core}


@pytest.mark.parametrize("with_groups", [False, True])
def test_a_sweep_is_the_same_in_small_blocks_of_rows(with_groups, monkeypatch):
    def swept():
        state = tiny_state()
        if not with_groups:
            state.functions, state.effects = state.functions[:1], state.effects[:1]
            state.refresh()
        sweep(state, np.random.default_rng(0))
        return np.concatenate([state.residual, *(term.values.ravel() for term in state.terms)])

    def in_threes(n_rows, width):
        return (slice(start, start + 3) for start in range(0, n_rows, 3))

    whole = swept()
    monkeypatch.setattr(marginal, "row_blocks", in_threes)
    monkeypatch.setattr(by_key, "row_blocks", in_threes)
    monkeypatch.setattr(partition, "_MOST_BATCH_ROWS", 1)
    monkeypatch.setattr("tlmtl.backend._WORTH_A_POOL", 2)
    with threadpool_limits(1):
        np.testing.assert_allclose(serial := swept(), whole, atol=1e-8)
    with threadpool_limits(2):
        np.testing.assert_allclose(swept(), serial, atol=1e-12)
