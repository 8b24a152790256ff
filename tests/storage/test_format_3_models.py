"""A model of format 3 opens whole, whichever mechanisms it has. If one fails here, mend the code."""

import json

import numpy as np
import pytest
from format_3_cases import CASES, FOLDER, predictions, readings, with_new_site
from release_cases import assert_same

from tlmtl import inspection, load

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Release 0.1 lifted a doubtful mean under a log link as far as the largest rate in training.
_UNSEEN = "site 'fen'", "new site and crop"
CORRECTED = {"counts": _UNSEEN, "added-counts": _UNSEEN, "counts-in-time": (*_UNSEEN, "new records", "forecast")}


@pytest.fixture(params=list(CASES))
def released(request):
    """A model, its data and its recorded answers."""
    path = FOLDER / f"{request.param}.nc"
    recorded = {key: np.array(values) for key, values in json.loads(path.with_suffix(".json").read_text()).items()}
    model, case = load(path), CASES[request.param]()
    found = predictions(model, case) | readings(model) if request.param in CORRECTED else {}
    for question in CORRECTED.get(request.param, ()):
        assert (found[f"{question}: mean"] < 1.000001 * recorded[f"{question}: mean"]).all()
        recorded = {key: values for key, values in recorded.items() if not key.startswith(question)}
    return model, case, recorded


def test_it_predicts_and_reads_as_it_did_and_again_once_saved(released, tmp_path):
    model, case, recorded = released
    model.save(tmp_path / "again.nc")
    for one in (model, load(tmp_path / "again.nc")):
        assert_same(predictions(one, case) | readings(one), recorded, recorded)


def test_it_describes_itself(released):
    model, case, _ = released
    parts = inspection.split_prediction(model, case.X[:12])
    np.testing.assert_allclose(parts["terms"].sum("term"), parts["prediction"], atol=1e-6)
    assert "Convergence" in model.summary()


def test_it_takes_new_labels_and_known_ones_stay(released, tmp_path):
    model, case, recorded = released
    X, y = with_new_site(case, "bog")
    judge = model.log_density if hasattr(model, "log_density") else model.score  # R² is no judge of skewed amounts
    before = np.mean(judge(X, y))
    model.add_tasks(X, y)
    assert np.mean(judge(X, y)) >= before
    found = predictions(model, case)
    assert_same(found, recorded, [key for key in recorded if "records" in key])
    model.save(tmp_path / "extended.nc")
    assert_same(predictions(load(tmp_path / "extended.nc"), case), found, found)
