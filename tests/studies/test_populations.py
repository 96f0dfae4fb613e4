"""Kinds, rest, labels and networks as terms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import charsens
from charsens.errors import ComputationError, InputError
from charsens.expressions.parse import names_in
from charsens.objective.reading import build_problem
from tests.benchmarks.coverage import MIXTURE, mixed_rows
from tests.helpers import codes, differences, estimates, fit_summary, solve, spec_from

KINDS = """
model.equations.x = "-pick(kind, 0.2, 1, v)*x + high*dose"
random = { kind = "categorical(1, b, 0.001)", high = "bernoulli(sigmoid(w*dose))" }
initial.x = "normal(1, 0.1)"
parameters = { b.start = 0.5, v.start = -2, w.start = 0.3 }
features.expressions = ["x"]
data.snapshots = [{ time = 2, conditions.dose = 0 }, { time = 2, conditions.dose = 3 }]
"""
RESTING = """
model.equations = { A = "-(b + u)*A + k*B^2", B = "(b + u)*A - k*B^2" }
model.steady_state.conditions.u = 0
initial = { A = "total", B = 0 }
parameters = { b.start = 0.1, k.start = 0.5, total.start = 2 }
features.expressions = ["B"]
data.snapshots = [{ time = 0, conditions.u = 2 }, { time = 90, conditions.u = 2 }, { time = 1, conditions.u = 0 }]
"""  # noqa: E501
GAINS = """
model.equations.x = "-k*x"
initial.x = "lognormal(0, 0.3)"
observables.y = "gain*x"
parameters = { k = { start = 0.3, min = 0 }, gain = { start = 1, min = 0, by = "day" } }
"""
DAYS = {"mon": 1.0, "=tue": 2.5, "wed/2": 0.6}


def test_kinds_are_summed_exactly():
    def exact(point):
        (b, v, w), dose = point, np.array([[0], [3]])
        rates = np.array([0.2, 1, v])
        means = (
            np.exp(-2 * rates) + dose / (1 + np.exp(-w * dose)) * (1 - np.exp(-2 * rates)) / rates
        )
        return means @ [1, b, 0.001] / (1.001 + b)

    found, point = solve(spec_from(KINDS), 256, 0.02), np.array([0.5, -2, 0.3])
    np.testing.assert_allclose(found.mean[:, 0], exact(point), rtol=2e-4)
    np.testing.assert_allclose(
        found.jacobian[:, 0], differences(exact, point), rtol=1e-3, atol=1e-9
    )


def test_samples_give_the_kind_that_made_them():
    table = pd.DataFrame(charsens.simulate(spec_from(KINDS), 20_000, hidden=True).columns)
    np.testing.assert_allclose(
        table.groupby("dose").high.mean(), [0.5, 1 / (1 + np.exp(-0.9))], atol=0.012
    )
    undosed = table[table.dose == 0].groupby("kind").x
    np.testing.assert_allclose(undosed.mean()[:2], np.exp([-0.4, -2]), rtol=0.01)
    assert undosed.size()[2] / 20_000 == pytest.approx(1 / 3, abs=0.012)


@pytest.mark.slow
def test_a_mixture_gives_its_shares_and_a_swap_is_no_second_optimum(cli):
    run = charsens.fit(spec_from(MIXTURE), mixed_rows(np.random.default_rng(0)), out="run")
    summary = run.summary()
    slow, fast = summary["shares"]
    assert codes(summary) == [] and (fast["draw"], fast["kind"]) == ("fast", 1)
    assert fast["interval"][0] < 0.25 < fast["interval"][1] < fast["interval"][0] + 0.1
    np.testing.assert_allclose(slow["interval"], 1 - np.array(fast["interval"][::-1]))
    assert "fast = 1" in cli("show", "run").out and cli("plot", "run").status == 0
    figure_data = charsens.open_run("run").record["pictures"]
    last, members = figure_data["samples"]["fitted"][-1, 0], figure_data["kinds"]["members"][-1]
    assert np.log(last[members == 1]).mean() == pytest.approx(-2, abs=0.1)


def test_swapped_kinds_are_told_from_other_optima():
    from types import SimpleNamespace

    from charsens.objective.targets import first_targets
    from charsens.results.trace import Resolution
    from charsens.search.multistart.label_switching import is_label_switch

    problem = build_problem(spec_from(MIXTURE), mixed_rows(np.random.default_rng(0)))
    where = {"targets": first_targets(problem)[0], "resolution": Resolution(0.1)}
    points = [0.25, 0.3, 1, 0.3], [0.75, 1, 0.3, 0.3], [0.25, 1, 0.3, 0.3], [0.25, 0.3, 2, 0.3]
    first, *others = (SimpleNamespace(parameters=np.array(point), **where) for point in points)
    assert [is_label_switch(problem, first, other) for other in others] == [True, False, False]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_second_kind_that_is_not_there_is_not_determined(seed):
    summary = fit_summary(spec_from(MIXTURE), mixed_rows(np.random.default_rng(seed), share=0))
    assert any(
        "kind" in w["message"] and "is not determined" in w["message"] for w in summary["warnings"]
    )


@pytest.mark.parametrize("solver", [{}, {"dt": 0.01}, {"method": "stiff"}])
def test_rest_keeps_the_total_and_has_the_implicit_sensitivities(solver):
    def exact(point):
        (b, k, total), u = point, np.array([0, 0, 2])
        return (np.sqrt((b + u) ** 2 + 4 * k * (b + u) * total) - (b + u)) / (2 * k)

    found = charsens.identify(spec_from(RESTING, {"solver": solver}))
    point = np.array([0.1, 0.5, 2])
    np.testing.assert_allclose(found["moments"], exact(point), rtol=1e-6)
    np.testing.assert_allclose(found["jacobian"], differences(exact, point), rtol=1e-4)


def test_each_individual_rests_in_its_own_basin_with_the_stimulus_off():
    changes = {
        "model.equations": {"A": "A*(b - A^2) + step(t)", "B": "A - B"},
        "initial.A": "normal(0, 1)",
    }
    rest = charsens.simulate(
        spec_from(RESTING, changes), 200, times=[0], conditions={"u": [1]}
    ).columns["B"]
    np.testing.assert_allclose(np.abs(rest), np.sqrt(0.1), rtol=1e-6)
    assert 70 < (rest > 0).sum() < 130


@pytest.mark.parametrize(
    "equations",
    [
        ("k*B", "-A"),
        ("A*(1 - B)", "B*(A - 1) + 1e-3*b"),
        ("B", "k*(1 - A^2)*B - A"),
        ("b", "-B"),
        ("k*A", 0),
        ("1e-18*(b - A)", 0),
    ],
)
def test_what_never_settles_is_an_error(equations):
    with pytest.raises(ComputationError, match=r"steady_state.*never settle"):
        charsens.identify(spec_from(RESTING, {"model.equations": dict(zip("AB", equations))}))


def test_a_parameter_rests_at_the_level_that_rest_sets():
    changes = {
        "model.equations": {"A": 0, "B": "k - B"},
        "parameters.k.by": "u",
        "data.snapshots[2].time": 1,
    }
    # b, k[2], k[0], total.
    found = solve(spec_from(RESTING, changes), point=[0.1, 3, 5, 2], tolerance=1e-8)
    left = np.exp(-1)
    np.testing.assert_allclose(found.mean[:, 0], [5, 3 + 2 * left, 5], rtol=1e-6)
    np.testing.assert_allclose(
        found.jacobian[:, 0, 1:3], [[0, 1], [1 - left, left], [0, 1]], atol=1e-6
    )


def test_rest_does_not_depend_on_the_times_that_are_asked_for():
    slow = spec_from(RESTING, {"model.equations": {"A": "-A^2", "B": "0.001*(k + u - B)"}})
    np.testing.assert_allclose(
        charsens.simulate(slow, 1, times=[1e-6]).columns["B"], 0.5, rtol=1e-6
    )


def day_rows():
    generator = np.random.default_rng(0)
    rows = [
        (t, d, g * x)
        for d, g in DAYS.items()
        for t in (0.5, 1, 2)
        for x in generator.lognormal(-0.7 * t, 0.3, 300)
    ]
    return pd.DataFrame(rows, columns=["time", "day", "y"])


@pytest.mark.slow
def test_a_gain_for_each_day_from_the_fit_to_its_predictions(cli):
    day_rows().to_csv("rows.csv", index=False)
    Path("spec.toml").write_text(GAINS + 'data.file = "rows.csv"')
    found = cli(
        "fit", "spec.toml", "--out", "run", "--set", "parameters.gain.fixed.mon=1", "--json"
    ).json["parameters"]
    assert list(found) == ["k", "gain[=tue]", "gain[wed/2]"]
    for entry, truth in zip(found.values(), [0.7, 2.5, 0.6]):
        assert abs(entry["estimate"] - truth) < 3 * entry["se"] < 0.1 * truth
    day_rows().query("day != 'mon'").iloc[::-1].to_csv("later.csv", index=False)
    Path("rows.csv").unlink()
    scores = cli("score", "run", "--data", "later.csv", "--json").json["snapshots"]
    assert {s["conditions"]["day"] for s in scores} == {"=tue", "wed/2"} and all(
        s["mmd2"] < 0.03 for s in scores
    )
    assert (
        cli("simulate", "run", "-o", "out.csv", "--times", "0", "--condition", "day==tue").status
        == 0
    )
    table = pd.read_csv("out.csv")
    assert set(table.day) == {"'=tue"} and table.y.median() == pytest.approx(2.5, rel=0.06)
    assert (
        "no label 'sun'" in cli("simulate", "run", "-o", "other.csv", "--condition", "day=sun").err
    )
    assert cli("plot", "run").status == 0


def test_labels_mean_the_same_in_a_table_a_sample_sheet_and_a_list_of_files():
    rows, files = day_rows(), []
    for number, ((day, time), part) in enumerate(rows.groupby(["day", "time"], sort=False)):
        part[["y"]].to_csv(f"{number}.csv", index=False)
        files.append({"file": f"{number}.csv", "time": time, "day": day})
    pd.DataFrame(files).to_csv("sheet.csv", index=False)
    listed = [
        {"file": f["file"], "time": f["time"], "conditions": {"day": f["day"]}} for f in files
    ]
    problems = [
        build_problem(spec_from(GAINS, {"data": d}))
        for d in ({"samples": "sheet.csv"}, {"snapshots": listed})
    ]
    for problem in (*problems, build_problem(spec_from(GAINS), rows)):
        assert problem.parameters.names == ["k", *(f"gain[{day}]" for day in DAYS)]
        np.testing.assert_allclose(problem.data.snapshots[1].values[0], rows.y[900:1200])


def test_the_jacobian_by_label_in_the_dynamics_and_a_test_of_a_label():
    snapshots = [
        {"time": 1, "conditions": {"day": day, "dose": dose}} for day in "ab" for dose in (1, 2)
    ]
    changes = {
        "data.snapshots": snapshots,
        "parameters.k.by": "dose",
        "features.expressions": ["y"],
        "initial.x": 1,
    }
    spec = spec_from(GAINS, changes | {"model.equations.x": "-k*dose*x*if(day == 'b', 3, 1)"})
    assert build_problem(spec).parameters.names == ["k[1]", "k[2]", "gain[a]", "gain[b]"]

    def exact(p):
        return np.array(
            [
                gain * np.exp(-k * dose * n)
                for gain, n in zip(p[2:], (1, 3))
                for k, dose in zip(p, (1, 2))
            ]
        )

    point = np.array([0.2, 0.5, 3, 7])
    found = solve(spec, dt=0.01, point=point)
    np.testing.assert_allclose(found.mean[:, 0], exact(point), rtol=1e-6)
    np.testing.assert_allclose(found.jacobian[:, 0], differences(exact, point), rtol=1e-5)


def test_wells_that_differ_only_in_their_gain_share_a_solve():
    problem = build_problem(spec_from(GAINS), day_rows())
    assert len(problem.ensemble().timeline.known) == 1
    assert (
        len(
            build_problem(spec_from(GAINS, {"parameters.k.by": "day"}), day_rows())
            .ensemble()
            .timeline.known
        )
        == 3
    )


@settings(max_examples=50)
@given(
    st.from_regex(r"[a-z]{1,4}", fullmatch=True),
    st.text(st.characters(exclude_characters="'"), max_size=8),
)
def test_a_name_in_a_label_is_no_name(name, label):
    assert names_in(f"if(_day == '{label}', {name}, 1)") == ({name}, {"_day"})


TERM = """
model = { equations.x = "x*g(x)", networks.g = { hidden = [4] } }
initial.x = "lognormal(-1, 0.5)"
parameters.D.start = 0.2
doses = [{ time = 1, state = "x", amount = "D" }]
features.family = "auto"
"""


@pytest.mark.slow
def test_a_network_learns_a_growth_law_beside_a_fitted_dose():
    def grown(x, time):
        return 3 / (1 + (3 / x - 1) * np.exp(-1.2 * time))

    time = np.repeat([0.4, 0.9, 1.1, 2, 3], 1000)
    x = grown(np.random.default_rng(0).lognormal(-1, 0.5, len(time)), np.minimum(time, 1))
    run = charsens.fit(
        spec_from(TERM),
        {"time": time, "x": np.where(time > 1, grown(x + 0.5, time - 1), x)},
        out="run",
    )
    low, high = run.summary()["parameters"]["D"]["interval"]
    assert 0.4 < low < 0.5 < high < 0.6
    inputs, learned = run.record["pictures"]["terms"]["g"]
    assert np.quantile(np.abs(learned - 1.2 * (1 - inputs / 3)), 0.9) < 0.06
    assert Path("run/terms.png") in charsens.plot("run")


@pytest.mark.slow
def test_a_network_stops_before_it_learns_the_noise(cli):
    time = np.repeat([0.5, 1, 2, 3, 4], 1000)
    x = 1 / (1 + (1 / np.random.default_rng(0).lognormal(-1.5, 0.4, len(time)) - 1) * np.exp(-time))
    spec = """model = { equations.x = "x*g(x)", networks.g = {} }
        initial.x = "lognormal(-1.5, 0.4)"
        features.family = "auto" """
    run = charsens.fit(spec_from(spec), {"time": time, "x": x}, out="run")
    inputs, learned = run.record["pictures"]["terms"]["g"]
    assert run.summary()["status"] == "converged" and np.gradient(learned, inputs).min() > -3
    assert "distance of x from the data" in cli("show", "run", "--details").out


def test_a_network_beside_noise_has_the_derivatives_of_its_paths_and_can_absorb_a_rate():
    changes = {
        "model.equations.x": "g(x) - D*x",
        "model.noise.x": "0.1*x",
        "model.networks.g.hidden": [],
        "doses": [],
    }
    spec = spec_from(
        TERM, changes | {"features": {"expressions": ["x", "x^2"]}, "data.times": [0.5, 1, 2]}
    )
    point = build_problem(spec).parameters.start
    slopes = differences(lambda p: solve(spec, point=p).mean, point)
    np.testing.assert_allclose(solve(spec).jacobian, slopes, rtol=1e-6, atol=1e-9)
    assert any("D" in direction for direction in charsens.identify(spec)["free_directions"])


@pytest.mark.parametrize(
    ("text", "changes", "words"),
    [
        (KINDS, {f"random.c{i}": "bernoulli(0.5)" for i in range(4)}, "96 combinations of kinds"),
        (
            KINDS,
            {"random.high": "bernoulli(1.2)"},
            "share of bernoulli.. is 1.2. Make it from 0 to 1",
        ),
        (
            KINDS,
            {"random.kind": "categorical(1, v, b)", "parameters.v": -1},
            "share of categorical.. is -1",
        ),
        (KINDS, {"random.high": "bernoulli(uniform(0, 1))"}, "not on states, t or other draws"),
        (KINDS, {"model.equations.x": "pick(high, 1, 2)"}, "can be 0"),
        (KINDS, {"model.equations.x": "bernoulli(0.5)"}, "cannot be drawn here"),
        (KINDS, {"random.kind": "categorical(1)"}, "at least 2 arguments"),
        (KINDS, {"model.equations.x": "if(b == 'a', 1, 0)"}, "b is compared with a text"),
        (KINDS, {"data.snapshots[1].conditions.dose": "low"}, "dose holds labels"),
        (
            KINDS,
            {"data.snapshots[1].conditions.dose": True},
            r"data.snapshots\[1\].conditions.dose = True should",
        ),
        (RESTING, {"model.steady_state.conditions": {"v": 0}}, "conditions.v is not a condition"),
        (RESTING, {"model.steady_state.conditions.u": "off"}, "u is a number"),
        (RESTING, {"model.steady_state.condition": {}}, "Did you mean.*conditions"),
        (GAINS, {"data.times": [1]}, "no such label"),
        (GAINS, {"parameters.k.by": "time"}, "cannot be the time itself"),
        (GAINS, {"parameters.k.fixed": {"mon": 1}}, "Name their column"),
        (TERM, {"model.equations.x": "g(x, t)"}, "g takes 1 argument, not 2"),
        (TERM, {"model.equations.x": "x"}, "never called"),
        (TERM, {"model.networks.g.hidden": [800, 800]}, "the limit is 500,000"),
        (TERM, {"model.networks.g.layers": 2}, "model.networks.g.layers is not a known key"),
    ],
)
def test_what_cannot_be_is_refused_by_name(text, changes, words):
    with pytest.raises(InputError, match=words):
        build_problem(spec_from(text, changes))


def test_a_parameter_can_go_by_a_copy_of_the_time():
    spec = spec_from(GAINS, {"parameters.gain.by": "when", "data.derive.when": "`time`"})
    assert build_problem(spec, day_rows()).parameters.names[1:] == [
        "gain[0.5]",
        "gain[1]",
        "gain[2]",
    ]


def test_wrong_labels_are_named():
    for changes, words in (
        ({"parameters.gain.fixed": {"Mon": 1}}, "no label 'Mon'"),
        ({"observables.y": "if(day == 'thu', 1, gain)*x"}, "no label 'thu'"),
        ({"parameters.gain.by": "week"}, "week"),
        ({"parameters.gain.fixed": {"mon": -1}}, "outside the parameter's min and max"),
    ):
        with pytest.raises(InputError, match=words):
            build_problem(spec_from(GAINS, changes), day_rows())


def test_a_text_column_is_a_condition_unless_it_is_computed_with():
    shared = {"parameters.gain.by": None, "data.conditions": ["day"]}
    assert (
        len(estimates(fit_summary(spec_from(GAINS, shared | {"fit.search": "local"}), day_rows())))
        == 2
    )
    with pytest.raises(InputError, match="'mon' is not a number"):
        build_problem(spec_from(GAINS, shared | {"observables.y": "gain*x*day"}), day_rows())
