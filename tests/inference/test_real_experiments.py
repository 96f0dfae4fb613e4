"""Tubes and days that differ, debris, random effects and curved losses, through whole fits."""

from functools import partial
from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import charsens
from tests.benchmarks import imperfect
from tests.benchmarks.coverage import IMPERFECT, Study, run_study
from tests.helpers import codes, estimates, fit_summary, spec_from

QUICK = {"fit.particles": 2048, "fit.search": "local"}
NONE = {"fit.discrepancy": "none"}


def fitted(text, rows, changes=None):
    return fit_summary(spec_from(text, QUICK | (changes or {})), rows)


def drawn(draw, seed=0, **options):
    return draw(np.random.default_rng([27, seed]), **options)


def errors(summary):
    return np.array([entry["se"] for entry in summary["parameters"].values()])


def size_of(summary, source, aspects):
    parts = [d for d in summary["discrepancy"] if d["source"] == source and d["aspect"] in aspects]
    return np.linalg.norm([part["size"] for part in parts])


@pytest.mark.parametrize(
    ("text", "draw"),
    [
        (imperfect.LOG_DECAY, partial(imperfect.tubes, rows=1000, scatter=0.1)),
        (imperfect.LOG_DECAY, imperfect.with_debris),
    ],
)
@pytest.mark.slow
def test_intervals_cover_and_those_of_sampling_alone_do_not(text, draw):
    def coverage(choice, count):
        keys = f'fit = {{ particles = 2048, search = "local", discrepancy = "{choice}" }}'
        return list(run_study(Study(keys + text, draw), count).coverage.values())

    assert np.mean(coverage("auto", 12)) >= 0.8 and min(coverage("none", 6)) <= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in IMPERFECT if "resamples" not in name])
def test_the_studys_rows_cover_and_are_not_wide(name):
    study = IMPERFECT[name]
    outcome = run_study(study, 14)
    assert np.mean(list(outcome.coverage.values())) >= 0.8
    told = study.told() if study.told else outcome.errors
    assert all(error < study.widest * told[key] for key, error in outcome.errors.items())


def test_where_sampling_explains_all_nothing_changes():
    rows = drawn(imperfect.tubes, rows=500, scatter=0)
    auto, none = (fitted(imperfect.LOG_DECAY, rows, own) for own in ({}, NONE))
    assert auto["discrepancy"] == [] and "discrepancy" not in none
    assert auto["parameters"] == none["parameters"]


@pytest.mark.parametrize("family", ["auto", "moments", "cdf"])
@pytest.mark.slow
def test_tubes_that_differ_give_the_regression_through_their_means(family):
    rows = drawn(imperfect.tubes, scatter=0.1)
    summary = fitted(imperfect.LOG_DECAY, rows, {"features": {"family": family, "of": ["log(x)"]}})
    means = np.log(rows["x"]).reshape(8, -1).mean(axis=1)
    line, covariance = np.polyfit(-imperfect.TIMES, means, 1, cov=True)
    np.testing.assert_allclose(errors(summary)[:2], np.sqrt(np.diag(covariance)), rtol=0.1)
    assert (np.abs(estimates(summary)[:2] - line) < 0.2 * errors(summary)[:2]).all()
    low, high = summary["parameters"]["k"]["interval"]
    assert (high - low) / 2 / errors(summary)[0] == pytest.approx(2.447, rel=0.05)  # Student's t
    # The tubes' scatter is no part of the cells' own.
    assert estimates(summary)[2] == pytest.approx(0.4, abs=0.006)
    assert "poor-fit" in codes(summary)


@pytest.mark.parametrize(
    "changes",
    [
        {"fit.weights": "identity", "features": {"of": ["log(x)"]}},
        {"fit": {"method": "shampoo", "iterations": 3000, "step": 0.05, "average": 500}},
        {"fit.bootstrap": 20},
    ],
    ids=["identity", "shampoo", "bootstrap"],
)
@pytest.mark.slow
def test_other_methods_allow_for_it_too(changes):
    rows = drawn(imperfect.tubes, rows=1000, scatter=0.1, times=np.linspace(0, 3, 16))
    usual, other = (fitted(imperfect.LOG_DECAY, rows, own) for own in ({}, changes))
    np.testing.assert_allclose(errors(other)[:2], errors(usual)[:2], rtol=0.4)


def test_a_table_of_moments_whose_errors_are_too_small_gets_those_of_its_misses(tmp_path):
    times, noise = np.arange(12.0), np.random.default_rng(0).normal(0, 0.1, 12)
    lines = [f"{t},log(x),{3 - 0.5 * t + e},0.01" for t, e in zip(times, noise)]
    (tmp_path / "moments.csv").write_text("\n".join(["time,feature,value,se", *lines]))
    changes = {"data.moments": str(tmp_path / "moments.csv"), "features": None, "parameters.s": 0.4}
    covariance = np.polyfit(times, noise, 1, cov=True)[1]
    summary = fitted(imperfect.LOG_DECAY, None, changes)
    np.testing.assert_allclose(errors(summary), np.sqrt(np.diag(covariance)), rtol=0.1)
    advice = summary["warnings"][0]["remedy"]
    assert "data.summary" in advice and "data.group" not in advice


