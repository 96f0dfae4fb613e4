import numpy as np
import pytest
from scipy.integrate import solve_ivp

import charsens
from charsens.ensembles.batch import Batch
from charsens.ensembles.estimators import CROSSED, NAIVE, SPLIT
from charsens.objective.reading import build_problem
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from tests.helpers import differences, example, example_problem, fit_summary, solve, spec_from

BATCH, RESOLUTION = Batch(37, 0, sobol=False), Resolution(0.2)


@pytest.fixture(params=[[5, 4], [3], [35], []], ids=str)
def small(request):
    changes = {
        "model.hidden": request.param,
        "model.states": ["w", "z", "y"],
        "initial.y": "uniform(0, 1)",
    }
    problem = example_problem(
        "neural_latent",
        changes | {"features.expressions": ["w", "w^2*z"], "data": {"times": [0, 0.5, 1.2]}},
    )
    return (
        problem,
        problem.ensemble(),
        np.random.default_rng(0).normal(0, 0.5, len(problem.parameters.names)),
    )


def test_the_forward_pass_matches_scipy(small):
    problem, ensemble, weights = small
    shapes = problem.experiment.population.network.shapes
    layers = [
        part.reshape(shape)
        for part, shape in zip(np.split(weights, np.cumsum([np.prod(s) for s in shapes])), shapes)
    ]

    def field(t, q):
        for layer in layers[:-1]:
            q = np.tanh(q @ layer[:-1] + layer[-1])
        return q @ layers[-1][:-1] + layers[-1][-1]

    states = ensemble.states(weights, BATCH, Resolution(0.01))[..., -1]
    np.testing.assert_allclose(
        states.T,
        solve_ivp(field, (0, 1.2), states[0], t_eval=[0, 0.5, 1.2], rtol=1e-11, atol=1e-12).y,
        atol=1e-7,
    )


def test_the_reverse_pass_matches_finite_differences(small):
    problem, ensemble, weights = small
    targets = blank_targets(problem.experiment)
    moments = ensemble.moments(weights, BATCH, RESOLUTION, targets)
    expected = differences(
        lambda w: ensemble.moments(w, BATCH, RESOLUTION, targets, False).mean, weights
    )
    np.testing.assert_allclose(moments.jacobian, expected, atol=1e-7)
    other = ensemble.moments(weights, BATCH._replace(stream=1), RESOLUTION, targets, False)
    for estimator, misfit in ((NAIVE, moments.mean), (SPLIT, other.mean)):
        gradient = ensemble.gradient(weights, BATCH, RESOLUTION, targets, estimator)[1]
        np.testing.assert_allclose(gradient, np.einsum("mk,mkp->p", misfit, expected), atol=1e-6)


def test_strided_weights_give_the_same_states(small):
    _, ensemble, weights = small
    strided = np.repeat(weights, 2)[::2]
    np.testing.assert_array_equal(
        *(ensemble.states(each, BATCH, RESOLUTION) for each in (strided, weights))
    )


def test_the_crossed_gradient_pairs_different_particles(small):
    problem, ensemble, weights = small
    targets = blank_targets(problem.experiment)
    first, both = (
        ensemble.moments(weights, BATCH._replace(particles=n), RESOLUTION, targets) for n in (1, 2)
    )
    pairs = (
        (first.mean, 2 * both.jacobian - first.jacobian),
        (2 * both.mean - first.mean, first.jacobian),
    )
    expected = np.mean([np.einsum("mk,mkp->p", *pair) for pair in pairs], axis=0)
    np.testing.assert_allclose(
        ensemble.gradient(weights, BATCH._replace(particles=2), RESOLUTION, targets, CROSSED)[1],
        expected,
        atol=1e-12,
    )


@pytest.mark.slow
def test_cdf_features_recover_the_marginals():
    assert max(fit_summary(example("neural_cdf"))["wasserstein"]["w"]) <= 0.02


@pytest.mark.slow
def test_algorithm_1_trains_a_scalar_field_that_matches_the_moments_but_not_the_marginal():
    summary = fit_summary(example("neural_scalar", {"fit.iterations": 500, "fit.average": 100}))
    assert summary["loss"] < 0.01
    assert 0.2 < summary["wasserstein"]["w"][-1] < 0.35


