"""Lines that stand for many: how they are read, fitted, refused and recognised."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import charsens
from charsens.objective.reading import build_problem
from charsens.reports.figures.observables import observables_of
from tests.data.saving import dataset, from_text, warned
from tests.helpers import codes, estimates, fit_summary, spec_from

DRIFT = """
model.equations.x = "v"
initial.x = "normal(m, s)"
parameters = { v = { start = 0.7, truth = 1 }, m = { start = 0.3, truth = 0 }, s = { start = 0.6, truth = 0.8 } }
"""  # noqa: E501
TIMES = (1.0, 2.0, 4.0)
BINS = {"data.bins.x": ["low", "high"], "data.count": "n"}
SUMMARY = {"data.summary.x": {"mean": "mean", "sd": "sd", "n": "n"}}


def cells(count=600, seed=0):
    time = np.repeat(TIMES, count)
    return pd.DataFrame({"time": time, "x": np.random.default_rng(seed).normal(time, 0.8)})


def counted(rows):
    return rows.round(1).value_counts().rename("n").reset_index().sort_values(["time", "x"])


def binned(edges, count=5000):
    generator, parts = np.random.default_rng(0), []
    for time in TIMES:
        n = generator.multinomial(
            count, np.diff(stats.norm.cdf([-np.inf, *edges, np.inf], time, 0.8))
        )
        parts.append(
            pd.DataFrame({"time": time, "low": edges[:-1], "high": edges[1:], "n": n[1:-1]})
        )
    return pd.concat(parts)


def summarised(rows):
    return rows.groupby("time").x.agg(mean="mean", sd="std", n="size").reset_index()


def curves(grid, density):
    return pd.concat(pd.DataFrame({"time": t, "x": grid, "f": density(grid, t)}) for t in TIMES)


def errors(summary):
    return np.array([own["se"] for own in summary["parameters"].values()])


def scores(summary):
    return np.abs(estimates(summary) - [1, 0, 0.8]) / errors(summary)


@pytest.mark.parametrize("family", ["moments", "cdf", "auto"])
@pytest.mark.slow
def test_counts_give_what_their_rows_give(family):
    spec = spec_from(DRIFT, {"features.family": family})
    long = fit_summary(spec, cells().round(1))
    short = fit_summary(spec.changed({"data.count": "n"}), counted(cells()))
    np.testing.assert_allclose(estimates(short), estimates(long), atol=0.02 * errors(long).min())
    np.testing.assert_allclose(errors(short), errors(long), rtol=0.01)
    assert short["data"]["rows"] == 1800


def test_counts_in_replicates_give_what_their_rows_give():
    rows = cells().assign(day=np.arange(1800) % 3)
    rows.x += 0.2 * rows.day
    spec = spec_from(DRIFT, {"data.group": "day"})
    long = fit_summary(spec, rows.round(1))
    short = fit_summary(spec.changed({"data.count": "n"}), counted(rows))
    np.testing.assert_allclose(
        [*estimates(short), *errors(short)], [*estimates(long), *errors(long)], 1e-4
    )


@pytest.mark.parametrize(
    "edges",
    [np.array([-np.inf, 1, 2, 3, 4.5, np.inf]), np.linspace(1, 4, 7)],
    ids=["open", "closed"],
)
def test_the_model_is_binned_and_cut_as_the_classes_are(edges):
    summary = fit_summary(spec_from(DRIFT, BINS), binned(edges))
    assert scores(summary).max() < 3 and not summary["warnings"]


def test_counts_are_never_expanded():
    summary = fit_summary(
        spec_from(DRIFT, BINS), binned(np.array([-np.inf, 1, 2, 3, 4, np.inf]), 10**12)
    )
    assert scores(summary).max() < 4 and errors(summary).max() < 1e-3


def test_weights_undo_a_biased_sample_and_widen_its_errors():
    """The rows were drawn in proportion to exp(x), which shifts them by one variance."""
    rows = cells(2000).eval("x = x + 0.64").eval("w = exp(-x)")
    summary = fit_summary(spec_from(DRIFT, {"data.weight": "w"}), rows)
    plain = errors(fit_summary(spec_from(DRIFT), cells(2000)))
    assert scores(summary).max() < 3
    assert errors(summary)[0] / plain[0] == pytest.approx((1.64 * np.exp(0.64)) ** 0.5, rel=0.2)


@pytest.mark.parametrize("family", ["moments", "auto"])
@pytest.mark.slow
def test_heavy_rows_do_not_set_their_own_weights(family):
    """These rows lack a heavy one in the tail, so their own scatter is too small."""
    rows = cells(2000, seed=100).eval("x = x + 0.64").eval("w = exp(-x)")
    direct = np.mean([np.cov(own.x, aweights=own.w) for _, own in rows.groupby("time")]) ** 0.5
    summary = fit_summary(spec_from(DRIFT, {"data.weight": "w", "features.family": family}), rows)
    assert estimates(summary)[2] == pytest.approx(direct, abs=0.004) and errors(summary)[2] > 0.01


@pytest.mark.parametrize("spread", ["sd", "sem"])
def test_summaries_give_the_estimates_of_their_rows(spread):
    table = summarised(cells(30)).eval("sem = sd/n**0.5")
    keys = {"data.summary.x": {"mean": "mean", spread: spread, "n": "n"}}
    short, long = (
        fit_summary(spec_from(DRIFT, keys), table),
        fit_summary(spec_from(DRIFT), cells(30)),
    )
    np.testing.assert_allclose(estimates(short), estimates(long), atol=0.2 * errors(long).min())
    np.testing.assert_allclose(errors(short), errors(long), rtol=0.2)


@given(st.integers(1, 10**6), st.floats(-1e3, 1e3), st.floats(1e-2, 1e2))
def test_the_rows_of_a_summary_have_its_count_mean_and_spread(n, mean, sd):
    table = {"time": [1.0], "mean": [mean], "sd": [sd], "n": [n]}
    (own,) = dataset(table, summary={"x": SUMMARY["data.summary.x"]}).snapshots
    assert own.size == n and np.average(own.values[0], weights=own.weights) == pytest.approx(mean)
    assert own.weights @ (own.values[0] - mean) ** 2 == pytest.approx((n - 1) * sd**2, rel=1e-6)


@pytest.mark.parametrize(
    ("column", "grid", "per_log"),
    [
        ("f", np.linspace(0.1, 40, 400), False),
        ("f", np.linspace(0.3, 6.5, 150) ** 2, False),
        ("dN/dx", np.geomspace(0.1, 60, 80), False),
        ("dNdlogx", np.geomspace(0.1, 60, 80), True),
    ],
)
def test_a_curves_points_count_by_the_area_around_them(column, grid, per_log):
    table = curves(grid, lambda x, t: stats.lognorm.pdf(x, 0.4, scale=2 * t) * x**per_log)
    data = dataset(table.rename(columns={"f": column}), density=column)
    means = [np.average(np.log(own.values[0]), weights=own.weights) for own in data.snapshots]
    np.testing.assert_allclose(means, np.log(2 * np.array(TIMES)), atol=2e-3)
    assert not warned(data)


def test_a_curve_that_is_cut_off_or_of_unclear_measure_is_named():
    falling = curves(np.linspace(1, 3, 30), lambda x, t: np.exp(-x / t))
    geometric = curves(np.geomspace(0.1, 60, 80), lambda x, t: stats.lognorm.pdf(x, 0.4, scale=t))
    assert warned(dataset(falling, density="f")) == ["selected"]
    assert warned(dataset(geometric, density="f")) == ["suspect-data"]


@pytest.mark.slow
def test_the_gate_that_is_advised_for_a_cut_curve_gives_the_truth():
    table = curves(np.linspace(1, 3.5, 21), lambda x, t: stats.norm.pdf(x, t, 0.8))
    (warning,) = dataset(table, density="f").report.warnings
    keys = {"data.density": "f", "detection.when": warning.remedy.split('"')[1]}
    found = estimates(fit_summary(spec_from(DRIFT, keys), table))
    np.testing.assert_allclose(found, [1, 0, 0.8], atol=0.03)


def test_a_curves_error_is_not_hidden_by_the_ensembles_noise():
    """That noise is large under weights by volume, and cancels in the rate."""
    grid, generator = np.geomspace(3, 200, 30), np.random.default_rng(0)
    table = curves(grid, lambda x, t: stats.norm.pdf(np.log(x), 3.48 - 0.2 * t, 0.4))
    table.f *= generator.lognormal(0, 0.03, len(table))
    keys = {"model.equations.x": "-v*x", "initial.x": "lognormal(m, s)", "detection.weight": "x^3"}
    keys |= {"data.density": "dVdlogx", "parameters.m.start": 2.5, "parameters.s.start": 0.3}
    summary = fit_summary(spec_from(DRIFT, keys), table.rename(columns={"f": "dVdlogx"}))
    assert abs(estimates(summary)[0] - 0.2) < 3 * errors(summary)[0] < 0.02


def test_a_miss_that_the_parameters_all_but_absorb_is_not_taken_for_none():
    """Eight curves of 400 rows each, and seven levels to fit."""
    generator, grid, parts = np.random.default_rng(0), np.linspace(-4, 7, 60), []
    for day, time in [*((day, 1.0) for day in "abcdefg"), ("a", 2.0)]:
        rows = generator.normal(time, 0.8, 400)
        curve = stats.norm.pdf(grid, rows.mean(), rows.std())
        parts.append(pd.DataFrame({"day": day, "time": time, "x": grid, "f": curve}))
    keys = {"parameters.m.by": "day", "parameters.v": 1, "parameters.s": 0.8, "data.density": "f"}
    summary = fit_summary(spec_from(DRIFT, keys), pd.concat(parts))
    np.testing.assert_allclose(np.log(errors(summary)[1:]), np.log(0.8 / 20), atol=np.log(2))


@pytest.mark.parametrize(
    ("counts", "biased"), [([40, 20, 0], True), ([3, 2, 1] * 9, True), ([40, 20, 9], False)]
)
def test_sizes_at_or_near_zero_are_named(counts, biased):
    spec = spec_from(DRIFT, {"model.size": "50", "data.count": "n"})
    table = {"time": 1.0 + np.arange(len(counts)), "x": np.arange(len(counts)) / 3, "n": counts}
    assert ("selected" in warned(build_problem(spec, table).data)) == biased


def test_inspect_finds_the_classes_of_two_observables(cli):
    classes = [pd.DataFrame({f"{n}_low": [0, 1, 2], f"{n}_high": [1, 2, 3]}) for n in "xy"]
    table = pd.merge(*classes, how="cross").assign(time=1, count=np.arange(9))
    table.to_csv("rows.csv", index=False)
    assert list(cli("inspect", "rows.csv", "--json").json["data"]["bins"]) == ["x", "y"]
    assert cli("new", "first", "--data", "rows.csv").status == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1,2,3,-4", "line 3, column 'n': -4 is negative"),
        (",2,3,4", "line 3: its time, a condition or its group is empty"),
        ("1,2,3,", "line 3, column 'n': the cell is empty"),
        ("1,2,3,0.5", "line 3, column 'n': 0.5 is not whole"),
        ("1,1.5,3,4", "line 3: the class from 1.5 to 3 overlaps that from 1 to 2"),
        ("1,3,2,4", "line 3, column 'high': 2 is not above"),
        ("1,2,lots,4", "line 3, column 'high': 'lots' is not a number"),
    ],
)
def test_a_bad_line_is_named(line, cause):
    with pytest.raises(charsens.InputError, match=cause):
        from_text(f"time,low,high,n\n1,1,2,5\n{line}\n", bins={"x": ["low", "high"]}, count="n")


def test_open_ends_and_classes_that_are_left_out():
    text = "time,low,high,n\n1,,1,5\n1,2,3,6\n1,3,Inf,7\n2,-inf,1,8\n"
    data = from_text(text, bins={"x": ["low", "high"]}, count="n")
    assert data.edges == {"x": [-np.inf, 1, 2, 3, np.inf]} and data.rows == [18, 8]


@pytest.mark.parametrize(
    ("where", "selected"),
    [
        ("x < 4", True),
        ("q > 0.3 and x < 4", True),
        ("q > 0.3 and x < 99", False),
        ("x > -99", False),
    ],
)
def test_only_a_gate_on_what_the_model_predicts_is_selection(where, selected):
    rows = cells().assign(q=np.random.default_rng(1).random(1800))
    rows.loc[::20, "x"] = -999
    assert ("selected" in warned(dataset(rows, where=where))) == selected


@pytest.mark.parametrize(
    ("table", "key"),
    [
        (counted(cells()), "data.count"),
        (curves(np.linspace(-3, 8, 50), stats.norm.pdf), "data.density"),
        (cells().assign(weight=np.linspace(0.5, 1.5, 1800)), "data.weight"),
        (
            summarised(cells(30)).assign(n=[30, 29, 28]).rename(columns={"mean": "x"}),
            "data.summary",
        ),
        (cells().assign(area=np.arange(1800) % 7), None),
    ],
)
def test_a_column_that_may_say_how_many_is_named(table, key):
    found = [w.remedy for w in dataset(table).report.warnings if w.code == "unused-weights"]
    assert [key in remedy for remedy in found] == [True] * bool(key)


TABLES = {
    "count": counted(cells()),
    "bins": binned(np.array([-np.inf, 1, 2, 3, 4.5, np.inf])),
    "density": curves(np.linspace(-3, 8, 50), stats.norm.pdf).rename(columns={"f": "density"}),
    "summary": summarised(cells(30)),
}


def test_figures_draw_the_classes_and_the_summaries_that_were_given():
    def drawn_for(keys, table):
        return observables_of(charsens.fit(spec_from(DRIFT, keys), table, store=False).result)[0]

    own = drawn_for(BINS, TABLES["bins"])
    edges = own.edges(np.arange(3))
    assert own.label == "x" and edges.tolist() == [0, 1, 2, 3, 4.5, 6]
    given = TABLES["bins"].query("time == 2").n / np.diff(edges)
    drawn = own.heights(own.data[1], edges)
    np.testing.assert_allclose(drawn / drawn.max(), given / given.max(), atol=1e-3)
    own = drawn_for(SUMMARY, TABLES["summary"])
    np.testing.assert_allclose(own.summaries, TABLES["summary"][["mean", "sd"]])


@pytest.mark.parametrize("key", TABLES)
def test_inspect_and_new_recognise_it(key, cli):
    TABLES[key].to_csv("rows.csv", index=False)
    assert key in cli("inspect", "rows.csv", "--json").json["data"]
    assert cli("new", "first", "--data", "rows.csv").status == 0
    assert Path("first.toml").read_text().count("_inflow -") == 1


@pytest.mark.slow
@pytest.mark.parametrize("key", TABLES)
def test_every_command_takes_it(key, cli):
    keys = {"bins": BINS, "summary": SUMMARY, "count": {"data.count": "n"}}
    TABLES[key].to_csv("rows.csv", index=False)
    spec = spec_from(DRIFT, keys.get(key, {"data.density": "density"}) | {"data.file": "rows.csv"})
    summary = charsens.fit(spec.changed({"fit.bootstrap": 40}), out="a").summary()
    if key != "density":
        sandwich = [own["sandwich"]["se"] for own in summary["parameters"].values()]
        np.testing.assert_allclose(errors(summary), sandwich, rtol=0.4)
    charsens.fit(spec.changed({"parameters.v": 0.8}), out="b")
    assert charsens.compare("a", "b")["ranking"][0]["run"] == "a"
    assert cli("report", "a").status == cli("identify", "a", "--profile").status == 0
    assert cli("score", "a").status == 2 * (key == "summary")
    plan = cli("design", "a", "--times", "1,8", "--choose", 1, "--cells", 100)
    assert plan.status == 2 * (key == "density")
    if key != "density":
        again = fit_summary(spec, charsens.simulate("a", 500).columns)
        assert "poor-fit" not in codes(again) and again["data"]["rows"] == 1500


@pytest.mark.parametrize(("rows", "biased"), [(1, True), (2, True), (100, False)])
def test_weights_in_snapshots_of_very_few_rows_are_warned_of(rows, biased):
    generator, time = np.random.default_rng(0), np.linspace(1, 2, 400 // rows).repeat(rows)
    table = {"time": time, "x": generator.normal(time), "w": generator.uniform(1, 3, 400)}
    report = build_problem(spec_from(DRIFT, {"data.weight": "w"}), table).data.report
    assert ("Weights count only within a snapshot" in str(report)) == biased
