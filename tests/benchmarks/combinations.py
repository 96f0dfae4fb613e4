"""`make combinations`: fits of random combinations of the features, each on rows that its own model
draws.

A fit must recover its truth, or be refused with the names of what does not combine. A warning
excuses a miss only if it says that the numbers are unsound, or if the fit left the truth open.
"""

import argparse
import re
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import NamedTuple

import numpy as np

import charsens
from charsens.runtime import threads
from tests.benchmarks.combined_features import FEATURES, FORMS, MOST_ERRORS, ONLY_WITH, Case
from tests.helpers import codes

# A flow names any key that it does not read, and its run the commands that it has.
_BY_A_FLOW = re.compile(
    r'(cannot be combined with|has conditions, which) (fit.loss|builtin = "flow")'
    "|run is a flow|a flow needs"
)

# Any other warning leaves the intervals and limits standing.
_UNSOUND = {"not-converged", "several-optima", "degenerate-weights", "step-too-coarse"}


class Outcome(NamedTuple):
    verdict: str  # "recovered", "refused", "warned", "failed" or "wrong"
    features: list[str]
    detail: str = ""


def rows_of(case, spec, seed):
    columns = charsens.simulate(
        spec, case.rows, times=case.times, conditions=case.labels, seed=seed
    ).columns
    if "data.group" in case.fit:
        # A size is that of one tube, so there the groups are a few replicates that share it out.
        sized = "size" in case.model["model"]
        columns["animal"] = case.generator.integers(4 if sized else 40, size=len(columns["y"]))
        tubes = 4 if case.fit["data.group"] == "animal" else 3
        case.fit |= {"model.size": f"N/{tubes}"} if sized else {}
    for flaw in (*case.flaws, *case.last_flaws):
        columns = flaw(columns)
    return columns


def chosen_for(seed):
    """Two to four features, and the generator that chose them. Seeds in a row lead with each."""
    generator, others = np.random.default_rng([26, seed]), list(FEATURES)
    chosen, count = [others.pop(seed % len(others))], generator.integers(2, 5)
    for name in generator.permutation(others).tolist():
        if len(chosen) < count and all(_can_join(name, own) for own in chosen):
            chosen.append(name)
    return sorted(chosen), generator


def _can_join(one, other):
    if one in FORMS and other in FORMS:
        return False
    return one in ONLY_WITH.get(other, [one]) and other in ONLY_WITH.get(one, [other])


def _is_near(entry, synthetic):
    """Synthetic targets have no errors. They are met to a few percent by these few particles, or
    to within the ensemble's own error if the fit states a larger one.
    """
    most = MOST_ERRORS * (entry.get("sampling_error" if synthetic else "se") or 0)
    most = max(most, 0.05 * abs(entry["truth"]) * synthetic)
    return abs(entry["estimate"] - entry["truth"]) < most


def _is_left_open(entry):
    """Whether the truth is within `MOST_ERRORS` of a range that is lopsided, open or withheld."""
    ends = entry.get("interval") or entry.get("limits") or [None, None]
    end = ends[int(entry["truth"] > entry["estimate"])]
    miss = abs(entry["truth"] - entry["estimate"])
    return end is None or miss < MOST_ERRORS / 1.96 * abs(end - entry["estimate"])


def judged(summary, synthetic=False, failed_sequels=()):
    """The verdict on a fit, and what it missed."""
    entries, warned = summary["parameters"] | (summary.get("derived") or {}), codes(summary)
    off = {
        name: entry
        for name, entry in entries.items()
        if entry["truth"] is not None and not _is_near(entry, synthetic)
    }
    if not off and not failed_sequels:
        return "recovered", ""
    left_open = off and not synthetic and all(map(_is_left_open, off.values()))
    excused = _UNSOUND.intersection(warned) or (warned and left_open)
    return "warned" if excused else "wrong", f"{[*off, *failed_sequels]}: {warned}"


def trial(seed, tamper=None, chosen=None):
    """`tamper` may change the rows, to show that a wrong fit is seen."""
    drawn, generator = chosen_for(seed)
    case, chosen = Case(generator), chosen or drawn
    case.fit["fit.seed"] = seed
    for name in chosen:
        FEATURES[name][1](case)
    try:
        rows = rows_of(case, case.spec(), seed)
        run = charsens.fit(case.told(), tamper(rows) if tamper else rows, store=False)
        summary, failed = run.summary(), [own for own in case.sequels if not own(run, rows)]
    except charsens.InputError as error:
        named = [name for name in chosen if FEATURES[name][0].lower() in str(error).lower()]
        both = len(named) >= 2 or _BY_A_FLOW.search(str(error))
        return Outcome("refused" if both else "wrong", chosen, str(error))
    except charsens.ComputationError as error:
        return Outcome("failed", chosen, str(error))
    verdict, detail = judged(summary, "synthetic" in chosen, [own.__qualname__ for own in failed])
    return Outcome(verdict, chosen, detail)


def _timed(seed):
    began = time.perf_counter()
    try:
        with threads.limited(1):
            outcome = trial(seed)
    except Exception:
        outcome = Outcome("wrong", chosen_for(seed)[0], traceback.format_exc())
    return outcome, time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    options, counts = parser.parse_args(), Counter()
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor() as pool:
        jobs = {pool.submit(_timed, seed): seed for seed in seeds}
        for job in as_completed(jobs):
            outcome, seconds = job.result()
            counts[outcome.verdict] += 1
            print(jobs[job], f"{seconds:.0f} s", *outcome, flush=True)
    print(dict(counts))
    raise SystemExit("Some fits were silently wrong, or crashed." if counts["wrong"] else 0)


if __name__ == "__main__":
    main()
