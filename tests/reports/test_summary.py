"""The verdict names the real cause, and the digits are those that mean something."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import charsens
from charsens.reports.terminal import rounded
from tests.benchmarks.decisions import DECAY, decay_rows
from tests.helpers import spec_from

JARGON = ("Gramian", "condition number", "Residual-to-error", "Wasserstein")


def shown(cli, changes, rows):
    charsens.fit(spec_from(DECAY, changes), rows, out="run")
    return cli("show", "run")


def test_a_good_fit_reads_plainly_and_keeps_the_rest_behind_details(cli):
    plain = shown(cli, {}, decay_rows(np.random.default_rng(0))).out
    assert plain.splitlines()[0] == "The model fits the data, and every parameter is determined."
    assert "charsens design run " in plain and not any(word in plain for word in JARGON)
    assert all(word in cli("show", "run", "--details").out for word in JARGON)


@pytest.mark.parametrize(
    ("changes", "floor", "verdict", "advice"),
    [
        (
            {},
            3,
            "The model misses the data by more than chance explains, most in x^2 at t = 2.",
            "where the model misses",
        ),
        (
            {"fit.iterations": 1, "parameters.k.start": 3},
            0,
            "the search stopped before",
            "charsens resume run",
        ),
        ({"parameters.k.max": 0.5}, 0, "perhaps because k is at a bound", "widen the bound"),
        (
            {"solver.dt": 1.0, "model.equations.x": "-k*x*(1 + sin(40*t))"},
            0,
            "step is too coarse",
            "solver.dt",
        ),
        (
            {"model.equations.x": "-k*j*x", "parameters.j": {"start": 1}},
            0,
            "k, j are not determined",
            "Fix a",
        ),
    ],
)
def test_the_first_step_mends_the_cause(cli, changes, floor, verdict, advice):
    lines = shown(cli, changes, decay_rows(np.random.default_rng(0), floor)).out.splitlines()
    assert verdict in lines[0]
    assert advice in lines[lines.index("Next:") + 1]


@pytest.mark.slow
def test_an_outlier_is_blamed_before_the_model(cli):
    rows = decay_rows(np.random.default_rng(0))
    rows["x"][-1] = 9999
    outcome = shown(cli, {"fit.discrepancy": "none"}, rows)
    assert outcome.out.startswith("Check the data first")
    assert all("outlying rows" in line for line in outcome.err.splitlines() if "[poor-fit]" in line)


def test_nobody_is_told_to_make_a_rate_negative(cli):
    changes = {"model.equations.x": "c - k*x", "parameters.c": {"start": 0.1, "min": 0}}
    outcome = shown(cli, changes, decay_rows(np.random.default_rng(0), floor=-0.4))
    assert "best with c at 0" in outcome.err and "widen" not in outcome.err.lower()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (7619.01, 103, "7620"),
        (0.129386, 0.003, "0.1294"),
        (1.2341e-7, 2e-9, "1.234e-07"),
        (0.04, 3, "0.04"),
    ],
)
def test_rounding_stops_at_the_errors_second_digit(value, error, text):
    assert rounded(value, error) == text


@given(st.floats(-1e30, 1e30), st.floats(1e-8, 1e8))
def test_rounding_loses_under_a_twentieth_of_the_error(value, share):
    error = share * abs(value)
    assert abs(float(rounded(value, error)) - value) <= 0.051 * error + 1e-300
