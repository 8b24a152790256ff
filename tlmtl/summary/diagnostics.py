"""What a Bayesian fit says about itself, as labelled Datasets, and the warning when it has not converged."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from sklearn.exceptions import ConvergenceWarning

from tlmtl.core.uncertainty import interval
from tlmtl.inference.result import Fit
from tlmtl.posterior.shares import term_variances

MAX_R_HAT = 1.2
_MIN_DRAWS = 4  # of each start, for an R-hat


def posterior_draws(fit: Fit, dims: Sequence[str]) -> xr.Dataset:
    """The monitored quantities by (chain, draw), in the units of y. A chain is one start's independent draws."""
    posterior = fit.posterior
    variances, noise = term_variances(posterior, fit.sample, dims)
    variances["noise"] = noise.mean(axis=0)
    shares = np.array(list(variances.values()))
    batch, (origin, scale) = posterior.batch(*fit.probes), posterior.units_at(fit.probes.codes)
    fitted = origin + scale * posterior.drawn_means(batch, posterior.centre.mean(batch)).T
    shape = posterior.n_starts, posterior.n_draws // posterior.n_starts
    return xr.Dataset(
        {
            "noise": (("chain", "draw"), np.exp(np.log(noise).mean(axis=0) / 2).reshape(shape)),
            "fitted": (("chain", "draw", "probe"), fitted.reshape(*shape, -1)),
            "share": (("chain", "draw", "term"), (shares / shares.sum(axis=0)).T.reshape(*shape, -1)),
            "variance": (("chain", "draw"), shares.sum(axis=0).reshape(shape)),
        },
        {dim: np.arange(size) for dim, size in zip(("chain", "draw", "probe"), (*shape, fitted.shape[1]), strict=True)}
        | {"term": list(variances)},
    )


def term_shares(draws: xr.Dataset) -> xr.Dataset:
    """Each term's mean share of the variance, and a 90% interval."""
    shares = draws["share"].to_numpy().reshape(-1, draws.sizes["term"])
    columns = zip(("mean", "lower", "upper"), [shares.mean(axis=0), *interval(shares, 0.9, 0, 1)], strict=True)
    return xr.Dataset({name: ("term", values) for name, values in columns}, {"term": draws["term"]})


def monitored(draws: xr.Dataset) -> xr.DataArray:
    """The noise, each probe's fitted mean and each term's share, as (chain, draw, quantity)."""
    values = np.concatenate([np.atleast_3d(draws[name]) for name in ("noise", "fitted", "share")], axis=2)
    names = [
        "noise",
        *(f"fitted {probe}" for probe in draws["probe"].values),
        *(f"share of {term}" for term in draws["term"].values),
    ]
    return xr.DataArray(values, {"quantity": names}, ("chain", "draw", "quantity"))


def diagnose(draws: xr.Dataset) -> xr.Dataset:
    """R-hat across the starts, and the effective sample size, of each monitored quantity.

    One start's draws are independent: all of them count, and its R-hat is NaN, since it could not fail.
    """
    values = monitored(draws)
    n_starts, n_draws, size = values.shape
    r_hat, ess = np.full(size, np.nan), np.full(size, float(n_starts * n_draws))
    if n_starts > 1 and n_draws >= _MIN_DRAWS:
        from arviz_stats.base import array_stats  # slow to import, and most fits never need it

        with np.errstate(invalid="ignore", divide="ignore"):  # a quantity may be constant
            r_hat, ess = (
                find(values.to_numpy(), chain_axis=0, draw_axis=1) for find in (array_stats.rhat, array_stats.ess)
            )
    return xr.Dataset({"r_hat": ("quantity", r_hat), "ess": ("quantity", ess)}, {"quantity": values["quantity"]})


def disagreement(diagnostics: xr.Dataset, draws: xr.Dataset) -> float:
    """The R-hat that a quarter of the probes exceed. A third or more of them ask about what the data never showed."""
    return float(diagnostics["r_hat"][1 : 1 + draws.sizes["probe"]].to_series().quantile(0.75))


def warn_unless_converged(fit: Fit) -> None:
    if stopped := next((progress for progress in fit.progress if not progress.has_converged), None):
        count, what = (stopped.n_passes, "passes") if stopped.n_passes else (len(stopped.objective), "sweeps")
        warnings.warn(
            f"The fit has not converged in {count} {what}: its objective or its predictions were still moving, so "
            f"predictions and intervals may be off. Fit again with n_sweeps={max(4 * count, 200)}.",
            ConvergenceWarning,
            stacklevel=4,
        )
