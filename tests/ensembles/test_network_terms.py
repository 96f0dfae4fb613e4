"""Networks as terms on the layers' kernels, against the same networks written out."""

import numpy as np
import pytest

import charsens
from charsens.models.network import Network
from charsens.objective.reading import build_problem
from charsens.solver import layers
from tests.helpers import differences, solve, spec_from

TERMS = """
[model]
equations = { x = "x*g(x, a*y) - k*x", y = "h(g(y, t)) - y*step(t - 0.7) + 0.2*g(x, a*y)" }
networks = { g = { inputs = 2, hidden = [2] }, h = { hidden = [] } }
[parameters]
k.start = 0.4
D.start = 0.3
[random]
a = "lognormal(k, 0.2)"
[initial]
x = "lognormal(-1, 0.3)"
y = "normal(D, 0.2)"
[features]
expressions = ["x", "x*y"]
[data]
times = [0.5, 1.5]
"""
LAYERS, WRITTEN = ({"solver.networks": way} for way in ("layers", "written"))
LARGE = {"model.networks.g.hidden": [40, 40]}


@pytest.mark.parametrize("sizes", [(1, 1), (3, 5, 2), (7, 33, 6, 4), (2, 5, 4, 1)])
def test_the_layers_give_matrix_products_and_their_slopes(sizes):
    generator, network = np.random.default_rng(0), Network(sizes)
    weights = generator.normal(size=network.weights) / 3
    inputs, adjoints = (
        generator.normal(size=(sizes[0], 141)),
        generator.normal(size=(2, sizes[-1], 141)),
    )
    net = layers.describe(sizes)
    outputs, pull = layers.evaluate(net, weights, inputs)
    np.testing.assert_allclose(outputs[0], network(weights, *inputs), atol=1e-13)
    of_inputs, of_weights = pull(adjoints)

    def paired(weights, inputs):
        return (adjoints * layers.evaluate(net, weights, inputs)[0]).sum(axis=1)

    slopes = differences(lambda w: paired(w, inputs).sum(axis=1), weights)
    np.testing.assert_allclose(of_weights, slopes, atol=1e-6)
    slopes = differences(lambda s: paired(weights, inputs + s[:, None]), np.zeros(sizes[0]))
    np.testing.assert_allclose(of_inputs, slopes.swapaxes(1, 2), atol=1e-8)


@pytest.mark.parametrize(
    "changes",
    [
        {"doses": [{"time": 0.2, "state": "x", "amount": "D", "duration": 0.6}]},
        {"model.noise.y": "k*x", "random.a": "1 + bernoulli(D)"},
        {
            "random": {},
            "data": {"snapshots": [{"time": 1, "conditions": {"a": a}} for a in (1, 5)]},
        },
    ],
    ids=["infusion", "noise and kinds", "a condition that only the network sees"],
)
def test_both_ways_give_the_same_moments_and_slopes(changes):
    layered, written = (spec_from(TERMS, changes | way) for way in (LAYERS, WRITTEN))
    assert build_problem(layered).experiment.population.layered
    point = build_problem(written).parameters.start
    point[2:] = np.random.default_rng(1).normal(0, 0.7, len(point) - 2)
    found, expected = (solve(spec, point=point) for spec in (layered, written))
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-7)
    np.testing.assert_allclose(found.jacobian, expected.jacobian, rtol=1e-6, atol=1e-8)


def test_the_steps_follow_the_tolerance():
    spec = spec_from(TERMS, LAYERS | {"parameters.k.start": 3.0})
    exact = solve(spec, dt=0.002).mean
    coarse, controlled = (solve(spec, dt=0.5, tolerance=own).mean for own in (0.0, 1e-7))
    assert np.abs(controlled / exact - 1).max() < 1e-5 < np.abs(coarse / exact - 1).max()


@pytest.mark.slow
def test_a_term_of_100_000_weights_has_the_slopes_of_its_paths():
    spec = spec_from(TERMS, {"model.networks.g.hidden": [315, 315]})
    point = build_problem(spec).parameters.start
    assert len(point) > 100_000
    direction = np.random.default_rng(0).normal(size=len(point)) / 30
    slope = differences(
        lambda s: solve(spec, 32, 0.25, point=point + s * direction).mean, np.zeros(1)
    )
    np.testing.assert_allclose(solve(spec, 32, 0.25).jacobian @ direction, slope[..., 0], rtol=1e-6)


LACKING = {
    "[[events]]": {"events": [{"when": "x > 1", "set": {"x": "0.5"}}]},
    "jumps at a state's level": {"model.equations.x": "g(x, y) - step(x - 1)"},
    "called outside the equations": {"observables.z": "g(x, y)"},
    "model.growth": {"model.growth": "x"},
}


@pytest.mark.parametrize(("words", "changes"), LACKING.items())
def test_what_the_reverse_pass_lacks_is_written_out_or_refused_by_name(words, changes):
    middling = spec_from(TERMS, changes | {"model.networks.g.hidden": [20]})
    assert not build_problem(middling).experiment.population.layered
    with pytest.raises(charsens.InputError) as refusal:
        build_problem(spec_from(TERMS, changes | LARGE))
    assert words in str(refusal.value) and "weights" in str(refusal.value)


@pytest.mark.parametrize(("rate", "layered"), [(1, True), (1e6, False)])
def test_a_stiff_field_is_written_out(rate, layered):
    changes = {"model.networks.g.hidden": [20], "model.equations.y": f"h(x) - {rate}*y"}
    assert build_problem(spec_from(TERMS, changes)).experiment.population.layered is layered


def test_a_term_with_fewer_weights_than_moments_is_written_out():
    changes = {"model.networks.g.hidden": [20], "data.times": list(range(1, 60))}
    assert not build_problem(spec_from(TERMS, changes)).experiment.population.layered
