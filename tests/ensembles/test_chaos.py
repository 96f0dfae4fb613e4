import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import charsens
from charsens.ensembles.accuracy import resolution_for
from charsens.ensembles.batch import Batch
from charsens.ensembles.finite_differences import FiniteDifferences
from charsens.inference.profile_extension import walk
from charsens.objective.reading import build_problem
from charsens.results.targets import blank_targets
from tests.benchmarks import lorenz
from tests.helpers import codes, estimates, spec_from


def at_truth(text, changes):
    problem = build_problem(spec_from(text, changes))
    ensemble = problem.ensemble()
    point = problem.parameters.truth
    targets = blank_targets(problem.experiment)
    return ensemble, point, targets, resolution_for(ensemble, point, 0, targets, 1e3)


@pytest.mark.slow
def test_the_jacobian_of_a_chaotic_flow_matches_differences_of_many_independent_paths():
    ensemble, point, targets, resolution = at_truth(
        lorenz.SPEC, {"data.times": [0.3, 10], "features.expressions": ["z"]}
    )
    assert resolution.chaotic_from == 10
    found, paths = (
        ensemble.moments(point, Batch(16_384, 0), own, targets)
        for own in (resolution, resolution.regular)
    )
    first = np.random.default_rng(0).normal([[0], [0], [25]], 8, (3, 10_000))
    low, high = (lorenz.flow(first, 10, rho, h=0.025)[2].mean() for rho in (27.3, 28.7))
    assert found.jacobian[1, 0, 0] == pytest.approx((high - low) / 1.4, abs=0.3)
    assert paths.jacobian[1, 0, 0] != pytest.approx((high - low) / 1.4, abs=3)
    # Not bit for bit: a block's first step is proposed by the block before, which may have gone
    # further.
    np.testing.assert_allclose(found.jacobian[0], paths.jacobian[0], rtol=1e-7)


@pytest.mark.slow
def test_a_chaotic_fit_says_so_is_stored_and_predicts(cli):
    run = charsens.fit(
        spec_from(lorenz.SPEC), lorenz.rows(np.random.default_rng(0), (4.0, 6.0)), out="run"
    )
    summary = cli("show", "run", "--json").json
    errors = np.array([entry["se"] for entry in summary["parameters"].values()])
    assert (np.abs(estimates(summary) - [28, 2.7]) < 3 * errors).all() and errors[0] < 0.5
    assert codes(summary) == ["chaotic"] and summary["solver"]["chaotic_from"] <= 6
    late = charsens.simulate(run, 500, times=[40])
    assert [warning["code"] for warning in late.warnings] == ["chaotic"]
    assert late.columns["up"].mean() == pytest.approx(23.6, abs=1.5)


def test_a_sensitive_oscillator_is_not_taken_for_chaos():
    text = """
    model.equations = { x = "v", v = "-k*sin(x)" }
    parameters.k = { start = 9, truth = 9 }
    initial = { x = "normal(1, 0.02)", v = 0 }
    features.of = ["x"]
    data.times = [10, 60]
    """
    assert not at_truth(text, {})[-1].chaotic


@given(st.integers(0, 10**6))
def test_finite_differences_see_a_weak_direction_beside_a_rippling_one(seed):
    generator, point = np.random.default_rng(seed), np.array([28.0, 2.7])

    def means(p):
        phase = 100 * (p / point - 1).sum()
        return np.array([[0.4 * np.sin(phase), 2 * p[0] / point[0]]]) + generator.normal(
            0, 0.004, (1, 2)
        )

    differences = FiniteDifferences(means, point, means(point))
    found = differences.jacobian(differences.steps(np.ones((1, 2)), 2**16))[0] * point
    assert found[0] == pytest.approx([40, 40], rel=0.15)
    assert found[1] @ [1, -1] == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize("seed", range(5))
def test_an_interval_reaches_over_a_ridge_to_a_second_dent_and_no_further(seed):
    def stretches(*dents):
        def distance(step):
            return min(np.hypot(step[0] - dent, step[1]) for dent in dents)

        return walk(distance, np.eye(2), np.random.default_rng(seed))

    np.testing.assert_allclose(stretches(0), 1)
    (down, up), other = stretches(0, 3.5)
    assert 3.5 < up <= 4.5 and down == 1 and (other == 1).all()
