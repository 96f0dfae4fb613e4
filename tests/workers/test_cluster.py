"""A real Dask scheduler and two worker processes, on loopback."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import charsens
from tests.benchmarks.coverage import DECAY, decay_rows
from tests.helpers import example, spec_from


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, processes = tmp_path_factory.mktemp("cluster"), []

    def launch(*arguments):
        options = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        line = [Path(sys.executable).with_name("dask"), *arguments, *options]
        processes.append(subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))

    try:
        launch("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        for _ in range(600):
            if (file := folder / "scheduler.json").exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            launch("worker", address, "--nthreads", "1", "--no-nanny")
        from distributed import Client

        with Client(address) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1:], folder
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_sweep_survives_a_killed_worker_and_matches_the_local_one(cluster):
    address, workers, folder = cluster

    def kill_one(stage, done, *_):
        if done == 2:
            workers[0].kill()

    spec, vary = example("gompertz", {"fit.iterations": 1500}), {"fit.particles": [64, 256]}
    remote = charsens.sweep(spec, vary, 4, scheduler=address, progress=kill_one)
    assert workers[0].poll() is not None
    assert remote.summary()["rows"] == charsens.sweep(spec, vary, 4).summary()["rows"]
    assert os.listdir(folder) == ["scheduler.json"]


@pytest.mark.parametrize("fit", [{"starts": 3, "bootstrap": 10}, {"particles": 200_000}], ids=str)
def test_starts_resamples_and_particle_blocks_match_the_local_ones(cluster, fit, monkeypatch):
    from distributed import Client

    submitted, submit = [], Client.submit
    monkeypatch.setattr(Client, "submit", lambda *a, **k: submitted.append(1) or submit(*a, **k))
    spec, rows = spec_from(DECAY, {"fit": fit}), decay_rows(np.random.default_rng(0))
    remote, local = (
        charsens.fit(spec, rows, store=False, scheduler=address).summary() for address in (cluster[0], None)
    )
    assert remote == local
    assert len(submitted) >= 4


def test_validation_trials_match_the_local_ones(cluster):
    remote, local = (
        charsens.validate(example("linear"), [16, 64], 50, store=False, scheduler=a).summary()
        for a in (cluster[0], None)
    )
    assert remote == local
