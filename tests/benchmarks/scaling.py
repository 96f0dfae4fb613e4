"""`make bench-scaling`: accuracy, time and memory of whole `charsens fit` processes as the problem
grows.
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import charsens
from charsens.runtime.threads import single_threaded_blas
from tests.benchmarks.coverage import (
    DECAY,
    HISTOGRAM,
    decay_rows,
    histogram_rows,
)
from tests.benchmarks.own import Case
from tests.benchmarks.timing import hardware, interleaved, markdown, process_with_memory
from tests.helpers import EQUATIONS, MODELS, PROBLEMS, example, spec_from


def fit(folder, spec, *settings, environment=None):
    changes = [word for setting in settings for word in ("--set", setting)]
    time, memory, output = process_with_memory(
        ["-m", "charsens", "fit", spec, "--json", *changes], environment, folder
    )
    return (
        time,
        memory,
        json.loads(next(line for line in output.splitlines() if line.startswith("{"))),
        output,
    )


def accuracy(folder):
    rows = []
    for name in MODELS:
        runs = [
            fit(folder, PROBLEMS / f"{name}.toml", f"fit={{particles=65536, seed={seed}}}")[2]
            for seed in range(5)
        ]
        errors = [run["parameter_error"] for run in runs]
        solves = [max(run[key] for run in runs) for key in ("particle_solves", "diagnostic_solves")]
        rows.append(
            [
                name,
                f"{np.median(errors):.1e}",
                f"{max(errors):.1e}",
                *(f"{count:,}" for count in solves),
            ]
        )
    return markdown(
        [
            "65,536 particles, five seeds",
            "Median error",
            "Largest error",
            "Solves to fit",
            "Solves for checks and figures",
        ],
        rows,
    )


def particles(folder):
    sizes, rows = (10**5, 10**6, 4 * 10**6, 10**7), []
    for name in MODELS:
        case = Case(name)
        times = interleaved({size: case.moments(size) for size in sizes}, rounds=3)
        memory = [
            fit(folder, PROBLEMS / f"{name}.toml", f"fit={{particles={size}}}")[1] for size in sizes
        ]
        rows.append(
            [
                name,
                *(
                    f"{times[size] / size / (times[sizes[0]] / sizes[0]):.2f}, {peak:.0f} MB"
                    for size, peak in zip(sizes, memory)
                ),
            ]
        )
    return markdown(
        ["Time per particle (relative), a fit's peak memory", *(f"N = {size:,}" for size in sizes)],
        rows,
    )


def data_rows(folder):
    spec, rows = folder / "decay.toml", []
    spec.write_text('data.file = "rows.csv"' + DECAY)
    for size in (1000, 10**6, 3 * 10**6, 10**7):
        table = pd.DataFrame(decay_rows(np.random.default_rng(0), sizes=[size // 5] * 5))
        table.sample(frac=1, random_state=0).to_csv(
            folder / "rows.csv", index=False, float_format="%.6g"
        )
        del table
        time, memory = np.median([fit(folder, spec)[:2] for _ in range(3)], axis=0)
        rows.append(
            [
                f"{size:,}",
                time,
                memory,
                *(
                    ("", "")
                    if not rows
                    else ((time - rows[0][1]) * 1e6 / size, (memory - rows[0][2]) * 1e6 / size)
                ),
            ]
        )
    return markdown(
        [
            "Rows of CSV",
            "Seconds",
            "Peak MB",
            "Extra seconds per million rows",
            "Extra MB per million rows",
        ],
        rows,
    )


def growth(folder):
    """A gradient with a rate of growth, beside one that takes a feature of the same integral."""
    rows = []
    for name, rate in (("linear", "0.2*x"), ("gompertz", "0.2*w"), ("drag", "0.2*u1")):
        plain = {"model": EQUATIONS[name], "fit": {}}
        features = [*example(name).tables["features"]["expressions"], "more"]
        state = {"model.equations.more": rate, "initial.more": 0, "features.expressions": features}
        variants = {"plain": {}, "state": state, "growth": {"model.growth": rate}}
        jobs = {key: Case(name, plain | own).moments(2**16) for key, own in variants.items()}
        times = interleaved(jobs)
        rows.append([name, times["growth"] / times["plain"], times["growth"] / times["state"]])
    return markdown(["A gradient with growth", "/ without", "/ with one more state"], rows)


def counts(folder):
    spec, generator = spec_from(HISTOGRAM), np.random.default_rng(0)
    jobs = {
        size: partial(charsens.fit, spec, histogram_rows(generator, size // 4), store=False)
        for size in (10**3, 10**9)
    }
    with single_threaded_blas():
        few, many = interleaved(jobs, rounds=5).values()
    return markdown(["A fit to 10³ counts (s)", "To 10⁹ counts / that"], [[few, many / few]])


def main():
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        for part in (accuracy, particles, data_rows, growth, counts):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                print("\n" + part(Path(folder)), flush=True)


if __name__ == "__main__":
    main()
