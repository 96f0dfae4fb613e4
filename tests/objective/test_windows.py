"""Rows that each have a time of their own."""

import numpy as np
import pytest

import charsens
from charsens.ensembles.batch import Batch
from charsens.objective.reading import build_problem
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
