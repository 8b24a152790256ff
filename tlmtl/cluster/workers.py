"""Running work through joblib, under the caller's TensorLy backend."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from numbers import Integral
from typing import Any, TypeVar

from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from tlmtl.backend import Placement
from tlmtl.parameters import refuse

Result = TypeVar("Result")


def parallel_map(function: Callable[[Any], Result], items: Iterable[Any], n_jobs: int | None) -> Iterator[Result]:
    """Yield `function(item)` for each item, in order, from joblib's active backend: threads, processes or Dask.

    Workers take on the caller's TensorLy backend, torch device, warning filters and scikit-learn settings.
    """
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise refuse("n_jobs", n_jobs, "None, a number of workers, or -1 for one on each core")
    calls = [delayed(Placement.current().call)(function, item) for item in items]
    can_stream = get_active_backend()[0].supports_return_generator
    return iter(Parallel(n_jobs, return_as="generator" if can_stream else "list")(calls))
