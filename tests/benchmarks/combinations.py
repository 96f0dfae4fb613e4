"""`make combinations`: fits of random combinations of the features, each on rows that its own model
draws.

A fit must recover its truth, or be refused with the names of what does not combine. A new feature
is one more function here.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import charsens
from charsens.spec.loading import from_tables
from tests.helpers import codes

# With some 1,500 estimates in a long study, chance alone reaches this less than once in a hundred.
MOST_ERRORS = 4.5
FEATURES = {}


class Case:
    """An amount that relaxes to a level, to which each feature adds its keys."""

    def __init__(self, generator):
        self.generator = generator
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)
        self.rate, self.inflow = "k", "0.3"
        self.times, self.rows, self.labels = [0.4, 1.0, 2.0, 3.5], 300, {}
        self.model = {"model": {}, "parameters": {}, "random": {}, "initial": {}}
        self.model["initial"]["x"] = "lognormal(m, 0.25)"
        self.model["observables"] = {"y": "x + normal(0, 0.05)"}
        self.fit = {"fit.particles": 2048}  # what only the fit is told
        self.flaws, self.last_flaws = [], []  # each changes the rows
        self.sequels = []  # each takes the run and its rows, and says whether all is well
        self.fit["derived"] = {"ratio": "m/k"}
        self.fitted("k", 0.6)
        self.fitted("m", 1.0)

    def fitted(self, name, value, **keys):
        truth = value * self.generator.uniform(0.9, 1.1)
        self.model["parameters"][name] = {"start": 1.2 * value, "truth": truth, "min": 0, **keys}

    def spec(self):
        self.model["model"]["equations"] = {"x": f"{self.inflow} - {self.rate}*x"}
        return from_tables(self.model | {"data": {"labels": self.labels}}, "case.toml")


def feature(name):
    """Registers a feature under the words by which a refusal names it."""
    return lambda add: FEATURES.setdefault(add.__name__, (name, add))


@feature("noise")
def noise(case):
    case.fitted("s", 0.3)
    case.model["model"]["noise"] = {"x": "s"}


@feature("bernoulli")
def mixture(case):
    case.fitted("w", 0.35, max=1)
    case.model["random"]["fast"] = "bernoulli(w)"
    case.rate += "*if(fast, 4, 1)"


@feature("by")
def by(case):
    case.fitted("gain", 1.3, by="day", fixed={"a": 1})
    case.labels["day"] = ["a", "b"]
    case.model["observables"]["y"] = "gain*x + normal(0, 0.05)"


@feature("dose")
def doses(case):
    case.fitted("amount", 1.0)
    case.model["doses"] = [{"time": 1.5, "state": "x", "amount": "amount"}]


@feature("events")
def events(case):
    case.model.setdefault("events", []).append({"when": "x < 0.8", "set": {"x": "x + 0.4"}})


@feature("steady_state")
def steady_state(case):
    case.model["random"]["level"] = "lognormal(m, 0.25)"
    case.model["initial"]["x"] = 0
    case.model["parameters"]["fed"] = 0
    case.model["model"]["steady_state"] = {"conditions": {"fed": 1}}
    case.inflow += " + fed*level"


@feature("time of their own")
def own_times(case):
    case.times, case.rows = np.sort(case.generator.uniform(0.1, 3.5, 400)).tolist(), 2


@feature("censor")
def censoring(case):
    case.fit["data.censor"] = {"y": [0.3, 3.0]}


@feature("group")
def groups(case):
    case.fit["data.group"] = "animal"


@feature("group")
def days(case):
    """Three of them, whose tubes differ in their gains."""
    case.fit["data.group"] = "replicate"

    def differing(columns):
        replicate = case.generator.integers(3, size=len(columns["y"]))
        snapshot = np.unique(columns["time"], return_inverse=True)[1]
        gains = case.generator.lognormal(0, 0.02, (3, snapshot.max() + 1))[replicate, snapshot]
        return columns | {"replicate": replicate, "y": gains * columns["y"]}

    case.flaws.append(differing)


@feature("outliers")
def debris(case):
    def with_debris(columns):
        wild = case.generator.random(len(columns["y"])) < 0.005
        return columns | {"y": np.where(wild, -99.0, columns["y"])}

    case.flaws.append(with_debris)


@feature("prior")
def random_effects(case):
    """Their true spread is 0, which has no standard error to be judged by."""
    case.fitted("lift", 0.2, by="plate")
    case.labels["plate"] = ["p", "q", "r"]
    case.inflow += " + lift"
    case.fit["parameters.lift.prior"] = "normal(usual, tau)"
    case.fit["parameters.usual"] = {
        "start": 0.3,
        "truth": case.model["parameters"]["lift"]["truth"],
    }
    case.fit["parameters.tau"] = {"start": 0.1}


@feature("prior")
def prior(case):
    case.model["parameters"]["k"]["prior"] = "lognormal(-0.5, 0.5)"


@feature("growth")
def growth(case):
    """At a bounded rate, or a long tail of amounts would give the population no finite size."""
    case.model["model"]["growth"] = "2*x/(4 + x)"


@feature("detection")
def detection(case):
    case.model["detection"] = {"when": "y < 3", "weight": "1 + x^2"}


@feature("release")
def release(case):
    case.model["model"]["release"] = "uniform(-0.5, 1)"


@feature("size")
def size(case):
    case.fitted("N", 400)
    case.model["model"]["size"] = "N"


@feature("events")
def offspring(case):
    case.model.setdefault("events", []).append({"when": "x < 1.5", "offspring": 2})


@feature("table")
def table(case):
    """A measured drive, which varies with the amount and the time."""
    case.fitted("drive", 0.5)
    case.inflow += " + drive*trace(x, t)"
    x, t = np.meshgrid(np.linspace(-40, 40, 41), np.linspace(0, 4, 17))
    rows = {"x": x.ravel(), "t": t.ravel(), "trace": ((1 + np.sin(2 * t)) * np.cos(x / 9)).ravel()}
    pd.DataFrame(rows).to_csv(file := case.folder / "trace.csv", index=False)
    in_time = str(case.generator.choice(["cubic", "linear", "previous"]))
    keys = {"file": str(file), "axes": ["x", "t"], "interpolation": ["cubic", in_time]}
    case.model["tables"] = {"trace": keys | {"outside": ["error", "clamp"]}}


@feature("boundar")
def walls(case):
    kind = str(case.generator.choice(["reflect", "absorb"]))
    case.model["boundaries"] = {"x": {"low": 0.45, "kind": kind}}


@feature("count")
def counts(case):
    case.fit["data.count"] = "n"

    def tallied(columns):
        table = pd.DataFrame(columns).round({"y": 2})
        return table.value_counts().rename("n").reset_index()

    case.last_flaws.append(tallied)


@feature("gamma")
def skewed_draws(case):
    case.fitted("shape", 8.0)
    case.model["random"]["pace"] = "gamma(shape, 1/shape)"
    case.model["observables"]["hits"] = "poisson(3*pace + x^2)"
    case.rate += "*pace"


@feature("kinetics")
def molecules(case):
    """The amount makes single molecules, which are counted too."""
    case.fitted("make", 3.0)
    case.model["model"]["kinetics"] = "discrete"
    case.model["model"]["reactions"] = {
        "on": {"change": "-> M", "rate": "make*abs(x)"},
        "off": {"change": "M ->", "rate": "M"},
    }
    case.model["initial"]["M"], case.model["observables"]["spots"] = 0, "M"


@feature("features")
def family(case):
    case.fit["features"] = {"family": str(case.generator.choice(["auto", "cdf"]))}


@feature("Eulerian")
def eulerian(case):
    case.fit["fit.sensitivity"] = str(case.generator.choice(["eulerian", "eulerian-forward"]))


@feature("stiff")
def stiff(case):
    case.fit["solver.method"] = "stiff"


@feature("bootstrap")
def bootstrap(case):
    case.fit["fit.bootstrap"] = 12


@feature("predict")
def predict(case):
    def holds(run, _):
        where = {"times": [2.5], "conditions": {name: own[:1] for name, own in case.labels.items()}}
        rows = charsens.simulate(case.spec(), 2**15, **where).columns["y"]
        found = charsens.predict(run, **where, statistics=["mean"])["predictions"][0]
        error = np.hypot(found["se"] or 0, rows.std() / np.sqrt(len(rows)))
        return abs(found["estimate"] - rows.mean()) < MOST_ERRORS * error

    case.sequels.append(holds)


@feature("sample")
def sample(case):
    def holds(run, _):
        own, truth = charsens.sample(run, ess=100)["parameters"]["k"], case.model["parameters"]["k"]
        return abs(own["mean"] - truth["truth"]) < MOST_ERRORS * own["sd"]

    case.sequels.append(holds)


@feature("impute")
def impute(case):
    """The amount, times its day's gain, is what was measured to little more than its noise."""

    def holds(run, rows):
        found = charsens.impute(run, data=rows).columns
        gain = case.model["parameters"].get("gain", {"truth": 1})["truth"]
        gains = np.where(found.get("day", "a") == "a", 1, gain)
        return np.nanmedian(np.abs(gains * found["x"] / found["y"] - 1)) < 0.2

    case.sequels.append(holds)


