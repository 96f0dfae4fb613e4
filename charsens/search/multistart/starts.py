"""`fit.starts`: whole fits from several starts, spread over the bounds as docs/spec.md says."""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.recovery import sound_moments
from charsens.errors import ComputationError
from charsens.objective.problem import Problem
from charsens.results.fit import FailedStart
from charsens.results.targets import Targets
from charsens.results.trace import Optimum, StartOutcome
from charsens.search.optimisers import run_to_end
from charsens.search.state import Search, Task

# Each start is fitted on so many particles, and two that end within this share are one optimum.
_PARTICLES, _SAME_OPTIMUM = 4096, 0.02


def starting_points(problem: Problem) -> Array:
    """The spec's own start, and then a Sobol design with fresh weights."""
    from scipy.stats import qmc

    parameters = problem.parameters
    settings = problem.settings
    named = len(problem.parameters.named)
    design = qmc.Sobol(max(named, 1), seed=settings.seed).random_base2(settings.starts.bit_length())
    ranges = zip(
        design.T[:named], parameters.start, parameters.lower, parameters.upper, parameters.typical
    )
    spread = np.reshape([_spread(*entry) for entry in ranges], (named, len(design))).T
    weights = [
        problem.experiment.population.initial_weights(settings.seed + i)
        for i in range(1, settings.starts)
    ]
    return np.array([parameters.start, *map(np.concatenate, zip(spread, weights))])


def _spread(u: Array, start: float, lower: float, upper: float, typical: float) -> Array:
    if np.isfinite(lower) and np.isfinite(upper):
        return (
            lower * (upper / lower) ** u if upper > 100 * lower > 0 else lower + (upper - lower) * u
        )
    if np.isfinite(lower) or np.isfinite(upper):
        bound, side = (lower, 1) if np.isfinite(lower) else (upper, -1)
        return bound + side * (abs(start - bound) or typical) * 10 ** (2 * u - 1)
    return start + 3 * typical * (2 * u - 1)


def try_start(problem: Problem, targets: Targets, start: Array) -> StartOutcome:
    """Every start meets the same particles and weights, so that their losses can be compared."""
    settings = problem.settings
    if not settings.stochastic:
        problem = problem.with_settings(particles=min(settings.particles, _PARTICLES))
    task = Task.of(problem)
    try:
        search = run_to_end(task, Search.begin(task, start, targets))
        batch = Batch(problem.experiment.at_most(_PARTICLES), settings.seed)
        moments, _ = sound_moments(
            task.ensemble, search.estimate, batch, search.resolution, targets, False
        )
    except ComputationError as error:
        return StartOutcome(start, "failed", task.ensemble.solves, message=str(error))
    loss = targets.loss(moments.mean) + task.priors.penalty(search.estimate)
    return StartOutcome(start, search.status, task.ensemble.solves, search.estimate, loss)


def _ranked(outcomes: list[StartOutcome]) -> list[tuple[float, Array, StartOutcome]]:
    """Those that ended somewhere, best first, with their loss and estimate."""
    ended = [
        (o.loss, o.estimate, o) for o in outcomes if o.loss is not None and o.estimate is not None
    ]
    return sorted(ended, key=lambda entry: entry[0])


def best_start(problem: Problem, outcomes: list[StartOutcome]) -> Array:
    """Gauss–Newton goes on from the best optimum; stochastic descent replays the run that found
    it.
    """
    for _, estimate, outcome in _ranked(outcomes):
        return outcome.start if problem.settings.stochastic else estimate
    raise ComputationError(f"All {len(outcomes)} starts failed. The first: {outcomes[0].message}")


def distinct_optima(problem: Problem, outcomes: list[StartOutcome]) -> list[Optimum]:
    optima: list[Optimum] = []
    for loss, estimate, outcome in _ranked(outcomes):
        tolerance = _SAME_OPTIMUM * problem.parameters.sizes(estimate)
        for index, known in enumerate(optima):
            if (np.abs(list(known.parameters.values()) - estimate) <= tolerance).all():
                optima[index] = replace(known, starts=known.starts + 1)
                break
        else:
            optima.append(
                Optimum(dict(zip(problem.parameters.names, estimate)), loss, outcome.status, 1)
            )
    return optima


def failed_starts(problem: Problem, outcomes: list[StartOutcome]) -> list[FailedStart]:
    names = problem.parameters.names
    return [FailedStart(dict(zip(names, o.start)), o.message) for o in outcomes if o.loss is None]
