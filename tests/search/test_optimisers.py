import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import fractional_matrix_power
from scipy.optimize import lsq_linear

import charsens
from charsens.ensembles.batch import Batch
from charsens.ensembles.estimators import CROSSED, NAIVE, SPLIT
from charsens.objective.targets import first_targets
from charsens.results import trace
from charsens.results.trace import Resolution
from charsens.search import state
from charsens.search.optimisers import run_to_end
from charsens.search.state import Task
from charsens.search.stochastic import descent, shampoo
from charsens.search.trust_region import bounded_step
from tests.helpers import codes, estimates, example, example_problem, fit_summary


@pytest.mark.parametrize("baseline", [False, True])
def test_estimators_equal_their_definitions(baseline):
    problem = example_problem("gompertz", {"fit.baseline": baseline})
    ensemble = problem.ensemble()
    targets = first_targets(problem)[0]
    point = problem.parameters.start
    batch, resolution, count = Batch(21, 0, 5, sobol=False), Resolution(0.1), 21

    def features(batch):
        records = ensemble.records(point, batch, resolution, "eulerian")
        return np.stack([records[:, 0], records[:, 0] ** 2], axis=1), records[:, 3:]

    (values, g), other = features(batch), features(batch._replace(stream=6))[0]
    misses = values - targets.values[..., None]
    slopes = (misses if baseline else values)[:, :, None] * g[:, None]
    pairs = np.einsum("mki,mkpj->pij", misses, slopes)
    expected = {
        CROSSED: pairs[:, ~np.eye(count, dtype=bool)].mean(axis=1),
        NAIVE: pairs.mean(axis=(1, 2)),
        SPLIT: np.einsum("mk,mkp->p", other.mean(axis=2) - targets.values, slopes.mean(axis=3)),
    }
    for estimator, gradient in expected.items():
        np.testing.assert_allclose(
            ensemble.gradient(point, batch, resolution, targets, estimator)[1], gradient, rtol=1e-10
        )


@pytest.mark.parametrize("method", ["shampoo", "adam"])
def test_iterates_follow_the_published_updates(method):
    run = charsens.fit(
        example("linear", {"fit.method": method, "fit.iterations": 300, "fit.average": 40}),
        store=False,
    )
    iterates, gradients = run.record["history"]["parameters"], run.record["history"]["gradient"][1:]
    second, mean, square = 1e-3 * np.eye(3), 0, 0
    for index, g in enumerate(gradients):
        second = 0.99 * second + 0.01 * np.outer(g, g)
        mean = 0.9 * mean + 0.1 * g
        square = 0.999 * square + 0.001 * g**2
        direction = fractional_matrix_power(second, -0.5) @ g
        if method == "adam":
            direction = (
                mean
                / (1 - 0.9 ** (index + 1))
                / (np.sqrt(square / (1 - 0.999 ** (index + 1))) + 1e-8)
            )
        np.testing.assert_allclose(
            iterates[index + 1], iterates[index] - 0.5 / (index + 50) * direction, rtol=1e-10
        )
    np.testing.assert_allclose(estimates(run.summary()), iterates[-40:].mean(axis=0))


def test_the_sketch_is_the_full_matrix_for_gradients_of_low_rank():
    generator = np.random.default_rng(0)
    gradients = generator.normal(size=(120, 10)) @ generator.normal(size=(10, 70))
    memory, second = shampoo.initial_sketch(70, 1e-3), 1e-3 * np.eye(70)
    for g in gradients:
        second = 0.99 * second + 0.01 * np.outer(g, g)
        direction = shampoo.sketched_direction(memory, g, 0.99)
    np.testing.assert_allclose(direction, fractional_matrix_power(second, -0.5) @ g, atol=1e-7)


