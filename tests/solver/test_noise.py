"""The scheme for noise, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.special import ndtr

import charsens
from charsens.ensembles.batch import Batch
from charsens.ensembles.schedule import with_steps
from charsens.expressions.graph import evaluate, symbol
from charsens.models.noise import NOISE_STEP, in_turn, normal_symbol
from charsens.objective.reading import build_problem
from charsens.qmc import brownian, sampling
from charsens.qmc.sobol import sobol_table
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from charsens.solver.segments import Segment
from tests.helpers import codes, differences, solve, spec_from

REVERTING = """
model = { equations.x = "-k*x", noise.x = "s" }
parameters = { k = { start = 0.8 }, s = { start = 0.6 } }
initial.x = "normal(1, 0.2)"
features.expressions = ["x^2"]
data.times = [0.5, 2]
"""
PLANE = """
initial = { x = 1, y = 0.5 }
features.expressions = ["x^2", "x*y", "y^2"]
data.times = [1]
parameters.s = { start = 0.9 }
model.equations = { x = "-x + 2*y", y = "-x - 0.5*y" }
"""
DRIFT = np.array([[-1, 2], [-1, -0.5]])
# Each as a spec's tables, and as the matrix of each process over s.
NOISES = {
    "commuting": ({"x": "s*x", "y": "s*y"}, [[[1, 0], [0, 0]], [[0, 0], [0, 1]]]),
    "not commuting": (
        {"x": {"one": "s*y", "two": "s*x"}, "y": {"three": "s*x", "two": "-s*y"}},
        [[[0, 1], [0, 0]], [[1, 0], [0, -1]], [[0, 0], [1, 0]]],
    ),
}


def reverting(point, times=(0.5, 2)):
    (k, s), times = point, np.array(times)
    return 1.04 * np.exp(-2 * k * times) + s * s / (2 * k) * (1 - np.exp(-2 * k * times))


def plane_moments(name, s, calculus):
    levels, one = s * np.array(NOISES[name][1]), np.eye(2)
    drift = DRIFT + (calculus == "stratonovich") * sum(g @ g for g in levels) / 2
    generator = np.kron(drift, one) + np.kron(one, drift) + sum(np.kron(g, g) for g in levels)
    return (expm(generator) @ np.kron([1, 0.5], [1, 0.5]))[[0, 1, 3]]


def scheme_moments(name, calculus, steps, alternate=True):
    """The scheme is linear here, so quadrature over a kick gives its second moments with no
    sampling error.
    """
    population = build_problem(
        spec_from(PLANE, {"model.noise": NOISES[name][0], "model.calculus": calculus})
    )
    diffusions = population.experiment.population.noise.diffusion_steps()
    (nodes, weights) = np.polynomial.hermite_e.hermegauss(8)
    grid = np.indices([8] * len(diffusions)).reshape(len(diffusions), -1)
    inputs = {normal_symbol(j).payload: nodes[row] for j, row in enumerate(grid)} | {
        "s": 0.9,
        NOISE_STEP.payload: 1 / steps,
    }
    half, second = expm(DRIFT / steps / 2), np.outer([1, 0.5], [1, 0.5])
    for step in range(steps):
        diffusion = in_turn(diffusions[::-1] if step % 2 and alternate else diffusions)
        columns = [
            evaluate([diffusion[symbol(y)] for y in "xy"], inputs | {"x": x, "y": 1 - x})
            for x in (1.0, 0.0)
        ]
        maps = half @ np.array(columns).T @ half
        second = np.average(
            maps @ second @ maps.swapaxes(1, 2), axis=0, weights=weights[grid].prod(axis=0)
        )
    return second.ravel()[[0, 1, 3]]


def order_of(moments, exact):
    coarse, fine = (np.linalg.norm(moments(steps) - exact) for steps in (16, 32))
    return np.log2(coarse / fine)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("name", NOISES)
def test_the_weak_order_is_two(name, calculus):
    exact = plane_moments(name, 0.9, calculus)
    assert order_of(lambda steps: scheme_moments(name, calculus, steps), exact) == pytest.approx(
        2, abs=0.1
    )


def test_one_fixed_order_of_processes_would_lose_it():
    exact = plane_moments("not commuting", 0.9, "ito")
    assert (
        order_of(
            lambda steps: scheme_moments("not commuting", "ito", steps, alternate=False), exact
        )
        < 1.3
    )


@pytest.mark.parametrize("name", NOISES)
def test_the_kernels_have_that_order(name):
    spec = spec_from(PLANE, {"model.noise": NOISES[name][0], "parameters.s.start": 0.5})
    exact = plane_moments(name, 0.5, "ito")
    errors = [np.linalg.norm(solve(spec, 2**20, dt).mean - exact) for dt in (1 / 4, 1 / 8)]
    assert np.log2(errors[0] / errors[1]) > 1.8


TANGLED = """
[model]
calculus = "stratonovich"
equations = { x = "a*y - abs(x)^1.5*x + u", y = "sin(t) - x*v" }
noise = { x = { own = "s*sqrt(1 + x^2)", both = "0.2*y" }, y = { both = "v*cos(x)" } }
[parameters]
a = { start = 0.7 }
s = { start = 0.3 }
m = { start = -1 }
u = 0.1
[random]
v = "lognormal(m, 0.2)"
[initial]
x = "normal(a, 0.1)"
y = 0.5
[[doses]]
time = 0.4
state = "y"
amount = "a"
[features]
expressions = ["x*y", "x^2"]
[data]
times = [0.3, 1]
"""


def test_the_pathwise_jacobian_is_the_derivative_of_the_same_paths():
    spec, point = spec_from(TANGLED), np.array([0.7, 0.3, -1])
    slopes = differences(lambda p: solve(spec, point=p).mean, point)
    np.testing.assert_allclose(solve(spec).jacobian, slopes, rtol=1e-6, atol=1e-9)


def test_the_eulerian_jacobian_of_a_gate():
    """Girsanov's weight serves k, and the paper's G the noise level."""

    def share(point):
        (k, s), times = point, np.array([0.5, 2])
        spread = np.sqrt(0.04 + s * s * times)
        return ndtr((k * times - s * s * times / 2 - np.log(1.5)) / spread)

    changes = {"model.equations.x": "k*x", "model.noise.x": "s*x", "initial.x": "lognormal(0, 0.2)"}
    changes |= {
        "features.expressions": ["step(x - 1.5)"],
        "parameters.s.start": 0.2,
        "parameters.k.start": 0.4,
    }
    found = solve(spec_from(REVERTING, changes), 2**17, 1 / 8, "eulerian", baseline=True)
    np.testing.assert_allclose(
        found.jacobian[:, 0], differences(share, np.array([0.4, 0.2])), atol=0.02
    )


@pytest.mark.parametrize(
    ("changes", "point", "tolerance"),
    [
        ({}, (0.8, 0.6), 1e-3),
        ({"parameters.k.start": 300, "parameters.s.start": 20}, (300, 20), 0.03),
    ],
)
def test_the_solver_chooses_steps_that_are_fine_enough(changes, point, tolerance):
    found = charsens.identify(spec_from(REVERTING, changes))
    np.testing.assert_allclose(found["moments"], reverting(point), rtol=tolerance)
    np.testing.assert_allclose(
        found["jacobian"], differences(reverting, np.array(point)), rtol=3 * tolerance
    )
    assert "step-too-coarse" not in codes(found)


def test_a_coarse_step_is_measured_and_named():
    found = charsens.identify(spec_from(REVERTING, {"solver.dt": 1, "parameters.k.start": 1.5}))
    assert "step-too-coarse" in codes(found)
    assert abs(found["moments"][1] / reverting((1.5, 0.6))[1] - 1) > 0.05


def test_a_stiff_state_follows_a_noisy_one():
    changes = {"model.equations.y": "1e5*(x - y)", "initial.y": 0, "features.expressions": ["y^2"]}
    found = solve(spec_from(REVERTING, changes), 2048, 1 / 8, tolerance=1e-3)
    np.testing.assert_allclose(found.mean[:, 0], reverting((0.8, 0.6)), rtol=0.02)
    np.testing.assert_allclose(
        found.jacobian[:, 0], differences(reverting, np.array([0.8, 0.6])), rtol=0.03
    )


@pytest.mark.parametrize(("inflow", "warned"), [(1.0, False), (0.2, True)])
def test_a_root_stays_defined_at_its_boundary(inflow, warned):
    changes = {
        "model.equations.x": "a - k*x",
        "model.noise.x": "s*sqrt(x)",
        "initial.x": 0.3,
        "parameters.a": inflow,
    }
    found = charsens.identify(
        spec_from(REVERTING, changes | {"parameters.k.start": 1, "parameters.s.start": 1})
    )
    left = np.exp(-np.array([0.5, 2]))
    mean = 0.3 * left + inflow * (1 - left)
    variance = 0.3 * (left - left**2) + inflow / 2 * (1 - left) ** 2
    np.testing.assert_allclose(found["moments"], mean**2 + variance, rtol=5e-3)
    assert ("boundary" in codes(found)) == warned


def test_a_whole_power_of_a_negative_state_keeps_its_value():
    changes = {"model.equations.x": "-k*x^n", "parameters.n": 1, "initial.x": "normal(-1, 0.2)"}
    np.testing.assert_allclose(
        solve(spec_from(REVERTING, changes), 4096).mean[:, 0], reverting((0.8, 0.6)), rtol=0.01
    )


def test_noise_that_sets_in_does_so_on_time():
    changes = {"model.equations.x": 0, "model.noise.x": "s*step(t - 0.3)"}
    found = solve(spec_from(REVERTING, changes), 2**14, dt=1)
    np.testing.assert_allclose(found.mean[:, 0], 1.04 + 0.36 * np.array([0.2, 1.7]), rtol=1e-3)


WIENER = {"model.equations.x": 0, "model.noise.x": 1, "initial.x": 0}


@settings(max_examples=20)
@given(st.integers(0, 5), st.integers(0, 9), st.booleans(), st.integers(1, 200))
def test_every_step_sees_the_same_path(halvings, octaves, sobol, particles):
    ensemble = build_problem(spec_from(REVERTING, WIENER)).ensemble()
    batch = Batch(particles, 3, sobol=sobol)
    resolution = Resolution(0.25, halvings=halvings, octaves=octaves)
    coarse, fine = (
        ensemble.states(np.ones(2), batch, own) for own in (Resolution(2.0), resolution)
    )
    np.testing.assert_allclose(fine, coarse, atol=1e-12)
    rows = with_steps(ensemble.timeline, resolution).segments
    assert rows[:, Segment.NOISE_STEPS] @ rows[:, Segment.NOISE_STEP] == pytest.approx(2)
    assert np.maximum(rows[:, Segment.NOISE_STEPS], 1) @ (
        rows[:, Segment.END] - rows[:, Segment.START]
    ) == pytest.approx(2)


@pytest.mark.parametrize("table", [sampling.RANDOM, sobol_table(brownian.SOBOL_DIMENSIONS)])
def test_a_paths_increments_are_independent_standard_normals(table):
    path = brownian.Path(table, 0, 0, range(2**14), brownian.Tree(0, 2, 1, 3))
    cells = np.concatenate([path.increment_at(6, index) for index in range(64)])
    assert np.abs(cells @ cells.T / 2**14 - np.eye(128)).max() < 5 * np.sqrt(2 / 2**14)


def test_the_bridge_beats_random_points():
    problem = build_problem(spec_from(REVERTING))
    ensemble, where = problem.ensemble(), (Resolution(1 / 16), blank_targets(problem.experiment))
    sobol, random = (
        np.std(
            [
                ensemble.moments(np.array([0.8, 0.6]), Batch(4096, s, 0, kind), *where).mean
                for s in range(20)
            ],
            axis=0,
        )
        for kind in (True, False)
    )
    assert (random > 5 * sobol).all()


def test_memory_grows_with_neither_steps_nor_particles():
    problem = build_problem(spec_from(REVERTING))
    ensemble, blank = problem.ensemble(), blank_targets(problem.experiment)
    few, many = (
        ensemble.prepare(Batch(particles, 0), Resolution(dt), blank, "pathwise")
        for particles, dt in ((64, 0.1), (2**24, 1e-5))
    )
    assert many.blocks.values[0].slots.base.nbytes == few.blocks.values[0].slots.base.nbytes
    assert many.plan.segments.nbytes == few.plan.segments.nbytes


@pytest.mark.parametrize(
    ("level", "time", "variance"),
    [
        ("s*cos(2*pi*t)", 32, 0.36 * 16),
        ("20*s*exp(-((t - 3.3)/0.02)^2)", 10, 144 * 0.02 * np.sqrt(np.pi / 2)),
    ],
)
@pytest.mark.slow
def test_a_cycle_or_a_pulse_of_noise_does_not_fall_between_the_kicks(level, time, variance):
    changes = {
        "model.equations.x": 0,
        "model.noise.x": level,
        "parameters.k": None,
        "data.times": [time],
    }
    found = charsens.identify(spec_from(REVERTING, changes | {"fit.particles": 2}))
    assert found["moments"][0] == pytest.approx(1.04 + variance, rel=0.01)


def test_samples_have_the_right_spread_although_their_mean_is_right_at_any_step():
    spec = spec_from(REVERTING, {"data.times": [24], "model.equations.x": "1000 - k*x"})
    assert charsens.simulate(spec, 40_000).columns["x"].var() == pytest.approx(0.36 / 1.6, rel=0.03)
