"""Fits of counts, and every study that follows one."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import charsens
from tests.counts import TIMES, birth_rows, births, level, network, poisson_likelihood
from tests.helpers import codes, differences, estimates, example, fit_summary

AFAR = {"parameters.a.start": 1, "parameters.k.start": 2}


def maximum(log_likelihood, start=(4, 0.5)):
    options = {"xatol": 1e-7, "fatol": 1e-9}
    best = optimize.minimize(
        lambda p: -log_likelihood(p), start, method="Nelder-Mead", options=options
    )
    return best.x, -best.fun


def within_errors(summary, most=3.5):
    entries = summary["parameters"].values()
    return all(abs(own["estimate"] - own["truth"]) < most * own["se"] for own in entries)


@pytest.fixture(scope="module")
def rows():
    return birth_rows(np.random.default_rng(1))


@pytest.fixture(scope="module")
def run(rows, tmp_path_factory):
    spec = births(changes=AFAR | {"derived.level": "a/k"})
    return charsens.fit(spec, rows, out=tmp_path_factory.mktemp("counts") / "run", threads=1)


def test_the_fit_is_the_maximum_with_fishers_errors(run, rows):
    summary, (best, most) = run.summary(), maximum(lambda p: poisson_likelihood(rows, p))
    assert estimates(summary) == pytest.approx(best, rel=3e-4)
    assert summary["log_likelihood"] == pytest.approx(most, abs=0.005)
    slopes = differences(lambda p: level(TIMES, *p), best)
    errors = np.sqrt(np.diag(np.linalg.inv(300 * slopes.T / level(TIMES, *best) @ slopes)))
    assert [own["se"] for own in summary["parameters"].values()] == pytest.approx(errors, rel=0.06)
    assert (summary["maximum_likelihood"], summary["solver"]["method"]) == (True, "fsp")
    assert not codes(summary)


def test_identify_gives_the_likelihood_at_the_truth(rows):
    pd.DataFrame(rows).to_csv("rows.csv", index=False)
    found = charsens.identify(births().changed(data="rows.csv"))
    assert found["log_likelihood"] == pytest.approx(poisson_likelihood(rows, [4, 0.5]), abs=0.005)


def test_profiles_are_those_of_the_likelihood_ratio(run, rows):
    most = run.summary()["log_likelihood"]
    for end in charsens.identify(run, profile=True)["profiles"]["k"]["interval"]:
        held = maximum(lambda p, k=end: poisson_likelihood(rows, [p[0], k]), [4])[1]
        assert 2 * (most - held) == pytest.approx(3.84, rel=0.2)


@pytest.mark.slow
def test_the_posterior_and_the_predictions_are_the_likelihoods(run):
    fitted, drawn = run.summary()["parameters"], charsens.sample(run, ess=300)["parameters"]
    for name, own in fitted.items():
        assert drawn[name]["mean"] == pytest.approx(own["estimate"], abs=0.3 * own["se"])
        assert drawn[name]["sd"] == pytest.approx(own["se"], rel=0.15)
    (late,) = charsens.predict(run, times=[40], statistics=["mean"])["predictions"]
    assert late["interval"] == pytest.approx(
        run.summary()["derived"]["level"]["interval"], rel=0.01
    )


def test_compare_and_design(run, rows):
    constant = births(changes={"parameters.k": 0.3})
    ranked = charsens.compare([charsens.fit(constant, rows, out="constant"), run])["ranking"]
    assert ranked[0]["run"] == str(run.folder)
    plan = charsens.design(run, times=[0.01, 1, 30], choose=2, cells=1000)
    assert {own["time"] for own in plan["chosen"]} == {1, 30}


def test_the_page_and_the_summary_say_how(run, cli):
    assert 'maximised on the master equation (solver.method = "fsp")' in " ".join(
        cli("show", run.folder).out.split()
    )
    cli("report", run.folder)
    page = (run.folder / "report.html").read_text()
    assert "r2: M →, at the rate k*M" in page
    assert "maximised by Fisher scoring" in page
    assert run.result.figure_data.classes["M"][:3].tolist() == [-0.5, 0.5, 1.5]


def test_more_iterations_reach_the_same_maximum(run, rows):
    pd.DataFrame(rows).to_csv("rows.csv", index=False)
    changes = AFAR | {"fit.iterations": 2, "fit.search": "local"}
    short = charsens.fit(births(changes=changes), "rows.csv", out="short")
    assert short.summary()["status"] == "not-converged"
    summary = charsens.resume("short", {"fit.iterations": 100, "fit.bootstrap": 12}).summary()
    assert estimates(summary) == pytest.approx(estimates(run.summary()), rel=1e-3)
    assert summary["bootstrap"] == {"resamples": 12, "failed": 0}


def test_tallies_gaps_kinds_and_labels_count_as_they_should():
    generator, time = np.random.default_rng(2), np.repeat([1.0, 4.0], 600)
    day, fast = generator.integers(2, size=1200), generator.random(1200) < 0.3
    made = generator.poisson(level(time, 4 + 2 * day) * (1 + 2 * fast))
    table = pd.DataFrame(
        {"time": time, "day": day, "M": made, "seen": generator.binomial(made, 0.5)}
    )
    table.loc[::3, "M"] = np.nan
    changes = {
        "random.fast": "bernoulli(w)",
        "observables.seen": "binomial(M, 0.5)",
        "parameters.a.by": "day",
        "data": {"count": "n"},
        "fit.search": "local",
    }
    tallied = table.value_counts(dropna=False).rename("n").reset_index()
    summary = fit_summary(births("a*(1 + 2*fast)", changes, w=0.4), tallied)

    def log_likelihood(p):
        means = level(time, np.where(day, p[1], p[0]), p[2]) * [[1], [3]]
        both = stats.poisson.pmf(made, means) * stats.binom.pmf(table.seen, made, 0.5)
        chances = np.where(table.M.isna(), stats.poisson.pmf(table.seen, means / 2), both)
        return np.log([1 - p[3], p[3]] @ chances).sum()

    best, most = maximum(log_likelihood, [4, 6, 0.5, 0.3])
    assert estimates(summary) == pytest.approx(best, rel=2e-3)
    assert summary["log_likelihood"] == pytest.approx(most, abs=0.02)


def test_days_that_differ_widen_the_intervals(run):
    generator, time = np.random.default_rng(3), np.repeat(TIMES, 900)
    day = np.arange(len(time)) % 6
    gains = np.array([0.8, 0.9, 1, 1, 1.1, 1.2])[day]
    table = {"time": time, "day": day, "M": generator.poisson(gains * level(time))}
    summary = fit_summary(births(changes={"data.group": "day", "fit.search": "local"}), table)
    assert summary["parameters"]["a"]["se"] == pytest.approx(4 * gains.std() / np.sqrt(5), rel=0.4)
    assert within_errors(summary)
    assert not summary["maximum_likelihood"]


def test_counts_that_are_too_wide_are_a_poor_fit():
    generator, time = np.random.default_rng(4), np.repeat(TIMES, 400)
    table = {"time": time, "M": generator.poisson(level(time) * generator.gamma(8, 1 / 8, 1600))}
    assert "poor-fit" in codes(fit_summary(births(changes={"fit.search": "local"}), table))


def test_rows_that_the_model_cannot_give_are_named(rows):
    table = {
        "time": np.append(rows["time"], [0] * 20),
        "M": np.append(rows["M"], [0] * 17 + [1] * 3),
    }
    summary = fit_summary(births(changes={"fit.discrepancy": "none", "fit.search": "local"}), table)
    (warning,) = (own for own in summary["warnings"] if own["code"] == "impossible-rows")
    assert "3 rows next to no chance, at t = 0" in warning["message"]


@pytest.mark.parametrize("wrong", [2.5, -1])
def test_a_count_that_is_not_whole_names_its_line(wrong):
    pd.DataFrame({"time": [1, 1, 2, 2], "M": [1, 3, wrong, 4]}).to_csv("rows.csv", index=False)
    with pytest.raises(charsens.InputError, match=f"line 4, column 'M': {wrong} is not a whole"):
        charsens.fit(births(), "rows.csv", store=False)


def test_only_paths_have_an_estimator_to_validate():
    spec, plan = births(changes={"features.of": ["M"]}), {"particles": [16, 64, 256], "trials": 100}
    with pytest.raises(charsens.InputError, match="draws nothing"):
        charsens.validate(spec, store=False, **plan)
    assert charsens.validate(spec.changed({"solver.method": "ssa"}), store=False, **plan).summary()[
        "passed"
    ]


def test_simulated_paths_recover_the_truth(rows):
    run = charsens.fit(births(changes=AFAR | {"solver.method": "ssa"}), rows, store=False)
    assert within_errors(summary := run.summary())
    assert (codes(summary), "log_likelihood" in summary) == ([], False)
    with pytest.raises(charsens.InputError, match="sample cannot be combined with solver"):
        charsens.sample(run)


@pytest.mark.slow
def test_a_fitted_delay_is_found_by_differences_of_simulations():
    generator, time = np.random.default_rng(5), np.repeat(TIMES, 500)
    table = {"time": time, "M": generator.poisson(level(np.maximum(time - 0.6, 0)))}
    changes = {"solver.method": "ssa", "parameters.lag.start": 0.8, "fit.search": "local"}
    assert within_errors(fit_summary(births("a*step(t - lag)", changes, lag=0.6), table))


@pytest.mark.slow
def test_a_gene_that_bursts_and_its_hidden_state():
    rows = charsens.simulate(example("bursts"), 1000, hidden=True, follow=False).columns
    seen = {name: rows[name] for name in ("time", "spots")}
    run = charsens.fit(example("bursts"), seen, store=False)
    assert within_errors(run.summary())
    found = charsens.impute(run, data=seen).columns
    assert np.mean((found["M_low"] <= rows["M"]) & (rows["M"] <= found["M_high"])) > 0.92
    assert np.corrcoef(found["M"], rows["M"])[0, 1] > 0.9


@pytest.mark.slow
def test_two_stages_of_which_one_is_hidden_can_change_places():
    reactions = {"-> N": "a", "N -> C": "out*N", "C ->": "k*C"}
    spec = network(reactions, {"N": 0, "C": 0}, {"a": 10.0, "out": 1.5, "k": 0.4})
    spec = spec.changed({"features.of": ["C"]})
    summary = fit_summary(spec, charsens.simulate(spec, 2000).columns)
    assert "several-optima" in codes(summary)
    assert summary["optima"][1]["parameters"]["k"] == pytest.approx(1.5, rel=0.2)


@pytest.mark.slow
def test_yeast_counts_are_fitted_better_than_by_their_toolbox(shared):
    summary = fit_summary(example("stl1", data=shared / "data" / "stl1" / "cells.csv"))
    assert (
        summary["log_likelihood"] > -24400
    )  # the optima that the start leads to lie below -24,740
    assert "poor-fit" in codes(summary)
