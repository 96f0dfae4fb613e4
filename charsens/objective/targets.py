"""A problem's targets: from its data, or from a model at its true parameters."""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import as_snapshots
from charsens.ensembles.accuracy import resolution_for
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.budget import JACOBIAN_FOR_RANK
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.feature_scales import on_own_scales
from charsens.ensembles.noise_steps import with_close_paths
from charsens.ensembles.recovery import sound_moments
from charsens.ensembles.reference import reference_moments
from charsens.ensembles.step_error import reference_resolution
from charsens.errors import ComputationError, InputError
from charsens.objective.problem import Problem, state_features
from charsens.objective.weights import (
    ROWS_FOR_WEIGHTS,
    floored,
    focused,
    is_sparse,
    measured_targets,
    spreads,
    standard_frame,
    tamed,
    whitening,
)
from charsens.results.targets import Targets, blank_targets, unweighted
from charsens.results.trace import Resolution
from charsens.results.whitening import diagonal_blocks
from charsens.spec.compatibility import Feature
from charsens.spec.loading import named_errors
from charsens.spec.parameters import check_truth

_SAMPLE_VALUES, _SMALLEST_SAMPLE = 2_000_000, 256  # bound the memory of a sample
_FOR_A_WINDOW = 4  # times fewer particles
# Particles for the model's scatter: they know a variance to 3%, and the many of `auto` need more.
_FOR_SCATTER, _FOR_MANY_FEATURES = 2048, 4096
# A sample's means are solved to one part in so many of their spread, from this tolerance down.
_SAMPLE_PRECISION, _SAMPLE_TOLERANCE = 1e4, 1e-7


def sample_size(problem: Problem, most: int) -> int:
    """A power of two that keeps a stored or held sample of every snapshot small."""
    experiment = problem.experiment
    # A window has few rows, and there are hundreds of them.
    times = len(experiment.times) * (_FOR_A_WINDOW if experiment.windows else 1)
    affordable = _SAMPLE_VALUES // (times * len(experiment.population.observables))
    return min(most, 1 << max(affordable, _SMALLEST_SAMPLE).bit_length() - 1)


def model_sample(
    problem: Problem,
    ensemble: Ensemble,
    parameters: Array,
    resolution: Resolution,
    most: int | None = None,
) -> Array:
    most = most or (_FOR_MANY_FEATURES if problem.experiment.features.adaptive else _FOR_SCATTER)
    batch = Batch(sample_size(problem, most), problem.settings.seed, Stream.SAMPLES)
    return ensemble.samples(parameters, batch, resolution, problem.experiment.columns)


def true_model(problem: Problem) -> Problem:
    """The problem whose parameters at `truth` make the synthetic data."""
    source = problem.source or problem
    with named_errors(source.spec.name):
        check_truth(source.parameters)
    return source


def check_fittable(problem: Problem) -> None:
    """Raises every refusal that needs no solve, before a folder is made for the run."""
    with named_errors(problem.spec.name):
        if not problem.parameters.names:
            raise InputError(
                "parameters: nothing is fitted. Write one as a table, such as k = { start = 1.0 }."
            )
        if problem.beliefs.priors.fitted_spreads:
            problem.check_combination(
                Feature.RANDOM_EFFECTS, *[Feature.SYNTHETIC] * (not problem.data)
            )
        if problem.data is None:
            true_model(problem)
        if (
            problem.settings.bootstrap
            and problem.data
            and problem.data.errors is not None
            and not (problem.data.errors > 0).any()
        ):
            raise InputError(
                "fit.bootstrap needs rows, or a table of moments with an se column. Remove it."
            )
        problem.ensemble().compile()


def true_sample(
    problem: Problem, most: int, seed: int = 0, stream: int = Stream.TARGETS - 1
) -> Array:
    """Snapshots × observed × particles of the true model."""
    source = true_model(problem)
    batch = Batch(sample_size(problem, most), seed, stream)
    ensemble, resolution = sampler(
        source, source.parameters.truth, batch, problem.experiment.observed
    )
    return ensemble.samples(source.parameters.truth, batch, resolution, problem.experiment.measured)


