"""Runs survive kills, full disks, moves and each other."""

import errno
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import charsens
from charsens import InputError
from charsens.runtime import cache
from charsens.store import runs
from charsens.studies.recording import Interrupted
from tests.benchmarks.coverage import DECAY, decay_rows
from tests.helpers import PROBLEMS, command, estimates, example, spec_from

GOMPERTZ = PROBLEMS / "gompertz.toml"
ENDLESS = ("fit", GOMPERTZ, "--set", "fit.iterations=1e9", "--threads", 1, "--out", "run")


def started(*arguments, **environment):
    variables = os.environ | {"CHARSENS_CHECKPOINT_SECONDS": "0", **environment}
    return subprocess.Popen(
        command(*arguments),
        env=variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def iterations(folder="run"):
    return (
        charsens.open_run(folder, only=("summary",)).summary()["iterations"]
        if Path(folder, "run.h5").exists()
        else 0
    )


def wait_until(condition, process, pause=0.02):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(pause)


def assert_same(run, other):
    for key, column in other.record["history"].items():
        np.testing.assert_array_equal(run.record["history"][key], column)
    assert run.summary() | {"run": None} == other.summary() | {"run": None}


@pytest.fixture
def measured():
    pd.DataFrame(decay_rows(np.random.default_rng(0))).to_csv("rows.csv", index=False)
    return spec_from(DECAY, {"data.file": "rows.csv", "fit.particles": 1024})


@pytest.mark.slow
def test_a_fit_killed_again_and_again_ends_with_the_same_bits():
    generator, torn, total = np.random.default_rng(0), 0, 150_000
    changes = {
        "fit.iterations": total,
        "fit.sensitivity": "pathwise",
        "fit.average": 100,
        "solver.dt": 0.2,
    }
    settings = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    for attempt in range(12):
        before = iterations()
        with started(
            *(("resume", "run") if attempt else ("fit", GOMPERTZ, *settings, "--out", "run")),
            "--threads",
            1,
        ) as process:
            wait_until(lambda before=before: iterations() > before, process)
            if attempt % 2:
                wait_until(lambda: any(Path("run").glob(".*.part")), process, pause=0)
            else:
                time.sleep(generator.uniform(0, 0.2))
            process.kill()
        torn += any(Path("run").glob(".*.part"))
        assert charsens.open_run("run").summary()["status"] == "interrupted"
        if iterations() > 0.8 * total:
            break
    assert torn > 0 and attempt >= 4
    assert_same(charsens.resume("run"), charsens.fit(example("gompertz", changes), store=False))
    assert not any(Path("run").glob(".*.part"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_running_fit_can_be_read_but_not_written_and_a_signal_saves_it(cli, number):
    with started(*ENDLESS) as process:
        try:
            wait_until(lambda: iterations() > 100, process)
            assert cli("runs", ".", "--json").json["runs"][0]["status"] == "running"
            assert cli("plot", "run").out.split() == ["run/convergence.png", "run/parameters.png"]
            for arguments in (("resume", "run"), ENDLESS):
                assert "being written by another process" in cli(*arguments).err
            process.send_signal(number)
            assert "charsens resume run" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert json.loads(charsens.open_run("run").record["summary"])["status"] == "interrupted"


def interrupted_at_every_stage(begin):
    """Ctrl-C at the first report of progress, again and again until the run ends."""

    def interrupt(*_):
        raise KeyboardInterrupt

    job, stops = lambda: begin(interrupt), 0
    while True:
        try:
            return job(), stops
        except Interrupted:
            job, stops = lambda: charsens.resume("run", progress=interrupt), stops + 1


@pytest.mark.parametrize(
    "fit",
    [
        {"starts": 3, "bootstrap": 10},
        {"method": "adam", "iterations": 4, "average": 3},
        {"method": "shampoo", "iterations": 4, "starts": 2},
    ],
)
@pytest.mark.slow
def test_every_method_resumes_from_every_state(measured, fit, monkeypatch):
    from charsens.search import optimisers

    monkeypatch.setattr(optimisers.advance, "__defaults__", (0.0,))
    spec = measured.changed({f"fit.{key}": value for key, value in fit.items()})
    run, stops = interrupted_at_every_stage(
        lambda progress: charsens.fit(spec, out="run", progress=progress)
    )
    assert stops > 8
    assert_same(run, charsens.fit(spec, store=False))


def test_a_finished_run_can_be_extended(cli):
    for name, changes in (
        ("gompertz", {"fit.average": 70}),
        ("neural_scalar", {"model.hidden": [4], "fit.average": 70}),
    ):
        charsens.fit(example(name, changes | {"fit.iterations": 100}), out=name)
        assert (
            cli("resume", name, "--set", "fit.iterations=140", "--json").json["iterations"] == 140
        )
        assert_same(
            charsens.open_run(name),
            charsens.fit(example(name, changes | {"fit.iterations": 140}), store=False),
        )
    for setting in ("fit.iterations=5", "fit.seed=1"):
        assert cli("resume", "gompertz", "--set", setting).status == 2


def test_a_gauss_newton_fit_that_ran_out_of_iterations_goes_on():
    assert (
        charsens.fit(example("linear", {"fit": {"iterations": 2}}), out="run").summary()["status"]
        == "not-converged"
    )
    assert_same(
        charsens.resume("run", {"fit.iterations": 200}),
        charsens.fit(example("linear", {"fit": {}}), store=False),
    )


@pytest.mark.slow
def test_a_sweep_resumes_and_skips_finished_fits():
    def interrupt(stage, done, *_):
        if done == 2:
            raise KeyboardInterrupt

    spec, vary = example("gompertz", {"fit.iterations": 300}), {"fit.particles": [16, 64, 128]}
    with pytest.raises(Interrupted):
        charsens.sweep(spec, vary, 3, out="run", progress=interrupt)
    written = Path("run/fits/0001/run.h5").stat().st_mtime_ns
    assert (
        charsens.resume("run").summary()["rows"] == charsens.sweep(spec, vary, 3).summary()["rows"]
    )
    assert Path("run/fits/0001/run.h5").stat().st_mtime_ns == written
    assert {
        row["iterations"]
        for row in charsens.resume("run", {"fit.iterations": 310}).summary()["rows"]
    } == {310}


def test_resume_notices_changed_data(measured, cli):
    charsens.fit(measured, out="run")
    shutil.copy("rows.csv", "moved.csv")
    Path("rows.csv").write_text(Path("rows.csv").read_text() + "1,1\n")
    for settings in ((), ("--set", "fit.bootstrap=10")):
        outcome = cli("resume", "run", *settings)
        assert (outcome.status, "the data have changed" in outcome.err) == (2, True)
    assert (
        cli("resume", "run", "--set", "fit.bootstrap=10", "--data", "moved.csv", "--json").json[
            "bootstrap"
        ]["resamples"]
        == 10
    )


def test_a_moved_run_needs_none_of_its_files(measured, cli):
    summary = charsens.fit(measured, out="run").summary()
    Path("elsewhere").mkdir()
    Path("run/run.h5").rename("elsewhere/run.h5")
    Path("rows.csv").unlink()
    assert cli("show", "elsewhere", "--json").json == summary | {"run": "elsewhere"}
    for arguments in (("plot",), ("identify",), ("simulate", "-o", "x.npy"), ("resume",)):
        assert cli(*arguments, "elsewhere").status == 0


def test_out_never_overwrites_a_run(cli):
    cli("fit", GOMPERTZ, "--set", "fit={}", "--out", "run")
    before = Path("run/run.h5").read_bytes()
    for arguments in (("fit", GOMPERTZ), ("validate",), ("sweep", GOMPERTZ)):
        assert cli(*arguments, "--out", "run").status == 2
    assert Path("run/run.h5").read_bytes() == before


def test_a_full_disk_leaves_the_last_checkpoint_whole(cli, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    charsens.fit(example("gompertz", {"fit.iterations": 10}), out="run")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        outcome = cli("resume", "run", "--set", "fit.iterations=20")
    assert (outcome.status, "No space left" in outcome.err, iterations()) == (1, True, 10)
    assert not any(Path("run").glob(".*.part"))


def test_a_damaged_or_newer_run_is_refused_clearly(cli):
    whole = charsens.fit(example("gompertz", {"fit.iterations": 10}), out="run")
    content, generator = Path("run/run.h5").read_bytes(), np.random.default_rng(0)
    for position in generator.integers(len(content), size=40):
        Path("run/run.h5").write_bytes(
            content[:position] + bytes([content[position] ^ 16]) + content[position + 1 :]
        )
        try:
            assert_same(charsens.open_run("run"), whole)
        except InputError as error:
            assert "damaged" in str(error)
    Path("run/run.h5").write_bytes(content[:5000])
    assert [cli(name, "run").status for name in ("show", "plot", "resume")] == [2, 2, 2]
    assert "unreadable" in cli("runs", ".").out
    Path("run/run.h5").write_bytes(content)
    with h5py.File("run/run.h5", "r+") as file:
        file.attrs["format_version"] = runs.FORMAT_VERSION + 1
    assert "Upgrade charsens" in cli("show", "run").err


@pytest.mark.slow
def test_runs_that_start_together_on_a_damaged_cache_agree_and_do_not_collide():
    expected = estimates(charsens.fit(example("starter"), store=False).summary())
    shutil.copytree(cache.folder(), "cache", ignore=shutil.ignore_patterns("*.part"))
    for index, entry in enumerate(
        entry for entry in Path("cache").iterdir() if b"OBSERVE" in entry.read_bytes()
    ):
        entry.write_bytes(entry.read_bytes()[:900] if index % 2 else entry.read_bytes()[::-1])
    processes = [
        started("fit", PROBLEMS / "starter.toml", "--json", "--threads", 1, CHARSENS_CACHE="cache")
        for _ in range(3)
    ]
    outputs = [process.communicate() for process in processes]
    summaries = [json.loads(out) for out, _ in outputs]
    assert len({summary["run"] for summary in summaries}) == 3
    assert any("Compiling" in err for _, err in outputs)
    np.testing.assert_array_equal([estimates(summary) for summary in summaries], [expected] * 3)


def test_an_unwritable_cache_only_costs_time(monkeypatch, caplog):
    Path("file").touch()
    monkeypatch.setenv("CHARSENS_CACHE", "file/cache")
    summary = charsens.fit(
        example("gompertz", {"fit": {}, "features.expressions": ["w", "w^3"]}), store=False
    ).summary()
    assert summary["parameter_error"] < 1e-3
    assert "CHARSENS_CACHE" in caplog.text


@pytest.mark.slow
def test_a_kernel_that_was_compiled_against_cached_ones_loads_alone():
    """The second process builds the descent on the first one's solver, and the third loads nothing
    before it.
    """
    for arguments in (
        ("fit", GOMPERTZ, "--set", "fit={}"),
        ("fit", GOMPERTZ, "--set", "fit.iterations=5", "--out", "run"),
        ("resume", "run", "--set", "fit.iterations=10"),
    ):
        with started(*arguments, "--threads", 1, CHARSENS_CACHE="cache") as process:
            output = process.communicate()
        assert process.returncode == 0, output
    assert iterations() == 10


@pytest.mark.slow
def test_ctrl_c_while_the_first_kernels_compile_says_what_is_left(tmp_path):
    process = subprocess.Popen(
        command("fit", PROBLEMS / "gompertz.toml", "--set", "fit={}", "--out", "run"),
        env=os.environ | {"CHARSENS_CACHE": str(tmp_path / "empty")},
        stderr=subprocess.PIPE,
        text=True,
    )
    assert "ompil" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    said = process.communicate()[1]
    assert process.returncode == 130 and "Traceback" not in said
    assert (
        "Nothing had started" in said or charsens.resume("run").summary()["status"] == "converged"
    )
