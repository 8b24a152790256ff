import warnings

import numpy as np
import pytest
from synthetic import ragged

from tlmtl import TensorLSSVR, TensorLSSVRCV


@pytest.mark.parametrize("made", [TensorLSSVR, TensorLSSVRCV])
@pytest.mark.parametrize("factor", [1, 1e3, 1e-3])
def test_the_papers_model_warns_of_a_label_in_other_units(made, factor):
    data = ragged()
    X, dim = data.table(), data.tasks[0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        made(data.tasks, rank=1, kernel="linear").fit(X, data.y * np.where(X[dim] == X[dim].iloc[0], factor, 1))
    messages = [str(one.message) for one in caught if "other units" in str(one.message)]
    assert len(messages) == (factor != 1)
    assert all(f"for {dim} " in message and "BayesianTensorLSSVR" in message for message in messages)
