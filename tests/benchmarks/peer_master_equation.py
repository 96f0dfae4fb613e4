"""A likelihood with its gradient, by charsens and by SciPy's sparse solvers, at equal error.

SciPy is given the states that charsens ends with, and its matrices ready made. Each tool takes the
loosest tolerance at which the log-likelihood is right to 0.02, and the gradient to 0.02 standard
errors.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count, pairwise
from time import perf_counter

import numpy as np
from scipy import integrate, sparse
from scipy.sparse.linalg import expm_multiply

import charsens
from charsens.ensembles.batch import first_resolution
from charsens.objective.likelihood import Likelihood
from charsens.objective.reading import build_problem
from charsens.spec.reactions import parse_change
from tests.benchmarks.timing import interleaved, markdown
from tests.counts import network

ERROR, SLOWEST = 0.02, 10  # seconds, after which a method is given up
TIMES = [0.5, 1, 2, 3, 4, 6, 8, 10]
# Each change has the factor of its rate, and the species that multiplies that. The first holds 1.
GENE = {
    "Off -> On": ("on", "Off"),
    "On -> Off": ("off", "On"),
    "-> M": ("c", "On"),
    "M ->": ("d", "M"),
}
MODELS = {
    "A gene that bursts": (GENE, {"on": 0.6, "off": 2.0, "c": 60.0, "d": 0.5}),
    "Its mRNA in two places": (
        GENE | {"-> N": ("c", "On"), "-> M": ("c/100", "On"), "N -> M": ("out", "N")},
        {"on": 0.6, "off": 2.0, "c": 20.0, "d": 0.5, "out": 2.0},
    ),
    "A stiff gene under a pulse": (
        GENE
        | {
            "Off -> On": ("100*on", "Off"),
            "On -> Off": ("5000*off/(1 + 900*exp(-(t - peak)**2))", "On"),
        },
        {"on": 0.6, "off": 2.0, "c": 60.0, "d": 0.5, "peak": 3.0},
    ),
}


class BySciPy:
    def __init__(self, reactions, parameters, states, rows):
        self.parameters, self.factors = (
            parameters,
            [compile(f, "rate", "eval") for f, _ in reactions.values()],
        )
        self.varies, names = "t" in {n for own in self.factors for n in own.co_names}, list(states)
        listed = np.column_stack(list(states.values())).astype(int)
        places = {tuple(own): index for index, own in enumerate(listed)}
        self.parts = []
        for change, (_, species) in reactions.items():
            step = [parse_change(change, "").get(name, 0) for name in names]
            targets = np.array([places.get(tuple(own), -1) for own in listed + step])
            rate, inside = 1.0 * states[species], np.flatnonzero(targets >= 0)
            gain = sparse.csr_array((rate[inside], (targets[inside], inside)), (len(rate),) * 2)
            self.parts.append((gain - sparse.diags_array(rate)).tocsr())
        self.stacked = sparse.vstack(self.parts).tocsr()
        self.first = np.zeros((1 + len(parameters)) * len(listed))
        self.first[places[tuple(int(name == "Off") for name in names)]] = 1
        self.counts = states["M"].astype(int)
        self.rows = [rows["M"][rows["time"] == time].astype(int) for time in TIMES]
        self.constant, self.slowest = self.matrix(0), SLOWEST

    def coefficients(self, time):
        """Reactions × (the factor, and its slopes by a complex step)."""
        steps = 1e-30j * np.eye(len(self.parameters))
        values = {n: v + step for (n, v), step in zip(self.parameters.items(), steps)}
        found = np.array([eval(own, values | {"t": time, "exp": np.exp}) for own in self.factors])
        return np.column_stack([found[:, 0].real, found.imag * 1e30])

    def matrix(self, time, _=None):
        blocks = [
            sum(c * part for c, part in zip(own, self.parts) if c)
            for own in self.coefficients(time).T
        ]
        size = range(len(blocks))
        return sparse.block_array(
            [[blocks[0] if i == j else blocks[i] if j == 0 else None for j in size] for i in size],
            format="csr",
        )

    def rate(self, time, y):
        if perf_counter() > self.deadline:
            raise TimeoutError
        if not self.varies:
            return self.constant @ y
        own, laws = self.coefficients(time), y.reshape(1 + len(self.parameters), -1)
        flows = (self.stacked @ laws.T).reshape(len(own), -1, len(laws))
        found = np.tensordot(own[:, 0], flows, 1).T
        found[1:] += own[:, 1:].T @ flows[..., 0]
        return found.ravel()

    def __call__(self, method, tolerance):
        self.deadline = perf_counter() + self.slowest
        if method == "expm_multiply":
            laws = [self.first]
            for before, after in pairwise([0, *TIMES]):
                laws.append(expm_multiply((after - before) * self.constant, laws[-1]))
        else:
            options = (
                {"jac": self.matrix if self.varies else self.constant} if method == "BDF" else {}
            )
            errors = {"rtol": tolerance, "atol": tolerance * 1e-3}
            solved = integrate.solve_ivp(
                self.rate, (0, TIMES[-1]), self.first, method, TIMES, **errors, **options
            )
            laws = [self.first, *solved.y.T]
        total, score = 0.0, 0.0
        for law, seen in zip(laws[1:], self.rows):
            marginals = np.array(
                [np.bincount(self.counts, own) for own in law.reshape(-1, len(self.counts))]
            )
            total += np.log(np.abs(marginals[0, seen])).sum()
            score += (marginals[1:, seen] / marginals[0, seen]).sum(axis=1)
        return total, score


def _row(name, reactions, parameters):
    written = {change: f"{factor}*{species}" for change, (factor, species) in reactions.items()}
    first = {species: int(species == "Off") for _, species in reactions.values()}
    spec = network(
        written,
        first,
        parameters,
        {"data.times": TIMES, "features.of": ["M"], "solver.method": "fsp"},
    )
    rows = charsens.simulate(spec, 1000).columns
    problem = build_problem(spec, rows)
    likelihood, steps = Likelihood(problem, problem.ensemble()), count()
    truth, resolution = problem.parameters.truth, first_resolution(problem.experiment)

    def own(tolerance):
        # A point of its own each time, since the last few solves are kept.
        point = truth * (1 + 1e-14 * next(steps))
        return likelihood.at(point, replace(resolution, tolerance=tolerance))

    exact = own(1e-10)

    def is_right(found):
        miss = found[1] - exact.score
        far = np.sqrt(miss @ np.linalg.solve(exact.information, miss))
        return abs(found[0] - exact.log_likelihood) < ERROR and far < ERROR

    def loosest(solve, tolerances):
        return next((partial(solve, t) for t in tolerances if is_right(solve(t))), None)

    jobs = {"charsens": loosest(own, 10.0 ** -np.arange(3, 10))}
    fine = replace(resolution, tolerance=jobs["charsens"].args[0])
    states = problem.ensemble()._solved(truth, fine, False)[-1].columns
    peer = BySciPy(reactions, parameters, states, rows)
    for method in ("BDF", "RK45", *["expm_multiply"] * (not peer.varies)):
        with suppress(TimeoutError):
            jobs[method] = loosest(partial(peer, method), 10.0 ** -np.arange(2, 9, 0.5))
    peer.slowest = np.inf
    times = interleaved({key: job for key, job in jobs.items() if job}, rounds=3)
    pace, best = times.pop("charsens"), min(times, key=times.get)
    each = ", ".join(f"{method} {1e3 * time:.3g}" for method, time in times.items())
    return [name, len(states["M"]), 1e3 * pace, each, times[best] / pace]


def table():
    rows = [_row(name, *model) for name, model in MODELS.items()]
    return markdown(
        ["Likelihood and gradient", "States", "charsens, ms", "SciPy, ms", "Over the best"], rows
    )
