"""States of the fit on a few dozen rows, small enough to write out densely."""

import numpy as np

from tlmtl.core.observations import Observations
from tlmtl.inference.plan import PlanOptions
from tlmtl.inference.start import add_components
from tlmtl.inference.state import State
from tlmtl.kernels.time import TimeBasis
from tlmtl.likelihoods import Family
from tlmtl.model.design import Design
from tlmtl.model.kernel import AdditiveKernel
from tlmtl.model.series import Series


def small_state(shape, seed=0, rank=2, timed=False, n_inputs=None, linear=True, family=None, size=90):
    """With every own term that the shape allows, and variances that all differ. Also returns the kernel."""
    rng = np.random.default_rng(seed)
    record = np.arange(size) % (n_inputs or size)
    inputs, codes = rng.normal(size=(record.max() + 1, 2)), np.column_stack([rng.integers(n, size=size) for n in shape])
    inputs[:, 1] = rng.integers(9, size=len(inputs)) if timed else inputs[:, 1]
    y = inputs[record, 0] * np.prod(codes - 0.7, axis=1) / np.prod(shape) * 3 + codes[:, 0] / 2 + rng.normal(size=size)
    y = (np.digitize(y, [0, 1]) if family.is_discrete else np.exp(y / 2)) if family else y
    rows, time = Observations(inputs, record, codes, shape, y, np.ones(size)), TimeBasis.of(inputs, 1, 1.0, ())
    design, kernel = (
        Design(rows, np.ones(size), time if timed else None),
        AdditiveKernel(inputs, size, linear, True, time if timed else None),
    )
    state = State(
        design,
        family.for_targets(y, rows.weight) if family else Family(),
        Series(design, time, family() if family else Family()) if timed else None,
    )
    state.use(kernel, PlanOptions(n_centres=10, shared=1.0 * bool(n_inputs)))
    state.plan.add_slopes(dict.fromkeys(state.plan.keys, np.arange(2 - timed)))
    state.drop([])
    for variances in state.named_variances().values():
        for factor in variances.factors * variances.is_learned:
            factor.logs = factor.logs + rng.normal(0, 0.3, len(factor.logs))
    state.sweep()
    if rank:
        add_components(state, rank)
        state.sweep()
    return state, kernel


def own_design(state, terms):
    """The columns (m, ·) of these terms, for every key, and their coefficients' prior variances."""
    columns, variances = [np.zeros((len(state.design), 0))], [np.zeros(0)]
    for term in terms:
        keys, values = state.design.by(term.columns), state.plan.pool[:, term.regressors]
        columns.append((np.eye(len(keys))[keys.index][:, :, None] * values[:, None]).reshape(len(values), -1))
        variances.append(np.broadcast_to(term.variances.values, (len(keys), values.shape[1])).ravel())
    return np.hstack(columns), np.concatenate(variances)


def walk_covariance(state):
    """Of the walks at their points, by running their steps forwards."""
    memory, variance = state.steps()
    root = np.diag(np.sqrt(variance))
    for point in range(1, len(root)):
        root[point] += memory[point] * root[point - 1]
    return root @ root.T
