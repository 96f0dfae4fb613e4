"""`make coverage`: how often the 95% intervals hold the truth, and how often `poor-fit` is raised.

The data come from closed-form solutions in NumPy, and share no code with the solver.
"""

import argparse
import contextlib
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from charsens.inference.sandwich import critical_value
from charsens.objective.reading import build_problem
from charsens.results.views import as_plain
from charsens.studies.fit import STAGES, compute_figure_data, run_stages
from charsens.studies.fit_state import FitState, summarise
from charsens.workers.pools import Workers
from charsens.workers.session import session
from tests.benchmarks import consequences, imperfect, lorenz
from tests.benchmarks.timing import markdown
from tests.helpers import codes, spec_from

_WIDEST = 1.6  # times the error of an estimate that is told the true variances


class Study(NamedTuple):
    spec: str
    draw: Callable
    share: float = 1.0  # of the data sets, for a costly model
    # The share of intervals that may be withheld; the others must then cover.
    may_withhold: float = 0.0
    most: float = 0.98  # coverage; intervals that span a shelf are wide by design
    told: Callable | None = None  # the standard errors of one that knows the true variances
    misfits: bool = False  # whether `poor-fit` is no false alarm
    widest: float = _WIDEST


DECAY = """
model.equations.x = "-k*x"
parameters = { k = { start = 0.3, truth = 0.5 }, m = { start = 1, truth = 2 }, s = { start = 0.3, truth = 0.5 } }
initial.x = "normal(m, s)"
"""  # noqa: E501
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
CENSORED = """
model.equations.x = "-k*x"
parameters = { k = { start = 0.3, truth = 0.7 }, m = { start = 5.5, truth = 6 }, s = { start = 0.5, truth = 0.3 } }
initial.x = "lognormal(m, s)"
features.of = ["log(x)"]
data.censor.x = [100, 330]
"""  # noqa: E501
REPLICATES = """
model.equations.x = "-k*x"
parameters = { k = { start = 0.3, truth = 0.7 }, m = { start = 5.5, truth = 6 } }
initial.x = "lognormal(m, 0.3)"
features.expressions = ["log(x)"]
data = { samples = "samples.csv", group = "day" }
"""
SPARSE = """
model.equations.x = "-k*x"
random.k = "lognormal(m, s)"
initial.x = 10
observables.y = "x + normal(0, e)"
parameters = { m = { start = 0, truth = -0.5 }, s = { start = 0.2, truth = 0.4 }, e = { start = 0.5, truth = 0.3 } }
"""  # noqa: E501
NOISY = """
model = { equations.x = "a - k*x", noise.x = "s*sqrt(x)" }
initial.x = "lognormal(0, 0.2)"
[parameters]
a = { start = 1, truth = 3, min = 0 }
k = { start = 0.4, truth = 0.8, min = 0 }
s = { start = 0.3, truth = 0.7, min = 0 }
"""
MIXTURE = """
model.equations.x = "-if(fast, quick, slow)*x"
random.fast = "bernoulli(w)"
initial.x = "lognormal(0, s)"
[parameters]
w = { start = 0.5, truth = 0.25 }
slow = { start = 0.1, truth = 0.3, min = 0 }
quick = { start = 2, truth = 1, min = 0 }
s = { start = 0.2, truth = 0.3 }
"""
RATES = """
random.r = "normal(mean, spread)"
parameters = { mean = { start = 0.7, truth = 1 }, spread = { start = 0.2, truth = 0.3 } }
"""
DILUTION = f'model = {{ equations.x = "-r", growth = "r" }}\ninitial.x = "normal(5, 0.2)"{RATES}'
WINDOW = f'model.equations.x = "r"\ninitial.x = "normal(0, 0.3)"\ndetection.when = "x < 3"{RATES}'
HISTOGRAM = DECAY + 'data = { count = "n", bins.x = ["low", "high"] }'
BURSTS = """
initial = { Off = 1, On = 0, M = 0 }
observables.spots = "binomial(M, 0.5)"
parameters = { on = { start = 1, truth = 0.6, min = 0 }, off = { start = 1, truth = 2, min = 0 }, c = { start = 20, truth = 40, min = 0 } }
[model]
kinetics = "discrete"
steady_state = {}
reactions.open = { change = "Off -> On", rate = "on*Off" }
reactions.shut = { change = "On -> Off", rate = "off*On" }
reactions.make = { change = "-> M", rate = "c*On" }
reactions.lose = { change = "M ->", rate = "M" }
"""  # noqa: E501
UNEQUAL_CELLS = """
random.size = "lognormal(0, s)"
initial.M = 0
parameters = { a = { start = 2, truth = 4, min = 0 }, k = { start = 1, truth = 0.5, min = 0 }, s = { start = 0.2, truth = 0.4 } }
[model]
kinetics = "discrete"
reactions = { make = { change = "-> M", rate = "a*size" }, lose = { change = "M ->", rate = "k*M" } }
"""  # noqa: E501