class Outcome(NamedTuple):
    verdict: str  # "recovered", "refused", "warned" or "wrong"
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
        case.fit |= {"model.size": "N/4"} if sized else {}
    for flaw in (*case.flaws, *case.last_flaws):
        columns = flaw(columns)
    return columns


def chosen_for(seed):
    """Two to four features, and the generator that chose them. Seeds in a row lead with each."""
    generator, others = np.random.default_rng([26, seed]), list(FEATURES)
    first = others.pop(seed % len(others))
    drawn = generator.choice(others, generator.integers(1, 4), replace=False)
    return sorted([first, *drawn.tolist()]), generator


def trial(seed, tamper=None):
    """`tamper` may change the rows, to show that a wrong fit is seen."""
    chosen, generator = chosen_for(seed)
    case = Case(generator)
    for name in chosen:
        FEATURES[name][1](case)
    try:
        spec = case.spec()
        rows = rows_of(case, spec, seed)
        spec = spec.changed(case.fit | {"fit.seed": seed})
        run = charsens.fit(spec, tamper(rows) if tamper else rows, store=False)
        summary, failed = run.summary(), [own for own in case.sequels if not own(run, rows)]
    except charsens.InputError as error:
        named = [name for name in chosen if FEATURES[name][0].lower() in str(error).lower()]
        return Outcome("refused" if len(named) >= 2 else "wrong", chosen, str(error))
    off = [
        name
        for name, entry in (summary["parameters"] | summary["derived"]).items()
        if entry["truth"] is not None
        and not abs(entry["estimate"] - entry["truth"]) < MOST_ERRORS * (entry["se"] or 0)
    ] + [own.__qualname__ for own in failed]
    if not off:
        return Outcome("recovered", chosen)
    return Outcome("warned" if codes(summary) else "wrong", chosen, f"{off}: {codes(summary)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    options, counts = parser.parse_args(), Counter()
    for seed in range(options.first, options.first + options.count):
        outcome = trial(seed)
        counts[outcome.verdict] += 1
        if outcome.verdict != "recovered":
            print(seed, *outcome, flush=True)
    print(dict(counts))
    raise SystemExit("Some fits were silently wrong." if counts["wrong"] else 0)


if __name__ == "__main__":
    main()
