"""A very large table is fitted from some of its rows and the sums of the others."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from large_tables import COLUMNS, KINDS, TASKS, fit, hold_few_rows, means, readings
from sklearn.exceptions import ConvergenceWarning

from tlmtl import BayesianTensorLSSVR, inspection, load
from tlmtl.core.observations import Observations
from tlmtl.core.partition import Partition
from tlmtl.core.source import InMemory
from tlmtl.inference import pseudo_rows, sampling
from tlmtl.inference.record_effects import Regression, solved
from tlmtl.inference.sampling import Training
from tlmtl.kernels import principal
from tlmtl.likelihoods import Normal

NEW = readings(n_records=500, seed=99)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.fixture
def passes(monkeypatch):
    """The rows that the fit held, at each pass."""
    found, take = [], pseudo_rows.PseudoRows._take_pass

    def counted(self, state, with_grams):
        found.append(len(state.design.observed))
        return take(self, state, with_grams)

    monkeypatch.setattr(pseudo_rows.PseudoRows, "_take_pass", counted)
    return found


def test_pseudo_rows_have_the_moments_and_the_scores_of_the_rows():
    rng = np.random.default_rng(0)
    values = np.c_[np.ones(50), rng.normal(3, 1, (50, 3)), np.zeros(50)]
    values = np.c_[values, values[:, 1] - values[:, 2]]  # one column is empty, and the last depends on others
    weight, residuals = rng.random(50), rng.normal(size=50)
    root = pseudo_rows._root(values.T * weight @ values)
    points, scores = pseudo_rows._spread(root), values[:, :-1].T @ (weight * residuals) / weight.sum()
    np.testing.assert_allclose(points[:, 0], 1)
    np.testing.assert_allclose(points.T @ points / 6, values.T * weight @ values / weight.sum(), atol=1e-8)
    np.testing.assert_allclose(pseudo_rows._residuals(root, scores) @ points[:, :-1] / 6, scores, atol=1e-10)


def test_the_effects_of_records_are_those_of_a_dense_solve():
    rng = np.random.default_rng(0)
    records = Partition(rng.integers(6, size=40))
    within = Partition(2 * records.index + rng.integers(2, size=40), 12)
    effects = [Regression(records, rng.normal(size=(40, 3))), Regression(within, rng.normal(size=(40, 1)))]
    y, mean = rng.normal(size=(2, 40))
    scores, marginals, expected = solved(
        lambda rows: Normal(y[rows], 1 + 0 * rows, 1), mean, np.full(40, 0.5), records, effects
    )
    design = np.hstack(
        [(np.eye(len(keys))[keys.index, :, None] * values[:, None]).reshape(40, -1) for keys, values in effects]
    )
    right = design.T @ (expected.precision * (y - mean))
    dense = np.linalg.solve(design.T * expected.precision @ design + np.eye(30), right)
    np.testing.assert_allclose(np.concatenate([one.coefficients(scores).ravel() for one in effects]), dense, atol=1e-3)
    np.testing.assert_allclose(marginals.mean, mean + design @ dense, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_sums_give_the_fit_of_all_rows_and_not_that_of_the_sample(kind, monkeypatch, passes):
    """With components, the variances of records' effects would be the sample's. So there is no interaction."""
    table = readings(kind, interaction=0)
    whole, alone = (np.asarray(means(fit(kind, rows), NEW)) for rows in (table, table[:1200]))
    hold_few_rows(monkeypatch)
    model = fit(kind, table)
    assert 0 < max(passes) <= len(table) / 6 * (3 if kind == "classes" else 1)
    assert model.converged_
    assert model.n_samples_fit_ == len(table)
    # A tenth of the rows differs from all by three standard errors of those, so this is about one.
    assert rms(means(model, NEW) - whole) < rms(alone - whole) / 3


@pytest.mark.parametrize("is_summed", [False, True])
def test_without_own_slopes_a_component_that_only_all_rows_show_is_found(is_summed, monkeypatch, passes):
    """It has about eleven standard errors in all, and so under four in the sample."""
    hold_few_rows(monkeypatch) if is_summed else monkeypatch.setattr(sampling.tuning, "PILOT_ROWS", 1000)
    model = fit("normal", readings(interaction=0.025))
    new = readings(n_records=500, seed=99, interaction=0.025)
    assert bool(passes) == is_summed
    assert rms(means(model, new) - new["mean"]) < 2 * 0.3 * np.sqrt(18 / 12_000)  # twice that of each task's own plane


def test_the_posterior_is_as_sure_as_all_rows_make_it(monkeypatch):
    hold_few_rows(monkeypatch)
    model = fit("normal", table := readings(), n_draws=400)
    draws = model.predict_draws(table[COLUMNS][:3000], noise=False, random_state=0)
    assert np.std(np.mean(np.asarray(draws), axis=1)) == pytest.approx(0.3 / np.sqrt(len(table)), rel=0.25)


@pytest.mark.parametrize("unit", ["record", "group", "summed record"])
def test_a_labels_mean_is_as_unsure_as_the_effects_of_its_units_make_it(unit, monkeypatch):
    """Each site has half of the units, whose three rows share an effect. A mixed model's error is in closed form."""
    n_units = 4000 if unit == "summed record" else 400
    hold_few_rows(monkeypatch)
    table, groups = readings(n_records=n_units, shared=1.0), None
    if unit == "group":
        table["x0"], groups = table["x0"] + 1e-6 * table.index, table.index // 3
    model = BayesianTensorLSSVR(TASKS, kernel="linear", n_draws=400).fit(table[COLUMNS], table["y"], groups=groups)
    effects, error = inspection.label_effects(model, "site"), np.sqrt((1 + 0.3**2 / 3) / (n_units / 2))
    np.testing.assert_allclose(effects["upper"] - effects["lower"], 2 * 1.645 * error, rtol=0.25)


