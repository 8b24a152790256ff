"""A guard for tasks that have little in common, and that one kernel therefore serves badly.

If the joint fit looks like that, a trial on held-out rows says how much of each task's prediction should come from a
fit of its rows alone. Estimates from the training errors are cheaper, but they often mistake related tasks for these.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tlmtl.bayes.design import canonical, numbered
from tlmtl.bayes.fit import Fit
from tlmtl.bayes.legacy import OwnFit
from tlmtl.bayes.posterior import Posterior
from tlmtl.bayes.tables import bare_keys
from tlmtl.core.grid import number_tasks
from tlmtl.core.observations import Observations

_MOST_TASKS, _FEWEST_ROWS = 64, 30
_RELATED = 0.35  # the mean squared correlation of two tasks' functions
_DOUBT = 0.1  # of the noise variance: a fit that is surer than this has little to gain
_FIRST_TASKS, _LEAST_SHARE = 4, 0.3  # the trial ends when so many tasks or more want, on average, less than this
_WORTH_KEEPING = 0.15  # a share under this changes too little to fit and store
_SHARE_SPREAD = 0.35  # of the prior on one task's share, around that average


def fit_with_guards(
    rows: Observations,
    strays: list[np.ndarray],
    try_alone: bool,
    fitted: Callable[[Observations], Fit],
    rng: np.random.Generator,
) -> Fit:
    """The joint fit of all tasks but the `strays`, with own fits for those and for any others that gain by one.

    `fitted` runs the sampler on any rows.
    """
    own = [_own_fit(rows, code, 1.0, fitted) for code in strays]
    for code in strays:
        rows = rows.take(np.flatnonzero((rows.codes != code).any(axis=1)))
    fit = fitted(rows)
    fit = _with_separate_fits(fit, rows, fitted, rng) if try_alone else fit
    return fit._replace(posterior=replace(fit.posterior, own_fits=(*fit.posterior.own_fits, *own)))


def _with_separate_fits(
    fit: Fit, rows: Observations, fitted: Callable[[Observations], Fit], rng: np.random.Generator
) -> Fit:
    codes, task = number_tasks(rows.codes, rows.shape)
    codes = codes[np.bincount(task, minlength=len(codes)) >= _FEWEST_ROWS]
    if not 2 <= len(codes) <= _MOST_TASKS or not _seem_unrelated(fit.posterior, codes, fit.function.reference):
        return fit
    codes = rng.permutation(codes)
    shares = zip(codes, _trial(canonical(rows), codes, fitted, rng), strict=True)
    if not (own := [_own_fit(rows, code, share, fitted) for code, share in shares if share > _WORTH_KEEPING]):
        return fit
    fit = fit._replace(posterior=replace(fit.posterior, own_fits=tuple(own)))
    return fit._replace(alignment=replace(fit.alignment, fidelity=_fidelity(fit, codes)))


def _own_fit(rows: Observations, code: np.ndarray, share: float, fitted: Callable[[Observations], Fit]) -> OwnFit:
    """Its noise is that of a row with the mean weight of all tasks, as in the joint fit."""
    alone = _alone(rows, code)
    posterior, weight = fitted(alone).posterior, alone.weight.mean() / rows.weight.mean()
    noise = replace(posterior.noise, level=posterior.noise.level * weight)
    return OwnFit(code, float(share), replace(posterior, noise=noise))


def _curves(posterior: Posterior, codes: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Each draw's function of each task at the inputs, less its mean there, (D, T, n) in the units of y."""
    values, loading = posterior.cp.mean(posterior.batch_of_inputs(inputs)), posterior.loading(bare_keys(codes))
    curves = loading.swapaxes(0, 1) @ (values - values.mean(axis=0)).transpose(1, 2, 0)
    return np.asarray(curves * posterior.units_at(codes)[1][:, None])


