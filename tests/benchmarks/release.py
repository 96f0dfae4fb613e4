"""`make bench-release`: this checkout beside the last release, each in a process of its own, taking
turns.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.benchmarks.coverage import DECAY, decay_rows
from tests.benchmarks.timing import hardware, markdown, process_with_memory
from tests.helpers import MODELS, ROOT

RELEASE = "6dbfbee"
# Runs in either tree, and answers each job with its time, and that of any compiling.
SERVER = """
import subprocess, sys, tempfile, time
from functools import cache, partial
import charsens
from charsens.workers.session import session
from tests.benchmarks.own import Case
from charsens.solver import program

def timed_compiling(*arguments, compile_routines=program.compile_routines):
    began, found = time.perf_counter(), compile_routines(*arguments)
    compiling.append(time.perf_counter() - began)
    return found

def file(name):
    return partial(charsens.fit, charsens.load(f"{sys.argv[1]}/{name}.toml"), store=False)

def fit(changes, name):
    return partial(charsens.fit, charsens.load(f"problems/{name}.toml", changes), store=False)

def rows(name):
    line = [sys.executable, "-m", "charsens", "fit", f"{sys.argv[1]}/{name}.toml", "--out"]
    run = partial(subprocess.run, check=True, capture_output=True)
    return lambda: run([*line, tempfile.mkdtemp(dir=sys.argv[1])])

program.compile_routines, compiling = timed_compiling, []
makers = dict(
    file=file,
    rows=rows,
    call=partial(fit, {"fit": {}}),
    gradient=lambda name: Case(name).moments(256 if "neural" in name else 16_384),
    descent=partial(fit, {"fit.method": "shampoo", "fit.iterations": 1000}),
)
job = cache(lambda kind, name: makers[kind](name))
(setting := session()).__enter__()
for line in sys.stdin:
    run, compiling[:], began = job(*line.split()), [], time.perf_counter()
    run()
    print(time.perf_counter() - began, sum(compiling), flush=True)
"""
JOBS = {
    "call": ("A default fit, as a call in a warm process", 11),
    "gradient": ("Gradient at a given step", 81),
    "descent": ("A fit of 1,000 iterations of Algorithm 1", 5),
}
EXAMPLES = (*MODELS, "langevin", "neural_scalar")
TABLES = {"numbers": "", "labels": "data.where = \"well != 'A1'\""}


def unpack_release(folder):
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return Path(folder)


def write_tables(folder, rows=10**7):
    table = pd.DataFrame(decay_rows(np.random.default_rng(0), sizes=[rows // 5] * 5)).sample(
        frac=1, random_state=0
    )
    for name, keys in TABLES.items():
        if keys:
            table["well"] = np.resize(
                [f"{row}{column}" for row in "ABCDEFGH" for column in range(1, 13)], rows
            )
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
        (folder / f"{name}.toml").write_text(f'data.file = "{name}.csv"\n{keys}{DECAY}')


class Pair(NamedTuple):
    """The release's, and then this checkout's."""

    folder: Path
    trees: tuple[Path, Path]
    servers: list[subprocess.Popen]

    def once(self, request, first=0):
        """Each side's seconds, and how many of them went to compiling."""
        found = np.empty((2, 2))
        for side in (first, 1 - first):
            # The other side's idle threads may still be spinning.
            time.sleep(0.005)
            print(request, file=self.servers[side].stdin, flush=True)
            found[:, side] = self.servers[side].stdout.readline().split()
        return found

    def times(self, request, rounds):
        """Medians, without compiling. A first round is left out, unless it is the only one."""
        found = [np.subtract(*self.once(request, turn % 2)) for turn in range(rounds + 1)]
        return np.median(found[1:] or found, axis=0)

    def gain(self, request, rounds):
        return float(np.divide(*self.times(request, rounds)))


@contextmanager
def side_by_side(cold=False):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        trees = (unpack_release(folder), ROOT)
        for tree in trees:
            compileall.compile_dir(tree / "charsens", quiet=1)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        variables = os.environ | ({"CHARSENS_CACHE": f"{folder}/cache"} if cold else {})
        line = [sys.executable, "-c", SERVER, folder]
        servers = [
            stack.enter_context(subprocess.Popen(line, cwd=tree, env=variables, **pipes))
            for tree in trees
        ]
        yield Pair(Path(folder), trees, servers)


def commands(trees, folder, rounds=15):
    """A default fit as a command: its first time on an empty cache, and its time and memory
    after.
    """
    line = ["-m", "charsens", "fit", "problems/gompertz.toml", "--set", "fit={}", "--out"]
    found = [[] for _ in trees]
    for turn, (side, tree) in product(range(rounds + 1), enumerate(trees)):
        out, environment = f"{folder}/run{side}_{turn}", {"CHARSENS_CACHE": f"{folder}/cache{side}"}
        found[side].append(process_with_memory([*line, out], environment, tree)[:2])
    rows = [
        [name, own[0][0], *map(float, np.median(own[1:], axis=0))]
        for name, own in zip((RELEASE, "now"), found)
    ]
    header = ["`charsens fit problems/gompertz.toml --set fit={}`", "First, s", "Later, s", "MB"]
    return markdown(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"some of {', '.join(JOBS)}, command, rows")
    kinds, tables = parser.parse_args().only or [*JOBS, "command", "rows"], [hardware()]
    with side_by_side() as pair:
        if "command" in kinds:
            tables.append(commands(pair.trees, pair.folder))
        rows = [
            [title, *(pair.gain(f"{kind} {name}", rounds) for name in EXAMPLES)]
            for kind, (title, rounds) in JOBS.items()
            if kind in kinds
        ]
        tables += [markdown([f"Time at {RELEASE} / now", *EXAMPLES], rows)] if rows else []
        if "rows" in kinds:
            write_tables(pair.folder)
            ratios = [pair.gain(f"rows {name}", 7) for name in TABLES]
            reading = ["`charsens fit` of ten million rows", *ratios]
            tables.append(markdown([f"Time at {RELEASE} / now", *TABLES], [reading]))
    print(*tables, sep="\n\n")


if __name__ == "__main__":
    main()
