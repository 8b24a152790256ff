"""The table, the normal equations, CP least squares and the unseen label, each against a dense computation."""

import numpy as np
import pytest
import tensorly as tl

from tlmtl.backend import tensor
from tlmtl.core.equations import NormalEquations, label_equations
from tlmtl.core.grid import FullGrid, SparseGrid, grid_of
from tlmtl.core.table import all_codes, congruence, full_table, gathered_table, table_products
from tlmtl.core.unseen import task_shares
from tlmtl.kernels import Scaling

RANK = 3


def random_factors(shape, *trailing, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(size, *trailing)) for size in shape]


def slow_table(factors, codes, without=None):
    table = np.ones((len(codes), *factors[0].shape[1:]))
    for row, task in zip(table, codes, strict=True):
        for mode, label in enumerate(task):
            row *= 1 if mode == without else factors[mode][label]
    return table


@pytest.mark.parametrize("on_backend", [True, False])
@pytest.mark.parametrize("draws", [(), (2,)])
@pytest.mark.parametrize("step", [1, 2], ids=["full", "sparse"])
@pytest.mark.parametrize("shape", [(4,), (3, 2, 4)])
def test_a_grid_gives_the_table_and_each_labels_regression(backend, shape, step, draws, on_backend):
    codes, factors, rng = all_codes(shape)[::step], random_factors(shape, *draws, RANK), np.random.default_rng(1)
    grid, place = grid_of(codes, shape, on_backend=on_backend), tensor if on_backend else np.asarray
    assert isinstance(grid, FullGrid if step == 1 else SparseGrid)
    task = rng.integers(len(codes), size=60)
    latent, y, weight = rng.normal(size=(60, *draws, RANK)), rng.normal(size=(60, *draws)), rng.random((60, *draws))
    by_task = NormalEquations.of_rows(latent, y, weight, task, len(codes))
    placed = [place(factor) for factor in factors]
    np.testing.assert_allclose(grid.table(placed), slow_table(factors, codes))

    mode = len(shape) // 2
    others = slow_table(factors, codes, mode)
    np.testing.assert_allclose(grid.table(placed, without=mode), others)
    solved = label_equations(grid, *map(place, by_task), placed, mode).solve(0.3)
    assert type(solved) is type(placed[0])
    z, is_own = latent * others[task], np.eye(shape[mode])[codes[task, mode]]
    grams = np.einsum("ml,m...,m...j,m...k->l...jk", is_own, weight, z, z)
    crosses = np.einsum("ml,m...,m...k->l...k", is_own, weight * y, z)
    np.testing.assert_allclose(solved, np.linalg.solve(grams + 0.3 * np.eye(RANK), crosses[..., None])[..., 0])


def test_a_full_grid_goes_through_khatri_rao(monkeypatch):
    monkeypatch.setattr(tl.tenalg, "khatri_rao", lambda matrices: np.full((6, RANK), 7.0))
    assert (full_table(random_factors((2, 3), RANK)) == 7).all()


def test_no_tasks_give_an_empty_table():
    assert gathered_table(random_factors((2, 3), RANK), np.zeros((2, 0), int)).shape == (0, RANK)


def test_products_and_congruence_are_those_of_the_tables():
    left, right = random_factors((3, 4), RANK), random_factors((3, 4), 2, seed=1)
    right[0][:, 1] = 0
    one, two = full_table(left), full_table(right)
    np.testing.assert_allclose(table_products(left, right), one.T @ two)
    cosines = one.T @ two[:, 0] / np.linalg.norm(one, axis=0) / np.linalg.norm(two[:, 0])
    np.testing.assert_allclose(congruence(left, right), np.column_stack([cosines, np.zeros(RANK)]))


@pytest.mark.parametrize("n_held", [0, 7, 24])
def test_an_unseen_label_gets_the_mean_over_its_dimension(n_held):
    shape, rng = (3, 2, 4), np.random.default_rng(0)
    held, values, dense = rng.permutation(all_codes(shape))[:n_held], rng.normal(size=n_held), np.zeros(shape)
    dense[tuple(held.T)] = values
    codes = all_codes([size + 1 for size in shape]) - 1
    shares, slot = task_shares(held, shape, codes)
    expected = [dense[tuple(slice(None) if code < 0 else code for code in task)].mean() for task in codes]
    np.testing.assert_allclose((shares @ values)[slot], expected, atol=1e-15)


def test_scaling_leaves_out_missing_values():
    values = np.array([[1, 5, np.nan, 1], [3, np.nan, np.nan, 2], [np.nan, 5, np.nan, 2]])
    scaling = Scaling.of(values, np.array([1.0, 1.0, 2.0]))
    np.testing.assert_allclose(scaling.offset, [2, 5, 0, 1.75])
    np.testing.assert_allclose(scaling.spread, [1, 0, 0, 0.1875**0.5])