def _seem_unrelated(posterior: Posterior, codes: np.ndarray, inputs: np.ndarray) -> bool:
    curves = _curves(posterior, codes, inputs) / posterior.units_at(codes)[1][:, None]
    batch = posterior.batch(np.zeros((1, inputs.shape[1])), np.zeros(len(codes), int), codes, None)
    noise = posterior.noise.variance(batch).mean(axis=1)
    mean = curves.mean(axis=0)
    mean /= np.linalg.norm(mean, axis=1, keepdims=True) + 1e-300
    relatedness = np.mean((mean @ mean.T)[np.triu_indices(len(codes), 1)] ** 2)
    return bool(relatedness < _RELATED and np.mean(curves.var(axis=0).mean(axis=1) / noise) > _DOUBT)


def _alone(rows: Observations, code: np.ndarray) -> Observations:
    own = rows.take(np.flatnonzero((rows.codes == code).all(axis=1)))
    return replace(own, codes=0 * own.codes, shape=(1,) * len(code))


def _trial(
    rows: Observations, codes: np.ndarray, fitted: Callable[[Observations], Fit], rng: np.random.Generator
) -> np.ndarray:
    """The share (T,) of each task's own fit in the mixture that best predicts a quarter of the rows or groups."""
    unit = np.arange(len(rows)) if rows.groups is None else numbered(rows.groups)
    held = (rng.permutation(unit.max() + 1) % 4 == 0)[unit]
    if held.all():
        return np.zeros(len(codes))
    train, test = rows.take(np.flatnonzero(~held)), rows.take(np.flatnonzero(held))
    joint, (pull, certainty) = fitted(train).posterior, np.zeros((2, len(codes)))
    for index, code in enumerate(codes):
        seen, new = _alone(train, code), _alone(test, code)
        if len(seen) and len(new):
            together = joint.predict(new.inputs, new.record, new.codes + code, None, False)[0]
            apart = fitted(seen).posterior.predict(new.inputs, new.record, new.codes, None, False)[0]
            pull[index], certainty[index] = _evidence_for_share(new.y, new.weight, together, apart)
        shares = _shares(pull[: index + 1], certainty[: index + 1])
        if index + 1 >= min(_FIRST_TASKS, len(codes)) and shares.mean() < _LEAST_SHARE:
            return np.zeros(len(codes))
    return np.asarray(shares * (certainty > 0))


def _evidence_for_share(
    y: np.ndarray, weight: np.ndarray, together: np.ndarray, apart: np.ndarray
) -> tuple[float, float]:
    """h and c in the log likelihood h·s − c·s²/2 of the share s, with wild targets pulled in."""
    root = np.sqrt(weight)
    gap, error = root * (apart - together), root * (y - together)
    reach = 6 * np.median(np.abs(error - gap / 2))
    error = np.clip(error, np.minimum(gap, 0) - reach, np.maximum(gap, 0) + reach)
    variance = min(np.mean((error - share * gap) ** 2) for share in (0, 0.5, 1)) + 1e-300
    return float(gap @ error / variance), float(gap @ gap / variance)


def _shares(pull: np.ndarray, certainty: np.ndarray) -> np.ndarray:
    """Posterior means, for shares that scatter around a common one, of which the prior expects zero."""
    prior = _SHARE_SPREAD**-2
    loose = prior / (certainty + prior)
    common = loose @ pull / (loose @ certainty + prior / 2)
    return np.asarray(np.clip((pull + prior * common) / (certainty + prior), 0, 1))


def _fidelity(fit: Fit, codes: np.ndarray) -> float:
    """The share of these tasks' variation with x that the summary of the joint fit still reproduces."""
    function, inputs, scale = fit.function, fit.function.reference, fit.posterior.units_at(codes)[1][:, None]
    curves = _curves(fit.posterior, codes, inputs).mean(axis=0)
    for own in fit.posterior.own_fits:
        index = (codes == own.task).all(axis=1)
        curves[index] += own.share * (_curves(own.posterior, 0 * own.task[None], inputs).mean(axis=0) - curves[index])
    errors = curves - function.table(codes) @ function.components(inputs).T
    return float(1 - np.sum((errors / scale) ** 2) / np.sum((curves / scale) ** 2))
