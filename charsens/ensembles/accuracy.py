"""Chooses the tolerance that makes the moments accurate enough.

The solver holds the error of each step, in every particle. How those errors add up along a path is
much the same for all of them, so it is measured on a few, against a far tighter solve.
"""

import math
from dataclasses import replace

from charsens.arrays import Array
from charsens.ensembles.batch import TIGHTEST, Batch, first_resolution
from charsens.ensembles.burn_in import with_burn_in
from charsens.ensembles.chaos import (
    CHAOTIC_TOLERANCE,
    CONFIRMING_PARTICLES,
    explosion_time,
    parting_time,
    with_difference_steps,
)
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.noise_steps import graded, noisy_precision, past_boundary, with_noise_steps
from charsens.ensembles.recovery import MOST_GAIN, TIGHT, recover, sound_moments, tightened
from charsens.ensembles.step_error import Check, allowed_error, compare, probe_batch
from charsens.errors import ComputationError
from charsens.models.piecewise import as_piecewise
from charsens.results.targets import Targets
from charsens.results.trace import Resolution

# Heuristics, which `make solver-study` checks against an independent solver.
# The finer solve has a tolerance so many times tighter, and within this share of what is allowed.
_TIGHTER, _REFERENCE_SHARE = 32, 0.3
# A tolerance falls by the excess times the first, and by at least the second.
_MARGIN, _LEAST_GAIN = 1.3, 2
_DEARER = 4  # times the dearest snapshot's steps, which each may take at least


def precision_of(particles: int, sobol: bool, batches: int = 1) -> float:
    """Sobol points are credited with their best rate, 1/N, so that the step is never the weaker
    link.
    """
    return math.sqrt(batches) * (particles if sobol else math.sqrt(particles))


def check_tolerance(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    resolution: Resolution,
    targets: Targets,
    precision: float,
    derivatives: bool = True,
) -> Check:
    batch = probe_batch(ensemble, seed)
    derivatives = derivatives and ensemble.budget.checks_derivatives
    coarse = ensemble.moments(parameters, batch, resolution, targets, derivatives)
    if not coarse.sound(targets):
        return compare(coarse, coarse, parameters, targets, precision)
    # Two solves that are both held to the largest step would agree, whatever their error.
    size = targets.level_of(coarse.mean**2 + coarse.variance) + 1e-300
    tolerance = min(
        resolution.tolerance / _TIGHTER,
        _REFERENCE_SHARE * allowed_error(coarse, targets, precision) / size,
    )
    fine = ensemble.moments(
        parameters, batch, replace(resolution, tolerance=tolerance), targets, derivatives
    )
    return compare(coarse, fine, parameters, targets, precision)


def resolution_for(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    targets: Targets,
    precision: float,
    first: Resolution | None = None,
    derivatives: bool = True,
) -> Resolution:
    """The spec's own if it fixes one.

    Else the first, from `first` down, whose error is within `allowed_error`.

    Only the snapshots before any chaos can be held to that. Chaos that `first` knows of is not
    looked for again.
    """
    experiment = ensemble.experiment
    if experiment.simulates_jumps:
        return _for_jumps(ensemble, parameters, seed, targets, first, derivatives)
    if experiment.population.jumps:
        first = first and replace(first, most_steps=None)
        resolution = _for_drift(ensemble, parameters, seed, targets, precision, first, derivatives)
        return with_work_limit(ensemble, parameters, resolution, targets, derivatives)
    if not experiment.population.noise:
        return _for_drift(ensemble, parameters, seed, targets, precision, first, derivatives)
    precision, first = noisy_precision(precision), first or first_resolution(experiment)
    first = first if experiment.fixed_step else graded(ensemble, parameters, seed, first)
    first = with_burn_in(ensemble, parameters, seed, first)
    if derivatives and experiment.population.has_noisy_events and not first.chaotic:
        # An event falls on a noise step, so no path's derivative sees its time move.
        first = replace(first, chaotic_from=float(experiment.times.min()))
    resolution = _for_drift(ensemble, parameters, seed, targets, precision, first, derivatives)
    if not experiment.fixed_step:
        resolution = with_noise_steps(
            ensemble, parameters, seed, resolution, targets, precision, derivatives
        )
    # A root has an infinite slope at 0, so the paths that have been there have wild sensitivities.
    if not (derivatives and ensemble.follows_paths):
        return resolution
    if (past := past_boundary(ensemble, parameters, seed, resolution)) is None:
        return resolution
    onset = experiment.times[(past < 0).any(axis=(1, 2))].min()
    if onset >= (resolution.chaotic_from or math.inf):
        return resolution
    rough = replace(resolution, chaotic_from=float(onset), difference_steps=None)
    return _for_drift(ensemble, parameters, seed, targets, precision, rough, derivatives)


