"""Other libraries' answers to the same cases. Each takes a `Split` and returns predictions for its test rows.

They see the task labels as categories. Each needs its own package: lightgbm, catboost, myfm (with setuptools<80),
gpboost or gpytorch.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse
from cases import Case


@dataclass(frozen=True)
class Split:
    """Training and test rows, with the task columns as categories."""

    tasks: list[str]
    X: pd.DataFrame
    y: pd.Series
    unit: np.ndarray  # of each training row
    X_test: pd.DataFrame
    y_test: pd.Series

    @classmethod
    def of(cls, case: Case, seed: int) -> "Split":
        kinds = {task: pd.CategoricalDtype(sorted(case.table[task].unique())) for task in case.tasks}
        train, test = (part.astype(kinds) for part in case.split(seed))
        unit = case.unit[~case.test_rows(seed)]
        return cls(case.tasks, train.drop(columns="y"), train["y"], unit, test.drop(columns="y"), test["y"])

    @property
    def validation(self) -> np.ndarray:
        """A mask of the training rows in a fifth of the units."""
        codes, units = pd.factorize(self.unit, sort=True)
        return np.random.default_rng(9).permutation(len(units))[codes] < len(units) // 5

    @property
    def shape(self) -> list[int]:
        return [len(self.X[task].cat.categories) for task in self.tasks]

    @property
    def standard_y(self) -> np.ndarray:
        return ((self.y - self.y.mean()) / self.y.std(ddof=0)).to_numpy()

    def in_units(self, standard: np.ndarray) -> np.ndarray:
        return standard * self.y.std(ddof=0) + self.y.mean()

    def numbers(self, X: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Standardised features and task codes."""
        known = self.X.drop(columns=self.tasks)
        spread = known.std(ddof=0)
        features = (X[known.columns] - known.mean()) / spread.where(spread > 1e-12, 1.0)
        return features.to_numpy(float), np.column_stack([X[task].cat.codes for task in self.tasks]).astype(int)


def lightgbm(split: Split, objective: str = "l2", held: np.ndarray | None = None) -> np.ndarray:
    """Three sizes of tree, each stopped early on the validation rows. The best is fitted again on all rows."""
    import lightgbm as lgb

    X, X_test = (part.set_axis(range(part.shape[1]), axis=1).add_prefix("x") for part in (split.X, split.X_test))
    held, y = split.validation if held is None else held, split.y
    common = {"learning_rate": 0.05, "feature_fraction": 0.7, "min_data_per_group": 10, "verbose": -1}

    def trial(leaves: int, least: int) -> tuple[float, int, dict]:
        settings = common | {"objective": objective, "num_leaves": leaves, "min_data_in_leaf": least}
        train, check = lgb.Dataset(X[~held], y[~held]), lgb.Dataset(X[held], y[held])
        booster = lgb.train(settings, train, 3000, [check], callbacks=[lgb.early_stopping(60, verbose=False)])
        return *booster.best_score["valid_0"].values(), booster.best_iteration, settings

    _, n_trees, settings = min(trial(7, 20), trial(31, 10), trial(127, 5), key=lambda found: found[0])
    return lgb.train(settings, lgb.Dataset(X, y), n_trees).predict(X_test)


def catboost(split: Split) -> np.ndarray:
    """With its defaults."""
    from catboost import CatBoostRegressor

    model = CatBoostRegressor(cat_features=split.tasks, verbose=0, allow_writing_files=False)
    return model.fit(split.X, split.y).predict(split.X_test)


def myfm(split: Split) -> np.ndarray:
    """A Bayesian factorization machine: rank 10, 200 draws, and a prior for the features and for each dimension."""
    from myfm import MyFMRegressor

    def design(X: pd.DataFrame) -> scipy.sparse.csr_matrix:
        features, codes = split.numbers(X)
        labels = [scipy.sparse.eye(size, format="csr")[codes[:, mode]] for mode, size in enumerate(split.shape)]
        return scipy.sparse.hstack([scipy.sparse.csr_matrix(features), *labels], format="csr")

    blocks = [split.X.shape[1] - len(split.tasks), *split.shape]
    model = MyFMRegressor(rank=10, random_seed=0).fit(
        design(split.X), split.standard_y, n_iter=200, group_shapes=blocks
    )
    return split.in_units(model.predict(design(split.X_test)))


