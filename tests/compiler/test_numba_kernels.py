"""The cache of Numba's kernels never gives a wrong result. Each case runs a copy of the package."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from charsens.compiler.numba_kernels import kernel
from charsens.compiler.structs import fetch_and_increment
from charsens.runtime import threads
from tests.helpers import PROBLEMS, ROOT

POINTS = """
import logging, sys
import numpy as np
from pathlib import Path
from charsens.qmc import sampling, sobol

logging.basicConfig(level=logging.INFO)
assert Path(sampling.__file__).is_relative_to(Path.cwd())
if sys.argv[1:]:
    Path(sobol.__file__).write_text(Path(sobol.__file__).read_text() + "# edited")
points = np.empty((1, 4))
sampling.draw_points(sampling.RANDOM, 1, 2, 0, 0, 0, points, np.empty(4, np.int64))
print(points.tolist())
"""


@pytest.fixture(autouse=True)
def install():
    shutil.copytree(ROOT / "charsens", "charsens", ignore=shutil.ignore_patterns("__pycache__"))


def run(*arguments, cache="kept"):
    """What the process prints, and whether it compiled a kernel."""
    environment = os.environ | {"CHARSENS_CACHE": cache, "PYTHONPATH": "."}
    line = [sys.executable, *map(str, arguments)]
    ended = subprocess.run(line, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return json.loads(ended.stdout), "once for each install" in ended.stderr


def edit(file, old, new):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))


@pytest.mark.slow
def test_a_kernel_is_compiled_once_and_again_after_damage_or_an_edit_elsewhere():
    points, compiled = run("-c", POINTS)
    assert compiled and run("-c", POINTS) == (points, False)
    (entry,) = Path("kept").iterdir()
    entry.write_bytes(entry.read_bytes()[:-500])
    assert run("-c", POINTS) == (points, True)
    edit("charsens/qmc/sobol.py", "BITS = 32", "BITS = 33")
    assert run("-c", POINTS) == ((np.array(points) / 2).tolist(), True)


def test_nothing_is_kept_by_a_process_whose_source_has_changed_under_it():
    run("-c", POINTS, "edit")
    assert not list(Path().glob("kept/*"))


@pytest.mark.slow
def test_a_fit_is_right_after_damage_after_an_edit_of_a_callee_and_with_nowhere_to_write():
    def fit(**options):
        line = ["-m", "charsens", "fit", PROBLEMS / "gompertz.toml", "--set", "fit={}", "--json"]
        summary, compiled = run(*line, **options)
        return summary["parameter_error"], compiled

    error, _ = fit()
    assert error < 1e-3
    for entry in Path("kept").iterdir():
        entry.write_bytes(entry.read_bytes()[: entry.stat().st_size // 2])
    assert fit() == (error, True)
    # The driver, in another file, calls this. Other scrambles give another small error.
    edit("charsens/qmc/sampling.py", "x ^ (x >> 31)", "x ^ (x >> 30)")
    edited, _ = fit()
    assert error != edited < 1e-3
    # Permissions do not bind root, so the cache is put below a file and the install is compared.
    Path("file").touch()
    before = {path for path in Path("charsens").rglob("*") if path.suffix != ".pyc"}
    assert fit(cache="file/cache") == (edited, True)
    assert {path for path in Path("charsens").rglob("*") if path.suffix != ".pyc"} == before


@kernel("void(i8, i8[::1])")
def claim(counter, claims):
    ticket = fetch_and_increment(counter)
    while ticket < len(claims):
        claims[ticket] += 1
        ticket = fetch_and_increment(counter)


def test_threads_share_out_tickets_exactly():
    counter, claims = np.zeros(1, np.int64), np.zeros(2 * 10**6, np.int64)
    with threads.limited(2):
        threads.together(lambda: claim(counter.ctypes.data, claims), 2)
    assert (claims == 1).all()
