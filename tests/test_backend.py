import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
from threadpoolctl import threadpool_info, threadpool_limits

from tlmtl import backend as ops
from tlmtl.cluster.workers import parallel_map
from tlmtl.datasets import make_simulation


def test_solves_and_sparse_products_match_numpy(backend):
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(5, 8)), rng.normal(size=(5, 2))
    matrix, holed = root @ root.T, root.T * (root.T > 0.5)
    solution = ops.cholesky_solve(ops.cholesky(ops.tensor(matrix)), ops.tensor(right))
    np.testing.assert_allclose(tl.to_numpy(solution), np.linalg.solve(matrix, right))
    product = ops.sparse(scipy.sparse.csr_array(holed)) @ ops.tensor(right)
    np.testing.assert_allclose(tl.to_numpy(product), holed @ right)


@pytest.mark.parametrize(("count", "size"), [(1, 1), (70, 1), (1, 9), (64, 2), (131, 5)])
def test_inverse_cholesky_factors_match_lapacks_in_any_units(backend, count, size):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(count, size, 2 * size)) * 10.0 ** rng.integers(-3, 4, (count, size, 1))
    matrices = roots @ roots.mT
    found = tl.to_numpy(ops.inverse_cholesky(ops.tensor(matrices)))
    factors = np.linalg.cholesky(matrices)
    np.testing.assert_allclose(found @ factors, np.eye(size) + 0 * found, atol=1e-8)


def test_the_inverse_factor_of_an_indefinite_matrix_is_nan_and_no_error(backend):
    matrices = np.array([4 * np.eye(2), [[1, 2], [2, 1]], 4 * np.eye(2)])
    found = tl.to_numpy(ops.inverse_cholesky(ops.tensor(matrices)))
    assert np.isnan(found[1]).any()


def test_failed_solves_are_not_finite_on_any_backend(backend):
    right = ops.tensor(np.array([[1.0], [2.0]]))
    assert not np.isfinite(tl.to_numpy(ops.solve(ops.tensor(np.ones((2, 2))), right))).any()
    assert np.isnan(tl.to_numpy(ops.cholesky_solve(ops.cholesky(ops.tensor(-np.eye(2))), right))).all()


def test_a_thread_limit_holds_until_the_outermost_block_ends():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if "openblas" in pool["internal_api"]]

    with threadpool_limits(2):
        before = counts()
        with ops.threads_for(1):
            with ops.threads_for(1):
                pass
            during = counts()
        assert counts() == before
        assert sum(during) < sum(before) or not before


def test_limits_are_lifted_when_threads_overlap_and_the_first_leaves_first():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        before, first, second = counts(), ops.threads_for(1), ops.threads_for(1)
        first.__enter__(), other.submit(second.__enter__).result()
        first.__exit__(None, None, None), other.submit(second.__exit__, None, None, None).result()
        assert counts() == before


def test_one_threads_backend_stays_in_that_thread():
    pytest.importorskip("torch")

    def in_a_new_thread(function):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function).result()

    before = in_a_new_thread(tl.get_backend)
    in_a_new_thread(lambda: (tl.set_backend("pytorch", local_threadsafe=True), make_simulation(shape=(2, 2))))
    assert in_a_new_thread(tl.get_backend) == before


def test_workers_keep_the_jax_device_and_ask_for_full_precision():
    pytest.importorskip("jax")
    script = """
import pickle, jax, tensorly as tl
from concurrent.futures import ThreadPoolExecutor
from tlmtl.backend import Placement
jax.config.update("jax_num_cpu_devices", 2)
with tl.backend_context("jax"), jax.default_device(jax.devices("cpu")[1]), ThreadPoolExecutor(1) as pool:
    call, ones = pickle.loads(pickle.dumps(Placement.current())).call, jax.numpy.ones((2, 2), "float32")
    assert pool.submit(call, lambda: jax.numpy.zeros(1).device.id).result() == 1
    assert "HIGHEST" in str(pool.submit(call, jax.make_jaxpr(jax.numpy.matmul), ones, ones).result())
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_workers_keep_the_torch_device():
    torch = pytest.importorskip("torch")
    with ops.Placement("pytorch").in_this_thread(), torch.device("meta"), joblib.parallel_config(backend="threading"):
        assert set(parallel_map(lambda _: ops.tensor(np.ones(1)).device.type, [0, 1], 2)) == {"meta"}


def test_blocks_in_threads_keep_their_order_the_backend_and_the_handling_of_errors(backend):
    def seen(block):
        return block, tl.get_backend(), np.geterr()["over"], threading.current_thread() is threading.main_thread()

    with threadpool_limits(2), np.errstate(over="ignore"):
        pools = threadpool_info()
        assert ops.in_threads(seen, range(20)) == [(block, backend, "ignore", False) for block in range(20)]
        with pytest.raises(ZeroDivisionError):
            ops.in_threads(lambda block: 1 / (block - 5), range(20))
        assert threadpool_info() == pools
    with threadpool_limits(1):
        assert all(is_main for *_, is_main in ops.in_threads(seen, range(20)))


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
def test_threads_take_turns_at_jax(backend):
    running, overlaps = [], []

    @ops.compiled
    def traced(values):
        running.append(values)
        time.sleep(0.02)
        overlaps.append(len(running))
        return running.pop()

    with threadpool_limits(2):
        ops.in_threads(lambda size: traced(ops.tensor(np.ones(size))), range(1, 9))
    assert overlaps == [1] * 8