def test_every_record_informs_its_missing_targets(monkeypatch, passes, tmp_path):
    table = readings(shared=1.0)
    known, missing = table[table.index % 7 > 0], table[table.index % 7 == 0]
    hold_few_rows(monkeypatch)
    fit("normal", known).save(tmp_path / "model.nc")
    mean, std = load(tmp_path / "model.nc").predict(missing[COLUMNS], return_std=True)
    best = np.sqrt(0.3**2 + 1 / (1 + 2 / 0.3**2))  # the noise, and what two readings leave of the record's effect
    assert passes
    assert rms(mean - missing["y"]) == pytest.approx(best, rel=0.08)
    assert rms(std) == pytest.approx(best, rel=0.08)


def test_past_the_limit_on_effects_other_records_count_as_new(monkeypatch):
    hold_few_rows(monkeypatch)
    monkeypatch.setattr(pseudo_rows, "_MAX_EFFECTS", 1000)
    mean, std = fit("normal", table := readings(shared=1.0)).predict(table[COLUMNS], return_std=True)
    assert np.mean(std < 0.6) == pytest.approx((400 + 4) / 4000)  # and those at the two features' bounds
    assert rms(((mean - table["y"]) / std)[std > 0.6]) == pytest.approx(1, abs=0.1)


def test_skewed_noise_weights_units_and_gross_errors_count_in_the_sums(monkeypatch, passes):
    hold_few_rows(monkeypatch)
    table, rng = readings(), np.random.default_rng(1)
    weight, unit = rng.choice([1.0, 9.0], len(table)), np.array([1.0, 1.0, 1e4])
    table["y"] = (table["mean"] + 0.3 * rng.normal(size=len(table)) / np.sqrt(weight)) * unit[table["gas"]]
    table.loc[::500, "y"] = 1e9
    error = rms(means(fit("normal", table, 1e-30 * weight), NEW) / unit[NEW["gas"]] - NEW["mean"])
    assert error < 2 * 0.3 * np.sqrt(18 / weight.sum())  # twice that of least squares with each task's own plane
    table["y"] = table["mean"] + rng.exponential(size=len(table))
    assert means(fit("normal", table), table).mean() == pytest.approx(table["y"].mean(), abs=1e-3)
    assert passes


