"""Several estimators on the same splits, in one table."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.exceptions import FitFailedWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tqdm.auto import tqdm

from tlmtl.baselines import LSSVR, MTLLSSVR, ConvexMLMTL, NonConvexMLMTL, SeasonalNaive, TaskMean, Tuned
from tlmtl.cluster.workers import parallel_map
from tlmtl.data.classes import coded
from tlmtl.data.grids import Labelled
from tlmtl.data.layout import task_list
from tlmtl.data.schema import in_one_form, read_layout
from tlmtl.data.targets import named_exposure, without_column
from tlmtl.data.times import with_time
from tlmtl.estimators.bayesian import BayesianTensorLSSVR
from tlmtl.estimators.classifiers import BayesianTensorLSSVC, TensorLSSVC
from tlmtl.estimators.search import TensorLSSVRCV
from tlmtl.estimators.tags import allows_no_features
from tlmtl.evaluation.targets import KINDS
from tlmtl.evaluation.trials import LongData, nested_estimators, run_trial, summarise
from tlmtl.parameters import check_option, generator
from tlmtl.selection.folds import observation_folds
from tlmtl.selection.rolling import RollingOrigin
from tlmtl.selection.splitters import TaskSplitter


def compare(
    X: Any,
    y: Any = None,
    estimators: Any = None,
    *,
    tasks: Any = None,
    cv: Any = 5,
    groups: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = False,
    likelihood: str | None = None,
    exposure: Any = None,
    time: Any = None,
    horizon: int | None = None,
) -> pd.DataFrame:
    """Cross-validate estimators on the same splits.

    Parameters
    ----------
    X, y
        Data in any of the four forms. ``compare(estimators, X, y)`` is understood too.
    estimators : estimator, list, or dict by name, optional
        Ours, or any of scikit-learn's. Those get numbers, with an indicator for each label, unless they hold
        a `ColumnTransformer` or an encoder. By default: the task means, the baselines tuned inside each training
        split, `TensorLSSVRCV` and `BayesianTensorLSSVR`; without features, the first and the last.
    tasks : str, int or list of them, optional
        As for the estimators, and given to those of ours that name none. By default those of the first that does.
    cv : int, splitter or list of (train, test) pairs
        A number means folds within each task, or of whole groups if there are any.
    groups : array-like or str, optional
        Labels of rows that no split may divide, or the column or coordinate that holds them.
    sample_weight : array-like, optional
        Weights for both fitting and scoring.
    n_jobs : int, optional
        The number of fits to run at once, on joblib's active backend.
    random_state : int, Generator, RandomState or None
        Seeds the splits, and the estimators that have no seed.
    verbose : bool
        Show a progress bar.
    likelihood : {"normal", "count", "positive", "binomial", "classes"}, optional
        What y is, which sets the metrics and the default estimators. By default it is what the estimators say.
        Counts, amounts and successes are compared with Poisson regression and boosting, and classes with their
        logistic forms.
    exposure : array-like or str, optional
        As in `BayesianTensorLSSVR.fit`. An estimator that takes none is fitted on the rates, weighted by it.
    time : str or int, optional
        The column or coordinate that is time; by default that of `cv` or of an estimator. A number as `cv` then
        means so many splits of `RollingOrigin`, and the default estimators include `SeasonalNaive`.
    horizon : int, optional
        The number of times that each of those splits forecasts. By default they share the last third of the times.

    Returns
    -------
    DataFrame
        A row for each estimator. `rmse`, `q2`, `r2` and `correlation` are means over the splits, each followed by
        its standard deviation (`rmse_std` …); `fit_seconds` includes any search, and `predict_seconds` follows.
        Counts, amounts and successes add the mean `deviance` (Poisson, Tweedie with power 1.5, binomial) and the
        `total_ratio` of predicted to observed. Classes have `log_loss`, `brier` and `accuracy` instead.
        With a time, `mase` comes first: the absolute error over that of the seasonal naive forecast in training.
        An estimator that failed on any split has NaN in them, and the reason in `error`.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from tlmtl import TensorLSSVR
    >>> from tlmtl.datasets import make_simulation
    >>> data = make_simulation(n_features=10, random_state=0)
    >>> models = [Ridge(), TensorLSSVR(kernel="linear")]
    >>> compare(data.X, data.y, models, tasks=data.tasks, random_state=0)["rmse"].idxmin()
    'TensorLSSVR'
    """
    if estimators is not None and (_holds_estimators(X) or (X is None and not _holds_estimators(estimators))):
        X, y, estimators = y, estimators, X
    elif _holds_estimators(X):
        raise TypeError("compare needs both X and y. Call compare(X, y, estimators).")
    named = None if estimators is None else _by_name(estimators)
    owners = [cv, *(part for estimator in (named or {}).values() for part in nested_estimators(estimator))]
    tasks, time = _first_setting("tasks", owners, tasks), _first_setting("time", owners, time)
    seed = int(generator(random_state).integers(2**31))
    kind = likelihood or _likelihood_of(named or {})
    check_option("likelihood", kind, tuple(KINDS))
    if exposure is not None and kind in ("normal", "classes"):
        raise ValueError("An exposure needs likelihood='count', 'positive' or 'binomial'.")
    if horizon is not None and time is None:
        raise ValueError("horizon needs `time`, the name of the column or coordinate that is time.")
    if horizon is not None and not isinstance(cv, Integral):
        raise ValueError(
            "horizon needs a number of splits as cv. A splitter such as RollingOrigin has its own horizon."
        )
    if isinstance(exposure, str):
        X, exposure = without_column(X, exposure), named_exposure(exposure, X, y)
    classes = coded(y, X) if kind == "classes" else None
    y = y if classes is None else classes.y
    if time is not None:
        timed = read_layout(X, y, tasks, sample_weight, groups, time)
        cv = RollingOrigin(time, n_splits=int(cv), horizon=horizon) if isinstance(cv, Integral) else cv
        X, y = in_one_form(X, y, task_list(tasks))
        X = with_time(timed.clock, X, y, task_list(tasks)) if timed.clock and isinstance(X, Labelled) else X
    data = replace(LongData.of(X, y, tasks, sample_weight, groups, kind, exposure), classes=classes)
    data = data if time is None else data.with_time(timed, _first_setting("period", owners))
    splits = observation_folds(cv, X, y, tasks, sample_weight, groups, seed)

    if named is None:
        has_features = data.rows.inputs.size > 0
        named = {
            name: model
            for name, model in _default_estimators(cv, kind, time is not None).items()
            if has_features or allows_no_features(model) or type(model).__module__.startswith("sklearn")
        }
    models = [_adapted(model, tasks, data, seed, estimators is None) for model in named.values()]
    trials = [(model, train, test) for model in models for train, test in splits]
    results = parallel_map(partial(run_trial, data), trials, n_jobs)
    outcomes = list(tqdm(results, total=len(trials), unit="fit", disable=not verbose))
    rows = [summarise(outcomes[start : start + len(splits)], data) for start in range(0, len(trials), len(splits))]
    table = pd.DataFrame(rows, pd.Index(list(named), name="estimator", tupleize_cols=False))

    failures = [f"{name} failed. {error}" for name, error in table["error"].items() if error]
    if len(failures) == len(table):
        raise ValueError("No estimator could be scored.\n" + "\n".join(failures))
    for failure in failures:
        warnings.warn(failure, FitFailedWarning, stacklevel=2)
    return table


def _first_setting(name: str, owners: list[Any], given: Any = None) -> Any:
    return next((one for one in [given, *(getattr(owner, name, None) for owner in owners)] if one is not None), None)


def _likelihood_of(named: dict[Any, Any]) -> str:
    if any(is_classifier(model) for model in named.values() if hasattr(model, "__sklearn_tags__")):
        return "classes"
    parts = [part for model in named.values() for part in nested_estimators(model)]
    likelihoods = (part.likelihood for part in parts if isinstance(part, BayesianTensorLSSVR))
    return next((one for one in likelihoods if one != "normal"), "normal")


def _default_estimators(cv: Any, kind: str, has_time: bool) -> dict[str, Any]:
    """Every search holds out the same kind of thing as the comparison does."""
    if kind == "classes":
        return {
            "Class shares": DummyClassifier(),
            "LogisticRegression": make_pipeline(SimpleImputer(), StandardScaler(), LogisticRegression(max_iter=1000)),
            "HistGradientBoostingClassifier": HistGradientBoostingClassifier(early_stopping=True),
            "TensorLSSVC": TensorLSSVC(on_unseen="ignore"),
            "BayesianTensorLSSVC": BayesianTensorLSSVC(on_unseen="ignore"),
        }
    if has_time:
        return {
            "TaskMean": TaskMean(on_unseen="ignore"),
            "SeasonalNaive": SeasonalNaive(on_unseen="ignore"),
            "BayesianTensorLSSVR": BayesianTensorLSSVR(likelihood=kind, on_unseen="ignore"),
        }
    if kind != "normal":
        return {
            "TaskMean": TaskMean(on_unseen="ignore"),
            "PoissonRegressor": make_pipeline(
                SimpleImputer(), StandardScaler(), PoissonRegressor(alpha=0.01, max_iter=1000)
            ),
            "HistGradientBoostingRegressor": HistGradientBoostingRegressor(loss="poisson", early_stopping=True),
            "BayesianTensorLSSVR": BayesianTensorLSSVR(likelihood=kind, on_unseen="ignore"),
        }
    inner = type(cv)() if isinstance(cv, TaskSplitter) else 5
    baselines = {
        "LSSVR": LSSVR(),
        "LSSVR (pooled)": LSSVR(pooled=True),
        "MTLLSSVR (linear)": MTLLSSVR(kernel="linear"),
        "MTLLSSVR": MTLLSSVR(),
        "ConvexMLMTL": ConvexMLMTL(),
        "NonConvexMLMTL": NonConvexMLMTL(),
    }
    # A split may well lack a rare label, which is no news to the user.
    return {
        "TaskMean": TaskMean(on_unseen="ignore"),
        **{name: Tuned(model.set_params(on_unseen="ignore"), cv=inner) for name, model in baselines.items()},
        "TensorLSSVRCV": TensorLSSVRCV(cv=inner, on_unseen="ignore"),
        "BayesianTensorLSSVR": BayesianTensorLSSVR(on_unseen="ignore"),
    }


def _adapted(estimator: Any, tasks: Any, data: LongData, seed: int, is_default: bool) -> Any:
    """A copy that is seeded, and that looks for the tasks where the long data has them."""
    estimator = clone(estimator)
    for part in nested_estimators(estimator):
        settings = part.get_params(deep=False)
        if settings.get("random_state", 0) is None:
            part.set_params(random_state=seed)
        if "tasks" in settings and (part.tasks is None or task_list(part.tasks) == task_list(tasks)):
            part.set_params(tasks=data.tasks)
        if settings.get("time", 0) is None and (is_default or isinstance(part, SeasonalNaive)):
            part.set_params(time=data.time)
    return estimator


def _holds_estimators(value: Any) -> bool:
    if isinstance(value, dict | list | tuple) and len(value):
        first = next(iter(value.values() if isinstance(value, dict) else value))
        value = first[-1] if isinstance(first, tuple) and first else first
    return isinstance(value, type) or hasattr(type(value), "fit")


def _by_name(estimators: Any) -> dict[Any, Any]:
    if isinstance(estimators, Mapping):
        pairs = list(estimators.items())
    else:
        listed = estimators if isinstance(estimators, list | tuple) else [estimators]
        pairs = [one if isinstance(one, tuple) and len(one) == 2 else (_name_of(one), one) for one in listed]
    if not pairs:
        raise ValueError("estimators is empty. Name at least one, or leave it out for the default comparison.")
    for _, estimator in pairs:
        if isinstance(estimator, type):
            raise TypeError(f"estimators holds a class. Pass an instance, such as {estimator.__name__}().")
        if not (hasattr(estimator, "fit") and hasattr(estimator, "get_params")):
            raise TypeError(
                f"estimators must be scikit-learn regressors; got a {type(estimator).__name__}. "
                "Task names are passed by keyword, as tasks=[...]."
            )
    totals, seen = Counter(name for name, _ in pairs), Counter[Any]()
    named = {}
    for name, estimator in pairs:
        seen[name] += 1
        named[name if totals[name] == 1 else f"{name} {seen[name]}"] = estimator
    return named


def _name_of(estimator: Any) -> str:
    if isinstance(estimator, Tuned):
        return f"{type(estimator.estimator).__name__} (tuned)"
    return type(estimator).__name__
