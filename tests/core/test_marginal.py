"""Integrating terms out by whitening, against dense covariances."""

import numpy as np
import pytest
from tiny_model import assert_moments, exact_moments, regression_posterior

from tlmtl.core.marginal import Marginal, Weighted, gram_roots, regression_draw
from tlmtl.core.partition import Partition

# The number of rows of each key, and of coefficients of each.
CASES = {
    "primal": ([5, 7, 8, 3], 2),
    "one coefficient": ([5, 2, 1, 3], 1),
    "dual": ([1, 2, 3, 4, 3], 5),
    "both, and empty keys": ([0, 9, 1, 0, 2, 6, 0], 3),
}


def keyed_term(rng, index, n_keys, width):
    """The arguments of `Marginal`, and the term's dense design (m, J·W)."""
    design, scale = rng.normal(size=(len(index), width)), rng.uniform(0.3, 2, (n_keys, width))
    dense = (np.eye(n_keys)[index][:, :, None] * design[:, None]).reshape(len(index), -1)
    return (Partition(index, n_keys), design, scale), dense


def built(case, nested):
    """A marginal, its term's dense design and scales, and the covariance of all else."""
    rng, (counts, width) = np.random.default_rng(0), CASES[case]
    index = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    precision = rng.uniform(0.5, 4, len(index))
    rows, covariance = Weighted(precision), np.diag(1 / precision)
    if nested:
        term, dense = keyed_term(rng, 2 * index + rng.integers(2, size=len(index)), 2 * len(counts), 2)
        rows, covariance = Marginal(rows, *term), covariance + dense * term[2].ravel() ** 2 @ dense.T
    term, dense = keyed_term(rng, index, len(counts), width)
    return Marginal(rows, *term), dense, term[2].ravel(), covariance


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_whitening_is_a_root_of_the_marginal_precision(case, nested):
    marginal, dense, scale, covariance = built(case, nested)
    identity = np.eye(len(dense))
    root = marginal.whiten(identity)
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(covariance + dense * scale**2 @ dense.T), atol=1e-10)
    np.testing.assert_allclose(marginal.whiten_transposed(identity), root.T, atol=1e-12)
    np.testing.assert_array_equal(identity, np.eye(len(dense)), "the input was written to")


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_draw_has_the_dense_posterior(case, nested):
    marginal, dense, scale, covariance = built(case, nested)
    residual = np.random.default_rng(1).normal(size=len(dense))
    found = exact_moments(lambda rng: marginal.draw(rng, residual))
    assert_moments(found, regression_posterior(dense, residual, covariance, scale))


@pytest.mark.parametrize("shape", [(12, 4), (3, 6), (5, 1)])
def test_a_regression_draw_has_the_dense_posterior(shape, backend):
    rng = np.random.default_rng(0)
    design, target, scale = rng.normal(size=shape), rng.normal(size=shape[0]), rng.uniform(0.1, 3, shape[1])
    found = exact_moments(lambda rng: regression_draw(rng, design, target, scale))
    assert_moments(found, regression_posterior(design, target, np.eye(shape[0]), scale))


def test_a_partition_knows_what_it_lies_within():
    stores, regions = Partition(np.array([0, 3, 1, 3, 0]), 5), Partition(np.array([1, 0, 1, 0, 1]))
    assert stores.lies_within(regions)
    assert not regions.lies_within(stores)


def test_roots_have_each_keys_gram_matrix_in_any_units_and_at_any_rank(backend):
    rng, units = np.random.default_rng(0), np.array([1, 1e8, 1e-8, 1, 0])
    index = rng.permutation(np.repeat([0, 2, 3], [900, 2, 40]))
    values, weight = rng.normal(size=(len(index), 5)), rng.uniform(0.5, 2, len(index))
    values[:, 3] = values[:, 0]
    roots = gram_roots(Partition(index), lambda rows: values[rows] * units, weight, 5) / np.where(units, units, 1)
    for key, root in enumerate(roots):
        rows = values[index == key] * (units > 0)
        np.testing.assert_allclose(root.T @ root, rows.T * weight[index == key] @ rows, atol=1e-9)


def test_keys_share_a_batch_unless_their_padding_would_cost_more():
    def sizes(counts):
        batches = Partition(np.repeat(np.arange(len(counts)), counts)).batches
        values, back = 1.0 + np.arange(2 * sum(counts)).reshape(-1, 2), np.zeros((sum(counts), 2))
        for batch in batches:
            batch.put(back, batch.take(values))
        np.testing.assert_array_equal(back, values)
        assert sum(batch.take(values).sum() for batch in batches) == values.sum()
        return [batch.take(values).shape[:2] for batch in batches]

    assert sizes([1, 3, 9, 27]) == [(4, 27)]
    assert sizes([1] * 1000 + [90, 100] * 500) == [(1000, 1), *[(164, 100)] * 6, (16, 100)]


@pytest.mark.parametrize("case", CASES)
def test_a_design_too_large_to_copy_gives_the_same(case, monkeypatch):
    def results():
        marginal, dense, *_ = built(case, nested=False)
        return marginal.whiten(dense), marginal.draw(np.random.default_rng(1), dense.sum(axis=1))

    copied = results()
    monkeypatch.setattr("tlmtl.core.marginal._MOST_COPIED", 0)
    np.testing.assert_equal(results(), copied)
