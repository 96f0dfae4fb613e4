"""Several starts, spread over the bounds."""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array, Record
from charsens.ensembles.batch import Batch
from charsens.ensembles.step_size import sound_moments
from charsens.errors import ComputationError
from charsens.models.neural import Network
from charsens.objective.problem import Problem
from charsens.results.targets import Targets
from charsens.search.optimisers import run_to_end
from charsens.search.state import Search, Task

_PARTICLES = 4096
_SAME_OPTIMUM = 0.02


def starting_points(problem: Problem) -> Array:
    """The spec's own start, and then a Sobol design."""
    from scipy.stats import qmc

    parameters, settings, field = problem.parameters, problem.settings, problem.experiment.population.field
    if isinstance(field, Network):
        return np.array([field.initial_weights(settings.seed + index) for index in range(settings.starts)])
    design = qmc.Sobol(len(parameters.names), seed=settings.seed).random_base2(settings.starts.bit_length())
    ranges = zip(design.T, parameters.start, parameters.lower, parameters.upper, parameters.typical)
    return np.vstack([parameters.start, np.column_stack([_spread(*entry) for entry in ranges])])[: settings.starts]


def _spread(u: Array, start: float, lower: float, upper: float, typical: float) -> Array:
    if np.isfinite(lower) and np.isfinite(upper):
        return lower * (upper / lower) ** u if upper > 100 * lower > 0 else lower + (upper - lower) * u
    if np.isfinite(lower) or np.isfinite(upper):
        bound, side = (lower, 1) if np.isfinite(lower) else (upper, -1)
        return bound + side * (abs(start - bound) or typical) * 10 ** (2 * u - 1)
    return start + 3 * typical * (2 * u - 1)


def try_start(problem: Problem, targets: Targets, start: Array) -> Record:
    """Every start meets the same particles and weights, so that their losses can be compared."""
    task, settings = Task.of(problem), problem.settings
    if not settings.stochastic:
        task = replace(task, settings=replace(settings, particles=min(settings.particles, _PARTICLES)))
    outcome: Record = {"start": start, "estimate": None, "loss": None}
    try:
        search = run_to_end(task, Search.begin(task, start, targets))
        batch = Batch(min(problem.experiment.ensemble_size(_PARTICLES), _PARTICLES), settings.seed)
        moments, _ = sound_moments(task.ensemble, search.estimate, batch, search.resolution, targets, False)
        outcome |= {"estimate": search.estimate, "loss": targets.loss(moments.mean), "status": search.status}
    except ComputationError as error:
        outcome |= {"status": "failed", "message": str(error)}
    return outcome | {"solves": task.ensemble.solves}


def best_start(problem: Problem, outcomes: list[Record]) -> Array:
    """Gauss–Newton goes on from the best optimum; stochastic descent replays the run that found it."""
    good = [outcome for outcome in outcomes if outcome["loss"] is not None]
    if not good:
        raise ComputationError(f"All {len(outcomes)} starts failed. The first: {outcomes[0]['message']}")
    best = min(good, key=lambda outcome: outcome["loss"])
    return np.array(best["start" if problem.settings.stochastic else "estimate"], float)


def describe_starts(problem: Problem, outcomes: list[Record]) -> Record:
    names = problem.parameters.names
    optima: list[Record] = []
    for outcome in sorted((o for o in outcomes if o["loss"] is not None), key=lambda outcome: outcome["loss"]):
        estimate = np.array(outcome["estimate"])
        tolerance = _SAME_OPTIMUM * problem.parameters.sizes(estimate)
        near = [o for o in optima if (np.abs(list(o["parameters"].values()) - estimate) <= tolerance).all()]
        if near:
            near[0]["starts"] += 1
        else:
            found = {"parameters": dict(zip(names, estimate)), "loss": outcome["loss"], "status": outcome["status"]}
            optima.append(found | {"starts": 1})
    failed = [{"start": dict(zip(names, o["start"])), "message": o["message"]} for o in outcomes if o["loss"] is None]
    return {"optima": optima, "failed_starts": failed}
