"""`make bench-transport`: many dimensions, with equations and without."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import charsens
from tests.benchmarks.timing import hardware, markdown, process_with_memory
from tests.clouds import FLOW, OU, OU_TRUTH, markers, relaxing, table, turning
from tests.helpers import ROOT, codes

QUICK = {"model.hidden": [32, 32], "flow.sees_time": True, "fit.iterations": 200}


def flow_for(columns):
    return {"model": {"builtin": "flow", "states": [name for name in columns if name != "time"]}}


def held_out(options):
    """Each inner time in turn. Every tool moves as many rows as the snapshot before it has."""
    data, results = pd.read_csv(options.data), {}
    spec, times = flow_for(data), np.unique(data.time)
    states, seeds = spec["model"]["states"], range(options.first_seed, options.first_seed + 5)
    charsens.fit(charsens.load(spec, QUICK), data, store=False)  # loads the kernels
    ways = {f"charsens, seed {seed}": {"fit.seed": seed} for seed in seeds}
    ways["charsens, one small form"] = QUICK | {"fit.seed": options.first_seed}
    for before, held in pairwise(times[:-1]):
        clouds, seconds = {}, {}
        for name, changes in ways.items():
            began = time.perf_counter()
            run = charsens.fit(
                charsens.load(spec, changes | {"fit.hold_out": [held]}), data, store=False
            )
            found = charsens.simulate(run, int((data.time == before).sum()), times=[held]).columns
            seconds[name] = time.perf_counter() - began
            clouds[name] = np.column_stack([found[state] for state in states])
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "fold.npz")
            np.savez(file, times=data.time, values=data[states], held=held, **clouds)
            peer = [options.peer, Path(__file__).with_name("peer_cfm.py"), file]
            printed = subprocess.check_output(peer + ["--cfm"] * (not options.no_cfm), text=True)
        for name, (spent, *distances) in json.loads(printed.splitlines()[-1]).items():
            results.setdefault(name, []).append([spent or seconds[name], *distances])
        print(f"t = {held:g} is done", file=sys.stderr, flush=True)
    results["charsens, mean of the seeds"] = np.mean(
        [results[f"charsens, seed {s}"] for s in seeds], axis=0
    )
    rows = (
        [name, *(f"{fold[1]:.3f}" for fold in own), f"{w1:.3f}", f"{energy:.3f}", f"{spent:.1f}"]
        for name, own in results.items()
        for spent, w1, energy in [np.mean(own, axis=0)]
    )
    header = [
        "Method",
        *(f"t = {t:g}" for t in times[1:-1]),
        "Mean W₁",
        "Energy distance",
        "Seconds a fold",
    ]
    print(markdown(header, rows))


def size(options):
    """A cloud that forks in 50 dimensions, from a file to the stored run."""
    generator, rows = np.random.default_rng(options.first_seed), []
    plane = np.linalg.qr(generator.normal(size=(50, 2)))[0].T
    charsens.fit(charsens.load(FLOW, QUICK), turning(0), store=False)  # compiles the kernels
    for count in (25_000, 100_000, 400_000):

        def at(time, count=count // 5):
            middle = np.column_stack(
                [np.full(count, time), generator.choice([-1, 1], count) * time**2 / 6]
            )
            return 2 * middle @ plane + generator.normal(0, 0.5, (count, 50))

        data = table({time: at(time) for time in range(5)})
        with tempfile.TemporaryDirectory() as folder:
            data.astype(np.float32).to_parquet(Path(folder, "cells.parquet"))
            spec = flow_for(data) | {"data": {"file": "cells.parquet"}}
            Path(folder, "flow.toml").write_text(tomli_w.dumps(spec))
            seconds, memory, _ = process_with_memory(
                ["-m", "charsens", "fit", "flow.toml"], None, folder
            )
        rows.append([f"{count:,}", f"{seconds:.0f}", f"{memory:,.0f}"])
    print(markdown(["Cells, in 50 dimensions", "Seconds", "Peak MB"], rows))


def by_markers(seed):
    spec, data = markers(seed)
    truth = {name: own["truth"] for name, own in spec["parameters"].items()}
    return spec | {"fit": {"search": "local"}}, data, truth


def by_energy(seed):
    return OU, relaxing(seed), OU_TRUTH


def by_energy_with_tubes(seed):
    """Six tubes at each time, each with an offset of its own."""
    generator, data = np.random.default_rng([seed, 1]), relaxing(seed, 600)
    data["tube"] = np.arange(len(data)) // 100
    data[["x0", "x1"]] += generator.normal(0, 0.1, (24, 2))[data.tube]
    return OU | {"data": {"group": "tube"}}, data, OU_TRUTH


def covered(study, seed):
    spec, data, truth = study(seed)
    spec = charsens.load(spec, {"fit.seed": seed})
    summary = charsens.fit(spec, data, store=False, threads=1).summary()
    ends = {name: summary["parameters"][name]["interval"] or (1, 0) for name in truth}
    hits = {name: low <= truth[name] <= high for name, (low, high) in ends.items()}
    return hits | {"poor-fit": "poor-fit" in codes(summary)}


def intervals(options):
    studies = {
        "Forty markers": (by_markers, 200),
        'fit.loss = "energy"': (by_energy, 300),
        "The same, with six tubes that differ": (by_energy_with_tubes, 200),
    }
    rows = []
    for name, (study, count) in studies.items():
        seeds = range(options.first_seed, options.first_seed + count)
        with ProcessPoolExecutor() as pool:
            shares = pd.DataFrame(pool.map(partial(covered, study), seeds)).mean()
        rows.append([name, count, ", ".join(f"{key} {own:.0%}" for key, own in shares.items())])
    print(markdown(["", "Data sets", "Coverage of the 95% intervals; false alarms"], rows))


def main():
    parts = {part.__name__: part for part in (held_out, size, intervals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="a Python that has TorchCFM")
    parser.add_argument("--no-cfm", action="store_true", help="only judge, and interpolate")
    parser.add_argument("--data", default=ROOT.parent / "shared/data/transcriptomes/embryoid.csv")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("only", nargs="*", help=f"some of {', '.join(parts)}")
    options = parser.parse_args()
    print(hardware())
    for name in options.only or parts:
        print()
        parts[name](options)


if __name__ == "__main__":
    main()
