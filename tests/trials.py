"""Planted variety trials and Bayesian fits of them."""

import functools

import numpy as np
import pandas as pd

from tlmtl import BayesianTensorLSSVC, BayesianTensorLSSVR

TASKS = ["variety", "site"]
VARIETIES = np.array(["_ash", "$a_b$", "<b>", "Kestrel", "Linnet"])
SITES = np.array(["Bay", "Crest", "Dale", "Fen", "Holm", "Moor"])
MERIT, FERTILITY = np.array([-4.0, -2, 0, 2.9, 3]), np.array([-9.0, -6, -3, 3, 6, 9])


def plots(n_blocks):
    variety, site, _ = np.indices((5, 6, n_blocks)).reshape(3, -1)
    return variety, site, pd.DataFrame({"variety": VARIETIES[variety], "site": SITES[site]})


@functools.cache
def two_years():
    """The second year is better by 10 at the first site, and worse by 10 at the others."""
    variety, site, X = plots(2)
    later = np.arange(len(X)) % 2
    y = 40 + MERIT[variety] + FERTILITY[site] + np.where(site, -10, 10) * later
    X, y = X.assign(year=2001 + later), pd.Series(y + np.random.default_rng(0).normal(size=len(X)), name="$y_$")
    return BayesianTensorLSSVR(TASKS, random_state=0).fit(X, y), X, y


@functools.cache
def unbalanced():
    """The worst variety is grown mostly at the best sites, so its plain mean is the highest."""
    variety, site, X = plots(3)
    y = pd.Series(40 + MERIT[variety] + FERTILITY[site] + np.random.default_rng(1).normal(size=len(X)))
    kept = np.where(variety == 0, site >= 4, (variety < 3) | (site < 5))
    return BayesianTensorLSSVR(TASKS, random_state=0).fit(X[kept], y[kept]), X[kept], y[kept]


def weathered(seed=0, n_blocks=12):
    """Rain and heat act through two components. `wind` does nothing."""
    rng, (variety, site, X) = np.random.default_rng(seed), plots(n_blocks)
    X = X.assign(**{name: rng.normal(size=len(X)) for name in ("rain", "heat", "wind")})
    mean = X["rain"] * (1 + variety / 2) * np.cos(site) + X["heat"] * (variety - 2) * np.sin(1 + site) / 2
    return X, mean + MERIT[variety] / 2, rng


@functools.cache
def with_weather(kind="normal"):
    X, mean, rng = weathered()
    y = mean + rng.normal(0, 0.3, len(X))
    if kind == "other units":
        y = y.where((X["variety"] != "Linnet") | (X["site"] != "Fen"), 1000 * (X["wind"] + y / 10))
    elif kind == "missing":
        is_gap = rng.random(len(X)) < 0.3
        X, y = X.assign(wind=X["wind"].mask(is_gap)), y + 12 * is_gap
    elif kind == "count":
        y = pd.Series(rng.poisson(np.exp(1 + mean / 3)))
    elif kind in ("classes", "binary"):
        y = pd.Series(np.array(["low", "fair", "high"])[np.digitize(y, [-1, 1] if kind == "classes" else [0])])
        return BayesianTensorLSSVC(TASKS, n_sweeps=60, random_state=0).fit(X, y), X, y
    likelihood = "count" if kind == "count" else "normal"
    return BayesianTensorLSSVR(TASKS, likelihood=likelihood, random_state=0).fit(X, y), X, y


@functools.cache
def over_time():
    rng, (variety, site, X) = np.random.default_rng(0), plots(16)
    walks = rng.normal(size=(30, 16)).cumsum(axis=1).ravel()
    X = X.assign(week=np.arange(len(X)) % 16, rain=rng.normal(size=len(X)))
    y = (1 + site) * (walks + X["week"] * (variety - 2) / 4) + 2 * X["rain"] + rng.normal(0, 0.3, len(X))
    return BayesianTensorLSSVR(TASKS, time="week", n_sweeps=40, random_state=0).fit(X, y), X, y


@functools.cache
def own_slopes(max_rank=5):
    """Each site has a slope on a feature of its own, which few components cannot hold."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(500, 5))).add_prefix("x")
    site = rng.integers(5, size=len(X))
    y = X.to_numpy()[np.arange(len(X)), site] + rng.normal(0, 0.2, len(X))
    X = X.assign(site=site, crop=rng.integers(3, size=len(X)))
    return BayesianTensorLSSVR(["site", "crop"], max_rank=max_rank).fit(X, y), X, y


@functools.cache
def pure_noise(seed=0):
    X, _, rng = weathered(seed)
    y = pd.Series(rng.normal(size=len(X)), name="y")
    return BayesianTensorLSSVR(TASKS, random_state=seed).fit(X, y), X, y
