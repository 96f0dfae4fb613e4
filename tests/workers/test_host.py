"""charsens as a guest in someone's process, container or cluster account."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from charsens import InputError
from charsens.objective.reading import build_problem
from charsens.runtime import cache, threads
from charsens.runtime.quota import allowed_cores
from charsens.workers.session import session
from tests.benchmarks.coverage import DECAY
from tests.helpers import spec_from

SCRIPT = """
import multiprocessing, numba, charsens

def losses(seed):
    # The default method runs on Python's threads, and Algorithm 1 on Numba's.
    specs = (charsens.load("spec.toml", {"fit": fit, "fit.seed": seed}) for fit in ({}, SHAMPOO))
    return [charsens.fit(spec, store=False, threads=2).summary()["loss"] for spec in specs]

SHAMPOO = {"method": "shampoo", "iterations": 20}

numba.set_num_threads(1)
first = losses(1)
assert numba.get_num_threads() == 1
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(losses, [1]).get(60) == [first]
"""


def test_a_fit_leaves_numbas_threads_as_they_were_and_a_forked_pool_can_fit_again():
    Path("spec.toml").write_text("data.times = [1, 2]\nfeatures.of = 'x'" + DECAY)
    subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | {"NUMBA_NUM_THREADS": "2"}, check=True
    )


def test_overlapping_studies_leave_blas_as_it_was():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        first, second = session(), session()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "300000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, None),
        (
            "4:cpu,cpuacct:/docker/x",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            1,
        ),
        (
            "4:cpu,cpuacct:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            None,
        ),
    ],
)
def test_a_containers_quota_is_read(group, files, cores, tmp_path):
    for name, text in (
        {f"sys/fs/cgroup/{n}": t for n, t in files.items()} | {"proc/self/cgroup": group}
    ).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    assert allowed_cores(tmp_path) == cores


def test_the_quota_sets_the_default_number_of_threads(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "64")
    monkeypatch.setattr(threads, "allowed_cores", lambda: 3)
    monkeypatch.setattr(threads._local, "limit", None)
    assert threads.available() == 3
    with threads.limited(5):
        assert threads.available() == 5


def test_a_user_with_no_home_folder_goes_without_a_cache(monkeypatch, caplog):
    def nobody(_):
        raise KeyError

    for name in ("HOME", "XDG_CACHE_HOME", "CHARSENS_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", nobody)
    cache.write("key", b"code")
    assert (cache.read("key"), os.listdir()) == (None, [])
    assert "no home folder" in caplog.text
    with pytest.raises(InputError, match="cannot read"):
        build_problem(spec_from(DECAY, {"data.file": "~/rows.csv"}))
