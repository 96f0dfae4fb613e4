"""After a solve has diverged: finer steps at which it does not, or else the error that says why."""

from dataclasses import replace

from charsens.arrays import Array
from charsens.ensembles.batch import TIGHTEST, Batch, first_resolution
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.ensembles.failures import diagnosed
from charsens.ensembles.noise_steps import halved, room
from charsens.ensembles.step_error import GivenStep, coarse_remedy, reference_resolution
from charsens.results.targets import Targets
from charsens.results.trace import Resolution

MOST_GAIN = 1e3  # the largest factor by which a tolerance falls at once
# From this tolerance down, an error that does not fall may be chaos, or a true divergence.
TIGHT = 1e-8
# Finer steps are of no help if this share of the particles that diverged still do.
_NO_HELP = 0.9
_MOST_QUARTERINGS = 3  # of the noise's step, to keep particles from diverging
# A given step is judged on so many particles, against this precision.
_JUDGED, _JUDGED_PRECISION = 16_384, 1e3
_CHECK_THE_MODEL = (
    "Check the equations, the initial law and the parameters' start, for growth without limit or "
    "for a division by zero, or a log or a root of a negative number."
)


def tightened(resolution: Resolution, gain: float) -> Resolution:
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
            tightened(resolution, MOST_GAIN)
            if resolution.tolerance
            else first_resolution(experiment)
        )
        moments = ensemble.moments(parameters, batch, resolution, targets, derivatives)
        if moments.sound(targets):
            return resolution
        if (
            moments.diverged.max() > _NO_HELP * before.diverged.max() > 0
            and resolution.tolerance < TIGHT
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
