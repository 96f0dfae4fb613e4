"""`make bench-starts`: how often the best optimum is found from a rough guess, and what the search
costs.

The peers get the scouts' own objective, with its compiled Jacobian, its log scales and its limit on
steps. They are told how far off the guess may be, and they have won as soon as they meet a loss
near the best.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import product

import numpy as np
from scipy import optimize

import charsens
from charsens.errors import ComputationError
from charsens.objective.reading import build_problem
from charsens.objective.targets import first_targets
from charsens.search.multistart.coarse_objective import coarse_objective
from charsens.studies.fit import SEARCH, run_stages
from charsens.studies.fit_state import FitState
from charsens.workers.pools import Workers
from charsens.workers.session import session
from tests.benchmarks.coverage import fitted
from tests.benchmarks.rough_models import MODELS, rows_of, spec_of
from tests.benchmarks.timing import hardware, interleaved, markdown
from tests.helpers import ROOT, estimates, example

TARGETS = {10: 0.99, 100: 0.9}
PUBLIC = {
    "tumour": "tumour/lung_vol_data.txt",
    **{name: name for name in ("internalisation", "cd8", "signalling6")},
}


class Over(Exception):
    """Holds whether the peer has won."""


@cache
def reference(name):
    """Where the search leads from the truth, and the standard errors there."""
    spec = spec_of(name, search="local").changed({"fit.discrepancy": "none"})
    summary = fitted(spec, rows_of(name))
    return estimates(summary), np.array(
        [entry["se"] or np.inf for entry in summary["parameters"].values()]
    )


def own(problem, best, errors):
    with suppress(ComputationError):
        *_, state = run_stages(problem, FitState(), Workers(), SEARCH)
        return bool((np.abs(state.search.parameters - best) < 0.5 * errors).all())
    return False


def restarts(iterate, box, generator):
    start, size = box.mean(axis=1), len(iterate(None).residual)

    def residual(place):
        return found.residual if (found := iterate(tuple(place))) else np.full(size, np.inf)

    while True:
        if iterate(tuple(start)):
            optimize.least_squares(
                residual,
                start,
                lambda place: iterate(tuple(place)).jacobian,
                box.T,
                max_nfev=100,
                ftol=1e-4,
            )
        start = generator.uniform(*box.T)


def evolution(loss, box, generator):
    while True:
        optimize.differential_evolution(
            loss, box, x0=box.mean(axis=1), polish=False, seed=generator
        )


def peer(method, problem, best, span, seconds, generator):
    goal = coarse_objective(problem, first_targets(problem)[0])
    goal = replace(goal, resolution=replace(goal.resolution, most_steps=1000))
    ideal, end = goal.at(goal.coordinates.place(best)), time.process_time() + seconds

    def judged(loss):
        if (won := loss < 2 * ideal.loss + 10) or time.process_time() > end:
            raise Over(won)
        return loss

    @lru_cache(2)
    def iterate(place):
        if place is None:
            return ideal
        found = goal.at(np.array(place))
        judged(found.loss if found else np.inf)
        return found

    def loss(place):
        return np.log(judged(min(goal.loss(goal.coordinates.point(place)), 1e300)))

    box = np.tile(1.1 * np.log(span) * np.array([-1, 1]), (len(best), 1))
    try:
        method(iterate if method is restarts else loss, box, generator)
    except Over as over:
        return over.args[0]


def trial(name, span, seed, peers=True):
    """Whether each of the four finds the best optimum, and the automatic search's CPU time."""
    generator = np.random.default_rng([span, seed, list(MODELS).index(name)])
    with session(1):
        best, errors = reference(name)
        factors = span ** generator.uniform(-1, 1, len(best))
        problem, began = build_problem(spec_of(name, factors), rows_of(name)), time.process_time()
        found, seconds = own(problem, best, errors), time.process_time() - began
        others = [
            peers and peer(method, problem, best, span, 10 * seconds, generator)
            for method in (restarts, evolution)
        ]
    return found, *others, seconds


def warm(name):
    """A very fast start compiles every rung of the solver's ladder, which no trial should be timed
    for.
    """
    for seed in range(100, 102):
        trial(name, 100, seed, peers=False)


def finding(starts, peers):
    rows, totals = [], []
    with ProcessPoolExecutor() as pool:
        list(pool.map(warm, MODELS))
        jobs = list(product(MODELS, TARGETS, range(starts)))
        outcomes = np.array(list(pool.map(partial(trial, peers=peers), *zip(*jobs))), float)
    outcomes = outcomes.reshape(len(MODELS), len(TARGETS), starts, -1)
    for name, by_span in zip([*MODELS, "All"], [*outcomes, np.hstack(list(outcomes))]):
        totals = by_span[..., :3].sum(axis=1).astype(int)
        cells = [
            [", ".join(map(str, found)), f"{np.median(own[:, 3]):.1f}"]
            for found, own in zip(totals, by_span)
        ]
        rows.append(
            [f"{name} ({by_span.shape[1]} starts)" if name == "All" else name, *cells[0], *cells[1]]
        )
    header = [text for span in TARGETS for text in (f"Found within ×{span}", "CPU seconds")]
    print(
        markdown([f"Of {starts} starts: `auto`, restarts, evolution", *header], rows),
        end="\n\n",
        flush=True,
    )
    return bool((totals[:, 0] >= np.array(list(TARGETS.values())) * starts * len(MODELS)).all())


def cost(spec, rows=None):
    """Of a whole fit, over that of a local one."""
    jobs = {
        search: partial(charsens.fit, spec.changed({"fit.search": search}), rows, store=False)
        for search in ("auto", "local")
    }
    times = interleaved(jobs, rounds=3)
    return times["auto"] / times["local"]


def costs():
    near = {name: cost(spec_of(name, 1.05), rows_of(name)) for name in MODELS}
    folder, dearest = ROOT.parent / "shared/data", max(near, key=near.get)
    public = {
        name: cost(example(name, data=folder / path))
        for name, path in PUBLIC.items()
        if folder.is_dir()
    }
    rows = [["The models above, from 5% off: median", float(np.median(list(near.values())))]]
    rows += [[f"The dearest of them: {dearest}", near[dearest]], *public.items()]
    print(markdown(["A whole fit", "Time of `auto` over `local`"], rows))
    return max([near[dearest], *public.values()]) <= 3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20, help="0 measures the cost alone")
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    passed = [not options.starts or finding(options.starts, not options.no_peers), costs()]
    raise SystemExit(0 if all(passed) else "A figure is outside its target.")


if __name__ == "__main__":
    main()
