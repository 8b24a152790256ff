"""The files that earlier releases wrote. If one fails here, mend the code: users have such files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from make_models import OPENED, outcomes, table

from tlmtl import load
from tlmtl.storage import FORMAT_VERSION

ESTIMATORS = {
    "kernel": "TensorLSSVR",
    "grid": "TensorLSSVR",
    "search": "TensorLSSVRCV",
    "bayesian": "BayesianTensorLSSVR",
    "own-fit": "BayesianTensorLSSVR",
}
SINCE = {"own-fit": 2}
FILES = [(version, name) for name in ESTIMATORS for version in range(SINCE.get(name, 1), FORMAT_VERSION + 1)]


@pytest.mark.parametrize(("version", "name"), FILES)
def test_a_committed_model_opens_and_predicts_as_it_did(version, name):
    path = Path(__file__).parent / f"format-{version}" / f"{name}.nc"
    model, expected = load(path), pd.read_csv(path.with_suffix(".csv"))
    assert (type(model).__name__, model.metadata_) == (ESTIMATORS[name], {"name": name})
    assert model.factors_["city"]["city"].values.tolist() == ["Quito", "Zürich", "東京"]
    assert list(map(repr, model.factors_["opened"].indexes["opened"])) == list(map(repr, OPENED))
    np.testing.assert_allclose(outcomes(model), expected, rtol=0, atol=1e-6 * expected["prediction"].std())

    X, y = table(range(201, 240, 3))
    X, y = X.assign(city="Accra"), y + 3 * X["size"]  # steeper than in any known city
    fallback = model.set_params(on_unseen="ignore").score(X, y)
    assert model.add_tasks(X, y).score(X, y) > fallback + 0.2
