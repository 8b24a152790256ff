"""Least-squares SVMs that ignore how tasks are labelled: independent, pooled, or tied to one common function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tlmtl.baselines.base import Baseline, BaselineFit
from tlmtl.baselines.task_ridges import TaskRidges
from tlmtl.core.observations import Observations
from tlmtl.kernels import KERNELS
from tlmtl.lssvm.problem import Setup, default_gamma
from tlmtl.parameters import check_flag, check_kernel, check_positive, generator
from tlmtl.selection.ranges import Range
from tlmtl.selection.splitters import task_numbers


class KernelBaseline(Baseline):
    C: float
    kernel: Any
    gamma: float | None
    n_landmarks: int | str | None
    random_state: Any

    def _check_parameters(self) -> None:
        check_positive("C", self.C)
        check_kernel(self.kernel, self.gamma, self.n_landmarks)

    def _prepare(self, rows: Observations) -> TaskRidges:
        setup = Setup(self.kernel, self.gamma, self.n_landmarks, self.scale)
        return TaskRidges(rows, setup, generator(self.random_state))

    def _kernel_axes(self, rows: Observations) -> dict[str, Range]:
        """Gammas start far apart: the error has a second valley if a narrow kernel can recall known records."""
        if not (isinstance(self.kernel, str) and self.kernel in KERNELS):
            return {"C": Range.powers(1, np.arange(-24, 17), seeds=(-10, -6, -2))}
        gamma = Range.powers(default_gamma(rows, self.scale), np.arange(-10, 11), seeds=(-4, 0, 4, 8))
        return {"gamma": gamma, "C": Range.powers(1, np.arange(-16, 17), seeds=(-4, 0, 4))}


class LSSVR(KernelBaseline):
    """One least-squares SVM for each task, or one for all: f_t(x) = v_tᵀφ(x) + b_t, minimising C/2 Σe² + ½‖v_t‖².

    A task without rows predicts a constant, from an additive fit of the other tasks' intercepts on their labels.

    Parameters
    ----------
    tasks, C, kernel, gamma, n_landmarks, scale, on_unseen
        As for `TensorLSSVR`.
    pooled : bool
        Ignore the labels: one function and one intercept serve all tasks.
    random_state : int, Generator, RandomState or None
        Seeds the landmarks.
    """

    def __init__(
        self,
        tasks: Any = None,
        *,
        C: float = 1.0,
        pooled: bool = False,
        kernel: Any = "rbf",
        gamma: float | None = None,
        n_landmarks: int | str | None = "auto",
        scale: bool = True,
        on_unseen: str = "warn",
        random_state: Any = None,
    ) -> None:
        self.tasks = tasks
        self.C = C
        self.pooled = pooled
        self.kernel = kernel
        self.gamma = gamma
        self.n_landmarks = n_landmarks
        self.scale = scale
        self.on_unseen = on_unseen
        self.random_state = random_state

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_flag("pooled", self.pooled)

    def _prepare(self, rows: Observations) -> TaskRidges:
        if self.pooled:
            rows = replace(rows, codes=np.zeros_like(rows.codes), shape=(1,) * len(rows.shape))
        return super()._prepare(rows)

    def _solve(self, problem: TaskRidges) -> BaselineFit:
        return BaselineFit(problem.solve(1 / float(self.C), None))

    def _search_space(self, rows: Observations) -> tuple[dict[str, Range], Callable[..., dict[str, float]]]:
        return self._kernel_axes(rows), dict


class MTLLSSVR(KernelBaseline):
    """Multitask least-squares SVM (MTL-LSSVM, Xu et al. 2014): f_t(x) = (w₀ + v_t)ᵀφ(x) + b_t.

    It minimises C/2 Σe² + ½‖w₀‖² + λ/(2T) Σ‖v_t‖² over the T tasks that have rows. That is one LS-SVM with the
    kernel k·(1 + (T/λ)[t = t′]), but its system is never formed. A task without rows has v_t = 0.

    Parameters
    ----------
    tasks, C, kernel, gamma, n_landmarks, scale, on_unseen
        As for `TensorLSSVR`.
    lam : float, optional
        λ: the larger, the more alike the tasks. By default T, which penalises w₀ and each v_t equally.
    random_state : int, Generator, RandomState or None
        Seeds the landmarks.
    """

    def __init__(
        self,
        tasks: Any = None,
        *,
        C: float = 1.0,
        lam: float | None = None,
        kernel: Any = "rbf",
        gamma: float | None = None,
        n_landmarks: int | str | None = "auto",
        scale: bool = True,
        on_unseen: str = "warn",
        random_state: Any = None,
    ) -> None:
        self.tasks = tasks
        self.C = C
        self.lam = lam
        self.kernel = kernel
        self.gamma = gamma
        self.n_landmarks = n_landmarks
        self.scale = scale
        self.on_unseen = on_unseen
        self.random_state = random_state

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.lam is not None:
            check_positive("lam", self.lam)

    def _solve(self, problem: TaskRidges) -> BaselineFit:
        coupling = 1.0 if self.lam is None else float(self.lam) / problem.n_tasks
        return BaselineFit(problem.solve(coupling / float(self.C), 1 / float(self.C)))

    def _search_space(self, rows: Observations) -> tuple[dict[str, Range], Callable[..., dict[str, float]]]:
        """C frees w₀ and C·T/λ frees the v_t. The best of each hardly depends on the other, so those are the axes."""
        axes, n_tasks = self._kernel_axes(rows), int(task_numbers(rows.codes).max()) + 1

        def parameters(C: float, own_C: float, **kernel: float) -> dict[str, float]:
            return {"C": C, "lam": n_tasks * C / own_C, **kernel}

        return axes | {"own_C": axes["C"]}, parameters