@pytest.mark.parametrize("estimator", ["crossed", "split"])
@pytest.mark.parametrize(("particles", "tolerance"), [(64, 0), (256, 1e-3)])
def test_the_fused_loop_and_the_stepwise_one_agree(estimator, particles, tolerance, monkeypatch):
    """To the bit, but for batches with a pilot, which only the fused loop keeps for a while."""
    changes = {"fit.iterations": 100, "fit.estimator": estimator, "fit.particles": particles}
    problem = example_problem("linear", changes)
    begun = state.Search.begin(
        Task.of(problem), problem.parameters.start, first_targets(problem)[0]
    )
    fused = run_to_end(Task.of(problem), begun)
    monkeypatch.setattr(descent, "_LARGEST_FUSED", 0)
    stepwise = run_to_end(Task.of(problem), begun)
    np.testing.assert_allclose(stepwise.history.parameters, fused.history.parameters, tolerance)


def test_the_iterates_do_not_depend_on_where_a_run_is_cut_between_two_pilots():
    problem = example_problem("gompertz", {"fit.iterations": 100})
    task = Task.of(problem)
    cut = begun = state.Search.begin(task, problem.parameters.start, first_targets(problem)[0])
    while cut.status == "running":
        cut = descent.advance(Task.of(problem), cut, 7)
    assert cut.stochastic.first_steps.any()
    whole = run_to_end(task, begun)
    np.testing.assert_array_equal(cut.history.parameters, whole.history.parameters)


def test_a_thinned_history_does_not_depend_on_how_it_was_cut(monkeypatch):
    monkeypatch.setattr(trace, "_HISTORY_NUMBERS", 1000)

    def grown(cuts):
        history = trace.History.empty(1)
        for rows in np.split(np.arange(5000.0)[:, None], cuts):
            history = history.extended(int(rows[0, 0]), rows, rows[:, 0], rows, 1)
        return history

    assert len(grown([]).loss) < 300
    np.testing.assert_array_equal(grown([7, 300, 2222]).parameters, grown([]).parameters)


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 8), st.floats(1e-3, 1e3))
def test_a_trust_region_step_is_feasible_and_descends(seed, rows, columns, radius):
    generator = np.random.default_rng(seed)
    jacobian, residual = generator.normal(size=(rows, columns)), generator.normal(size=rows)
    low, high = generator.choice([0, 0.1, 1, np.inf], (2, columns)) * [[-1], [1]]
    step = bounded_step(jacobian, residual, low, high, radius)
    assert (low <= step).all() and (step <= high).all() and np.linalg.norm(step) <= 1.05 * radius
    assert np.linalg.norm(residual + jacobian @ step) <= np.linalg.norm(residual) + 1e-12


@given(st.integers(0, 10**6))
def test_repeated_steps_reach_scipys_bounded_optimum(seed):
    generator = np.random.default_rng(seed)
    jacobian, target, x = generator.normal(size=(8, 4)), 3 * generator.normal(size=8), np.zeros(4)
    for _ in range(40):
        x = np.clip(
            x + bounded_step(jacobian, jacobian @ x - target, -0.5 - x, 0.5 - x, 10.0), -0.5, 0.5
        )
    np.testing.assert_allclose(x, lsq_linear(jacobian, target, (-0.5, 0.5), "bvls").x, atol=1e-8)


@pytest.mark.slow
def test_the_papers_algorithm_recovers_gompertz():
    summary = fit_summary(example("gompertz"))
    assert np.linalg.norm(estimates(summary) - [1, 0.8]) < 0.01
    assert summary["step_condition"] > 0.5
    assert codes(summary) == []


@pytest.mark.parametrize(
    ("name", "bound"), [("linear", 5e-5), ("gompertz", 2e-4), ("bistable", 5e-4), ("drag", 1e-2)]
)
def test_the_default_method_meets_its_accuracy(name, bound):
    summary = fit_summary(example(name, {"fit": {"particles": 65_536}}))
    truth = [entry["truth"] for entry in summary["parameters"].values()]
    assert (
        0
        < np.linalg.norm(estimates(summary) - truth)
        <= min(bound, summary["error_bound"] + 10 * summary["targets"]["error"])
    )
    assert summary["particle_solves"] + summary["diagnostic_solves"] <= 500_000
    assert summary["solver"]["step_error"] < summary["solver"]["sampling_error"]
    assert (summary["status"], codes(summary)) == ("converged", [])


