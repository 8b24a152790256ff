"""Preparing a fit on Dask partitions: one pass for the labels, one for the scales, and one for the sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.cluster.partitions import Partitions, as_given, coded_partitions
from tlmtl.core.moments import MomentSums, stacked
from tlmtl.core.observations import REFERENCE_SIZE, Observations
from tlmtl.core.sums import Sums
from tlmtl.data import Schema
from tlmtl.data.distinct import distinct_rows
from tlmtl.data.layout import DataLayout
from tlmtl.data.schema import learn_schema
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


def partitioned_problem(
    X: Any, y: Any, sample_weight: Any, tasks: Any, setup: Setup, rank: int, rng: np.random.Generator
) -> tuple[Schema, Problem]:
    """The schema, and what `Problem.of` gives, without gathering the rows."""
    if setup.solver == "dual":
        raise ValueError(
            "solver='dual' needs all rows in one matrix. Use solver='auto', or call .compute() on X and y."
        )
    given = {"X": X, "y": y, "sample_weight": sample_weight}
    schema, rows = coded_partitions(given, tasks, as_given, _without_groups)
    pool = REFERENCE_SIZE if setup.kernel == "linear" else setup.landmark_pool
    survey = rows.total(partial(Survey.of, sample_size=pool), partial(_merge_surveys, sample_size=pool))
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


def _sums(rows: Partitions, summer: Summer, sizes: ProblemSizes) -> Sums:
    if sizes.moments_fit():
        by_task = rows.total(summer.moments, merge_moments, fan_in=2)
        return MomentSums.of(stacked(by_task.items(), sizes.tasks, sizes.features))
    what = f"The mean of {sizes.features:,} features in each of {sizes.tasks:,} tasks"
    backend.require_memory(8 * 6 * sizes.tasks * sizes.features, what, "Use fewer landmarks or features.")
    rows = rows.persisted()

    def total(question: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
        return np.asarray(rows.total(partial(_answer, summer, question, arrays), sum))

    return PartitionSums(total, summer)


def _answer(summer: Summer, question: Callable[..., Any], arrays: tuple[np.ndarray, ...], rows: Observations) -> Any:
    return summer.answer(rows, question, *arrays)


def _without_groups(layout: DataLayout) -> Schema:
    return replace(learn_schema(layout), group_labels=None)  # there may be one for every row


def _merge_surveys(parts: list[Survey], sample_size: int) -> Survey:
    # Distinct inputs come in an order that their values fix, so this is the sample that one table would give.
    inputs, _ = distinct_rows(np.concatenate([part.sample for part in parts]))
    return Survey.merged(parts, inputs[:sample_size].copy())
