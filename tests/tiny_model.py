"""A tiny state that has every term, and the model of `priors.py` written out without the sampler's help."""

import numpy as np

from tlmtl.bayes.design import Design
from tlmtl.bayes.scales import Scale
from tlmtl.bayes.series import add_series_terms
from tlmtl.bayes.start import initial_state, multipliers
from tlmtl.bayes.state import Function, Term, Times
from tlmtl.core.observations import Observations
from tlmtl.kernels.principal import Features
from tlmtl.kernels.time import TimeBasis
from tlmtl.likelihoods import Normal

N_ROWS, N_RECORDS, N_GROUPS = 30, 8, 3


def tiny_design(rng, nested=True, count=None):
    """Four stores within two regions, by two products: a sparse grid. Or a full 3 × 3 grid with an empty task."""
    record, task = (rng.permutation(np.r_[0:8, 0:8, rng.integers(8, size=N_ROWS - 16)]) for _ in range(2))
    codes = np.column_stack([task // 4, task // 2, task % 2] if nested else [task // 3, task % 3])
    inputs = rng.normal(size=(N_RECORDS, 3))
    inputs[:3, 0] = inputs[2:5, 1] = np.nan
    y, weight = rng.normal(size=N_ROWS), rng.uniform(0.5, 2, N_ROWS)
    rows = Observations(inputs, record, codes, (2, 4, 2) if nested else (3, 3), y, weight, record % N_GROUPS)
    return Design(rows, np.ones(N_ROWS) if count is None else count)


def tiny_state(seed=0, rank=2, **layout):
    """Every unknown has an arbitrary value, so nothing depends on where a chain starts."""
    rng = np.random.default_rng(seed)
    design = tiny_design(rng, **layout)
    state = initial_state(design, Normal(design.rows.y, design.count), rank, True, True, rng)
    for function, width in zip(state.functions, (3, 2), strict=True):
        size = len(function.partition)
        function.use(Features(rng.normal(size=(size, width)), np.ones(size)))
    units = {one.columns: np.ones(len(one.values)) for one in state.noise.multipliers}
    scale = Scale(np.ones(3), np.ones(3), np.ones(3), multipliers(design, design.modes, units, np.array([0, 1, 0])))
    values, features = np.zeros((len(design.tasks), 3)), np.array([3, 0, 1])
    state.own.append(Term("slopes", design.modes, design.tasks, Times.OWN_FEATURES, values, scale, features))
    state.own_features = rng.normal(size=(N_RECORDS, 4))
    assert [len(terms) for terms in (state.effects, state.own_loadings)] == [2, 1]
    assert len(state.own) == len(design.modes) + 2
    assert state.visits

    for scale in [state.noise, *(term.scale for term in all_terms(state))]:
        scale.values, scale.width = rng.uniform(0.5, 1.5, (2, len(scale.values)))
        for one in scale.multipliers:
            one.values = rng.uniform(0.5, 2, one.values.shape)
    for term in all_terms(state):
        put(term, rng.normal(size=term.coefficients.shape))
    for factor in state.factors:
        factor.mean = rng.normal(size=rank)
    state.level, state.missing_noise, state.resolution = 0.3, np.array([0.4, 0.9, 0]), np.zeros(len(design.tasks))
    state.weight = rng.uniform(0.5, 1.5, N_ROWS)
    state.precision = state.weight * design.count / noise_variance(state)
    state.refresh()
    return state


def add_time(state):
    """The third feature is the time. Of each kind of key, one term of two or more functions is kept."""
    basis = TimeBasis.of(state.design.rows.inputs, 2, 0.5, (2.0,))
    add_series_terms(state, basis)
    state.own = [
        term for term in state.own if term.times is not Times.TIME or term.features[0] == basis.parts[3].past[0]
    ]
    state.series.unit = np.linspace(0.7, 1.4, len(state.design.tasks))
    state.resolution = 0 * state.resolution
    return state


def all_terms(state):
    return [
        *(term for term in state.terms if term not in state.walks),
        *state.own_loadings,
        *(factor.deviations for factor in state.factors),
    ]


def put(term, coefficients):
    if isinstance(term, Function):
        term.weights, term.values = coefficients, term.basis.matrix @ coefficients
    else:
        term.values = coefficients


def prior_scale(design, columns, scale):
    """s / √λ, where λ is the product of the multipliers of a key's labels and of its task. It broadcasts to (J, W)."""
    precision = 1.0
    for one in scale.multipliers:
        own = one.columns == columns
        values = one.values if own else one.values[design.task_codes[:, one.columns[0]]]
        precision = precision * values[:, one.block]
    return scale.values / np.sqrt(precision)


def noise_variance(state):
    """Of one observation in each row."""
    design, rows = state.design, state.design.rows
    by_task = np.broadcast_to(prior_scale(design, design.modes, state.noise), (len(design.tasks), 1))[:, 0]
    inflation = 1 + np.isnan(rows.inputs[rows.record]) @ state.missing_noise
    return by_task[design.tasks.index] ** 2 * inflation * design.count / rows.weight


def loadings(state):
    """U¹[t₁] ⊙ … ⊙ Uᴺ[t_N] + δ_t."""
    pairs = zip(state.factors, state.design.rows.codes.T, strict=True)
    product = np.prod([(factor.mean + factor.deviations.values)[codes] for factor, codes in pairs], axis=0)
    return product + sum(term.values[term.partition.index] for term in state.own_loadings)


def parts(state):
    """What each of the state's terms adds to each row's mean, (terms, m)."""
    found, u = [], loadings(state)
    for term in state.terms:
        values = (term.basis.matrix @ term.weights if isinstance(term, Function) else term.values)[term.partition.index]
        if term.times is Times.OWN_FEATURES:
            values = values * state.own_features[state.design.rows.record][:, term.features]
        if term.times is Times.TIME:
            of_time = state.series.basis.evaluate(state.design.rows.inputs[state.design.rows.record])
            values = values * of_time[:, term.features] * state.series.unit[state.design.tasks.index, None]
        found.append((values * u if term.times is Times.LOADINGS else values).sum(axis=1))
    return np.array(found)


def mean(state):
    return state.level + parts(state).sum(axis=0)


class Scripted:
    """Stands for a generator, and hands out these numbers as its standard normals. After them come zeros."""

    def __init__(self, numbers=()):
        self._numbers, self.used = np.asarray(numbers, float), 0

    def standard_normal(self, size):
        count = int(np.prod(size))
        numbers = self._numbers[self.used : self.used + count]
        self.used += count
        return np.r_[numbers, np.zeros(count - len(numbers))].reshape(size)


def exact_moments(draw):
    """The mean and covariance of `draw(rng)`, which is affine in its standard normals, with no sampling error."""
    centre = np.ravel(draw(zeros := Scripted()))
    root = np.array([np.ravel(draw(Scripted(unit))) - centre for unit in np.eye(zeros.used)])
    return centre, root.T @ root


def assert_moments(found, expected, atol=1e-7):
    for name, one, other in zip(("mean", "covariance"), found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=atol, err_msg=name)


def regression_posterior(design, target, noise_covariance, scale):
    """Of θ, where target ~ N(design θ, noise_covariance) and θ ~ N(0, scale²)."""
    weighted = np.linalg.solve(noise_covariance, design).T
    covariance = np.linalg.inv(weighted @ design + np.diag(np.ravel(scale) ** -2.0))
    return covariance @ weighted @ target, covariance
