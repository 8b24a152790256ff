"""The data behind the models in `format-3/mechanisms/`, and the questions put to them. Only public API is used.

The recorded answers depend on every value here, so add cases rather than change these.
"""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import release_cases
from release_cases import TASKS, noise, table, target

import tlmtl
from tlmtl import inspection

FOLDER = Path(__file__).parent / "format-3" / "mechanisms"


class Case(NamedTuple):
    X: Any
    y: Any
    settings: dict = {}  # noqa: RUF012
    arguments: dict = {}  # noqa: RUF012
    estimator: type = tlmtl.BayesianTensorLSSVR


def _plain():
    X, y, _ = release_cases.plain(180)
    return X, y


def _counts(y):
    return np.floor(np.exp(y / 2 + 0.5 * noise("clump", len(y)) + 0.5))


def counts():
    X, y = _plain()
    X = X.assign(days=1.0 + X.index % 3)
    return Case(X, _counts(y) * X["days"], {"likelihood": "count"}, {"exposure": "days"})


def amounts():
    X, y = _plain()
    sizes = np.exp(y / 2 + 0.5 * noise("size", len(y)))
    return Case(X, sizes * (y + 2 * noise("zero", len(y)) > -1), {"likelihood": "positive"})


def classes(count, ordered=False, estimator=tlmtl.BayesianTensorLSSVC):
    X, y = _plain()
    found = pd.qcut(y + 0.5 * noise("class", len(y)), count, ["low", "fair", "good", "high"][:count])
    return Case(X, found if ordered else found.astype(str), estimator=estimator)


def series(likelihood="normal"):
    step, task = np.divmod(np.arange(216), 6)
    X = table(step, task, n_features=0).assign(month=pd.date_range("2020-01-01", periods=36, freq="MS")[step])
    walk = 0.2 * noise("walk", 216).reshape(36, 6).cumsum(axis=0).ravel()
    y = pd.Series((1 + task / 3) * np.sin(np.pi * step / 6) + step / 20 + walk + 0.1 * noise("error", 216))
    return Case(X, y if likelihood == "normal" else _counts(y), {"time": "month", "likelihood": likelihood})


def no_features():
    plot, task = np.divmod(np.arange(120), 6)
    X = table(plot, task, n_features=0).assign(plot=plot)
    y = release_cases.loading(X) * noise("plot", 20)[plot] + 0.1 * noise("error", 120)
    return Case(X[X.index % 11 > 0], y[X.index % 11 > 0], {"tasks": [*TASKS, "plot"]})


def grouped(make):
    X, y, groups = make()
    return Case(X, y, arguments={"groups": groups})


def many_labels():
    """A feature acts more strongly between sites than within them."""
    site = np.arange(480) // 2 % 40
    X = table(np.arange(480), 3 * (np.arange(480) % 2))
    X = X.assign(site=np.where(site == 0, "hill", np.char.add("site ", site.astype(str))))
    X["x0"] = X["x0"] / 3 + noise("between", 40)[site]
    return Case(X, X["x1"] + 2 * noise("between", 40)[site] + 0.1 * pd.Series(noise("error", 480)))


def own_terms():
    X = table(np.arange(360), np.arange(360), n_features=5)
    own = X.filter(like="x").to_numpy()[np.arange(360), np.arange(360) % 6 % 5]
    return Case(X, pd.Series(1.4 * np.sin(2 * own) + 0.2 * noise("error", 360)) + target(X) / 4)


CASES = {
    "counts": counts,
    "amounts": amounts,
    "two-classes": lambda: classes(2),
    "ordered-classes": lambda: classes(4, ordered=True),
    "unordered-classes": lambda: classes(3),
    "paper-classes": lambda: classes(3, estimator=tlmtl.TensorLSSVC),
    "time": series,
    "counts-in-time": lambda: series("count"),
    "no-features": no_features,
    "groups": lambda: grouped(release_cases.groups),
    "repeats": lambda: grouped(release_cases.repeats),
    "missing": lambda: Case(*release_cases.missing()[:2]),
    "many-labels": many_labels,
    "own-terms": own_terms,
    "two-chains": lambda: Case(*_plain(), {"n_chains": 2}),
    "added-labels": lambda: Case(*_plain()),
    "added-small-units": own_terms,
    "added-counts": counts,
    "added-series": series,
}


def with_new_site(case, site):
    """The rows of "hill", as those of one more site."""
    own = case.X["site"] == "hill"
    return case.X[own].assign(site=site), case.y[own]


def questions(case):
    """Tables to predict, by name."""
    known = case.X.iloc[:: len(case.X) // 72 * 6 + 1][:12]
    new = known.assign(**{name: known[name] + 0.25 for name in ("x0", "x1") if name in known})
    if "month" in known:
        new = known.assign(month=known["month"] + pd.DateOffset(years=2))
    return {
        "known records": known,
        "new records": new,
        "site 'fen'": new.assign(site="fen"),  # only the models saved after add_tasks know it
        "new site and crop": new.assign(site="dune", crop="flax"),
    }


def predictions(model, case):
    found, groups = {}, case.arguments.get("groups")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of the new labels
        for name, X in questions(case).items():
            given = {} if groups is None or name != "known records" else {"groups": groups[X.index]}
            if hasattr(model, "predict_interval"):
                found[f"{name}: mean"], found[f"{name}: std"] = model.predict(X, return_std=True, **given)
                found[f"{name}: lower"], found[f"{name}: upper"] = model.predict_interval(X, 0.8, **given)
            else:
                found[f"{name}: scores"] = (getattr(model, "predict_proba", None) or model.decision_function)(X)
    return {name: np.asarray(values, float) for name, values in found.items()}


def readings(model):
    """The fitted attributes, the labels' effects and any forecast, by name."""
    names = ["shared_factor_", "intercept_", "n_iter_", "rank_", "summary_r2_", "separate_share_", "cut_points_"]
    found = {name: getattr(model, name) for name in names if hasattr(model, name)}
    found |= {f"factors_: {dim}": factor for dim, factor in model.factors_.items()}
    tables = {name: getattr(model, name) for name in ("history_", "terms_", "diagnostics_") if hasattr(model, name)}
    tables["label_effects"] = inspection.label_effects(model, "crop")
    if getattr(model, "time", None):
        tables["forecast"] = model.forecast(3)
    found |= {f"{name}: {column}": values for name, one in tables.items() for column, values in one.data_vars.items()}
    return {name: np.asarray(values, float) for name, values in found.items()}
