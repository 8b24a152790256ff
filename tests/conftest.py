import os
from pathlib import Path

import pytest
import tensorly as tl

BACKEND_MODULES = {"numpy": "numpy", "pytorch": "torch", "jax": "jax"}


def pytest_configure(config):
    """Parallel workers inherit this, and would otherwise each thread BLAS over all the cores."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(params=list(BACKEND_MODULES))
def backend(request):
    """Run the test once under each backend. CI must have all three."""
    if not os.environ.get("TLMTL_REQUIRE_BACKENDS"):
        pytest.importorskip(BACKEND_MODULES[request.param])
    with tl.backend_context(request.param):
        yield request.param


@pytest.fixture
def real_data():
    """The folder of real data sets; the test is skipped without it."""
    folder = os.environ.get("TLMTL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set TLMTL_DATA to the folder of real data sets")
    return Path(folder)


@pytest.fixture(scope="module")
def dask_client():
    """An active client on two single-threaded worker processes, listening on loopback only."""
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        yield client


def pytest_make_parametrize_id(val, argname):
    """Name raw bytes by their argument: an archive holds its time, and parallel workers must agree on test ids."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture
def off_screen():
    """No figure is open before the test or after it, and none opens a window."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    pyplot.close("all")
    yield
    pyplot.close("all")
