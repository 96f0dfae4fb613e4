"""Walls, against the method of images and other closed forms."""

import numpy as np
import pytest
from scipy.special import erf, ndtr

import charsens
from tests.helpers import differences, solve


def walled(equations, initial, wall, times, features=("x",), noise=None, **truth):
    return charsens.load(
        {
            "model": {"equations": equations, "noise": noise or {}},
            "initial": initial,
            "boundaries": {"x": wall},
            "parameters": {name: {"start": own, "truth": own} for name, own in truth.items()},
            "features": {"expressions": list(features)},
            "data": {"times": times},
        }
    )


def check(spec, mean, tolerance, particles=2**14, dt=0.25):
    point = np.array([own.truth for own in spec.document.parameters.values()])
    found = solve(spec, particles, dt, tolerance=1e-7)
    assert found.mean.ravel() == pytest.approx(np.ravel(mean(*point)), abs=tolerance)
    slopes = differences(lambda p: np.ravel(mean(*p)), point)
    assert found.jacobian.reshape(slopes.shape) == pytest.approx(slopes, abs=10 * tolerance)


def test_a_noisy_path_that_touches_a_wall_between_steps_is_absorbed():
    """In two steps. Looking only at their ends would give 1.68 and not 1.92."""
    wall = {"low": "w", "kind": "absorb"}
    spec = walled({"x": "0"}, {"x": 1}, wall, [2.0], noise={"x": "s"}, s=1.0, w=0.0)
    check(spec, lambda s, w: w + (1 - w) / erf((1 - w) / (2 * s)), 3e-3, dt=1.0)


def test_a_reflected_path_with_constant_drift_is_exact_in_long_steps():
    def mean(drift, s):
        x, t = np.linspace(0, 30, 30_001), 1.5
        root = s * np.sqrt(t)
        mirrored = np.exp(2 * drift * x / s**2) * ndtr((-x - 0.5 - drift * t) / root)
        return 3 - np.trapezoid(ndtr((-x + 0.5 + drift * t) / root) + mirrored, x)

    wall = {"high": 3, "kind": "reflect"}
    spec = walled({"x": "-m"}, {"x": 2.5}, wall, [1.5], noise={"x": "s"}, m=-0.8, s=1.1)
    check(spec, mean, 5e-3, 2**16, dt=1.0)


def test_a_box_with_one_wall_of_each_kind_decays_to_its_slowest_mode():
    wall = {"low": 0, "high": "L", "kind": ["reflect", "absorb"]}
    spec = walled({"x": "0"}, {"x": 0.2}, wall, [1.5], noise={"x": "1"}, L=1.0)
    check(spec, lambda length: length * (1 - 2 / np.pi), 5e-3, 2**16, dt=0.02)


def test_a_particle_without_inertia_rests_on_a_wall_until_the_flow_turns():
    wall = {"low": "w", "kind": "reflect"}
    spec = walled({"x": "k*(t - 2)"}, {"x": "uniform(0.2, 1)"}, wall, [1.9, 3.0], k=1.0, w=0.1)
    check(spec, lambda k, w: [w, w + k / 2], 1e-5, 256)


@pytest.mark.parametrize("noise", [None, {"p": "1e-4"}])
def test_a_particle_with_a_velocity_bounces(noise):
    def mean(speed):
        return np.abs(
            (np.linspace(0, 1, 4001)[:-1] * 0.4 + 0.30005 + 2.3 * speed + 1) % 2 - 1
        ).mean()

    wall = {"low": 0, "high": 1, "kind": "reflect"}
    spec = walled(
        {"x": "p", "p": "0"}, {"x": "uniform(0.3, 0.7)", "p": "v"}, wall, [2.3], noise=noise, v=1.13
    )
    if noise:
        assert solve(spec, 1024, 0.02, "pathwise", tolerance=1e-6).mean == pytest.approx(
            mean(1.13), abs=1e-3
        )
    else:
        check(spec, mean, 3e-3)


def test_without_noise_a_wall_absorbs_those_that_reach_it():
    wall = {"low": 0, "kind": "absorb"}
    spec = walled({"x": "-k"}, {"x": "uniform(-1, 2)"}, wall, [0.0, 1.0], k=0.5)
    check(spec, lambda k: [1, (2 - k) / 2], 2e-3)


def test_a_field_that_jumps_at_the_seam_is_seen_wrapped():
    """x' = k (1 + x) takes log(2)/k for each turn of 0 to 1."""

    def mean(k):
        first = (np.arange(20_000) + 0.5) / 40_000
        return (np.exp((np.log1p(first) + 2 * k) % np.log(2)) - 1).mean()

    wall = {"low": 0, "high": 1, "kind": "periodic"}
    spec = walled({"x": "k*(1 + x)"}, {"x": "uniform(0, 0.5)"}, wall, [2.0], k=0.9)
    found = solve(spec, 2**14, tolerance=1e-7)
    assert found.mean == pytest.approx(mean(0.9), abs=1e-3)
    assert found.jacobian == pytest.approx((mean(0.91) - mean(0.89)) / 0.02, rel=0.03)


def test_a_periodic_field_with_noise_reaches_its_boltzmann_law():
    from scipy.special import i0, i1

    wall = {"low": 0, "high": "2*pi", "kind": "periodic"}
    spec = walled(
        {"x": "-k*sin(x)"}, {"x": 1}, wall, [12.0], ["cos(x)", "x"], {"x": "sqrt(2)"}, k=1.0
    )
    found = solve(spec, 2**15, 0.1, tolerance=1e-5)
    assert found.mean.ravel() == pytest.approx([i1(1) / i0(1), np.pi], abs=0.03)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"boundaries.y": {"low": 0, "kind": "absorb"}}, "boundaries.y is not a state"),
        ({"boundaries.x.high": -1}, "low should lie below high"),
        ({"boundaries.x.kind": "periodic"}, "periodic one is so at both"),
        ({"boundaries.x.kind": "bounce"}, "boundaries.x.kind = 'bounce' is not one of"),
        ({"boundaries.x.low": "t"}, "boundaries.x.low is fixed for each individual"),
        ({"fit.sensitivity": "eulerian"}, "reflects or absorbs cannot be combined"),
        ({"boundaries.x.kind": "periodic", "boundaries.x.high": 2}, "must themselves repeat"),
    ],
)
def test_a_wall_that_cannot_be_is_refused(changes, words):
    spec = walled(
        {"x": "-k*x"}, {"x": 1}, {"low": 0, "kind": "reflect"}, [1.0], noise={"x": "1"}, k=1.0
    )
    with pytest.raises(charsens.InputError, match=words):
        charsens.identify(spec.changed(changes))
