"""The sum of the terms, against the model written out for one cell and one draw at a time."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from posteriors import INPUTS, N_DRAWS, SHAPE, made_up_posterior

from tlmtl.core.observations import Observations
from tlmtl.inference.fold_in import with_new_labels
from tlmtl.posterior import tables
from tlmtl.posterior.noise import NormalNoise
from tlmtl.posterior.summary import task_intercepts
from tlmtl.posterior.tables import Table, fingerprints
from tlmtl.posterior.terms import InterceptTerm, SlopeTerm

POSTERIOR = made_up_posterior()
QUERY = np.vstack([INPUTS[[0, 20]], [9.0, np.nan]])  # a known record, a new one, and one far off with a missing value
CELLS = np.array(list(product(range(3), (-1, 0, 2), (-1, 1), (-1, 1))))  # input, two labels, group


def simulated(x, codes, group, rng, size=20_000):
    """Observations of one cell, (D, size). Whatever a draw leaves open comes from its prior."""
    key, (cp, record, by_group, level, task, *slopes) = [*codes, fingerprints(x[None])[0], group], POSTERIOR.terms

    def normal(mean, scale):
        return mean + scale * rng.normal(size=(size, *np.shape(scale)))

    def effect(table):
        if (own := [key[column] for column in table.columns]) in table.keys.tolist():
            return table.values[table.keys.tolist().index(own)]
        return normal(table.prior_mean, table.prior_scale)

    basis = POSTERIOR.basis.evaluate(x[None])[0] - POSTERIOR.basis_mean
    unexplained = max(POSTERIOR.basis.unexplained(x[None])[0] - cp.usual_unexplained, 0)
    unexplained += np.sum((basis @ cp.dropped) ** 2)
    shared = normal(np.tensordot(basis, cp.coefficients, 1) + cp.constant, unexplained**0.5 * cp.prior_scale)
    loading = effect(POSTERIOR.factors[0]) * effect(POSTERIOR.factors[1])
    m = (loading * (shared + effect(record.table) + effect(by_group.table))).sum(axis=-1)
    m += (effect(level.table) + effect(task.table))[..., 0]
    m += sum(effect(term.table) @ (basis @ term.projection) for term in slopes)
    multiplier = POSTERIOR.noise.multipliers[0].values[codes[1], :, 0] if codes[1] >= 0 else 1
    return 7 + 3 * normal(m, np.sqrt(POSTERIOR.noise.level * multiplier * (3 if np.isnan(x[1]) else 1)))


def predicted(posterior=POSTERIOR, cells=CELLS):
    return np.array(posterior.predict(QUERY, cells[:, 0], cells[:, 1:3], cells[:, 3], True))


def test_the_moments_are_those_of_simulated_observations():
    rng = np.random.default_rng(0)
    for (record, *codes, group), mean, std in zip(CELLS, *predicted(), strict=True):
        y = simulated(QUERY[record], codes, group, rng)
        assert y.mean() == pytest.approx(mean, abs=0.015 * std)
        assert y.std() == pytest.approx(std, rel=0.015)


def test_slopes_add_their_line_or_else_their_prior_variance():
    term = POSTERIOR.terms[-2]
    batch = POSTERIOR.batch(QUERY, np.array([1, 1]), np.array([[2, 0], [-1, 0]]), None)
    psi = (POSTERIOR.basis.evaluate(QUERY)[1] - POSTERIOR.basis_mean) @ term.projection
    np.testing.assert_allclose(term.mean(batch), [term.table.values[2] @ psi, np.zeros(N_DRAWS)])
    np.testing.assert_allclose(term.variance(batch), [np.zeros(N_DRAWS), term.table.prior_scale**2 @ psi**2])


def test_neither_batches_nor_the_backend_change_a_prediction(backend, monkeypatch):
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(150, 2)), rng.integers(150, size=400), rng.integers(-1, 2, size=(400, 2)), None
    whole = POSTERIOR.predict(*cells, True)
    monkeypatch.setattr("tlmtl.kernels.bases._BLOCK_ELEMENTS", 1)
    assert all(len(batch.keys) <= 64 for _, batch in POSTERIOR.batches(*cells))
    np.testing.assert_allclose(POSTERIOR.predict(*cells, True), whole)
    np.testing.assert_allclose(predicted(cells=CELLS[:1]), predicted()[:, :1])
    assert predicted(cells=CELLS[:0]).shape == (2, 0)


def test_a_large_table_keeps_its_moments(monkeypatch):
    monkeypatch.setattr(tables, "_MAX_VALUES", 10)
    draws, more = np.random.default_rng(0).normal(size=(2, N_DRAWS, 2, 3))
    table = Table(
        (0,), np.array([[0], [1]]), draws.swapaxes(0, 1), np.zeros((N_DRAWS, 3)), np.full((N_DRAWS, 3), 2.0)
    ).compact()
    table, keys = table.extended(np.array([[2], [3]]), more.swapaxes(0, 1)), np.array([[1], [3], [-1]])
    np.testing.assert_allclose(table.mean(keys)[:, 0], [draws[:, 1].mean(0), more[:, 1].mean(0), [0] * 3], rtol=1e-5)
    np.testing.assert_allclose(table.variance(keys)[:, 0], [draws[:, 1].var(0), more[:, 1].var(0), [4] * 3], rtol=1e-5)


def test_a_tasks_intercept_is_its_average_prediction():
    codes, inputs = np.array(list(np.ndindex(SHAPE))), INPUTS[10:]
    means = [POSTERIOR.predict(inputs, np.arange(20), np.tile(code, (20, 1)), None, False)[0] for code in codes]
    np.testing.assert_allclose(task_intercepts(POSTERIOR, codes, inputs), np.mean(means, axis=1))


def test_a_new_label_learns_its_slopes_and_known_labels_stay():
    cp, slopes = POSTERIOR.cp, POSTERIOR.terms[-2]
    cp = replace(cp, coefficients=0 * cp.coefficients, constant=0 * cp.constant, prior_scale=0 * cp.prior_scale)
    terms = cp, InterceptTerm("level", Table.common(np.ones(N_DRAWS))), slopes
    before = replace(POSTERIOR, terms=terms, noise=NormalNoise(np.full(N_DRAWS, 1e-6), (), np.zeros(2)))
    planted = np.array([1.0, -0.5, 0.3])
    y = 7 + 3 * (1 + before.batch_of_inputs(INPUTS).project(slopes.projection) @ planted)
    rows = Observations(INPUTS, np.arange(30), np.zeros((30, 2), int), (4, 2), y, np.ones(30))

    after = with_new_labels(before, rows, [np.arange(1, 4), np.arange(2)], np.random.default_rng(0))
    assert isinstance(after.terms[-1], SlopeTerm)
    np.testing.assert_allclose(after.terms[-1].table.mean(np.array([[0]]))[0], [planted] * N_DRAWS, atol=0.01)
    moved = CELLS + np.outer(CELLS[:, 1] >= 0, [0, 1, 0, 0])
    np.testing.assert_array_equal(predicted(after, moved), predicted(before))
