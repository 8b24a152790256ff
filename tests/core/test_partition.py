"""Sums by key, against the dense design."""

import numpy as np
import pytest

from tlmtl.core.keyed import Keyed
from tlmtl.core.partition import Partition


@pytest.mark.parametrize(("n_keys", "width"), [(1, 3), (5, 1), (5, 3), (150, 3)])
def test_a_regression_for_each_key_multiplies_as_its_dense_design(n_keys, width):
    rng = np.random.default_rng(0)
    index, values = (n_keys * rng.random(200) ** 3).astype(int), rng.normal(size=(200, width))
    size = n_keys + (n_keys > 1)  # the last has no rows
    design = (np.eye(size)[index][:, :, None] * values[:, None]).reshape(200, -1)
    keyed, right, table = (
        Keyed(Partition(index, size), values),
        rng.normal(size=(200, 2)),
        rng.normal(size=(size, width, 2)),
    )
    np.testing.assert_allclose(keyed.sums(right).reshape(-1, 2), design.T @ right, atol=1e-12)
    np.testing.assert_allclose(keyed.times(table), design @ table.reshape(-1, 2), atol=1e-12)
