"""A finished search as a labelled table, and what the user should be told about it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import xarray as xr
from sklearn.exceptions import FitFailedWarning

from tlmtl.selection.race import Race
from tlmtl.selection.ranges import Candidate, Ranges


def results_table(ranges: Ranges, race: Race[Candidate], best: Candidate, fold_weights: np.ndarray) -> xr.Dataset:
    """One row for each candidate that was tried: the winner, then by error. Numbers and text only, for netCDF."""
    least = race.errors(best, race.n_folds).sum() / fold_weights.sum()
    rmse = {one: np.nan if one in race.failures else np.sqrt(least * race.ratio(one, best)) for one in race.trials}
    order = sorted(rmse, key=lambda one: (one != best, one in race.failures, np.nan_to_num(rmse[one]), one))

    squared = np.full((len(order), race.n_folds), np.nan)
    for row, one in zip(squared, order, strict=True):
        row[: race.n_tried(one)] = [trial.errors.sum() for trial in race.trials[one]]
    status = [
        "failed" if one in race.failures else "complete" if race.n_tried(one) == race.n_folds else "dropped"
        for one in order
    ]
    chosen, names = [ranges.parameters(one) for one in order], _kernel_names(ranges.kernels)
    return xr.Dataset(
        {
            "rmse": ("candidate", [rmse[one] for one in order]),
            "fold_rmse": (("candidate", "fold"), np.sqrt(squared / fold_weights)),
            "status": ("candidate", status),
            "error": ("candidate", [race.failures.get(one, "") for one in order]),
        },
        {
            "candidate": np.arange(len(order)),
            "fold": np.arange(race.n_folds),
            "rank": ("candidate", [one["rank"] for one in chosen]),
            "C": ("candidate", [one["C"] for one in chosen]),
            "gamma": ("candidate", [one["gamma"] or np.nan for one in chosen]),
            "kernel": ("candidate", [names[one.kernel] for one in order]),
        },
    )


def _kernel_names(kernels: tuple[Any, ...]) -> list[str]:
    """Functions and transformers go by their names, with their position in the list if a name recurs."""
    names = [one if isinstance(one, str) else getattr(one, "__name__", type(one).__name__) for one in kernels]
    return [name if names.count(name) == 1 else f"{name}[{position}]" for position, name in enumerate(names)]


def warn_of_trouble(ranges: Ranges, race: Race[Candidate], best: Candidate) -> None:
    if race.failures:
        warnings.warn(
            f"{len(race.failures)} of {len(race.trials)} candidates failed and were left out; `cv_results_['error']` "
            f"has each reason. The first was {next(iter(race.failures.values()))}",
            FitFailedWarning,
            stacklevel=3,
        )
    chosen = ranges.parameters(best)
    if edges := [f"{name}={chosen[name]:g} is the {end}" for name, end in ranges.edges(best).items()]:
        warnings.warn(
            f"The best candidate lies on an edge of the range: {' and '.join(edges)} of the values searched. "
            "A better one may lie beyond: pass a list that reaches further.",
            stacklevel=3,
        )
