"""A real Dask scheduler and two worker processes, on loopback."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import charsens
from charsens.workers.session import session
from tests.benchmarks.coverage import DECAY, MIXTURE, decay_rows
from tests.helpers import example, spec_from
from tests.inference import lines


@contextmanager
def scheduler(folder):
    """Its address, and a function that adds a worker."""
    processes = []

    def launch(*arguments, **environment):
        options = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        line = [Path(sys.executable).with_name("dask"), *arguments, *options]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen(line, cwd=folder, env=os.environ | environment, **quiet))
        return processes[-1]

    try:
        launch("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        for _ in range(600):
            if (file := folder / "scheduler.json").exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        yield (
            address,
            lambda **more: launch("worker", address, "--nthreads", "1", "--no-nanny", **more),
        )
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    from distributed import Client

    folder = tmp_path_factory.mktemp("cluster")
    with scheduler(folder) as (address, add_worker):
        workers = [add_worker() for _ in range(2)]
        with Client(address) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, workers, folder


@pytest.mark.slow
def test_jobs_wait_on_an_empty_cluster_and_a_late_worker_is_checked(tmp_path):
    from distributed import Client

    def scale_up_on_demand(**environment):
        with Client(address, set_as_default=False) as client:
            for _ in range(300):
                if client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
                    return workers.append(add_worker(**environment))
                time.sleep(0.1)
        return None

    Path("other/pydantic-0.1.dist-info").mkdir(parents=True)
    Path("other/pydantic-0.1.dist-info/METADATA").write_text("Name: pydantic\nVersion: 0.1\n")
    with scheduler(tmp_path) as (address, add_worker), session(scheduler=address) as pool:
        workers = []
        threading.Thread(target=scale_up_on_demand).start()
        assert pool.call(abs, -1) == 1
        workers[0].kill()
        add_worker(PYTHONPATH=str(tmp_path / "other"))
        with pytest.raises(charsens.ComputationError, match=r"has pydantic 0\.1 for"):
            pool.call(abs, -1)


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "fit", [{"starts": 3, "bootstrap": 10}, {"particles": 200_000, "search": "local"}, {}], ids=str
)
def test_descents_starts_resamples_and_particle_blocks_match_the_local_ones(
    cluster, fit, monkeypatch
):
    from distributed import Client

    submitted, submit = [], Client.submit
    monkeypatch.setattr(Client, "submit", lambda *a, **k: submitted.append(1) or submit(*a, **k))
    spec, rows = spec_from(DECAY, {"fit": fit}), decay_rows(np.random.default_rng(0))
    remote, local = (
        charsens.fit(spec, rows, store=False, scheduler=address).summary()
        for address in (cluster[0], None)
    )
    assert remote == local
    assert len(submitted) >= 4


def test_a_table_is_sent_once_and_gives_the_same_bits(cluster, monkeypatch):
    from distributed import Client

    sent, jobs, register, submit = [], [], Client.register_plugin, Client.submit
    monkeypatch.setattr(
        Client, "register_plugin", lambda *a, **k: sent.append(a[2]) or register(*a, **k)
    )
    monkeypatch.setattr(Client, "submit", lambda *a, **k: jobs.append(a[3]) or submit(*a, **k))
    times = np.linspace(0, 2, 50_000)
    pd.DataFrame({"t": times, "feed": np.sin(times)}).to_csv("feed.csv", index=False)
    spec = {
        "model": {"equations": {"x": "feed(t) - k*x"}},
        "tables": {"feed": {"file": "feed.csv", "axes": "t"}},
        "parameters": {"k": {"start": 1, "truth": 0.7}},
        "initial": {"x": "normal(1, 0.2)"},
        "features": {"of": "x"},
        "data": {"times": [1, 2]},
        "fit": {"starts": 4},
    }
    remote, local = (
        charsens.fit(spec, store=False, scheduler=address).summary()
        for address in (cluster[0], None)
    )
    assert remote == local
    assert len(sent) == 1
    assert len(jobs) >= 4
    assert max(map(len, jobs)) < times.nbytes / 4


def test_validation_trials_match_the_local_ones(cluster):
    remote, local = (
        charsens.validate(example("linear"), [16, 64], 50, store=False, scheduler=a).summary()
        for a in (cluster[0], None)
    )
    assert remote == local


@pytest.mark.slow
def test_noise_kinds_and_labels_give_the_same_bits_on_a_cluster(cluster):
    snapshots = [{"time": 1, "conditions": {"day": day}} for day in "ab"]
    changes = {"model.noise.x": "0.2*x", "parameters.s.by": "day", "data.snapshots": snapshots}
    spec = spec_from(
        MIXTURE,
        changes
        | {"features.expressions": ["x", "x^2"], "fit.particles": 2**17, "fit.iterations": 12},
    )
    here, there = (
        charsens.fit(spec, store=False, scheduler=address).summary()
        for address in (None, cluster[0])
    )
    assert here["parameters"] == there["parameters"]


@pytest.mark.slow
def test_a_scheduler_that_is_lost_between_two_jobs_is_named(tmp_path):
    with ExitStack() as cluster:
        address, add_worker = cluster.enter_context(scheduler(tmp_path))
        add_worker()
        with session(scheduler=address) as pool:
            assert pool.call(abs, -1) == 1
            cluster.close()
            with pytest.raises(charsens.ComputationError, match="is lost"):
                pool.call(abs, -1)


def test_chains_match_the_local_ones(cluster):
    run = lines.fit()
    local, remote = (charsens.sample(run, ess=100, scheduler=own) for own in (None, cluster[0]))
    np.testing.assert_array_equal(local.columns["a"], remote.columns["a"])


def test_a_result_is_fetched_again_if_dasks_wait_for_it_is_cancelled(cluster, monkeypatch):
    from distributed import Future

    faults, result = [UnboundLocalError("result")], Future.result

    def flaky(*arguments, **options):
        if faults:
            raise faults.pop()
        return result(*arguments, **options)

    monkeypatch.setattr(Future, "result", flaky)
    run = charsens.fit(example("gompertz", {"fit": {}}), store=False, scheduler=cluster[0])
    assert not faults and run.summary()["status"] == "converged"


def test_a_jobs_own_error_is_not_blamed_on_the_scheduler(cluster):
    with session(scheduler=cluster[0]) as pool, pytest.raises(UnboundLocalError, match="its own"):
        pool.call(exec, 'raise UnboundLocalError("its own")')