def burst_rows(generator, count=1000):
    """At rest the counts are Poisson ones, whose mean has a beta law."""
    return {"time": np.zeros(count), "spots": generator.poisson(20 * generator.beta(0.6, 2, count))}


def unequal_rows(generator):
    time = np.repeat([0.3, 1, 2, 6], 300)
    sizes = generator.lognormal(0, 0.4, len(time))
    return {"time": time, "M": generator.poisson(8 * (1 - np.exp(-time / 2)) * sizes)}


def decay_rows(generator, floor=0.0, sizes=(400, 200, 50, 10, 2)):
    time = np.repeat([0.0, 0.5, 1, 2, 4], sizes)
    return {
        "time": time,
        "x": floor + (generator.normal(2, 0.5, len(time)) - floor) * np.exp(-0.5 * time),
    }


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
    return {
        "time": time,
        "signal": generator.lognormal(2, 0.3, len(time)) * shape
        + generator.normal(0, 1, len(time)),
    }


def censored_rows(generator):
    """A third of the first snapshot is above the upper limit, and half of the last below the
    lower.
    """
    time = np.repeat([0.5, 1, 2], 200)
    x = generator.lognormal(6 - 0.7 * time, 0.3)
    return {
        "time": time,
        "x": ["<LOD" if value < 100 else ">330" if value > 330 else value for value in x],
    }


def replicate_files(generator, days=10):
    """Each day has an offset of its own, and so has each tube.

    Writes them, with their sample sheet.
    """
    sheet = ["file,time,day"]
    for day, shift in enumerate(generator.normal(0, 0.15, days)):
        for time in (0.5, 1, 2):
            x = generator.lognormal(6 + shift + generator.normal(0, 0.05) - 0.7 * time, 0.3, 300)
            np.save(name := f"day{day}_{time}.npy", np.rec.fromarrays([x], names="x"))
            sheet.append(f"{name},{time},{day}")
    Path("samples.csv").write_text("\n".join(sheet))


def sparse_rows(generator, count=400, end=8):
    time = generator.uniform(0.05, end, count)
    return {
        "time": time,
        "y": 10 * np.exp(-time * generator.lognormal(-0.5, 0.4, count))
        + generator.normal(0, 0.3, count),
    }


def noisy_rows(generator, a=3.0, k=0.8, s=0.7):
    """The Cox–Ingersoll–Ross process, whose transitions are scaled non-central χ²."""
    time = np.repeat([0.25, 0.5, 1, 2, 4], 200)
    scale, first = s * s * (1 - np.exp(-k * time)) / (4 * k), generator.lognormal(0, 0.2, len(time))
    return {
        "time": time,
        "x": scale
        * generator.noncentral_chisquare(4 * a / s**2, first * np.exp(-k * time) / scale),
    }


def mixed_rows(generator, share=0.25):
    time = np.repeat([0.5, 1, 2], 300)
    return {
        "time": time,
        "x": generator.lognormal(-np.where(generator.random(900) < share, 1, 0.3) * time, 0.3),
    }


def diluted_rows(generator):
    """Growth at the rate r shifts its normal law by its variance times t."""
    time = np.repeat([0.0, 1, 2, 3], 300)
    rate = generator.normal(1 + 0.09 * time, 0.3)
    return {"time": time, "x": generator.normal(5, 0.2, len(time)) - rate * time}


def windowed_rows(generator):
    """A cloud that leaves the view: a fifth of it is still there at the end."""
    time = np.repeat([1.0, 2, 3, 4], 500)
    x = generator.normal(0, 0.3, len(time)) + time * generator.normal(1, 0.3, len(time))
    return {"time": time[x < 3], "x": x[x < 3]}


def histogram_rows(generator, count=2000):
    edges, time = np.array([-np.inf, 0.5, 1, 1.5, 2, 3, np.inf]), np.array([0.0, 0.5, 1, 2])
    shares = np.diff(stats.norm.cdf(np.outer(np.exp(time / 2), edges), 2, 0.5))
    counts = generator.multinomial(count, shares)
    classes = {"low": np.tile(edges[:-1], 4), "high": np.tile(edges[1:], 4)}
    return {"time": time.repeat(6), **classes, "n": np.ravel(counts)}