def gpboost(split: Split) -> np.ndarray:
    """Boosted trees beside random intercepts for each label and each task, with the number of trees validated."""
    import gpboost as gpb

    def parts(X: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        features, codes = split.numbers(X)
        return features, np.column_stack([codes, np.ravel_multi_index(codes.T, split.shape)])

    (features, levels), (test_features, test_levels) = parts(split.X), parts(split.X_test)
    held, y = split.validation, split.standard_y
    settings = {"learning_rate": 0.05, "num_leaves": 31, "min_data_in_leaf": 20, "verbose": -1}
    intercepts, train = gpb.GPModel(group_data=levels[~held]), gpb.Dataset(features[~held], y[~held])
    intercepts.set_prediction_data(group_data_pred=levels[held])
    check = gpb.Dataset(features[held], y[held], reference=train)
    trial = gpb.train(
        settings, train, 500, intercepts, valid_sets=[check], early_stopping_rounds=20, verbose_eval=False
    )
    booster = gpb.train(settings, gpb.Dataset(features, y), trial.best_iteration or 1, gpb.GPModel(group_data=levels))
    return split.in_units(booster.predict(test_features, group_data_pred=test_levels)["response_mean"])


def gpytorch(split: Split) -> np.ndarray:
    """An exact Gaussian process: (Matérn with a length for each feature + a constant) × a kernel for each dimension.

    It takes minutes at 3,000 rows, so larger cases get NaN.
    """
    if len(split.y) > 4000:
        return np.full(len(split.y_test), np.nan)
    import gpytorch as gp
    import torch
    from linear_operator import to_linear_operator

    torch.manual_seed(0)
    rows, test_rows = (torch.tensor(np.hstack(split.numbers(X))) for X in (split.X, split.X_test))
    y, n_features = torch.tensor(split.standard_y), rows.shape[1] - len(split.tasks)

    class Process(gp.models.ExactGP):
        def __init__(self) -> None:
            super().__init__(rows, y, gp.likelihoods.GaussianLikelihood())
            self.matern, self.level = gp.kernels.MaternKernel(1.5, ard_num_dims=n_features), gp.kernels.ConstantKernel()
            self.matern.lengthscale = np.sqrt(n_features)
            self.labels = torch.nn.ModuleList(gp.kernels.IndexKernel(n, rank=2 if n <= 20 else 1) for n in split.shape)
            for kernel in self.labels:  # start with all labels alike
                kernel.covar_factor.data.mul_(0.1).add_(0.5)

        def forward(self, points: torch.Tensor) -> gp.distributions.MultivariateNormal:
            covariance = self.matern(points[:, :n_features]).to_dense() + self.level.constant
            for kernel, codes in zip(self.labels, points[:, n_features:].long().T, strict=True):
                one_hot = torch.nn.functional.one_hot(codes, len(kernel.var)).double()
                covariance = covariance * (one_hot @ kernel.covar_matrix.to_dense() @ one_hot.T)
            return gp.distributions.MultivariateNormal(points.new_zeros(len(points)), to_linear_operator(covariance))

    process = Process().double()
    evidence = gp.mlls.ExactMarginalLogLikelihood(process.likelihood, process)
    optimiser = torch.optim.Adam(process.parameters(), lr=0.1)
    with gp.settings.max_cholesky_size(100_000):
        for _ in range(40):
            optimiser.zero_grad()
            evidence(process(rows), y).neg().backward()
            optimiser.step()
        with torch.no_grad():
            return split.in_units(process.eval()(test_rows).mean.numpy())


RIVALS = {rival.__name__: rival for rival in (lightgbm, catboost, myfm, gpboost, gpytorch)}
