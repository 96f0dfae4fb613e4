from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import charsens
from charsens.decisions.forecast_scores import kernel_width, mmd2, w2
from charsens.errors import InputError
from charsens.objective.reading import build_problem
from tests.benchmarks.coverage import DECAY, GROWTH, decay_rows, growth_rows
from tests.helpers import estimates, example, fit_summary, spec_from


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 3))
def test_w2_is_that_of_the_best_pairing(seed, rows, size):
    one, other = np.random.default_rng(seed).normal([[[0]], [[2]]], 1, (2, rows, size))
    least = min(
        ((one - other[list(order)]) ** 2).sum(axis=1).mean() for order in permutations(range(rows))
    )
    assert w2(one, other) == pytest.approx(np.sqrt(least))


def test_mmd2_of_two_normal_laws():
    one, other = np.random.default_rng(0).normal([[[0]], [[1]]], 1, (2, 2000, 1))
    assert mmd2(one, other, 3.0) == pytest.approx(
        2 * np.sqrt(3 / 7) * (1 - np.exp(-1 / 7)), rel=0.1
    )
    assert mmd2(one, one, 3.0) == 0


def rows_of(floor=0.0):
    return pd.DataFrame(decay_rows(np.random.default_rng(1), floor, [300] * 5))


def test_held_out_rows_do_not_reach_the_fit_and_are_scored_from_the_run_alone(cli):
    rows = rows_of()
    rows.to_csv("rows.csv", index=False)
    Path("spec.toml").write_text(DECAY + 'data.file = "rows.csv"\nfit.hold_out = [1, 4]')
    summary = cli("fit", "spec.toml", "--out", "run", "--json").json
    without = fit_summary(spec_from(DECAY), rows[~rows.time.isin([1, 4])])
    np.testing.assert_allclose(estimates(summary), estimates(without), rtol=1e-9)
    assert (summary["data"]["rows"], summary["data"]["held_out"]) == (900, [1, 4])
    everything = cli("score", "run", "--data", "rows.csv", "--json").json["snapshots"]
    assert [s["held_out"] for s in everything] == [False, False, True, False, True]
    Path("rows.csv").unlink()
    scored = cli("score", "run", "--json").json["snapshots"]
    assert [(s["time"], s["rows"], s["held_out"]) for s in scored] == [
        (1, 300, True),
        (4, 300, True),
    ]
    assert all(s["mmd2"] < 4 * s["mmd2_floor"] and s["w2"] < 2 * s["w2_floor"] for s in scored)
    assert "MMD²" in cli("score", "run").out


def test_other_data_are_far_above_the_floor_and_odd_snapshots_have_no_score():
    run = charsens.fit(spec_from(DECAY), rows_of(), store=False)
    assert [s["held_out"] for s in charsens.score(run)["snapshots"]] == [False] * 5
    last = charsens.score(run, rows_of(floor=0.7))["snapshots"][-1]
    assert last["held_out"] and last["mmd2"] > 50 * last["mmd2_floor"]
    assert last["w2"] == pytest.approx(0.7 * (1 - np.exp(-2)), rel=0.05)
    odd = {"time": [1] + [2] * 3 + [9] * 5000, "x": [1, 2, 2, 2, *np.linspace(0, 1, 5000)]}
    lone, flat, large = charsens.score(run, odd)["snapshots"]
    assert lone["mmd2"] is None and flat["mmd2"] is None and flat["w2"] > 1
    assert (large["rows"], large["compared"]) == (5000, 1000)


def test_groups_that_are_only_held_out_do_not_count():
    rows = growth_rows(np.random.default_rng(0))
    rows["animal"] = np.where(rows["time"] == 1, -1 - rows["animal"], rows["animal"])
    data = build_problem(spec_from(GROWTH, {"fit.hold_out": 1}), rows).data
    fitted = len(set(rows["animal"][rows["time"] > 1]))
    assert (
        data.report.groups
        == fitted
        == 1 + max(snapshot.groups.max() for snapshot in data.snapshots)
    )


@pytest.mark.parametrize(
    ("times", "rows", "words"),
    [
        ([3], rows_of(), "no snapshot at t = 3. Choose from 0, 0.5, 1, 2"),
        ([0, 0.5, 1, 2, 4], rows_of(), "nothing to fit"),
        ([1], None, "needs measured rows"),
    ],
)
def test_a_wrong_hold_out_is_named(times, rows, words):
    with pytest.raises(InputError, match=words):
        build_problem(spec_from(DECAY, {"fit.hold_out": times, "data.times": [1, 2]}), rows)


@pytest.mark.slow
def test_the_gulf_forecast_beats_repeating_the_last_snapshot(shared):
    table = pd.read_csv(shared / "data/forecast/gulf.csv")
    before, last = (table[table.time == time][["x", "y"]].to_numpy() for time in (7.2, 8))
    repeated = mmd2(last, before, kernel_width(last))
    assert (repeated, w2(last, before)) == pytest.approx((0.396, 0.184), abs=2e-3)
    run = charsens.fit(
        example("gulf", {"fit.particles": 2048}, shared / "data/forecast"), store=False
    )
    assert charsens.score(run)["snapshots"][0]["mmd2"] < repeated / 2


@pytest.mark.slow
def test_the_repressilator_with_a_hidden_gene(shared):
    changes = {"features": {"of": ["x", "y"]}, "fit.particles": 2048}
    summary = fit_summary(example("repressilator", changes, shared / "data/forecast"))
    for entry in summary["parameters"].values():
        assert abs(entry["estimate"] - entry["truth"]) < 2.5 * entry["se"] < 0.1 * entry["truth"]