DOSED = """
model = { builtin = "neural", states = ["x", "z"], hidden = [6] }
parameters = { m.start = 0.8, bolus.start = 0.3, gain.start = 1.2 }
initial = { x = "normal(m, 0.3)", z = "m*uniform(0, 1)" }
doses = [{ time = 0.5, state = "x", amount = "bolus*level*(1 + z^2)" }, { time = 0, state = "z", amount = "level" }]
observables.y = "gain*x + level"
features.expressions = ["y", "y*z"]
data.snapshots = [
    { time = 0.5, conditions.level = 1 }, { time = 1, conditions.level = 1 }, { time = 0.7, conditions.level = 2 }
]
"""  # noqa: E501


def test_doses_conditions_and_named_parameters_match_the_same_network_written_out():
    neural = build_problem(spec_from(DOSED))
    point = np.append(neural.parameters.start[:3], np.random.default_rng(0).normal(0, 0.5, 32))
    units = [f"tanh(weight1_0_{j}*x + weight1_1_{j}*z + bias1_{j})" for j in range(6)]
    rates = {
        s: f"bias2_{i}" + "".join(f" + weight2_{j}_{i}*{u}" for j, u in enumerate(units))
        for i, s in enumerate("xz")
    }
    written = {
        "model": {"equations": rates},
        "parameters": {name: {"start": 1} for name in neural.parameters.names},
    }
    found, expected = (
        solve(spec_from(DOSED, changes), 600, point=point) for changes in ({}, written)
    )
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-11)
    np.testing.assert_allclose(found.jacobian, expected.jacobian, atol=1e-11)
    where = (Batch(600, 0), Resolution(0.05), blank_targets(neural.experiment))
    gradient = neural.ensemble().gradient(point, *where, NAIVE)[1]
    np.testing.assert_allclose(
        gradient, np.einsum("mk,mkp->p", expected.mean, expected.jacobian), atol=1e-9
    )


def test_a_named_parameter_gets_an_interval_unless_the_weights_can_stand_in_for_it(cli):
    time = np.repeat([0.0, 1, 2], 400)
    x = np.random.default_rng(0).normal(2, 0.3, len(time)) * np.exp(-0.5 * time)
    changes = {
        "model.states": ["x"],
        "initial": {"x": "normal(m, 0.3)"},
        "observables": {},
        "parameters.gain": 1,
        "data": {},
    }
    changes |= {
        "doses": [{"time": 0.5, "state": "x", "amount": "bolus"}],
        "features.expressions": ["x"],
    }
    run = charsens.fit(
        spec_from(DOSED, changes | {"fit": {"bootstrap": 40, "starts": 2}}),
        {"time": time, "x": x},
        out="run",
    )
    m, bolus = (run.summary()["parameters"][name] for name in ("m", "bolus"))
    assert (m["estimate"], m["sandwich"]["se"]) == (
        pytest.approx(x[:400].mean(), abs=2e-3),
        pytest.approx(0.015, rel=0.1),
    )
    assert m["se"] == pytest.approx(0.015, rel=0.3) and m["se"] != m["sandwich"]["se"]
    assert bolus["interval"] is None
    assert "the weights can make up for a change of bolus" in cli("show", "run").err
    assert "parameters" in [path.stem for path in charsens.plot(run)]


def test_a_network_takes_infusions_and_controls_its_steps():
    infusion = [
        {
            "time": 0.1,
            "state": "x",
            "amount": "bolus*gain*uniform(1, 2)",
            "duration": 0.25,
            "every": 0.2,
            "count": 3,
        }
    ]
    spec = spec_from(DOSED, {"doses": infusion})
    point = np.append([0.8, 0.3, 1.2], np.random.default_rng(0).normal(0, 2, 32))
    exact, controlled, coarse = (
        solve(spec, dt=dt, point=point, tolerance=t) for dt, t in ((0.002, 0), (1, 1e-7), (1, 0))
    )
    np.testing.assert_allclose(controlled.mean, exact.mean, rtol=1e-6)
    assert not np.allclose(coarse.mean, exact.mean, rtol=1e-3)
    expected = differences(
        lambda p: solve(spec, dt=0.002, point=np.append(p, point[3:])).mean, point[:3]
    )
    np.testing.assert_allclose(controlled.jacobian[..., :3], expected, rtol=1e-4, atol=1e-5)
    drift = solve(spec, dt=1, point=np.append(point[:3], np.zeros(32))).mean[-1, 0]
    assert drift == pytest.approx(1.2 * (0.8 + 3 * 0.3 * 1.2 * 1.5) + 1, rel=2e-3)
