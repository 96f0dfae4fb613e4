"""The features that `make combinations` draws from. A new feature is one more function here."""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import charsens
from charsens.spec.loading import from_tables
from tests.helpers import codes

# With some 1,500 estimates in a long study, chance alone reaches this less than once in a hundred.
MOST_ERRORS = 4.5
FEATURES = {}
# A table has one form, so only the first of these that is drawn is kept.
FORMS = ("counts", "row_weights", "histogram", "density", "summary", "moments", "synthetic")
# These write the model in another way, to which only some of the other features can add.
_OF_THE_FIT = {
    *("algorithm_1", "bootstrap", "compare", "design", "eulerian", "family", "groups"),
    *("no_discrepancy", "optimal_weights", "own_times", "predict", "prior", "sample", "score"),
    *("size", "starts", "stiff", "summary", "synthetic", "counts", "detection", "growth"),
}
_OF_THE_RATES = {"conditions", "mixture", "random_effects", "skewed_draws"}
_OF_AN_AMOUNT = {"by", "days", "debris", "doses", "events", "histogram", "impute", "markers"}
ONLY_WITH = {
    "species": _OF_THE_FIT | _OF_THE_RATES,
    "reactions": _OF_THE_FIT | _OF_THE_RATES | _OF_AN_AMOUNT,
    "sbml": _OF_THE_FIT | _OF_AN_AMOUNT,
}
_SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="a">
<listOfParameters>
<parameter id="x" value="1" constant="false"/><parameter id="k" value="1" constant="true"/>
</listOfParameters>
<listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><minus/><cn>0.3</cn><apply><times/><ci>k</ci><ci>x</ci></apply></apply>
</math></rateRule></listOfRules></model></sbml>
"""


class Case:
    """An amount that relaxes to a level, to which each feature adds its keys."""

    def __init__(self, generator):
        self.generator = generator
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)
        self.rate, self.inflow, self.equations = "k", "0.3", {}
        self.times, self.rows, self.labels = [0.4, 1.0, 2.0, 3.5], 300, {}
        self.model = {"model": {}, "parameters": {}, "random": {}, "initial": {}}
        self.model["initial"]["x"] = "lognormal(m, 0.25)"
        self.model["observables"] = {"y": "x + normal(0, 0.05)"}
        self.fit = {"fit.particles": 2048}  # what only the fit is told
        self.last_changes, self.written_as = {}, "equations"
        self.flaws, self.last_flaws = [], []  # each changes the rows
        self.sequels = []  # each takes the run and its rows, and says whether all is well
        self.fit["derived"] = {"ratio": "m/k"}
        self.fitted("k", 0.6)
        self.fitted("m", 1.0)

    def fitted(self, name, value, **keys):
        truth = value * self.generator.uniform(0.9, 1.1)
        self.model["parameters"][name] = {"start": 1.2 * value, "truth": truth, "min": 0, **keys}

    def spec(self):
        model = dict(self.model["model"])
        if self.written_as == "equations":
            model["equations"] = {"x": f"{self.inflow} - {self.rate}*x"} | self.equations
        elif self.written_as == "reactions":
            model["reactions"] = {
                "made": {"change": "-> x", "rate": self.inflow},
                "lost": {"change": "x ->", "rate": f"{self.rate}*x"},
            }
        labels = {name: own for name, own in self.labels.items() if isinstance(own[0], str)}
        data = self.model.get("data", {}) | {"labels": labels}
        return from_tables(self.model | {"model": model, "data": data}, "case.toml")

    def told(self):
        """The spec as the fit gets it."""
        return self.spec().changed(self.fit | self.last_changes)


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


@feature("solver.method")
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
        # Where no error is stated, as with a network, it should be as near as a snapshot would be.
        own = found["se"] or rows.std() / np.sqrt(max(case.rows, len(case.times)))
        error = np.hypot(own, rows.std() / np.sqrt(len(rows)))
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
        seen = found["y"] if "y" in found else (found["low"] + found["high"]) / 2
        return np.nanmedian(np.abs(gains * found["x"] / seen - 1)) < 0.2

    case.sequels.append(holds)


@feature("condition")
def conditions(case):
    case.labels["supply"] = [0.0, 0.4]
    case.model["data"] = {"conditions": ["supply"]}
    case.inflow += " + supply"


@feature("dose")
def timed_doses(case):
    case.fitted("lag", 0.6)
    dose = {"time": "lag", "state": "x", "amount": 0.8, "duration": 0.9}
    case.model["doses"] = [*case.model.get("doses", []), dose]


@feature("sample")
def initial_sample(case):
    """A measured trait, which adds to the inflow."""
    traits = pd.DataFrame({"trait": case.generator.gamma(4, 0.05, 512)})
    traits.to_csv(file := case.folder / "traits.csv", index=False)
    case.model["initial_sample"] = {"file": str(file)}
    case.equations["trait"] = "0"
    case.inflow += " + trait"


@feature("observables")
def markers(case):
    """Enough for the features to be chosen for many quantities."""
    for index, weight in enumerate(case.generator.uniform(0.5, 2, 30)):
        case.model["observables"][f"marker{index}"] = f"{weight:.2f}*x + normal(0, 1)"


@feature("network")
def unknown_term(case):
    """Of a second amount, whose law the fit learns by a network that may run as layers."""
    case.equations["z"], case.model["initial"]["z"] = "1 - z^2", "normal(0.3, 0.2)"
    case.model["observables"]["seen"] = "z + normal(0, 0.05)"
    case.fit |= {"model.equations.z": "g(z)", "model.networks.g": {"hidden": [7, 6]}}
    case.fit["fit.particles"] = 512


@feature("fit.method")
def algorithm_1(case):
    case.fit["fit.method"] = str(case.generator.choice(["shampoo", "adam"]))
    case.fit |= {"fit.particles": 256, "fit.iterations": 600, "fit.average": 200, "fit.step": 0.03}


@feature("fit.weights")
def optimal_weights(case):
    case.fit["fit.weights"] = "optimal"


@feature("starts")
def starts(case):
    case.fit["fit.starts"] = 3


@feature("discrepancy")
def no_discrepancy(case):
    case.fit["fit.discrepancy"] = "none"


@feature("weight")
def row_weights(case):
    """Large amounts are kept less often, and weigh more."""
    case.fit["data.weight"] = "w"

    def thinned(columns):
        table = pd.DataFrame(columns)
        chance = np.where(table["y"] > table["y"].median(), 0.6, 1.0)
        return table.assign(w=1 / chance)[case.generator.random(len(table)) < chance]

    case.last_flaws.append(thinned)


def _keys(table):
    return [
        name for name in ("time", "day", "plate", "supply", "animal", "replicate") if name in table
    ]


def _classes(columns, width):
    """Only y is kept, with the number of rows in each class of every snapshot."""
    table = pd.DataFrame(columns)
    table["low"] = (np.floor(table["y"] / width) * width).round(6)
    return table[[*_keys(table), "low"]].value_counts().rename("n").reset_index()


@feature("bins")
def histogram(case):
    case.fit |= {"data.count": "n", "data.bins": {"y": ["low", "high"]}}

    def binned(columns):
        table = _classes(columns | {"y": np.clip(columns["y"], 0.3, 3.1)}, 0.25)
        high = (table["low"] + 0.25).where(table["low"] < 3)
        return table.assign(low=table["low"].where(table["low"] > 0.25), high=high)

    case.last_flaws.append(binned)


@feature("density")
def density(case):
    case.fit["data.density"] = "n"

    def curves(columns):
        table = _classes(columns, 0.02)
        return table.assign(y=table.pop("low") + 0.01, n=0.37 * table["n"])

    case.last_flaws.append(curves)


def _summarised(columns):
    table = pd.DataFrame(columns)
    return table.groupby(_keys(table))["y"].agg(["mean", "std", "size"]).reset_index()


@feature("summar")
def summary(case):
    case.fit["data.summary"] = {"y": {"mean": "mean", "sd": "std", "n": "size"}}
    case.last_flaws.append(_summarised)


@feature("moments")
def moments(case):
    case.fit |= {"data.moments": str(file := case.folder / "moments.csv")}
    case.fit["features"] = {"expressions": ["y", "y^2"]}

    def tabulated(columns):
        table = pd.DataFrame(columns).drop(columns=["animal", "replicate"], errors="ignore")
        table = table.assign(**{"y^2": table["y"] ** 2}).melt(_keys(table), ["y", "y^2"], "feature")
        by = table.groupby([*_keys(table), "feature"])["value"]
        by.agg(value="mean", se="sem").to_csv(file)

    case.last_flaws.append(tabulated)


@feature("synthetic")
def synthetic(case):
    def nothing(_):
        levels = [dict(zip(case.labels, own)) for own in product(*case.labels.values())]
        times = np.quantile(case.times, [0, 0.33, 0.67, 1], method="nearest").tolist()
        case.fit["data.snapshots"] = [
            {"time": t, "conditions": own} for t in times for own in levels
        ]

    case.last_flaws.append(nothing)


@feature("energy")
def energy(case):
    """The paths start from the rows, so the fit is told nothing of the start or the instrument."""
    case.model["observables"]["y"] = "x"
    case.last_changes |= dict.fromkeys(["initial", "observables", "derived", "fit.particles"])
    case.last_changes |= {"fit.loss": "energy", "parameters.m": None, "data.columns": {"x": "y"}}


@feature("flow")
def flow(case):
    """A flow with no equations, on the same table, has the truth's mean between two snapshots."""

    def holds(_, rows):
        data = {key: own for key, own in case.fit.items() if key.startswith("data.")}
        learned = {"model": {"builtin": "flow", "states": ["y"], "hidden": [16]}}
        learned["data"] = case.model.get("data", {}) | {"labels": case.labels}
        run = charsens.fit(from_tables(learned, "flow.toml").changed(data), rows, store=False)
        found = charsens.simulate(run, 4000, times=[2.2]).columns["y"]
        true = charsens.simulate(case.spec(), 2**14, times=[2.2]).columns["y"]
        return codes(run.summary()) or abs(np.median(found) - np.median(true)) < 0.5 * true.std()

    case.sequels.append(holds)