@pytest.mark.parametrize("is_binary", [False, True])
def test_a_target_that_is_mostly_zero_keeps_its_mean(monkeypatch, passes, is_binary):
    """Its noise follows the mean steeply, so the passes must not take that from a mean that has moved."""
    hold_few_rows(monkeypatch)
    table = readings()
    table["y"] = 1.0 * (table["y"] > 1.2) if is_binary else np.maximum(table["y"] - 1.2, 0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they advise another likelihood
        model = fit("normal", table)
    assert passes
    assert model.converged_
    assert means(model, table).mean() == pytest.approx(table["y"].mean(), abs=2 * table["y"].sem())


def test_a_rate_that_the_sample_missed_is_not_overshot(monkeypatch, passes):
    """From a rate that is a hundred times too low, Newton's step would raise its logarithm by a hundred."""
    hold_few_rows(monkeypatch)
    table = readings("count").assign(n=1, x1=np.arange(12_000) % 7 / 7 + np.arange(12_000) * 1e-6)
    held = Training.of(InMemory(_rows(table)), True).held.rows.inputs[:, 1]
    table.loc[table["x1"].isin(held) & (table["gas"] == 0), "y"] = 0
    model = fit("count", table)
    assert model.converged_
    assert means(model, table)[table["gas"] == 0].mean() == pytest.approx(table["y"][table["gas"] == 0].mean(), rel=0.2)


@pytest.mark.parametrize("kind", ["count", "binomial"])
def test_events_so_rare_that_the_sample_has_a_handful_add_up(kind, monkeypatch, passes):
    hold_few_rows(monkeypatch)
    table = readings(kind).assign(n=1)
    table["y"] = np.random.default_rng(0).binomial(1, 0.005 * np.exp(table["mean"]))
    model = fit(kind, table)
    assert passes
    assert means(model, table).sum() == pytest.approx(table["y"].sum(), rel=0.02)


def test_passes_that_end_too_soon_say_so(monkeypatch):
    hold_few_rows(monkeypatch)
    monkeypatch.setattr(sampling.tuning, "MAX_PASSES", 1)
    with pytest.warns(ConvergenceWarning, match="in 1 passes"):
        assert not fit("count", readings("count")).converged_


def test_groups_and_a_rare_task_keep_their_own_effects(monkeypatch, passes):
    hold_few_rows(monkeypatch)
    table = readings(n_records=6000).assign(batch=np.arange(18_000) // 6000)
    table.loc[:29, "site"] = 2
    table["y"] += np.array([0, 1, -1])[table["batch"]] + 3 * (table["site"] == 2)
    model = BayesianTensorLSSVR(TASKS, kernel="linear").fit(table[[*COLUMNS, "batch"]], table["y"], groups="batch")
    errors = model.predict(table[[*COLUMNS, "batch"]], groups="batch") - table["y"]
    assert passes
    assert errors.groupby([table["batch"], table["site"]]).mean().abs().max() < 3 * 0.3 / np.sqrt(30)


def curved():
    table = readings(shared=0.3)
    return table.assign(y=table["y"] + np.sin(2 * table["x0"]) * table["gas"])


def test_another_order_other_names_and_other_units_give_the_same_answer(monkeypatch, passes):
    hold_few_rows(monkeypatch)
    monkeypatch.setattr(sampling.tuning, "SUMMED_AXES", (60, 60))
    table, model = curved(), BayesianTensorLSSVR(TASKS, n_landmarks=30)
    first = model.fit(table[COLUMNS], table["y"]).predict(table[COLUMNS])
    other = table.sample(frac=1, random_state=0).assign(gas=lambda rows: -rows["gas"])
    second = model.fit(other[COLUMNS], 100 * other["y"]).predict(other[COLUMNS]) / 100
    assert passes
    assert rms(second - first) < 0.3 / 50


def test_the_order_of_the_features_does_not_change_the_sample(monkeypatch):
    hold_few_rows(monkeypatch)
    rows = _rows(readings())
    first, second = (Training.of(InMemory(one), True) for one in (rows, replace(rows, inputs=rows.inputs[:, ::-1])))
    np.testing.assert_array_equal(np.sort(first.held.rows.y), np.sort(second.held.rows.y))


def test_several_starts_share_the_sums(monkeypatch, passes):
    hold_few_rows(monkeypatch)
    monkeypatch.setattr(sampling.tuning, "SUMMED_AXES", (60, 60))
    table = curved()
    model = BayesianTensorLSSVR(TASKS, n_landmarks=30, n_chains=2).fit(table[COLUMNS], table["y"])
    assert passes
    assert rms(model.predict(NEW[COLUMNS]) - NEW["mean"] - np.sin(2 * NEW["x0"]) * NEW["gas"]) < 0.3 / 3
    assert inspection.label_effects(model, "site")["mean"].diff("site") == pytest.approx(0.4, abs=0.05)


def _rows(table):
    inputs, record = np.unique(table[["x0", "x1"]].to_numpy(), axis=0, return_inverse=True)
    codes = table[TASKS].to_numpy()
    return Observations(inputs, record, codes, (2, 3), table["y"].to_numpy(float), np.ones(len(table)))


def test_rows_are_held_where_sums_would_be_no_smaller(monkeypatch):
    hold_few_rows(monkeypatch)
    rows = _rows(readings())
    assert Training.of(InMemory(rows), True).rest
    assert not Training.of(InMemory(replace(rows, groups=rows.record // 40)), True).rest
    few_records = _rows(pd.concat([readings(n_records=300).assign(y=shift) for shift in range(20)]))
    assert not Training.of(InMemory(few_records), True).rest


@pytest.mark.parametrize("is_summed", [False, True])
@pytest.mark.parametrize("kernel", ["linear", "auto"])
def test_rare_categories_have_their_effects_whichever_records_the_samples_have(kernel, is_summed, monkeypatch, passes):
    """Each has six records, and the samples a tenth or less of them all."""
    monkeypatch.setattr(principal, "_SAMPLE", (200, 200))
    monkeypatch.setattr("tlmtl.model.kernel._SAMPLE", 200)
    if is_summed:
        hold_few_rows(monkeypatch)
        monkeypatch.setattr(sampling.tuning, "SUMMED_AXES", (60, 60))
    table = readings().assign(make=np.minimum(np.arange(12_000) // 18, 8))
    effect = np.r_[np.linspace(2, 4, 8), 0][table["make"]]
    X = table[COLUMNS].assign(make=table["make"].astype(str))
    errors = BayesianTensorLSSVR(TASKS, kernel=kernel, n_landmarks=30).fit(X, table["y"] + effect).predict(X)
    assert bool(passes) == is_summed
    assert (errors - table["mean"] - effect).groupby(table["make"]).mean().abs().max() < 4 * 0.3 / np.sqrt(18)
