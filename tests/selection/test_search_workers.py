import joblib
import pytest
import tensorly as tl
import xarray as xr
from synthetic import ragged

from tlmtl import TensorLSSVRCV
from tlmtl.cluster.workers import parallel_map

pytestmark = pytest.mark.filterwarnings("ignore:The best candidate lies on an edge")


def results(n_jobs=None):
    data = ragged(n_rows=90, n_inputs=10)
    model = TensorLSSVRCV(data.tasks, rank=2, C=[1, 3], gamma=[0.2, 0.4], cv=2, n_jobs=n_jobs, random_state=0)
    return model.fit(data.table(), data.y).cv_results_


@pytest.fixture(params=["threading", "loky", "dask"])
def workers(request):
    if request.param == "dask":
        request.getfixturevalue("dask_client")
    with joblib.parallel_config(backend=request.param):
        yield


def test_workers_do_not_change_the_result(workers):
    xr.testing.assert_allclose(results(n_jobs=2), results(n_jobs=1))


def test_a_backend_that_cannot_stream_its_results_gives_them_at_the_end():
    with joblib.parallel_config(backend="multiprocessing"):
        assert list(parallel_map(abs, [-2, 1, -3], None)) == [2, 1, 3]


def test_workers_keep_a_backend_that_only_the_calling_thread_chose(workers):
    pytest.importorskip("jax")

    def backends():
        return list(parallel_map(lambda item: (item, tl.get_backend()), range(3), 2))

    with tl.backend_context("jax", local_threadsafe=True):
        assert backends() == [(0, "jax"), (1, "jax"), (2, "jax")]
    assert backends() == [(0, "numpy"), (1, "numpy"), (2, "numpy")]


def test_backends_agree(backend):
    found = results()
    with tl.backend_context("numpy"):
        xr.testing.assert_allclose(found, results(), rtol=1e-5)
