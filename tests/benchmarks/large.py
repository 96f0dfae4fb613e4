"""The parts of `make bench` that concern large models and first runs. Each gives a table."""

import json
import sys
import tempfile

import numpy as np

from charsens.ensembles.batch import Batch, first_resolution
from charsens.objective.reading import build_problem
from charsens.results.targets import blank_targets
from tests.benchmarks.peer_amici import FOLDER, PUBLISHED, against_amici
from tests.benchmarks.timing import markdown, process, process_with_memory, seconds
from tests.helpers import PROBLEMS, web_spec

_LIBRARIES = "typer, pydantic.main, rich.table, h5py, numba, scipy.linalg, scipy.special"
_SIZES, _PARTICLES = (20, 50, 100, 200), 64  # one chunk, so one core


def published():
    columns = [against_amici(name) for name in PUBLISHED]
    return markdown(
        ["", *PUBLISHED], ([label, *(own[label] for own in columns)] for label in columns[0])
    )


def first_fits():
    """Whole processes: of a new install, of a new model, and of one that was fitted before."""
    specs = {
        "gompertz": ([PROBLEMS / "gompertz.toml", "--set", "fit={}"], 9),
        "bachmann": ([FOLDER / "bachmann.toml"], 2),
    }
    process(["-m", "compileall", "-q", "charsens"])  # as pip does
    with tempfile.TemporaryDirectory() as folder:

        def fit(arguments):
            line = ["-m", "charsens", "fit", *arguments, "--out", tempfile.mkdtemp(dir=folder)]
            return process(line, {"CHARSENS_CACHE": f"{folder}/cache"})[0]

        rows = [["The first after an install", fit([PROBLEMS / "linear.toml", "--set", "fit={}"])]]
        for name, (arguments, repeats) in specs.items():
            first, *later = (fit(arguments) for _ in range(1 + repeats))
            rows += [[f"{name}, the first", first], [f"{name}, later", float(np.median(later))]]
    importing = ["-c", f"import {_LIBRARIES}"]
    bare = np.median([process(importing, {"OPENBLAS_NUM_THREADS": "1"})[0] for _ in range(9)])
    return markdown(
        ["A whole `charsens fit`", "Seconds"], [*rows, ["Its libraries' imports", bare]]
    )


def _one_network(states):
    """Prints the seconds to compile and to solve, and the steps of a particle."""
    for size in (2, states):  # the first loads what all models share
        problem = build_problem(web_spec(size, "stiff"))
        ensemble, point = problem.ensemble(), problem.parameters.truth
        compiling = seconds(ensemble.compile)
        where = (
            point,
            Batch(_PARTICLES, 0),
            first_resolution(problem.experiment),
            blank_targets(problem.experiment),
        )
        found = []
        solving = min(
            seconds(lambda: found.append(ensemble.moments(*where)))  # noqa: B023
            for _ in range(1 + (size < 100))
        )
    print(json.dumps([compiling, solving, found[0].statistics.adaptive_steps.sum()]))


def networks():
    columns = []
    with tempfile.TemporaryDirectory() as cache:
        for states in _SIZES:
            _, memory, output = process_with_memory(
                ["-m", "tests.benchmarks.large", states], {"CHARSENS_CACHE": cache}
            )
            compiling, solving, steps = json.loads(output.splitlines()[-2])
            columns.append(
                [
                    compiling,
                    memory,
                    1e3 * solving / _PARTICLES,
                    1e9 * solving / _PARTICLES / steps / states**2,
                ]
            )
    labels = (
        "Compile (s)",
        "Peak memory (MB)",
        "Gradient (ms a particle)",
        "That / steps, states and parameters (ns)",
    )
    return markdown(["States and parameters", *_SIZES], zip(labels, *columns))


if __name__ == "__main__":
    _one_network(int(sys.argv[1]))
