"""Which of several models the data prefer: each is refitted to one set of targets, and scored
there.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import orth

from charsens import limits
from charsens.arrays import Array, Record
from charsens.data.dataset import Dataset, Snapshot, fingerprint
from charsens.decisions.common_targets import (
    different_data,
    snapshot_order,
    with_common_targets,
    with_shared_tallies,
)
from charsens.decisions.model_comparison import ScoredModel, rank
from charsens.diagnostics.linearisation import linearise
from charsens.diagnostics.overidentification import POOR_FIT_LEVEL
from charsens.errors import InputError, quoted
from charsens.inference.error_sources import Estimated, estimates_discrepancy, with_errors
from charsens.inference.sandwich import sandwich
from charsens.objective.debris import find_debris, without_debris
from charsens.objective.error_model import ErrorModel
from charsens.objective.groups import FEW_GROUPS
from charsens.objective.problem import Problem
from charsens.objective.reading import problem_with
from charsens.objective.sampling_errors import ensemble_noise, sampling_errors
from charsens.objective.targets import first_targets, model_sample
from charsens.objective.weights import measured_targets
from charsens.results.assessment import FitTest
from charsens.results.decisions import Ranked, Ranking
from charsens.results.targets import Targets
from charsens.results.views import as_plain
from charsens.results.warnings import Code, Notice, notice
from charsens.search import optimisers
from charsens.search.state import Search, Task
from charsens.spec.loading import named_errors
from charsens.spec.schema import Fit
from charsens.spec.settings import build_settings
from charsens.store.runs import Run
from charsens.studies.arguments import (
    as_list,
    as_run,
)
from charsens.studies.recording import Progress
from charsens.studies.stored_fits import fit_result, stored_fit
from charsens.workers.session import session

_ROUGH_PARTICLES = 1024  # for a first refit, which only picks the model that gives the weights


def compare(
    *runs: Run | str | Path | Sequence[Run | str | Path],
    data: Any = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Record:
    """Ranks fits of the same rows, as the command's JSON object.

    Takes runs or their folders, one by one or as a list. `data` says where their rows are now, as
    for `resume`. Raises `InputError` if they are fewer than two or their rows differ.
    """
    opened = [as_run(run) for part in runs for run in as_list(part)]
    return as_plain(ranking(opened, data, threads, progress))


def ranking(
    runs: Sequence[Run], data: Any, threads: int | None, progress: Progress | None
) -> Ranking:
    names = _names(runs)
    with session(threads):
        stored, searches = zip(*map(stored_fit, runs))
        set_aside = [_set_aside(run) for run in runs]
        alike = all(own == set_aside[0] for own in set_aside)
        read = [_with_data(*each, data, alike) for each in zip(stored, runs, names)]
        problems = _comparable(read, names)
        choice = "none" if all(own.settings.discrepancy == "none" for own in stored) else "auto"
        problems = [
            replace(own.with_settings(discrepancy=choice), beliefs=fitted.beliefs)
            for own, fitted in zip(problems, stored)
        ]
        # Rows that one model explains are evidence for that model.
        if all(set_aside):
            problems = list(map(_without_debris, problems, searches))
        models, total, unsettled, test = _contest(
            problems, [search.estimate for search in searches], progress
        )
    ranked = rank(models, total, names, [len(problem.parameters.names) for problem in problems])
    if test:
        # Their own tests allow for the misses of the best, which none of them explains.
        ranked = [replace(own, p_value=min(own.p_value or 0.0, test.p_value)) for own in ranked]
    report = problems[0].data_report
    groups = report.groups if report else None
    return Ranking(
        ranked,
        ranked[0].run if all(own.beaten for own in ranked[1:]) else None,
        list(problems[0].experiment.features.names),
        report.rows if report and problems[0].data and problems[0].data.snapshots else None,
        groups,
        [
            *map(_unsettled, compress(names, unsettled)),
            *_doubts(ranked[0], groups if total.groups else None),
        ],
    )


def _set_aside(run: Run) -> list[tuple[int, bool, int]]:
    return [(own.snapshot, own.above, own.rows) for own in fit_result(run).summary.debris or ()]


def _without_debris(problem: Problem, search: Search) -> Problem:
    model = model_sample(problem, problem.ensemble(), search.estimate, search.resolution)
    return without_debris(problem, find_debris(problem, model))


def _contest(
    problems: Sequence[Problem], estimates: Sequence[Array], progress: Progress | None
) -> tuple[list[ScoredModel], ErrorModel, list[bool], FitTest | None]:
    """Also the noise of the common residual, and whether each refit stopped short.

    Last, if that noise holds an error beyond sampling, the best model's test against sampling.
    """

    def refits(
        source: Problem, targets: Targets, points: Iterable[Array], particles: int
    ) -> list[Search]:
        found = []
        for problem, point in zip(problems, points):
            found.append(
                _refit(problem, point, targets.rows(snapshot_order(source, problem)), particles)
            )
            if progress and particles > _ROUGH_PARTICLES:
                progress("models", len(found), len(problems), None)
        return found

    def best_of(searches: list[Search]) -> tuple[Problem, Search]:
        return min(zip(problems, searches), key=lambda pair: pair[1].loss)

    searches = refits(problems[0], first_targets(problems[0])[0], estimates, _ROUGH_PARTICLES)
    # Weights need a model's scatter, and that of the nearest to the data does the least harm.
    (source, leader), test = best_of(searches), None
    targets, total = _targets_and_errors(source, leader)
    searches = refits(source, targets, (own.estimate for own in searches), limits.PARTICLES)
    # What even the best model misses is taken for an error of the data's.
    problem, best = best_of(searches)
    if estimates_discrepancy(problem, best):
        found = with_errors(problem, best, problem.sharpest_ensemble())
        if found.allowance and found.errors:
            source, total, test = problem, _with_freedom(found), found.tested.test
            searches = refits(
                source, found.search.targets, (own.estimate for own in searches), limits.PARTICLES
            )
    models = [
        _scored(problem, own, np.argsort(snapshot_order(source, problem)))
        for problem, own in zip(problems, searches)
    ]
    return models, total, [own.status != "converged" for own in searches], test


def _with_freedom(found: Estimated) -> ErrorModel:
    """The variance components are known about as well as they are for a usual parameter."""
    errors, directions = found.errors, found.linear.directions
    assert errors and directions
    freedom = sandwich(directions.influence, directions.prior_influence, errors).freedom
    return errors if errors.groups else replace(errors, freedom=float(np.median(freedom)))


def _names(runs: Sequence[Run]) -> list[str]:
    if len(runs) < 2:
        raise InputError(
            "compare needs two fits or more. Name their folders; `charsens runs` lists them."
        )
    names = [
        str(run.folder or f"{run.result.summary.name} ({number})")
        for number, run in enumerate(runs, 1)
    ]
    for name, run in zip(names, runs):
        summary = fit_result(run).summary
        if not summary.finished:
            raise InputError(
                f"{name} is {summary.status}. Finish it with `charsens resume {quoted(name)}`, or "
                "leave "
                "it out."
            )
        if not (summary.data and summary.data.files):
            raise InputError(
                f"{name} is a fit of synthetic targets, which have no noise to compare models by. "
                "Fit it to data."
            )
    return names


def _comparable(problems: Sequence[Problem], names: Sequence[str]) -> list[Problem]:
    for name, own in zip(names, problems):
        if own.experiment.features.sized != problems[0].experiment.features.sized:
            raise different_data(names[0], name, "model.size makes the sizes data in only one")
    if any(own.data and own.data.report.form for own in problems):
        return with_shared_tallies(problems, names)
    if all(problem.data and problem.data.snapshots for problem in problems):
        return with_common_targets(problems, names)
    tables = [problem.data for problem in problems if problem.data]
    for name, table in zip(names, tables):
        if fingerprint(table.arrays) != fingerprint(tables[0].arrays):
            raise different_data(names[0], name, "their tables of moments differ")
    if tables[0].errors is None or not (tables[0].errors > 0).any():
        raise InputError(
            f"{names[0]}: its table of moments has no se column, so no noise to judge by. Add one."
        )
    settings = (
        build_settings(Fit(search="local"), problem.experiment, True) for problem in problems
    )
    return [replace(problem, settings=own) for problem, own in zip(problems, settings)]


def _with_data(problem: Problem, run: Run, name: str, data: Any, same_debris: bool) -> Problem:
    """From its files if they are as they were, or else from the run, if that holds every row.

    A run lacks its debris, which does no harm if the others lack the same.
    """
    result = fit_result(run)
    try:
        read = problem_with(problem.spec, data)
        if read.fingerprint() == result.checkpoint.fingerprint:
            return read
        cause = "they have changed since it was fitted"
    except InputError as error:
        source = problem.spec.document.data
        named = (
            data is not None or source.file or source.snapshots or source.samples or source.moments
        )
        cause = str(error).rstrip(".") if named else "they were handed over in memory"
    report, snapshots = result.summary.data, result.snapshots
    if (
        result.figure_data
        and (same_debris or not result.summary.debris)
        and report
        and report.rows_per_snapshot
        and not (
            report.groups or report.form or snapshots.windows or problem.experiment.features.sized
        )
    ):
        stored = result.figure_data.samples.data.astype(float)
        if max(report.rows_per_snapshot) <= stored.shape[2]:
            rows = [
                Snapshot(values[:, :count])
                for values, count in zip(stored, report.rows_per_snapshot)
            ]
            return replace(
                problem,
                data=Dataset(
                    snapshots.times, snapshots.conditions, report, snapshots.observed, rows
                ),
            )
    raise InputError(
        f"{name}: its data are needed again, but {cause}. Restore them, or give them with --data."
    )


def _refit(problem: Problem, point: Array, targets: Targets, particles: int) -> Search:
    particles = min(problem.settings.particles, max(2, problem.experiment.ensemble_size(particles)))
    problem = problem.with_settings(particles=particles)
    task = Task.of(problem, problem.sharpest_ensemble()).near(point)
    with named_errors(problem.spec.name):
        return optimisers.run_to_end(task, Search.begin(task, point, targets))


def _targets_and_errors(problem: Problem, search: Search) -> tuple[Targets, ErrorModel]:
    assert problem.data
    ensemble, point, targets = problem.sharpest_ensemble(), search.estimate, search.targets
    if rows := problem.data.snapshots:
        model = model_sample(problem, ensemble, point, search.resolution)
        targets = measured_targets(problem.experiment, rows, "optimal", model)
    return targets, sampling_errors(problem, ensemble, point, targets, search.resolution)


def _scored(problem: Problem, search: Search, snapshots: Array) -> ScoredModel:
    """With its moments in the order of these snapshots."""
    where = (problem.settings.particles, search.resolution, search.targets, problem.beliefs.priors)
    linear = linearise(problem, problem.sharpest_ensemble(), search.estimate, *where)
    rows = (
        np.arange(search.targets.values.size)
        .reshape(search.targets.values.shape)[snapshots]
        .ravel()
    )
    reachable = linear.directions.reachable if linear.directions else orth(linear.jacobian, 1e-6)
    sampling = ensemble_noise(search.targets, linear.replicates)
    return ScoredModel(
        search.gauss_newton.residual[rows], reachable[rows], sampling.reordered(rows)
    )


def _unsettled(name: str) -> Notice:
    cause = (
        f"The refit of {name} to the common features stopped short, so its score may be too high."
    )
    return notice(
        Code.NOT_CONVERGED, cause, 'Fit it with features.family = "auto", and compare again.'
    )


def _doubts(first: Ranked, groups: int | None) -> list[Notice]:
    found = []
    if first.p_value is not None and first.p_value < POOR_FIT_LEVEL:
        cause = (
            f"Even {first.run} misses the data by more than sampling explains, so it is at most "
            "the least wrong."
        )
        found.append(
            notice(Code.POOR_FIT, cause, f"`charsens report {quoted(first.run)}` shows where.")
        )
    if groups and groups < FEW_GROUPS:
        cause = (
            f"The errors of the differences come from only {groups} group{'s' * (groups > 1)}, so "
            "they are rough."
        )
        found.append(notice(Code.FEW_GROUPS, cause, "About ten groups make them reliable."))
    return found
