"""Multilinear multitask learning (Romera-Paredes et al. 2013): linear tasks whose weights form a low-rank tensor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tlmtl import backend
from tlmtl.baselines.base import Baseline, BaselineFit
from tlmtl.baselines.function import TaskFunctions
from tlmtl.baselines.multilinear import TraceNormSolver, Tucker, fit_tucker
from tlmtl.core.grid import task_keys
from tlmtl.core.intercepts import Intercepts
from tlmtl.core.moments import MomentSums
from tlmtl.core.observations import Observations
from tlmtl.core.table import all_codes
from tlmtl.lssvm.problem import Setup, Space, learn_space
from tlmtl.parameters import check_count, check_positive, generator
from tlmtl.selection.ranges import Range


@dataclass(frozen=True)
class GridMoments:
    """The uncentred moments of [x, 1] and y in every task of the grid, whether or not it has rows."""

    space: Space
    shape: tuple[int, ...]
    moments: MomentSums
    sum_squares: float  # Σ w y²

    @classmethod
    def of(cls, rows: Observations, scale: bool) -> GridMoments:
        space, rows = learn_space(rows, Setup("linear", scale=scale), generator(0))
        inputs, task = np.column_stack([rows.inputs, np.ones(len(rows.inputs))]), task_keys(rows.codes, rows.shape)
        n_tasks, width = math.prod(rows.shape), inputs.shape[1]
        grams, targets = np.zeros((n_tasks, width, width)), np.zeros((n_tasks, width))
        for index, members in pd.Series(task).groupby(task).indices.items():
            values = inputs[rows.record[members]]
            weighted = rows.weight[members] * values.T
            grams[index], targets[index] = weighted @ values, weighted @ rows.y[members]
        moments = MomentSums(*map(backend.tensor, (grams, targets, np.zeros_like(targets))))
        return cls(space, rows.shape, moments, float(rows.weight @ rows.y**2))

    @cached_property
    def trace_norm_solver(self) -> TraceNormSolver:
        return TraceNormSolver(self.moments, self.shape)

    def solution(self, weights: backend.Tensor, n_iter: int, converged: bool) -> BaselineFit:
        space, shape = self.space, self.shape
        codes = all_codes(shape)
        own = backend.to_numpy(weights).reshape(len(codes), -1) * space.target_spread
        level = Intercepts(float(space.target_scaling.offset[0]), tuple(map(np.zeros, shape)), codes[:1], np.zeros(1))
        function = TaskFunctions(space.scaling, space.basis, np.zeros(own.shape[1]), own, codes, shape, level)
        return BaselineFit(function, n_iter, converged)


class MultilinearBaseline(Baseline):
    alpha: float | None
    max_iter: int
    tol: float

    def _default_alpha(self, sum_squares: float, n_dimensions: int) -> float:
        raise NotImplementedError

    def _working_size(self, shape: tuple[int, ...]) -> int:
        """How many numbers the solver holds beside the moments, for W of this shape."""
        raise NotImplementedError

    def _check_parameters(self) -> None:
        if self.alpha is not None:
            check_positive("alpha", self.alpha)
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol, or_zero=True)

    def _prepare(self, rows: Observations) -> GridMoments:
        n_tasks, width = math.prod(rows.shape), rows.inputs.shape[1] + 1
        n_bytes = 8 * n_tasks * (3 * width**2 + 100) + 8 * self._working_size((*rows.shape, width))
        what = f"{type(self).__name__}, with {width:,} weights for each of {n_tasks:,} combinations of labels,"
        backend.require_memory(n_bytes, what, "Use TensorLSSVR, which never builds the grid.")
        with backend.threads_for(0):
            return GridMoments.of(rows, self.scale)

    def _alpha(self, problem: GridMoments) -> float:
        default = self._default_alpha(problem.sum_squares or 1.0, len(problem.shape))
        return float(default if self.alpha is None else self.alpha)

    def _search_space(self, rows: Observations) -> tuple[dict[str, Range], Callable[..., dict[str, float]]]:
        """Romera-Paredes et al.'s range of 10⁻³ to 10⁶."""
        usual = round(math.log2(self._default_alpha(rows.weight.sum(), len(rows.shape))))
        return {"alpha": Range.powers(1, np.arange(-10, 21), seeds=[min(max(usual, -10), 20)])}, dict


