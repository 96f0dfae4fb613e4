"""`compare`. `make decisions` has the same trials at full size."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import charsens
from tests.benchmarks import imperfect
from tests.benchmarks.decisions import (
    AUTO,
    CONTESTS,
    DECAY,
    FLOOR,
    decay_rows,
    fitted,
    shifted_rows,
    winner,
)
from tests.helpers import example, spec_from


def rows_with(floor=0.0, seed=0):
    return decay_rows(np.random.default_rng(seed), floor)


@pytest.mark.parametrize(("name", "outcome"), [("A needless floor", 0), ("A needed floor", 1)])
def test_a_term_wins_only_where_it_is_needed(name, outcome):
    winners = [winner(CONTESTS[name], seed) for seed in range(5)]
    assert winners.count(outcome) >= 4 and 2 not in winners


def test_groups_keep_a_chance_pattern_from_winning():
    grouped, pooled = (contest for contest in CONTESTS.values() if contest.draw is shifted_rows)
    assert (winner(grouped, 24), winner(pooled, 24)) == (0, 2)


@pytest.mark.slow
def test_the_ranking_does_not_depend_on_how_each_was_fitted():
    rows = rows_with(2)
    right = fitted(DECAY, FLOOR, rows)
    renamed = {"observables.y": "x", "data.columns.y": "x", "features.of": ["y"]}
    others = [AUTO, {"features.order": 3, "fit.weights": "identity"}, renamed]
    behind = [charsens.compare(fitted(DECAY, own, rows), right)["ranking"][1] for own in others]
    assert all(own["beaten"] and own["parameters"] == 3 for own in behind)
    assert np.ptp([own["difference"] for own in behind]) < 0.1 * behind[0]["se"]


def test_a_condition_that_one_model_ignores_counts_against_it():
    rows = rows_with()
    rows["well"] = np.where(np.arange(400) % 2, "a", "b")
    rows["x"] = rows["x"] * np.where(rows["well"] == "a", 1.4, 1)
    runs = [fitted(DECAY, own, rows) for own in ({}, {"parameters.m.by": "well"})]
    assert charsens.compare(runs, data=rows)["best"].endswith("(2)")


def test_runs_are_compared_after_their_file_has_gone(cli):
    pd.DataFrame(rows_with(2)).to_csv("rows.csv", index=False)
    for name, changes in (("simple", {}), ("floor", FLOOR)):
        charsens.fit(spec_from(DECAY, changes), "rows.csv", out=name)
    before = cli("compare", "simple", "floor", "--json").json
    Path("rows.csv").unlink()
    assert cli("compare", "simple", "floor").out.startswith("The data prefer floor:")
    after = charsens.compare("floor", "simple")
    assert [own["score"] for own in after["ranking"]] == pytest.approx(
        [own["score"] for own in before["ranking"]], 0.01
    )


def test_rows_that_only_one_run_set_aside_are_asked_for_again():
    rows = imperfect.with_debris(np.random.default_rng(0), 300)
    cleaned, whole = (
        fitted(imperfect.LOG_DECAY, {"fit.discrepancy": own}, rows) for own in ("auto", "none")
    )
    with pytest.raises(charsens.InputError, match="needed again"):
        charsens.compare(cleaned, whole)
    assert charsens.compare(cleaned, whole, data=rows)["best"] is None
    assert charsens.compare(cleaned, cleaned)["best"] is None


def test_the_same_values_under_other_conditions_are_refused():
    rows, dose = rows_with(), np.arange(400) % 2 + 1.0
    first, *others = (
        fitted(DECAY, {"data.conditions": ["dose"]}, rows | {"dose": own})
        for own in (dose, dose[::-1], 10 * dose)
    )
    assert charsens.compare(first, first)["best"] is None
    for other in others:
        with pytest.raises(charsens.InputError, match="differ in the condition dose"):
            charsens.compare(first, other)


def test_other_data_are_refused():
    rows = rows_with()
    first, changed = fitted(DECAY, {}, rows), rows | {"x": np.append(rows["x"][:-1], 2.0)}
    for other in (changed, {name: column[1:] for name, column in rows.items()}):
        with pytest.raises(charsens.InputError, match="different data"):
            charsens.compare(first, fitted(DECAY, {}, other))
    with pytest.raises(charsens.InputError, match="two fits"):
        charsens.compare(first)
    with pytest.raises(charsens.InputError, match="synthetic"):
        charsens.compare(first, charsens.fit(example("gompertz", {"fit": {}}), store=False))
