"""A verdict is no cleaner than its fit, and blames the right cause."""

import numpy as np
import pytest

import charsens
from charsens.ensembles.chaos import can_be_chaotic
from charsens.objective.reading import build_problem
from tests.benchmarks import lorenz
from tests.helpers import codes, estimates, example, fit_summary, spec_from

DECAY = """
model.equations.x = "-k*x"
initial.x = "lognormal(3, 0.2)"
parameters.k = { start = 0.3, truth = 0.5, min = 0 }
"""


def decaying(first_time=0.0):
    time = np.repeat([0.0, 1, 2], 100)
    return {"time": first_time + time, "x": np.random.default_rng(0).lognormal(3 - time / 2, 0.2)}


def test_algorithm_1_on_few_particles_is_close_or_says_that_it_is_not():
    summary = fit_summary(example("gompertz", {"fit.particles": 64, "fit.iterations": 4000}))
    truth = np.array([own["truth"] for own in summary["parameters"].values()])
    assert np.abs(estimates(summary) / truth - 1).max() > 0.07
    assert "not-converged" in codes(summary)


def test_a_stalled_optimiser_is_not_blamed_on_the_model():
    changes = {"fit.method": "adam", "fit.step": 1e-6, "fit.iterations": 200}
    assert "not-converged" in codes(fit_summary(spec_from(DECAY, changes), decaying()))


def test_a_validation_whose_noise_would_hide_any_bias_is_inconclusive():
    spec = example("bistable", {"fit.sensitivity": "eulerian"})
    summary = charsens.validate(spec, [16, 64], 40, store=False).summary()
    assert not summary["conclusive"] and "inconclusive" in codes(summary)


def test_a_model_that_starts_long_before_its_data_is_named():
    try:
        said = str(fit_summary(spec_from(DECAY), decaying(2001))["warnings"])
    except charsens.ComputationError as error:
        said = str(error)
    assert "model.start_time" in said


def test_only_a_model_with_room_for_chaos_is_called_chaotic():
    def judged(text):
        spec = spec_from(text, {"data.times": [1], "features": {"of": ["x"]}})
        return can_be_chaotic(build_problem(spec).experiment.population)

    assert judged(lorenz.SPEC) and not judged(DECAY.replace("-k*x", "-k*abs(x - 1)"))


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_an_optimum_of_the_other_sign_is_found(shift):
    """With no shift, v and −v fit alike."""
    spec = spec_from(f"""
        model.equations.x = "v"
        initial.x = "normal({shift}, 0.3)"
        observables.y = "cos(x)"
        parameters.v.start = 1""")
    time = np.repeat([0.3, 0.6, 1, 1.5], 300)
    y = np.cos(np.random.default_rng(0).normal(shift - 1.7 * time, 0.3))
    summary = fit_summary(spec, {"time": time, "y": y})
    assert estimates(summary)[0] == pytest.approx(-1.7 if shift else 1.7, abs=0.06)
    assert ("several-optima" in codes(summary)) == (not shift)


def test_profiles_and_resamples_outlast_one_another():
    rows = decaying()
    charsens.fit(spec_from(DECAY, {"fit.bootstrap": 10}), rows, out="run")
    profiles = charsens.identify("run", profile=True)["profiles"]
    summary = charsens.resume("run", {"fit.bootstrap": 12}, rows).summary()
    assert summary["profiles"] == profiles and summary["bootstrap"]
