"""Noise at a boundary, on an invariant, and with events, rest and rows at their own times."""

import numpy as np
import pytest
from scipy import stats

import charsens
from tests.helpers import fit_summary, spec_from


def rows(text, samples, *times):
    return charsens.simulate(spec_from(text), samples, times=times, hidden=True).columns


def errors_from_truth(summary):
    return [abs(p["estimate"] - p["truth"]) / p["se"] for p in summary["parameters"].values()]


def test_extinct_lineages_stay_at_zero():
    """Feller's diffusion dies out with the chance exp(−2 r x₀/(σ² (1 − e^(−rt))))."""
    text = 'model = { equations.x = "0.8*x", noise.x = "2*sqrt(x)" }\ninitial.x = 3'
    x = rows(text, 4000, 9)["x"]
    assert (x < 1).mean() == pytest.approx(np.exp(-1.2), abs=0.025) and x.min() > -2


def test_single_paths_keep_their_invariant():
    text = """initial = { x = 2, y = 0 }
    [model]
    calculus = "stratonovich"
    equations = { x = "0", y = "0" }
    noise = { x = { w = "-y" }, y = { w = "x" } }"""
    found = rows(text, 500, 3)
    assert np.quantile(np.abs(np.hypot(found["x"], found["y"]) - 2), 0.9) < 0.04


FIRST_PASSAGE = """
model = { equations = { x = "v", hit = "0" }, noise.x = "0.7" }
initial = { x = 0, hit = 0 }
parameters.v = { start = 0.3, truth = 0.5 }
events = [{ when = "x > 1", set = { hit = "1" } }]
features.expressions = ["hit"]
"""


def passed(time, drift=0.5):
    """The inverse Gaussian law of a Brownian motion's first passage."""
    shape = 1 / 0.7**2
    return stats.invgauss.cdf(time, 1 / drift / shape, scale=shape)


def test_a_noisy_path_that_touches_a_level_between_two_steps_fires_its_event():
    found = rows(FIRST_PASSAGE, 20_000, 1, 3)
    shares = [found["hit"][found["time"] == time].mean() for time in (1, 3)]
    np.testing.assert_allclose(shares, passed(np.array([1, 3])), atol=0.012)


@pytest.mark.slow
def test_the_jacobian_sees_a_noisy_event_move():
    found = charsens.identify(spec_from(FIRST_PASSAGE, {"data.times": [1, 3]}))
    slopes = (passed(np.array([1, 3]), 0.501) - passed(np.array([1, 3]), 0.499)) / 0.002
    np.testing.assert_allclose(np.ravel(found["jacobian"]), slopes, rtol=0.08)


RELAXING = """
model = { equations.x = "k*(u - x)", noise.x = "s" }
initial.x = 0
[parameters]
k = { start = 0.5, truth = 0.8, min = 0 }
s = { start = 0.3, truth = 0.6, min = 0 }
u = 2
"""


@pytest.mark.slow
def test_noisy_individuals_rest_in_their_stationary_law():
    spec = spec_from(
        RELAXING,
        {"model.steady_state.conditions.u": -1, "data.times": [0, 1], "features.of": ["x"]},
    )
    found = charsens.identify(spec)
    mean, variance = 2 - 3 * np.exp(-0.8 * np.array([0, 1])), 0.6**2 / 1.6
    wanted = np.column_stack([mean, mean**2 + variance]).ravel()
    np.testing.assert_allclose(found["moments"], wanted, rtol=5e-3)
    np.testing.assert_allclose(found["jacobian"][1], [-variance / 0.8, 0.6 / 0.8], rtol=0.03)


def test_noisy_rows_may_each_have_their_own_time():
    generator = np.random.default_rng(0)
    time = generator.uniform(0.05, 4, 3000)
    spread = 0.6 * np.sqrt((1 - np.exp(-1.6 * time)) / 1.6)
    x = generator.normal(2 * (1 - np.exp(-0.8 * time)), spread)
    summary = fit_summary(spec_from(RELAXING), {"time": time, "x": x})
    assert max(errors_from_truth(summary)) < 3 and not summary["warnings"]
