"""Each source of sums against G_t and h_t formed row by row."""

import numpy as np
import pytest
import tensorly as tl
from synthetic import ragged

from tlmtl import backend as ops
from tlmtl.core.grid import FullGrid, SparseGrid, Tasks, task_keys
from tlmtl.core.moments import MomentSums, _groups, partial_moments, stacked
from tlmtl.core.observations import Observations
from tlmtl.core.sums import MergedCells, RowSums
from tlmtl.kernels import FeatureMap


def prepared(rows):
    tasks, task = Tasks.of_rows(rows.codes, rows.shape, rows.y, rows.weight)
    return tasks, task, MergedCells.of_rows(rows, tasks, task), FeatureMap(rows.inputs, rows.inputs.shape[1])


def by_hand(rows, task, n_tasks):
    size = rows.inputs.shape[1]
    G, h, means = np.zeros((n_tasks, size, size)), np.zeros((n_tasks, size)), np.zeros((n_tasks, size))
    for t in np.unique(task):
        x, y, w = rows.inputs[rows.record[task == t]], rows.y[task == t], rows.weight[task == t]
        means[t] = np.average(x, axis=0, weights=w)
        G[t] = (x - means[t]).T @ np.diag(w) @ (x - means[t])
        h[t] = (x - means[t]).T @ (w * (y - np.average(y, weights=w)))
    return G, h, means


@pytest.mark.parametrize("source", ["rows", "moments"])
def test_sums_match_a_dense_computation(backend, source):
    rng = np.random.default_rng(0)
    data = ragged((3, 3), n_rows=90, n_tasks=14)
    data.inputs += 1000
    rows = data.observations(rng.uniform(0.5, 2, 90))
    tasks, task, cells, features = prepared(rows)
    if source == "rows":
        sums = RowSums.of(features, cells, tasks)
    else:
        sums = MomentSums.of(stacked(partial_moments(features, cells), len(tasks), 3))
    G, h, means = by_hand(rows, task, len(tasks))
    u, L = rng.normal(size=(len(tasks), 2)), rng.normal(size=(3, 2))
    table, shared = ops.tensor(u), ops.tensor(L)
    projection = sums.project(shared)
    seen = tasks.weight > 0
    for found, expected in [
        (sums.right_side(table), h.T @ u),
        (sums.crosses(shared), h @ L),
        (sums.product(sums.curvature(table), shared), np.einsum("tij,jl,tl,tk->ik", G, L, u, u)),
        (sums.matrix(table), sum(np.kron(np.outer(v, v), g) for v, g in zip(u, G, strict=True))),
        (sums.covariance(), G.sum(0)),
        (projection.grams, L.T @ G @ L),
        (projection.crosses, h @ L),
    ]:
        assert tl.is_tensor(found)
        np.testing.assert_allclose(tl.to_numpy(found), expected, atol=1e-9)
    np.testing.assert_allclose(tl.to_numpy(projection.means)[seen], (means @ L)[seen])


def test_tasks_that_share_inputs_share_the_work_of_their_moments():
    rng = np.random.default_rng(0)
    record, label = np.nonzero(rng.uniform(size=(600, 3)) < 0.9)
    record = np.unique(record, return_inverse=True)[1]
    weight = np.where(rng.uniform(size=len(record)) < 0.05, 3.0, 1.0 + record % 2)
    inputs = rng.normal(size=(record.max() + 1, 4))
    rows = Observations(inputs, record, label[:, None], (3,), rng.normal(size=len(record)), weight)
    _, task, cells, features = prepared(rows)
    assert sum(len(group.records) for group in _groups(cells)) < 0.7 * len(rows)
    sums = MomentSums.of(stacked(partial_moments(features, cells), 3, 4))
    for found, expected in zip(sums, by_hand(rows, task, 3), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(("n_tasks", "kind"), [(60, FullGrid), (5, SparseGrid)])
def test_grids_multiply_factors_and_add_by_label(backend, n_tasks, kind):
    data = ragged((4, 3), n_tasks=n_tasks)
    tasks = prepared(data.observations())[0]
    grid = tasks.grid()
    expected = data.start[0][tasks.codes[:, 0]] * data.start[1][tasks.codes[:, 1]]
    table = grid.table(tuple(map(ops.tensor, data.start)))
    assert isinstance(grid, kind)
    np.testing.assert_allclose(tl.to_numpy(table), expected)
    totals = [expected[tasks.codes[:, 1] == label].sum(0) for label in range(3)]
    np.testing.assert_allclose(tl.to_numpy(grid.sum_by_label(table, data.shape, 1)), totals)


def test_keys_sort_in_c_order_on_a_grid_too_large_to_number():
    codes = np.random.default_rng(0).integers(10**5, size=(50, 5))
    assert (np.argsort(task_keys(codes, (10**5,) * 5)) == np.lexsort(codes.T[::-1])).all()
