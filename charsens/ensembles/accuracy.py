"""Chooses the tolerance that makes the moments accurate enough.

The solver holds the error of each step, in every particle. How those errors add up along a path is
much the same for all of them, so it is measured on a few, against a far tighter solve.
"""

import math
from dataclasses import replace

import numpy as np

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
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.failures import diagnosed
from charsens.ensembles.noise_steps import (
    graded,
    halved,
    noisy_precision,
    past_boundary,
    room,
    with_noise_steps,
)
from charsens.ensembles.step_error import (
    Check,
    GivenStep,
    allowed_error,
    coarse_remedy,
    compare,
    probe_batch,
    reference_resolution,
)
from charsens.errors import ComputationError
from charsens.models.piecewise import as_piecewise
from charsens.results.targets import Targets, blank_targets
from charsens.results.trace import Resolution
from charsens.results.whitening import Whitening

# Heuristics, which `make solver-study` checks against an independent solver.
# The finer solve has a tolerance so many times tighter, and within this share of what is allowed.
_TIGHTER, _REFERENCE_SHARE = 32, 0.3
# A tolerance falls by the excess times the first, by a factor between the second and the third.
_MARGIN, _LEAST_GAIN, _MOST_GAIN = 1.3, 2, 1e3
# From this tolerance down, an error that does not fall may be chaos, or a true divergence.
_TIGHT = 1e-8
# Finer steps are of no help if this share of the particles that diverged still do.
_NO_HELP = 0.9
_MOST_QUARTERINGS = 3  # of the noise's step, to keep particles from diverging
# A given step is judged on so many particles, against this precision.
_JUDGED, _JUDGED_PRECISION = 16_384, 1e3
# A feature's scale is taken on so many particles and earlier times, at this tolerance.
_SCALE_PARTICLES, _SCALE_TIMES, _SCALE_TOLERANCE = 64, 12, 1e-4
_DEARER = 4  # times the dearest snapshot's steps, which each may take at least
_DIED_OUT = 1e-6  # of a feature's largest size, and of the span for the first of those times
_CHECK_THE_MODEL = (
    "Check the equations, the initial law and the parameters' start, for growth without limit or "
    "for a division by zero, or a log or a root of a negative number."
)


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
        if sound and onset is None and check.excess > 1 and resolution.tolerance <= _TIGHT:
            onset = parting_time(ensemble, parameters, seed, resolution)
        if onset is not None:
            return first, onset
        if check.excess <= 1 or (resolution.tolerance <= TIGHTEST and check.excess < _MOST_GAIN):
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
            resolution = _tightened(
                resolution, min(max(_MARGIN * check.excess, _LEAST_GAIN), _MOST_GAIN)
            )
        else:
            raise ComputationError(
                f"The solution does not settle as the solver's tolerance falls to {TIGHTEST:g}: "
                "the model may blow up, or be chaotic with no spread between individuals. Check "
                "the equations, or use earlier snapshots."
            )


def _tightened(resolution: Resolution, gain: float) -> Resolution:
    """Rounded to a number worth printing."""
    return replace(resolution, tolerance=max(float(f"{resolution.tolerance / gain:.1g}"), TIGHTEST))


