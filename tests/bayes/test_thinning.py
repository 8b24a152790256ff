"""Which of a chain's draws are kept."""

import numpy as np
import pytest

from tlmtl.bayes.thinning import Thinned


@pytest.mark.parametrize("size", [1, 2, 7, 20, 40])
def test_as_many_as_were_asked_for_are_spread_over_the_chain_in_adjacent_pairs(size):
    thinned = Thinned(size)
    for length in range(1, 500):
        thinned.offer(lambda: length)  # noqa: B023
        kept = np.array(thinned.kept())
        assert len(kept) == min(size, length)
        assert np.diff([0, *kept, length + 1]).max() <= 2 + 4 * length / size
        assert (np.diff(kept) > 0).all()
        assert np.isin(kept + np.where(kept % 2, 1, -1), kept, invert=True).sum() <= 1