RIGHT = {
    "Decay; snapshots of 2 to 400 rows": Study(DECAY, decay_rows),
    "Growth; 60 animals that recur": Study(GROWTH, growth_rows),
    "Gene expression; hidden mRNA and noise": Study(EXPRESSION, expression_rows),
    "Censored at both ends": Study(CENSORED, censored_rows),
    "Replicate files; 10 days in a sample sheet": Study(REPLICATES, replicate_files),
    "Sparse; 400 rows, each at its own time": Study(SPARSE, sparse_rows),
    "SDE; square-root noise": Study(NOISY, noisy_rows),
    "Mixture of two kinds": Study(MIXTURE, mixed_rows),
    "Fast growers take over": Study(DILUTION, diluted_rows),
    "A camera's window": Study(WINDOW, windowed_rows),
    "A histogram of six classes": Study(HISTOGRAM, histogram_rows),
    "Counts; the exact likelihood of a gene that bursts": Study(BURSTS, burst_rows),
    "Counts; simulated jumps in cells that differ": Study(UNEQUAL_CELLS, unequal_rows),
    "Chaos; Lorenz at t = 6 and 9": Study(
        lorenz.SPEC, partial(lorenz.rows, times=(6.0, 9.0)), 0.2, 0.2, 1.0
    ),
}


def _imperfect(spec, draw, told, misfits=False, share=1.0):
    return Study(spec, draw, share, most=0.99, told=told, misfits=misfits)


_FIVE_ROWS = (
    partial(imperfect.tubes, rows=5, scatter=0, times=imperfect.TIMES[:5]),
    partial(imperfect.told, 5, times=imperfect.TIMES[:5]),
)
IMPERFECT = {
    "Tubes that differ by 5%": _imperfect(
        imperfect.LOG_DECAY, imperfect.tubes, partial(imperfect.told, 3000, 0.05), True
    ),
    # The weights allow for each tube's shift, so its spread counts alike however large it is.
    "Tubes that differ by 10%; two hold most of the rows": _imperfect(
        imperfect.LOG_DECAY,
        partial(imperfect.tubes, rows=imperfect.UNEQUAL_ROWS, scatter=0.1),
        partial(imperfect.told, imperfect.UNEQUAL_ROWS, 0.1),
        True,
    )._replace(widest=3.0),
    "Three days": _imperfect(
        imperfect.BY_DAY,
        imperfect.days,
        partial(imperfect.told, 500, 0.03, count=3, gain=0.15, rate=0.025),
    ),
    # The ideal knows the true shape too, and so is spared its bias in the spread.
    "A wrong shape": _imperfect(
        imperfect.LOG_DECAY, imperfect.skewed, imperfect.told_of_skewed, True
    )._replace(widest=2.0),
    "Debris, one row in 100": _imperfect(
        imperfect.LOG_DECAY,
        imperfect.with_debris,
        partial(imperfect.told, 990, times=imperfect.TIMES[:5]),
    ),
    "Random effects; 12 days": _imperfect(
        imperfect.RANDOM_GAINS, imperfect.random_gains, imperfect.told_of_gains
    ),
    "A curved loss": _imperfect(imperfect.FISH, imperfect.fish, imperfect.told_of_fish),
    "Five rows in a snapshot": _imperfect(imperfect.FEW_ROWS, *_FIVE_ROWS),
    "Five rows, with 39 resamples": _imperfect(
        f"fit = {{ bootstrap = 39, particles = 512 }}{imperfect.FEW_ROWS}", *_FIVE_ROWS
    ),
    "An initial sample of 200": _imperfect(imperfect.SAMPLED_START, imperfect.sampled_start, None),
}
WRONG = {
    "Wrong model: decay to a floor, fitted as decay to 0": Study(
        DECAY, partial(decay_rows, floor=0.7, sizes=[100] * 5)
    ),
    "Wrong model: fast growers, with no growth": Study(
        DILUTION.replace(', growth = "r"', ""), diluted_rows, 0.2
    ),
    "Wrong intervals: growth with the groups ignored": Study(
        GROWTH.replace('data.group = "animal"', ""), growth_rows
    ),
    "Wrong intervals: the replicate files pooled": Study(
        REPLICATES.replace('"day"', '""'), replicate_files
    ),
    "Wrong intervals: tubes that differ too little to be sure of": Study(
        imperfect.LOG_DECAY, partial(imperfect.tubes, rows=1000, scatter=0.018)
    ),
    "Wrong intervals: the same, where two hold most of the rows": Study(
        imperfect.LOG_DECAY,
        partial(imperfect.tubes, rows=imperfect.UNEQUAL_ROWS, scatter=0.018),
        0.4,
    ),
    "Wrong intervals: tubes that differ, with no discrepancy": Study(
        f'fit.discrepancy = "none"{imperfect.LOG_DECAY}', imperfect.tubes
    ),
}


