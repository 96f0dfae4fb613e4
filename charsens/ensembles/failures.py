"""Finds out why a solve failed: which state never rests, or which expression is undefined."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.ensembles.batch import Batch
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.table_misses import missed_point
from charsens.errors import DivergenceError, InputError, listed
from charsens.expressions.distributions import CONTINUOUS
from charsens.expressions.graph import Value, evaluate, ordered, symbols_in
from charsens.expressions.references import TIME_NAME
from charsens.expressions.writing import as_text
from charsens.models.dosing import Dosing
from charsens.models.experiment import Experiment
from charsens.results.targets import Targets
from charsens.results.trace import Resolution
from charsens.solver.lanes import Flag

# Rest is watched for so many spans, the longest that can be solved. A state drifts if it then moves
# by this share in as much time again.
_WATCHED, _DRIFTS, _FOR_REST = (1e6, 1e3, 30, 1), 1e-2, 32
# A path's end is closed in on by so many rounds of so many times, among so many particles.
_ROUNDS, _TIMES, _MOST_PARTICLES = 3, 48, 4096
_BLOWN_UP = 30  # times the size that the state had in the first round
_FAULTS = {
    **dict.fromkeys(("div", "mod"), "divides by 0"),
    **dict.fromkeys(("log", "log10"), "is the logarithm of a number that is not positive"),
    **dict.fromkeys(("asin", "acos"), "takes a number beyond ±1"),
    "sqrt": "is the root of a negative number",
    "pow": "is a root of a negative number, or a negative power of 0",
    "poisson": "has a negative mean",
    "binomial": "has trials that are no count, or a chance outside [0, 1]",
    **dict.fromkeys(CONTINUOUS, "has a shape that is not positive"),
}


def diagnosed(
    ensemble: Ensemble,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    moments: Moments,
    targets: Targets,
    advice: str,
) -> DivergenceError:
    """The ensemble's own account of a failure, made as exact as a second look can make it."""
    error, experiment = ensemble.failure(moments, targets, advice), ensemble.experiment
    if not moments.diverged.any() and experiment.population.has_quantiles:
        cause = _undefined_observable(ensemble, parameters, batch, resolution.regular)
        error = DivergenceError(cause) if cause else error
    if experiment.population.jumps:
        return error
    resolution = replace(resolution.regular, tolerance=max(resolution.tolerance, 1e-8))
    unsteady = moments.fault and moments.fault[0] is Flag.UNSTEADY
    with suppress(InputError), np.errstate(all="ignore"):
        if unsteady and (names := _drifting(experiment, parameters, batch, resolution)):
            return DivergenceError(f"{error} The states that keep moving: {listed(names)}.")
        if moments.diverged.any() and not experiment.population.layered:
            snapshot = int(np.flatnonzero(moments.diverged)[0])
            if cause := _undefined(
                experiment.unconstrained(), snapshot, parameters, batch, resolution
            ):
                return DivergenceError(cause)
        if experiment.population.tables and (
            cause := missed_point(experiment, parameters, batch, resolution, targets)
        ):
            return DivergenceError(cause)
    return error


def _undefined_observable(
    ensemble: Ensemble, parameters: Array, batch: Batch, resolution: Resolution
) -> str | None:
    experiment, batch = (
        ensemble.experiment,
        batch._replace(particles=min(batch.particles, _MOST_PARTICLES)),
    )
    population, individuals = experiment.population, ensemble.individuals(parameters, batch)
    places = {f"observables.{name}": population.observables[name] for name in experiment.observed}
    for snapshot, states in enumerate(ensemble.states(parameters, batch, resolution)):
        inputs = experiment.inputs(individuals, snapshot) | dict(zip(population.states, states))
        if cause := _first_undefined(experiment, places, inputs):
            return cause
    return None


def _drifting(
    experiment: Experiment, parameters: Array, batch: Batch, resolution: Resolution
) -> list[str]:
    before = experiment.population.before_start
    resting = replace(before, dosing=Dosing([], before.known), events=(), noise=None)
    known = np.unique(experiment.known, axis=0)[:_FOR_REST]
    for spans in _WATCHED:
        length = spans * experiment.longest_span
        times = experiment.start_time + np.repeat([length, 2 * length], len(known))
        own = replace(experiment.at(times, np.vstack([known] * 2)), population=resting)
        solved = Resolution(length, 1e-6, limits.STEADY_STATE_STEPS)
        states = ensemble_for(replace(own.unconstrained(), method="stiff")).states(
            parameters, batch._replace(particles=_FOR_REST), solved
        )
        if np.isfinite(states).all():
            first, second = np.split(states, 2)
            size = np.abs(second) + 1e-9 * np.abs(second).max()
            moving = (np.abs(second - first) > _DRIFTS * size).any(axis=(0, 2))
            return [name for name, own in zip(before.states, moving) if own]
    return []


