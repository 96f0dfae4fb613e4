"""Experiments that are imperfect in the usual ways, for `make coverage`.

In most, ln x = N(3, 0.4) − 0.5 t. Each comes with the standard errors of an estimate that is told
the true variances, from generalised least squares on the logarithms.
"""

from functools import partial

import numpy as np
import scipy

TIMES = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 5])
UNEQUAL_ROWS = np.array([10_000, *[300] * 6, 10_000])
LOG_DECAY = """
model.equations.x = "-k*x"
initial.x = "lognormal(m, s)"
features.family = "auto"
[parameters]
k = { start = 0.3, truth = 0.5, min = 0 }
m = { start = 2, truth = 3 }
s = { start = 0.5, truth = 0.4 }
"""
BY_DAY = f'data.group = "day"{LOG_DECAY}'
RANDOM_GAINS = """
model.equations.x = "-k*x"
initial.x = "lognormal(0, 0.4)"
observables.y = "gain*x"
features.of = ["log(y)"]
[parameters]
k = { start = 0.3, truth = 0.5, min = 0 }
gain = { by = "day", prior = "lognormal(m, tau)" }
m = { start = 2, truth = 3 }
tau = { start = 0.1, truth = 0.2 }
"""
FISH = """
model.equations.L = "K*(top - L)"
initial.L = "top*(1 - exp(K*born))"
observables.length = "L + normal(0, s)"
features.family = "auto"
[parameters]
top = { start = 400, truth = 440, min = 0 }
K = { start = 0.3, truth = 0.25, min = 0 }
born = { start = 0, truth = -2 }
s = { start = 50, truth = 40, min = 0 }
"""
FEW_ROWS = LOG_DECAY.replace('features.family = "auto"', 'features.of = ["log(x)"]')
SAMPLED_START = """
model.equations.x = "a - k*x"
initial_sample.file = "first.csv"
features.family = "auto"
parameters = { k = { start = 0.3, truth = 0.5, min = 0 }, a = { start = 0.5, truth = 1, min = 0 } }
"""


def tubes(generator, rows=3000, scatter=0.05, times=TIMES, rate=0.5):
    shifts = np.repeat(generator.normal(0, scatter, len(times)), rows)
    time = np.repeat(times, rows)
    return {"time": time, "x": generator.lognormal(3 + shifts - rate * time, 0.4)}


def days(generator, count=3):
    """Days differ by 15% in gain and 5% in rate, and tubes by 3%."""
    parts = []
    for day in range(count):
        own = tubes(generator, 500, 0.03, rate=0.5 + generator.normal(0, 0.025))
        own["x"] *= generator.lognormal(0, 0.15)
        parts.append(own | {"day": np.full(len(own["x"]), day)})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def skewed(generator, rows=3000):
    """More so as time goes on. The mean and the spread of ln x are the model's."""
    time = np.repeat(TIMES, rows)
    shape = 40 / (1 + 2 * time)
    z = (generator.gamma(shape) - shape) / np.sqrt(shape)
    return {"time": time, "x": np.exp(3 - 0.5 * time - 0.4 * z)}


def with_debris(generator, rows=1000):
    table = tubes(generator, rows, 0, TIMES[:5])
    wild = generator.random(len(table["x"])) < 0.01
    return table | {"x": np.where(wild, generator.uniform(0, 0.2, len(wild)), table["x"])}


def random_gains(generator, count=12, rows=20):
    day, time = np.repeat(np.arange(count), 2 * rows), np.tile(np.repeat([0.0, 2], rows), count)
    level = generator.normal(3, 0.2, count)[day]
    return {"time": time, "day": day, "y": generator.lognormal(level - 0.5 * time, 0.4)}


def fish(generator):
    ages = np.repeat(np.arange(1, 10.0), 25)
    return {"time": ages, "length": _length(ages, 440, 0.25, -2) + generator.normal(0, 40, 225)}


def _length(age, top, rate, born):
    return top * (1 - np.exp(-rate * (age - born)))


def sampled_start(generator, rows=3000):
    """200 measured cells are the initial law. Writes them."""
    np.savetxt("first.csv", generator.lognormal(2, 0.4, 200), header="x", comments="")
    time = np.repeat([0.5, 1, 2, 4], rows)
    first = generator.lognormal(2, 0.4, len(time))
    return {"time": time, "x": 2 + (first - 2) * np.exp(-0.5 * time)}


def told(rows, scatter=0.0, times=TIMES, count=1, gain=0.0, rate=0.0):
    """For so many replicates, whose tubes, gains and rates have these standard deviations."""
    design = np.column_stack([-times, np.ones(len(times))])
    covariance = (0.4**2 / rows + scatter**2) * np.eye(len(times))
    covariance += gain**2 + rate**2 * np.outer(times, times)
    k, m = np.sqrt(np.diag(np.linalg.inv(count * design.T @ np.linalg.solve(covariance, design))))
    return {"k": k, "m": m, "s": 0.4 / np.sqrt(2 * np.mean(rows) * len(times) * count)}


def told_of_skewed(rows=3000):
    kurtosis = np.mean(6 * (1 + 2 * TIMES) / 40)
    errors = told(rows)
    return errors | {"s": errors["s"] * np.sqrt(1 + kurtosis / 2)}


def told_of_gains(count=12, rows=20):
    errors = told(rows, times=np.array([0.0, 2]), count=count, gain=0.2)
    return errors | {"tau": (0.2**2 + 0.4**2 / (2 * rows)) / (0.2 * np.sqrt(2 * (count - 1)))}


def told_of_fish():
    """Half of the exact likelihood's profile interval over 1.96, for data with no noise."""
    ages, truth = np.arange(1, 10.0), np.array([440, 0.25, -2])

    def excess(index, value):
        def misses(others):
            return (_length(ages, *np.insert(others, index, value)) - _length(ages, *truth)) / 8

        return 2 * scipy.optimize.least_squares(misses, np.delete(truth, index)).cost - 1.96**2

    ends = ((400, 560), (0.1, 0.5), (-5, -0.5))
    errors = {
        name: np.ptp([scipy.optimize.brentq(partial(excess, i), truth[i], end) for end in ends[i]])
        for i, name in enumerate(("top", "K", "born"))
    }
    return {name: width / 3.92 for name, width in errors.items()} | {"s": 40 / np.sqrt(450)}
