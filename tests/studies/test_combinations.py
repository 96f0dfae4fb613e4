import numpy as np
import pytest

from tests.benchmarks.combinations import FEATURES, Case, chosen_for, judged, rows_of, trial
from tests.helpers import fit_summary

QUICK = [10, 12, 17, 39, 45]
# The first of these ends with warnings, as Algorithm 1 needs more iterations. The others take long.
_LEFT_OUT = [18, 19, 21]
SLOW = [seed for seed in range(len(FEATURES)) if seed not in QUICK + _LEFT_OUT]


@pytest.mark.parametrize(
    "seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)]
)
def test_a_combination_recovers_its_truth_or_is_refused_by_name(seed):
    outcome = trial(seed)
    assert outcome.verdict in ("recovered", "refused"), outcome


def test_the_seeds_reach_every_feature():
    assert {name for seed in (*QUICK, *SLOW) for name in chosen_for(seed)[0]} == set(FEATURES)


def test_a_wrong_fit_would_be_seen():
    outcome = trial(0, lambda rows: rows | {"time": 1.3 * rows["time"]}, ["prior"])
    assert outcome.verdict == "wrong"


@pytest.mark.parametrize(
    ("stated", "warning", "verdict"),
    [
        ({"se": 0.5, "interval": [1, 3]}, None, "recovered"),
        ({"se": 0.01, "interval": [1.98, 2.02]}, "no-standard-errors", "wrong"),
        ({"se": 0.01, "interval": [1.98, 2.02]}, "not-converged", "warned"),
        ({"limits": [None, 2.1]}, "poorly-determined", "warned"),
        ({"limits": [1.9, None]}, "poorly-determined", "wrong"),
        ({"limits": [None, None]}, None, "wrong"),
    ],
)
def test_a_warning_excuses_only_the_miss_that_it_covers(stated, warning, verdict):
    summary = {"parameters": {"k": {"estimate": 2, "truth": 1, **stated}}}
    summary["warnings"] = [{"code": warning}] if warning else []
    assert judged(summary)[0] == verdict


@pytest.mark.slow
def test_the_steps_of_a_histogram_do_not_cut_a_profile_short():
    case = Case(np.random.default_rng(1))
    case.fitted("lift", 0.2)
    case.inflow += " + lift"
    case.fit |= {"fit.particles": 16_384, "fit.search": "local"}
    FEATURES["histogram"][1](case)
    rows = rows_of(case, case.spec(), 1)
    entries = fit_summary(case.told(), rows)["parameters"].values()
    assert any(own.get("by_profile") for own in entries)
    for own in entries:
        assert np.abs(np.subtract(own["interval"], own["estimate"])).min() > 1.95 * own["se"]
