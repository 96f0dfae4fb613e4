"""Looping over the parameters, and cutting routines into parts, change nothing but rounding."""

import ctypes

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import charsens
from charsens.compiler import code_splitting
from charsens.compiler.columns import chosen, column_slot, picked, summed
from charsens.compiler.emit import PASSES, Buffer, Routine, slot
from charsens.compiler.jit import compile_routines
from charsens.diagnostics.linearisation import _blur
from charsens.ensembles import forward
from charsens.ensembles.batch import Batch
from charsens.ensembles.budget import Budget
from charsens.ensembles.estimators import CROSSED
from charsens.ensembles.reference import Replicates
from charsens.expressions.graph import ONE, ZERO, less, ordered, select, symbol
from charsens.expressions.linear_algebra import factorise, sparing_order
from charsens.objective.reading import build_problem
from charsens.results.targets import blank_targets, unweighted
from charsens.results.trace import Resolution
from charsens.solver.program import Assembly, Options
from tests.benchmarks import random_models
from tests.helpers import differences, fit_summary, solve, spec_from, web_spec

MODEL = """
model.equations = { x = "u + a - b*x*y", y = "b*x - c*y", unread = "-unread" }
initial = { x = "lognormal(m, 0.2)", y = 0, unread = "m" }
parameters = { a = { start = 1 }, b = { start = 2 }, c = { start = 0.7 }, m = { start = 0.3 }, u = 0.5 }
features.expressions = ["x", "y^2"]
data.times = [0.6, 2]
"""  # noqa: E501
VARIANTS = {
    "even steps": {"doses": [{"time": 1, "state": "y", "amount": "a*x"}]},
    "stiff, from rest": {"solver.method": "stiff", "model.steady_state.conditions.u": 0},
    "stiff, driven in time, with a switch and an infusion": {
        "solver.method": "stiff",
        "model.equations.x": "u + a*sin(3*c*t)^2 - b*x*y + m*step(x - 1.5) - 0.1*c*x",
        "doses": [{"time": "m", "state": "y", "amount": "b", "duration": "c"}],
    },
    "events and a fitted lag": {
        "events": [{"when": "y > 1.2*c", "set": {"y": "0.1*a"}}],
        "doses": [{"time": "m", "state": "x", "amount": "b", "duration": 0.5}],
    },
    "noise": {"model.noise.x": "0.2*c*x"},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_loop_gives_the_written_out_jacobian(variant, monkeypatch):
    def solved():
        problem = build_problem(spec_from(MODEL, VARIANTS[variant]))
        resolution = Resolution(0.25, 1e-7)
        ensemble = forward.ForwardEnsemble(problem.experiment, "pathwise")
        where = (
            problem.parameters.start,
            Batch(24, 0),
            resolution,
            blank_targets(problem.experiment),
        )
        crossed = [ensemble.gradient(*where, CROSSED)[1]] if variant == "even steps" else []
        return ensemble.moments(*where).jacobian, ensemble.slope_squares(*where), *crossed

    written = solved()
    monkeypatch.setattr(forward, "is_worth_a_loop", lambda population: True)
    monkeypatch.setattr(code_splitting, "_PART", 40)
    assert np.abs(written[0]).max(axis=(0, 1))[:3].min() > 0.01
    for own, expected in zip(solved(), written):
        np.testing.assert_allclose(own, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("seed", [0, 16])
@pytest.mark.slow
def test_the_looped_stiff_step_matches_scipy_on_random_models(seed, monkeypatch):
    monkeypatch.setattr(forward, "is_worth_a_loop", lambda population: True)
    assert random_models.outcome(seed, {"method": "stiff"}) == "right"


def test_a_stiff_network_has_the_jacobian_of_differences():
    spec, point = web_spec(11, "stiff"), np.linspace(0.5, 2, 11)
    assert forward.is_worth_a_loop(build_problem(spec).experiment.population)
    slopes = differences(lambda p: solve(spec, 4, 1, point=p, tolerance=1e-7).mean, point, 1e-3)
    np.testing.assert_allclose(
        solve(spec, 4, 1, point=point, tolerance=1e-7).jacobian, slopes, atol=2e-5
    )


def test_the_code_grows_as_the_states_and_not_as_states_times_parameters():
    def size(states):
        ensemble = build_problem(web_spec(states, "stiff")).ensemble()
        options = Options("pathwise", "stiff", looped=True)
        routines = Assembly(
            ensemble.experiment.population, ensemble.features_of_state, [], options
        ).build(None)[0]
        return len(ordered(value for routine in routines.values() for value in routine.values))

    assert 2 < size(48) / size(16) < 4


def test_a_hub_is_eliminated_last_and_so_fills_nothing_in():
    size = range(12)
    arrow = [[symbol(f"{i} {j}") if i == j or i * j == 0 else ZERO for j in size] for i in size]

    def entries(order):
        return sum(
            own is not ZERO
            for row in factorise([[arrow[i][j] for j in order] for i in order])
            for own in row
        )

    assert (entries(size), entries(sparing_order(arrow))) == (144, 34)


@settings(max_examples=15)
@given(st.integers(1, 20), st.integers(1, 4), st.integers(1, 12))
def test_a_looped_routine_assigns_at_once_and_repeats(columns, passes, part):
    first, second, own = slot(Buffer.WORK, 0), slot(Buffer.WORK, 1), column_slot(Buffer.WORK, 2, 1)
    grown = (
        own * 0.5
        + first
        + 3 * chosen(columns // 2)
        + picked({c: second / (c + 9) for c in range(0, columns, 2)})
    )
    whole = summed([second, grown * grown])
    assignments = {
        first: second,
        second: first + ONE / whole,
        own: select(less(grown, 3.0), grown, grown / whole),
    }
    routine = Routine(assignments, less(PASSES + 1, passes), 2, columns)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(code_splitting, "_PART", part)
        address = compile_routines(
            (columns, passes, part), lambda: ({"test": routine}, None)
        ).addresses["test"]
    work = np.random.default_rng(0).uniform(1, 2, (2 + columns, 2))
    (a, b), rest = work[:2].copy(), work[2:].copy()
    for _ in range(passes):
        rest = rest * 0.5 + a + 3 * (np.arange(columns) == columns // 2)[:, None]
        rest[::2] += b / (np.arange(0, columns, 2) + 9)[:, None]
        total = b + (rest**2).sum(axis=0)
        a, b, rest = b, a + 1 / total, np.where(rest < 3, rest, rest / total)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)(work.ctypes.data)
    np.testing.assert_allclose(work, np.vstack([a, b, rest]), rtol=1e-12)


@pytest.mark.slow
def test_a_large_model_is_fitted_as_well_with_few_tangents(monkeypatch):
    spec = web_spec(13, "stiff").changed({"fit": {"search": "local", "particles": 1024}})
    rows = charsens.simulate(spec, 200, seed=1).columns
    rough = fit_summary(spec, rows)
    monkeypatch.setattr(Budget, "with_rough_jacobian", lambda self, batch, *_: batch)
    whole = fit_summary(spec, rows)
    assert rough["status"] == "converged" and rough["particle_solves"] != whole["particle_solves"]
    for own, other in zip(rough["parameters"].values(), whole["parameters"].values()):
        assert abs(own["estimate"] - other["estimate"]) < 0.1 * other["se"]
        assert own["se"] == pytest.approx(other["se"], rel=0.05)


def test_a_model_beyond_the_limit_is_refused_before_it_is_derived(monkeypatch):
    monkeypatch.setattr("charsens.limits.KERNEL_OPERATIONS", 200)
    monkeypatch.setattr("charsens.solver.program._check_size", None)
    with pytest.raises(charsens.InputError, match="operations a step"):
        charsens.identify(web_spec(31))


@pytest.mark.parametrize("noise", [0.002, 0.03])
def test_the_blur_of_a_jacobian_foresees_how_far_its_standard_errors_scatter(noise):
    generator = np.random.default_rng(0)
    true = generator.normal(size=(1, 12, 3))
    true[..., 2] = true[..., 1] + 0.1 * true[..., 2]
    targets = unweighted(np.zeros((1, 12)), np.zeros((1, 12)), np.zeros((1, 0)))

    def errors(jacobian):
        return np.sqrt(np.diag(np.linalg.inv(jacobian[0].T @ jacobian[0])))

    drawn = true + noise * generator.normal(size=(200, 8, *true.shape))
    misses = np.array([errors(own.mean(axis=0)) / errors(true) - 1 for own in drawn])
    blurs = [_blur(Replicates(own[..., 0], own, 0, ""), targets) for own in drawn]
    assert 0.8 < np.median(blurs) / np.sqrt((misses**2).mean(axis=0)).max() < 1.6
