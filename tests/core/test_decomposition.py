"""The decomposition of a tensor that is never built, against the same tensor built."""

from itertools import islice

import numpy as np
import pytest
import tensorly as tl

from tlmtl.core.decomposition import SummedTensor, decompositions, improved
from tlmtl.core.table import all_codes, congruence


def random_parts(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(size, rank)) for size in shape]


def dense(parts):
    return tl.cp_to_tensor((None, parts))


def of_fibres(values):
    """A tensor whose every fibre is listed."""
    codes, size = all_codes(values.shape[1:]), len(values)
    zeros = tuple(np.zeros((n, size)) for n in values.shape[1:])
    return SummedTensor(np.eye(size), zeros, codes, np.arange(size), values.reshape(size, -1).T)


@pytest.mark.parametrize("shape", [(5, 4), (5, 4, 3), (1, 4, 3, 2)])
def test_its_algebra_is_that_of_the_dense_tensor(shape):
    (left, *factors), parts, rng = random_parts(shape, 4), random_parts(shape, 2, 1), np.random.default_rng(2)
    codes, columns, extra = rng.permutation(all_codes(shape[1:]))[:3], np.array([3, 1]), rng.normal(size=(3, 2))
    tensor, values = SummedTensor(left, tuple(factors), codes, columns, extra), dense([left, *factors])
    values[:, *codes.T] += left[:, columns] @ extra.T
    assert tensor.sum_of_squares == pytest.approx(np.sum(values**2))
    assert shape[0] > 1 or tensor.variation == pytest.approx(values.var() * values.size)
    for mode in range(len(shape)):
        others = tl.tenalg.khatri_rao(parts, skip_matrix=mode)
        expected = np.linalg.lstsq(others, tl.unfold(values, mode).T)[0].T
        np.testing.assert_allclose(tensor.solved(parts, mode), expected, atol=1e-7)


@pytest.mark.parametrize("shape", [(7, 6, 5), (1, 6, 5, 5, 4)])
def test_planted_components_are_found_and_the_loss_is_the_true_one(shape):
    parts = random_parts(shape, 3)
    tensor = of_fibres(values := dense(parts))
    path = list(islice(decompositions(tensor), 3))
    for found in path:
        assert found.lost == pytest.approx(np.sum((values - dense(found.parts)) ** 2) / tensor.variation, abs=1e-9)
    assert congruence(parts, path[-1].parts).max(axis=1).min() > 0.9999


def test_a_matrix_gives_its_singular_vectors():
    left, right = (np.linalg.qr(part)[0] for part in random_parts((8, 6), 4))
    tensor = of_fibres((left * [8, 4, 2, 1]) @ right.T)
    found = improved(tensor, list(islice(decompositions(tensor), 3))[-1].parts)
    np.testing.assert_allclose(congruence([left, right], found.parts), np.eye(4, 3), atol=1e-6)


def test_the_order_of_labels_makes_no_difference():
    values = np.random.default_rng(0).normal(size=(4, 5, 6))
    one, two = (list(islice(decompositions(of_fibres(each)), 4))[-1] for each in (values, values[:, ::-1, ::-1]))
    np.testing.assert_allclose(dense(one.parts), dense(two.parts)[:, ::-1, ::-1], atol=1e-8)
