"""Forecasts of planted series, against statsmodels' exponential smoothing of each: short histories, totals, scaling.

    python examples/benchmarks/series.py [short] [totals] [scaling] [race]

Set OMP_NUM_THREADS=1 for the times. It needs statsmodels. `race` takes several minutes.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scoring import print_header, print_row, rmse
from statsmodels.tsa.holtwinters import ExponentialSmoothing

from tlmtl import BayesianTensorLSSVR

HORIZON = 12
FORMS = [
    {**trend, **season}
    for trend in ({}, {"trend": "add"}, {"trend": "add", "damped_trend": True})
    for season in ({}, {"seasonal": "add", "seasonal_periods": 12})
]


def planted(n_times: int, n_stores: int, n_products: int, seed: int = 0) -> xr.DataArray:
    """Monthly series that mix a wave and a December peak, each with a walk and noise of its own."""
    rng, shape = np.random.default_rng(seed), (n_times + HORIZON, n_stores, n_products)
    month = np.arange(shape[0]) % 12
    seasons = np.c_[np.sin(2 * np.pi * month / 12), 2.0 * (month == 11)]
    values = np.einsum("tk,sk,pk->tsp", seasons, rng.normal(1, 0.5, (n_stores, 2)), rng.normal(1, 0.5, (n_products, 2)))
    values += rng.normal(size=shape[1:]) + 0.05 * rng.normal(size=shape).cumsum(axis=0) + 0.3 * rng.normal(size=shape)
    months = pd.date_range("1980-01-01", periods=shape[0], freq="MS")
    return xr.DataArray(values, {"month": months, "store": range(n_stores), "product": range(n_products)})


def ours(past: xr.DataArray) -> np.ndarray:
    return BayesianTensorLSSVR(time="month", random_state=0).fit(None, past).forecast(HORIZON)["mean"].to_numpy()


def smoothing(past: np.ndarray, forms: list[dict] = FORMS) -> np.ndarray:
    """For series (times, n): the form of least AIC, among those that the history allows."""
    forecasts = []
    for series in past.T:
        series = series[~np.isnan(series)]
        with warnings.catch_warnings(action="ignore"):
            fits = [
                ExponentialSmoothing(series, **one).fit() for one in forms if len(series) >= 24 or "seasonal" not in one
            ]
        forecasts.append(min(fits, key=lambda fit: fit.aic).forecast(HORIZON))
    return np.transpose(forecasts)


def short() -> None:
    y = planted(48, 12, 8)
    is_short = np.random.default_rng(1).random((12, 8)) < 0.2
    past, future = y[:-HORIZON].where(~is_short | (np.arange(48) >= 40)[:, None, None]), y[-HORIZON:].to_numpy()
    found = ours(past)
    print_header("Series", "Our RMSE", "Exponential smoothing's", "Ratio")
    for name, chosen in [("8 months of history", is_short), ("48 months", ~is_short)]:
        errors = [rmse(one, future[:, chosen]) for one in (found[:, chosen], smoothing(past.to_numpy()[:, chosen]))]
        print_row(name, *(f"{one:.3f}" for one in [*errors, errors[0] / errors[1]]))


def totals() -> None:
    """All series share shocks with heavy tails, and so do those of a store. Ten panels of each kind."""
    print_header("Target", "Rows", "Totals by store and month", "By month", "By store")
    for likelihood in ("normal", "count"):
        covered = []
        for seed in range(10):
            rng, y = np.random.default_rng([seed, 1]), planted(48, 6, 5, seed)
            y = y + 0.3 * rng.standard_t(5, (len(y), 1, 1)) + 0.2 * rng.standard_t(5, (len(y), 6, 1))
            y = y.copy(data=rng.poisson(np.exp(2 + y / 2))) if likelihood == "count" else y
            model = BayesianTensorLSSVR(time="month", likelihood=likelihood, random_state=0).fit(None, y[:-HORIZON])
            for by in (list(y.dims), ["store", "month"], ["month"], ["store"]):
                found = model.predict_totals(y[-HORIZON:], by=by)
                true = y[-HORIZON:].sum([dim for dim in y.dims if dim not in by])
                covered.append(float(((found["lower"] <= true) & (true <= found["upper"])).mean()))
        print_row(likelihood, *(f"{one:.0%}" for one in np.reshape(covered, (-1, 4)).mean(axis=0)))


def scaling() -> None:
    print_header("Times", "Series", "CPU s, while traced", "Peak MB of arrays")
    for sizes in [(100, 10, 5), (1000, 10, 5), (100, 25, 20)]:
        past = planted(*sizes)[:-HORIZON]
        tracemalloc.start()
        start = time.process_time()
        ours(past)
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print_row(sizes[0], sizes[1] * sizes[2], f"{seconds:.0f}", f"{peak / 1e6:.0f}")


def race() -> None:
    """Smoothing is timed on every tenth series, and all errors are on those."""
    y = planted(500, 40, 25)
    some = y.to_numpy().reshape(-1, 1000)[:, ::10]
    methods = {
        "Ours": (1, lambda: ours(y[:-HORIZON]).reshape(-1, 1000)[:, ::10]),
        "Smoothing, by AIC": (10, lambda: smoothing(some[:-HORIZON])),
        "Smoothing, one form": (10, lambda: smoothing(some[:-HORIZON], FORMS[-1:])),
    }
    print_header("1,000 series of 500 times", "CPU s", "RMSE")
    for name, (factor, method) in methods.items():
        start = time.process_time()
        error = rmse(method(), some[-HORIZON:])
        print_row(name, f"{factor * (time.process_time() - start):.0f}", f"{error:.3f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (short, totals, scaling, race)}
    parser = argparse.ArgumentParser(description="Forecast planted series.")
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(parts)}")
    for name in parser.parse_args().names or parts:
        parts[name]()
