from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.special import ndtri

import charsens
from charsens.inference import profile
from tests.benchmarks.coverage import (
    DECAY,
    GROWTH,
    RIGHT,
    WRONG,
    decay_rows,
    growth_rows,
    run_study,
)
from tests.helpers import codes, estimates, example, fit_summary, spec_from
from tests.inference import lines

ROWS = decay_rows(np.random.default_rng(3), sizes=[300] * 5)


def errors(summary):
    return np.array([entry["se"] for entry in summary["parameters"].values()])


# test_windows.py and test_chaos.py have the others.
@pytest.mark.parametrize("name", list(RIGHT)[:5])
@pytest.mark.slow
def test_intervals_cover_and_right_models_pass(name):
    coverage, poor, *_ = run_study(RIGHT[name], 60)
    assert min(coverage.values()) >= 0.85
    assert 0.9 <= np.mean(list(coverage.values())) < 1
    assert poor <= 0.08


@pytest.mark.slow
def test_the_study_fails_a_wrong_model_and_wrong_intervals():
    wrong_model, groups_ignored, files_pooled = (
        next(study for name, study in WRONG.items() if words in name)
        for words in ("to a floor", "groups ignored", "files pooled")
    )
    assert run_study(wrong_model, 10)[1] == 1
    assert min(run_study(groups_ignored, 40)[0].values()) < 0.85
    assert max(run_study(files_pooled, 20)[0].values()) < 0.85


def test_a_poor_fit_names_the_snapshot_and_feature_at_fault():
    rows = {"time": ROWS["time"], "x": ROWS["x"] + 0.2 * (ROWS["time"] == 1)}
    summary = fit_summary(spec_from(DECAY), rows)
    assert (
        "The largest misses: x at t = 1 (-"
        in summary["warnings"][codes(summary).index("poor-fit")]["message"]
    )


@pytest.mark.parametrize(
    ("text", "rows"),
    [(DECAY, ROWS), (GROWTH, growth_rows(np.random.default_rng(3)))],
    ids=["rows", "groups"],
)
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich_and_does_not_shrink(text, rows):
    spec = spec_from(text, {"fit.particles": 1024})
    sandwich = errors(fit_summary(spec, rows))
    for resamples, slack in ((50, 0.3), (250, 0.15)):
        summary = fit_summary(spec.changed({"fit.bootstrap": resamples}), rows)
        widths = np.ptp([entry["interval"] for entry in summary["parameters"].values()], axis=1)
        np.testing.assert_allclose(errors(summary), sandwich, rtol=slack)
        np.testing.assert_allclose(widths, 3.92 * sandwich, rtol=1.5 * slack)
        assert not np.array_equal(errors(summary), sandwich)


@pytest.mark.parametrize("rows_per_time", [1, 2])
def test_the_bootstrap_is_not_narrowed_by_tiny_snapshots(rows_per_time):
    time = np.repeat(np.linspace(0.1, 2, 60), rows_per_time)
    rows = {
        "time": time,
        "x": np.random.default_rng(1).normal(2, 0.5, len(time)) * np.exp(-0.5 * time),
    }
    changes = {
        "parameters.s": 0.5,
        "features.expressions": ["x"],
        "fit": {"bootstrap": 150, "particles": 512},
    }
    for entry in fit_summary(spec_from(DECAY, changes), rows)["parameters"].values():
        assert entry["se"] == pytest.approx(entry["sandwich"]["se"], rel=0.2)


def treated_groups(treated, seed, discrepancy="auto"):
    generator, groups = np.random.default_rng(seed), 20 + treated
    group, time = np.repeat(np.arange(groups), 40), np.tile([1.0, 2.0], 20 * groups)
    rate = (0.5 + 0.3 * (group < treated)) * generator.normal(1, 0.08, groups)[group]
    x = generator.normal(2, 0.1, len(time)) * np.exp(-rate * time)
    changes = {
        "model.equations.x": "-(k + e*treated)*x",
        "parameters": {"k": {"start": 0.4}, "e": {"start": 0.2}, "m": 2, "s": 0.1},
        "data": {"group": "group", "conditions": ["treated"]},
        "features.expressions": ["log(x)"],
        "fit": {"particles": 256, "discrepancy": discrepancy},
    }
    return fit_summary(
        spec_from(DECAY, changes),
        {"time": time, "group": group, "treated": group < treated, "x": x},
    )


@pytest.mark.slow
def test_a_parameter_that_few_of_many_groups_inform_gets_an_honest_interval_or_none():
    alone = treated_groups(1, 0, "none")
    assert [entry["interval"] is None for entry in alone["parameters"].values()] == [False, True]
    assert "Few groups inform e," in alone["warnings"][codes(alone).index("few-groups")]["message"]
    intervals = [treated_groups(3, seed)["parameters"]["e"]["interval"] for seed in range(40)]
    assert np.mean([low < 0.3 < high for low, high in intervals]) >= 0.9


