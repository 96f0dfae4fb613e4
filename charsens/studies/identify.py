"""Moments, their Jacobian, and what they can determine."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from charsens.arrays import Array, Record
from charsens.diagnostics.error_check import check_solver_error
from charsens.diagnostics.exact_likelihood import log_likelihood
from charsens.diagnostics.linearisation import describe_spectrum, linearise, tail_warnings
from charsens.diagnostics.model_checks import model_warnings
from charsens.ensembles.accuracy import resolution_for
from charsens.ensembles.batch import Batch
from charsens.ensembles.feature_scales import on_own_scales
from charsens.errors import InputError
from charsens.inference.bootstrap import refit_task
from charsens.inference.profile import profile_each
from charsens.objective.problem import Problem
from charsens.objective.reading import build_problem
from charsens.objective.targets import first_targets, reporting_frame, synthetic_frame
from charsens.results.identification import Identification
from charsens.results.targets import Targets, blank_targets
from charsens.results.views import as_plain
from charsens.search.state import Search
from charsens.spec.loading import Spec, named_errors
from charsens.store.runs import Run, Writer, open_run, writing
from charsens.studies.arguments import (
    SpecLike,
    as_spec_or_run,
)
from charsens.studies.fit import fit
from charsens.studies.recording import Progress
from charsens.studies.stored_fits import fit_result, stored_fit
from charsens.workers.session import session

# A first solve to this precision shows whether the model is stiff, which sets the budget.
_FIRST_PRECISION = 2**14


def identify(
    source: SpecLike | Run,
    *,
    profile: bool = False,
    out: str | Path | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Record:
    """Says which parameters the features determine, as the command's JSON object.

    A spec is judged at `truth` where that is given and else at `start`, and a fit at its estimate.
    With `profile`, a spec is fitted first, into `out`, and the profiles are added to the fit's run.
    The other arguments and the errors are those of `fit`.
    """
    return as_plain(identification(as_spec_or_run(source), profile, out, threads, progress))


def identification(
    source: Spec | Run,
    profile: bool,
    out: str | Path | None,
    threads: int | None,
    progress: Progress | None,
) -> Identification:
    if profile:
        run = (
            source
            if isinstance(source, Run)
            else fit(source, out=out, threads=threads, progress=progress)
        )
        run = _with_profiles(run, threads, progress)
        found = identification(run, False, None, threads, None)
        return replace(
            found,
            run=str(run.folder) if run.folder else None,
            profiles=fit_result(run).summary.profiles,
        )
    with session(threads):
        if isinstance(source, Run):
            problem, search = stored_fit(source)
            found = _describe(problem, search.estimate, search.targets, measured=True)
            return replace(found, log_likelihood=fit_result(source).summary.log_likelihood)
        problem = build_problem(source)
        with named_errors(source.name):
            if problem.data:
                return _describe(
                    problem, problem.parameters.best_known, first_targets(problem)[0], measured=True
                )
            stand_in = replace(
                problem, parameters=replace(problem.parameters, truth=problem.parameters.best_known)
            )
            blank = blank_targets(problem.experiment, synthetic_frame(stand_in))
            return _describe(problem, problem.parameters.best_known, blank, measured=False)


def _with_profiles(run: Run, threads: int | None, progress: Progress | None) -> Run:
    with (
        writing(run.folder) if run.folder else nullcontext(Writer(None)) as writer,
        session(threads) as workers,
    ):
        run = open_run(run.folder) if run.folder else run
        (problem, search), result, profiles = stored_fit(run), fit_result(run), {}
        sensitivity = result.summary.sensitivity_of_checks
        if not (sensitivity and result.diagnostics and (errors := result.diagnostics.errors)):
            raise InputError(
                f"{run.folder}: profiles need a finished fit of named parameters. Resume it, or "
                "name another."
            )
        new_task = partial(refit_task, problem, sensitivity)
        start = Search.begin(new_task(), search.estimate, search.targets)
        walked = profile_each(new_task, start, errors, workers)
        for name, profile in zip(problem.parameters.named, walked):
            profiles[name] = profile
            if progress:
                progress("profiles", len(profiles), len(errors.free), None)
        return writer.save(replace(result, summary=replace(result.summary, profiles=profiles)))


def _describe(problem: Problem, point: Array, targets: Targets, measured: bool) -> Identification:
    """Free directions are judged under the fit's weights; the reported moments and Jacobian are
    raw.
    """
    experiment, ensemble = problem.experiment, problem.sharpest_ensemble()
    raw = blank_targets(experiment, reporting_frame(problem, targets))
    seed, scaled = problem.settings.seed, on_own_scales(ensemble, point, raw)
    resolution = resolution_for(ensemble, point, seed, scaled, _FIRST_PRECISION)
    particles = max(ensemble.budget.identification(ensemble.stiff), problem.settings.particles)
    resolution = resolution_for(ensemble, point, seed, scaled, particles, resolution)
    linear = plain = linearise(problem, ensemble, point, particles, resolution, raw)
    if measured:
        linear = linearise(problem, ensemble, point, particles, resolution, targets)
    jacobian = plain.jacobian
    loss = targets.loss(linear.replicates.mean) if measured else None
    spectrum, free = describe_spectrum(problem, linear, jacobian, loss)
    singular, data = spectrum.singular_values, problem.data_report
    determined = spectrum.condition_number and not spectrum.free_directions
    solver, coarse = check_solver_error(
        ensemble,
        point,
        Batch(experiment.ensemble_size(particles // 16), seed),
        resolution,
        scaled,
        particles / 16,
    )
    tails = tail_warnings(
        problem,
        problem.ensemble(),
        point,
        resolution,
        targets if measured else raw,
        linear.replicates.jacobian,
    )
    exact, unlikely = log_likelihood(problem, ensemble, point, resolution)
    snapshots = range(len(experiment.times))
    return Identification(
        name=problem.spec.name,
        parameters=dict(zip(problem.parameters.names, point)),
        rows=[
            f"{name} at {problem.snapshot_label(m)}"
            for m in snapshots
            for name in experiment.features.names
        ],
        moments=plain.replicates.mean.ravel(),
        moment_errors=plain.replicates.error.ravel(),
        jacobian=jacobian,
        spectrum=spectrum,
        loss=loss,
        error_per_residual=1 / singular[-1] if determined and singular is not None else None,
        solver=solver,
        data=data,
        tables=problem.tables or None,
        warnings=[
            *(data.warnings if data else []),
            *model_warnings(problem, point, resolution),
            *free,
            *tails,
            *coarse,
            *unlikely,
        ],
        log_likelihood=exact,
    )
