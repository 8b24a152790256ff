"""A model's predictions for every task at each of some inputs, as sums of small matrix products.

A *mix* (r, n) first combines the n inputs into r rows: their average, or the differences between pairs. It is applied
before the products, so neither an average nor a difference ever needs the whole table.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from tlmtl.core.function import CPFunction
from tlmtl.core.grid import task_keys
from tlmtl.kernels import row_blocks

Mix: TypeAlias = scipy.sparse.csr_array
ByTask = Callable[[np.ndarray], np.ndarray]  # from tasks (T, N) to (T, D or 1, W)


class Product(NamedTuple):
    """Σ_w left[row, draw, w] · right[task, draw, w]. Either side may have one draw that stands for all."""

    name: str
    left: np.ndarray  # (r, D or 1, W)
    right: ByTask
    modes: tuple[int, ...]  # the dimensions that `right` depends on
    open_variance: ByTask | None = None  # of `right`, given the draw


class Surface:
    """The sum of some products, over r rows and any tasks. `exact` is one whose mean has no sampling error."""

    def __init__(self, products: Sequence[Product], n_rows: int, n_draws: int, exact: Surface | None = None) -> None:
        self.products, self.n_rows, self.n_draws, self._exact = products, n_rows, n_draws, exact
        self.cost = n_rows  # of one task, in evaluations of the products

    def mean(self, tasks: np.ndarray) -> np.ndarray:
        """The mean over the draws for tasks (T, N), as (r, T)."""
        if self._exact:
            return self._exact.mean(tasks)
        return self._sum(tasks, 1, lambda one, codes: _mean_product(one.left, one.right(codes)))[0]

    def draws(self, tasks: np.ndarray) -> np.ndarray:
        """(D, r, T)."""
        draws = self._sum(tasks, self.n_draws, lambda one, codes: _each_product(one.left, one.right(codes)))
        return draws + (self.mean(tasks) - draws.mean(axis=0)) if self._exact else draws

    def open_variance(self, tasks: np.ndarray) -> np.ndarray:
        """What the draws leave open, such as the effect of a combination of labels that had no rows: (r, T)."""

        def variance(one: Product, codes: np.ndarray) -> np.ndarray:
            return _mean_product(one.left**2, one.open_variance(codes)) if one.open_variance else np.zeros((1, 1, 1))

        return self._sum(tasks, 1, variance)[0]

    def only(self, name: str) -> Surface:
        products = [one for one in self.products if one.name == name]
        return Surface(products, self.n_rows, self.n_draws, self._exact and self._exact.only(name))

    def _sum(self, tasks: np.ndarray, depth: int, evaluate: Callable[[Product, np.ndarray], np.ndarray]) -> np.ndarray:
        total, shape = np.zeros((depth, self.n_rows, len(tasks))), tuple(tasks.max(axis=0, initial=0) + 2)
        for one in self.products:
            first = position = np.arange(len(tasks))
            if len(one.modes) < len(shape):
                keys = task_keys((tasks + 1) * np.isin(np.arange(len(shape)), one.modes), shape)
                first, position = np.unique(keys, return_index=True, return_inverse=True)[1:]
            values = total if first is position else np.zeros((depth, self.n_rows, len(first)))
            for block in row_blocks(len(first), self.n_draws * one.left.shape[2]):
                values[:, :, block] += evaluate(one, tasks[first[block]])
            if values is not total:
                total += values.take(position, axis=2)
        return total


def _mean_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.shape[1] != right.shape[1]:
        left, right = left.mean(axis=1, keepdims=True), right.mean(axis=1, keepdims=True)
    return np.asarray(left.reshape(len(left), -1) @ right.reshape(len(right), -1).T / left.shape[1])[None]


def _each_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(left.swapaxes(0, 1) @ np.ascontiguousarray(right.transpose(1, 2, 0), float))


def mixed(mix: Mix, values: np.ndarray) -> np.ndarray:
    """mix @ values, for values (n, …)."""
    return np.asarray(mix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def averages(n_sets: int, size: int) -> Mix:
    """The mean of each run of `size` inputs."""
    return Mix((np.full(n_sets * size, 1 / size), np.arange(n_sets * size), np.arange(n_sets + 1) * size))


def selection(rows: np.ndarray, n_inputs: int) -> Mix:
    return Mix((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), n_inputs))


def function_surface(function: CPFunction, inputs: np.ndarray, mix: Mix) -> Surface:
    """That of one CP function, which is its only draw."""
    modes, ones = tuple(range(len(function.factors))), mixed(mix, np.ones((len(inputs), 1, 1)))
    components = mixed(mix, function.components(inputs)[:, None])
    products = [
        Product("components", components, lambda codes: function.table(codes)[:, None], modes),
        Product("intercept", ones, lambda codes: function.intercepts.at(codes)[:, None, None], modes),
    ]
    return Surface(products, len(ones), 1)
