"""Tables that count as very large, once the limits on the rows that a fit holds are lowered."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tlmtl import BayesianTensorLSSVC, BayesianTensorLSSVR
from tlmtl.inference import tuning

TASKS, COLUMNS = ["site", "gas"], ["x0", "x1", "site", "gas"]
KINDS = ["normal", "count", "positive", "binomial", "ordered", "classes"]


def hold_few_rows(monkeypatch):
    monkeypatch.setattr(tuning, "HELD_ROWS", 1200)
    monkeypatch.setattr(tuning, "HELD_RECORDS", 400)


def readings(kind="normal", n_records=4000, shared=0.0, seed=0, interaction=0.3):
    """Three gases at each record. `mean` is that of the link, and `shared` the scale of a record's effect."""
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=(n_records, 2)).repeat(3, axis=0), rng.integers(2, size=n_records).repeat(3)
    gas, size = np.tile(np.arange(3), n_records), 3 * n_records
    mean = 0.5 * x[:, 0] + interaction * x[:, 1] * (1 + site) * (gas - 0.7) + 0.4 * site - 0.3 * gas
    link, exposure = mean + shared * rng.normal(size=n_records).repeat(3), rng.integers(1, 4, size)
    y = {
        "normal": lambda: link + rng.normal(0, 0.3, size),
        "count": lambda: rng.poisson(exposure * np.exp(link) * rng.gamma(5, 0.2, size)),
        "positive": lambda: exposure * np.exp(link) * rng.gamma(5, 0.2, size) * (rng.random(size) < 0.8),
        "binomial": lambda: rng.binomial(exposure, expit(link)),
        "ordered": lambda: pd.Categorical(np.digitize(link + rng.logistic(size=size), [-1, 1]), ordered=True),
        "classes": lambda: np.array(list("abc"))[np.argmax(np.outer(link, [1, 0, -1]) + rng.gumbel(size=(size, 3)), 1)],
    }[kind]()
    return pd.DataFrame({"x0": x[:, 0], "x1": x[:, 1], "site": site, "gas": gas, "n": exposure, "mean": mean, "y": y})


def fit(kind, table, sample_weight=None, **settings):
    settings = {"kernel": "linear"} | settings
    if kind in ("ordered", "classes"):
        return BayesianTensorLSSVC(TASKS, **settings).fit(table[COLUMNS], table["y"], sample_weight)
    exposure = None if kind == "normal" else table["n"]
    model = BayesianTensorLSSVR(TASKS, likelihood=kind, **settings)
    return model.fit(table[COLUMNS], table["y"], sample_weight, exposure=exposure)


def means(model, table):
    """Of y for each unit of exposure, or of each class."""
    if isinstance(model, BayesianTensorLSSVC):
        return model.predict_proba(table[COLUMNS])
    return model.predict(table[COLUMNS], exposure=1 if model.exposure_ else None)
