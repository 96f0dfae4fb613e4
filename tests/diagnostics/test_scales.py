"""Verdicts that depend neither on a parameter's units nor on its start."""

import numpy as np
import pytest

import charsens
from charsens.objective import moment_matching
from charsens.search import gauss_newton
from tests.benchmarks.coverage import DECAY, decay_rows
from tests.helpers import codes, estimates, example, fit_summary, spec_from

ROWS = decay_rows(np.random.default_rng(3), sizes=[300] * 5)


def errors(summary):
    return np.array([entry["se"] for entry in summary["parameters"].values()], float)


@pytest.mark.parametrize(("unit", "start"), [(1e-9, 1e-3), (1e-12, 1e-4), (1e9, 1e3), (1e9, 0)])
@pytest.mark.slow
def test_a_rate_in_odd_units_from_a_far_start_gets_the_same_verdict(unit, start):
    changes = {
        "model.equations.x": "-k/unit*x^2",
        "parameters.unit": 1,
        "parameters.k": {"start": 0.3, "min": 0},
        "features.of": ["log(x)"],
        "initial.x": "lognormal(m, s)",
    }
    first = np.random.default_rng(0).lognormal(2, 0.5, 1500)
    rows = ROWS | {"x": first / (1 + 0.5 * first * ROWS["time"])}
    plain = charsens.fit(spec_from(DECAY, changes), rows, store=False)
    odd = charsens.fit(
        spec_from(DECAY, changes | {"parameters.unit": unit, "parameters.k.start": start}),
        rows,
        store=False,
    )
    assert (odd.summary()["status"], codes(odd.summary())) == ("converged", [])
    found, expected = (
        [figure(run.summary()) / [u, 1, 1] for figure in (estimates, errors)]
        for run, u in ((odd, unit), (plain, 1))
    )
    assert (np.abs(found[0] - expected[0]) < 0.4 * expected[1]).all()
    np.testing.assert_allclose(found[1], expected[1], rtol=0.05)
    np.testing.assert_allclose(
        *(run.record["pictures"]["bands"]["mean_reach"] for run in (odd, plain)), rtol=0.05
    )


@pytest.mark.parametrize("value", [0, 1e-14, 1e-3])
def test_an_offset_near_zero_is_not_taken_for_one_without_effect(value):
    changes = {
        "model.equations.x": "c - k*x",
        "parameters.c.start": value,
        "features.of": ["x"],
        "data.times": [1, 2, 4],
    }
    assert codes(charsens.identify(spec_from(DECAY, changes))) == []


def test_an_offset_that_is_fitted_to_zero_is_bounded_on_both_sides():
    changes = {
        "model.equations.x": "c - k*x",
        "parameters.c": {"start": 0.3, "truth": 0},
        "features.of": ["x"],
    }
    assert codes(fit_summary(spec_from(DECAY, changes | {"data.times": [0, 1, 2, 4]}))) == []
    low, high = fit_summary(spec_from(DECAY, changes), ROWS)["parameters"]["c"]["interval"]
    assert low < 0 < high


@pytest.mark.parametrize("measured", [True, False])
def test_a_rate_that_runs_off_is_bounded_on_one_side_only(measured):
    text = """
        model.equations = { y = "-fast*y", x = "fast*y - k*x" }
        parameters = { fast = { start = 50, truth = 1e7, min = 0 }, k = { start = 0.3, truth = 0.5 } }
        initial = { y = "normal(2, 0.5)", x = 0 }
        features.of = ["x"]
        data.times = [0.5, 1, 2, 4]"""  # noqa: E501
    late = ROWS["time"] > 0
    rows = {
        "time": ROWS["time"][late],
        "x": ROWS["x"][late] * np.where(ROWS["time"][late] == 0.5, 0.97, 1),
    }
    summary = fit_summary(spec_from(text), rows if measured else None)
    assert (summary["status"], codes(summary)) == ("converged", ["poorly-determined"])
    assert "fast is bounded on one side only" in summary["warnings"][0]["message"]
    assert [entry["interval"] is None for entry in summary["parameters"].values()] == [
        True,
        not measured,
    ]


def test_a_parameter_with_no_effect_is_not_bounded_by_where_the_model_cannot_be_solved():
    changes = {
        "model.equations.x": "1e-15*sqrt(50 - idle) - k*x",
        "parameters.idle": {"start": 1, "min": 0},
        "fit.search": "local",
    }
    summary = fit_summary(spec_from(DECAY, changes), ROWS)
    assert codes(summary) == ["unidentifiable"]
    assert "idle has no effect" in summary["warnings"][0]["message"]


def test_a_fit_that_warns_of_not_having_converged_does_not_say_that_it_has(monkeypatch, cli):
    monkeypatch.setattr(moment_matching, "allowed_error", lambda *_: 1e9)
    monkeypatch.setattr(gauss_newton, "_FIRST_RADIUS", 10)
    summary = charsens.fit(example("gompertz", {"fit": {"search": "local"}}), out="run").summary()
    assert summary["status"] == "not-converged" and "not-converged" in codes(summary)
    assert "Converged" not in cli("show", "run").out
