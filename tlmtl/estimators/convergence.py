"""What the sampler's chains say about themselves, as labelled Datasets, and the warning when they disagree."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from sklearn.exceptions import ConvergenceWarning

from tlmtl.bayes.diagnostics import Monitor, effective_size, r_hat
from tlmtl.posterior.surface import keyed_name

LARGEST_R_HAT, FEWEST_EFFECTIVE = 1.2, 10


def posterior_draws(monitors: list[Monitor], dims: Sequence[str], origin: float, scale: float) -> xr.Dataset:
    """The monitored quantities by (chain, draw), in the units of y."""
    names = list(monitors[0].variances)
    variances = np.array([[monitor.variances[name] for name in names] for monitor in monitors]).swapaxes(1, 2)
    fitted = origin + scale * np.array([monitor.means for monitor in monitors])
    return xr.Dataset(
        {
            "noise": (("chain", "draw"), scale * np.array([monitor.noise for monitor in monitors])),
            "fitted": (("chain", "draw", "probe"), fitted),
            "share": (("chain", "draw", "term"), variances / variances.sum(axis=2, keepdims=True)),
        },
        {dim: np.arange(size) for dim, size in zip(("chain", "draw", "probe"), fitted.shape, strict=True)}
        | {"term": [keyed_name(*name, dims) for name in names]},
    )


def term_shares(draws: xr.Dataset) -> xr.Dataset:
    """Each term's mean share of the variance, and a 90% interval."""
    shares = draws["share"].to_numpy().reshape(-1, draws.sizes["term"])
    columns = zip(
        ("mean", "lower", "upper"), [shares.mean(axis=0), *np.quantile(shares, [0.05, 0.95], axis=0)], strict=True
    )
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
    """R-hat and the effective sample size of each monitored quantity."""
    values = monitored(draws)
    found = {"r_hat": r_hat(values.to_numpy()), "ess": effective_size(values.to_numpy())}
    return xr.Dataset({name: ("quantity", one) for name, one in found.items()}, {"quantity": values["quantity"]})


def convergence(diagnostics: xr.Dataset, draws: xr.Dataset) -> tuple[float, float, bool]:
    """The fitted means' median R-hat and effective sample size, and whether those will do.

    The noise and the shares are no guide: they move slowly, as terms trade what they explain.
    """
    fitted = diagnostics.isel(quantity=slice(1, 1 + draws.sizes["probe"])).median()
    r, size = float(fitted["r_hat"]), float(fitted["ess"])
    return r, size, r <= LARGEST_R_HAT and size >= FEWEST_EFFECTIVE


def warn_unless_converged(diagnostics: xr.Dataset, draws: xr.Dataset, n_sweeps: int) -> None:
    r, size, has_converged = convergence(diagnostics, draws)
    if not has_converged:
        warnings.warn(
            f"The sampler has not converged in {n_sweeps} sweeps: the fitted means have a median R-hat of {r:.2f} and "
            f"{size:.0f} effective draws, so predictions and intervals may be off. Fit again with "
            f"n_sweeps={max(4 * n_sweeps, 200)}, and see `diagnostics_`.",
            ConvergenceWarning,
            stacklevel=4,
        )
