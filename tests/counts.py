"""Small jump processes whose laws are known, and short ways to write and solve one."""

import numpy as np
from scipy import stats

from charsens.ensembles.batch import Batch, first_resolution
from charsens.objective.reading import build_problem
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from charsens.spec.loading import from_tables

TIMES = (0.3, 1.0, 2.0, 6.0)


def network(reactions, initial, parameters, changes=None):
    """`reactions` maps each change to its rate. Every parameter is fitted, from its truth."""
    tables = {
        "model": {
            "kinetics": "discrete",
            "reactions": {
                f"r{number}": {"change": change, "rate": rate}
                for number, (change, rate) in enumerate(reactions.items(), 1)
            },
        },
        "initial": initial,
        "parameters": {n: {"start": v, "truth": v, "min": 0} for n, v in parameters.items()},
        "data": {"times": list(TIMES)},
    }
    return from_tables(tables, "network.toml").changed(changes or {})


def births(rate="a", changes=None, **parameters):
    """Their counts are Poisson ones."""
    own = {"a": 4.0, "k": 0.5} | parameters
    return network({"-> M": rate, "M ->": "k*M"}, {"M": 0}, own, changes)


def level(time, a=4.0, k=0.5):
    return a / k * (1 - np.exp(-k * np.asarray(time)))


def birth_rows(generator, rows=300, times=TIMES):
    time = np.repeat(times, rows)
    return {"time": time, "M": generator.poisson(level(time))}


def poisson_likelihood(rows, point):
    return stats.poisson.logpmf(rows["M"], level(rows["time"], *point)).sum()


def telegraph(changes=None):
    """At rest its count is Poisson with the mean c × beta(on, off)."""
    reactions = {"Off -> On": "on*Off", "On -> Off": "off*On", "-> M": "c*On", "M ->": "M"}
    resting = {"model.steady_state": {}, "data.times": [0.0]}
    first, parameters = {"Off": 1, "On": 0, "M": 0}, {"on": 0.6, "off": 2.0, "c": 30.0}
    return network(reactions, first, parameters, resting | (changes or {}))


def telegraph_moments(point):
    on, off, c = point[:3]
    mean = c * on / (on + off)
    return np.array([[mean, mean + mean * c * (on + 1) / (on + off + 1)]])


def moments_of(spec, features, method, particles=2**15, tolerance=1e-7, relaxation=None):
    """At the truth, with the solver's own Jacobian."""
    problem = build_problem(
        spec.changed({"features.expressions": features, "solver.method": method})
    )
    step = first_resolution(problem.experiment).dt
    resolution = Resolution(step, tolerance, relaxation=relaxation)
    where = (problem.parameters.truth, Batch(particles, 0), resolution)
    return problem.ensemble().moments(*where, blank_targets(problem.experiment))
