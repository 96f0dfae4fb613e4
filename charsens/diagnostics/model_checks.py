"""Parts of a spec that are allowed, but that seldom do what was meant."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from charsens.arrays import Array
from charsens.diagnostics.table_checks import table_warnings
from charsens.ensembles.batch import Batch
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.noise_steps import at_snapshots
from charsens.errors import listed
from charsens.expressions.graph import evaluate, substitute, symbols_in
from charsens.objective.problem import Problem
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from charsens.results.warnings import Code, Notice, notice

# The first snapshot is suspiciously late at so many times the span of all; a year, at the second.
_LATE, _LATE_YEAR, _YEARS = 20, 2, (1800, 2200)
# Weights are judged on a count of particles in this range. They are degenerate if under so many and
# such a share are effective, which knows a mean to no better than a sixteenth of the spread.
_JUDGED, _FEW_EFFECTIVE, _SMALL_SHARE = (2**14, 2**22), 256, 1 / 64
_WATCHED, _PARTICLES = 64, 32  # times and particles, on which an event is seen never to fire
_PULLED = 0.01  # of the truth


def model_warnings(problem: Problem, point: Array, resolution: Resolution) -> list[Notice]:
    where = (problem, point, resolution)
    at_estimate = [*_never_firing(*where), *_degenerate_weights(*where)]
    return [*spec_warnings(problem), *at_estimate, *_pulled_by_priors(problem, point)]


def spec_warnings(problem: Problem) -> list[Notice]:
    """Those that take no solve."""
    checks = (_late_start, _erased_by_rest, _groups_of_moments, table_warnings)
    return [warning for check in checks for warning in check(problem)]


def _groups_of_moments(problem: Problem) -> Iterator[Notice]:
    if (data := problem.spec.document.data).group and data.moments:
        cause = "data.group does nothing with data.moments, whose errors are those in the table."
        remedy = "Make each se allow for the groups, or give a line for each in data.summary."
        yield notice(Code.SUSPECT_MODEL, cause, remedy)


def _pulled_by_priors(problem: Problem, point: Array) -> Iterator[Notice]:
    if problem.data or not problem.beliefs.priors:
        return
    given = problem.parameters
    far = np.abs(point - given.truth) > _PULLED * (np.abs(given.truth) + _PULLED * given.typical)
    if names := list(compress(given.names, far)):
        cause = (
            "Synthetic targets have no errors to weigh a prior against, so its pull is arbitrary. "
            f"It may be what keeps {listed(names, 6)} from the truth."
        )
        remedy = "Leave the priors out, or fit rows from `charsens simulate`."
        yield notice(Code.SUSPECT_MODEL, cause, remedy)


def _late_start(problem: Problem) -> Iterator[Notice]:
    times, population = problem.experiment.instants().times, problem.experiment.population
    given = "start_time" in problem.spec.document.model.model_fields_set
    late = _LATE_YEAR if _YEARS[0] <= times.min() <= _YEARS[1] else _LATE
    # Samples around the last of many doses are late by design.
    if given or population.dosing.trains or not times.min() > late * np.ptp(times) > 0:
        return
    cause = (
        f"The model starts at t = 0, and the snapshots lie from {times.min():.10g} to "
        f"{times.max():.10g}."
    )
    remedy = "Set model.start_time to the time of [initial], even if that is 0."
    yield from [notice(Code.SUSPECT_MODEL, cause, remedy)] * bool(problem.data)


def _erased_by_rest(problem: Problem) -> Iterator[Notice]:
    experiment, population = problem.experiment, problem.experiment.population
    if not population.steady_state:
        return
    values = experiment.everywhere(problem.parameters.best_known)
    differing = {
        own.payload
        for own, resting in population.steady_state.items()
        if own.payload in values and np.any(values[own.payload] != evaluate([resting], values)[0])
    }
    for index, (state, first) in enumerate(zip(population.states, population.initial)):
        names = [name for name in symbols_in([first]) if name in differing]
        if names and index not in population.set_at_start:
            cause = (
                f"The first value of {state} depends on {listed(names)}, but the individuals "
                "settle from the value that it has at rest, so that is lost."
            )
            remedy = (
                f"To add to {state} at the start, use [[doses]]. If it is only a guess of the "
                "steady state, write it as a number."
            )
            yield notice(Code.SUSPECT_MODEL, cause, remedy)


def _never_firing(problem: Problem, point: Array, resolution: Resolution) -> Iterator[Notice]:
    experiment, population = problem.experiment, problem.experiment.population
    if not population.events:
        return
    known = np.unique(experiment.known, axis=0)[:_PARTICLES]
    times = np.linspace(experiment.start_time, experiment.times.max(), _WATCHED)
    dense = ensemble_for(experiment.at(times.repeat(len(known)), np.tile(known, (_WATCHED, 1))))
    conditions = [event.when for event in population.events]
    conditions += substitute(conditions, population.steady_state or {})
    holding = at_snapshots(dense, conditions, point, Batch(_PARTICLES, 0), resolution.regular) > 0
    own, resting = np.split(holding.reshape(_WATCHED, len(known), -1, _PARTICLES), 2, axis=2)
    always = (own.all(axis=(0, 3)) & resting[0].all(axis=2)).any(axis=0)
    document = problem.spec.document
    names = [*(document.imported.events if document.imported else ())]
    names += [f"events[{n}], when {e.when!r}," for n, e in enumerate(document.events, 1)]
    for name, event, never in zip(names, population.events, always):
        if never and not event.at_start:
            cause = (
                f"{name} holds from the start and never ceases to. An event fires when its "
                "condition turns true, so this one never does."
            )
            remedy = "Put what it sets in [initial] or in [[doses]]."
            yield notice(Code.SUSPECT_MODEL, cause, remedy)


def _degenerate_weights(problem: Problem, point: Array, resolution: Resolution) -> Iterator[Notice]:
    experiment = problem.experiment
    if not experiment.population.weight:
        return
    count = experiment.ensemble_size(int(np.clip(problem.settings.particles, *_JUDGED)))
    found = ensemble_for(experiment).moments(
        point, Batch(count, problem.settings.seed), resolution, blank_targets(experiment), False
    )
    assert found.effective is not None
    worst = int(found.effective.argmin())
    if (effective := found.effective[worst] * count) < min(_FEW_EFFECTIVE, _SMALL_SHARE * count):
        cause = (
            f"At {problem.snapshot_label(worst)} about {effective:.0f} of {count:,} particles "
            "carry the weight, so the moments and their errors are unreliable."
        )
        remedy = "Raise fit.particles, or use earlier snapshots or a later model.start_time."
        yield notice(Code.DEGENERATE_WEIGHTS, cause, remedy)
