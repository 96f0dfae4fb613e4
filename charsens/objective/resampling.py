"""One resample of the data, for the bootstrap: of rows, of whole groups, or of stated errors."""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import Form, Snapshot
from charsens.features.feature_set import SIZE_FEATURE
from charsens.models.experiment import Experiment
from charsens.objective.measurements import scatter
from charsens.objective.problem import Problem
from charsens.results.targets import Targets


def resampled_experiment(experiment: Experiment, generator: np.random.Generator) -> Experiment:
    """The rows of an initial sample are data too."""
    if not (rows := len(experiment.sample)):
        return experiment
    return replace(experiment, sample=generator.choice(experiment.sample, rows))


def resampled_targets(
    problem: Problem, targets: Targets, generator: np.random.Generator
) -> Targets:
    """Rows cannot show an error beyond sampling, so that part is drawn from its estimated law."""
    assert problem.data
    excess, experiment = targets.excess, problem.experiment
    groups = 0 if excess and excess.of_groups else problem.data.report.groups
    found = _by_sampling(problem, targets, generator, groups)
    if not (excess or experiment.lists_states):
        return found
    values = found.values + (excess.drawn(generator) if excess else 0.0)
    if rows := problem.data.snapshots:
        # These targets are not the rows' plain means, but move as those do.
        plain = scatter(experiment, rows, experiment.features.values, targets.frame).mean
        values += targets.values - plain
    return replace(found, values=values)


def _by_sampling(
    problem: Problem, targets: Targets, generator: np.random.Generator, groups: int | None
) -> Targets:
    """Drawing one row or group fewer than there are makes the resamples' variance unbiased."""
    assert problem.data
    snapshots = problem.data.snapshots
    jittered = targets.values + targets.errors * generator.standard_normal(targets.errors.shape)
    if not snapshots or (problem.data.form in (Form.SUMMARY, Form.DENSITY) and not groups):
        return replace(targets, values=jittered)
    if groups:
        copies = np.bincount(generator.integers(groups, size=groups - 1), minlength=groups)
        rows = [_repeated(snapshot, copies[snapshot.groups]) for snapshot in snapshots]
    else:
        rows = [_drawn(snapshot, generator) for snapshot in snapshots]
    means = scatter(
        problem.experiment, rows, problem.experiment.features.values, targets.frame
    ).mean
    if not groups:
        # A single row or a size cannot be resampled, so it moves by its standard error instead.
        fixed = np.isnan(means) | [
            own is SIZE_FEATURE for own in problem.experiment.features.values
        ]
        return replace(targets, values=np.where(fixed, jittered, means))
    # Drawing groups changes how many rows a snapshot has, and so what it is worth.
    worth = np.sqrt(
        np.divide([own.size * bool(own.values.size) for own in rows], problem.data.rows)
    )
    return replace(targets, values=means, whitening=targets.whitening.scaled(worth))


def _repeated(snapshot: Snapshot, copies: Array) -> Snapshot:
    if snapshot.weights is None:
        return Snapshot(np.repeat(snapshot.values, copies, axis=1))
    return Snapshot(snapshot.values, weights=snapshot.weights * copies).taken(copies > 0)


def _drawn(snapshot: Snapshot, generator: np.random.Generator) -> Snapshot:
    """Counts are drawn from their multinomial law."""
    lines, weights = snapshot.values.shape[1], snapshot.weights
    if weights is None or snapshot.form is Form.WEIGHTED:
        return snapshot.taken(generator.integers(lines, size=lines - 1))
    counts = generator.multinomial(snapshot.size - 1, weights / weights.sum())
    return Snapshot(snapshot.values, weights=1.0 * counts)
