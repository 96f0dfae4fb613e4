from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import charsens
from tests.benchmarks.coverage import DECAY, GROWTH, RIGHT, WRONG, decay_rows, growth_rows, run_study
from tests.helpers import codes, fit_summary, spec_from

ROWS = decay_rows(np.random.default_rng(3), sizes=[300] * 5)


def errors(summary):
    return np.array([entry["se"] for entry in summary["parameters"].values()])


@pytest.mark.parametrize("name", RIGHT)
def test_intervals_cover_and_right_models_pass(name):
    coverage, poor = run_study(RIGHT[name], 60)
    assert min(coverage.values()) >= 0.85
    assert 0.9 <= np.mean(list(coverage.values())) < 1
    assert poor <= 0.08


def test_the_study_fails_a_wrong_model_and_wrong_intervals():
    wrong_model, groups_ignored = WRONG.values()
    assert run_study(wrong_model, 10)[1] == 1
    assert min(run_study(groups_ignored, 40)[0].values()) < 0.85


def test_a_poor_fit_names_the_snapshot_and_feature_at_fault():
    rows = {"time": ROWS["time"], "x": ROWS["x"] + 0.2 * (ROWS["time"] == 1)}
    summary = fit_summary(spec_from(DECAY), rows)
    assert "The largest misses: x at t = 1 (-" in summary["warnings"][codes(summary).index("poor-fit")]["message"]


@pytest.mark.parametrize(
    ("text", "rows"), [(DECAY, ROWS), (GROWTH, growth_rows(np.random.default_rng(3)))], ids=["rows", "groups"]
)
def test_the_bootstrap_agrees_with_the_sandwich_and_does_not_shrink(text, rows):
    spec = spec_from(text, {"fit.particles": 1024})
    sandwich = errors(fit_summary(spec, rows))
    for resamples, slack in ((50, 0.3), (250, 0.15)):
        summary = fit_summary(spec.changed({"fit.bootstrap": resamples}), rows)
        widths = np.ptp([entry["interval"] for entry in summary["parameters"].values()], axis=1)
        np.testing.assert_allclose(errors(summary), sandwich, rtol=slack)
        np.testing.assert_allclose(widths, 3.92 * sandwich, rtol=1.5 * slack)
        assert not np.array_equal(errors(summary), sandwich)


def test_repeating_each_row_within_its_group_adds_no_precision():
    rows = pd.DataFrame(ROWS).reset_index(names="cell")
    once, repeated = errors(fit_summary(spec_from(DECAY), rows)), pd.concat([rows] * 4)
    np.testing.assert_allclose(errors(fit_summary(spec_from(DECAY, {"data.group": "cell"}), repeated)), once, rtol=0.07)
    np.testing.assert_allclose(errors(fit_summary(spec_from(DECAY), repeated)), once / 2, rtol=0.07)


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("resamples", [0, 150])
def test_an_initial_sample_adds_its_own_error(noise, resamples):
    generator = np.random.default_rng(0)
    first, later = generator.normal(0, 1, 100), generator.normal(3, np.hypot(1, noise), 400)
    pd.DataFrame({"x": first}).to_csv("first.csv", index=False)
    spec = spec_from(f"""
        model.equations.x = "v"
        parameters.v.start = 1
        initial_sample.file = "first.csv"
        observables.x = "x + normal(0, {noise})"
        features.expressions = ["x"]
        fit = {{ bootstrap = {resamples}, particles = 2000 }}""")
    entry = fit_summary(spec, {"time": np.ones(400), "x": later})["parameters"]["v"]
    assert entry["estimate"] == pytest.approx(later.mean() - first.mean(), abs=2e-3)
    assert entry["se"] == pytest.approx(np.sqrt(first.var() / 100 + later.var() / 400), rel=0.15 if resamples else 0.05)


def test_a_small_random_ensemble_adds_its_own_error():
    small = errors(fit_summary(spec_from(DECAY, {"fit": {"particles": 32, "sampling": "random"}}), ROWS))
    assert small[1] > 2 * errors(fit_summary(spec_from(DECAY), ROWS))[1]


def test_optimal_weights_survive_collinear_features():
    changes = {"fit.weights": "optimal", "features.expressions": ["x", "x^2"]}
    repeated = changes | {"features.expressions": ["x", "2*x", "x^2", "x^2 + x"]}
    np.testing.assert_allclose(
        *(errors(fit_summary(spec_from(DECAY, c), ROWS)) for c in (changes, repeated)), rtol=0.02
    )


def test_a_parameter_at_its_bound_gets_no_interval():
    summary = fit_summary(spec_from(DECAY, {"parameters.k.max": 0.45}), ROWS)
    assert summary["parameters"]["k"] | {"sampling_error": 0} == {
        "estimate": 0.45,
        "se": None,
        "interval": None,
        "truth": 0.5,
        "sampling_error": 0,
    }
    assert "at-bound" in codes(summary)


def test_profiles_match_the_sandwich_where_the_loss_is_quadratic():
    run = charsens.fit(spec_from(DECAY, {"fit.particles": 1024}), ROWS)
    profiles = charsens.identify(run, profile=True)["profiles"]
    for name, entry in run.summary()["parameters"].items():
        np.testing.assert_allclose(profiles[name]["interval"], entry["interval"], atol=0.1 * entry["se"])
    assert Path(run.folder, "profiles.png") in charsens.plot(run.folder)


def test_a_rate_too_fast_to_see_gets_an_open_profile_and_no_interval():
    spec = spec_from("""
        model.equations.x = "k*(1 - x)"
        parameters.k = { start = 2, min = 0 }
        initial.x = 0
        observables.y = "x + normal(0, 0.2)"
        features.expressions = ["y"]""")
    noise = np.random.default_rng(0).normal(0, 0.2, 100)
    run = charsens.fit(spec, {"time": np.ones(100), "y": 0.985 + noise - noise.mean()})
    assert (run.summary()["parameters"]["k"]["interval"], codes(run.summary())) == (None, ["poorly-determined"])
    low, high = charsens.identify(run, profile=True)["profiles"]["k"]["interval"]
    assert (low, high) == (pytest.approx(-np.log(0.015 + 1.96 * noise.std() / 10), rel=0.03), None)
