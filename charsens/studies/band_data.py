"""The fitted population between its snapshots: its spread, and the uncertainty of its mean."""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.schedule import timeline
from charsens.inference.functions import intervals_of
from charsens.inference.neighbourhood import Neighbourhood
from charsens.models.experiment import Experiment
from charsens.objective.problem import Problem, state_features
from charsens.objective.targets import sample_size
from charsens.results.figure_data import Bands
from charsens.results.targets import blank_targets
from charsens.results.trace import Resolution
from charsens.solver.segments import Segment

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_EXPERIMENTS, _PARTICLES, _FOR_MEANS = 6, 1024, 256
# A panel is some 600 pixels wide, so more doses than the third make a solid band, as do that many.
_FIRST_TIMES, _MOST_TIMES, _MOST_DOSES = 48, 2000, 300
# A stretch is cut, at most so often, while a line misses the mean by this share of its range.
_MOST_CUTS, _STRAIGHT = 5, 0.02
_GOLDEN = 0.381966  # no period divides the stretches evenly


def between_snapshots(experiment: Experiment, point: Array, resolution: Resolution) -> Ensemble:
    """Of every state and observable under a few sets of conditions, on times that resolve them."""
    line, known = timeline(experiment.stratified()), _telling(experiment.known)
    doses = np.unique(line.segments[line.segments[:, Segment.DOSE] >= 0, Segment.END])
    doses = doses[np.argsort(np.arange(len(doses)) * _GOLDEN % 1)[:_MOST_DOSES]]
    just_before = np.maximum(doses - 1e-6 * experiment.span, experiment.start_time)
    even = np.linspace(experiment.start_time, experiment.instants().times.max(), _FIRST_TIMES)
    grid, names = np.unique([*even, *doses, *just_before]), list(experiment.population.observables)

    def at(times: Array) -> Ensemble:
        dense = experiment.at(np.tile(times, len(known)), np.repeat(known, len(times), axis=0))
        return ensemble_for(replace(dense, features=state_features(names)))

    for _ in range(_MOST_CUTS if len(grid) > 1 else 0):
        cuts = grid[:-1] + _GOLDEN * np.diff(grid)
        trial = at(np.insert(grid, np.arange(1, len(grid)), cuts))
        misses = _misses_of_lines(trial, point, resolution, len(known))
        worst = np.argsort(-misses)[: max(_MOST_TIMES - len(grid), 0)]
        if not len(worst := worst[misses[worst] > _STRAIGHT]):
            break
        grid = np.unique([*grid, *cuts[worst]])
    return at(grid)


def _misses_of_lines(trial: Ensemble, point: Array, resolution: Resolution, runs: int) -> Array:
    """For each stretch, whose cut lies between its ends among the trial's times."""
    batch = Batch(trial.budget.probe, 0, Stream.SAMPLES)
    found = trial.moments(point, batch, resolution, blank_targets(trial.experiment), False)
    mean, variance = (own.reshape(runs, -1, own.shape[1]) for own in (found.mean, found.variance))
    misses = np.abs(mean[:, 1::2] - (1 - _GOLDEN) * mean[:, :-1:2] - _GOLDEN * mean[:, 2::2])
    scales = np.ptp(mean, axis=1, keepdims=True) + 3 * np.sqrt(variance[:, 1::2])
    scales += 1e-3 * np.abs(mean).max(axis=1, keepdims=True) + 1e-300
    return np.asarray(np.nan_to_num(misses / scales).max(axis=(0, 2)))


def _telling(known: Array) -> Array:
    """The conditions that were followed over time, and then others from across their range."""
    if not known.size:
        return known[:1]
    distinct, counts = np.unique(known, axis=0, return_counts=True)
    across = np.linspace(len(distinct) - 1, 0, _EXPERIMENTS).round()
    order = np.lexsort((~np.isin(np.arange(len(distinct)), across), -counts))
    return np.asarray(distinct[np.sort(order[:_EXPERIMENTS])])


def bands_of(
    problem: Problem,
    ensemble: Ensemble,
    point: Array,
    resolution: Resolution,
    near: Neighbourhood | None,
) -> Bands:
    """The means' intervals are the delta method's, and are NaN where the data leave them open."""
    dense, names = ensemble.experiment, list(ensemble.experiment.population.observables)
    grid = np.unique(dense.times)
    known = dense.known[:: len(grid)]
    shape = (len(known), len(grid), len(names))
    size = sample_size(replace(problem, experiment=dense), _PARTICLES)
    batch = Batch(size, problem.settings.seed, Stream.SAMPLES)
    samples = ensemble.samples(point, batch, resolution, names)
    ranked = np.sort(samples, axis=2)[..., (np.array(QUANTILES) * size).astype(int)]
    ranked[~np.isfinite(samples).all(axis=2)] = np.nan
    mean = samples.mean(axis=2).reshape(shape)
    bands = Bands(names, grid, known, ranked.reshape(*shape, -1), mean)
    if not near or near.count < len(point) or resolution.chaotic:
        return bands
    few = batch._replace(particles=problem.budget.probe if problem.budget.large else _FOR_MEANS)
    fine, blank = (
        replace(resolution, tolerance=min(resolution.tolerance, 1e-7)),
        blank_targets(dense),
    )
    # The master equation's slopes cost far less than a solve for each parameter.
    exact = ensemble.moments(point, few, resolution, blank) if dense.lists_states else None

    def means(at: Array) -> Array:
        if exact:
            return np.ravel(exact.mean + exact.jacobian @ (at - point))
        return ensemble.moments(at, few, fine, blank, False).mean.ravel()

    found = intervals_of(means, [replace(near, budget=0)])
    half_widths = np.abs(found.ends - found.estimate).max(axis=0).reshape(shape)
    return replace(bands, mean_half_width=np.where(np.isinf(half_widths), np.nan, half_widths))
