"""What the Bayesian regressor and classifier share: their arguments, the fit, and what it leaves."""

from __future__ import annotations

from functools import partial
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from sklearn.utils import Tags

from tlmtl import backend
from tlmtl.cluster.bayesian import gathered
from tlmtl.cluster.partitions import Read, coded_partitions
from tlmtl.cluster.workers import parallel_map
from tlmtl.core.observations import Observations
from tlmtl.core.source import RowSource
from tlmtl.data import Query, Schema, is_lazy, labelled
from tlmtl.data.labels import warn
from tlmtl.data.partitions import Piece
from tlmtl.data.schema import learn_schema
from tlmtl.estimators.base import BLOCK_CELLS
from tlmtl.estimators.tensor_base import TensorEstimator
from tlmtl.inference.fit import Settings
from tlmtl.inference.fold_in import with_new_labels
from tlmtl.inference.result import fitted
from tlmtl.model.series import Timing
from tlmtl.parameters import check_count, check_flag, check_option, generator, learns_rank, refuse
from tlmtl.posterior.own_fits import WithOwnFits
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.summary import Alignment, extended_summary, own_shares
from tlmtl.progress import progress_bar
from tlmtl.summary.diagnostics import diagnose, posterior_draws, term_shares, warn_unless_converged
from tlmtl.summary.misfit import warn_of_misfit
from tlmtl.summary.response import Response

STEP = 8 * BLOCK_CELLS
_MAX_CATEGORIES = 1000  # of a feature: each is a column, with a length scale to learn
_BAR = "{n} sweeps [{elapsed}]"

_RESPONSES: WeakKeyDictionary[Any, Response] = WeakKeyDictionary()  # each keeps what it measured, outside any pickle


