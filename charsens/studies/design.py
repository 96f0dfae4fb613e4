"""What to measure next: the times, the conditions and the cells that give the smallest errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.linalg import qr

from charsens import limits
from charsens.arrays import Array, Record
from charsens.data.dataset import as_snapshots
from charsens.decisions.extra_observables import extra_observables
from charsens.decisions.optimal_design import VAGUE, Information, allocate
from charsens.decisions.parameter_units import units_of
from charsens.decisions.replication import Replication
from charsens.diagnostics import identifiability
from charsens.diagnostics.linearisation import Linearisation, linearise, tail_warnings
from charsens.ensembles.accuracy import resolution_for
from charsens.ensembles.batch import Batch, Stream
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.feature_scales import on_own_scales
from charsens.errors import InputError, listed, quoted, suggest
from charsens.objective.measurements import scatter
from charsens.objective.problem import Problem, assemble
from charsens.objective.reading import sorted_keys
from charsens.objective.sampling_errors import initial_sample_noise
from charsens.objective.targets import sample_size, sampler
from charsens.objective.weights import focused, measured_targets
from charsens.results.decisions import Alternatives, ExtraObservable, Measurement, Plan
from charsens.results.fit import FitResult
from charsens.results.views import as_plain
from charsens.results.warnings import Code, Notice, notice
from charsens.spec.compatibility import Feature
from charsens.spec.features import features_for
from charsens.spec.loading import Spec, named_errors
from charsens.spec.settings import build_settings
from charsens.store.runs import Run
from charsens.studies.arguments import (
    SpecLike,
    as_list,
    as_lists,
    as_numbers,
    as_spec_or_run,
    as_whole,
)
from charsens.studies.simulate import located
from charsens.studies.stored_fits import doubts, fit_result
from charsens.workers.session import session

# An error of more than so many times a parameter's size is none; past the second, it is only a
# rough one.
_HOPELESS, _ROUGH = 100.0, 0.5


def design(
    source: SpecLike | Run,
    times: Sequence[float],
    choose: int,
    cells: int,
    *,
    conditions: Mapping[str, Sequence[float | str]] | None = None,
    parameters: Sequence[str] = (),
    threads: int | None = None,
) -> Record:
    """Chooses the snapshots that would make the errors least, as the command's JSON object.

    It picks `choose` of the candidate `times` and `conditions`, and shares `cells` among them.
    `parameters` names those that matter, by default all. A spec is judged at `truth` where that is
    given and else at `start`, and a fit at its estimate and beside its data. Raises as `fit` does.
    """
    counts = as_whole(choose, "choose"), as_whole(cells, "cells")
    times, levels = as_numbers(times, "times", float), as_lists(conditions, "conditions")
    source = as_spec_or_run(source)
    return as_plain(planned(source, times, *counts, levels, as_list(parameters), threads))


def planned(
    source: Spec | Run,
    times: Sequence[float],
    choose: int,
    cells: int,
    conditions: Mapping[str, Sequence[float | str]],
    wanted: Sequence[str],
    threads: int | None,
) -> Plan:
    earlier = _measured_fit(source)
    with session(threads):
        there, point = located(source, list(times), conditions)
        keys = _keys(there)
        with named_errors(there.spec.name):
            _check(there, len(times), choose, cells, wanted)
            old = (
                []
                if earlier is None
                else np.column_stack(
                    [earlier.snapshots.times, earlier.snapshots.conditions]
                ).tolist()
            )
            problem = _problem(
                there, sorted_keys([*keys.tolist(), *old]), cells // choose, earlier is not None
            )
            open_to_choice = np.array(
                [np.isclose(keys, key, 1e-12, 0).all(axis=1).any() for key in _keys(problem)]
            )
            ensemble = problem.sharpest_ensemble()
            particles = ensemble.budget.design(ensemble.stiff)
            linear, row_covariance, model = _linearised(
                problem, ensemble, point, cells // choose, particles
            )
            assert linear.directions
            judged = linear
            linear = replace(linear, directions=replace(linear.directions, sizes=units_of(linear)))
            assert linear.directions
            names, kept = problem.parameters.named, _kept(linear.directions.free)
            aims = np.isin(names, wanted or names) & ~linear.directions.undetermined
            discrepancy = earlier and earlier.summary.discrepancy
            replication = Replication(linear, model, discrepancy) if discrepancy else None
            excess = replication.excess() if replication else np.zeros(len(model))
            information, columns = _information(
                linear, row_covariance, excess, earlier, open_to_choice, kept, aims
            )
            counts = np.zeros(len(open_to_choice), int)
            counts[open_to_choice] = allocate(information, choose, cells)
            shared = _shared_noise(
                linear,
                columns * replace(information, excess=excess).weights(1.0 * counts)[:, None, None],
            )
            relative = np.full(len(names), np.nan)
            relative[kept] = np.sqrt(information.variances(1.0 * counts[open_to_choice], shared))
            relative[linear.directions.undetermined] = np.nan
            alternatives = None
            if replication:
                options = [
                    _replicated(replication, information, kept, *own)
                    for own in ((counts, 1), (2 * counts, 1), (counts, 2))
                ]
                relative, alternatives = (
                    options[0],
                    Alternatives(*(_errors(linear, own) for own in options[1:])),
                )
            helping = extra_observables(judged, particles)
            tails = tail_warnings(
                problem,
                ensemble,
                point,
                linear.probe.resolution,
                linear.probe.targets,
                linear.replicates.jacobian,
            )
    experiment = problem.experiment
    return Plan(
        problem.spec.name,
        [
            Measurement(
                experiment.times[i], problem.conditions_at(experiment.known[i]), int(counts[i])
            )
            for i in np.flatnonzero(counts)
        ],
        _errors(linear, relative),
        {name: earlier.summary.parameters[name].bar.se for name in names} if earlier else None,
        dict(zip(names, point)),
        list(wanted or names),
        list(compress(names, linear.directions.undetermined)),
        helping,
        [
            *_free(judged, helping),
            *_rough(names, relative, aims),
            *tails,
            *_from_run(source, problem, earlier),
        ],
        alternatives,
    )


def _errors(linear: Linearisation, relative: Array) -> dict[str, float | None]:
    assert linear.directions
    named = zip(linear.probe.problem.parameters.named, relative, linear.directions.sizes)
    return {name: error * size if error < _HOPELESS else None for name, error, size in named}


def _replicated(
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


def _measured_fit(source: Spec | Run) -> FitResult | None:
    if not isinstance(source, Run):
        return None
    result = fit_result(source)
    if not result.summary.finished:
        raise InputError(
            f"{source.folder} is {result.summary.status}. Finish it with `charsens resume "
            f"{quoted(source.folder)}`."
        )
    return result if result.summary.has_errors else None


def _keys(problem: Problem) -> Array:
    known = problem.experiment.known
    return np.column_stack(
        [problem.experiment.times, known[:, known.shape[1] - len(problem.conditions) :]]
    )


def _check(there: Problem, times: int, choose: int, cells: int, wanted: Sequence[str]) -> None:
    names, candidates = there.parameters.named, len(there.experiment.times)
    there.check_combination(Feature.DESIGN)
    if not names:
        raise InputError("A design is for named parameters. Write one as k = { start = 1.0 }.")
    if not (times and 1 <= choose <= candidates <= limits.CANDIDATES):
        raise InputError(
            f"--choose {choose}: --times and the conditions make {candidates * bool(times):,} "
            f"candidates. Choose from 1 to all of them, among at most {limits.CANDIDATES:,}."
        )
    if not 2 * choose <= cells <= limits.ROWS:
        raise InputError(
            f"--cells {cells} is the total for all {choose} snapshots. Give from {2 * choose} to "
            f"{limits.ROWS:,}."
        )
    for name in (name for name in wanted if name not in names):
        raise InputError(f"--for {name}: that is not a fitted parameter. {suggest(name, names)}")
    if not (there.experiment.population.is_random or there.sample.states):
        raise InputError(
            "Nothing in this model varies, so one cell would be as good as any number. Add the "
            'noise of the measurement, as in [observables] y = "x + normal(0, 0.1)".'
        )


def _problem(there: Problem, keys: Array, rows: int, measured: bool) -> Problem:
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


def _linearised(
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


def _kept(free: Array) -> Array:
    """Fixing one parameter of each free direction changes the error of none that is determined."""
    return (
        np.sort(qr(free, pivoting=True)[2][len(free) :]) if len(free) else np.arange(free.shape[1])
    )


def _information(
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


def _shared_noise(linear: Linearisation, columns: Array) -> Array | float:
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


def _free(linear: Linearisation, helping: Sequence[ExtraObservable]) -> list[Notice]:
    assert linear.directions
    if not (
        free := identifiability.describe_free(
            linear.directions, linear.probe.problem.parameters.named, linear.point, ()
        )
    ):
        return []
    remedy = " ".join(
        f"Measuring {extra.state} too would determine {listed(extra.determines)}."
        for extra in helping[:3]
    )
    remedy = remedy or (
        "No one hidden state would cure that. Fix a parameter, or add features or other conditions."
    )
    return [
        notice(
            Code.UNIDENTIFIABLE,
            f"No choice among these determines everything: {'; '.join(free)}.",
            remedy,
        )
    ]


def _rough(names: Sequence[str], relative: Array, aims: Array) -> list[Notice]:
    if not (poor := listed(compress(names, aims & (relative > _ROUGH)))):
        return []
    cause = (
        f"Even this plan leaves {poor} with an error of over half the value, which is only a "
        "rough guide."
    )
    return [
        notice(
            Code.POORLY_DETERMINED,
            cause,
            "Choose more snapshots or more cells, or offer other times.",
        )
    ]


def _from_run(source: Spec | Run, problem: Problem, earlier: FitResult | None) -> list[Notice]:
    found = (
        [own for own in doubts(source) if own.code is not Code.UNIDENTIFIABLE]
        if isinstance(source, Run)
        else []
    )
    grouped = problem.spec.document.data.group or (
        earlier and earlier.summary.data and earlier.summary.data.groups
    )
    excess = earlier and earlier.targets and earlier.targets.excess
    if grouped and not (excess and excess.of_groups):
        cause = (
            "The plan counts new cells as independent, but the data have groups, so its errors "
            "may be too small."
        )
        found.append(
            notice(
                Code.FEW_GROUPS, cause, "Spread the new cells over as many new groups as you can."
            )
        )
    return found
