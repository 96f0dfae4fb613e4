"""The second table of `make coverage`: derived quantities, predictions and each row's hidden state.

As in the first, the data and the truths come from closed forms in NumPy.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import charsens
from tests.benchmarks import growth, imperfect
from tests.helpers import spec_from


class Study(NamedTuple):
    trial: Callable  # from a seed, to the share that each kind of interval covers
    share: float = 1.0  # of the data sets
    wrong: bool = False


def _fit(text, rows, seed):
    spec = spec_from(text) if isinstance(text, str) else charsens.load(text)
    return charsens.fit(spec.changed({"fit.seed": seed}), rows, store=False, threads=1)


def predicted(text, draw, time, truths, seed):
    """`truths` has statistics of the observable at that time, and any derived quantities."""
    run = _fit(text, draw(np.random.default_rng([31, seed])), seed)
    found = run.summary().get("derived", {})
    statistics = [name for name in truths if name not in found]
    rows = charsens.predict(run, [time], statistics=statistics, threads=1)["predictions"]
    found |= {own["statistic"]: own for own in rows}
    ends = {name: found[name]["interval"] or (np.nan, np.nan) for name in truths}
    return {name: ends[name][0] <= truth <= ends[name][1] for name, truth in truths.items()}


def imputed(text, draw, hidden, seed, changes=None):
    rows = draw(np.random.default_rng([31, seed]))
    truths = {name: rows.pop(name) for name in hidden}
    found = charsens.impute(
        _fit(text, rows, seed), data=changes(rows) if changes else rows, threads=1
    ).columns
    return {
        name: np.mean((found[f"{name}_low"] <= own) & (own <= found[f"{name}_high"]))
        for name, own in truths.items()
    }


def _of_law(law):
    return {"mean": law.mean(), "sd": law.std(), "q0.95": law.ppf(0.95)}


_DECAYED = _of_law(stats.lognorm(0.4, scale=np.exp(3 - 0.5 * 6))) | {"lifetime": 6.0}
_LIFETIME = '[derived]\nlifetime = "m/k"\n'
_OLD_FISH = _of_law(stats.norm(440 * (1 - np.exp(-0.25 * 22)), 40)) | {"slope": 110.0}
MIXTURE = """
model.equations.x = "-rate*x"
random = { fast = "bernoulli(w)", rate = "if(fast, 1, 0.3)*lognormal(0, 0.1)*k" }
initial.x = "lognormal(0, s)"
[parameters]
w = { start = 0.5 }
k = { start = 0.7, min = 0 }
s = { start = 0.2 }
"""
_SPEEDS = np.exp(0.1 * stats.norm.ppf((np.arange(400) + 0.5) / 400))


def mixed_rows(generator, w=0.25, k=1.0, s=0.3, rows=200):
    time = np.repeat([0.5, 1, 2], rows)
    rate = np.where(generator.random(len(time)) < w, 1, 0.3) * generator.lognormal(
        0, 0.1, len(time)
    )
    return {"time": time, "x": generator.lognormal(-k * rate * time, s), "rate": k * rate}


def _of_mixture(time):
    centres, shares = -np.outer([1, 0.3], _SPEEDS) * time, np.array([0.25, 0.75])

    def below(log):
        return shares @ stats.norm.cdf(log, centres, 0.3).mean(axis=1) - 0.05

    mean = shares @ np.exp(centres + 0.045).mean(axis=1)
    return {"mean": mean, "q0.05": np.exp(optimize.brentq(below, -9, 9))}


def growing_cells(generator, cells=15):
    time = growth.TIMES.repeat(cells)
    first, rate = generator.normal([[10], [2]], [[1], [0.5]], (2, len(time)))
    x = first * np.exp(rate * time)
    return {"time": time, "y": x + generator.normal(0, 0.8, len(time)), "x": x, "r": rate}


DRIFTING = """
model = { equations = { x = "v", v = "-k*v" }, noise.v = "s" }
initial = { x = "normal(0, 0.2)", v = "normal(2, 0.5)" }
parameters = { k = { start = 0.5, min = 0 }, s = { start = 0.5 } }
fit = { particles = 4096, search = "local" }
"""


def drifting_rows(generator, k=1.0, s=0.8, rows=300):
    """An Ornstein–Uhlenbeck velocity and its integral are jointly normal."""
    parts = []
    for t in (0.5, 1, 2):
        e = np.exp(-k * t)
        flow, noise = np.array([[1, (1 - e) / k], [0, e]]), s * s / (2 * k)
        between = noise * (1 - e) ** 2 / k
        added = [
            [noise * (2 * k * t - 3 + 4 * e - e * e) / k**2, between],
            [between, noise * (1 - e * e)],
        ]
        covariance = flow @ np.diag([0.04, 0.25]) @ flow.T + added
        parts.append(
            np.c_[np.full(rows, t), generator.multivariate_normal(flow @ [0, 2], covariance, rows)]
        )
    return dict(zip(("time", "x", "v"), np.vstack(parts).T))


def _shuffled(rows):
    return rows | {"x": np.hstack([own[::-1] for own in np.split(rows["x"], 3)])}


_FIVE = partial(imperfect.tubes, rows=5, scatter=0, times=imperfect.TIMES[:5])
STUDIES = {
    "`predict`: tubes that differ by 5%": Study(
        partial(predicted, imperfect.LOG_DECAY + _LIFETIME, imperfect.tubes, 6, _DECAYED)
    ),
    "`predict`: five rows in a snapshot": Study(
        partial(predicted, imperfect.FEW_ROWS + _LIFETIME, _FIVE, 6, _DECAYED)
    ),
    "`predict`: a curved loss": Study(
        partial(
            predicted, imperfect.FISH + '[derived]\nslope = "K*top"', imperfect.fish, 20, _OLD_FISH
        )
    ),
    "`predict`: a mixture": Study(
        partial(
            predicted,
            MIXTURE + '[features]\nfamily = "auto"\nof = "x"',
            mixed_rows,
            4,
            _of_mixture(4),
        )
    ),
    "`impute`: 15 growing cells in a snapshot": Study(
        partial(imputed, growth.tables(), growing_cells, "xr"), 0.1
    ),
    "`impute`: a mixture": Study(partial(imputed, MIXTURE, mixed_rows, ["rate"]), 0.02),
    "`impute`: a noisy velocity": Study(partial(imputed, DRIFTING, drifting_rows, "v"), 0.02),
    "Wrong `predict`: tubes that differ, with no discrepancy": Study(
        partial(
            predicted,
            f'fit.discrepancy = "none"{imperfect.LOG_DECAY}{_LIFETIME}',
            imperfect.tubes,
            6,
            _DECAYED,
        ),
        0.04,
        True,
    ),
    "Wrong `impute`: each cell is given another's row": Study(
        partial(imputed, MIXTURE, mixed_rows, ["rate"], changes=_shuffled), 0.02, True
    ),
}


def run_study(study, seeds, pool=None):
    """The coverages, and whether they are what they should be."""
    found = list((pool.map if pool else map)(study.trial, seeds))
    coverage = {name: np.mean([own[name] for own in found]) for name in found[0]}
    return coverage, all(0.92 <= own <= 0.98 for own in coverage.values()) != study.wrong