@pytest.mark.parametrize("name", ["starter", "epidemic", "drug", "gene_expression"])
def test_the_examples_recover_their_truth(name):
    summary = fit_summary(example(name))
    np.testing.assert_allclose(
        estimates(summary), [p["truth"] for p in summary["parameters"].values()], rtol=0.01
    )
    assert codes(summary) == []


@pytest.mark.parametrize("family", ["moments", "cdf", "fourier", "hermite", "histogram"])
def test_every_family_of_features_recovers_gompertz(family):
    sensitivity = "eulerian-forward" if family == "histogram" else "pathwise"
    summary = fit_summary(
        example(
            "gompertz",
            {"features": {"family": family, "of": ["w"]}, "fit": {"sensitivity": sensitivity}},
        )
    )
    assert summary["parameter_error"] < 3e-3


@pytest.mark.parametrize(
    "fit",
    [
        {"method": "adam"},
        {"estimator": "split"},
        {"sampling": "sobol"},
        {"sensitivity": "eulerian-forward", "baseline": True},
    ],
)
def test_every_variant_of_descent_recovers_the_linear_model(fit):
    changes = {"fit.iterations": 3000, "fit.step": 0.03} | {
        f"fit.{key}": value for key, value in fit.items()
    }
    assert fit_summary(example("linear", changes))["parameter_error"] < 0.02


@pytest.mark.parametrize(
    ("name", "fit"),
    [
        ("gompertz", {"fit.iterations": 200}),
        ("drag", {"fit": {"particles": 5000}}),
        ("neural_latent", {"fit.iterations": 5}),
    ],
)
@pytest.mark.slow
def test_iterates_depend_on_the_seed_but_not_on_the_threads(name, fit):
    one, two, other = (
        charsens.fit(example(name, fit | {"fit.seed": seed}), store=False, threads=threads).record[
            "history"
        ]["parameters"]
        for seed, threads in ((0, 1), (0, 2), (1, 2))
    )
    np.testing.assert_array_equal(one, two)
    assert not np.array_equal(one[-1], other[-1])


def test_heavy_tails_are_reported_for_the_eulerian_form_on_the_bistable_model():
    eulerian, pathwise = (
        fit_summary(example("bistable", {"fit.iterations": 500, "fit.sensitivity": s}))
        for s in ("eulerian", "pathwise")
    )
    assert "pathwise" in next(
        w["message"] for w in eulerian["warnings"] if w["code"] == "heavy-tails"
    )
    assert "heavy-tails" not in codes(pathwise)


@pytest.mark.parametrize("method", ["gauss-newton", "shampoo"])
def test_bounds_hold_and_are_reported(method):
    summary = fit_summary(
        example("gompertz", {"parameters.a.min": 1.3, "fit": {"method": method, "iterations": 500}})
    )
    assert summary["parameters"]["a"]["estimate"] == pytest.approx(
        1.3, abs=1e-3 if method == "shampoo" else 0
    )
    assert "at-bound" in codes(summary)


@pytest.mark.parametrize("method", ["gauss-newton", "shampoo"])
def test_stopping_early_is_reported(method):
    assert "not-converged" in codes(
        fit_summary(example("linear", {"fit": {"method": method, "iterations": 2}}))
    )


def test_a_local_minimum_of_synthetic_targets_is_reported_and_starts_escape_it():
    changes = {
        "fit": {"search": "local"},
        "parameters.omega1": {"start": 7.0, "truth": 2.0, "min": 0, "max": 8},
    }
    assert "poor-fit" in codes(fit_summary(example("linear", changes)))
    summary = fit_summary(example("linear", changes | {"fit.starts": 8}))
    assert summary["parameter_error"] < 1e-3
    assert len(summary["optima"]) > 1
