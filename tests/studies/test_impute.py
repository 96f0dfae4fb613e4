import numpy as np
import pandas as pd
import pytest
from scipy import stats

import charsens
from tests.benchmarks import consequences
from tests.helpers import codes, spec_from

# x = x₀ + v t, seen through noise: all is jointly normal.
DRIFT = """
model.equations.x = "v"
random.v = "normal(m, 1)"
initial.x = "normal(0, 1)"
observables = { y = "x + normal(0, 0.5)", z = "v + normal(0, 2)" }
parameters.m = { start = 1 }
fit = { search = "local", particles = 2048 }
"""


def drifting(times=(1.0, 2.0), count=2000):
    generator, time = np.random.default_rng(0), np.repeat(times, count)
    first, v, noise, other = generator.normal(0, [[1], [1], [0.5], [2]], (4, len(time)))
    return {"time": time, "y": first + (2 + v) * time + noise, "z": 2 + v + other}


def exact_speed(rows):
    """Its mean and spread given y, and z where that is there."""
    t, seen = rows["time"], ~np.isnan(rows["z"])
    precision = 1 + t**2 / 1.25 + seen / 4
    return (2 + t * rows["y"] / 1.25 + np.nan_to_num(rows["z"]) / 4) / precision, precision**-0.5


@pytest.mark.parametrize(
    "times", [(1.0, 2.0), pytest.param(np.linspace(0.5, 2, 1000), marks=pytest.mark.slow)]
)
def test_normal_laws_give_the_conditional_normal(times):
    rows = drifting(times, 4000 // len(times))
    run = charsens.fit(spec_from(DRIFT), rows, store=False)
    rows["z"][::3] = np.nan
    found, (mean, spread) = charsens.impute(run, data=rows).columns, exact_speed(rows)
    for name, score in (("v", 0), ("v_low", -1.96), ("v_high", 1.96)):
        assert np.quantile(np.abs(found[name] - mean - score * spread) / spread, 0.95) < 0.25
    assert not found["impossible"].any()


def test_a_kind_has_its_probability_by_bayes_rule():
    text = """
    model.equations.x = "3*big"
    random.big = "bernoulli(w)"
    initial.x = "normal(0, 1)"
    parameters.w = { start = 0.5 }
    """
    generator = np.random.default_rng(0)
    x = generator.normal(3 * (generator.random(4000) < 0.3))
    rows = {"time": np.ones(4000), "x": x}
    found = charsens.impute(charsens.fit(spec_from(text), rows, store=False), data=rows).columns
    big, small = 0.3 * stats.norm.pdf(x, 3), 0.7 * stats.norm.pdf(x)
    assert np.abs(found["big"] - big / (big + small)).max() < 0.06


def test_the_table_keeps_its_rows_and_text_and_marks_what_cannot_be(cli):
    table = pd.DataFrame(drifting(count=200)).sample(frac=1, random_state=0)
    table["name"], table["v"] = ["=1+1", *(f"00{i}" for i in range(399))], "x"
    table.iloc[7, 1] = 500
    table.to_csv("cells.csv", index=False)
    with open("drift.toml", "w") as file:
        file.write(DRIFT + 'features.of = ["y", "z"]')
    cli("fit", "drift.toml", "--data", "cells.csv", "--out", "run")
    found = cli("impute", "run", "-o", "out.csv", "--json").json
    assert found["impossible"] == 1 and "impossible-rows" in codes(found)
    written = pd.read_csv("out.csv", dtype={"name": str})
    assert list(written["name"]) == ["'=1+1", *table["name"][1:]]
    np.testing.assert_allclose(written["y"], table["y"])
    assert list(np.flatnonzero(written["impossible"])) == [7] and np.isnan(written["v"][7])
    assert set(written["v_given"]) == {"x"}
    assert cli("impute", "run", "-o", "out.csv").status == 2


def test_a_censored_row_has_the_law_beyond_its_limit():
    rows = drifting([1.0], 4000)
    del rows["z"]
    run = charsens.fit(spec_from(DRIFT, {"data.censor": {"y": [-99, 3]}}), rows, store=False)
    speeds = charsens.impute(run, data=rows).columns["v"][rows["y"] > 3]
    beyond = stats.truncnorm(1 / 1.5, np.inf).mean() / 1.5
    assert speeds == pytest.approx(2 + beyond, abs=0.06)


@pytest.mark.slow
def test_intervals_hold_only_for_the_cells_own_rows():
    right, wrong = (
        consequences.run_study(consequences.STUDIES[name], range(2))[0]["rate"]
        for name in ("`impute`: a mixture", "Wrong `impute`: each cell is given another's row")
    )
    assert wrong < 0.85 < 0.92 < right < 0.98