def test_repeating_each_row_within_its_group_adds_no_precision():
    rows = pd.DataFrame(ROWS).reset_index(names="cell")
    once, repeated = errors(fit_summary(spec_from(DECAY), rows)), pd.concat([rows] * 4)
    np.testing.assert_allclose(
        errors(fit_summary(spec_from(DECAY, {"data.group": "cell"}), repeated)), once, rtol=0.07
    )
    sampling = spec_from(DECAY, {"fit.discrepancy": "none"})
    np.testing.assert_allclose(errors(fit_summary(sampling, repeated)), once / 2, rtol=0.07)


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
    assert entry["se"] == pytest.approx(
        np.sqrt(first.var() / 100 + later.var() / 400), rel=0.15 if resamples else 0.05
    )


def test_a_small_random_ensemble_adds_its_own_error():
    small = errors(
        fit_summary(spec_from(DECAY, {"fit": {"particles": 32, "sampling": "random"}}), ROWS)
    )
    assert small[1] > 2 * errors(fit_summary(spec_from(DECAY), ROWS))[1]


def test_a_sampling_error_is_given_only_where_it_bounds_the_real_one():
    for entry in fit_summary(example("gompertz", {"fit": {}}))["parameters"].values():
        assert abs(entry["estimate"] - entry["truth"]) < 3 * entry["sampling_error"] < 0.01
    stochastic = fit_summary(example("gompertz", {"fit.iterations": 60}))["parameters"]
    assert [entry["sampling_error"] for entry in stochastic.values()] == [None, None]


@pytest.mark.slow
def test_many_single_rows_do_not_raise_a_false_alarm():
    def alarmed(seed):
        generator = np.random.default_rng(seed)
        time = generator.uniform(0, 3, 150)
        rows = {"time": time, "x": generator.normal(2, 0.5, 150) * np.exp(-0.5 * time)}
        return (
            fit_summary(spec_from(DECAY, {"fit.particles": 256}), rows)["fit_test"]["p_value"]
            < 0.05
        )

    assert sum(map(alarmed, range(12))) <= 1


def test_one_group_for_each_snapshot_is_not_passed_off_as_a_good_fit():
    summary = fit_summary(spec_from(DECAY, {"data.group": "well"}), ROWS | {"well": ROWS["time"]})
    assert (summary["fit_test"], "not-tested" in codes(summary)) == (None, True)


def test_a_wild_row_is_named_and_does_not_move_a_cdf_fit():
    rows = {"time": np.append(ROWS["time"], 2), "x": np.append(ROWS["x"], -999)}
    assert "x = -999 at t = 2" in fit_summary(spec_from(DECAY), rows)["warnings"][0]["message"]
    wild, clean = (
        fit_summary(spec_from(DECAY, {"features.family": "cdf"}), table) for table in (rows, ROWS)
    )
    np.testing.assert_allclose(estimates(wild), estimates(clean), rtol=0.01)


def test_a_parameter_with_no_effect_stays_put_and_spoils_nothing():
    rows = {"time": ROWS["time"], "x": ROWS["x"] + 0.1}
    free, fixed = (
        fit_summary(spec_from(DECAY, {"features.order": 1, "parameters.s": s}), rows)
        for s in ({"start": 0.5}, 0.5)
    )
    assert free["parameters"]["s"]["estimate"] <= 2
    np.testing.assert_allclose(errors(free)[:2].astype(float), errors(fixed), rtol=0.05)


def test_an_interval_is_lengthened_where_the_moments_flatten():
    spec = spec_from(
        DECAY, {"parameters.k": 0, "parameters.m": 0, "initial.x": "normal(0, 1) + normal(0, s)"}
    )
    run = charsens.fit(spec, {"time": np.ones(200), "x": 1.3 * ndtri((np.arange(200) + 0.5) / 200)})
    entry = run.summary()["parameters"]["s"]
    drawn = charsens.identify(run, profile=True)["profiles"]["s"]
    assert entry["interval"][0] == pytest.approx(drawn["interval"][0], abs=0.01)
    assert entry["interval"][0] < entry["estimate"] - 2.2 * entry["se"]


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
        "limits": [pytest.approx(0.44, abs=0.01), None],
    }
    assert "at-bound" in codes(summary)


def test_profiles_match_the_sandwich_where_the_loss_is_quadratic():
    run = charsens.fit(spec_from(DECAY, {"fit.particles": 1024}), ROWS)
    profiles = charsens.identify(run, profile=True)["profiles"]
    for name, entry in run.summary()["parameters"].items():
        np.testing.assert_allclose(
            profiles[name]["interval"], entry["interval"], atol=0.1 * entry["se"]
        )
    assert Path(run.folder, "profiles.png") in charsens.plot(run.folder)


def test_a_profile_ends_near_where_the_model_does_without_a_hunt_for_that_edge(monkeypatch):
    changes = {"model.equations.x": "b + 1e-6*sqrt(2 - c)", "parameters.c": {"start": 1}}
    run, beyond, refit = lines.fit(changes), [], profile.best_with_one_held

    def watched(task, last, point, index, value):
        beyond.append(index == 2 and value > 2)
        return refit(task, last, point, index, value)

    monkeypatch.setattr(profile, "best_with_one_held", watched)
    assert charsens.identify(run, profile=True)["profiles"]["c"]["interval"] == [None, None]
    assert 0 < sum(beyond) <= 12