class ConvexMLMTL(MultilinearBaseline):
    """Convex multilinear multitask learning (MLMTL-C): f_t(x) = w_tᵀ [x, 1].

    The w_t of all combinations of labels form a tensor W. ADMM minimises Σe² + α Σₙ ‖W₍ₙ₎‖_tr, the sum running over
    all its unfoldings, that of the features included.

    Parameters
    ----------
    tasks, scale, on_unseen
        As for `TensorLSSVR`.
    alpha : float, optional
        α. By default √(Σy²) over the number of unfoldings, about the level at which noise is cut off.
    max_iter : int
        The most iterations.
    tol : float
        Stop once both relative residuals fall below this.

    Attributes
    ----------
    n_iter_ : int
    """

    def __init__(
        self,
        tasks: Any = None,
        *,
        alpha: float | None = None,
        max_iter: int = 2000,
        tol: float = 1e-4,
        scale: bool = True,
        on_unseen: str = "warn",
    ) -> None:
        self.tasks = tasks
        self.alpha = alpha
        self.max_iter = max_iter
        self.tol = tol
        self.scale = scale
        self.on_unseen = on_unseen

    def _default_alpha(self, sum_squares: float, n_dimensions: int) -> float:
        return math.sqrt(sum_squares) / (n_dimensions + 1)

    def _working_size(self, shape: tuple[int, ...]) -> int:
        return 8 * len(shape) * math.prod(shape)

    def _solve(self, problem: GridMoments) -> BaselineFit:
        with backend.threads_for(math.prod(problem.moments.targets.shape)):
            outcome = problem.trace_norm_solver.solve(self._alpha(problem), self.max_iter, self.tol)
        return problem.solution(*outcome)


class NonConvexMLMTL(MultilinearBaseline):
    """Non-convex multilinear multitask learning (MLMTL-NC): f_t(x) = w_tᵀ [x, 1].

    The w_t form a tensor in Tucker form. The fit minimises Σe² + α (‖core‖² + Σ‖factor‖²) from one random start, by
    solving a ridge problem for each block in turn.

    Parameters
    ----------
    tasks, scale, on_unseen
        As for `TensorLSSVR`.
    rank : int or list of int
        The Tucker ranks: of the features, then of each task dimension. Each is cut to the size of its mode.
    alpha : float, optional
        α. By default a quarter of √(Σy²). Too large a value shrinks all weights to zero.
    max_iter : int
        The most sweeps.
    tol : float
        Stop once a sweep lowers the objective by less than this share.
    random_state : int, Generator, RandomState or None
        Seeds the start.

    Attributes
    ----------
    n_iter_ : int
    """

    def __init__(
        self,
        tasks: Any = None,
        *,
        rank: int | Sequence[int] = 10,
        alpha: float | None = None,
        max_iter: int = 500,
        tol: float = 1e-4,
        scale: bool = True,
        on_unseen: str = "warn",
        random_state: Any = None,
    ) -> None:
        self.tasks = tasks
        self.rank = rank
        self.alpha = alpha
        self.max_iter = max_iter
        self.tol = tol
        self.scale = scale
        self.on_unseen = on_unseen
        self.random_state = random_state

    def _check_parameters(self) -> None:
        super()._check_parameters()
        for rank in self.rank if isinstance(self.rank, list | tuple) else [self.rank]:
            check_count("rank", rank)

    def _default_alpha(self, sum_squares: float, n_dimensions: int) -> float:
        return math.sqrt(sum_squares) / 4

    def _ranks(self, shape: tuple[int, ...]) -> list[int]:
        """The ranks for W of this shape, whose last mode is the features."""
        ranks = list(self.rank) if isinstance(self.rank, Sequence) else [self.rank] * len(shape)
        if len(ranks) != len(shape):
            raise ValueError(f"rank lists {len(ranks)} values; give one for the features and each task dimension.")
        return [min(int(rank), size) for rank, size in zip([*ranks[1:], ranks[0]], shape, strict=True)]

    def _working_size(self, shape: tuple[int, ...]) -> int:
        *task_ranks, rank = self._ranks(shape)
        width = math.prod(task_ranks)
        return 2 * math.prod(shape[:-1]) * width**2 + 4 * (rank * max(width, shape[-1])) ** 2

    def _solve(self, problem: GridMoments) -> BaselineFit:
        alpha, rng = self._alpha(problem), generator(self.random_state)
        shape = (*problem.shape, problem.moments.targets.shape[1])
        ranks = self._ranks(shape)
        factors = tuple(backend.tensor(rng.standard_normal(size)) for size in zip(shape, ranks, strict=True))
        start = Tucker(backend.tensor(np.zeros(ranks)), factors)
        with backend.threads_for(self._working_size(shape) / 4):
            outcome = fit_tucker(problem.moments, problem.sum_squares, start, alpha, self.max_iter, self.tol)
        return problem.solution(*outcome)
