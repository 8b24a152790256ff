"""The self-tuning model: the paper's CP structure, with learned priors and intervals."""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import ndtri
from sklearn.utils import Tags
from tqdm.auto import tqdm

from tlmtl import backend
from tlmtl.bayes.chain import Settings
from tlmtl.bayes.fit import Fitter
from tlmtl.bayes.fold_in import extended_summary, with_new_labels
from tlmtl.bayes.legacy import LegacyPosterior
from tlmtl.bayes.posterior import Posterior
from tlmtl.bayes.summary import Alignment, own_shares
from tlmtl.data import Query, labelled
from tlmtl.estimators.base import BLOCK_CELLS
from tlmtl.estimators.convergence import diagnose, posterior_draws, term_shares, warn_unless_converged
from tlmtl.estimators.parameters import check_count, check_flag, check_option, generator, refuse
from tlmtl.estimators.tensor_base import TensorRegressor
from tlmtl.estimators.workers import parallel_map


class BayesianTensorLSSVR(TensorRegressor):
    """Multitask regression with CP-structured weights, nothing to tune, and predictive intervals.

    A Gibbs sampler fits the CP term, intercepts of labels and tasks, the tasks' own functions, and effects of records
    and groups. Each has a learned scale, so a term that the data do not need fades. It also learns the rank, the
    kernel and each label's noise. Features may be missing (NaN), and there may be none at all.

    Parameters
    ----------
    tasks : str, int or list of them, optional
        The task dimensions, coordinates or columns; positions for a plain array. By default the dimensions of y
        that X lacks, or else one task.
    kernel : {"auto", "linear"}
        "auto" learns a blend of lines, steps along single features, and Matérn kernels.
    max_rank : int
        The most components. The sampler adds them while they pay, and drops those that fade.
    n_landmarks : int or "auto"
        The most centres, which the two Matérn kernels share. "auto" takes 500 or 1,000, by the size of the data.
    n_sweeps : int or "auto"
        The length of each chain. The first half is the warm-up. "auto" takes 80 to 120, by the size of the data, and
        up to 500 without features.
    n_draws : int
        The most draws to keep, of all chains together. The model's size and the time to predict grow with it.
    scale : bool
        Standardise each feature, and give a skewed one a logarithm too. With False, they keep their relative sizes.
    separate_fits : bool
        Allow each task terms of its own: slopes on the leading features, and loadings on the components. A linear
        kernel never has them, so that `coef_` describes the whole model.
    on_unseen : {"warn", "ignore", "raise"}
        What to do with a label that had no training row. Unless it raises, it gets its dimension's average,
        and what its features say.
    random_state : int, Generator, RandomState or None
        Seeds the sampler.
    verbose : bool
        Show a progress bar.
    n_chains : int
        Chains from different random starts. They share the kernel and the rank that the first one learns.
    n_jobs : int, optional
        The number of chains to run at once, through joblib. It does not change the result.

    Attributes
    ----------
    weights_, factors_, shared_factor_, coef_, intercept_
        One CP summary of the posterior mean, without the faded components. `predict` uses the draws instead.
    summary_r2_ : float
        The share of the posterior mean's variation with x, over typical inputs and all tasks, that the summary has.
    separate_share_ : DataArray
        The share of each task's variation with x that comes from its own terms, which the summary leaves out.
    terms_ : Dataset
        Each `term`'s share of the variance on the training rows: its `mean`, and the `lower` and `upper` of 90%.
    posterior_ : Dataset
        By `chain` and `draw`: the `noise`, the `fitted` mean of a few training rows, and each term's `share`.
    diagnostics_ : Dataset
        The `r_hat` and the effective sample size `ess` of each `quantity` in `posterior_`.
    rank_ : int
        The number of components in the summary.
    history_ : Dataset
        The `rank` and training `rmse` of each `sweep`'s draw, in the first chain. Outliers count less in the RMSE.
    n_iter_ : int
        The number of sweeps.

    Examples
    --------
    >>> from tlmtl.datasets import make_simulation
    >>> data = make_simulation(random_state=0)
    >>> model = BayesianTensorLSSVR(data.tasks, random_state=0).fit(data.X, data.y)
    >>> lower, upper = model.predict_interval(data.X_test, level=0.9)
    >>> model.score(data.X_test, data.y_test) > 0.98
    True
    """

    _posterior: Posterior
    _alignment: Alignment
    terms_: xr.Dataset
    posterior_: xr.Dataset
    diagnostics_: xr.Dataset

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
    ) -> None:
        self.tasks = tasks
        self.kernel = kernel
        self.max_rank = max_rank
        self.n_landmarks = n_landmarks
        self.n_sweeps = n_sweeps
        self.n_draws = n_draws
        self.scale = scale
        self.separate_fits = separate_fits
        self.on_unseen = on_unseen
        self.random_state = random_state
        self.verbose = verbose
        self.n_chains = n_chains
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Draw from the posterior.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            Features, with the task labels unless y's dimensions give them. They may be NaN. With None, y is a
            DataArray with gaps to complete.
        y : DataArray, Series, DataFrame or array
            Targets. NaN marks a cell that was not observed.
        sample_weight : array-like, optional
            Relative precisions: a weight of 2 halves a row's noise variance, and 0 drops the row.
        groups : array-like or str, optional
            The wider unit whose rows share noise, such as a month, or the column or coordinate that holds it.
            Rows with the same features share noise in any case.
        """
        settings = self._settings()
        schema, rows = self._read(X, y, sample_weight, groups)
        fitter = Fitter(rows, settings, generator(self.random_state))
        total = fitter.chain.schedule.total * settings.n_chains
        with tqdm(total=total, unit="sweep", disable=not self.verbose) as bar:
            fit = fitter.run(partial(parallel_map, n_jobs=self.n_jobs), bar.update)
        draws = posterior_draws(fit.monitors, schema.dims, fit.posterior.origin, fit.posterior.scale)
        diagnostics = diagnose(draws)
        warn_unless_converged(diagnostics, draws, len(fit.history))
        self._posterior, self._alignment = fit.posterior, fit.alignment
        self.posterior_, self.diagnostics_, self.terms_ = draws, diagnostics, term_shares(draws)
        rmse, rank = np.array(fit.history).T
        self._set_fitted(schema, fit.function, "gibbs", rmse=rmse * fit.posterior.scale, rank=rank)
        return self

    def predict(self, X: Any, return_std: bool = False, groups: Any = None) -> Any:
        """The posterior mean for X, in the form that it came in.

        Parameters
        ----------
        X : DataArray, Dataset, DataFrame or array
            Features, and task labels unless the model was fitted on a grid. Matched by name, in any order.
        return_std : bool
            Also return the standard deviation of a new observation: the posterior variance and the noise together.
        groups : array-like or str, optional
            As in `fit`. A group that had training rows lends its effect; any other counts as new.

        Returns
        -------
        DataArray, Series or array, or a pair of them
        """
        check_flag("return_std", return_std)
        query = self._query(X, groups)
        mean, std = self._moments(query, bool(return_std))
        return (query.wrap(mean), query.wrap(std, "std")) if return_std else query.wrap(mean)

    def predict_interval(self, X: Any, level: float = 0.9, groups: Any = None) -> tuple[Any, Any]:
        """Bounds that hold a new observation with probability `level`, if it is normal with `predict`'s moments.

        Parameters
        ----------
        X, groups
            As in `predict`.
        level : float
            Between 0 and 1.

        Returns
        -------
        lower, upper : DataArray, Series or array
        """
        if not isinstance(level, Real) or not 0 < float(level) < 1:
            raise refuse("level", level, "a probability between 0 and 1, such as 0.9")
        query = self._query(X, groups)
        mean, std = self._moments(query, True)
        reach = ndtri((1 + float(level)) / 2) * std
        return query.wrap(mean - reach, "lower"), query.wrap(mean + reach, "upper")

    def add_tasks(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn new labels, of any dimensions, from their rows alone. No prediction for known labels moves.

        Each draw gains the new labels' factor rows, intercepts and noise, from their posterior given that draw.
        With few rows a label stays near its dimension's average, and its intervals stay wide.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`. Rows whose labels are all known are left out, with a warning.
        """
        schema, rows, positions = self._read_new_tasks(X, y, sample_weight)
        with backend.threads_for(0):
            rng = generator(self.random_state)
            posterior = with_new_labels(self._posterior, rows, positions, bool(self.scale), rng)
            function = extended_summary(self._function, self._alignment, posterior, rows, positions)
        self._posterior, self._function, self._schema = posterior, function, schema
        return self

    @property
    def rank_(self) -> int:
        """The number of components in the summary."""
        self._fitted_schema  # noqa: B018
        return self._function.rank

    @property
    def summary_r2_(self) -> float:
        """How closely the CP summary reproduces the posterior mean's variation with x. 1 is exactly."""
        self._fitted_schema  # noqa: B018
        return self._alignment.fidelity

    @property
    def separate_share_(self) -> xr.DataArray:
        """The share of each task's variation with x that its own terms give, DataArray(task…)."""
        codes = self._all_tasks("separate_share_", 1)
        blocks = np.array_split(codes, 1 + len(codes) // 2000)
        shares = np.concatenate([own_shares(self._posterior, self._function, block)[0] for block in blocks])
        shares = shares.reshape(self._schema.shape)
        if isinstance(self._posterior, LegacyPosterior):
            for own in self._posterior.own_fits:
                shares[tuple(own.task)] = own.share
        return labelled(shares, self._schema.axes)

    def _aligned_draws(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Draws of the summary's `shared` (D, p, K) and `factors` (D, Tₙ, K), which average to those."""
        shared = self._alignment.shared_draws(self._posterior)[:, : len(self._function.shared)]
        return shared, self._alignment.factor_draws(self._posterior)

    def _evaluate(self, query: Query) -> np.ndarray:
        return self._moments(query, False)[0]

    def _moments(self, query: Query, with_std: bool) -> np.ndarray:
        """The flat means and standard deviations, (2, size)."""
        moments, step = np.empty((2, query.size)), 8 * BLOCK_CELLS
        for start, cells in zip(range(0, query.size, step), query.blocks(step), strict=True):
            moments[:, start : start + step] = self._posterior.predict(query.inputs, *cells, with_std)
        return moments

    def _settings(self) -> Settings:
        check_option("kernel", self.kernel, ("auto", "linear"))
        check_flag("separate_fits", self.separate_fits)
        check_count("max_rank", self.max_rank)
        check_count("n_chains", self.n_chains)
        check_count("n_draws", self.n_draws, least=2)
        n_landmarks, n_sweeps = self._count_or_auto("n_landmarks", 1), self._count_or_auto("n_sweeps", 6)
        linear, scale = self.kernel == "linear", bool(self.scale)
        separate = bool(self.separate_fits) and not linear
        return Settings(linear, self.max_rank, n_landmarks, n_sweeps, self.n_draws, scale, separate, self.n_chains)

    def _count_or_auto(self, name: str, least: int) -> int | None:
        value = getattr(self, name)
        if isinstance(value, str):
            if value != "auto":
                raise refuse(name, value, "'auto' or a whole number")
            return None
        check_count(name, value, least)
        return int(value)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.allow_no_features = True
        return tags
