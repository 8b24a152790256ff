"""A CP function without features, whose components are constants, is read through its loadings."""

import re

import numpy as np
import pytest
import xarray as xr
from data_cases import read_training

from tlmtl import inspection, load
from tlmtl.core.function import CPFunction
from tlmtl.core.intercepts import Intercepts
from tlmtl.estimators.tensor_lssvr import TensorLSSVR
from tlmtl.kernels import KernelBasis, Scaling
from tlmtl.report.building import build_report

A, B, SIZES = np.array([[1.0, 1], [1, -1], [-1, -1]]), np.array([[1.0, 1], [1, -1]]), np.array([[1.0, 2]])
CONSTANT = KernelBasis("poly", 1.0, np.empty((1, 0)))  # (0 + 1)³
Y = xr.DataArray((A * SIZES) @ B.T, {"a": list("xyz"), "b": list("pq")})


@pytest.fixture
def model():
    schema, rows = read_training(None, Y, tasks=None, allow_no_features=True)
    zero, model = Intercepts.fit(rows.codes, rows.shape, 0 * rows.y, rows.weight), TensorLSSVR()
    function = CPFunction(Scaling.identity(0), CONSTANT, SIZES, np.zeros(2), (A, B), zero, rows.typical_inputs(), 1.0)
    model._set_fitted(schema, function, "given", rmse=[0.1])
    return model


@pytest.mark.filterwarnings("error")
def test_shares_and_similarities_come_from_the_tensor_itself(model):
    np.testing.assert_allclose(inspection.canonical_factors(model)["share"], [0.8, 0.2])
    unit = Y.values / np.linalg.norm(Y.values, axis=1, keepdims=True)
    np.testing.assert_allclose(inspection.label_similarity(model, "a"), unit @ unit.T)
    np.testing.assert_allclose(inspection.split_prediction(model, None)["components"].sum("component"), Y)
    np.testing.assert_allclose(inspection.predict_tasks(model, None), Y)


def test_there_are_no_features_to_read(model):
    for read in (inspection.feature_importance, lambda model: inspection.component_curves(model, 0)):
        with pytest.raises(ValueError, match="without features"):
            read(model)


def test_the_file_holds_a_model_without_features(model, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded = load(tmp_path / "model.nc")
    xr.testing.assert_identical(loaded.predict(None), Y)
    assert loaded.score(None, Y[::-1]) == 1


def test_the_report_shows_factors_and_no_features(model):
    pytest.importorskip("matplotlib").use("svg")
    assert re.findall("<h2>(.*?)</h2>", build_report(model)) == ["Labels", "Similarity", "Factors", "Accuracy"]