def with_work_limit(
    ensemble: Ensemble,
    parameters: Array,
    resolution: Resolution,
    targets: Targets,
    derivatives: bool,
) -> Resolution:
    """A jump process can cost a thousand times as much at a trial step as it does here. Such a
    step then just fails.
    """
    if not derivatives:
        return resolution
    free = replace(resolution.regular, most_steps=None)
    found = ensemble.moments(parameters, probe_batch(ensemble, 0), free, targets)
    most = _DEARER * max(found.statistics.adaptive_steps.max(), 1)
    return replace(resolution, most_steps=2 ** math.ceil(math.log2(most)))


def _for_jumps(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    targets: Targets,
    first: Resolution | None,
    derivatives: bool,
) -> Resolution:
    """The paths are exact. But any change of a rate soon parts them, as chaos would."""
    experiment = ensemble.experiment
    resolution = replace(first or first_resolution(experiment), most_steps=None)
    resolution = with_burn_in(ensemble, parameters, seed, resolution)
    if not (derivatives and len(parameters)):
        return resolution
    sound_moments(ensemble, parameters, probe_batch(ensemble, seed), resolution, targets, False)
    resolution = with_work_limit(ensemble, parameters, resolution, targets, derivatives)
    resolution = replace(resolution, chaotic_from=float(experiment.times.min()))
    seen = [*ensemble.features_of_state, *filter(None, [experiment.population.weight])]
    if as_piecewise(experiment.population).has_score(seen):
        return resolution
    if resolution.difference_steps is not None:
        return resolution
    batch = Batch(CONFIRMING_PARTICLES, seed)
    return with_difference_steps(ensemble, parameters, batch, resolution, targets)


def _for_drift(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    targets: Targets,
    precision: float,
    first: Resolution | None,
    derivatives: bool,
) -> Resolution:
    experiment, resolution = ensemble.experiment, first_resolution(ensemble.experiment)
    given = experiment.fixed_step or experiment.tolerance
    resolution = first.regular if first and first.tolerance and not given else resolution
    if first:
        resolution = replace(first.regular, dt=resolution.dt, tolerance=resolution.tolerance)
    onset = first.chaotic_from if first else None
    if given and derivatives and ensemble.follows_paths and onset is None:
        probe = ensemble.moments(parameters, probe_batch(ensemble, seed), resolution, targets)
        onset = explosion_time(ensemble, parameters, seed, resolution, targets, probe)
    while not given and (count := experiment.count_before(onset)):
        with ensemble.earliest(count) as early:
            own = targets.earliest(count)
            resolution, earlier = _settled(
                early, parameters, seed, resolution, own, precision, derivatives
            )
        if earlier is None:
            break
        onset = earlier
    if onset is None:
        return resolution
    tolerance = resolution.tolerance if given else min(resolution.tolerance, CHAOTIC_TOLERANCE)
    resolution = replace(
        resolution,
        tolerance=tolerance,
        chaotic_from=onset,
        difference_steps=first.difference_steps if first else None,
    )
    if resolution.difference_steps is not None or not (derivatives and len(parameters)):
        return resolution
    return with_difference_steps(
        ensemble, parameters, Batch(CONFIRMING_PARTICLES, seed), resolution, targets
    )


def _settled(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    resolution: Resolution,
    targets: Targets,
    precision: float,
    derivatives: bool,
) -> tuple[Resolution, float | None]:
    """A resolution that is fine enough, or else the first one and the time from which none would
    be.
    """
    first, screened = resolution, not derivatives
    while True:
        check = check_tolerance(
            ensemble, parameters, seed, resolution, targets, precision, derivatives
        )
        sound, onset = check.moments.sound(targets), None
        if (
            sound
            and not screened
            and (check.excess <= 1 or resolution.tolerance <= 10 * CHAOTIC_TOLERANCE)
        ):
            screened = True
            onset = explosion_time(ensemble, parameters, seed, resolution, targets, check.moments)
        if sound and onset is None and check.excess > 1 and resolution.tolerance <= TIGHT:
            onset = parting_time(ensemble, parameters, seed, resolution)
        if onset is not None:
            return first, onset
        if check.excess <= 1 or (resolution.tolerance <= TIGHTEST and check.excess < MOST_GAIN):
            return resolution, None
        if not sound:
            resolution = recover(
                ensemble,
                parameters,
                probe_batch(ensemble, seed),
                resolution,
                targets,
                check.moments,
            )
        elif resolution.tolerance > TIGHTEST:
            resolution = tightened(
                resolution, min(max(_MARGIN * check.excess, _LEAST_GAIN), MOST_GAIN)
            )
        else:
            raise ComputationError(
                f"The solution does not settle as the solver's tolerance falls to {TIGHTEST:g}: "
                "the model may blow up, or be chaotic with no spread between individuals. Check "
                "the equations, or use earlier snapshots."
            )
