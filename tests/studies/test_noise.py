"""Noise in the dynamics, together with everything else."""

import numpy as np
import pytest

import charsens
from charsens.errors import InputError
from charsens.objective.reading import build_problem
from tests.benchmarks.coverage import NOISY, noisy_rows
from tests.helpers import codes, differences, estimates, example, fit_summary, solve, spec_from
from tests.solver.test_noise import REVERTING, reverting

TRUE = {"parameters.k.truth": 0.5, "parameters.s.truth": 0.4, "features.expressions": ["x", "x^2"]}
NEURAL = {
    "model.equations": None,
    "model.builtin": "neural",
    "model.states": ["x"],
    "model.hidden": [3],
}


@pytest.mark.slow
def test_a_rough_start_finds_drift_and_noise_and_a_resumed_fit_agrees():
    rows = noisy_rows(np.random.default_rng(0))
    changes = {"parameters.k.start": 8.0, "parameters.s.start": 0.07}
    whole = fit_summary(spec_from(NOISY, changes), rows)
    for entry in whole["parameters"].values():
        assert abs(entry["estimate"] - entry["truth"]) < 3 * entry["se"] < 0.3 * entry["truth"]
    assert codes(whole) == []

    def interrupt(stage, done, total, loss):
        if stage == "iterations" and done > whole["iterations"] - 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        charsens.fit(spec_from(NOISY, changes), rows, out="cut", progress=interrupt)
    resumed = charsens.resume("cut", data=rows)
    np.testing.assert_array_equal(estimates(resumed.summary()), estimates(whole))
    assert charsens.plot(resumed)


def test_followed_individuals_keep_their_paths():
    spec = spec_from(REVERTING, {"data.times": [0.5, 0.6, 2]})
    same, new = (
        charsens.simulate(spec, 20_000, follow=follow).columns["x"].reshape(3, -1)
        for follow in (True, False)
    )
    for x in (same, new):
        np.testing.assert_allclose(
            (x**2).mean(axis=1), reverting((0.8, 0.6), (0.5, 0.6, 2)), rtol=0.04
        )
    assert np.polyfit(same[0], same[1], 1)[0] == pytest.approx(np.exp(-0.08), abs=0.01)
    assert abs(np.polyfit(new[0], new[1], 1)[0]) < 0.03


def test_conditions_and_a_fitted_lag():
    snapshots = [{"time": 2, "conditions": {"dose": dose}} for dose in (0, 3)]
    changes = {
        "data": {"snapshots": snapshots},
        "doses": [{"time": "lag", "state": "x", "amount": "dose"}],
    }

    def exact(point):
        left = np.array([0, 3]) * np.exp(-point[0] * (2 - point[2]))
        return reverting(point[:2], 2) + left * (left + 2 * np.exp(-2 * point[0]))

    spec = spec_from(REVERTING, changes | {"parameters.lag": {"start": 0.7}})
    point = np.array([0.8, 0.6, 0.7])
    found = solve(spec, 4096, 1 / 16, tolerance=1e-4)
    np.testing.assert_allclose(found.mean[:, 0], exact(point), rtol=5e-3)
    np.testing.assert_allclose(
        found.jacobian[:, 0], differences(exact, point), rtol=0.01, atol=1e-3
    )


def test_a_neural_drift_sees_the_paths_of_the_kernels_and_pulls_back_through_them():
    levels = {"model.noise.x": {"one": "s*x", "two": "0.3*cos(x)"}}
    spec = spec_from(REVERTING, NEURAL | levels | {"parameters.k": None})
    point = build_problem(spec).parameters.start
    still = solve(spec, point=np.where(np.arange(len(point)) == 0, point, 0))
    kernels = solve(spec_from(REVERTING, levels), point=[0, 0.6])
    np.testing.assert_allclose(still.mean, kernels.mean, rtol=1e-10)
    slopes = differences(lambda p: solve(spec, dt=0.25, point=p).mean, point)
    np.testing.assert_allclose(solve(spec, dt=0.25).jacobian, slopes, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_the_crossed_estimator_is_unbiased_with_girsanovs_weight():
    gates = {
        "features.expressions": ["step(x - 0.4)"],
        "parameters.s": 0.6,
        "initial.x": 1,
        "parameters.k.truth": 0.5,
    }
    for estimator, passes in (("crossed", True), ("naive", False)):
        spec = spec_from(
            REVERTING, gates | {"fit.sensitivity": "eulerian", "fit.estimator": estimator}
        )
        assert charsens.validate(spec, store=False).summary()["passed"] is passes


@pytest.mark.slow
def test_the_langevin_example_tells_transcription_from_translation():
    summary = fit_summary(example("langevin", {"fit.particles": 4096}))
    np.testing.assert_allclose(estimates(summary), [40, 5, 0.3], rtol=0.02)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.noise.z": "s"}, "model.noise.z is not a state"),
        ({"model.noise.x": "sigma"}, "model.noise.x.*sigma"),
        ({"model.noise.x": {"wind": "s*"}}, r"model.noise.x.wind"),
        ({"model.noise.x": ["s"]}, r"model.noise.x = \['s'\] should be an expression"),
        ({"model.noise.x": {"wind": True}}, "model.noise.x.wind = True should be an expression"),
        ({"model.noise.x": "normal(0, s)"}, "model.noise.x"),
        ({"model.calculus": "Ito"}, "model.calculus.*ito"),
        ({"model.noise.x": "s*step(x)"}, "model.noise.x jumps"),
        ({"model.equations.x": "if(x > 1, -k, k)"}, "model.equations.x, which jumps"),
        (
            {"model.noise.x": "s*x", "doses": [{"time": "k", "state": "x", "amount": 1}]},
            "bolus whose time is fitted",
        ),
        (
            {"initial.x": 1, "fit.sensitivity": "eulerian"},
            "leaves out s.*initial.x is a fixed value",
        ),
        ({"solver.dt": 1e-7}, "more than 1,000,000 steps"),
    ],
)
def test_what_cannot_be_is_refused_by_name(changes, words):
    with pytest.raises(InputError, match=words):
        build_problem(spec_from(REVERTING, changes))


def test_no_noisy_path_has_a_log_density():
    with pytest.raises(InputError, match=r"--log-density.*\[model.noise\]"):
        charsens.simulate(spec_from(REVERTING), log_density=True)