@feature("hold_out")
def score(case):
    """The forecast of a snapshot that was held out is within its noise and the fit's own error."""

    def held_out(columns):
        case.fit["fit.hold_out"] = [case.times[len(case.times) // 2]]
        return columns

    def is_near(run, score):
        """The snapshot that was held out may be the one that said most about a parameter."""
        beyond_noise = score["w1"] - 3 * score["w1_floor"]
        if beyond_noise < 0 or run.summary()["kind"] == "flow":
            return beyond_noise < 0
        means = charsens.predict(run, [score["time"]], statistics=["mean"])["predictions"]
        return beyond_noise < MOST_ERRORS * max(own["se"] or 0 for own in means)

    def holds(run, rows):
        scores = [own for own in charsens.score(run)["snapshots"] if own["held_out"]]
        floors = [own for own in scores if own["w1_floor"] and own["rows"] > 20]
        return scores and all(is_near(run, own) for own in floors)

    case.flaws.append(held_out)
    case.sequels.append(holds)


@feature("compare")
def compare(case):
    """The truth is not beaten by the same model with twice its rate."""

    def holds(run, rows):
        twice = 2 * case.model["parameters"]["k"]["truth"]
        other = charsens.fit(case.told().changed({"parameters.k": twice}), rows, store=False)
        first, second = charsens.compare(run, other, data=rows)["ranking"]
        return first["parameters"] > second["parameters"] or not second["beaten"]

    case.sequels.append(holds)


@feature("design")
def design(case):
    """Four times the cells halve the errors, unless something else limits them."""

    def holds(run, _):
        few, many = (charsens.design(run, [0.5, 1, 2, 3], 3, cells) for cells in (1000, 4000))
        if None in (few["expected_se"]["k"], many["expected_se"]["k"]):
            return "unidentifiable" in codes(run.summary())
        return 0.4 < many["expected_se"]["k"] / few["expected_se"]["k"] < 1.05

    case.sequels.append(holds)


@feature("kinetics")
def species(case):
    """The amount is itself a count, so the master equation can serve."""
    case.model["model"]["kinetics"] = "discrete"
    case.model["initial"]["x"] = "poisson(6*m)"
    case.written_as = "reactions"
    case.model["observables"]["y"] = "binomial(x, 0.7)"


@feature("reactions")
def reactions(case):
    case.written_as = "reactions"


@feature("sbml")
def sbml(case):
    case.written_as = "sbml"
    case.model["model"]["sbml"] = str(file := case.folder / "amount.xml")
    file.write_text(_SBML, encoding="utf-8")
