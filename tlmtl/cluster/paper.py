"""Preparing a fit on Dask partitions: one pass for the labels, one for the scales, and one for the sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.core.moments import MomentSums, stacked
from tlmtl.core.observations import REFERENCE_SIZE, Observations
from tlmtl.core.sums import Sums
from tlmtl.data import Schema, merge_schemas, read_schema
from tlmtl.data.distinct import distinct_rows
from tlmtl.data.partitions import partitions, without_made_up_labels
from tlmtl.kernels import FeatureMap, KernelBasis, whitening
from tlmtl.lssvm.partitioned import PartitionSums, Summer, Survey, merge_moments
from tlmtl.lssvm.plan import MAX_FACTORISED_KERNEL, ProblemSizes, choose_plan
from tlmtl.lssvm.problem import (
    Problem,
    Setup,
    Space,
    basis_size,
    learn_basis,
    learn_scaling,
    learn_target,
    primal_solver,
)

_FAN_IN = 4


def partitioned_problem(
    X: Any, y: Any, sample_weight: Any, tasks: Any, setup: Setup, rank: int, rng: np.random.Generator
) -> tuple[Schema, Problem]:
    """The schema, and what `Problem.of` gives, without gathering the rows."""
    if setup.solver == "dual":
        raise ValueError(
            "solver='dual' needs all rows in one matrix. Use solver='auto', or call .compute() on X and y."
        )
    pieces = partitions(X, y, sample_weight)
    schema = _reduce(_map(partial(_schema_of, tasks=tasks), pieces), merge_schemas) or merge_schemas([])
    rows = _map(partial(_rows_of, schema), pieces)
    schema = without_made_up_labels(schema, X, y)
    pool = REFERENCE_SIZE if setup.kernel == "linear" else setup.landmark_pool
    survey = _reduce(_map(partial(Survey.of, sample_size=pool), rows), partial(_merge_surveys, sample_size=pool))
    summer = _summer(survey, setup, rng)

    n_inputs = len(survey.sample) if len(survey.sample) < pool else survey.n_inputs
    sizes = ProblemSizes(
        survey.n_rows, n_inputs, len(summer.tasks), summer.size, rank, exact_kernel=False, in_memory=False
    )
    plan = choose_plan(setup.solver, sizes)
    sums = _sums(rows, summer, sizes)
    solver = primal_solver(plan, summer.tasks, sums, setup)
    return schema, Problem(
        summer.space, plan, solver, summer.whitening, len(summer.tasks) * summer.size**2, survey.n_rows
    )


def _summer(survey: Survey, setup: Setup, rng: np.random.Generator) -> Summer:
    scaling, gamma = learn_scaling(survey.mean, survey.variance, setup)
    target_scaling, units = learn_target(survey.tasks, setup)
    sample = scaling.apply(survey.sample)
    basis, projection = learn_basis(sample, gamma, setup, rng), None
    if isinstance(basis, KernelBasis):
        if setup.n_landmarks is None and len(sample) > MAX_FACTORISED_KERNEL:
            raise ValueError(
                f"An exact kernel needs every distinct input on one machine, and there are over "
                f"{MAX_FACTORISED_KERNEL:,}. Set n_landmarks to 'auto' or a number, or call .compute() on X and y."
            )
        projection = whitening(tl.to_numpy(basis.evaluate(basis.centres)))[1]
    size = basis_size(basis, sample)
    shift = backend.to_numpy(FeatureMap.through(basis, projection, sample, size).at(slice(REFERENCE_SIZE))).mean(axis=0)
    space = Space(scaling, target_scaling, basis, survey.sample[:REFERENCE_SIZE], units)
    return Summer(space, projection, size, survey.scaled_tasks(space), shift)


def _sums(rows: list[Any], summer: Summer, sizes: ProblemSizes) -> Sums:
    import dask

    if sizes.moments_fit():
        by_task = _reduce(_map(summer.moments, rows), merge_moments, fan_in=2)
        return MomentSums.of(stacked(by_task.items(), sizes.tasks, sizes.features))
    what = f"The mean of {sizes.features:,} features in each of {sizes.tasks:,} tasks"
    backend.require_memory(8 * 6 * sizes.tasks * sizes.features, what, "Use fewer landmarks or features.")
    if _has_client():  # workers can spill the coded rows to disk; the local scheduler would hold them all
        rows = list(dask.persist(*rows))

    def total(question: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
        return np.asarray(_reduce(_map(summer.answer, rows, question, *arrays), sum))

    return PartitionSums(total, summer)


def _has_client() -> bool:
    from dask.base import get_scheduler

    return type(getattr(get_scheduler(), "__self__", None)).__name__ == "Client"


def _map(function: Callable[..., Any], pieces: list[Any], *arguments: Any) -> list[Any]:
    """Delay `function(piece, *arguments)` for each piece, under the caller's backend. None stands for no rows."""
    import dask

    # As one opaque node, the function and its arrays travel once to each worker and not once for each piece.
    job = dask.delayed(
        partial(_apply, backend.Placement.current(), function, arguments), name=None, pure=False, traverse=False
    )
    return [dask.delayed(_run)(job, piece) for piece in pieces]


def _run(job: Callable[[Any], Any], piece: Any) -> Any:
    return None if piece is None else job(piece)


def _apply(place: backend.Placement, function: Callable[..., Any], arguments: tuple[Any, ...], piece: Any) -> Any:
    return place.call(function, piece, *arguments)


def _reduce(results: list[Any], merge: Callable[[list[Any]], Any], fan_in: int = _FAN_IN) -> Any:
    """Merge delayed results up a fixed tree on the workers, so that the order of finishing changes nothing."""
    import dask

    while len(results) > 1:
        batches = (results[start : start + fan_in] for start in range(0, len(results), fan_in))
        results = [dask.delayed(_merge_present)(merge, *batch) for batch in batches]
    return results[0].compute()


def _merge_present(merge: Callable[[list[Any]], Any], *parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return backend.Placement().call(merge, present) if present else None


def _schema_of(piece: tuple[Any, Any, Any], tasks: Any) -> Schema | None:
    X, y, sample_weight = piece
    schema = read_schema(X, y, tasks=tasks, sample_weight=sample_weight) if np.size(y) else None
    return schema and replace(schema, group_labels=None)  # there may be one for every row


def _rows_of(schema: Schema, piece: tuple[Any, Any, Any]) -> Observations | None:
    return (schema.observations(*piece) or None) if np.size(piece[1]) else None


def _merge_surveys(parts: list[Survey], sample_size: int) -> Survey:
    # Distinct inputs come in an order that their values fix, so this is the sample that one table would give.
    inputs, _ = distinct_rows(np.concatenate([part.sample for part in parts]))
    return Survey.merged(parts, inputs[:sample_size].copy())
