"""Chooses and checks the time step by solving the same particles at two resolutions."""

import math
from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch, first_resolution
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.forcing import longest_step
from charsens.errors import ComputationError, DivergenceError
from charsens.models.experiment import Experiment
from charsens.results.course import Resolution
from charsens.results.targets import Targets

PROBE_PARTICLES = 256
_MOST_CHOSEN_STEPS = 2**16
_TIGHTEST_TOLERANCE = 1e-12
_RICHARDSON = 16 / 15
STIFF_ADVICE = 'If the model is stiff, RK4 cannot cope: set solver.method = "stiff".'


@dataclass(frozen=True)
class StepCheck:
    error: float  # of the weighted moments
    allowed: float
    excess: float  # above 1 if the moments or their Jacobian are too far off
    moments: Moments


def allowed_error(moments: Moments, targets: Targets, precision: float) -> float:
    """A quarter of the sampling error of moments whose error is their spread over `precision`.

    Nothing is gained by going far below the data's own error, or near rounding.
    """
    return max(
        0.25 * targets.size_of(moments.variance) / precision,
        3e-3 * targets.own_error,
        1e-9 * targets.size_of(moments.mean**2),
        1e-150,
    )


def precision_of(particles: int, sobol: bool, batches: int = 1) -> float:
    """Sobol points are credited with their best rate, 1/N, so that the step is never the weaker link."""
    return math.sqrt(batches) * (particles if sobol else math.sqrt(particles))


def check_step(
    ensemble: Ensemble,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    precision: float,
    derivatives: bool = True,
) -> StepCheck:
    derivatives = derivatives and ensemble.cost == 1
    coarse = ensemble.moments(parameters, batch, resolution, targets, derivatives)
    if not coarse.sound(targets):
        return StepCheck(math.inf, 0.0, math.inf, coarse)
    fine = ensemble.moments(parameters, batch, resolution.finer(), targets, derivatives)
    if not fine.sound(targets):
        return StepCheck(math.inf, 0.0, math.inf, fine)
    with np.errstate(all="ignore"):
        error = _RICHARDSON * float(np.linalg.norm(targets.whiten(coarse.mean - fine.mean)))
        allowed = allowed_error(fine, targets, precision)
        excess = error / allowed
        if derivatives:
            size = np.linalg.norm(targets.whiten(fine.jacobian))
            change = np.linalg.norm(targets.whiten(coarse.jacobian - fine.jacobian))
            excess = max(excess, float(change / (max(1e-3, 2 / precision) * size + 1e-150)))
    return StepCheck(error, allowed, excess if math.isfinite(excess) else math.inf, fine)


def probe_batch(ensemble: Ensemble, seed: int) -> Batch:
    return Batch(min(PROBE_PARTICLES, ensemble.experiment.ensemble_size(PROBE_PARTICLES)), seed)


def choose_resolution(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    targets: Targets,
    precision: float,
    first: Resolution | None = None,
    derivatives: bool = True,
    batch: Batch | None = None,
) -> Resolution:
    """The first resolution, from `first` down, whose error is within `allowed_error`."""
    experiment = ensemble.experiment
    resolution, batch = _seeing(experiment, parameters, first), batch or probe_batch(ensemble, seed)
    while True:
        check = check_step(ensemble, parameters, batch, resolution, targets, precision, derivatives)
        if check.excess <= 1:
            return resolution
        if not check.moments.sound(targets):
            resolution = _stable_resolution(ensemble, parameters, batch, resolution, targets, check.moments)
        elif not _exhausted(ensemble, resolution):
            resolution = tightened(resolution, check.excess)
        elif check.excess < 1e3:
            return resolution
        else:
            raise ComputationError(
                f"The solution does not settle as the step shrinks to {resolution.dt:.2g}: the model may blow "
                f"up or be chaotic over these times. {'' if experiment.stiff else STIFF_ADVICE}"
            )


def _seeing(experiment: Experiment, parameters: Array, first: Resolution | None) -> Resolution:
    resolution = first or first_resolution(experiment)
    return replace(resolution, dt=min(resolution.dt, longest_step(experiment, parameters)))


