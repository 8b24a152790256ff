"""What the tensor estimators share: a fitted CP function, shown in the user's labels and units."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from tensorly.cp_tensor import CPTensor

from tlmtl import backend
from tlmtl.core.function import CPFunction
from tlmtl.core.observations import Observations
from tlmtl.data import QueryCells, Schema, labelled
from tlmtl.data.labels import lookup, type_hint, warn
from tlmtl.data.layout import DataLayout
from tlmtl.estimators.base import BLOCK_CELLS, LabelledEstimator, LabelledRegressor
from tlmtl.estimators.saving import save
from tlmtl.kernels import KernelBasis, LinearBasis
from tlmtl.lssvm.extension import count_new, extend, new_labels
from tlmtl.parameters import check_positive
from tlmtl.summary.response import Response
from tlmtl.summary.screen import summary_of
from tlmtl.text import unused_name


class TensorEstimator(LabelledEstimator):
    """The state is NumPy alone. Labelled attributes are built when asked for, and are the caller's to change."""

    _function: CPFunction
    history_: xr.Dataset
    n_iter_: int
    n_samples_fit_: int
    solver_: str

    def save(self, path: str | os.PathLike[str], metadata: Mapping[str, Any] | None = None) -> None:
        """Write the fitted model to one netCDF file, which `tlmtl.load` reads and plain xarray opens.

        The file holds no code, so a callable kernel is refused. If the save fails, an earlier file stays whole.

        Parameters
        ----------
        path : str or Path
            By custom it ends in ".nc".
        metadata : dict, optional
            Plain values to keep with the model. The loaded model has them as `metadata_`, and saves them again.
        """
        save(self, path, metadata)

    def summary(self) -> str:
        """One screen on the fit: the data's size, the terms, the rank, the leading features, the noise and convergence.

        It ends with what was found, in plain sentences. Print it, or let a notebook show it as tables.
        """
        return summary_of(self)

    def add_tasks(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn new labels, of any dimensions, from their rows alone. No prediction for known labels moves.

        The shared factor and the known labels' rows stay fixed. The new rows and intercepts minimise the fit's
        objective. Each task's intercept is free, so its first row says nothing about its weights.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`. Rows whose labels are all known are left out, with a warning.
        """
        schema, rows = self._read_more(X, y, sample_weight)
        rows, positions = self._with_new_labels(schema, rows)
        solved: Any = getattr(self, "best_estimator_", self)  # a search keeps its C there, and the same state
        check_positive("C", solved.C)
        with backend.threads_for(rows.inputs.size), np.errstate(all="ignore"):
            function = extend(self._function, rows, positions, float(solved.C))
        for model in (self, solved):
            model._function, model._schema = function, schema
        self._count_added(rows)
        return self

    def _count_added(self, rows: Observations) -> None:
        copies = 1 if self._class_mode is None else self._schema.shape[-1]
        self.n_samples_added_: int = getattr(self, "n_samples_added_", 0) + len(rows) // copies

    def _read_more(
        self, X: Any, y: Any, sample_weight: Any, groups: Any = None, extend: bool = True
    ) -> tuple[Schema, Observations]:
        """More training rows as the solver had the first, and the schema: with their new labels, if it may `extend`."""
        return encoded_with(self._fitted_schema, lambda known: known.layout(X, y, sample_weight, groups), extend)

    def _with_new_labels(self, schema: Schema, rows: Observations) -> tuple[Observations, list[np.ndarray]]:
        """The rows that have a new label, and the codes that the known labels now have."""
        known = self._fitted_schema
        if not len(rows):
            raise ValueError("There is nothing to add: no row has an observed target and a weight above zero.")
        positions = [lookup(now, before) for now, before in zip(schema.labels, known.labels, strict=True)]
        is_new = new_labels(positions, schema.shape)
        usable = count_new(rows.codes, is_new) > 0
        if not usable.any():
            raise ValueError(
                "No label is new: the model already knows every label of these rows, and add_tasks leaves known "
                "labels as they are. To learn from more of their rows, call fit with all the data."
            )
        for (dim, labels), new in zip(schema.axes.items(), is_new, strict=True):
            if (
                new.any()
                and labels.dtype != known.axes[dim].dtype
                and (hint := type_hint(labels[new], known.axes[dim]))
            ):
                raise ValueError(f"A new label of task dimension {dim!r} looks like a known one.{hint}")
        if not usable.all():
            warn(f"{np.sum(~usable)} row(s) have only known labels and were left out. To learn from them, call fit.")
            rows = rows.take(np.flatnonzero(usable))
        return rows, positions

    def _set_fitted(self, schema: Schema, function: CPFunction, solver: str, **history: Sequence[float]) -> None:
        """Take on a finished fit. Nothing changes before this, so a failed refit leaves the earlier model whole."""
        columns = {name: ("sweep", np.asarray(values, dtype=float)) for name, values in history.items()}
        self.n_iter_ = len(history["rmse"])
        self.history_ = xr.Dataset(columns, {"sweep": np.arange(1, self.n_iter_ + 1)})
        self.solver_ = solver
        self._function, self._schema = function, schema
        self.__dict__.pop("n_samples_added_", None)
        self.__dict__.pop("metadata_", None)  # it described the fit that was loaded

    def _response(self) -> Response:
        return Response(self._fitted_schema, self._function)

    @property
    def _row_schema(self) -> Schema:
        """That of the user's data, where a class is no dimension."""
        return self._schema

    @property
    def _class_mode(self) -> int | None:
        """The position of the dimension whose labels are the classes, if there is one."""
        return None if self._row_schema is self._schema else len(self._schema.dims) - 1

    def _predictor(self, inputs: np.ndarray) -> Callable[[QueryCells], np.ndarray]:
        function = self._function
        components = function.components(inputs)
        return lambda cells: function.predict(components.take(cells.record, axis=0), cells.codes)

    @property
    def link_scale_(self) -> str:
        """What the weights, the intercepts and all inspection measure: here the "target" itself."""
        self._fitted_schema  # noqa: B018
        return "target"

    @property
    def weights_(self) -> CPTensor:
        """All tasks' weights as the CP tensor [[L, U¹ … Uᴺ]], on the active backend."""
        arrays = (self._shared_in_user_units(), *self._function.factors)
        factors = [backend.tensor(array.copy()) for array in arrays]
        return CPTensor((backend.tensor(np.ones(self._function.rank)), factors))

    @property
    def factors_(self) -> dict[str, xr.DataArray]:
        """Uⁿ for each task dimension: DataArray(dimension, component), with rows in sorted label order."""
        axes = self._fitted_schema.axes
        return {
            dim: labelled(factor.copy(), {dim: labels} | self._component_axis())
            for (dim, labels), factor in zip(axes.items(), self._function.factors, strict=True)
        }

    @property
    def shared_factor_(self) -> xr.DataArray:
        """L: DataArray(feature, component) in the user's units, or the coefficients of k(x, centre) for a kernel."""
        return labelled(self._shared_in_user_units(), self._basis_axis() | self._component_axis())

    @property
    def coef_(self) -> xr.DataArray:
        """Every task's weights, DataArray(feature, task…): the tensor that `weights_` stands for."""
        shared = self._shared_in_user_units()
        values = self._for_all_tasks("coef_", lambda codes: shared @ self._function.table(codes).T, len(shared))
        return labelled(values, self._basis_axis() | self._schema.axes)

    @property
    def intercept_(self) -> xr.DataArray:
        """b_t for every combination of labels, DataArray(task…): what is added to the weights' part."""
        axes, function = self._fitted_schema.axes, self._function
        origin = -function.centre
        if isinstance(function.basis, LinearBasis):
            origin = origin - function.scaling.offset @ self._shared_in_user_units()

        def at_origin(codes: np.ndarray) -> np.ndarray:
            return function.predict(np.broadcast_to(origin, (len(codes), function.rank)), codes)

        return labelled(self._for_all_tasks("intercept_", at_origin)[0], axes)

    @property
    def centres_(self) -> xr.DataArray:
        """The centres of a kernel model, DataArray(centre, feature), in the user's units."""
        schema, basis = self._fitted_schema, self._function.basis
        if not isinstance(basis, KernelBasis):
            raise AttributeError("centres_ exists only for a model whose basis is a kernel.")
        centres = self._function.scaling.invert(basis.centres)
        return labelled(centres, self._basis_axis() | {schema.feature_dim: schema.features})

    def _shared_in_user_units(self) -> np.ndarray:
        self._fitted_schema  # noqa: B018
        function = self._function
        is_linear = isinstance(function.basis, LinearBasis)
        return function.shared * (function.scaling.multiplier[:, None] if is_linear else 1.0)

    def _basis_axis(self) -> dict[str, pd.Index]:
        basis = self._function.basis
        if isinstance(basis, LinearBasis):
            return {self._schema.feature_dim: self._schema.features}
        return self._numbered_axis("centre" if isinstance(basis, KernelBasis) else "basis", len(self._function.shared))

    def _component_axis(self) -> dict[str, pd.Index]:
        return self._numbered_axis("component", self._function.rank)

    def _numbered_axis(self, name: str, size: int) -> dict[str, pd.Index]:
        """An axis of ours, under a name that the user's dimensions have not taken."""
        return {unused_name(name, (*self._schema.dims, self._schema.feature_dim)): pd.RangeIndex(size)}

    def _for_all_tasks(
        self, attribute: str, compute: Callable[[np.ndarray], np.ndarray], width: int = 1, step: int = BLOCK_CELLS
    ) -> np.ndarray:
        """(width, *grid) from `compute` of one block of tasks' codes at a time, so only the result needs memory."""
        shape = self._fitted_schema.shape
        n_tasks = math.prod(shape)
        remedy = "Read `factors_` and `shared_factor_`, or predict the tasks that you need."
        backend.require_memory(8 * n_tasks * width, f"`{attribute}` for all {n_tasks:,} tasks", remedy)
        values, step = np.empty((width, n_tasks)), max(step // max(width, 1), 1000)
        for start in range(0, n_tasks, step):
            codes = np.unravel_index(np.arange(start, min(start + step, n_tasks)), shape)
            values[:, start : start + step] = compute(np.column_stack(codes))
        return values.reshape(width, *shape)


def encoded_with(known: Schema, read: Callable[[Schema], DataLayout], extend: bool) -> tuple[Schema, Observations]:
    if extend and not known.has_tasks:
        raise ValueError("This model was fitted as one task, so it has no labels to add to. Fit it with `tasks`.")
    layout = read(known)
    schema = known.extended(layout) if extend else known
    return schema, schema.encode(layout)


class TensorRegressor(TensorEstimator, LabelledRegressor):
    """A tensor estimator whose function predicts y."""
