"""Under pytorch a sweep stays on the device, solves nothing in NumPy, and finds what it finds there."""

import gc
from collections import Counter
from itertools import islice

import numpy as np
import pytest
import scipy.linalg
import tensorly as tl
from small_fits import small_state

from tlmtl import device
from tlmtl.inference import gaussian, tridiagonal
from tlmtl.inference.ascent import ascent
from tlmtl.likelihoods import Ordered

torch = pytest.importorskip("torch")

MODELS = {
    "three dimensions": {"shape": (4, 3, 2)},
    "effects of records": {"shape": (4, 3), "n_inputs": 25, "linear": False},
    "series with shocks": {"shape": (4, 3), "timed": True, "n_inputs": 25, "size": 400},
    "cut points": {"shape": (4, 3), "family": Ordered},
    "no components": {"shape": (4, 3), "rank": 0},
}


@pytest.fixture(params=["by row", "by task"])
def way(request, monkeypatch):
    chosen = gaussian.ByRow if request.param == "by row" else gaussian.ByTask
    for name in ("ByRow", "ByTask"):
        monkeypatch.setattr(gaussian, name, chosen)


class Transfers(torch.overrides.TorchFunctionMode):
    """Counts every call that is given a NumPy array, or that makes one. On a GPU, each would be a copy or an error."""

    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        given = [one for argument in args for one in (argument if isinstance(argument, list | tuple) else [argument])]
        if function.__name__ in ("numpy", "__array__") or any(isinstance(one, np.ndarray) for one in given):
            self.calls[function.__name__] += 1
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("settings", MODELS.values(), ids=MODELS)
def test_a_sweep_uploads_twice_downloads_once_and_solves_nothing_in_numpy(settings, way, monkeypatch):
    with tl.backend_context("pytorch"):
        state = small_state(**settings)[0]
        for name in ("solve", "inv", "cholesky", "slogdet"):
            monkeypatch.delattr(np.linalg, name)
        monkeypatch.delattr(scipy.linalg.lapack, "dpotrf")
        monkeypatch.delattr(tridiagonal, "dpttrf")
        state.update_variances()
        with Transfers() as transfers:
            state.sweep()
    assert transfers.calls == {"as_tensor": 2, "numpy": 1}


@pytest.mark.parametrize("settings", MODELS.values(), ids=MODELS)
def test_the_ascent_is_numpys(settings, way):
    expected = list(islice(ascent(small_state(**settings)[0], tuple), 5))
    with tl.backend_context("pytorch"):
        found = list(islice(ascent(small_state(**settings)[0], tuple), 5))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("size", [1, 2, 3, 8, 13])
@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
def test_a_tridiagonal_matrix_against_the_dense_one(size, convert):
    rng = np.random.default_rng(0)
    diagonal, beside, right = rng.uniform(2, 3, size), rng.uniform(-1, 1, size - 1), rng.normal(size=(size, 2))
    dense = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
    matrix = tridiagonal.tridiagonal(convert(diagonal), convert(beside))
    np.testing.assert_allclose(matrix.solve(convert(right)), np.linalg.solve(dense, right))
    assert float(matrix.log_determinant) == pytest.approx(np.linalg.slogdet(dense)[1])
    for offset, band in enumerate(matrix.inverse_bands()):
        np.testing.assert_allclose(band, np.linalg.inv(dense).diagonal(offset))


def test_a_constant_leaves_the_device_with_its_array():
    with tl.backend_context("pytorch"):
        gc.collect()
        before, positions = len(device._constants), np.array([2, 0])
        assert device.take(torch.arange(3.0), positions).tolist() == [2, 0]
        assert len(device._constants) == before + 1
        del positions
        assert len(device._constants) == before
