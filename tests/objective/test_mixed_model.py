"""The algebra of the error beyond sampling, against closed forms and dense matrices."""

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from charsens.objective.discrepancy import reml
from charsens.objective.discrepancy.components import Component
from charsens.objective.discrepancy.pooling import Pooling
from charsens.objective.discrepancy.tubes import Tubes
from charsens.results.assessment import Aspect, Source
from charsens.results.block_low_rank import BlockLowRank
from charsens.results.whitening import Whitening

SEEDS = st.integers(0, 2**32 - 1)


def one_way(generator, groups, rows, scatter):
    """Groups about one mean, with errors of unit variance."""
    columns = np.repeat(np.eye(groups), rows, axis=0)
    y = 5 + columns @ generator.normal(0, scatter, groups) + generator.normal(size=len(columns))
    return y, np.ones((len(y), 1)), np.eye(len(y)), columns


@given(SEEDS, st.integers(3, 8), st.integers(1, 4), st.sampled_from([0.0, 1.0, 100.0]))
def test_reml_gives_the_analysis_of_variance_of_a_balanced_design(seed, groups, rows, scatter):
    y, design, known, columns = one_way(np.random.default_rng(seed), groups, rows, scatter)
    found = reml.estimate(y, design, known, [reml.Effects(columns, None)])
    between = max(y.reshape(groups, rows).mean(axis=1).var(ddof=1), 1 / rows)
    assert found.values[0] + 1 / rows == pytest.approx(between, rel=0.05)
    assert found.covariance[0, 0] == pytest.approx(2 * between**2 / (groups - 1), rel=0.1)


def test_the_interval_of_a_variance_is_the_likelihood_ratios():
    y, design, known, columns = one_way(np.random.default_rng(0), 9, 4, 3.0)
    ends = reml.estimate(y, design, known, [reml.Effects(columns, None)]).interval(0, columns)
    ratios = y.reshape(9, 4).mean(axis=1).var(ddof=1) / (ends + 1 / 4)
    np.testing.assert_allclose(8 * (ratios - 1 - np.log(ratios)), 3.841, rtol=0.01)
    assert ends[0] < ends[1]


@pytest.mark.parametrize(("scatter", "least", "most"), [(0.0, 0.01, 0.08), (3.0, 0.95, 1.0)])
def test_a_candidate_joins_at_its_level_and_whenever_it_is_large(scatter, least, most):
    generator = np.random.default_rng(1)
    trials = (one_way(generator, 8, 2, scatter) for _ in range(300))
    joined = [reml.estimate(*own[:3], [reml.Effects(own[3], 1.0)]).values[0] > 0 for own in trials]
    assert least <= np.mean(joined) <= most


def line_through_tubes(generator, rows, scatter):
    """Eight means of so many rows of unit variance, each with an error of its tube."""
    variances = 1 / np.array(rows)
    y = generator.normal(0, np.sqrt(variances + scatter**2))
    return y, np.vander(np.arange(8.0), 2), np.diag(variances), [reml.Effects(np.eye(8), 1.0)]


def test_small_snapshots_show_the_error_of_the_large_ones_that_the_line_runs_through():
    generator, rows = np.random.default_rng(2), [10**5, *[100] * 6, 10**5]
    found = [reml.estimate(*line_through_tubes(generator, rows, 1.0)).values[0] for _ in range(100)]
    assert np.mean(found) == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize(("scatter", "least", "most"), [(0.0, 0.01, 0.07), (0.06, 0.8, 1.0)])
def test_a_candidate_is_tested_on_snapshots_of_every_size(scatter, least, most):
    generator, rows = np.random.default_rng(3), [30_000, 10_000, 3000, 1000, 500, 300, 200, 100]
    trials = (line_through_tubes(generator, rows, scatter) for _ in range(500))
    assert least <= np.mean([reml.estimate(*own).values[0] > 0 for own in trials]) <= most


def test_an_effect_that_the_parameters_absorb_gets_no_variance():
    y, _, known, columns = one_way(np.random.default_rng(0), 5, 3, 10.0)
    assert reml.estimate(y, columns, known, [reml.Effects(columns, None)]).values[0] == 0


@given(SEEDS)
def test_pooling_is_generalised_least_squares(seed):
    generator = np.random.default_rng(seed)
    snapshots, groups = np.array([0, 0, 0, 1, 1, 2]), np.array([0, 1, 2, 0, 2, 1])
    tubes = Tubes(snapshots, groups, generator.uniform(1, 50, 6), np.zeros(0))
    components = [
        Component(source, Aspect.GAIN, None, generator.normal(size=(3, 2, effects)), None)
        for source, effects in ((Source.GROUPS, 2), (Source.TUBES, 1))
    ]
    variances, y = generator.uniform(0.1, 2, 2), generator.normal(size=(6, 2))
    pooling = Pooling(tubes, 2, components, variances)

    columns = [own.columns(tubes, np.arange(6)).reshape(12, -1) for own in components]
    dense = np.diag(np.repeat(1 / tubes.rows, 2))
    dense += sum(variance * own @ own.T for variance, own in zip(variances, columns))
    design = np.kron(np.eye(3)[snapshots], np.eye(2))
    weighted = np.linalg.solve(dense, design)
    covariance = np.linalg.inv(design.T @ weighted)
    np.testing.assert_allclose(pooling.pooled(y).ravel(), covariance @ weighted.T @ y.ravel())
    shared = pooling.shared.reshape(6, -1)
    found = scipy.linalg.block_diag(*pooling.blocks) + shared @ shared.T
    np.testing.assert_allclose(found, covariance, atol=1e-10)
    response = generator.normal(size=(3, 2, 1))
    pulls = weighted @ covariance @ response.ravel()
    parts = [np.square(pulls @ own).sum() for own in columns]
    np.testing.assert_allclose(pooling.unit_variances(response)[0], parts)


@given(SEEDS, st.integers(1, 8))
def test_a_whitening_undoes_what_snapshots_share(seed, effects):
    generator = np.random.default_rng(seed)
    blocks = np.eye(2) + 0.2 * generator.uniform(-1, 1, (3, 2, 2))
    shared = 10 * generator.normal(size=(3, 2, effects))
    whitening = Whitening(blocks).undoing(blocks @ shared)
    own = np.linalg.inv(blocks.transpose(0, 2, 1) @ blocks)
    covariance = scipy.linalg.block_diag(*own) + shared.reshape(6, -1) @ shared.reshape(6, -1).T
    np.testing.assert_allclose(
        whitening.of_covariance(BlockLowRank.of(covariance)) @ np.eye(6), np.eye(6), atol=1e-5
    )
    columns = whitening(shared)
    np.testing.assert_allclose(
        whitening.of_independent(own) @ np.eye(6) + columns @ columns.T, np.eye(6), atol=1e-5
    )
    np.testing.assert_allclose(whitening.undone(columns), shared, atol=1e-8)
    np.testing.assert_allclose(
        whitening.variances(BlockLowRank.of(np.eye(6))).ravel(), np.diag(covariance), 1e-4
    )
    pulled = whitening.pulled_back(columns.T).reshape(effects, 6)
    np.testing.assert_allclose(pulled @ shared.reshape(6, -1), columns.T @ columns, atol=1e-8)