def _finished(spec, rows):
    """A fit's summary and state, without the run's figure data."""
    problem = build_problem(spec, rows)
    stages = [stage for stage in STAGES if stage is not compute_figure_data]
    *_, state = run_stages(problem, FitState(), Workers(), stages)
    return as_plain(summarise(problem, state, "finished")), state


def fitted(spec, rows):
    return _finished(spec, rows)[0]


class Outcome(NamedTuple):
    """Of a study. All but `poor` have an entry for each parameter that has a truth."""

    coverage: dict
    poor: float  # the share of fits that are called so
    given: np.ndarray  # the share of intervals
    errors: dict  # the median half-width over Student's t


def trial(study, seed):
    spec, rows = (
        spec_from(study.spec, {"fit.seed": seed}),
        study.draw(np.random.default_rng([2026, seed])),
    )
    summary, state = _finished(spec, rows)
    covered, errors = {}, {}
    for (name, own), freedom in zip(
        summary["parameters"].items(), state.diagnostics.errors.freedom
    ):
        if own["truth"] is not None:
            # A withheld interval counts as a miss.
            low, high = own["interval"] or (np.nan, np.nan)
            covered[name], errors[name] = (
                low <= own["truth"] <= high,
                (high - low) / 2 / critical_value(freedom),
            )
    return covered, "poor-fit" in codes(summary), errors


def run_trials(study, seeds):
    with session(1), tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return [trial(study, seed) for seed in seeds]


def run_study(study, count, pool=None, first_seed=0):
    seeds = range(first_seed, first_seed + count)
    shares = [seeds[first : first + 10] for first in range(0, count, 10)]
    results = (pool.map if pool else map)(partial(run_trials, study), shares)
    covered, poor, errors = zip(*(result for share in results for result in share))
    table = np.array([list(own.values()) for own in errors])
    return Outcome(
        {name: np.mean([own[name] for own in covered]) for name in covered[0]},
        np.mean(poor),
        np.isfinite(table).mean(axis=0),
        dict(zip(covered[0], np.median(np.nan_to_num(table, nan=np.inf), axis=0))),
    )


def _row(name, study, outcome):
    """Its cells, and whether it meets its targets."""
    coverage, passed, widths = outcome.coverage, True, ""
    shown = ", ".join(f"{key} {share:.1%}" for key, share in coverage.items())
    if study.may_withhold:
        coverage = {key: share / own for (key, share), own in zip(coverage.items(), outcome.given)}
        shown += "; of those given, " + " and ".join(f"{own:.1%}" for own in coverage.values())
        passed = min(outcome.given) >= 1 - study.may_withhold
    if study.told:
        told = study.told()
        ratios = [error / told[key] for key, error in outcome.errors.items()]
        widths, passed = ", ".join(f"{own:.2f}" for own in ratios), max(ratios) <= study.widest
    covers = all(0.92 <= share <= study.most for share in coverage.values())
    if name in WRONG:
        passed = outcome.poor > 0.9 if "model" in name else not covers
    else:
        passed = passed and covers and (study.misfits or outcome.poor <= 0.08)
    return [shown, widths, f"{outcome.poor:.1%}"], passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("only", nargs="*", help="the rows whose names hold one of these words")
    options, rows, missed = parser.parse_args(), [], []
    count = options.data_sets
    for name, study in (RIGHT | IMPERFECT | WRONG).items():
        if options.only and not any(word in name for word in options.only):
            continue
        with ProcessPoolExecutor() as pool:
            sets = round(count * study.share)
            cells, passed = _row(name, study, run_study(study, sets, pool, options.first_seed))
        rows.append([name + f" ({sets} data sets)" * (sets < count), *cells])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
        missed += [name] * (not passed)
    header = [
        f"{count} data sets each",
        "Coverage of the 95% intervals",
        "Width over the ideal",
        "`poor-fit`",
    ]
    print(markdown(header, rows))
    rows = []
    for name, study in consequences.STUDIES.items():
        if options.only and not any(word in name for word in options.only):
            continue
        seeds = range(options.first_seed, options.first_seed + max(round(count * study.share), 1))
        with ProcessPoolExecutor() as pool:
            coverage, passed = consequences.run_study(study, seeds, pool)
        rows.append([name, len(seeds), ", ".join(f"{k} {own:.1%}" for k, own in coverage.items())])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
        missed += [name] * (not passed)
    print(f"\n{markdown(['What follows', 'Data sets', header[1]], rows)}")
    raise SystemExit(f"Outside their targets: {'; '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    main()