def _undefined(
    experiment: Experiment, snapshot: int, parameters: Array, batch: Batch, resolution: Resolution
) -> str | None:
    """Follows a path that fails to its last sound state, and steps on from there by Euler's
    rule.
    """
    population, known = experiment.population, experiment.known[[snapshot] * _TIMES]
    batch = batch._replace(particles=min(batch.particles, _MOST_PARTICLES))
    individuals = ensemble_for(experiment).individuals(parameters, batch)
    inputs = experiment.inputs(individuals, snapshot)
    inputs[TIME_NAME] = experiment.start_time
    inputs |= {valve.payload: 0.0 for valve in population.dosing.valves}
    equations = {f"the equation of {n}": r for n, r in zip(population.states, population.rates)}
    starts = {f"initial.{name}": own for name, own in zip(population.states, population.initial)}
    if cause := _first_undefined(experiment, starts, inputs):
        return cause
    if population.steady_state:
        return None
    first = dict(zip(population.states, evaluate(population.initial, inputs)))
    begin, end, particle, sizes = experiment.start_time, experiment.times[snapshot], None, []
    for _ in range(0 if population.noise else _ROUNDS):
        times = np.linspace(begin, end, _TIMES)
        states = ensemble_for(experiment.at(times, known)).states(parameters, batch, resolution)
        sound = np.asarray(np.isfinite(states).all(axis=1))
        particle = int(sound.sum(axis=0).argmin()) if particle is None else particle
        if not 0 < (last := int(sound[:, particle].sum())) < _TIMES:
            return None
        begin, end, state = times[last - 1], times[last], states[last - 1, :, particle]
        sizes.append(np.abs(states[:last, :, particle]).max())
    if particle is None or begin == experiment.start_time:
        return _first_undefined(experiment, equations, inputs | first)
    if sizes[-1] > _BLOWN_UP * sizes[0]:
        return None
    inputs = {name: own[particle] if np.ndim(own) else own for name, own in inputs.items()}
    inputs |= {TIME_NAME: begin, **dict(zip(population.states, state))}
    steps = (end - begin) * np.append(0, np.geomspace(1, _TIMES, 8))
    rates = evaluate(population.rates, inputs)
    ahead = {name: y + steps * rate for name, y, rate in zip(population.states, state, rates)}
    return _first_undefined(experiment, equations, inputs | ahead | {TIME_NAME: begin + steps})


def _first_undefined(
    experiment: Experiment, places: Mapping[str, Value], inputs: Mapping[str, Any]
) -> str | None:
    """Of the first place that is no number: the operation where that begins, and its inputs."""
    for place, output in places.items():
        parts = [own for own in ordered([output]) if own.op != "table"]
        table = np.array(np.broadcast_arrays(*evaluate(parts, inputs), [0.0]), float)[:-1]
        if np.isfinite(table[-1]).all():
            continue
        values = dict(zip(parts, table[:, int(np.isfinite(table[-1]).argmin())]))
        culprit = output
        while wrong := [arg for arg in culprit.args if not np.isfinite(values.get(arg, 0))]:
            culprit = wrong[-1]
        if not (fault := _FAULTS.get(culprit.op)):
            return None
        if np.isinf(values[culprit]) and all(values[arg] for arg in culprit.args):
            return None  # an overflow
        named = {own.payload: value for own, value in values.items() if own.op == "symbol"}
        shown = [
            f"{'t' if name == TIME_NAME else name} = {named[name]:.4g}"
            for name in symbols_in([culprit])
            if " " not in name or name == TIME_NAME
        ]
        time = np.ravel(inputs[TIME_NAME])[0]
        return (
            f"{place[0].upper() + place[1:] if ' ' in place else place} is undefined at t = "
            f"{time:.4g}: {as_text([culprit], 120)[0]} {fault}"
            f"{f', where {listed(shown, 8)}' if shown else ''}. Keep the model inside that "
            "domain, with bounds on the parameters or with max(), or give that case with if()."
        )
    return None
