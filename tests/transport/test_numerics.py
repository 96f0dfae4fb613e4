"""The distances, paths and gradients of a flow, against closed forms and differences."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm
from scipy.spatial.distance import cdist

import charsens
from charsens.results.flow import Forecast, Form, Rows, Trial
from charsens.results.scores import Baselines
from charsens.transport.energy_distance import energy, mean_distance
from charsens.transport.equations import EquationField
from charsens.transport.field import LearnedField
from charsens.transport.forecast import Flow
from charsens.transport.loss import Mismatch, drawn_legs, leg_draws
from charsens.transport.paths import solve
from charsens.transport.selection import best_form
from charsens.transport.series import Series
from charsens.transport.wasserstein import baselines, chosen, w1, w2
from tests.clouds import OU
from tests.helpers import differences


def series_of(clouds, times=None, sizes=None):
    counts = np.array([len(own) for own in clouds])
    times = np.arange(len(clouds), dtype=float) if times is None else np.array(times, float)
    return Series.of(Rows(times, counts, np.vstack(clouds).T, np.arange(counts.sum()), sizes))


@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 3))
def test_the_wasserstein_distances_are_those_of_the_best_of_all_pairings(seed, rows, states):
    one, other = np.random.default_rng(seed).normal(
        [[[0]], [[3]]], [[[1]], [[2]]], (2, rows, states)
    )
    lengths = [
        np.linalg.norm(one - other[list(order)], axis=1) for order in permutations(range(rows))
    ]
    assert w1(one, other) == pytest.approx(min(own.mean() for own in lengths))
    assert w2(one, other) == pytest.approx(min(np.sqrt((own**2).mean()) for own in lengths))


@given(st.integers(1, 30), st.integers(0, 100))
def test_no_row_is_chosen_again_before_all_have_been(rows, count):
    uses = np.bincount(chosen(rows, count, np.random.default_rng(0)), minlength=rows)
    assert uses.sum() == count and np.ptp(uses) <= 1


def test_the_baselines_of_a_cloud_that_slides():
    cloud = np.random.default_rng(0).normal(size=(50, 3))
    times, along = np.array([0.0, 4.0, 9.0]), np.eye(3)[0]
    clouds = [cloud + time * along for time in times]
    between = baselines(cloud + 1 * along, 1.0, times, clouds)
    assert (between.w1_nearest, between.w1_lines) == pytest.approx((1, 0), abs=1e-12)
    later = baselines(cloud + 11 * along, 11.0, times, clouds)
    assert later.w1_nearest == pytest.approx(2) and later.w1_lines is None


def test_the_energy_distance_has_the_mean_of_its_closed_form_in_small_samples():
    generator, shares = np.random.default_rng(0), np.full(5, 0.2)
    pairs = generator.normal([[[[0.0]], [[1.0]]]], 1, (3000, 2, 1, 5))
    found = [energy(x, shares, y).value - mean_distance(y) for x, y in pairs]
    exact = 2 * (stats.foldnorm(2**-0.5, scale=2**0.5).mean() - 2 / np.sqrt(np.pi))
    assert abs(np.mean(found) - exact) < 3 * stats.sem(found)
    # Rows that are paired with themselves too would add 2 E|X − X′|/5.
    biased = [
        2 * cdist(x.T, y.T).mean() - cdist(x.T, x.T).mean() - cdist(y.T, y.T).mean()
        for x, y in pairs
    ]
    assert abs(np.mean(biased) - exact) > 10 * stats.sem(biased)


@pytest.mark.parametrize(
    ("form", "sizes"),
    [
        (Form([5, 4], True, 0.3), None),
        (Form([4], False, 0.3), np.array([1.0, 3.0, 2.0])),
        (Form([], True, 0.1, noise=0.2), np.array([1.0, 3.0, 2.0])),
        (None, None),
    ],
    ids=["sees the time", "grows", "linear", "equations"],
)
def test_the_reverse_pass_gives_the_gradient_of_the_penalised_mismatch(form, sizes):
    generator = np.random.default_rng(0)
    clouds = [generator.normal(t, [1, 30], (9 + t, 2)) for t in range(3)]
    series = series_of(clouds, [0, 1, 3.5], sizes)
    hybrid = {
        "model.equations.x1": "g(x0, t) - k*x1",
        "model.networks.g": {"inputs": 2, "hidden": [3]},
    }
    field = (
        LearnedField(form, series)
        if form
        else EquationField(charsens.load(OU, hybrid).document, series)
    )
    point = field.start(0) + generator.normal(0, 0.2, len(field.start(0)))
    legs = drawn_legs(series, 10, generator)
    draws = leg_draws(legs, 3, generator)
    slopes = differences(
        lambda p: np.array(Mismatch(field, series, p, legs, draws).penalised), point
    )
    found = Mismatch(field, series, point, legs, draws).gradient()
    np.testing.assert_allclose(found, slopes, rtol=1e-5, atol=1e-8)


def linear_flow(matrix, noise):
    series = series_of(list(np.random.default_rng(0).normal(size=(2, 20, 2))))
    field = LearnedField(Form([], False, 0.0, noise * series.unit[0, 0]), series)
    return field, np.append(np.column_stack([matrix, [0, 0]]), 0.0), series


def test_the_steps_are_of_second_order_in_the_mean_and_in_the_variance():
    matrix = np.array([[-1.0, 0.0], [1.0, -0.5]])
    field, point, _ = linear_flow(matrix, 0.7)

    def errors(steps):
        # A linear path is a sum over its draws, so one row for each draw gives the variance.
        draws = np.zeros((steps, 2, steps + 1))
        draws[range(steps), 0, range(1, steps + 1)] = 1
        ones = np.ones(steps + 1)
        ends = solve(field, point, np.ones((2, steps + 1)), 0 * ones, ones, draws).ends
        variance = ((ends[0, 1:] - ends[0, 0]) ** 2).sum()
        return np.abs(
            [*(ends[:, 0] - expm(matrix).sum(axis=1)), variance - 0.49 * (1 - np.exp(-2)) / 2]
        )

    np.testing.assert_allclose(np.log2(errors(16) / errors(32)), 2, atol=0.1)


def test_with_no_field_the_pinned_cloud_lies_on_the_straight_lines():
    cloud = np.random.default_rng(0).normal(size=(50, 2))
    series = series_of([cloud, 3 * cloud + [4, 0]])
    field = LearnedField(Form([], False, 0.0, noise=0.0), series)
    found = Flow(field, field.start(0), series, 2).cloud(0.25, 1000, np.random.default_rng(1))
    assert cdist(series.measured(found).T, 1.5 * cloud + [1, 0]).min(axis=1).max() < 1e-9


def test_columns_in_other_units_count_and_extreme_units_do_no_harm():
    cloud = np.random.default_rng(0).normal(size=(200, 4)) * [1e200, 5e199, 1e-200, 0]
    series = series_of([cloud[:100], cloud[100:]])
    spreads = np.hstack(series.clouds).std(axis=1)
    assert spreads / spreads[0] == pytest.approx([1, 0.5, 0.1, 0], rel=0.15)
    np.testing.assert_allclose(series.measured(series.clouds[0]).T, cloud[:100], rtol=1e-9)


@pytest.mark.parametrize(
    ("w1", "unexplained", "best"),
    [(0.85, 0.2, 1), (0.95, 0.1, 0), (0.85, 0.8, 0), (np.nan, 0.1, 0)],
)
def test_a_bolder_form_must_forecast_clearly_better_and_explain_the_snapshots(
    w1, unexplained, best
):
    forms = [Form([8], True, 0.1), Form([], False, 0.0)]
    outcomes = zip(forms, (1.0, w1), (0.1, unexplained))
    trials = [Trial(form, [Forecast(1.0, own, Baselines())], left) for form, own, left in outcomes]
    assert best_form(forms, trials) == forms[best]
