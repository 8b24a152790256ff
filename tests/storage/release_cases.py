"""The data behind the models in `release-0.1.0/`, and the questions put to them. Only public API is used.

The recorded answers depend on every value here, so add cases rather than change these.
"""

import hashlib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl import inspection

FOLDER = Path(__file__).parent / "release-0.1.0"
TASKS = ["site", "crop"]
SITES, CROPS = np.array(["hill", "marsh", "plain"]), np.array(["oats", "rye"])


class Case(NamedTuple):
    X: Any
    y: Any
    groups: Any = None


def noise(name, size):
    """Nearly standard normal, and the same to the last bit everywhere: a model knows a record by its bits."""
    draws = np.frombuffer(hashlib.shake_128(name.encode()).digest(4 * size), np.uint8).reshape(size, 4)
    return (draws.sum(axis=1, dtype=int) - 510) / 148


def table(record, task, n_features=3):
    features = {f"x{column}": noise(f"x{column}", record.max() + 1)[record] for column in range(n_features)}
    return pd.DataFrame({"site": SITES[task % 3], "crop": CROPS[task // 3 % 2]} | features)


def loading(X):
    return X["site"].map({"hill": 1.0, "marsh": 1.6, "plain": -0.8}) * X["crop"].map({"oats": 1.0, "rye": 0.6})


def target(X, effect=0.0):
    signal = np.sin(1.5 * X["x0"]) + 0.5 * X["x1"] * X["x2"] + effect
    return (loading(X) * signal + (X["crop"] == "rye") + 0.1 * noise("error", len(X))).rename("harvest")


def plain(size=120):
    X = table(np.arange(size), np.arange(size))
    return Case(X, target(X))


def records():
    record, task = np.divmod(np.arange(180), 6)
    X = table(record, task)
    return Case(X, target(X, 0.6 * noise("record", 30)[record]))


def groups():
    """A feature acts more strongly between groups than within them."""
    record, task = np.divmod(np.arange(288), 6)
    X, group = table(record, task), record // 4
    X["x0"] = X["x0"] / 2 + noise("weather", 12)[group]
    effect = (noise("weather", 12) + 0.7 * noise("group", 12))[group] + 0.3 * noise("record", 48)[record]
    return Case(X, target(X, effect), np.char.add("week ", group.astype(str)))


def records_in_groups():
    """The same inputs come back in every group."""
    run, task = np.divmod(np.arange(288), 6)
    X, group = table(run % 8, task), run // 8
    return Case(X, target(X, noise("group", 6)[group] + 0.5 * noise("record", 48)[run]), 2000 + group)


def repeats():
    """All of a task's rows in a group carry one target."""
    record, task = np.divmod(np.arange(288), 6)
    X, group = table(record // 4 % 4, task), record // 4
    y = target(X, noise("group", 12)[group]).groupby([group, task]).transform("first")
    return Case(X.assign(x2=X["x2"] + noise("take", 48)[record] / 4), y, group)


def missing():
    X, y, _ = plain()
    X = X.assign(x0=X["x0"].mask(X.index % 7 == 0), x1=(X["x1"] + X["x0"]).mask(X.index % 5 == 0))
    return Case(X.assign(soil=pd.Categorical(np.where(X.index % 4, "clay", "sand"))), y)


def other_units():
    X, y, _ = plain()
    return Case(X, y.where(X["site"] != "marsh", 5000 + 300 * y))


def long_tail():
    X, y, _ = plain()
    square = X["x1"] * X["x1"]
    return Case(X.assign(x1=X["x1"] * square * square), y)


def detail():
    """Fine ripples in two features together."""
    X = table(np.arange(900), np.arange(900))
    X = X.assign(x0=X.index % 9 / 1, x1=X.index // 9 % 8 / 1)
    steps = noise("year", 9)[X.index % 9] + noise("season", 8)[X.index // 9 % 8]
    ripple = 0.6 * noise("ripple", 72)[X.index % 72] + 2 * steps
    return Case(X, (ripple + 2 * np.sin(2 * X["x2"]) + 0.1 * noise("error", 900)).rename("harvest"))


def unrelated():
    """Each of four tasks is a wave along a feature of its own."""
    task = np.arange(240) % 4
    X = table(np.arange(240), np.array([0, 1, 3, 4])[task], n_features=5)
    own = X.filter(like="x").to_numpy()[np.arange(240), task]
    return Case(X, pd.Series(1.4 * np.sin(2 * own + task // 2) + 0.2 * noise("error", 240), name="harvest"))


def grid():
    X, y, _ = records()
    features = xr.DataArray(X.filter(like="x").to_numpy()[::6], {"plot": range(30), "feature": ["x0", "x1", "x2"]})
    cells = y.mask(y.index % 11 == 0).to_numpy().reshape(30, 2, 3)
    return Case(features, xr.DataArray(cells, {"plot": range(30), "crop": CROPS, "site": SITES}, name="harvest"))


def with_new_site(case, site):
    """Rows of one more site, which answers like "hill" but twice as strongly."""
    if isinstance(case.y, xr.DataArray):
        return case.X, 2 * case.y.sel(site=["hill"]).assign_coords(site=[site])
    own = case.X["site"] == "hill"
    return case.X[own].assign(site=site), 2 * case.y[own]


CASES = {
    "records": records,
    "groups": groups,
    "records-in-groups": records_in_groups,
    "repeats": repeats,
    "missing": missing,
    "other-units": other_units,
    "long-tail": long_tail,
    "detail": detail,
    "separate-fits": unrelated,
    "linear": plain,
    "grid": grid,
    "added-tasks": groups,
    "mean-and-variance": groups,
    "paper-linear": plain,
    "paper-added-tasks": records,
}


def questions(case, bayesian):
    """Arguments of `predict`, by name."""
    if isinstance(case.X, xr.DataArray):
        known = case.X[:4]
        return {"known records": {"X": known}, "new records": {"X": known + 0.25}}
    known = case.X.iloc[:: len(case.X) // 72 * 6 + 1][:12]
    new = known.assign(x0=known["x0"] + 0.25, x1=known["x1"] - 0.5)
    tables = {
        "known records": known,
        "new records": new,
        "far records": known.assign(x0=known["x0"] + 9, x1=known["x1"] * 40),
        "known records, site 'fen'": known.assign(site="fen"),  # only the models saved after add_tasks know it
        "new records, site 'fen'": new.assign(site="fen"),
        "known records, new crop": known.assign(crop="flax"),
        "new records, new site and crop": new.assign(site="dune", crop="flax"),
    }
    if bayesian:
        tables["missing values"] = new.assign(x0=new["x0"].mask(new.index % 2 == 0), x2=np.nan)
    asked = {name: {"X": X} for name, X in tables.items()}
    if case.groups is not None:
        own = case.groups[known.index]
        kinds = {"own": own, "other": np.roll(own, 5), "new": np.full(12, "never" if own.dtype.kind == "U" else 99)}
        for kind, labels in kinds.items():
            asked |= {f"{name}, {kind} groups": {"X": X, "groups": labels} for name, X in tables.items()}
    return asked


def predictions(model, case):
    """Means, and for a Bayesian model standard deviations and 80% intervals, by name."""
    found, bayesian = {}, hasattr(model, "predict_interval")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of the new labels
        for name, arguments in questions(case, bayesian).items():
            found[f"{name}: mean"] = model.predict(**arguments)
            if bayesian:
                found[f"{name}: std"] = model.predict(**arguments, return_std=True)[1]
                found[f"{name}: lower"], found[f"{name}: upper"] = model.predict_interval(**arguments, level=0.8)
    return {name: np.asarray(values, float) for name, values in found.items()}


def readings(model):
    """The fitted attributes and the canonical factors, by name."""
    names = ["shared_factor_", "intercept_", "n_iter_", "n_features_in_"]
    names += ["rank_", "summary_r2_", "separate_share_"] if hasattr(model, "predict_interval") else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # so short a chain may leave components that cancel
        canonical = inspection.canonical_factors(model)
    found = {name: getattr(model, name) for name in names} | {"history_: rmse": model.history_["rmse"]}
    found |= {f"factors_: {dim}": factor for dim, factor in model.factors_.items()}
    found |= {f"canonical_factors: {name}": values for name, values in canonical.data_vars.items()}
    return {name: np.asarray(values, float) for name, values in found.items()}


def assert_same(found, expected, keys):
    for key in keys:
        assert found[key].shape == expected[key].shape, key
        floor = 1e-6 * np.median(np.abs(expected[key]))  # not the largest, which may be in other units
        np.testing.assert_allclose(found[key], expected[key], rtol=1e-6, atol=floor + 1e-12, err_msg=key)
