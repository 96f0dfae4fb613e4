"""`make coverage`: how often the 95% intervals hold the truth, and how often `poor-fit` is raised.

The data come from closed-form solutions in NumPy, and share no code with the solver.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from charsens.objective.problem import build_problem
from charsens.results.views import as_plain
from charsens.studies.fit import STAGES, run_stages, take_pictures
from charsens.studies.fit_state import FitState, summarise
from charsens.workers.pools import Workers
from charsens.workers.session import session
from tests.benchmarks.timing import markdown
from tests.helpers import codes, spec_from


class Study(NamedTuple):
    spec: str
    draw: Callable


DECAY = """
model.equations.x = "-k*x"
parameters = { k = { start = 0.3, truth = 0.5 }, m = { start = 1, truth = 2 }, s = { start = 0.3, truth = 0.5 } }
initial.x = "normal(m, s)"
"""
GROWTH = """
model.builtin = "gompertz"
initial = { w = "lognormal(0, 0.2)", theta = "normal(0, 1)" }
features = { family = "moments", of = ["log(w)"] }
data.group = "animal"
[parameters]
a = { start = 0.3, truth = 0.5, min = 0 }
u_star = { start = 3, truth = 4 }
c = { start = 0.1, truth = 0.2, min = 0 }
b = 0
"""
EXPRESSION = """
model.equations = { mrna = "rate - mrna", protein = "mrna - decay*protein" }
random.rate = "lognormal(level, spread)"
initial = { mrna = 0, protein = 0 }
observables.signal = "protein + normal(0, noise)"
[parameters]
level = { start = 1.5, truth = 2 }
spread = { start = 0.2, truth = 0.3 }
decay = { start = 0.5, truth = 0.25, min = 0 }
noise = { start = 2, truth = 1 }
"""


def decay_rows(generator, floor=0.0, sizes=(400, 200, 50, 10, 2)):
    time = np.repeat([0.0, 0.5, 1, 2, 4], sizes)
    return {"time": time, "x": floor + (generator.normal(2, 0.5, len(time)) - floor) * np.exp(-0.5 * time)}


def growth_rows(generator, animals=60):
    time, animal = np.repeat([1.0, 2, 4, 6, 9], animals), np.tile(np.arange(animals), 5)
    first, theta = generator.normal(0, [[0.2], [1]], (2, animals))[:, animal]
    limit = 4 + 0.2 * theta / 0.5
    seen = generator.random(len(time)) < 0.8
    return {
        "time": time[seen],
        "animal": animal[seen],
        "w": np.exp(limit + (first - limit) * np.exp(-0.5 * time))[seen],
    }


def expression_rows(generator):
    time = np.repeat([0.25, 1, 2, 4, 8, 16], 300)
    shape = (1 - np.exp(-0.25 * time)) / 0.25 + (np.exp(-time) - np.exp(-0.25 * time)) / 0.75
    return {"time": time, "signal": generator.lognormal(2, 0.3, len(time)) * shape + generator.normal(0, 1, len(time))}


RIGHT = {
    "Decay; snapshots of 2 to 400 rows": Study(DECAY, decay_rows),
    "Growth; 60 animals that recur": Study(GROWTH, growth_rows),
    "Gene expression; hidden mRNA and noise": Study(EXPRESSION, expression_rows),
}
WRONG = {
    "Wrong model: decay to a floor, fitted as decay to 0": Study(
        DECAY, lambda generator: decay_rows(generator, 0.7, [100] * 5)
    ),
    "Wrong intervals: growth with the groups ignored": Study(GROWTH.replace('data.group = "animal"', ""), growth_rows),
}


def fitted(spec, rows):
    """A fit's summary, without the run's pictures."""
    problem = build_problem(spec, rows)
    *_, state = run_stages(problem, FitState(), Workers(), [s for s in STAGES if s is not take_pictures])
    return as_plain(summarise(problem, state, "finished"))


def trial(study, seed):
    summary = fitted(spec_from(study.spec, {"fit.seed": seed}), study.draw(np.random.default_rng([2026, seed])))
    # A withheld interval counts as a miss.
    covered = {
        name: bool(p["interval"]) and p["interval"][0] <= p["truth"] <= p["interval"][1]
        for name, p in summary["parameters"].items()
    }
    return covered, "poor-fit" in codes(summary)


def run_study(study, count):
    """Each parameter's coverage, and the share of fits called poor."""
    with session(1):
        trials = [trial(study, seed) for seed in range(count)]
    return {name: np.mean([covered[name] for covered, _ in trials]) for name in trials[0][0]}, np.mean(
        [poor for _, poor in trials]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=500)
    count, rows, passed = parser.parse_args().data_sets, [], True
    for name, study in (RIGHT | WRONG).items():
        coverage, poor = run_study(study, count)
        rows.append([name, ", ".join(f"{key} {share:.1%}" for key, share in coverage.items()), f"{poor:.1%}"])
        covers = all(0.92 <= share <= 0.98 for share in coverage.values())
        passed &= (covers and poor <= 0.08) if name in RIGHT else poor > 0.9 if "model" in name else not covers
    print(markdown([f"{count} data sets each", "Coverage of the 95% intervals", "`poor-fit`"], rows))
    raise SystemExit(
        0 if passed else "A figure is outside its target: 92% to 98% coverage, and at most 8% false alarms."
    )


if __name__ == "__main__":
    main()
