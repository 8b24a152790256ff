"""Dask's threads share one schema, and so its indexes."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pandas as pd

from tlmtl.data.labels import are_distinct, lookup


def test_threads_may_be_the_first_to_use_an_index_all_at_once():
    rng, together = np.random.default_rng(0), Barrier(4)

    def use(known):
        together.wait()
        return are_distinct(known), lookup(known, known[[7, 3]]).tolist()

    with ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            assert list(pool.map(use, [pd.Index(rng.permutation(300_000))] * 4)) == [(True, [7, 3])] * 4
