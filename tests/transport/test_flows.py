"""Flows from the draft to the report."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import charsens
from charsens.results.baselines import baseline_warnings
from charsens.results.flow import Forecast
from charsens.results.scores import Baselines
from charsens.studies.recording import Interrupted
from tests.clouds import FLOW, OU, OU_TRUTH, relaxing, table, turning
from tests.helpers import codes

QUICK = {"model.hidden": [], "flow.sees_time": False, "fit.iterations": 500, "fit.hold_out": [2]}


def quick(data, changes=None, **options):
    options = options if "out" in options else options | {"store": False}
    return charsens.fit(charsens.load(FLOW, QUICK | (changes or {})), data, **options)


@pytest.fixture(scope="module")
def turned(tmp_path_factory):
    return quick(turning(0, 200, range(4)), out=tmp_path_factory.mktemp("flow") / "run")


def test_a_flow_follows_an_arc_where_straight_lines_cut_it(turned):
    (found,) = turned.summary()["held_out"]
    assert found["w1"] < 0.4 * found["w1_lines"] and not turned.summary()["warnings"]
    rows = pd.DataFrame(charsens.simulate(turned, 1500, times=[2]).columns)
    assert len(rows) == 1500 and rows[["x0", "x1"]].mean().tolist() == pytest.approx(
        [0, 4], abs=0.3
    )


def test_nothing_depends_on_the_held_out_rows_or_on_the_threads(turned):
    data = turning(0, 200, range(4))
    data.loc[data.time == 2, "x0"] += 50
    other = quick(data, threads=1)
    assert np.array_equal(other.record["point"], turned.record["point"])
    assert other.summary()["trials"] == turned.summary()["trials"]


def test_score_shows_both_baselines_and_says_when_they_win(turned, cli):
    (own,) = charsens.score(turned)["snapshots"]
    assert own["held_out"] and own["w1_floor"] < own["w1"] < own["w1_lines"] < own["w1_nearest"]
    straight = turning(1, 100, [1, 3]).groupby("time")[["x0", "x1"]]
    table({2: sum(part.to_numpy() for _, part in straight) / 2}).to_csv("chord.csv", index=False)
    shown = cli("score", turned.folder, "--data", "chord.csv")
    assert "nearest" in shown.out and "does not beat straight lines" in shown.err


def test_the_verdict_owns_to_a_loss_and_to_the_doubt_about_paths(cli):
    generator = np.random.default_rng(0)
    # The held-out snapshot is a copy of its neighbour.
    clouds = {
        t: generator.normal([shift, 0], 1, (60, 2)) for t, shift in {0: 0, 2: 6, 2.5: 6}.items()
    }
    run = quick(table(clouds), out="run")
    assert codes(run.summary()) == ["no-better-than-baseline"]
    shown = cli("show", "run").out
    assert "does not beat copying the nearest snapshot" in shown and "single paths" in shown
    assert "no-better-than-baseline" in [
        w["code"] for w in charsens.simulate(run, times=[1]).warnings
    ]


def test_measured_cells_are_followed_to_their_fates(turned, cli):
    cells = table({1: [[0.0, 0.0], [np.nan, 1.0], [2.5, 2.5], [3.0, 3.0]]})
    cells.to_csv("cells.csv", index=False)
    options = ("--follow", "--data", "cells.csv", "--times", "1,3", "--samples", 6)
    assert "paths-not-determined" in cli("simulate", turned.folder, "-o", "fates.csv", *options).err
    first, last = (part for _, part in pd.read_csv("fates.csv").groupby("time"))
    assert first.start_row.tolist() == last.start_row.tolist() == [0, 0, 2, 2, 3, 3]
    np.testing.assert_allclose(
        first[["x0", "x1"]], cells.loc[first.start_row, ["x0", "x1"]], atol=1e-9
    )
    np.testing.assert_allclose(last[["x0", "x1"]][-2:], [[-3, 3]] * 2, atol=0.6)


@pytest.mark.parametrize(("time", "code"), [(1, "measured-rows"), (3.5, "extrapolated")])
def test_a_sample_says_what_it_is(turned, time, code):
    assert [own["code"] for own in charsens.simulate(turned, 5, times=[time]).warnings] == [code]


def test_an_interrupted_flow_goes_on_from_its_own_rows_to_the_same_end(turned):
    def stop(stage, *_):
        if stage.startswith("training"):
            raise KeyboardInterrupt

    with pytest.raises(Interrupted):
        quick(turning(0, 200, range(4)), out="run", progress=stop)
    with pytest.raises(charsens.InputError, match="no field yet"):
        charsens.simulate("run")
    assert np.array_equal(charsens.resume("run").record["point"], turned.record["point"])


@pytest.mark.slow
def test_growth_is_learned_where_the_sizes_show_it():
    """Two kinds stand still, and one of them doubles in each unit of time."""
    generator, times = np.random.default_rng(0), range(4)

    def at(time):
        growing = generator.random((400, 1)) < 2**time / (2**time + 3)
        return generator.normal(np.where(growing, [3, 0], [-3, 0]), 0.5)

    data, sizes = table({t: at(t) for t in times}), [2.0**t + 3 for t in times]
    run = quick(data, {"flow.sizes": sizes, "model.hidden": [8], "fit.iterations": 300})
    fates = pd.DataFrame(charsens.simulate(run, 400, times=[0, 3], follow=True).columns)
    first, last = (part.reset_index() for _, part in fates.groupby("time"))
    assert (np.sign(first.x0) == np.sign(last.x0)).mean() > 0.97
    assert last.descendants.groupby(first.x0 > 0).mean().tolist() == pytest.approx([1, 8], rel=0.25)
    between = charsens.simulate(run, 2000, times=[2]).columns["x0"]
    assert (between > 0).mean() == pytest.approx(4 / 7, abs=0.06) and (
        abs(between) < 1
    ).mean() < 0.06


@pytest.mark.slow
def test_with_no_option_it_finds_a_law_that_is_the_same_at_all_times(cli):
    turning(3, 400, range(6), states=12, noise=0.1).to_csv("cells.csv", index=False)
    cli("new", "flow", "--data", "cells.csv", "--flow")
    found = json.loads(cli("fit", "flow.toml", "--set", "fit.hold_out=[1]", "--json").out)
    assert not found["learned"]["form"]["sees_time"]
    assert found["held_out"][0]["w1"] < 0.5 * found["held_out"][0]["w1_lines"]


@pytest.mark.slow
@pytest.mark.parametrize("states", [1, 2, 3])
def test_the_figures_and_the_page_keep_users_text_as_text(states):
    names = ["<b>$x$", "x1", "x2"][:states]
    data = turning(0, 40, range(4), states=3).rename(columns={"x0": names[0]})
    run = quick(data, {"model.states": names, "flow.sizes": [1, 2, 3, 4]}, out="run")
    assert [own.stem for own in charsens.plot(run)] == ["clouds", "field", "paths", "training"]
    page = Path(charsens.report(run)["file"]).read_text()
    assert "&lt;b&gt;$x$" in page and "<b>$x$" not in page


def test_a_draft_takes_every_measured_column_and_no_other(cli):
    data = turning(0, 30, range(3), states=6).rename(columns={"time": "day"})
    data = data.assign(cell_id=range(90), leiden=np.arange(90) % 4 * 2, donor=["a", "b"] * 45)
    data.to_csv("cells.csv", index=False)
    assert "differ in 'leiden'" in cli("new", "flow", "--data", "cells.csv", "--flow").out
    document = charsens.load("flow.toml").document
    assert document.model.states == [f"x{i}" for i in range(6)]
    assert (document.data.time, document.data.group) == ("day", "donor")


@pytest.mark.parametrize(
    ("options", "first", "count"), [((), "X_pca_1", 50), (("--sheet", "X_umap"), "X_umap_1", 2)]
)
def test_a_draft_from_anndata_takes_its_components(cli, options, first, count):
    generator = np.random.default_rng(0)
    with h5py.File("cells.h5ad", "w") as file:
        file["X"] = generator.random((40, 300))
        file["obsm/X_umap"], file["obsm/X_pca"] = (
            generator.random((40, 2)),
            generator.random((40, 60)),
        )
        file["obs/day"], file["obs/n_genes"] = np.repeat([0.0, 2.0], 20), generator.random(40)
        for frame, size in (("obs", 40), ("var", 300)):
            file[f"{frame}/_index"] = [f"{frame}{i}".encode() for i in range(size)]
            file[frame].attrs["_index"] = "_index"
        file["obs"].attrs["column-order"] = ["day", "n_genes"]
    cli("new", "flow", "--data", "cells.h5ad", "--flow", *options)
    spec = charsens.load("flow.toml", {"model.hidden": [], "fit.iterations": 2})
    summary = charsens.fit(spec, store=False).summary()
    assert (summary["states"][0], len(summary["states"])) == (first, count)
    assert "not-tested" in codes(summary)


@pytest.mark.parametrize(
    ("spec", "changes", "words"),
    [
        (FLOW, {"fit.bootstrap": 20}, 'fit.bootstrap cannot be combined with builtin = "flow"'),
        (FLOW, {"data.conditions": ["dose"]}, "Fit each condition alone"),
        (FLOW, {"initial.x0": "1"}, "initial cannot be combined"),
        (FLOW, {"model.states": ["x0", "x0"]}, "'x0' twice"),
        (FLOW, {"model.states": ["x0", "y"]}, "no column for y"),
        (FLOW, {"model.builtin": "Flow"}, "not 'Flow'"),
        (FLOW, {"data.derive.x1": "step(x1 + 99)"}, "x1 has the same value in every row"),
        (FLOW, {"flow.sizes": [1, 2]}, "flow.sizes has 2 numbers, and the data have 3 times"),
        (FLOW, {"fit.hold_out": [0]}, "t = 0 cannot be held out"),
        (FLOW, {"fit.hold_out": [1, 2]}, "two times or more"),
        (FLOW, {"data.where": "time < 2 or x1 > 4.9"}, "needs 10 complete rows"),
        (OU, {"fit.loss": "moments", "flow.steps": 3}, r"\[flow\] belongs to"),
        (OU, {"observables.y": "x0"}, "Every state must be a measured column"),
        (OU, {"model.noise.x0": "s*x0"}, "one constant noise"),
        (OU, {"model.equations.x0": "a - k*step(t - 1)"}, "An equation that jumps"),
        (OU, {"parameters.k.prior": "lognormal(0, 1)"}, "parameters.k.prior cannot be combined"),
    ],
)
def test_what_a_flow_cannot_do_is_refused_by_name(spec, changes, words):
    with pytest.raises(charsens.InputError, match=words):
        charsens.fit(charsens.load(spec, changes), turning(0, 30, range(3)))
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "command", ["identify", "predict", "sample", "impute", "validate", "design"]
)
def test_the_other_commands_name_those_that_take_a_flow(turned, command):
    source = charsens.load(FLOW) if command == "validate" else turned
    options = {"design": {"times": [1, 2], "choose": 1, "cells": 10}}.get(command, {})
    with pytest.raises(charsens.InputError, match="simulate, score, plot"):
        getattr(charsens, command)(source, **options)


def test_equations_are_fitted_from_a_start_whose_law_is_not_known():
    run = charsens.fit(OU, relaxing(0, 300), out="run")
    summary = run.summary()
    for name, truth in OU_TRUTH.items():
        own = summary["parameters"][name]
        assert abs(own["estimate"] - truth) < 3 * own["se"] < 0.5 * truth
    assert not summary["warnings"]
    later = pd.DataFrame(charsens.simulate("run", 4000, times=[2]).columns)
    expected = relaxing(1, 20_000, [2])
    for column in ("x0", "x1"):
        np.testing.assert_allclose(
            *(own[column].quantile([0.2, 0.8]) for own in (later, expected)), atol=0.25
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "code", "lacking"),
    [
        ({"model.equations.x1": "-k*x1"}, "poor-fit", set()),
        (
            {"model.equations.x0": "a*b - k*x0", "parameters.b.start": 2.0},
            "unidentifiable",
            {"a", "b"},
        ),
        ({"parameters.k.max": 0.7}, "at-bound", {"k"}),
    ],
)
def test_equations_that_are_wrong_or_leave_a_parameter_open_say_so(changes, code, lacking):
    summary = charsens.fit(charsens.load(OU, changes), relaxing(0, 300), store=False).summary()
    assert code in codes(summary)
    assert {name for name, own in summary["parameters"].items() if not own["se"]} >= lacking


def test_incomplete_rows_are_left_out_aloud_and_an_empty_column_is_named():
    data = turning(0, 30, range(4))
    data.loc[:4, "x1"] = np.nan
    assert "5 rows lack" in quick(data, {"fit.iterations": 2}).summary()["warnings"][0]["message"]
    data.loc[data.time == 1, "x1"] = np.nan
    with pytest.raises(charsens.InputError, match="x1 has no value at t = 1"):
        quick(data)


def test_a_wild_row_is_set_aside_and_named():
    data = turning(0, 100, range(4))
    data.loc[150, "x0"] = 1e6
    run = quick(data, {"fit.iterations": 200})
    assert "x0 = 1e+06 at t = 1" in run.summary()["warnings"][0]["message"]
    assert np.abs(charsens.simulate(run, times=[1.5]).columns["x0"]).max() < 10


def test_a_noise_level_that_starts_at_0_never_ends_below_it():
    changes = {"parameters.s.start": 0.0, "fit.iterations": 4}
    for seed in range(3):
        run = charsens.fit(charsens.load(OU, changes), relaxing(seed, 60), store=False)
        assert run.summary()["parameters"]["s"]["estimate"] >= 0


def test_a_forecast_that_diverges_loses_to_the_baselines():
    good, lost = (Forecast(1.0, w1, Baselines(1.0, 0.9)) for w1 in (0.1, np.inf))
    assert baseline_warnings([good], "the flow", "the snapshots") == []
    (warning,) = baseline_warnings([good, lost], "the flow", "the snapshots")
    assert "paths diverge" in warning.message
