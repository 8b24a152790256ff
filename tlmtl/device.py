"""The arrays of a Bayesian sweep: tensors on pytorch's device, or else NumPy's.

A sweep uploads what it starts from, computes with the functions that both libraries have, and downloads its results.
jax would compile each of its thousands of operations anew for every shape, so there only the solves and the largest
products leave NumPy.
"""

from __future__ import annotations

import math
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse

from tlmtl import backend
from tlmtl.backend import Tensor

Tree = TypeVar("Tree")  # an array, or lists, tuples and dictionaries of trees, among which anything else stays as it is

_constants: dict[tuple[int, str], Tensor] = {}


def library(values: Tensor) -> Any:
    """The module that these values belong to."""
    return np if isinstance(values, np.ndarray) else sys.modules[type(values).__module__.partition(".")[0]]


def resident(array: np.ndarray) -> Tensor:
    """One large array, of the same precision. It may share memory."""
    return backend.tensor(array, array.dtype.type) if _is_in_use() else array


def upload(tree: Tree) -> Tree:
    """All its arrays in one transfer, in double precision."""
    if not _is_in_use():
        return tree
    return _moved(tree, np.ndarray, lambda arrays: backend.tensor(np.concatenate(arrays)))


def download(tree: Tree) -> Tree:
    """The same the other way."""
    if not _is_in_use():
        return tree
    kind = backend.tensor_type()
    return _moved(tree, kind, lambda tensors: backend.as_numpy(library(tensors[0]).concatenate(tensors)))


def constant(array: Any, like: Tensor) -> Tensor:
    """A dense or sparse array that never changes, on the device of `like`. Its copy is kept as long as it lives."""
    if isinstance(like, np.ndarray):
        return array
    if (key := (id(array), str(like.device))) not in _constants:
        own = array.copy()  # a tensor that shared its memory would keep it alive
        _constants[key] = backend.sparse(own) if scipy.sparse.issparse(own) else backend.tensor(own, own.dtype.type)
        weakref.finalize(array, _constants.pop, key, None)
    return _constants[key]


def take(values: Tensor, positions: np.ndarray, axis: int = 0) -> Tensor:
    """At constant positions along one axis."""
    if isinstance(values, np.ndarray):
        return values.take(positions, axis)
    return values.index_select(axis, constant(positions, values))


def zeros(like: Tensor, *shape: int) -> Tensor:
    return library(like).zeros(shape, dtype=like.dtype, device=like.device)


def diagonals(matrices: Tensor) -> Tensor:
    """A view (…, W) that may be written to."""
    return np.einsum("...ii->...i", matrices) if isinstance(matrices, np.ndarray) else matrices.diagonal(0, -2, -1)


def inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of positive definite matrices (…, W, W): their inverses, and the sum of their own log determinants."""
    roots = backend.inverse_cholesky(matrices.reshape(math.prod(matrices.shape[:-2]), *matrices.shape[-2:]))
    return (roots.mT @ roots).reshape(matrices.shape), -2 * library(roots).log(diagonals(roots)).sum()


def _is_in_use() -> bool:
    return backend.name() == "pytorch"


def _moved(tree: Tree, kind: type, move: Callable[[list[Any]], Any]) -> Tree:
    leaves: list[Any] = []
    _mapped(tree, kind, leaves.append)

    def parts() -> Iterator[Any]:
        flat, end = move([leaf.ravel() for leaf in leaves]), 0
        for leaf in leaves:
            yield flat[end : (end := end + math.prod(leaf.shape))].reshape(tuple(leaf.shape))

    moved = parts()
    return cast(Tree, _mapped(tree, kind, lambda _: next(moved)))


def _mapped(tree: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {key: _mapped(one, kind, change) for key, one in tree.items()}
    if isinstance(tree, list | tuple):
        return getattr(tree, "_make", type(tree))([_mapped(one, kind, change) for one in tree])
    return change(tree) if isinstance(tree, kind) else tree
