"""Whether a Bayesian model's factors and variance components are the ones that an analyst would find.

    python examples/benchmarks/factors.py [planted il2 wheat]

planted  the factor match and summary_r2_, on 30 tensors of rank 1 to 5 and three to five modes
il2      the match between the default components of two halves of the cells of TensorLy's IL-2 tensor
wheat    labels' means and variance components against REML, on the California wheat trials
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
import tensorly as tl
import xarray as xr
from scoring import print_header, print_row
from tensorly.metrics import congruence_coefficient

from tlmtl import BayesianTensorLSSVR, inspection
from tlmtl.datasets.sources import fetch

SHAPES = [(14, 12, 10), (10, 8, 7, 6), (7, 6, 5, 5, 4)]


def planted() -> None:
    """With features, they are the first mode, and the tensor holds the weights. The noise is a tenth of the signal."""
    print_header("Features", "Modes", "Rank", "Shown", "Match", "summary_r2_")
    for seed, (has_features, shape, rank) in enumerate(itertools.product((False, True), SHAPES, range(1, 6))):
        rng = np.random.default_rng(seed)
        factors = [rng.normal(size=(size, rank)) for size in shape]
        truth, dims = tl.cp_to_tensor((None, factors)), list("abcde"[has_features : len(shape)])
        if has_features:
            x, codes = rng.normal(size=(3000, shape[0])), rng.integers(shape[1:], size=(3000, len(dims)))
            X = pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(codes, columns=dims))
            y = np.einsum("ri,ir->r", x, truth[:, *codes.T])
            model = BayesianTensorLSSVR(dims).fit(X, y + rng.normal(0, 0.1 * y.std(), y.shape))
            found = inspection.to_cp_tensor(model).factors[1:]
        else:
            y = xr.DataArray(truth + rng.normal(0, 0.1 * truth.std(), shape), dims=dims)
            model = BayesianTensorLSSVR().fit(None, y)
            found = inspection.to_cp_tensor(model, like=y).factors
        score = match(factors[has_features:], found)
        print_row(has_features, len(shape), rank, found[0].shape[1], f"{score:.3f}", f"{model.summary_r2_:.3f}")


def match(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
    """The factor match score. A component that only one side has scores zero."""
    rank = max(ours[0].shape[1], theirs[0].shape[1])

    def padded(factors: list[np.ndarray], corner: int) -> list[np.ndarray]:
        added = [np.pad(factor, ((0, 2), (0, rank - factor.shape[1]))) for factor in factors]
        for factor in added:
            factor[corner, factors[0].shape[1] :] = 1
        return added

    return float(congruence_coefficient(padded(ours, -1), padded(theirs, -2))[0])


def il2() -> None:
    y = xr.DataArray(tl.datasets.load_IL2data().tensor, dims=["ligand", "time", "dose", "cell"])
    print_header("Split", "Components shown", "Their share", "Match")
    for seed in range(2):
        side = np.random.default_rng(seed).random(y.shape) < 0.5
        models = [BayesianTensorLSSVR().fit(None, y.where(half)) for half in (side, ~side)]
        halves = [inspection.to_cp_tensor(model, like=y) for model in models]
        shares = [f"{inspection.canonical_factors(model).attrs['components_share']:.2f}" for model in models]
        print_row(seed, [half.rank for half in halves], shares, f"{match(*(half.factors for half in halves)):.3f}")


class Reml:
    """Random intercepts for every combination of the dimensions, by the Fellner-Schall iteration on cell means."""

    def __init__(self, rows: pd.DataFrame, dims: list[str], target: str) -> None:
        cells = rows.groupby(dims)[target].agg(["mean", "size", "var"]).reset_index()
        self.cells, self.y, size = cells, cells["mean"].to_numpy(), cells["size"].to_numpy()
        self.terms = [term for n in range(len(dims)) for term in itertools.combinations(dims, n + 1)]
        keys = [cells.groupby(list(term)).ngroup().to_numpy() for term in self.terms]
        same = [key[:, None] == key for key in keys]
        self.variances, self.noise = np.full(len(keys), self.y.var() / len(keys)), cells["var"].mean()
        for _ in range(200):
            covariance = sum(variance * one for variance, one in zip(self.variances, same, strict=True))
            self.inverse = np.linalg.inv(covariance + np.diag(self.noise / size))
            total = self.inverse.sum(axis=0)
            projection = self.inverse - np.outer(total, total) / total.sum()
            score = projection @ self.y
            squares = [np.sum(np.bincount(key, score) ** 2) for key in keys]
            steps = squares / np.array([projection[one].sum() for one in same])
            within = (cells["var"] * (size - 1)).sum() + self.noise**2 * score**2 @ (1 / size)
            self.noise = within / (len(rows) - len(cells) + self.noise * projection.diagonal() @ (1 / size))
            self.variances *= steps
            if np.abs(steps - 1).max() < 2e-3:
                break

    def means(self, dim: str) -> tuple[np.ndarray, np.ndarray]:
        """Each label's mean over all labels of the other dimensions, and its standard error."""
        own = np.unique(self.cells[dim])[:, None] == self.cells[dim].to_numpy()
        cross, prior = np.zeros(own.shape), 0.0
        for term, variance in zip(self.terms, self.variances, strict=True):
            variance = variance / np.prod([self.cells[other].nunique() for other in term if other != dim])
            cross, prior = cross + variance * (own if dim in term else 1), prior + variance
        weights, total = cross @ self.inverse, self.inverse.sum(axis=0)
        rest = 1 - weights.sum(axis=1)
        errors = np.sqrt(prior - np.sum(weights * cross, axis=1) + rest**2 / total.sum())
        return weights @ self.y + rest * (total @ self.y) / total.sum(), errors


def wheat() -> None:
    rows = pd.read_csv(fetch("wheat/george.wheat.txt"), sep="\t")
    rows, dims = rows.query("year >= 2011").dropna(subset="yield"), ["gen", "loc", "year"]
    model, reml = BayesianTensorLSSVR(dims).fit(rows[dims], rows["yield"]), Reml(rows, dims, "yield")
    print_header("Dimension", "Gap in REML's standard errors: mean", "worst", "Our interval over REML's")
    for dim in dims:
        ours, (means, errors) = inspection.label_effects(model, dim).to_pandas(), reml.means(dim)
        gaps, widths = np.abs(ours["mean"] - means) / errors, (ours["upper"] - ours["lower"]) / (3.29 * errors)
        print_row(dim, f"{gaps.mean():.2f}", f"{gaps.max():.2f}", f"{widths.median():.2f}")
    print_header("Source", "Our s.d.", "REML's")
    ours = inspection.variance_components(model)["sd"].to_series()
    for name, variance in zip([*map(" × ".join, reml.terms), "noise"], [*reml.variances, reml.noise], strict=True):
        print_row(name, f"{ours.get(name, 0):.0f}", f"{np.sqrt(variance):.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (planted, il2, wheat)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(parts)}; by default all")
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts or parts:
        parts[name]()
