"""The files that earlier releases wrote. If one fails here, mend the code: users have such files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from make_models import OPENED, outcomes, table, write_models
from sklearn.base import clone

from tlmtl import BayesianTensorLSSVR, load

ESTIMATORS = {
    "kernel": "TensorLSSVR",
    "grid": "TensorLSSVR",
    "search": "TensorLSSVRCV",
    "bayesian": "BayesianTensorLSSVR",
    "own-fit": "BayesianTensorLSSVR",
}
SINCE = {"own-fit": 2}
LAST_RELEASED = 3  # the folders of formats up to this one are committed
VERSIONS = {name: [*range(SINCE.get(name, 1), LAST_RELEASED + 1), "current"] for name in ESTIMATORS}


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    write_models(folder := tmp_path_factory.mktemp("current"))
    return folder


@pytest.mark.parametrize(("version", "name"), [(version, name) for name in VERSIONS for version in VERSIONS[name]])
def test_a_committed_model_opens_and_predicts_as_it_did(version, name, request):
    folder = request.getfixturevalue(version) if version == "current" else Path(__file__).parent / f"format-{version}"
    path = folder / f"{name}.nc"
    model, expected = load(path), pd.read_csv(path.with_suffix(".csv"))
    assert (type(model).__name__, model.metadata_) == (ESTIMATORS[name], {"name": name})
    assert model.factors_["city"]["city"].values.tolist() == ["Quito", "Zürich", "東京"]
    assert list(map(repr, model.factors_["opened"].indexes["opened"])) == list(map(repr, OPENED))
    np.testing.assert_allclose(outcomes(model), expected, rtol=0, atol=1e-6 * expected["prediction"].std())

    X, y = table(range(201, 240, 3))
    X, y = X.assign(city="Accra"), y + 3 * X["size"]  # steeper than in any known city
    fallback = model.set_params(on_unseen="ignore").score(X, y)
    assert model.add_tasks(X, y).score(X, y) > fallback + 0.2


@pytest.mark.parametrize("name", ["format-1/bayesian", "format-2/bayesian", "format-2/own-fit", "format-3/bayesian"])
def test_later_parameters_have_their_defaults_and_a_refit_is_a_fresh_fit(name, tmp_path):
    model, (X, y) = load(Path(__file__).parent / f"{name}.nc"), table(range(48))
    default = BayesianTensorLSSVR()
    assert (model.n_chains, model.n_jobs) == (default.n_chains, default.n_jobs)
    expected = outcomes(clone(model).fit(X, y))
    pd.testing.assert_frame_equal(outcomes(model.fit(X, y)), expected)
    model.save(tmp_path / "refitted.nc")
    pd.testing.assert_frame_equal(outcomes(load(tmp_path / "refitted.nc")), expected)