def test_moments_of_the_same_cells_are_not_taken_for_independent(tmp_path):
    """x and x² nearly repeat each other, so both know the rate no better than one."""
    lines = ["time,feature,value,se"]
    for t, power in product([0.5, 1, 2], [1, 2]):
        law = stats.lognorm(0.1 * power, scale=np.exp(power * (3 - 0.5 * t)))
        lines.append(f"{t},x^{power},{law.mean()},{law.std() / 20}")
    changes = {"features": None, "parameters.s": 0.1, "data.moments": str(tmp_path / "m.csv")}
    found = []
    for kept in (lines, [lines[0], *lines[1::2]]):
        (tmp_path / "m.csv").write_text("\n".join(kept))
        found.append(errors(fitted(imperfect.LOG_DECAY, None, changes)))
    np.testing.assert_allclose(*found, rtol=0.02)
    grouped = fitted(imperfect.LOG_DECAY, None, changes | {"data.group": "day"})
    assert codes(grouped) == ["suspect-model"]


def test_replicates_tell_days_from_tubes_and_both_from_the_model():
    rows = drawn(imperfect.days, count=5)
    right = fitted(imperfect.BY_DAY, rows)
    assert size_of(right, "tubes", ["gain"]) == pytest.approx(0.03, rel=0.4)
    assert size_of(right, "groups", ["gain", "parameter"]) == pytest.approx(0.15, rel=0.7)
    assert codes(right) == [] and estimates(right)[2] == pytest.approx(0.4, abs=0.008)
    wrong = fitted(
        imperfect.BY_DAY, rows | {"x": rows["x"] * np.exp(0.2 * np.sin(2 * rows["time"]))}
    )
    assert size_of(wrong, "model", ["gain", "location"]) > 0.08 and "poor-fit" in codes(wrong)


def test_two_days_give_every_parameter_an_interval():
    outcome = run_study(Study(imperfect.BY_DAY, partial(imperfect.days, count=2)), 6)
    assert outcome.given.min() == 1 and np.mean(list(outcome.coverage.values())) > 0.8


@pytest.mark.parametrize("family", ["auto", "moments", "cdf"])
@pytest.mark.parametrize("wild", [1e-3, 1e7])
def test_debris_moves_no_estimate_and_is_named(family, wild):
    rows = drawn(imperfect.tubes, rows=500, scatter=0)
    dirty = rows | {"x": np.where(np.arange(4000) % 100 == 0, wild, rows["x"])}
    clean, summary = (
        fitted(imperfect.LOG_DECAY, own, {"features.family": family}) for own in (rows, dirty)
    )
    assert (np.abs(estimates(summary) - estimates(clean)) < errors(clean)).all()
    assert sum(own["rows"] for own in summary["debris"]) == 40 and "debris" not in clean
    assert f"x = {wild:.3g} and 4 more" in summary["warnings"][0]["message"]


@pytest.mark.slow
def test_a_rare_kind_that_the_model_has_is_not_debris():
    rows = drawn(imperfect.tubes, rows=1000, scatter=0, times=imperfect.TIMES[:4])
    rows["x"][::100] *= 0.01
    kind = {"random.rare": "bernoulli(w)", "observables.y": "x*if(rare, 0.01, 1)"}
    kind["parameters.w"] = {"start": 0.03}
    summary = fitted(imperfect.LOG_DECAY, {"time": rows["time"], "y": rows["x"]}, kind)
    assert "outliers" not in codes(summary) and estimates(summary)[3] == pytest.approx(
        0.01, rel=0.2
    )
    assert "outliers" in codes(fitted(imperfect.LOG_DECAY, rows))


def test_random_effects_give_the_analysis_of_variance():
    rows = drawn(imperfect.random_gains, count=16)
    summary = fitted(imperfect.RANDOM_GAINS, rows, NONE)
    levels = (np.log(rows["y"]) + 0.5 * rows["time"]).reshape(16, -1).mean(axis=1)
    tau, found = np.sqrt(levels.var(ddof=1) - 0.4**2 / 40), summary["parameters"]
    assert found["tau"]["estimate"] == pytest.approx(tau, rel=0.06)
    assert found["tau"]["se"] == pytest.approx(levels.var(ddof=1) / tau / np.sqrt(30), rel=0.1)
    gains = np.log([found[f"gain[{day}]"]["estimate"] for day in range(16)])
    shrinkage = np.polyfit(levels, gains, 1)[0]
    assert shrinkage == pytest.approx(tau**2 / levels.var(ddof=1), abs=0.04)


@pytest.mark.parametrize("rows", [2, 50])
def test_a_gain_for_each_group_is_known_from_its_own_rows(rows):
    changes = {
        "data.group": "day",
        "parameters": {"k": {"start": 0.3}, "gain": {"start": 9, "by": "day"}},
    }
    summary = fitted(imperfect.RANDOM_GAINS, drawn(imperfect.random_gains, rows=rows), changes)
    relative = errors(summary)[1:] / estimates(summary)[1:]
    assert np.median(relative) == pytest.approx(0.4 / np.sqrt(2 * rows), rel=0.3)


