"""What sampling does to the whitened residual: that of the rows, the groups and the particles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import Snapshot, as_snapshots
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.reference import Replicates, deviations
from charsens.expressions.graph import ONE
from charsens.features.feature_set import SIZE, SIZE_FEATURE
from charsens.models.experiment import Experiment
from charsens.objective.error_model import ErrorModel
from charsens.objective.groups import group_tables
from charsens.objective.measurements import feature_table, scatter
from charsens.objective.problem import Problem
from charsens.objective.targets import model_sample
from charsens.objective.weights import ROWS_FOR_ERRORS, ROWS_FOR_WEIGHTS, spreads
from charsens.results.block_low_rank import BlockLowRank
from charsens.results.targets import Targets
from charsens.results.trace import Resolution
from charsens.results.whitening import diagonal_blocks

# An initial sample's covariance is taken from so many of its rows, each with so many particles.
# That knows it to a few percent.
_SAMPLE_ROWS_USED, _PARTICLES_PER_ROW = 4096, 4
_RESOLVED = 0.01
_ROUNDING = 1e-10  # of a feature's mean, below which it has no spread
_SAMPLE_STREAM = Stream.REPLICATES + 64


def sampling_errors(
    problem: Problem, ensemble: Ensemble, point: Array, targets: Targets, resolution: Resolution
) -> ErrorModel:
    """Of the data and any initial sample, with the help of the model at this point.

    Any error beyond sampling that the targets have is added.
    """
    data, errors = problem.data, stated_errors(targets)
    if data and data.snapshots:
        model = model_sample(problem, ensemble, point, resolution)
        errors = row_errors(problem.experiment, data.snapshots, targets, model)
        if data.has_few_rows and not errors.groups:
            # The scatter is scaled to the rows' own, as in Student's t.
            errors = replace(errors, freedom=max(sum(data.rows) - len(problem.parameters.named), 1))
    elif data and targets.errors.any() and targets.values.shape[1] > 1:
        model = model_sample(problem, ensemble, point, resolution)
        errors = replace(errors, for_errors=_if_of_one_sample(problem.experiment, targets, model))
    if data and len(problem.experiment.sample):
        seed = problem.settings.seed
        share = unresolved_share(problem.experiment) * (problem.settings.discrepancy == "auto")
        errors = errors.plus(
            initial_sample_noise(ensemble, point, seed, resolution, targets, share)
        )
    return errors.plus(targets.excess.whitened(targets.whitening)) if targets.excess else errors


def stated_errors(targets: Targets) -> ErrorModel:
    """From the targets' own standard errors, taken as independent."""
    covariance = targets.whitening.of_independent(
        diagonal_blocks(np.nan_to_num(targets.errors) ** 2)
    )
    return ErrorModel(covariance, covariance)


def _if_of_one_sample(experiment: Experiment, targets: Targets, model: Array) -> BlockLowRank:
    """A table of moments does not say whether those of one time come from the same individuals.

    If so, their errors have the model's correlation R, and if not, I. So they get R with its
    eigenvalues raised to at least 1, which covers both.
    """
    rows = scatter(experiment, as_snapshots(model), experiment.features.values, targets.frame)
    deviation = np.sqrt(rows.squares)
    varies = targets.present & (deviation > _ROUNDING * np.sqrt(rows.counts) * np.abs(rows.mean))
    inverse = np.divide(1.0, deviation, out=np.zeros_like(deviation), where=varies)
    correlation = np.nan_to_num(rows.products * inverse[:, :, None] * inverse[:, None, :])
    values, vectors = np.linalg.eigh(correlation)
    root = np.nan_to_num(targets.errors)[..., None] * vectors * np.sqrt(values.clip(1))[:, None]
    return targets.whitening.of_independent(root @ root.transpose(0, 2, 1))


def row_errors(
    experiment: Experiment, snapshots: Sequence[Snapshot], targets: Targets, model: Array
) -> ErrorModel:
    both = spreads(experiment, snapshots, model, targets.frame)
    # The test supposes the model right, so it can lean on the model's scatter as far as the weights
    # do.
    independent = both.of_means(both.row_covariance(ROWS_FOR_WEIGHTS))
    if snapshots[0].groups is None or (targets.excess and targets.excess.of_groups):
        robust = both.of_means(
            both.row_covariance(ROWS_FOR_ERRORS if both.rescaled else ROWS_FOR_WEIGHTS)
        )
        kurtosis = (
            0.0 if targets.excess else _kurtosis(experiment, targets, model, both.data.counts)
        )
        return ErrorModel(
            targets.whitening.of_independent(robust),
            targets.whitening.of_independent(independent),
            kurtosis=kurtosis,
        )
    groups = group_tables(experiment, snapshots, targets)
    # One group alone shows no scatter, so its rows are allowed to be wholly alike.
    alone = groups.shares.max(axis=0).toarray().reshape(targets.values.shape) == 1
    lone = independent * both.data.pairs * alone[:, :, None] * alone[:, None, :]
    seen = targets.whitening.of_covariance(groups.scatter())
    guessed = targets.whitening.of_independent(lone)
    return ErrorModel(
        BlockLowRank.diagonal(np.zeros(len(seen))),
        seen + guessed,
        groups,
        testable=guessed.trace() < seen.trace(),
    )


