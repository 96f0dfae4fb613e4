"""Moments accurate enough to judge others by: a closed form, or a large independent ensemble."""

from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.accuracy import resolution_for
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.closed_form import closed_form
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.feature_scales import on_own_scales
from charsens.ensembles.recovery import sound_moments
from charsens.models.experiment import Experiment
from charsens.results.targets import Targets, blank_targets
from charsens.results.trace import Resolution

# So many give a standard error to a quarter, and each is still large enough for Sobol points to
# pay.
REPLICATES = 8
# An effect of fewer standard errors than this is lost in the replicates' scatter: Student's t with
# seven degrees of freedom passes it in 4%.
SIGNIFICANT = 2.5
# A column that is nothing but noise is below this share of the features' spread.
_SMALL_EFFECT = 0.01
_PILOT = 1024  # particles, for the baselines of the Eulerian forms


@dataclass(frozen=True)
class Replicates:
    """Independent ensembles of one size, whose scatter measures the sampling error of their
    mean.
    """

    means: Array  # replicates × snapshots × features
    jacobians: Array
    variance: Array  # between particles; 0 if not measured
    method: str

    @property
    def mean(self) -> Array:
        return np.asarray(self.means.mean(axis=0))

    @property
    def jacobian(self) -> Array:
        return np.asarray(self.jacobians.mean(axis=0))

    @property
    def error(self) -> Array:
        return np.sqrt((deviations(self.means) ** 2).sum(axis=0))


def deviations(replicates: Array) -> Array:
    """Scaled so that the sum of their outer products is the covariance of the replicates' mean."""
    count = len(replicates)
    return (replicates - replicates.mean(axis=0)) / np.sqrt(max(count * (count - 1), 1))


def replicate(
    ensemble: Ensemble,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    derivatives: bool = True,
) -> Replicates:
    """The batch's particles as several smaller batches on consecutive streams."""
    experiment, results = ensemble.experiment, []
    size = experiment.ensemble_size(max(batch.particles // REPLICATES, 2))
    jacobian_particles = batch.jacobian_particles and experiment.ensemble_size(
        max(batch.jacobian_particles // REPLICATES, 2)
    )
    for index in range(REPLICATES if experiment.population.is_random else 1):
        part = batch._replace(
            particles=size, stream=batch.stream + index, jacobian_particles=jacobian_particles
        )
        moments, resolution = sound_moments(
            ensemble, parameters, part, resolution, targets, derivatives
        )
        results.append(moments)
    method = f"{len(results) * size:,} independent particles"
    means, jacobians = np.array([m.mean for m in results]), np.array([m.jacobian for m in results])
    return Replicates(means, jacobians, np.mean([m.variance for m in results], axis=0), method)


def reference_moments(
    experiment: Experiment,
    parameters: Array,
    frame: Array,
    particles: int,
    sensitivity: str | None = None,
) -> Replicates:
    """Shares neither points nor steps with any fit.

    The Jacobian comes too if a sensitivity is named.
    """
    if form := closed_form(experiment, parameters, frame):
        mean = form.moments(parameters, frame)
        jacobian = form.jacobian(parameters, frame) if sensitivity else np.zeros((*mean.shape, 0))
        return Replicates(mean[None], jacobian[None], 0 * mean, "closed form")
    ensemble = ensemble_for(experiment.unconstrained(), sensitivity or "pathwise", baseline=True)
    nothing, derivatives = blank_targets(experiment, frame), sensitivity is not None
    resolution = resolution_for(
        ensemble,
        parameters,
        0,
        on_own_scales(ensemble, parameters, nothing),
        particles / 4,
        derivatives=derivatives,
    )
    if derivatives:
        pilot = ensemble.moments(
            parameters, Batch(experiment.ensemble_size(_PILOT), 0), resolution, nothing, False
        )
        nothing = replace(nothing, values=np.nan_to_num(pilot.mean))
    batch = Batch(particles, 0, Stream.TARGETS)
    return replicate(ensemble, parameters, batch, resolution, nothing, derivatives)


def without_effect(
    replicates: Replicates, targets: Targets, sizes: Array, rough: bool = False
) -> Array:
    """For each parameter, whether its own column of the Jacobian is nothing but a little sampling
    noise. In a `rough` one, that may also be the solver's error, which all replicates share.
    """
    columns = np.array([targets.whiten(jacobian) for jacobian in replicates.jacobians]) * sizes
    noise = np.sqrt((deviations(columns) ** 2).sum(axis=(0, 1)))
    # One wild particle also makes a column no larger than its noise, but not small beside the
    # features' spread.
    small = _SMALL_EFFECT * targets.size_of(replicates.variance)
    noise += _SMALL_EFFECT * small * rough
    return np.asarray(
        np.linalg.norm(columns.mean(axis=0), axis=0) < np.minimum(SIGNIFICANT * noise, small)
    )
