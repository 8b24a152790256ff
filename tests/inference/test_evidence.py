"""The gradient by which the kernel is learned."""

import numpy as np
import pytest
from small_fits import small_state

from tlmtl.inference.evidence import blocks_of, gradient


@pytest.mark.parametrize("settings", [{}, {"n_inputs": 25}, {"timed": True}])
def test_it_is_that_of_finite_differences(settings):
    (state, kernel), rng = small_state((4, 3), linear=False, **settings), np.random.default_rng(0)
    block, split = blocks_of(state, kernel, [np.arange(70)], np.float64)(0), len(kernel.unknowns)

    def at(unknowns):
        kernel.unknowns = unknowns[:split]
        value, by_kernel, by_multipliers = gradient(kernel, block, np.exp(unknowns[split:]))
        return value, np.r_[kernel.by_unknowns(by_kernel), by_multipliers]

    start = rng.normal(0, 0.3, split + len(block.with_kernel) + len(block.plain) + 1)
    differences = [(at(start + step)[0] - at(start - step)[0]) / 2e-4 for step in 1e-4 * np.eye(len(start))]
    np.testing.assert_allclose(at(start)[1], differences, atol=1e-4)
