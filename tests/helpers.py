"""What tests and benchmarks share: the paper's models written independently, and short ways to a
problem.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import charsens
from charsens.ensembles.batch import Batch
from charsens.ensembles.choice import ensemble_for
from charsens.objective.reading import build_problem
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from charsens.spec.loading import from_tables, from_text

ROOT = Path(__file__).parents[1]
PROBLEMS = ROOT / "problems"
MODELS = ("linear", "gompertz", "bistable", "drag")
EQUATIONS = {
    "linear": {
        "equations": {
            "x": "-gamma*x + omega1*y1",
            "y1": "-omega1*x - gamma*y1 + omega2*y2",
            "y2": "-omega2*y1 - gamma*y2",
        }
    },
    "gompertz": {"equations": {"w": "w*(a*(u_star - log(w)) + c*theta)", "theta": "-b*theta"}},
    "bistable": {"equations": {"w": "w*(a - w^2) + c*theta", "theta": "-lambda*theta"}},
    "drag": {
        "definitions": {
            "r1": "sin(2*pi*x1)*cos(2*pi*x2) - u1",
            "r2": "-cos(2*pi*x1)*sin(2*pi*x2) - u2",
            "pull": "chi*(a + b*sqrt(r1^2 + r2^2))",
        },
        "equations": {"x1": "u1", "x2": "u2", "u1": "pull*r1", "u2": "pull*r2", "chi": "0"},
    },
}


def example(name, changes=None, data=None):
    return charsens.load(PROBLEMS / f"{name}.toml", changes, data)


def example_problem(name, changes=None):
    return build_problem(example(name, changes))


def spec_from(text, changes=None, folder=Path()):
    return from_text(text, "test.toml", folder, changes)


def web_spec(states, method="auto"):
    """Mass action with one fitted rate for each state: a ring, and a binding to one of the next
    five for each.
    """
    generator, names = np.random.default_rng(0), [f"x{i}" for i in range(states)]
    equations = dict.fromkeys(names, "0.1")
    for i, name in enumerate(names):
        after, partner = names[(i + 1) % states], names[(i + generator.integers(2, 7)) % states]
        flow, binding = f"k{i}*{name}", f"{100 if i % 5 == 0 else 0.3}*{name}*{partner}"
        equations[name] += f" - {flow} - {binding}"
        equations[partner] += f" - {binding}"
        equations[after] += f" + {flow} + {binding}"
    tables = {
        "model": {"equations": equations},
        "data": {"times": [0.5, 1, 2, 4]},
        "solver": {"method": method},
    }
    tables["features"], tables["initial"] = (
        {"expressions": names},
        dict.fromkeys(names, "lognormal(0, 0.2)"),
    )
    tables["parameters"] = {f"k{i}": {"start": 1.0, "truth": 1.2, "min": 0} for i in range(states)}
    return from_tables(tables, "web.toml")


def estimates(summary):
    return np.array([entry["estimate"] for entry in summary["parameters"].values()])


def codes(summary):
    return [warning["code"] for warning in summary["warnings"]]


def fit_summary(spec, data=None):
    return charsens.fit(spec, data, store=False).summary()


def solve(
    spec, particles=64, dt=0.05, sensitivity="pathwise", point=None, tolerance=0.0, baseline=False
):
    """Raw moments and their Jacobian, by default at the truth where it is given and else at the
    start.
    """
    problem = build_problem(spec)
    ensemble = ensemble_for(problem.experiment, sensitivity, baseline)
    point = problem.parameters.best_known if point is None else np.array(point, float)
    targets = blank_targets(problem.experiment)
    where = (Batch(particles, 0), Resolution(dt, tolerance))
    if baseline:
        targets = replace(
            targets, values=ensemble.moments(point, *where, targets, derivatives=False).mean
        )
    return ensemble.moments(point, *where, targets)


def differences(function, point, step=1e-5):
    """Central differences, with the parameters along the last axis."""
    steps = step * np.eye(len(point))
    return np.stack(
        [(function(point + shift) - function(point - shift)) / (2 * step) for shift in steps],
        axis=-1,
    )


def command(*arguments):
    return [sys.executable, "-m", "charsens", *map(str, arguments)]