def sampler(
    problem: Problem, parameters: Array, batch: Batch, names: list[str], fixed: bool = False
) -> tuple[Ensemble, Resolution]:
    """An ensemble for drawing the named observables, and a resolution at which none of the batch
    diverges.
    """
    experiment = replace(problem.experiment, features=state_features(names))
    ensemble = ensemble_for(experiment if fixed else experiment.unconstrained())
    nothing = on_own_scales(ensemble, parameters, blank_targets(experiment))
    resolution = resolution_for(
        ensemble,
        parameters,
        batch.seed,
        nothing,
        _SAMPLE_PRECISION,
        reference_resolution(ensemble, _SAMPLE_TOLERANCE) if fixed else None,
        derivatives=False,
    )
    if fixed and experiment.population.noise and not experiment.fixed_step:
        resolution = with_close_paths(ensemble, parameters, batch.seed, resolution)
    return ensemble, sound_moments(
        ensemble, parameters, batch, resolution, nothing, derivatives=False
    )[1]


def first_targets(problem: Problem) -> tuple[Targets, str]:
    """The targets that a fit starts with, and a few words on where they come from."""
    experiment, data, kind = problem.experiment, problem.data, problem.settings.weights
    if data is None:
        return _synthetic_targets(problem)
    if data.values is None or data.errors is None:
        return measured_targets(experiment, data.snapshots, kind), "data"
    targets = unweighted(data.values, data.errors, np.zeros((len(data.times), 0)))
    if not np.isnan(data.errors).all():
        targets = replace(
            targets, whitening=whitening(diagonal_blocks(np.nan_to_num(data.errors) ** 2), kind)
        )
    return replace(targets, errors=np.nan_to_num(data.errors)), "a table of moments"


def reweighted_targets(
    problem: Problem, ensemble: Ensemble, parameters: Array, resolution: Resolution
) -> Targets:
    assert problem.data
    rows = problem.data.snapshots
    model = model_sample(problem, ensemble, parameters, resolution)
    targets = measured_targets(problem.experiment, rows, problem.settings.weights, model)
    if not (problem.experiment.features.adaptive and problem.settings.weights == "optimal"):
        return targets
    batch = Batch(
        problem.experiment.at_most(model.shape[2]),
        problem.settings.seed,
        Stream.SAMPLES,
    )
    batch = ensemble.budget.with_rough_jacobian(batch, JACOBIAN_FOR_RANK)
    moments = ensemble.moments(parameters, batch, resolution, targets)
    return (
        focused(targets, moments.jacobian, problem.data.rows) if moments.sound(targets) else targets
    )


def reweighings(problem: Problem) -> int:
    """Sparse rows and `auto` features take their weights from the model alone, so these need longer
    to settle.
    """
    assert problem.data
    sparse = is_sparse(problem.data.snapshots)
    return 3 if sparse or problem.experiment.features.adaptive else 2


def reporting_frame(problem: Problem, targets: Targets) -> Array:
    """Moments are shown raw, as centring them is only a way of weighting.

    Other families need their frame.
    """
    features = problem.experiment.features
    return (
        features.plain_frame(len(targets.frame)) if features.family == "moments" else targets.frame
    )


def synthetic_frame(problem: Problem) -> Array:
    features = problem.experiment.features
    if not (features.bounded or features.adaptive) or features.fixed_frame:
        return features.plain_frame(len(problem.experiment.times))
    return standard_frame(
        problem.experiment, as_snapshots(true_sample(problem, _FOR_MANY_FEATURES))
    )


def _synthetic_targets(problem: Problem) -> tuple[Targets, str]:
    source, settings = true_model(problem), problem.settings
    particles = source.budget.synthetic_targets(settings.particles, settings.stochastic)
    try:
        frame = synthetic_frame(problem)
        reference = reference_moments(source.experiment, source.parameters.truth, frame, particles)
    except ComputationError as error:
        raise type(error)(f"At the true parameters: {error}") from None
    targets = unweighted(reference.mean, reference.error, frame)
    if settings.weights != "identity":
        experiment, sample = problem.experiment, true_sample(problem, _FOR_MANY_FEATURES)
        scatter = spreads(
            experiment, tamed(experiment, sample, experiment.features.values, frame), sample, frame
        )
        covariance = floored(problem.experiment, scatter.row_covariance(ROWS_FOR_WEIGHTS))
        targets = replace(targets, whitening=whitening(covariance, settings.weights))
    return targets, reference.method
