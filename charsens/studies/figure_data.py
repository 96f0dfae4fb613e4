"""Works out the samples and curves that a fit's figures show."""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import Form, Snapshot, as_snapshots
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.closed_form import closed_form
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.noise_steps import at_snapshots
from charsens.ensembles.stratified import StratifiedEnsemble
from charsens.expressions.graph import symbol
from charsens.inference.neighbourhood import Neighbourhood
from charsens.models.classes import class_marks
from charsens.models.experiment import Experiment
from charsens.models.strata import component_name
from charsens.objective.discrepancy.tubes import are_replicates
from charsens.objective.measurements import scatter
from charsens.objective.problem import Problem
from charsens.objective.targets import model_sample, reporting_frame, sample_size, true_sample
from charsens.results.assessment import (
    Findings,
)
from charsens.results.figure_data import (
    Comparison,
    Components,
    Curve,
    FigureData,
    GroupMembers,
)
from charsens.results.trace import Resolution
from charsens.search.state import Search
from charsens.studies.band_data import bands_of, between_snapshots
from charsens.studies.flow_data import flow_of

_CURVE_POINTS = 60
# A sample has so many times the rows of the largest snapshot, within these limits.
_OVER_ROWS, _FEWEST, _STORED = 4, 2048, 8192
_WITHOUT_ROWS = 4096


def figure_data_of(
    problem: Problem, search: Search, findings: Findings, near: Neighbourhood | None
) -> tuple[FigureData, Findings]:
    """The findings gain the Wasserstein distances, which come from the same samples."""
    experiment = problem.experiment
    ensemble = ensemble_for(problem.experiment)
    point = search.estimate
    fitted, start = (
        model_sample(problem, ensemble, own, search.resolution, _sample_size(problem))
        for own in (point, search.history.parameters[0])
    )
    rows = _data_rows(problem)
    frame = reporting_frame(problem, search.targets)
    features, size = experiment.features.values, fitted.shape[2]
    shown, groups = np.full(fitted.shape, np.nan), None
    if (
        problem.data
        and problem.data.form is not Form.SUMMARY
        and are_replicates(problem.data.snapshots)
    ):
        groups = GroupMembers(problem.data.group_names, np.full((len(rows), size), -1, np.int32))
    alike = [own.as_rows() for own in rows if own.form is not Form.SUMMARY]
    for index, own in enumerate(alike):
        values = own.values
        chosen = np.arange(values.shape[1])
        if len(chosen) > size:
            chosen = np.sort(np.random.default_rng(0).choice(len(chosen), size, replace=False))
        shown[index, :, : len(chosen)] = values[:, chosen]
        if groups:
            groups.members[index, : len(chosen)] = np.asarray(own.groups)[chosen]
    measured = problem.data is not None and bool(rows)
    with np.errstate(all="ignore"):
        samples = Comparison(
            *(
                sample[:, : len(experiment.observed)].astype(np.float32)
                for sample in (shown, start, fitted)
            )
        )
        data = (
            scatter(experiment, rows, features, frame).mean if measured else search.targets.values
        )
        moments = Comparison(
            data, _complete_means(problem, start, frame), _complete_means(problem, fitted, frame)
        )
        curve = loss_curve(problem, ensemble, search)
        dense = between_snapshots(experiment, point, search.resolution)
        bands = bands_of(problem, dense, point, search.resolution, near)
        terms = _terms(dense, point, search.resolution)
        flow = flow_of(ensemble, point, search.resolution, samples) if problem.tables else None
    distances = {
        name: [_wasserstein(model[index], data.values[index]) for model, data in zip(fitted, alike)]
        or [None] * len(fitted)
        for index, name in enumerate(experiment.observed)
    }
    solves = dense.solves + ensemble.solves + findings.diagnostic_solves
    return FigureData(
        samples,
        moments,
        curve,
        bands,
        _components(problem, point, size, search.resolution),
        terms,
        groups,
        (_classes(problem) or {}) | _counts(experiment, samples) or None,
        _summaries(problem),
        flow,
    ), replace(findings, wasserstein=distances, diagnostic_solves=solves)


def _sample_size(problem: Problem) -> int:
    if not (problem.data and problem.data.snapshots and problem.data.form is Form.ROWS):
        return _STORED if problem.data else _WITHOUT_ROWS
    wanted = _OVER_ROWS * int(max(problem.data.rows))
    return min(max(1 << (wanted - 1).bit_length(), _FEWEST), _STORED)


def _data_rows(problem: Problem) -> list[Snapshot]:
    """Synthetic ones are the fitted sample's own individuals, so that chance does not part them."""
    if problem.data:
        return problem.data.snapshots
    rows = true_sample(problem, _WITHOUT_ROWS, problem.settings.seed, Stream.SAMPLES)
    return as_snapshots(rows)


def _counts(experiment: Experiment, samples: Comparison) -> dict[str, Array]:
    """The edges between whole numbers, unless there are too many to tell apart."""
    found = {}
    for index, name in enumerate(experiment.observed):
        most = np.nan_to_num([samples.data[:, index], samples.fitted[:, index]]).max()
        if name in experiment.population.counted and most < _STORED:
            found[name] = np.arange(most + 2, dtype=float) - 0.5
    return found


