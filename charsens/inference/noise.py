"""The covariance of the weighted residual, source by source."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from charsens.arrays import Array
from charsens.inference.ensemble import Ensemble
from charsens.inference.experiment import Batch, Experiment, Resolution, Stream
from charsens.inference.measurements import Snapshot, tables
from charsens.inference.reference import Replicates, deviations
from charsens.inference.solvers import ensemble_for
from charsens.inference.targets import Targets, diagonal_blocks
from charsens.inference.weights import ROWS_FOR_ERRORS, ROWS_FOR_WEIGHTS, spreads

_SAMPLE_ROWS_USED = 4096
_PARTICLES_PER_ROW = 4


@dataclass(frozen=True)
class Noise:
    for_errors: Array
    # For the test of fit, a miss by the model must not be counted as scatter in the data.
    for_test: Array
    groups: int = 0  # 0 if the rows are independent

    def plus(self, covariance: Array) -> "Noise":
        return Noise(self.for_errors + covariance, self.for_test + covariance, self.groups)


def _from_blocks(targets: Targets, blocks: Array) -> Array:
    return np.asarray(block_diag(*(targets.whitening @ blocks @ targets.whitening.transpose(0, 2, 1))))


def _from_full(targets: Targets, covariance: Array) -> Array:
    half = targets.whiten(covariance.reshape(*targets.values.shape, -1))
    return targets.whiten(half.T.reshape(*targets.values.shape, -1))


def stated_noise(targets: Targets) -> Noise:
    """From the targets' own standard errors, taken as independent."""
    covariance = _from_blocks(targets, diagonal_blocks(np.nan_to_num(targets.errors) ** 2))
    return Noise(covariance, covariance)


def data_noise(
    experiment: Experiment, snapshots: Sequence[Snapshot], targets: Targets, model: Array, model_means: Array
) -> Noise:
    both = spreads(experiment, [snapshot.values for snapshot in snapshots], model, targets.frame)
    # The test supposes the model right, so it can lean on the model's scatter as far as the weights do.
    independent = both.of_means(both.row_covariance(ROWS_FOR_WEIGHTS))
    if snapshots[0].groups is None:
        robust = both.of_means(both.row_covariance(ROWS_FOR_ERRORS))
        return Noise(_from_blocks(targets, robust), _from_blocks(targets, independent))
    about_model, about_mean, lone = [], [], []
    groups = 1 + max(int(snapshot.groups.max()) for snapshot in snapshots if snapshot.groups is not None)
    for index, snapshot in enumerate(snapshots):
        present, sums, counts = _group_sums(experiment, index, snapshot, targets)
        rows = np.maximum(counts.sum(axis=0), 1)
        share, miss = counts / rows, np.nan_to_num(targets.values[index] - model_means[index])
        about_model.append(_rows_for_groups(present, sums / rows + share * miss, groups))
        # A group pulls the mean towards itself by its share, which hides that part of its deviation.
        about_mean.append(_rows_for_groups(present, sums / rows / np.sqrt(np.maximum(1 - share, 1e-12)), groups))
        alone = (counts > 0).sum(axis=0) == 1
        lone.append(independent[index] * np.outer(alone, alone) * rows)
    first, second = (sparse.hstack(columns).tocsr() for columns in (about_model, about_mean))
    for_test = _from_full(targets, (second.T @ second).toarray()) + _from_blocks(targets, np.array(lone))
    correction = groups / max(groups - len(experiment.population.fitted), 1)
    return Noise(correction * _from_full(targets, (first.T @ first).toarray()), for_test, groups)


def _group_sums(experiment: Experiment, index: int, snapshot: Snapshot, targets: Targets) -> tuple[Array, Array, Array]:
    """The groups in a snapshot, and groups × features of their summed deviations and their row counts."""
    assert snapshot.groups is not None
    present, members = np.unique(snapshot.groups, return_inverse=True)
    sums = np.zeros((targets.values.shape[1], len(present)))
    counts = np.zeros_like(sums)
    for part, table in tables(experiment, index, snapshot.values, experiment.features.values, targets.frame):
        for feature, row in enumerate(table - targets.values[index][:, None]):
            np.add.at(sums[feature], members[part], np.nan_to_num(row))
            np.add.at(counts[feature], members[part], np.isfinite(row).astype(float))
    return present, sums.T, counts.T


def _rows_for_groups(present: Array, table: Array, groups: int) -> sparse.coo_array:
    rows, columns = np.repeat(present, table.shape[1]), np.tile(np.arange(table.shape[1]), len(present))
    return sparse.coo_array((table.ravel(), (rows, columns)), shape=(groups, table.shape[1]))


def ensemble_noise(targets: Targets, replicates: Replicates) -> Array:
    """Errs on the high side for Sobol points, where one large set beats the mean of several small ones."""
    columns = targets.whiten(np.moveaxis(deviations(replicates.means), 0, 2))
    return columns @ columns.T


def initial_sample_noise(
    ensemble: Ensemble, parameters: Array, seed: int, resolution: Resolution, targets: Targets
) -> Array:
    """The rows of an initial sample are themselves a sample, and the same rows reach every snapshot."""
    rows = len(ensemble.experiment.sample)
    experiment = replace(ensemble.experiment, sample=ensemble.experiment.sample[:_SAMPLE_ROWS_USED])
    used, repeats = len(experiment.sample), _PARTICLES_PER_ROW if experiment.population.draws else 1
    halves = []
    # Two independent sets of draws for each row: their covariance is what the row itself contributes.
    for half in range(2 if repeats > 1 else 1):
        batch = Batch(used * repeats, seed, Stream.REPLICATES + 64 + half)
        samples = ensemble_for(experiment).samples(parameters, batch, resolution, experiment.observed)
        features = [
            np.hstack(
                [table for _, table in tables(experiment, index, sample, experiment.features.values, targets.frame)]
            )
            for index, sample in enumerate(samples)
        ]
        by_row = targets.whiten(np.array(features).reshape(*targets.values.shape, repeats, used).mean(axis=2))
        halves.append(by_row - by_row.mean(axis=1, keepdims=True))
    cross = halves[0] @ halves[-1].T
    return (cross + cross.T) / (2 * max(used - 1, 1) * rows)