class BayesianEstimator(TensorEstimator):
    _posterior: Posterior
    _alignment: Alignment
    terms_: xr.Dataset
    posterior_: xr.Dataset
    diagnostics_: xr.Dataset
    converged_: bool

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
        time: Any = None,
        period: Any = None,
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
        self.time = time
        self.period = period

    @learns_rank
    def set_params(self, **params: Any) -> Self:
        """Set arguments, as for any scikit-learn estimator."""
        super().set_params(**params)
        return self

    def _with_series_in_memory(self, **given: Any) -> Piece:
        """The arguments of `fit`. With `time`, any that Dask holds are gathered."""
        return gathered(given) if self.time is not None and any(map(is_lazy, given.values())) else given

    def _read_partitions(self, given: Piece, read: Read) -> tuple[Schema, RowSource]:
        self._check_common()
        learn = partial(learn_schema, allow_missing=True, allow_no_features=True)
        schema, rows = coded_partitions(given, self.tasks, read, learn)
        schema.encoder.require_few_categories(_MAX_CATEGORIES)
        return schema, rows.persisted()

    def _fit(self, schema: Schema, rows: RowSource, settings: Settings) -> None:
        schema.encoder.require_few_categories(_MAX_CATEGORIES)
        if clock := schema.clock:
            has_calendar = clock.is_gregorian and self.period is None
            timing = Timing(schema.time_column, clock.step, clock.periods(self.period), has_calendar)
            settings = settings._replace(timing=timing)
        elif self.period is not None:
            raise ValueError("period needs `time`, the name of the column or coordinate that it is a cycle of.")
        rng = self._generator()
        with progress_bar(self.verbose, bar_format=_BAR) as bar:
            fit = fitted(rows, settings, rng, bar.update, partial(parallel_map, n_jobs=self.n_jobs))
        draws, first = posterior_draws(fit, schema.dims), fit.progress[0]
        warn_unless_converged(fit)
        self._posterior, self._alignment = fit.posterior, fit.alignment
        self.posterior_, self.diagnostics_, self.terms_ = draws, diagnose(draws), term_shares(draws)
        self.converged_ = all(progress.has_converged for progress in fit.progress)
        rmse, rank = np.multiply(first.rmse, fit.posterior.scale).tolist(), [first.rank] * len(first.rmse)
        self._set_fitted(schema, fit.function, "variational", objective=first.objective, rmse=rmse, rank=rank)
        self.n_samples_fit_ = fit.training.n_rows // settings.rows_per_observation
        warn_of_misfit(fit, settings)

    def _generator(self) -> np.random.Generator:
        """Of the stored draws. Without a seed they are the same every time, so that one table has one answer."""
        return generator(0 if self.random_state is None else self.random_state)

    def _fold_in(self, schema: Schema, rows: Observations) -> Self:
        rows, positions = self._with_new_labels(schema, rows)
        with backend.threads_for(0):
            posterior = with_new_labels(self._posterior, rows, positions, self._generator())
            function = extended_summary(self._function, self._alignment, posterior, rows, positions)
        self._posterior, self._function, self._schema = posterior, function, schema
        self._count_added(rows)
        return self

    @property
    def link_scale_(self) -> str:
        """What the weights, the intercepts and all inspection measure: "target", "log mean" or "log odds"."""
        self._fitted_schema  # noqa: B018
        return {"log": "log mean", "logit": "log odds"}.get(self._posterior.family.link, "target")

    @property
    def rank_(self) -> int:
        """The number of components in the summary."""
        self._fitted_schema  # noqa: B018
        return self._function.rank

    @property
    def summary_r2_(self) -> float:
        """The share of the predictions' variation that `weights_` holds: with x or, without features, between tasks."""
        self._fitted_schema  # noqa: B018
        if not hasattr(self, "terms_") and self._alignment.fidelity is not None:  # the measure of formats 1 and 2
            return self._alignment.fidelity
        return self._response().share_of(self._function)

    def _response(self) -> Response:
        kept = _RESPONSES.get(self)
        if not (kept and kept.function is self._function and kept.posterior is self._posterior):
            kept = _RESPONSES[self] = Response(self._fitted_schema, self._function, self._posterior, self._alignment)
        return kept

    @property
    def separate_share_(self) -> xr.DataArray:
        """The share of each task's variation with x that its own terms give, DataArray(task…)."""
        shares = self._for_all_tasks(
            "separate_share_", lambda codes: own_shares(self._posterior, self._function.reference, codes), step=2000
        )[0]
        if isinstance(self._posterior, WithOwnFits):
            for own in self._posterior.own_fits:
                shares[tuple(own.task)] = own.share
        return labelled(shares, self._schema.axes)

    def _query(self, X: Any, groups: Any = None, schema: Schema | None = None) -> Query:
        query = super()._query(X, groups, schema)
        if not self._schema.clock and (names := self._schema.encoder.past_their_dates(query.inputs)):
            warn(f"X has dates past the training ones, where a trend bends. To forecast, fit with time={names[0]!r}.")
        return query

    def _evaluate(self, query: Query) -> np.ndarray:
        """The posterior mean on the scale of the link."""
        means = [self._posterior.predict(query.inputs, *cells, False)[0] for cells in query.blocks(STEP)]
        return np.concatenate([np.zeros(0), *means])

    def _settings(self, likelihood: str) -> Settings:
        check_option("kernel", self.kernel, ("auto", "linear"))
        check_flag("separate_fits", self.separate_fits)
        check_count("max_rank", self.max_rank)
        check_count("n_chains", self.n_chains)
        check_count("n_draws", self.n_draws, least=2)
        n_landmarks, n_sweeps = self._count_or_auto("n_landmarks", 1), self._count_or_auto("n_sweeps", 1)
        linear, scale = self.kernel == "linear", bool(self.scale)
        separate = bool(self.separate_fits) and not linear
        return Settings(
            linear, self.max_rank, n_landmarks, n_sweeps, self.n_draws, scale, separate, self.n_chains, likelihood
        )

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
