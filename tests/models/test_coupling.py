"""The pairs that `auto` joins among many quantities."""

from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import charsens
from charsens.features.adaptive import closest_pairs, pairs_among
from charsens.objective.reading import build_problem
from charsens.studies.stored_fits import stored_fit
from tests.clouds import markers


def names_of(spec, rows, changes=None):
    return build_problem(charsens.load(spec, changes), rows).experiment.features.names


@given(st.integers(1, 12), st.integers(0, 80), st.integers(0, 99))
def test_as_many_pairs_as_are_asked_for_and_a_turn_for_each(size, count, seed):
    pairs = closest_pairs(np.random.default_rng(seed).random((size, size)).round(1), count)
    assert len(set(pairs)) == min(count, comb(size, 2)) and all(i < j for i, j in pairs)
    assert count < size or size == 1 or set(np.ravel(pairs)) == set(range(size))


def test_the_features_grow_in_proportion_to_the_markers():
    counts = [len(names_of(*markers(0, count, 30))) for count in (40, 80)]
    assert counts[0] <= 6 * 40 and counts[1] <= 2 * counts[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"random.z": "normal(0, 1)", "initial.x3": "z", "initial.x17": "z + normal(0, s)"},
        {"model.noise": {"x3": {"shared": "s"}, "x17": {"shared": "s"}}},
        {"model.equations.x17": "c*x3 - k*x17"},
    ],
    ids=["a draw", "a noise", "an equation"],
)
def test_markers_that_the_model_couples_are_joined_however_far_apart(changes):
    spec, rows = markers(0, 30, 30)
    assert "level(x3)*level(x17)" not in names_of(spec, rows)
    assert "level(x3)*level(x17)" in names_of(spec, rows, changes)


@pytest.mark.slow
def test_a_run_that_joined_every_pair_still_opens():
    spec, rows = markers(0, 10, 100)
    every = {"features": {"family": "auto", "pairs": 45}, "fit.search": "local"}
    run = charsens.fit(charsens.load(spec, every), rows, store=False)
    released = type(run)(None, run.record | {"spec": run.record["spec"].replace("pairs = 45", "")})
    assert pairs_among(run.result.snapshots.features) == 45
    assert list(stored_fit(released)[0].experiment.features.names) == run.result.snapshots.features
