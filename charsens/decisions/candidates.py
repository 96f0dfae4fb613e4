"""What one more cell in each candidate snapshot would tell of the parameters."""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from charsens.arrays import Array
from charsens.data.dataset import as_snapshots
from charsens.decisions.optimal_design import VAGUE, Information
from charsens.decisions.replication import Replication
from charsens.diagnostics.linearisation import Linearisation, linearise
from charsens.ensembles.accuracy import resolution_for
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.feature_scales import on_own_scales
from charsens.objective.measurements import scatter
from charsens.objective.problem import Problem, assemble
from charsens.objective.sampling_errors import initial_sample_noise
from charsens.objective.targets import sample_size, sampler
from charsens.objective.weights import focused, measured_targets
from charsens.results.fit import FitResult
from charsens.spec.features import features_for
from charsens.spec.settings import build_settings


def as_if_measured(there: Problem, keys: Array, rows: int, measured: bool) -> Problem:
    """With the features and the weights that a fit to such rows would have."""
    document, counts = there.spec.document, [rows] * min(len(keys), 8)
    features = features_for(
        document, there.experiment.population, there.experiment.observed, counts
    )
    problem = assemble(there.spec, there.sample, keys, features=features, matched=False)
    # A run's spec has its defaults written out, and those for synthetic targets are not those for
    # rows.
    defaulted = not measured and document.fit.weights == "identity" and document.fit.particles
    fit = document.fit.model_copy(update={"weights": None}) if defaulted else document.fit
    return replace(problem, settings=build_settings(fit, problem.experiment, True, counts))


def linearised(
    problem: Problem, ensemble: Ensemble, point: Array, rows: int, particles: int
) -> tuple[Linearisation, Array, Array]:
    """Under the weights of snapshots with so many rows.

    Also the covariance of one row's features, and a sample of the model.
    """
    experiment, kind = problem.experiment, problem.settings.weights
    batch = Batch(sample_size(problem, 2**14), problem.settings.seed, Stream.SAMPLES)
    drawing, resolution = sampler(problem, point, batch, experiment.observed)
    model = drawing.samples(point, batch, resolution, experiment.observed)
    rows = min(rows, model.shape[2])
    targets = measured_targets(experiment, as_snapshots(model[..., :rows]), kind, model)
    targets = replace(
        targets, whitening=targets.whitening.scaled(1.0 if kind == "identity" else rows**-0.5)
    )
    sums = scatter(experiment, as_snapshots(model), experiment.features.values, targets.frame)
    scaled = on_own_scales(ensemble, point, targets)
    resolution = resolution_for(ensemble, point, problem.settings.seed, scaled, particles / 16)
    linear = linearise(
        problem, ensemble, point, particles, resolution, targets, problem.beliefs.priors
    )
    if experiment.features.adaptive and kind == "optimal":
        targets = focused(targets, linear.replicates.jacobian, [rows] * len(model))
        linear = replace(linear, probe=replace(linear.probe, targets=targets))
    return linear, sums.products / np.maximum(sums.pairs - 1, 1), model


def kept_parameters(free: Array) -> Array:
    """Fixing one parameter of each free direction changes the error of none that is determined."""
    return (
        np.sort(qr(free, pivoting=True)[2][len(free) :]) if len(free) else np.arange(free.shape[1])
    )


def information_of(
    linear: Linearisation,
    row_covariance: Array,
    excess: Array,
    earlier: FitResult | None,
    candidates: Array,
    kept: Array,
    aims: Array,
) -> tuple[Information, Array]:
    """Also the weighted Jacobian of one cell, as snapshots × features × kept parameters."""
    assert linear.directions
    whitening, sizes = linear.probe.targets.whitening.blocks, linear.directions.sizes
    columns = whitening @ (linear.replicates.jacobian * sizes)[..., kept]
    pulls = whitening.transpose(0, 2, 1) @ columns
    curvature = columns.transpose(0, 2, 1) @ columns
    noises = pulls.transpose(0, 2, 1) @ row_covariance @ pulls
    rows = linear.priors.jacobian(linear.point)
    before = scattered = rows.T @ rows
    if earlier and earlier.targets and earlier.diagnostics and earlier.diagnostics.errors:
        rows = earlier.targets.whiten(earlier.diagnostics.jacobian)
        before = before + rows.T @ rows
        scattered = before @ earlier.diagnostics.errors.covariance @ before
    before, scattered = (
        (table * np.outer(sizes, sizes))[np.ix_(kept, kept)] for table in (before, scattered)
    )
    weighted = linear.probe.problem.settings.weights != "identity"
    return Information(
        curvature[candidates],
        noises[candidates],
        before,
        scattered,
        weighted,
        1.0 * aims[kept],
        excess[candidates],
    ), columns


def shared_noise(linear: Linearisation, columns: Array) -> Array | float:
    """That of an initial sample, which no number of new cells makes up for."""
    probe = linear.probe
    if not len(probe.problem.experiment.sample):
        return 0.0
    flat = columns.reshape(-1, columns.shape[2])
    return (
        flat.T
        @ initial_sample_noise(probe.ensemble, linear.point, 0, probe.resolution, probe.targets)
        @ flat
    )


def replicated_errors(
    replication: Replication, information: Information, kept: Array, cells: Array, replicates: int
) -> Array:
    """The relative errors after so many cells in so many new replicates."""
    directions = replication.linear.directions
    assert directions
    units, vague = directions.sizes[kept], np.eye(len(kept)) / VAGUE**2
    new = replication.information(1.0 * cells, replicates)[np.ix_(kept, kept)] * np.outer(
        units, units
    )
    curvature = information.earlier_curvature + vague
    earlier = curvature @ np.linalg.solve(information.earlier_noise + vague, curvature)
    relative = np.full(len(directions.undetermined), np.nan)
    relative[kept] = np.sqrt(np.abs(np.diag(np.linalg.inv(earlier + new))))
    return np.where(directions.undetermined, np.nan, relative)