def _classes(problem: Problem) -> dict[str, Array] | None:
    """Those of a histogram, or else the midpoints between the values that a tally lists."""
    if not (data := problem.data) or data.form not in (Form.ROWS, Form.DENSITY):
        return None
    found = {}
    for index, name in enumerate(data.observed):
        if name in data.edges:
            edges, marks = np.array(data.edges[name]), class_marks(data.edges[name])
            edges[[0, -1]] = 2 * marks[[0, -1]] - edges[[1, -2]]
            found[name] = edges
        elif data.snapshots and data.snapshots[0].weights is not None:
            grid = np.unique(np.concatenate([own.values[index] for own in data.snapshots]))
            if 2 < len(grid := grid[np.isfinite(grid)]) <= _STORED:
                middles = (grid[1:] + grid[:-1]) / 2
                found[name] = np.r_[2 * grid[0] - middles[0], middles, 2 * grid[-1] - middles[-1]]
    return found or None


def _summaries(problem: Problem) -> Array | None:
    if not (problem.data and problem.data.form is Form.SUMMARY):
        return None
    experiment = problem.experiment
    frame = experiment.features.plain_frame(len(experiment.times))
    values = [symbol(name) for name in experiment.observed]
    sums = scatter(experiment, problem.data.snapshots, values, frame)
    return np.stack([sums.mean, np.sqrt(sums.squares / np.maximum(sums.counts - 1, 1))], axis=2)


def _complete_means(problem: Problem, sample: Array, frame: Array) -> Array:
    """NaN wherever a particle diverged, rather than the mean of the others."""
    sums = scatter(
        problem.experiment, as_snapshots(sample), problem.experiment.features.values, frame
    )
    return np.where(sums.counts == sample.shape[2], sums.mean, np.nan)


def _wasserstein(model: Array, data: Array) -> float | None:
    data = np.sort(data[~np.isnan(data)])
    if not len(data) or not np.isfinite(model).all():
        return None
    if len(model) == len(data):
        return float(np.abs(np.sort(model) - data).mean())
    # The area between the two quantile functions. SciPy's version sorts and searches again, at four
    # times the cost.
    ends = np.concatenate(
        [np.arange(1, len(model) + 1) * len(data), np.arange(1, len(data) + 1) * len(model)]
    )
    ends.sort(kind="stable")
    gaps = np.abs(np.sort(model)[(ends - 1) // len(data)] - data[(ends - 1) // len(model)])
    return float(gaps @ np.diff(ends, prepend=0) / ends[-1])


def loss_curve(problem: Problem, ensemble: Ensemble, search: Search) -> Curve:
    """The true loss at iterates spaced evenly in log ℓ: by closed form, or on one fixed Sobol
    ensemble.
    """
    history, targets, settings = search.history, search.targets, problem.settings
    wanted = np.append(0, np.geomspace(1, max(history.iteration[-1], 1), _CURVE_POINTS).round())
    rows = np.unique(np.searchsorted(history.iteration, wanted, side="right") - 1)
    errors = np.linalg.norm(history.parameters[rows] - problem.parameters.truth, axis=1)
    if problem.experiment.lists_states:
        return Curve(history.iteration[rows], history.loss[rows], errors, "the master equation")
    form = closed_form(problem.experiment, search.estimate, targets.frame)
    particles = sample_size(problem, ensemble.budget.loss_curve(settings.stochastic))
    batch = Batch(
        min(problem.experiment.ensemble_size(particles), 4 * particles),
        settings.seed,
        Stream.SAMPLES,
    )
    losses = []
    for parameters in history.parameters[rows]:
        if form:
            losses.append(targets.loss(form.moments(parameters, targets.frame)))
        else:
            moments = ensemble.moments(
                parameters, batch, search.resolution, targets, derivatives=False
            )
            losses.append(targets.loss(moments.mean) if moments.sound(targets) else np.nan)
    penalties = [
        problem.beliefs.priors.penalty(parameters) for parameters in history.parameters[rows]
    ]
    method = "closed form" if form else f"{batch.particles:,} Sobol points"
    return Curve(history.iteration[rows], np.add(losses, penalties), errors, method)


def _components(
    problem: Problem, point: Array, size: int, resolution: Resolution
) -> Components | None:
    """Of the individuals of `model_sample`."""
    if not ((strata := problem.experiment.population.strata) and strata.mixtures):
        return None
    batch = Batch(size, problem.settings.seed, Stream.SAMPLES)
    if problem.experiment.population.weight:
        kinds = [symbol(component_name(i)) - own.values[0] for i, own in enumerate(strata.mixtures)]
        drawn = ensemble_for(problem.experiment).samples(point, batch, resolution, kinds)
        members = strata.combination(list(np.nan_to_num(drawn).astype(int).swapaxes(0, 1)))
    else:
        ensemble = StratifiedEnsemble(problem.experiment, "pathwise")
        members = ensemble.components(point, batch, range(size))
    return Components(strata.titles, members.astype(np.int8))


def _terms(dense: Ensemble, point: Array, resolution: Resolution) -> dict[str, Array] | None:
    tables = {}
    for term in dense.experiment.population.terms:
        values = [value for inputs in term.calls for value in (*inputs, *term.of(*inputs))]
        found = at_snapshots(dense, values, point, Batch(64, 0, Stream.SAMPLES), resolution)
        table = np.moveaxis(found.reshape(len(found), len(term.calls), -1, 64), 2, 0).reshape(
            term.sizes[0] + 1, -1
        )
        table = table[:, np.isfinite(table).all(axis=0)]
        tables[term.name] = (
            np.random.default_rng(0).permutation(table, axis=1)[:, :_STORED].astype(np.float32)
        )
    return tables or None
