"""Scales, priors and starts that are left out.

A decay is linear in logarithms, so its posterior has a closed form.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import charsens
from charsens.errors import InputError
from charsens.objective.reading import build_problem
from charsens.spec.priors import Law, Priors, parse_law
from tests.helpers import codes, differences, fit_summary, spec_from

DECAY = """
model.equations.x = "-k*x"
parameters.k = { start = 0.3 }
initial.x = "lognormal(0, 0.5)"
features.expressions = ["log(x)"]
"""


def rows(count=100, k=0.5):
    return {
        "time": np.full(count, 2.0),
        "x": np.random.default_rng(3).lognormal(-2 * k, 0.5, count),
    }


def posterior(mean, sd):
    values = -np.log(rows()["x"]) / 2
    precision = len(values) / values.var(ddof=1)
    return (precision * values.mean() + mean / sd**2) / (precision + sd**-2), (
        precision + sd**-2
    ) ** -0.5


def test_a_normal_prior_gives_the_conjugate_posterior():
    summary = fit_summary(spec_from(DECAY, {"parameters.k.prior": "normal(0.45, 0.025)"}), rows())
    k, (mean, sd) = summary["parameters"]["k"], posterior(0.45, 0.025)
    assert k["estimate"] == pytest.approx(mean, abs=0.05 * sd)
    assert k["se"] == pytest.approx(sd, rel=0.02)
    assert k["prior_share"] == pytest.approx((sd / 0.025) ** 2, rel=0.05)
    assert abs(mean - posterior(0, 1e3)[0]) > sd
    assert codes(summary) == []


def test_the_bootstrap_and_the_profile_count_the_prior():
    spec = spec_from(
        DECAY,
        {"parameters.k.prior": "normal(0.45, 0.01)", "fit.bootstrap": 60, "fit.particles": 256},
    )
    run, (mean, sd) = charsens.fit(spec, rows(), store=False), posterior(0.45, 0.01)
    assert run.summary()["parameters"]["k"]["se"] == pytest.approx(sd, rel=0.25)
    interval = charsens.identify(run, profile=True)["profiles"]["k"]["interval"]
    np.testing.assert_allclose(interval, [mean - 1.96 * sd, mean + 1.96 * sd], atol=0.2 * sd)


def test_stochastic_descent_counts_the_prior():
    changes = {
        "parameters.k.prior": "normal(0.45, 0.01)",
        "fit": {"method": "adam", "iterations": 400, "average": 100},
    }
    mean, sd = posterior(0.45, 0.01)
    assert fit_summary(spec_from(DECAY, changes), rows())["parameters"]["k"][
        "estimate"
    ] == pytest.approx(mean, abs=sd)


def test_a_prior_that_the_data_contradict_is_named():
    summary = fit_summary(spec_from(DECAY, {"parameters.k.prior": "normal(0.2, 0.025)"}), rows())
    assert codes(summary) == ["poor-fit"]
    assert "k at its prior" in summary["warnings"][0]["message"]


def test_a_prior_settles_what_the_data_leave_free():
    changes = {
        "model.equations.x": "-k*c*x",
        "parameters.k.min": 0,
        "parameters.c": {"start": 1, "min": 0},
    }
    assert "unidentifiable" in codes(fit_summary(spec_from(DECAY, changes), rows()))
    summary = fit_summary(
        spec_from(DECAY, changes | {"parameters.c": {"prior": "lognormal(log(2), 0.6)"}}), rows()
    )
    k, c = summary["parameters"].values()
    np.testing.assert_allclose(c["interval"], 2 * np.exp([-1.96 * 0.6, 1.96 * 0.6]), rtol=0.01)
    np.testing.assert_allclose(
        k["interval"], posterior(0, 1e3)[0] / np.array(c["interval"][::-1]), rtol=0.02
    )
    assert c["prior_share"] > 0.99 and codes(summary) == []


def test_an_interval_on_a_log_scale_is_a_factor_either_way():
    changes = {"model.equations.x": "-log(k)*x", "parameters.k": {"start": 1e4, "scale": "log"}}
    k = fit_summary(spec_from(DECAY, changes), rows(4))["parameters"]["k"]
    assert k["estimate"] == pytest.approx(np.exp(-np.log(rows(4)["x"]).mean() / 2), rel=1e-3)
    assert np.prod(k["interval"]) == pytest.approx(k["estimate"] ** 2, rel=1e-3)


def test_a_positive_parameter_too_uncertain_for_a_symmetric_interval_gets_a_factor():
    changes = {"model.equations.x": "-0.1*log(k)*x", "parameters.k": {"start": 100, "min": 0}}
    chosen, linear = (
        fit_summary(spec_from(DECAY, changes | more), rows(9))["parameters"]["k"]
        for more in ({}, {"parameters.k.scale": "linear"})
    )
    assert 0 < chosen["interval"][0] < np.exp(5) < chosen["interval"][1]
    assert linear["by_profile"] and linear["interval"] == pytest.approx(chosen["interval"], rel=0.1)


@pytest.mark.parametrize(
    ("entry", "start", "lower", "upper"),
    [
        ({"min": 0.01, "max": 100}, 1, 0.01, 100),
        ({"min": 1, "max": 9, "scale": "linear"}, 5, 1, 9),
        ({"min": -9, "max": -1}, -3, -9, -1),
        ({"min": 0, "max": 1}, 0.5, 0, 1),
        ({"min": -4, "max": 4}, 1, -4, 4),
        ({"prior": "uniform(1, 16)", "max": 4}, 2, 1, 4),
        ({"prior": "lognormal(log(3), 1)"}, 3, 0, np.inf),
        ({"prior": "normal(-2, 1)"}, -2, -np.inf, np.inf),
        ({"start": 2, "scale": "log"}, 2, 0, np.inf),
    ],
)
def test_the_start_and_the_bounds_that_an_entry_implies(entry, start, lower, upper):
    found = build_problem(spec_from(DECAY, {"parameters.k": entry}), rows()).parameters
    np.testing.assert_allclose(
        [found.start[0], found.lower[0], found.upper[0]], [start, lower, upper]
    )


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"min": 0}, "k.start is missing. Give a rough guess, or both min and max"),
        ({"start": 0, "scale": "log"}, "has no logarithm"),
        ({"start": -1, "scale": "log"}, "outside"),
        ({"start": 1, "min": -1, "scale": "log"}, "for positive values"),
        ({"start": 1, "scale": "ln"}, "not one of the choices"),
        ({"start": 1, "prior": "2*normal(0, 1)"}, "is not a law"),
        ({"start": 1, "prior": "normal(normal(0, 1), 1)"}, "is not a law"),
        ({"start": 1, "prior": "0.5"}, "is not a law"),
        ({"start": 1, "prior": "gamma(1, 2)"}, "no function 'gamma'"),
        ({"start": 1, "prior": "normal(k, 1)"}, "k.prior"),
        ({"start": 1, "prior": "normal(1, 0)"}, "spread must be above 0"),
        ({"start": 1, "prior": "uniform(2, 1)"}, "low below high"),
        ({"start": 1, "prior": "uniform(2, 3)"}, "bounds and prior allow"),
        ({"max": -1, "prior": "lognormal(0, 1)"}, "allows no value"),
        ({"prior": "lognormal(5000, 1)"}, "logarithm of the median"),
    ],
)
def test_a_faulty_entry_is_refused(entry, words):
    with pytest.raises(InputError, match=words):
        build_problem(spec_from(DECAY, {"parameters.k": entry}), rows())


@given(
    st.sampled_from(["normal", "lognormal"]),
    st.floats(-5, 5),
    st.floats(0.01, 10),
    st.floats(0.1, 10),
)
def test_a_law_is_read_back_and_its_slope_matches_differences(kind, first, second, value):
    law = parse_law(f"{kind}({first!r}, {second!r})", "prior", {}, {})
    assert law == Law(kind, first, second)
    priors, point = Priors.of({"b": law}, ["a", "b"]), np.array([1.0, value])
    np.testing.assert_allclose(
        priors.jacobian(point), differences(priors.residual, point), rtol=1e-6
    )


@pytest.mark.parametrize(("centre", "expected"), [(0.5, []), (0.7, ["suspect-model"])])
def test_a_prior_that_pulls_against_synthetic_targets_is_named(centre, expected):
    k = {"start": 0.3, "truth": 0.5, "prior": f"normal({centre}, 1)"}
    summary = fit_summary(spec_from(DECAY, {"parameters.k": k, "data.times": [2]}))
    assert [code for code in codes(summary) if code != "poor-fit"] == expected
