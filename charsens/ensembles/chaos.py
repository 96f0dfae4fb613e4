"""Finds the time from which single paths are of no use, although their distribution still is.

In a chaotic flow a path's sensitivity grows exponentially, and their mean is soon nothing but the
largest of them. The solver's error grows likewise, but it falls at random and leaves the moments as
they are.
"""

from dataclasses import replace

import numpy as np
import scipy

from charsens.arrays import Array
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.budget import PROBE_PARTICLES
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.step_error import probe_batch
from charsens.expressions.graph import ZERO, symbols_in
from charsens.expressions.references import TIME_NAME
from charsens.models.population import Population
from charsens.results.targets import Targets
from charsens.results.trace import Resolution

# Heuristics, which the Lorenz row of `make coverage` and the chaotic models of `make bench-starts`
# check. Where paths cannot be followed, the first keeps the solver's bias far below sampling error.
CHAOTIC_TOLERANCE, CONFIRMING_PARTICLES = 1e-5, 4096
# The share of a change in the moments that the Jacobian may fail to foresee: on a probe, and on
# many particles at the third tolerance.
_SUSPECT, _EXPLODED, _CONFIRMING_TOLERANCE = 0.1, 0.2, 1e-6
# That change is this share of the features' spread, for at most the second of the parameters.
_CHANGE, _LONGEST_STEP = 0.3, 0.03
# A miss below this share of the change, or so many tolerances, is the solver's own.
_LEAST_CHANGE, _TOLERANCES = 1e-3, 30
_NO_SPREAD = 1e-6  # of a feature's mean
# Paths have parted if, at so many times tighter a tolerance, a quarter of them move by so many
# tolerances. They do so at random if their mean is within so many standard errors of 0.
_TIGHTER, _MOVED, _AT_RANDOM = 32, 1e3, 5
# Most part if a nudge of the parameters, solved to the second tolerance, moves them at the rate of
# so many spreads for a doubling.
_NUDGE, _NUDGE_TOLERANCE, _PARTED = 1e-4, 1e-8, 50
_GOLDEN = 0.618034


def with_difference_steps(
    ensemble: Ensemble, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets
) -> Resolution:
    """With steps that suit the chaotic snapshots of this batch."""
    centre = ensemble.moments(parameters, batch, resolution, targets, False)
    spreads = np.where(targets.present, np.sqrt(centre.variance), 0.0)
    spreads[: ensemble.experiment.count_before(resolution.chaotic_from)] = 0.0
    difference_steps = ensemble.finite_differences(parameters, batch, resolution, targets, centre)
    return replace(resolution, difference_steps=difference_steps.steps(spreads, batch.particles))


def explosion_time(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    resolution: Resolution,
    targets: Targets,
    probe: Moments,
) -> float | None:
    """Of the first snapshot at which the paths' Jacobian no longer foresees how the moments change.

    `probe` holds the moments of the usual probe, with that Jacobian.
    """
    experiment, times = ensemble.experiment, ensemble.experiment.times
    if not ensemble.follows_paths or experiment.ensemble_size(PROBE_PARTICLES) < PROBE_PARTICLES:
        return None
    if not parameters.any():
        return None
    if (
        _unforeseen(
            ensemble, parameters, probe_batch(ensemble, seed), resolution, targets, probe
        ).max()
        <= _SUSPECT
    ):
        return None
    batch = Batch(experiment.at_most(CONFIRMING_PARTICLES), seed)
    resolution, count = (
        replace(resolution, tolerance=min(resolution.tolerance, _CONFIRMING_TOLERANCE)),
        len(times),
    )
    # The wildest snapshot sets the step, so the earlier ones are tried again without it.
    while count:
        with ensemble.earliest(count) as early:
            own = targets.earliest(count)
            centre = early.moments(parameters, batch, resolution, own)
            exploded = (
                _unforeseen(early, parameters, batch, resolution, own, centre, simpson=True)
                > _EXPLODED
            )
        if not exploded.any():
            break
        count = experiment.count_before(times[exploded.argmax()])
    return float(times[count]) if count < len(times) else None


