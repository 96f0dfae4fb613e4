"""Rows that each have a time of their own."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import charsens
from charsens.data.dataset import Snapshot
from charsens.ensembles.accuracy import resolution_for
from charsens.ensembles.batch import Batch
from charsens.ensembles.quadrature import gauss_rule
from charsens.objective.measurements import feature_table, scatter
from charsens.objective.reading import build_problem
from charsens.objective.targets import first_targets
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from tests.benchmarks.coverage import SPARSE, fitted, sparse_rows
from tests.helpers import codes, estimates, fit_summary, spec_from

DOSED = """
model.equations.x = "-k*x"
parameters = { k = { start = 0.3, truth = 0.5 }, m = { start = 1, truth = 2 } }
initial.x = "normal(m, 0.002)"
doses = [{ time = 1, state = "x", amount = "dose" }]
observables.y = "2*x"
data.conditions = ["dose"]
"""


def dosed_mean(time, dose, k=0.5, m=2):
    return m * np.exp(-k * time) + dose * (time >= 1) * np.exp(-k * (time - 1))


def dosed_rows(count=1500):
    generator = np.random.default_rng(0)
    time, dose = generator.uniform(0, 4, count), generator.choice([0, 3], count)
    x = dosed_mean(time, dose, m=generator.normal(2, 0.002, count))
    return {
        "time": time,
        "dose": dose,
        "x": x,
        "y": np.where(generator.random(count) < 0.5, 2 * x, np.nan),
    }


def test_a_windows_moments_are_the_mean_over_the_rows_that_have_each_feature_even_across_a_dose():
    problem = build_problem(spec_from(DOSED, {"features.expressions": ["x", "y"]}), dosed_rows())
    experiment, windows = problem.experiment, problem.data.snapshots
    found = problem.ensemble().moments(
        np.array([0.5, 2]), Batch(4096, 0), Resolution(1, 1e-8), blank_targets(experiment)
    )
    assert any(
        w.values[-1].min() < 1 < w.values[-1].max() and dose
        for w, (dose,) in zip(windows, experiment.known)
    )
    for window, (dose,), mean, jacobian in zip(
        windows, experiment.known, found.mean, found.jacobian
    ):
        time, seen = window.values[-1], ~np.isnan(window.values[1])
        assert mean[0] == pytest.approx(dosed_mean(time, dose).mean(), rel=1e-5)
        assert not seen.any() or mean[1] == pytest.approx(
            2 * dosed_mean(time[seen], dose).mean(), rel=1e-5
        )
        assert jacobian[0, 1] == pytest.approx(np.exp(-0.5 * time).mean(), rel=1e-5)


@pytest.mark.parametrize("features", [{"expressions": ["x"]}, {"of": ["x"], "order": 1}], ids=str)
def test_the_trend_within_a_window_is_not_taken_for_scatter(features):
    """It is twice the scatter here.

    The errors must be those of the weighted regression on the exact times.
    """
    rows = dosed_rows()
    rows["dose"] = 0 * rows["dose"]
    rows["x"] = dosed_mean(rows["time"], 0, m=np.random.default_rng(1).normal(2, 0.002, 1500))
    summary = fit_summary(spec_from(DOSED, {"features": features, "fit.particles": 1024}), rows)
    slopes = np.column_stack([-2 * rows["time"], np.ones(1500)]) / 0.002
    errors = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    np.testing.assert_allclose(
        [entry["se"] for entry in summary["parameters"].values()], errors, rtol=0.1
    )
    assert (np.abs(estimates(summary) - [0.5, 2]) < 3 * errors).all()
    assert codes(summary) == []


@pytest.mark.slow
def test_single_rows_determine_the_spreads():
    spec, scores = spec_from(SPARSE, {"fit.particles": 1024}), []
    for seed in range(8):
        parameters = fitted(spec, sparse_rows(np.random.default_rng(seed), 200))[
            "parameters"
        ].values()
        scores.append([(entry["estimate"] - entry["truth"]) / entry["se"] for entry in parameters])
    assert np.abs(scores).max() < 3.5
    assert 0.6 < np.std(scores) < 1.4


@pytest.mark.slow
def test_a_run_keeps_its_windows(cli):
    def stop(stage, done, *_):
        if done >= 2:
            raise KeyboardInterrupt

    spec = spec_from(SPARSE, {"fit.particles": 1024})
    rows = sparse_rows(np.random.default_rng(0), 1000)
    with pytest.raises(KeyboardInterrupt):
        charsens.fit(spec, rows, out="run", progress=stop)
    summary = charsens.resume("run", data=rows).summary()
    for resumed, whole in zip(
        summary["parameters"].values(), fitted(spec, rows)["parameters"].values()
    ):
        assert (resumed["estimate"], resumed["se"]) == (
            whole["estimate"],
            pytest.approx(whole["se"], rel=1e-12),
        )
    assert "1,000 rows at 1,000 times, in 250 windows" in cli("show", "run").out
    assert charsens.identify(charsens.open_run("run"))["loss"] == pytest.approx(
        summary["loss"], rel=0.02
    )


@pytest.mark.slow
def test_the_estimate_does_not_depend_on_where_the_weights_began():
    rows = sparse_rows(np.random.default_rng(0), 1200)
    near, far = (
        fitted(spec_from(SPARSE, {"fit.particles": 2048, "fit.starts": count}), rows)
        for count in (1, 3)
    )
    assert (
        np.abs(estimates(near) - estimates(far))
        < [0.3 * p["se"] for p in near["parameters"].values()]
    ).all()


def test_a_code_for_missing_among_single_rows_is_pointed_out():
    rows = sparse_rows(np.random.default_rng(0), 120)
    rows["y"][5] = 999
    summary = fitted(spec_from(SPARSE, {"fit.particles": 256}), rows)
    assert (
        "1 row lies" in summary["warnings"][0]["message"]
        and summary["debris"][0]["farthest"] == 999
    )
    assert summary["parameters"]["m"]["estimate"] == pytest.approx(-0.5, abs=0.15)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 8]))
def test_the_gauss_rule_of_a_window_is_exact_for_a_cubic_on_each_side_of_a_dose(seed, pieces):
    experiment = _dosed_experiment()
    every, rule = experiment.windows, gauss_rule(experiment, pieces)
    before, after = np.random.default_rng(seed).normal(size=(2, 4))

    def means(own, power=1):
        values = np.where(own.times < 1, *(np.polyval(c, own.times) for c in (before, after)))
        return np.add.reduceat(own.shares[:, 0] * values**power, own.starts)

    np.testing.assert_allclose(means(rule), means(every), atol=1e-9)
    if pieces == 1:
        assert len(rule.times) < len(every.times) / 2
        assert np.abs(means(rule, 4) / means(every, 4) - 1).max() > 1e-9


@cache
def _dosed_experiment():
    return build_problem(spec_from(DOSED, {"features.expressions": ["x"]}), dosed_rows()).experiment


def test_the_tolerance_falls_until_a_wave_within_each_window_is_averaged_rightly():
    spec = spec_from(
        """
        model.equations.x = "0"
        initial.x = "normal(m, 0.1)"
        observables.y = "x*(2 + sin(200*t))"
        parameters.m = { start = 1 }
        features.expressions = ["y"]
        """
    )
    generator = np.random.default_rng(0)
    time = generator.uniform(0, 8, 5000)
    rows = {"time": time, "y": generator.normal(1, 0.1, 5000) * (2 + np.sin(200 * time))}
    problem = build_problem(spec, rows)
    ensemble, targets, point = problem.ensemble(), first_targets(problem)[0], np.ones(1)
    exact = [np.mean(2 + np.sin(200 * own.values[-1])) for own in problem.data.snapshots]

    def miss(resolution):
        found = ensemble.moments(
            point, Batch(4096, 0), resolution, blank_targets(problem.experiment)
        )
        return np.abs(found.mean[:, 0] - exact).max()

    assert miss(Resolution(1, 1e-3)) > 0.1
    assert miss(resolution_for(ensemble, point, 0, targets, 4096)) < 0.005


def test_snapshots_that_are_summed_together_give_what_each_gives_alone():
    experiment = build_problem(
        spec_from(DOSED, {"features.of": ["x", "y"]}), dosed_rows()
    ).experiment
    generator = np.random.default_rng(0)
    sizes = [5, 5, 5, 9, 2, 2]
    samples = [Snapshot(generator.normal(size=(3, size))) for size in sizes]
    samples[1].values[1, 2] = np.nan
    values = experiment.features.values
    frame = generator.uniform(1, 2, experiment.features.plain_frame(len(sizes)).shape)
    found = scatter(experiment, samples, values, frame)
    for index, own in enumerate(samples):
        table = pd.DataFrame(feature_table(experiment, index, own.values, frame).T)
        np.testing.assert_allclose(found.mean[index], table.mean())
        covariance = found.products[index] / (found.pairs[index] - 1)
        np.testing.assert_allclose(covariance, table.cov(), atol=1e-12)


def test_an_observable_that_jumps_is_looked_at_in_every_rows_time():
    def stops(observable):
        changes = {"observables.y": observable, "features.expressions": ["y"]}
        return build_problem(spec_from(DOSED, changes), dosed_rows()).ensemble().stops

    assert stops("2*x") < 600 < stops("floor(10*x)") == np.isfinite(dosed_rows()["y"]).sum()


@pytest.mark.slow
def test_negative_rows_are_no_debris_where_the_noise_cannot_be_told_from_zero():
    rows = sparse_rows(np.random.default_rng([2026, 8062]))
    changes = {"fit": {"seed": 8062, "search": "local", "particles": 2048}}
    summary = fitted(spec_from(SPARSE, changes), rows)
    assert summary["parameters"]["e"]["estimate"] < 1e-3 and (rows["y"] < 0).sum() > 20
    assert "outliers" not in codes(summary)


def test_counted_rows_are_not_pooled_and_the_limit_says_so():
    rows = sparse_rows(np.random.default_rng(0), 3000) | {"n": np.full(3000, 2)}
    with pytest.raises(charsens.InputError, match=r"are pooled, but not with data\.count"):
        build_problem(spec_from(SPARSE, {"data.count": "n"}), rows)