def _kurtosis(experiment: Experiment, targets: Targets, model: Array, counts: Array) -> float:
    """The mean of a few rows is not yet Gaussian, and its square varies more than a χ² variable
    does.
    """
    excess = 0.0
    for index, sample in enumerate(model):
        table = feature_table(experiment, index, sample, targets.frame)
        centred = (
            np.nan_to_num(table - table.mean(axis=1, keepdims=True))
            / np.maximum(counts[index], 1)[:, None]
        )
        rows = targets.whitening.of_snapshots(np.array([index]))(centred[None])
        gaussian = 2 * ((rows @ rows.T / rows.shape[1]) ** 2).sum()
        excess += counts[index].max() * max((rows**2).sum(axis=0).var() - gaussian, 0.0)
    return excess


def ensemble_noise(targets: Targets, replicates: Replicates) -> BlockLowRank:
    """Errs on the high side for Sobol points, where one large set beats the mean of several small
    ones.
    """
    columns = targets.whiten(np.moveaxis(deviations(replicates.means), 0, 2))
    return BlockLowRank.shared(columns)


def unresolved_share(experiment: Experiment) -> float:
    """Of each feature's variance: n rows know the covariance of a column's k features to about k/n.

    It is 0 unless the initial sample is small enough for that to matter.
    """
    features = len(experiment.features.names) / max(len(experiment.observed), 1)
    share = min(features / len(experiment.sample), 1.0) if len(experiment.sample) else 0.0
    return share if share > _RESOLVED else 0.0


def initial_sample_noise(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    resolution: Resolution,
    targets: Targets,
    unresolved: float = 0.0,
) -> BlockLowRank:
    """An initial sample's rows are themselves a sample, and the same reach every snapshot.

    An `unresolved` share of each variance is added, as if it were independent of all others.
    """
    pulls = initial_sample_pulls(ensemble, parameters, seed, resolution, targets)
    cross = BlockLowRank.shared(*map(targets.whiten, pulls))
    ridge = diagonal_blocks(unresolved * np.maximum((pulls[0] * pulls[1]).sum(axis=2), 0))
    return cross + targets.whitening.of_independent(ridge)


def initial_sample_pulls(
    ensemble: Ensemble, parameters: Array, seed: int, resolution: Resolution, targets: Targets
) -> tuple[Array, Array]:
    """Snapshots × features × rows: each row's pull on the moments, with two sets of other draws.

    The sum of their products is the covariance that the rows themselves give.
    """
    rows = len(ensemble.experiment.sample)
    experiment = replace(ensemble.experiment, sample=ensemble.experiment.sample[:_SAMPLE_ROWS_USED])
    used = len(experiment.sample)
    repeats = _PARTICLES_PER_ROW if experiment.population.is_random else 1
    ensemble, halves = ensemble_for(experiment), []
    for half in range(2 if repeats > 1 else 1):
        batch = Batch(used * repeats, seed, _SAMPLE_STREAM + half)
        features = _influences(ensemble, parameters, batch, resolution, targets)
        by_row = features.reshape(*targets.values.shape, used, repeats).mean(axis=3)
        by_row = np.where(targets.present[..., None], by_row, 0.0)
        scale = np.sqrt(max(used - 1, 1) * rows)
        halves.append((by_row - by_row.mean(axis=2, keepdims=True)) / scale)
    return halves[0], halves[-1]


def _influences(
    ensemble: Ensemble, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets
) -> Array:
    """Snapshots × features × particles: φ, or with weights (φ − μ) W/E[W]."""
    experiment, weight = ensemble.experiment, ensemble.experiment.population.weight
    names = [ONE if name == SIZE else name for name in experiment.columns]
    samples = ensemble.observations(parameters, batch, resolution, [*names, weight or ONE])
    found = np.array(
        [feature_table(experiment, m, own[:-1], targets.frame) for m, own in enumerate(samples)]
    )
    if not weight:
        return found
    shares = samples[:, -1:] / (samples[:, -1:].mean(axis=2, keepdims=True) + 1e-300)
    found = np.where(shares > 0, found, 0.0)
    found -= (found * shares).mean(axis=2, keepdims=True)
    found[:, [own is SIZE_FEATURE for own in experiment.features.values]] = 1.0
    return np.asarray(found * shares)