def recover(
    ensemble: Ensemble,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    moments: Moments,
) -> Resolution:
    """After a batch diverged: a resolution at which it does not, or else the error that says
    why.
    """
    experiment, derivatives = ensemble.experiment, bool(moments.jacobian.size)
    if experiment.population.jumps or moments.has_empty_snapshot:
        advice = "Check the observables and the features."
        raise diagnosed(ensemble, parameters, batch, resolution, moments, targets, advice)
    # A long step of the noise can throw a state to where the drift blows up.
    quarterings = min(_MOST_QUARTERINGS, room(ensemble, resolution) // 2)
    for _ in range(0 if experiment.fixed_step or moments.fault else quarterings):
        before, finer = moments, halved(resolution, 2)
        moments = ensemble.moments(parameters, batch, finer, targets, derivatives)
        if moments.sound(targets):
            return finer
        if moments.diverged.max() >= _NO_HELP * before.diverged.max():
            break
        resolution = finer
    if experiment.fixed_step or experiment.tolerance:
        advice = (
            _CHECK_THE_MODEL
            if moments.fault
            else _on_given_step(ensemble, parameters, batch, targets)
        )
        raise diagnosed(ensemble, parameters, batch, resolution, moments, targets, advice)
    # Errors below the floor can take a state just past zero, or past the edge of its domain.
    while not 0 < resolution.tolerance <= TIGHTEST and not moments.fault:
        before = moments
        resolution = (
            _tightened(resolution, _MOST_GAIN)
            if resolution.tolerance
            else first_resolution(experiment)
        )
        moments = ensemble.moments(parameters, batch, resolution, targets, derivatives)
        if moments.sound(targets):
            return resolution
        if (
            moments.diverged.max() > _NO_HELP * before.diverged.max() > 0
            and resolution.tolerance < _TIGHT
        ):
            break
    advice = f"Smaller steps do not help. {_CHECK_THE_MODEL}"
    raise diagnosed(ensemble, parameters, batch, resolution, moments, targets, advice)


def _on_given_step(ensemble: Ensemble, parameters: Array, batch: Batch, targets: Targets) -> str:
    """Advice: the spec's own step or tolerance is to blame if a controlled solve does not
    diverge.
    """
    experiment, few = ensemble.experiment, batch._replace(particles=min(batch.particles, _JUDGED))
    free = ensemble_for(experiment.unconstrained())
    if not free.moments(parameters, few, reference_resolution(free), targets, False).sound(targets):
        return _CHECK_THE_MODEL
    key, enough = "dt" if experiment.fixed_step else "tolerance", None
    if experiment.fixed_step and not experiment.population.noise:
        enough = GivenStep(ensemble, parameters, few, targets, _JUDGED_PRECISION, False).would_do()
    return (
        f"solver.{key} = {getattr(experiment, key):g} is too coarse. {coarse_remedy(key, enough)}"
    )


def sound_moments(
    ensemble: Ensemble,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    derivatives: bool = True,
) -> tuple[Moments, Resolution]:
    """Moments in which no particle diverged, at a tighter tolerance if that is what it takes."""
    while not (
        moments := ensemble.moments(parameters, batch, resolution, targets, derivatives)
    ).sound(targets):
        resolution = recover(ensemble, parameters, batch, resolution, targets, moments)
    return moments, resolution


def on_own_scales(ensemble: Ensemble, parameters: Array, blank: Targets) -> Targets:
    """Blank targets under which every feature counts alike, whatever its units.

    One that has died out by the snapshots is measured against a millionth of what it was before.
    """
    experiment, (snapshots, count) = ensemble.experiment.unconstrained(), blank.values.shape
    earlier = experiment.start_time + experiment.span * np.append(
        0, np.geomspace(_DIED_OUT, 1, _SCALE_TIMES + 1)[:-1]
    )
    rows = np.append(np.full(len(earlier), snapshots - 1), np.arange(snapshots))
    dense = ensemble_for(
        experiment.at(np.append(earlier, experiment.times), experiment.known[rows])
    )
    batch = Batch(experiment.at_most(_SCALE_PARTICLES), 0)
    resolution = reference_resolution(dense, _SCALE_TOLERANCE)
    if experiment.population.noise:
        resolution = halved(graded(dense, parameters, 0, resolution), 2)
    found = dense.moments(
        parameters, batch, resolution, blank_targets(dense.experiment, blank.frame[rows]), False
    )
    sizes = np.nan_to_num(np.sqrt(found.mean**2 + found.variance), posinf=0.0)
    size = np.maximum(sizes[len(earlier) :].max(axis=0), _DIED_OUT * sizes.max(axis=0))
    whitening = Whitening.diagonal(
        np.broadcast_to(1 / np.where(size > 1e-140, size, 1.0), (snapshots, count))
    )
    return replace(blank, whitening=whitening, least_size=1.0)
