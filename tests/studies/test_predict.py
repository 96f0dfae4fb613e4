import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import charsens
from tests.benchmarks import consequences, imperfect
from tests.helpers import ROOT, codes, spec_from
from tests.inference import lines


def by_statistic(found):
    return {row["statistic"]: row for row in found["predictions"]}


@pytest.mark.parametrize("posterior", [False, True])
def test_a_line_has_the_band_of_least_squares(posterior):
    found = by_statistic(charsens.predict(lines.fit(), [8], posterior=posterior))
    (estimate, covariance), weights = lines.least_squares(lines.rows()), np.array([1, 8])
    centre, error = weights @ estimate, np.sqrt(weights @ covariance @ weights)
    for name, shift in {"mean": 0, "q0.05": stats.norm.ppf(0.05), "q0.5": 0}.items():
        expected = centre + shift + 1.96 * error * np.array([-1, 1])
        assert found[name]["interval"] == pytest.approx(expected, abs=0.25 * error)
    assert found["sd"]["interval"] == pytest.approx([1, 1], abs=0.005)


@pytest.mark.parametrize(
    "model", [imperfect.FEW_ROWS, imperfect.LOG_DECAY], ids=["moments", "auto"]
)
def test_a_far_spread_from_five_rows_in_a_snapshot_reaches_as_high_as_regression_says(model):
    """ln sd = m − k t + s²/2 + ½ ln(exp(s²) − 1), and a line's error is independent of s."""
    rows = imperfect.tubes(np.random.default_rng([31, 9001]), 5, 0, imperfect.TIMES[:5])
    line, covariance = np.polyfit(rows["time"], np.log(rows["x"]), 1, cov=True)
    variance = np.var(np.log(rows["x"]) - np.polyval(line, rows["time"]), ddof=2)
    by_spread = variance * (1 - 1 / np.expm1(-variance)) / np.sqrt(2 * 23)
    error = np.sqrt(np.array([6, 1]) @ covariance @ [6, 1] + by_spread**2)
    run = charsens.fit(spec_from(model), rows, store=False)
    (found,) = charsens.predict(run, [6], statistics=["sd"])["predictions"]
    reach = np.log(found["interval"][1] / found["estimate"])
    assert reach == pytest.approx(stats.t.ppf(0.975, 23) * error, rel=0.1)


def test_what_the_data_determine_is_predicted_though_no_parameter_is():
    changes = lines.PRODUCT | {"model.equations.z": "b", "initial.z": 0, "features.of": ["x"]}
    found = charsens.predict(lines.fit(changes), [8], hidden=True, statistics=["mean"])
    seen, hidden = found["predictions"]
    assert seen["interval"][0] < 6 < seen["interval"][1] < seen["interval"][0] + 0.7
    assert (hidden["quantity"], hidden["interval"]) == ("z", None)
    assert codes(found) == ["unidentifiable"]


def test_optima_that_disagree_at_a_new_dose_widen_its_interval():
    changes = lines.TWO_OPTIMA | {
        "model.equations.x": "(b - 3)^2 + dose*b",
        "data.conditions": ["dose"],
    }
    data = lines.rows() | {"dose": np.zeros(1600)}
    found = charsens.predict(
        lines.fit(changes, data), [1], conditions={"dose": [0, 1]}, statistics=["mean"]
    )
    tried, new = (row["interval"] for row in found["predictions"])
    assert np.ptp(tried) < 0.2
    assert new[0] < 5.5 - np.sqrt(0.5) and 5.5 + np.sqrt(0.5) < new[1]


def test_the_command_prints_and_draws(cli):
    lines.fit(out="run")
    outcome = cli("predict", "run", "--times", "1,8", "--statistics", "q0.25", "--figure", "p.png")
    assert outcome.status == 0 and "q0.25" in outcome.out
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    for option, value in (("--statistics", "q2"), ("--times", "-1"), ("--condition", "dose=1")):
        outcome = cli("predict", "run", option, value)
        assert outcome.status == 2 and "Traceback" not in outcome.err


@pytest.mark.parametrize("run", ["v0_1/runs/resumed", "v0_2/runs/mixture", "v0_2/runs/sde"])
def test_a_run_of_an_earlier_release_predicts(run):
    folder = shutil.copytree(ROOT / "tests/releases" / run, "run")
    for row in charsens.predict(folder, statistics=["mean"])["predictions"]:
        assert row["interval"][0] <= row["estimate"] <= row["interval"][1]


@pytest.mark.slow
def test_intervals_hold_under_tubes_that_differ_only_if_those_are_allowed_for():
    right, wrong = (
        consequences.run_study(consequences.STUDIES[name], range(16))[0]["mean"]
        for name in (
            "`predict`: tubes that differ by 5%",
            "Wrong `predict`: tubes that differ, with no discrepancy",
        )
    )
    assert wrong < 0.6 < 0.8 < right
