"""The self-tuning model: the paper's CP structure, with learned priors and a predictive distribution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from tlmtl import backend
from tlmtl.cluster.partitions import Align
from tlmtl.core.observations import Observations
from tlmtl.core.source import InMemory
from tlmtl.data import Query, Schema, is_lazy
from tlmtl.data.labels import warn
from tlmtl.data.layout import DataLayout
from tlmtl.data.partitions import Piece
from tlmtl.data.requests import read_future
from tlmtl.data.targets import aligned_exposure, named_exposure, require_support, with_exposure, without_column
from tlmtl.data.totals import Totals
from tlmtl.estimators.base import BLOCK_CELLS
from tlmtl.estimators.bayesian_base import BayesianEstimator
from tlmtl.estimators.tensor_base import TensorRegressor, encoded_with
from tlmtl.likelihoods.predictive import Predictive
from tlmtl.parameters import (
    check_count,
    check_flag,
    check_level,
    check_option,
    generator,
    is_probability,
    learns_rank,
    refuse,
)
from tlmtl.posterior.series import WalkTerm
from tlmtl.posterior.simulation import JointDraws
from tlmtl.posterior.two_parts import TwoParts

_NO_EXPOSURE = -800.0  # a logarithm whose exponential is exactly 0
_MAX_DRAWS = 1_000_000


class BayesianTensorLSSVR(BayesianEstimator, TensorRegressor):
    """Multitask regression with CP-structured weights, nothing to tune, and predictive intervals.

    Variational Bayes fits the CP term, intercepts of labels and tasks, the tasks' own functions, and effects of records
    and groups. Each has a learned variance, so a term that the data do not need fades. It also learns the rank, the
    kernel and each label's noise. One table gives one answer. Features may be missing (NaN), or absent altogether.

    Parameters
    ----------
    tasks : str, int or list of them, optional
        The task dimensions, coordinates or columns; positions for a plain array. By default the dimensions of y
        that X lacks, or else one task.
    kernel : {"auto", "linear"}
        "auto" learns a blend of lines, steps along single features, and Matérn kernels.
    max_rank : int
        The most components. The fit adds them while they raise its objective, and drops those that do not.
    n_landmarks : int or "auto"
        The most centres, which the two Matérn kernels share. "auto" takes 500 to 2,000, by the size of the data.
    n_sweeps : int or "auto"
        The most sweeps, once the kernel and the rank are chosen. "auto" runs until the fit has converged.
    n_draws : int
        The joint draws to store, of all starts together. They serve intervals, and the model's size grows with them.
    scale : bool
        Standardise each feature, and give a skewed one a logarithm too. With False, they keep their relative sizes.
    separate_fits : bool
        Allow each task terms of its own: slopes and curves along the leading features. A linear
        kernel never has them, so that `coef_` describes the whole model.
    on_unseen : {"warn", "ignore", "raise"}
        What to do with a label that had no training row. Unless it raises, it gets its dimension's average,
        and what its features say.
    random_state : int, Generator, RandomState or None
        Seeds the stored draws, and nothing else. None gives the same draws every time.
    verbose : bool
        Show a progress bar from the start. At a terminal or in a notebook, a fit shows one after ten seconds anyway.
    n_chains : int
        Fits from different starts, which are pooled. They share the kernel and the rank that the first one learns.
    n_jobs : int, optional
        The number of starts to run at once, through joblib. It does not change the result.
    likelihood : {"normal", "count", "positive", "binomial"}
        "normal" resists outliers. "count" is negative binomial, and "positive" is for skewed amounts, zeros included.
        Their weights and intercepts are in the logarithm of the mean. "binomial" is for successes out of `exposure`
        trials, and its weights are in log odds.
    time : str or int, optional
        The column, index level or coordinate that is time: dates, periods or numbers. Each task is then a series,
        with a level, a trend and seasons that it partly shares with the others, and `forecast` continues it.
    period : number, duration or list of them, optional
        The lengths of the cycles: in the units of a numeric time, and else in steps or as a duration such as "7D".
        For dates the default is the day, the week and the year, as far as the times resolve and span them.

    Attributes
    ----------
    weights_, factors_, shared_factor_, coef_, intercept_
        A CP decomposition of the whole mean weight tensor. `predict` uses the whole posterior.
    summary_r2_ : float
        The share of the predictions' variation with x, over typical inputs and all tasks, that the summary has.
    separate_share_ : DataArray
        The share of each task's variation with x that comes from its own slopes.
    terms_ : Dataset
        Each `term`'s share of the variance on the training rows: its `mean`, and the `lower` and `upper` of 90%.
    posterior_ : Dataset
        By `chain` and `draw`: the `noise`, the `fitted` mean at some probes, and each term's `share`.
    diagnostics_ : Dataset
        The `r_hat` across starts and the effective sample size `ess` of each `quantity` in `posterior_`. With one
        start, `r_hat` is NaN.
    converged_ : bool
        Whether the objective and the predictions had settled, in every start.
    rank_ : int
        The number of components in the summary.
    history_ : Dataset
        The `objective`, `rank` and training `rmse` of each `sweep` of the first start. Outliers count less in the RMSE.
    exposure_ : str or bool
        The name of the exposure in `fit`, or else whether it had one.
    n_iter_, n_samples_fit_ : int
        The number of sweeps, and of observations. Those of `add_tasks` are counted in `n_samples_added_`.

    Examples
    --------
    >>> from tlmtl.datasets import make_simulation
    >>> data = make_simulation(random_state=0)
    >>> model = BayesianTensorLSSVR(data.tasks, random_state=0).fit(data.X, data.y)
    >>> lower, upper = model.predict_interval(data.X_test, level=0.9)
    >>> model.score(data.X_test, data.y_test) > 0.98
    True
    """

    exposure_: str | bool = False

    @learns_rank
    def __init__(
        self,
        tasks: Any = None,
        *,
        kernel: str = "auto",
        max_rank: int = 32,
        n_landmarks: int | str = "auto",
        n_sweeps: int | str = "auto",
        n_draws: int = 40,
        scale: bool = True,
        separate_fits: bool = True,
        on_unseen: str = "warn",
        random_state: Any = None,
        verbose: bool = False,
        n_chains: int = 1,
        n_jobs: int | None = None,
        likelihood: str = "normal",
        time: Any = None,
        period: Any = None,
    ) -> None:
        super().__init__(
            tasks,
            kernel=kernel,
            max_rank=max_rank,
            n_landmarks=n_landmarks,
            n_sweeps=n_sweeps,
            n_draws=n_draws,
            scale=scale,
            separate_fits=separate_fits,
            on_unseen=on_unseen,
            random_state=random_state,
            verbose=verbose,
            n_chains=n_chains,
            n_jobs=n_jobs,
            time=time,
            period=period,
        )
        self.likelihood = likelihood

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, exposure: Any = None) -> Self:
        """Fit the model, in memory or on Dask partitions.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            Features, with the task labels unless y's dimensions give them. They may be NaN. With None, y is a
            DataArray with gaps to complete.
        y : DataArray, Series, DataFrame or array
            Targets. NaN marks a cell that was not observed.
        sample_weight : array-like, optional
            Relative weights: only their ratios matter. A row of weight 2 counts twice as much as one of weight 1, and
            0 drops a row.
        groups : array-like or str, optional
            The wider unit whose rows share noise, such as a month, or the column or coordinate that holds it.
            Rows with the same features share noise in any case.
        exposure : array-like or str, optional
            What the mean of y is proportional to, such as the days open or the number of trials, or the column or
            coordinate that holds it. A name is looked up again in `predict`, and is not a feature.
        """
        check_option("likelihood", self.likelihood, ("normal", "count", "positive", "binomial"))
        settings = self._settings(self.likelihood)
        given = self._with_series_in_memory(X=X, y=y, sample_weight=sample_weight, groups=groups, exposure=exposure)
        if any(map(is_lazy, given.values())):
            self._fit(*self._read_partitions(given, partial(_read, self.likelihood)), settings)
        else:
            schema, rows = self._encoded(_read(self.likelihood, self._layout, given))
            self._fit(schema, InMemory(rows), settings)
        self.exposure_ = exposure if isinstance(exposure, str) else exposure is not None
        return self

    def predict(self, X: Any, return_std: bool = False, groups: Any = None, exposure: Any = None) -> Any:
        """The mean of y for X, in the form that it came in. For a Dask collection the prediction is lazy.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            Features, and task labels unless the model was fitted on a grid. Matched by name, in any order.
        return_std : bool
            Also return the standard deviation of a new observation: the posterior variance and the noise together.
        groups : array-like or str, optional
            As in `fit`. A group that had training rows lends its effect; any other counts as new.
        exposure : array-like or str, optional
            As in `fit`, and by default the name that `fit` had. 1 gives the rate per unit.

        Returns
        -------
        DataArray, Series or array, or a pair of them
        """
        check_flag("return_std", return_std)
        if is_lazy(X):
            part = partial(self._lazily, X, "predict", return_std=return_std, groups=groups, exposure=exposure)
            return (part(0), part(1)) if return_std else part()
        query = self._query(X, groups)
        offset = self._offset(query, X, exposure)
        if return_std:
            mean, std = self._describe(query, offset, 2, lambda predictive, _: [predictive.mean, predictive.std])
            return query.wrap(mean), query.wrap(std, "std")
        if self._likelihood == "normal":
            return query.wrap(self._evaluate(query))
        return query.wrap(self._describe(query, offset, 1, lambda predictive, _: [predictive.mean])[0])

    def predict_interval(self, X: Any, level: float = 0.9, groups: Any = None, exposure: Any = None) -> tuple[Any, Any]:
        """The central interval of the predictive distribution. For counts it holds a little more than `level`.

        Parameters
        ----------
        X, groups, exposure
            As in `predict`.
        level : float
            Between 0 and 1.

        Returns
        -------
        lower, upper : DataArray, Series or array
        """
        check_level(level)
        if is_lazy(X):
            part = partial(self._lazily, X, "predict_interval", level=level, groups=groups, exposure=exposure)
            return part(0), part(1)
        query, (lower, upper) = self._quantiles(X, [(1 - float(level)) / 2, (1 + float(level)) / 2], groups, exposure)
        return query.wrap(lower, "lower"), query.wrap(upper, "upper")

    def predict_quantiles(self, X: Any, quantiles: Any, groups: Any = None, exposure: Any = None) -> Any:
        """Quantiles of the predictive distribution.

        Parameters
        ----------
        X, groups, exposure
            As in `predict`.
        quantiles : float or list of them
            Between 0 and 1.

        Returns
        -------
        DataArray, DataFrame or array
            The prediction with a last axis, "quantile".
        """
        levels = np.atleast_1d(np.asarray(quantiles, object)).tolist()
        if not (levels and all(map(is_probability, levels))):
            raise refuse("quantiles", quantiles, "probabilities between 0 and 1, such as [0.1, 0.5, 0.9]")
        query, values = self._quantiles(X, levels := list(map(float, levels)), groups, exposure)
        return query.wrap_stack(values, "quantile", levels)

    def predict_draws(
        self,
        X: Any,
        n_draws: int = 400,
        noise: bool = True,
        random_state: Any = None,
        groups: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Draws that are joint across the rows, so that their sums give an interval for a total.

        Parameters
        ----------
        X, groups, exposure
            As in `predict`. The rows of an unseen label share each draw of its effects.
        n_draws : int
            Beyond the model's own `n_draws`, the stored ones are used again, with new noise and new unseen effects.
        noise : bool
            Draw new observations. With False, draw their means.
        random_state : int, Generator, RandomState or None

        Returns
        -------
        DataArray, DataFrame or array
            The prediction with a first axis, "draw".
        """
        check_count("n_draws", n_draws, most=_MAX_DRAWS)
        check_flag("noise", noise)
        query = self._query(X, groups)
        remedy = "Ask for fewer draws or rows."
        backend.require_memory(
            32 * max(n_draws, self._posterior.n_draws) * query.size,
            f"{n_draws:,} draws of {query.size:,} predictions",
            remedy,
        )
        offset, values = self._offset(query, X, exposure), np.empty((n_draws, query.size))
        simulation = JointDraws(self._posterior, n_draws, generator(random_state))
        for cells in query.blocks(query.size or 1, distinct=True):  # a walk's cells must be drawn together
            values = simulation.at(query.inputs, *cells, offset, bool(noise))
        return query.wrap_stack(values, "draw", range(n_draws), first=True)

    def predict_totals(
        self,
        X: Any,
        by: Any = None,
        level: float = 0.9,
        n_draws: int = 1000,
        random_state: Any = None,
        groups: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Sums of the predictions, with intervals that allow for the errors that the rows share.

        Parameters
        ----------
        X, groups, exposure
            As in `predict`.
        by : str, int or list of them, optional
            The columns or coordinates whose combinations each get a total. They need not be the model's. By default
            there is one total of everything.
        level : float
            Of the interval, between 0 and 1.
        n_draws, random_state
            As in `predict_draws`, whose sums give the bounds. None gives the same bounds every time.

        Returns
        -------
        DataFrame indexed by `by`, or Dataset if X is an xarray object
            The `mean`, which is the sum of `predict`, and the `lower` and `upper` bounds.
        """
        check_count("n_draws", n_draws, most=_MAX_DRAWS)
        check_level(level)
        totals = Totals(self._query(X, groups), X, by)
        rng = self._generator() if random_state is None else generator(random_state)
        draw = partial(self.predict_draws, X, random_state=rng, groups=groups, exposure=exposure)
        return totals.of(self.predict(X, False, groups, exposure), draw, n_draws, self._posterior.n_draws, float(level))

    def log_density(self, X: Any, y: Any, groups: Any = None, exposure: Any = None) -> Any:
        """The logarithm of each y's predictive density or, for a count or an amount of zero, of its probability.

        Parameters
        ----------
        X, groups, exposure
            As in `predict`.
        y : DataArray, Series, DataFrame or array
            Aligned with the prediction by label.

        Returns
        -------
        DataArray, Series or array
            Like the prediction, and NaN where y is unobserved.
        """
        query = self._query(X := self._or_labels(X, y), groups)
        values, cells, _ = self._aligned(y, query.wrap(np.arange(query.size, dtype=float)))
        if len(np.unique(cells)) < len(cells):
            raise ValueError("y has several values for one prediction. Give X every dimension that y has.")
        target = np.full(query.size, np.nan)
        target[cells.astype(int)] = values
        shaped = target.reshape(query.output.shape)
        require_support(shaped, ~np.isnan(shaped), query.cells, self._likelihood)
        offset, filled = self._offset(query, X, exposure), np.nan_to_num(target)
        density = self._describe(query, offset, 1, lambda predictive, block: [predictive.log_density(filled[block])])
        return query.wrap(np.where(np.isnan(target), np.nan, density[0]), "log_density")

    def score(self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None) -> float:
        """R² over all observed cells of y, aligned with the prediction by label. `exposure` is as in `predict`."""
        return self._r2(y, self.predict(self._or_labels(X, y), exposure=exposure), sample_weight)

    def forecast(self, steps: int, level: float = 0.9, exposure: Any = None) -> xr.Dataset:
        """Continue every task from the last training time.

        Parameters
        ----------
        steps : int
            How many times to go on for, in the calendar that the training times show.
        level : float
            Of the interval, as in `predict_interval`.
        exposure : number or DataArray, optional
            Over the times to come, if the model was fitted with one.

        Returns
        -------
        Dataset (time, task…)
            The `mean`, and the `lower` and `upper` bounds. If some combinations of labels had no rows, they are
            forecast too, and the coordinate `has_history` is False for them.
        """
        check_count("steps", steps)
        check_level(level)
        query, levels = read_future(self._fitted_schema, steps), [(1 - float(level)) / 2, (1 + float(level)) / 2]
        if exposure is None and isinstance(self.exposure_, str):
            raise ValueError(f"forecast has no future values of the exposure {self.exposure_!r}. Pass `exposure`.")
        if taken := {"mean", "lower", "upper", "has_history"} & set(query.output.dims):
            raise ValueError(
                f"A forecast needs the name {taken.pop()!r} for itself. Rename that column, and fit again."
            )
        offset = self._offset(query, None, exposure)
        values = self._describe(query, offset, 3, lambda one, _: [one.mean, *map(one.quantile, levels)])
        forecast = xr.Dataset(
            {name: query.wrap(one, name) for name, one in zip(("mean", "lower", "upper"), values, strict=True)}
        )
        posterior = self._posterior.chance if isinstance(self._posterior, TwoParts) else self._posterior
        walk = next(term for term in posterior.terms if isinstance(term, WalkTerm))
        seen = np.zeros(self._schema.shape, bool)
        seen[*walk.table.keys[np.unique(walk.task)].T] = True
        return forecast if seen.all() else forecast.assign_coords(has_history=(self._schema.dims, seen))

    def add_tasks(self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None) -> Self:
        """Learn new labels, of any dimensions, from their rows alone. No prediction for known labels moves.

        Each draw gains the new labels' factor rows, intercepts and noise, from their posterior given that draw.
        With few rows a label stays near its dimension's average, and its intervals stay wide.

        Parameters
        ----------
        X, y, sample_weight, exposure
            As in `fit`. Rows whose labels are all known are left out, with a warning.
        """
        return self._fold_in(*self._read_more(X, y, sample_weight, exposure=exposure))

    def _read_more(
        self, X: Any, y: Any, sample_weight: Any, groups: Any = None, extend: bool = True, exposure: Any = None
    ) -> tuple[Schema, Observations]:
        def read(known: Schema) -> DataLayout:
            given = {"X": X, "y": y, "sample_weight": sample_weight, "groups": groups}
            return _read(self._likelihood, known.layout, given | {"exposure": self._given_or_named(exposure)})

        return encoded_with(self._fitted_schema, read, extend)

    @property
    def _likelihood(self) -> str:
        """The one that was fitted, whatever the argument has been set to since."""
        return self._posterior.family.name

    def _given_or_named(self, exposure: Any) -> Any:
        if exposure is None and self.exposure_ is True:
            warn("The model was fitted with an exposure, and none is given, so it is taken as 1. Pass `exposure`.")
        return self.exposure_ if exposure is None and isinstance(self.exposure_, str) else exposure

    def _offset(self, query: Query, X: Any, exposure: Any) -> np.ndarray:
        """The flat logarithm of the exposure."""
        if (exposure := self._given_or_named(exposure)) is None:
            return np.zeros(query.size)
        _require_link(self._likelihood)
        exposure = named_exposure(exposure, X) if isinstance(exposure, str) else exposure
        values = aligned_exposure(exposure, query.cells, likelihood=self._likelihood)
        return np.log(values, out=np.full(values.shape, _NO_EXPOSURE), where=values > 0).ravel()

    def _quantiles(self, X: Any, levels: list[float], groups: Any, exposure: Any) -> tuple[Query, np.ndarray]:
        query = self._query(X, groups)
        offset = self._offset(query, X, exposure)
        return query, self._describe(query, offset, len(levels), lambda one, _: list(map(one.quantile, levels)))

    def _describe(
        self,
        query: Query,
        offset: np.ndarray,
        width: int,
        describe: Callable[[Predictive, slice], Sequence[np.ndarray]],
    ) -> np.ndarray:
        """`width` numbers from each cell's predictive distribution, (width, size)."""
        values = np.empty((width, query.size))
        for start, cells in zip(range(0, query.size, BLOCK_CELLS), query.blocks(BLOCK_CELLS), strict=True):
            block = slice(start, start + BLOCK_CELLS)
            values[:, block] = describe(self._posterior.predictive(query.inputs, *cells, offset[block]), block)
        return values


def _read(likelihood: str, align: Align, given: Piece) -> DataLayout:
    """Training data that the likelihood can have given."""
    X, y, exposure = given["X"], given["y"], given["exposure"]
    if isinstance(exposure, str):
        X, exposure = without_column(X, exposure), named_exposure(exposure, X, y)
    layout = align(X, y, sample_weight=given["sample_weight"], groups=given["groups"])
    require_support(layout.y, layout.observed, layout.cells, likelihood)
    if exposure is None and likelihood != "binomial":
        return layout
    _require_link(likelihood)
    return with_exposure(layout, exposure, likelihood)


def _require_link(likelihood: str) -> None:
    if likelihood == "normal":
        raise ValueError("An exposure needs likelihood='count', 'positive' or 'binomial'. Or make it a feature.")