def tightened(resolution: Resolution, excess: float) -> Resolution:
    """A resolution expected to cut the error by this factor, rounded to a number worth printing."""
    gain = min(max(1.3 * excess, 2.0), 256.0)
    if resolution.tolerance:
        return replace(resolution, tolerance=float(f"{resolution.tolerance / gain:.1g}"))
    return replace(resolution, dt=float(f"{resolution.dt / gain**0.25:.2g}"))


def _exhausted(ensemble: Ensemble, resolution: Resolution) -> bool:
    if resolution.tolerance:
        return resolution.tolerance <= _TIGHTEST_TOLERANCE
    return ensemble.experiment.span / resolution.dt >= _MOST_CHOSEN_STEPS


def _stable_resolution(
    ensemble: Ensemble, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets, moments: Moments
) -> Resolution:
    """A finer resolution at which the states stay finite. If there is none, the divergence is the model's."""
    while not _exhausted(ensemble, resolution):
        resolution = tightened(resolution, math.inf)
        moments = ensemble.moments(parameters, batch, resolution, targets, derivatives=False)
        if moments.sound(targets):
            return resolution
    advice = (
        "Smaller steps do not help. Check the equations, the initial law and the parameters' start, for growth "
        "without limit or for a division by zero or a log of a negative number."
    )
    raise ensemble.failure(moments, targets, advice if ensemble.experiment.stiff else f"{advice} {STIFF_ADVICE}")


def recover(
    ensemble: Ensemble, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets, moments: Moments
) -> Resolution:
    """After a batch diverged: a resolution at which it may not, or else the error that says why."""
    if _exhausted(ensemble, resolution) or ensemble.experiment.fixed_resolution:
        raise _explained(ensemble, parameters, batch, resolution, targets, moments)
    if batch.particles <= 16 * PROBE_PARTICLES:
        return _stable_resolution(ensemble, parameters, batch, resolution, targets, moments)
    # On a large ensemble the search is cut short: it goes on only while smaller steps lose fewer particles.
    finer = tightened(resolution, math.inf)
    again = ensemble.moments(parameters, batch, finer, targets)
    if again.sound(targets) or again.diverged.max() < 0.5 * moments.diverged.max():
        return finer
    raise ensemble.failure(again, targets, f"Check the equations and the tails of the initial law. {STIFF_ADVICE}")


def _explained(
    ensemble: Ensemble, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets, moments: Moments
) -> DivergenceError:
    advice = "Check the equations, the initial law and the parameters' start."
    if not resolution.tolerance:
        try:
            smaller = batch._replace(particles=min(batch.particles, 16 * PROBE_PARTICLES))
            enough = choose_resolution(ensemble, parameters, batch.seed, targets, 1e3, resolution, batch=smaller)
            if enough.dt < resolution.dt:
                advice = f"solver.dt = {resolution.dt:g} is too coarse: {enough.dt:g} would do, or leave it out."
        except ComputationError:
            pass
        advice = f"{advice} {STIFF_ADVICE}"
    return ensemble.failure(moments, targets, advice)


def resolution_for(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    targets: Targets,
    precision: float,
    first: Resolution | None = None,
    derivatives: bool = True,
) -> Resolution:
    """The spec's own resolution if it fixes one, or else a chosen one."""
    if ensemble.experiment.fixed_resolution:
        experiment = ensemble.experiment
        return first_resolution(experiment) if experiment.dt else _seeing(experiment, parameters, first)
    return choose_resolution(ensemble, parameters, seed, targets, precision, first, derivatives)


def sound_moments(
    ensemble: Ensemble,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    derivatives: bool = True,
) -> tuple[Moments, Resolution]:
    """Moments in which no particle diverged, at a finer resolution if that is what it takes."""
    while not (moments := ensemble.moments(parameters, batch, resolution, targets, derivatives)).sound(targets):
        resolution = recover(ensemble, parameters, batch, resolution, targets, moments)
    return moments, resolution
