"""A model of release 0.1.0 opens whole, whichever mechanisms it has. If one fails here, mend the code."""

import json

import numpy as np
import pytest
import xarray as xr
from release_cases import CASES, FOLDER, assert_same, predictions, readings, with_new_site

from tlmtl import inspection, load

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(params=list(CASES))
def name(request):
    return request.param


@pytest.fixture
def model(name):
    return load(FOLDER / f"{name}.nc")


@pytest.fixture
def case(name):
    return CASES[name]()


@pytest.fixture
def recorded(name):
    return {key: np.array(values) for key, values in json.loads((FOLDER / f"{name}.json").read_text()).items()}


def answers(model, case):
    return predictions(model, case) | readings(model)


def test_it_predicts_and_reads_as_it_did(name, model, case, recorded):
    assert model.metadata_ == {"name": name}
    assert_same(answers(model, case), recorded, recorded)


def test_it_can_be_inspected(model, case):
    X = case.X[:12]
    assert np.isfinite(inspection.feature_importance(model).to_dataarray()).all()
    assert np.isfinite(inspection.component_curves(model, "x0").to_dataarray()).all()
    np.testing.assert_allclose(np.diag(inspection.label_similarity(model, "site")), 1)
    np.testing.assert_allclose(inspection.split_prediction(model, X)["prediction"], model.predict(X), atol=1e-9)
    assert model.coef_.dims[1:] == ("site", "crop")


def test_it_takes_new_labels_and_known_ones_stay(model, case, recorded, tmp_path):
    X, y = with_new_site(case, "bog")
    before = None if isinstance(y, xr.DataArray) else model.score(X, y)
    model.add_tasks(X, y)
    found = predictions(model, case)
    if before is None:  # a grid's prediction gains the new site
        grid = model.predict(X)
        position, axis = grid.indexes["site"].get_loc("bog"), grid.get_axis_num("site")
        found = {key: np.delete(values, position, axis) for key, values in found.items()}
    else:
        assert model.score(X, y) > before
    known_sites = [key for key in found if "site" not in key]
    assert_same(found, recorded, known_sites)

    model.save(tmp_path / "extended.nc")
    expected = answers(model, case)
    assert_same(answers(load(tmp_path / "extended.nc"), case), expected, expected)


def test_it_saves_again_and_reloads_the_same(model, case, recorded, tmp_path):
    model.save(tmp_path / "again.nc")
    again = load(tmp_path / "again.nc")
    assert (type(again), again.get_params(), again.metadata_) == (type(model), model.get_params(), model.metadata_)
    assert_same(answers(again, case), recorded, recorded)