def test_profiles_of_a_stochastic_fit_match_the_sandwich_too():
    rows = growth_rows(np.random.default_rng(0))
    best = fit_summary(spec_from(GROWTH), rows)["parameters"]
    changes = {f"parameters.{name}.start": entry["estimate"] for name, entry in best.items()}
    changes["fit"] = {"method": "adam", "iterations": 5, "step": 1e-9}
    run = charsens.fit(spec_from(GROWTH).changed(changes), rows, store=False)
    profiles = charsens.identify(run, profile=True)["profiles"]
    for name, entry in run.summary()["parameters"].items():
        assert np.ptp(profiles[name]["interval"]) == pytest.approx(
            np.ptp(entry["interval"]), rel=0.1
        )


@pytest.mark.slow
def test_a_prediction_says_when_its_fit_fell_short():
    def stop(stage, done, total, loss):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        charsens.fit(example("gompertz"), out="cut", progress=stop)
    runs = [
        charsens.open_run("cut"),
        *(charsens.fit(example("gompertz", {"fit.iterations": n})) for n in (5, 10_000)),
    ]
    found = [[warning["code"] for warning in charsens.simulate(run, 10).warnings] for run in runs]
    assert found == [["not-converged"], ["not-converged"], []]


@pytest.mark.parametrize(("gain", "banded"), [(1.0, True), ({"start": 1.0}, False)])
def test_a_hidden_state_of_unknown_scale_gets_no_band(gain, banded):
    text = """
        model.equations.x = "k"
        parameters.k = { start = 2 }
        initial.x = 0
        observables.y = "gain*x + normal(0, 0.2)"
        features.expressions = ["y"]"""
    rows = {
        "time": np.tile([1, 2], 50),
        "y": np.tile([1, 2], 50) + np.random.default_rng(0).normal(0, 0.2, 100),
    }
    run = charsens.fit(spec_from(text, {"parameters.gain": gain}), rows)
    hidden, seen = np.isfinite(run.record["pictures"]["bands"]["mean_reach"][0, -1])
    assert (hidden, seen) == (banded, True)


def test_a_rate_too_fast_to_see_gets_an_open_profile_and_no_interval():
    spec = spec_from("""
        model.equations.x = "k*(1 - x)"
        parameters.k = { start = 2, min = 0 }
        initial.x = 0
        observables.y = "x + normal(0, 0.2)"
        features.expressions = ["y"]""")
    noise = np.random.default_rng(0).normal(0, 0.2, 100)
    run = charsens.fit(spec, {"time": np.ones(100), "y": 0.985 + noise - noise.mean()})
    assert (run.summary()["parameters"]["k"]["interval"], codes(run.summary())) == (
        None,
        ["poorly-determined"],
    )
    low, high = charsens.identify(run, profile=True)["profiles"]["k"]["interval"]
    assert (low, high) == (pytest.approx(-np.log(0.015 + 1.96 * noise.std() / 10), rel=0.03), None)


@pytest.mark.parametrize("spread", [0.0, 0.17])
def test_a_spread_that_cannot_be_told_from_zero_gets_the_interval_of_its_square(spread):
    """The variance is 1 + e², so e² has the standard error of a sample variance."""
    spec = """
    model.equations.x = "0"
    initial.x = "normal(m, 1)"
    observables.y = "x + normal(0, e)"
    parameters = { m.start = 1, e.start = 0.5 }
    """
    y = special.ndtri((np.arange(2000) + 0.5) / 2000)
    y *= np.sqrt(1 + spread**2 if spread else 0.99) / y.std()
    summary = fit_summary(spec_from(spec), {"time": np.ones(2000), "y": y})
    most = np.sqrt(spread**2 + 1.96 * y.var() * np.sqrt(2 / 2000))
    assert summary["parameters"]["e"]["interval"] == pytest.approx([0, most], rel=0.05)
    assert summary["parameters"]["m"]["interval"] == pytest.approx(
        np.array([-1.96, 1.96]) / np.sqrt(2000), rel=0.05
    )
    assert "cannot tell e from 0" in summary["warnings"][0]["message"]


def test_a_spread_from_few_rows_has_a_short_lower_side_and_a_long_upper_one():
    rows = decay_rows(np.random.default_rng(0), sizes=[8] * 5)
    found = fit_summary(spec_from(DECAY, {"features": {"family": "auto"}}), rows)["parameters"]["s"]
    below, above = np.abs(np.subtract(found["interval"], found["estimate"])) / found["se"]
    assert below < 1.9 and above > 2.1


def test_a_spread_among_individuals_who_recur_has_an_interval_that_leans_upwards():
    """As the exact one of a normal law's spread does, whose sides are 1.44 to 1 for 60 draws."""
    found = fit_summary(spec_from(GROWTH), growth_rows(np.random.default_rng(3)))["parameters"]
    leaning = {
        name: (own["interval"][1] - own["estimate"]) / (own["estimate"] - own["interval"][0])
        for name, own in found.items()
    }
    assert leaning == pytest.approx({"a": 1, "u_star": 1, "c": 1.44}, rel=0.2)
