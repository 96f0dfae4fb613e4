"""The promises to users of the second release.

Its folder was made by it, and is never made again.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import charsens
from charsens.compiler.jit import register_doubles
from tests.helpers import PROBLEMS
from tests.releases.examples import DATA, fit_example, outcome
from tests.releases.keys import keys
from tests.releases.surface import surface

SECOND = Path(__file__).with_name("v0_2")
ENDS, EXAMPLES = (
    json.loads((SECOND / f"{name}.json").read_text()) for name in ("ends", "examples")
)
ROWS = runpy.run_path(SECOND / "data.py")["ROWS"]
# These name wild rows, or take intervals from profiles. Each is listed with those that are as
# before.
REVISED = {
    "cd8": [],
    "ngf": [],
    "tumour": ["u_star"],
    "internalisation": ["lambda", "p"],
}
ADDED_OR_CURED = {"outliers", "poorly-determined", "selected"}


def stored(name):
    return charsens.open_run(shutil.copytree(SECOND / "runs" / name, name))


def assert_as_frozen(now, then):
    assert now["loss"] == pytest.approx(then["loss"], rel=0.5, abs=1e-3)
    for name, interval in then["intervals"].items():
        assert interval is None or interval[0] <= now["estimates"][name] <= interval[1]


def assert_within_solver_error(now, then):
    """For vectors of the release's width. In others, particles share their steps differently."""
    assert (now["status"], now["warnings"]) == (then["status"], then["warnings"])
    for name, interval in then["intervals"].items():
        if interval:
            slack = 0.02 * np.ptp(interval)
            assert now["intervals"][name] == pytest.approx(interval, abs=slack)
            assert now["estimates"][name] == pytest.approx(then["estimates"][name], abs=slack)


@pytest.mark.slow
def test_a_users_script_still_runs():
    assert runpy.run_path(SECOND / "script.py")["ranking"]["best"] == "run"


def test_every_flag_and_field_is_still_there():
    now, then = surface(), json.loads((SECOND / "surface.json").read_text())
    assert {key: lost for key in then if (lost := set(then[key]) - now[key])} == {}


def test_every_stored_key_is_still_there():
    assert set(json.loads((SECOND / "keys.json").read_text())) - keys() == set()


@pytest.mark.parametrize("name", ENDS)
def test_a_stored_run_opens_whole(name, cli):
    summary = json.loads(stored(name).record["summary"])
    assert cli("show", name, "--json").json == summary | {"run": name}
    assert f"Run: {name}" in cli("show", name, "--details").out


@pytest.mark.parametrize("name", ["mixture", "sde"])
def test_a_stored_fit_is_plotted_and_predicts(name):
    run, rows = stored(name), ROWS[name]()
    assert len(charsens.plot(run)) >= 8
    last = rows["time"] == rows["time"].max()
    drawn = charsens.simulate(run, 4000, times=[rows["time"].max()]).columns["x"]
    np.testing.assert_allclose(drawn.mean(), rows["x"][last].mean(), rtol=0.05)


@pytest.mark.parametrize("name", [name for name in ENDS if name.startswith("cut_")])
def test_an_interrupted_fit_ends_where_its_release_would_have(name):
    assert stored(name).summary()["status"] == "interrupted"
    assert_as_frozen(outcome(charsens.resume(name, data=ROWS[name]()).summary()), ENDS[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_gives_what_it_gave(name, request):
    data_sets = request.getfixturevalue("shared") / "data" if name in DATA else None
    now = fit_example(PROBLEMS / f"{name}.toml", data_sets, {"fit.discrepancy": "none"})
    then = EXAMPLES[name]
    if name in REVISED:
        now, then = (
            own | {"warnings": set(own["warnings"]) - ADDED_OR_CURED} for own in (now, then)
        )
        then["intervals"] = {key: then["intervals"][key] for key in REVISED[name]}
    assert_as_frozen(now, then)
    if register_doubles() == 8:
        assert_within_solver_error(now, then)
        if name not in DATA and not name.startswith("neural"):
            assert now["estimates"] == pytest.approx(then["estimates"], rel=2e-3)
