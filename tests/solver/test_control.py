"""The error of every particle, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.special import gammainc

import charsens
from charsens.ensembles.batch import Batch
from charsens.expressions.graph import ONE, ZERO, evaluate, symbol
from charsens.expressions.references import TIME
from charsens.objective.reading import build_problem
from charsens.results.trace import Resolution
from charsens.solver import steppers
from charsens.solver.systems import System
from tests.benchmarks import random_models
from tests.helpers import codes, fit_summary
from tests.solver.test_switches import assert_matches, model

WIDE = {"random.k": "lognormal(0, 2.5)"}


@pytest.mark.parametrize(
    ("stepper", "order", "estimated"),
    [(steppers.rk4, 4, 3), (steppers.dormand_prince, 5, 4), (steppers.rodas, 5, 4)],
)
def test_a_stepper_and_its_estimate_have_their_orders(stepper, order, estimated):
    t, y = TIME, symbol("y")
    step = stepper(System({y: -2 * t * y * y}, [[y]], ZERO, ONE), symbol("now"), symbol("h"))
    h = np.array([0.02, 0.01])
    new, error = evaluate([step.new[y], step.errors[y]], {"now": 0.8, "y": 1 / 1.64, "h": h})
    assert np.log2(np.divide(*(new - 1 / (1 + (0.8 + h) ** 2)))) == pytest.approx(
        order + 1, abs=0.3
    )
    assert np.log2(np.divide(*error)) == pytest.approx(estimated + 1, abs=0.3)


def test_rk4s_estimate_has_no_blind_step_size():
    y, z = symbol("y"), np.linspace(-5, -0.01, 500)
    step = steppers.rk4(System({y: y}, [[y]], ZERO, ONE), ZERO, symbol("h"))
    new, error = evaluate([step.new[y], step.errors[y]], {"y": 1.0, "h": z})
    assert (np.abs(error) > 0.3 * np.abs(new - np.exp(z))).all()


@pytest.mark.parametrize("method", ["auto", "adaptive", "stiff"])
def test_each_particle_of_a_very_mixed_population_is_within_the_tolerance(method):
    problem = build_problem(
        model({"x": "k*(sin(t) - x)"}, {"x": 1}, **WIDE, solver={"method": method})
    )
    samples = problem.ensemble().samples(
        problem.parameters.start, Batch(4096, 0), Resolution(1, 1e-6), ["k", "x"]
    )
    k, t = samples[:, 0], problem.experiment.times[:, None]
    exact = (k * (k * np.sin(t) - np.cos(t)) + (1 + k + k * k) * np.exp(-k * t)) / (1 + k * k)
    assert k.max() > 5000 and np.abs(samples[:, 1] - exact).max() < 5e-6


def test_a_given_step_that_fails_a_few_particles_is_reported():
    spec = model(
        {"x": "-a*k*(x - b)"}, {"x": 2}, random={"k": "lognormal(0, 0.9)"}, solver={"dt": 0.1}
    )
    spec = spec.changed({"features.expressions": ["tanh(x)"]})
    (warning,) = (w for w in fit_summary(spec)["warnings"] if w["code"] == "step-too-coarse")
    assert 0 < int(warning["message"].split("puts ")[1].split()[0]) < 60
    assert (
        codes(fit_summary(spec.changed({"solver.dt": float(warning["remedy"].split()[2])}))) == []
    )


PULSES = {
    "Gaussian": ("a*exp(-((t - b)/1e-6)^2)/1e-6", lambda t, a, b: a * np.pi**0.5 * (t > b)),
    "of a clock state": ("a*exp(-(c - b)^2/1e-10)/1e-5", lambda t, a, b: a * np.pi**0.5 * (t > b)),
    "Lorentzian": (
        "a*1e-4/(1e-8 + (t - b)^2)",
        lambda t, a, b: a * (np.arctan((t - b) / 1e-4) + np.arctan(b / 1e-4)),
    ),
    "smooth box": (
        "a*(tanh((t - b)/1e-5) - tanh((t - b - 1e-3)/1e-5))/1e-3",
        lambda t, a, b: 2 * a * (t > b),
    ),
    "aliased wave": ("a*cos(2000*pi*t)^2 + b", lambda t, a, b: (a / 2 + b) * t),
}


@pytest.mark.parametrize("name", PULSES)
def test_no_pulse_is_stepped_over(name):
    rate, area = PULSES[name]
    assert_matches(
        model({"x": rate, "c": 1}, {"x": 1, "c": 0}), lambda *at: 1 + area(*at), 1e-6, 1e-3
    )


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_chain_that_fills_from_zero_is_right_in_any_unit(unit):
    names = [*(f"y{i}" for i in range(8)), "x"]
    equations = {name: f"a*({before} - {name})" for before, name in zip(["b*unit", *names], names)}
    spec = model(
        equations,
        dict.fromkeys(names, 0),
        **{"parameters.unit": unit, "features.expressions": ["log(x/unit)"]},
    )
    assert_matches(spec, lambda t, a, b: np.log(b * gammainc(9, a * t)))


def test_a_population_that_nearly_dies_out_comes_back_on_time():
    spec = model({"x": "60*a*(t - b - 0.4)*x"}, {"x": 1}, **{"features.expressions": ["log(x)"]})
    assert_matches(spec, lambda t, a, b: 30 * a * t * (t - 2 * b - 0.8), 1e-5, 1e-4)


def test_a_substrate_does_not_pass_the_pole_of_its_rate():
    spec = model({"x": "-a*x/(1e-6 + x)"}, {"x": "uniform(0.5, 1.5)"})
    rows = charsens.simulate(spec, 500, follow=True, times=[0, 1.3, 3]).columns["x"].reshape(3, -1)
    np.testing.assert_allclose(
        rows[1:], np.maximum(rows[0] - 0.7 * np.array([[1.3], [3]]), 0), atol=3e-5
    )


@pytest.mark.slow
def test_the_rungs_change_no_bit_with_the_threads_or_a_resume():
    events = [{"when": "x > 1.5", "set": {"x": 1}}]
    for tables in ({}, {"events": events}):
        spec = model({"x": "k*(b - x) + a"}, {"x": 0}, **WIDE, **tables, fit={"particles": 3000})
        spec = spec.changed({"parameters.a.start": 0.5})
        one, two = (
            charsens.fit(spec, store=False, threads=n).record["history"]["parameters"]
            for n in (1, 2)
        )
        short = charsens.fit(spec.changed({"fit.iterations": 2}))
        resumed = charsens.resume(short.folder, {"fit.iterations": 200}).record["history"][
            "parameters"
        ]
        assert len(one) > 3 and np.array_equal(one, two) and np.array_equal(one, resumed)


def rebound(depth):
    """log x falls by `depth` until t = a, and is back at 0 by t = 2a."""
    equations = {"x": f"{2 * depth}*b*(t - a)*x", "fast": "1e5*(1 + x - fast)"}
    return model(equations, {"x": 1, "fast": 0}, point=(1, 1), times=[0.5, 2])


@pytest.mark.parametrize("depth", [75, 500])
def test_a_state_that_feeds_on_itself_comes_back_from_any_depth(depth):
    assert_matches(rebound(depth), lambda t, a, b: np.exp(depth * b * t * (t - 2 * a)), 1e-5, 1e-3)


def test_one_that_comes_back_from_below_all_floats_is_refused():
    with pytest.raises(charsens.ComputationError, match="logarithm"):
        charsens.identify(rebound(2000))


def test_one_that_stays_down_there_is_not():
    found = charsens.identify(model({"x": "1e4*(a - b)*x"}, {"x": 1}))
    assert np.abs(found["moments"]).max() < 1e-100


# In 83 a fast state at rest drives another, whose sensitivity is then nothing but rounding.
# In 577 the Jacobian is wrong if tangents get a looser floor than states.
@pytest.mark.parametrize("seed", [0, 1, 2, 83, 577])
@pytest.mark.slow
def test_random_models_match_scipy(seed):
    assert random_models.outcome(seed) == "right"


@pytest.mark.slow
def test_the_study_of_random_models_sees_a_small_error(tmp_path):
    drawn = random_models.draw_model(0)
    found = charsens.identify(random_models.as_spec(drawn, tmp_path, {}))
    for key, factor in (("moments", 1.001), ("jacobian", 1.01)):
        assert "off by" in random_models.judged(drawn, found | {key: factor * np.array(found[key])})