def test_effects_that_do_not_differ_have_a_spread_whose_interval_starts_at_zero():
    rows = drawn(imperfect.random_gains, count=1)
    rows = {name: np.tile(column, 4) for name, column in rows.items()}
    summary = fitted(imperfect.RANDOM_GAINS, rows | {"day": np.repeat(np.arange(4), 40)})
    assert summary["parameters"]["tau"]["interval"][0] == 0 and "poorly-determined" in codes(
        summary
    )
    assert summary["parameters"]["m"]["interval"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters.gain.prior": "lognormal(m, 2*tau)"}, "must stand alone"),
        ({"parameters.gain.prior": "uniform(0, tau)"}, "bounds cannot be fitted"),
        ({"parameters.gain.prior": "lognormal(log(-m), tau)"}, "no value at the start"),
        ({"parameters.gain.by": None}, "one value cannot show"),
        ({"parameters.tau": {"min": 0, "max": 1}}, "needs a start"),
        ({"parameters.tau.prior": "lognormal(0, 1)"}, "takes no prior itself"),
        ({"initial.x": "lognormal(0, tau)"}, "used elsewhere too"),
        ({"fit.method": "adam"}, "spread is fitted cannot be combined"),
    ],
)
def test_a_bad_random_effect_is_refused(changes, words):
    with pytest.raises(charsens.InputError, match=words):
        fitted(imperfect.RANDOM_GAINS, drawn(imperfect.random_gains), changes)


def test_a_curved_loss_gets_the_profile_of_the_exact_likelihood():
    ages = np.repeat(np.arange(1, 10.0), 25)
    z = np.tile(exact_scores(25), 9)
    rows = {"time": ages, "length": 440 * (1 - np.exp(-0.25 * (ages + 2))) + 40 * z}
    found, exact = fitted(imperfect.FISH, rows)["parameters"], imperfect.told_of_fish()
    for name in ("top", "K", "born"):
        assert found[name]["by_profile"]
        assert np.ptp(found[name]["interval"]) == pytest.approx(3.92 * exact[name], rel=0.1)
    low, high = found["top"]["interval"]
    assert high - 440 > 1.5 * (440 - low)


def exact_scores(count):
    return (z := ndtri((np.arange(count) + 0.5) / count)) / z.std()


@pytest.mark.parametrize("count", [25, 7])
def test_where_no_interval_exists_the_limits_say_what_is_ruled_out(count):
    """With few rows the noise is judged by its square, which must not spare the others' checks."""
    ages = np.repeat(np.arange(1, 6.0), count)
    rows = {"time": ages, "length": 50 * (ages + 2) + 40 * np.tile(exact_scores(count), 5)}
    top = fitted(imperfect.FISH, rows, {"parameters.born": -2})["parameters"]["top"]
    assert top["interval"] is None and top["limits"][0] > 350 and top["limits"][1] is None


@pytest.mark.slow
def test_every_command_takes_such_a_run(cli):
    rows = drawn(imperfect.days)
    rows["x"][::200] = 1e-4
    run = charsens.fit(spec_from(imperfect.BY_DAY, QUICK), rows, out="run")
    shown = cli("show", "run").out
    assert "the limit is the groups (day)" in shown and "Beyond sampling, the groups" in shown
    assert "replicates.png" in [path.name for path in charsens.plot(run)]
    assert cli("report", "run").status == 0
    entry = run.summary()["parameters"]["k"]
    profile = charsens.identify(charsens.open_run("run"), profile=True)["profiles"]["k"]
    assert np.ptp(profile["interval"]) == pytest.approx(np.ptp(entry["interval"]), rel=0.3)
    resumed = charsens.resume("run", {"fit.bootstrap": 10}, rows).summary()
    assert resumed["parameters"]["k"]["estimate"] == entry["estimate"]

    plan = charsens.design(run, imperfect.TIMES, 8, 4000)
    other = plan["alternatives"]
    # A fourth day is worth as much as each of the three, however many cells it has.
    assert plan["expected_se"]["m"] == pytest.approx(plan["current_se"]["m"] * 0.75**0.5, rel=0.05)
    assert other["two_replicates"]["m"] < 0.95 * other["twice_the_cells"]["m"]


@pytest.mark.slow
def test_compare_takes_no_side_for_a_term_that_only_follows_the_tubes():
    def prefers(rows, changes):
        bent = {"model.equations.x": "-(k + c*t)*x", "parameters.c": {"start": 0.01}}
        specs = (spec_from(imperfect.LOG_DECAY, QUICK | changes | own) for own in ({}, bent))
        return charsens.compare([charsens.fit(s, rows, store=False) for s in specs], data=rows)[
            "best"
        ]

    tables = [drawn(imperfect.tubes, seed, scatter=0.1) for seed in range(4)]
    assert sum(bool(prefers(rows, {})) for rows in tables) <= 1
    assert sum(bool(prefers(rows, NONE)) for rows in tables) >= 2
    rows = tables[0]
    assert prefers(rows | {"x": rows["x"] * np.exp(-0.15 * rows["time"] ** 2)}, {})
