"""Problems whose whole fits are costly, each as a spec and its rows."""

import numpy as np

import charsens
from tests.benchmarks.coverage import SPARSE, sparse_rows
from tests.helpers import spec_from, web_spec

_WELLS = """
model.equations.x = "-k*x"
initial.x = "lognormal(m, s)"
parameters = { k = { start = 0.3, min = 0 }, m = { start = 0.5 }, s = { start = 0.4, min = 0 } }
"""
_NOISY_KINDS = """
model = { equations.x = "a - if(fast, quick, slow)*x", noise.x = "s" }
random.fast = "bernoulli(w)"
initial.x = "normal(3, 0.3)"
observables.y = "gain*x"
data.labels.day = ["a", "b", "c"]
[parameters]
a = { start = 0.5, truth = 1, min = 0 }
slow = { start = 0.2, truth = 0.4, min = 0 }
quick = { start = 1, truth = 2, min = 0 }
s = { start = 0.5, truth = 0.3, min = 0 }
w = { start = 0.5, truth = 0.3 }
gain = { start = 1, truth = 1.2, min = 0, by = "day", fixed = { a = 1 } }
"""
_SEED = 34


def own_times():
    return spec_from(SPARSE), sparse_rows(np.random.default_rng(_SEED), 10_000)


def own_times_of_two_kinds(count=10_000):
    generator = np.random.default_rng(_SEED)
    time, fast = generator.uniform(0.05, 8, count), generator.random(count) < 0.3
    rate = np.where(fast, 4, 1) * generator.lognormal(-0.5, 0.4, count)
    changes = {"random.fast": "bernoulli(w)", "parameters.w": {"start": 0.5}}
    spec = spec_from(SPARSE, changes | {"model.equations.x": "-k*if(fast, 4, 1)*x"})
    return spec, {"time": time, "y": 10 * np.exp(-time * rate) + generator.normal(0, 0.3, count)}


def wells(count, by):
    """Each has 75 rows at four times, and a rate that is fitted `by` well or else a known dose."""
    generator = np.random.default_rng(_SEED)
    well, time = np.arange(count).repeat(300), np.tile(np.repeat([0.5, 1, 2, 4], 75), count)
    dose = generator.lognormal(0, 0.2, count)[well]
    rows = {"time": time, "x": generator.lognormal(1, 0.25, len(time)) * np.exp(-time * dose / 2)}
    if by:
        labels = np.char.add("w", well.astype(str))
        return spec_from(_WELLS, {"parameters.k.by": "well"}), rows | {"well": labels}
    changes = {"model.equations.x": "-k*dose*x", "data.conditions": ["dose"]}
    return spec_from(_WELLS, changes), rows | {"dose": dose}


def noisy_kinds_by_day():
    """Its tubes differ by 5%, so no optimum explains the rows and the search goes on."""
    spec, where = spec_from(_NOISY_KINDS), {"conditions": {"day": ["a", "b", "c"]}}
    rows = charsens.simulate(spec, 1000, times=[0.5, 1, 2, 4], seed=_SEED, **where).columns
    gains = np.random.default_rng(_SEED).lognormal(0, 0.05, 12).repeat(1000)
    return spec, rows | {"y": gains * rows["y"]}


def network(states):
    spec = web_spec(states)
    rows = charsens.simulate(spec, 500, seed=_SEED).columns
    return spec.changed({"fit": {"search": "local", "particles": 1024}, "data.times": None}), rows