def _unforeseen(
    ensemble: Ensemble,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    centre: Moments,
    simpson: bool = False,
) -> Array:
    """For each snapshot, how far the Jacobian's integral over a short step misses the moments'
    change.
    """
    spreads = np.sqrt(centre.variance) * targets.present
    units = np.divide(
        1.0, spreads, out=np.zeros_like(spreads), where=spreads > _NO_SPREAD * np.abs(centre.mean)
    )

    def size(table: Array) -> Array:
        return np.asarray(np.where(units > 0, np.abs(table) * units, 0.0).max(axis=1))

    if not centre.sound(targets):
        return np.zeros(len(units))
    direction = _direction(parameters)
    step = direction * min(
        _LONGEST_STEP, _CHANGE / (size(centre.jacobian @ direction).max() + 1e-300)
    )
    shares, weights = ((0.5, 1.0), (1 / 6, 4 / 6, 1 / 6)) if simpson else ((1.0,), (0.5, 0.5))
    points = [
        centre,
        *(
            ensemble.moments(parameters + share * step, batch, resolution, targets)
            for share in shares
        ),
    ]
    if not all(point.sound(targets) for point in points):
        return np.zeros(len(units))
    foreseen = sum(weight * point.jacobian for weight, point in zip(weights, points)) @ step
    change = points[-1].mean - centre.mean
    # The solver's own error is no sign of chaos.
    floor = _LEAST_CHANGE * _CHANGE + _TOLERANCES * resolution.tolerance * size(
        np.abs(centre.mean) + spreads
    )
    return np.asarray(size(foreseen - change) / (size(change) + floor))


def parting_time(
    ensemble: Ensemble, parameters: Array, seed: int, resolution: Resolution
) -> float | None:
    """Of the first snapshot at which many paths still move as a tight tolerance falls, each its own
    way.
    """
    experiment, batch = ensemble.experiment, probe_batch(ensemble, seed)
    if experiment.ensemble_size(PROBE_PARTICLES) < PROBE_PARTICLES:
        return None
    finer = replace(resolution, tolerance=resolution.tolerance / _TIGHTER)
    coarse, fine = (
        ensemble.observations(parameters, batch, own, experiment.observed)
        for own in (resolution, finer)
    )
    gaps = coarse - fine
    parted = np.quantile(np.abs(gaps), 0.75, axis=2) > _MOVED * resolution.tolerance * np.abs(
        fine
    ).mean(axis=2)
    at_random = np.abs(gaps.mean(axis=2)) < _AT_RANDOM * gaps.std(axis=2) / np.sqrt(batch.particles)
    return (
        float(experiment.times[parted.any(axis=1).argmax()])
        if parted.any() and at_random[parted].all()
        else None
    )


def roughness(
    ensemble: Ensemble,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    own: Moments,
) -> float:
    """The length of the noise in the weighted moments where paths have parted, from a second set of
    particles.
    """
    late = np.arange(len(own.mean))[:, None] >= ensemble.experiment.count_before(
        resolution.chaotic_from
    )
    other = ensemble.moments(
        parameters, batch._replace(stream=Stream.REPLICATES), resolution, targets, False
    )
    gap = np.linalg.norm(targets.whiten(np.where(late, own.mean - other.mean, 0.0)))
    return float(np.fmin(gap, targets.size_of(late * own.variance / batch.particles)))


def can_be_chaotic(population: Population) -> bool:
    """By the Poincaré–Bendixson theorem that takes three states that feed one another, or two that
    something else drives. A reset is a map, which can be chaotic in one.
    """
    states, dosing = population.states, population.dosing
    if population.jumps:
        return False
    maps = symbols_in(own.shape for own in (*dosing.scheduled, *dosing.timed))
    if (
        population.layered
        or set(maps) & set(states)
        or (population.events and not population.noise)
    ):
        return True
    read = [set(symbols_in([rate])) for rate in population.rates]
    links = np.array([[name in own for name in states] for own in read])
    loops = scipy.sparse.csgraph.connected_components(links, connection="strong")[1]
    moving = {name for name, rate in zip(states, population.rates) if rate is not ZERO}
    for members in (np.flatnonzero(loops == loop) for loop in np.unique(loops)):
        outside = set().union(*(read[i] for i in members)) - {states[i] for i in members}
        driven = bool(outside & {*moving, TIME_NAME} or dosing.trains or population.noise)
        if len(members) + driven > 2:
            return True
    return False


def most_paths_part(
    ensemble: Ensemble, parameters: Array, seed: int, resolution: Resolution
) -> bool:
    """They do in chaos. At the border between two fates only the few that pass near it do."""
    if not can_be_chaotic(ensemble.experiment.population):
        return False
    batch = probe_batch(ensemble, seed)
    resolution = replace(resolution, tolerance=min(resolution.tolerance, _NUDGE_TOLERANCE))
    points = (parameters, parameters + _NUDGE * _direction(parameters))
    own, moved = (
        ensemble.observations(point, batch, resolution, ensemble.experiment.observed)
        for point in points
    )
    # Against the largest spread, as a snapshot may have none.
    return bool(
        (
            np.median(np.abs(moved - own), axis=2) > _PARTED * _NUDGE * own.std(axis=2).max(axis=0)
        ).any()
    )


def _direction(parameters: Array) -> Array:
    """Towards zero, which no usual bound forbids, and by unequal shares, so that no two parameters
    cancel.
    """
    return -parameters * (0.3 + 0.7 * (_GOLDEN * np.arange(1, len(parameters) + 1) % 1))
