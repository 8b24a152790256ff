"""Row-wise arithmetic on matrices that are looked up by key, against NumPy on their copies."""

import numpy as np
import pytest

from tlmtl.core.by_key import ByKey, at, products, row_dots, side_by_side
from tlmtl.core.partition import Partition

RNG = np.random.default_rng(0)
TABLE, INDEX = RNG.normal(size=(4, 3)), RNG.integers(4, size=9)
FORMS = {
    "by key": ByKey(TABLE, INDEX),
    "by a strided key": ByKey(np.asfortranarray(TABLE), np.repeat(INDEX, 2)[::2]),
    "plain": TABLE[INDEX],
    "some columns": np.tile(TABLE[INDEX], 2)[:, :3],
}
OTHER = RNG.normal(size=(9, 3))


@pytest.mark.parametrize("form", FORMS)
def test_products_and_sums_are_those_of_the_copy(form):
    matrix, copy = FORMS[form], TABLE[INDEX]
    np.testing.assert_allclose(row_dots(matrix, OTHER), np.sum(copy * OTHER, axis=1))
    np.testing.assert_allclose(row_dots(OTHER, matrix), np.sum(copy * OTHER, axis=1))
    found = products([(matrix, OTHER), (OTHER, matrix), (matrix, OTHER[:1])])
    np.testing.assert_array_equal(found, np.hstack([copy * OTHER, copy * OTHER, copy * OTHER[0]]))
    np.testing.assert_array_equal(side_by_side([OTHER[:, :1], matrix, OTHER[:, :0]]), np.c_[OTHER[:, 0], copy])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rows", [slice(2, 7, 2), np.array([8, 0, 0]), slice(0, 0)])
def test_some_rows(form, rows):
    np.testing.assert_allclose(row_dots(at(FORMS[form], rows), OTHER[rows]), np.sum(TABLE[INDEX] * OTHER, axis=1)[rows])


def test_a_partitions_dot_and_its_transpose_are_one_dense_matrix():
    partition, dense = Partition(INDEX, 5), (np.eye(5)[INDEX][:, :, None] * OTHER[:, None]).reshape(9, -1)
    values, weights = np.arange(15.0).reshape(5, 3), np.linspace(-1, 2, 9)
    np.testing.assert_allclose(partition.dot(OTHER, values), dense @ values.ravel())
    np.testing.assert_allclose(partition.dot_transposed(OTHER, weights).ravel(), weights @ dense, atol=1e-12)
