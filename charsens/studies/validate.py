"""The paper's checks of the gradient estimator, over ensemble sizes and time horizons."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from charsens import limits
from charsens.diagnostics.gradient_trials import (
    exact_gradient,
    find_reference,
    horizon_noise,
    run_trials,
)
from charsens.diagnostics.gradient_verdict import judge
from charsens.diagnostics.linearisation import tail_warnings
from charsens.errors import InputError
from charsens.objective.problem import Problem
from charsens.objective.reading import build_problem
from charsens.objective.targets import check_fittable
from charsens.results.validation import Trials, ValidationPlan, ValidationResult, ValidationSummary
from charsens.spec.flow import refuse_flow
from charsens.spec.loading import Spec
from charsens.store.runs import Run, Writer, new_run
from charsens.studies.arguments import (
    SpecLike,
    as_numbers,
    as_spec,
    as_whole,
)
from charsens.studies.recording import Progress, recorded, stored_spec
from charsens.workers.pools import Workers
from charsens.workers.session import session

DEFAULT_PARTICLES = (16, 64, 256, 1024, 4096, 16384)  # the paper's


def validate(
    spec: SpecLike,
    particles: Sequence[int] | None = None,
    trials: int = 400,
    horizons: Sequence[float] = (),
    *,
    out: str | Path | None = None,
    store: bool = True,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Checks the gradient estimator against an exact or accurate gradient, and returns the run.

    It takes `trials` independent gradients at each ensemble size in `particles`, and measures the
    noise of a single snapshot at each time in `horizons`. The other arguments and the errors are
    those of `fit`. A failed check raises nothing: see `passed` in the run's `summary()`.
    """
    particles, trials = as_numbers(particles, "particles", int), as_whole(trials, "trials")
    problem, horizons = _problem(spec := as_spec(spec)), as_numbers(horizons, "horizons", float)
    sizes = sorted(
        set(particles or (n for n in DEFAULT_PARTICLES if n <= problem.budget.validation))
    )
    if sizes[0] < 2 or sizes[-1] > limits.PARTICLES:
        raise InputError(
            f"--particles: every size must be from 2 to {limits.PARTICLES:,}, such as 16,64,256."
        )
    if not 10 <= trials <= 1_000_000:
        raise InputError(f"--trials {trials}: give from 10 to 1,000,000; the paper uses 400.")
    if not all(problem.experiment.start_time < horizon < np.inf for horizon in horizons):
        raise InputError("--horizons: every horizon must be a time after the model's start.")
    plan = ValidationPlan(sizes, trials, sorted(set(horizons)))
    with (
        session(threads, scheduler) as workers,
        new_run(f"validate-{Path(spec.name).stem}", out, store) as writer,
    ):
        return _run(problem, plan, writer, workers, progress)


def resume_validation(
    stored: ValidationResult, writer: Writer, workers: Workers, progress: Progress | None
) -> Run:
    """Its trials are a pure function of the plan, so they are simply done again."""
    return _run(_problem(stored_spec(stored)), stored.plan, writer, workers, progress)


def _problem(spec: Spec) -> Problem:
    """The estimators belong to stochastic descent, so a spec for Gauss–Newton gets that method's
    defaults.
    """
    refuse_flow(spec.document)
    weights = {"fit.weights": "diagonal"} if spec.document.fit.weights == "optimal" else {}
    problem = build_problem(spec.changed({"fit.method": "shampoo", **weights}))
    check_fittable(problem)
    if problem.experiment.lists_states:
        raise InputError(
            f"{spec.name}: the master equation draws nothing, so there is no estimator to "
            'validate. For that of simulated paths, set solver.method = "ssa".'
        )
    if not problem.experiment.population.is_random and not problem.sample.states:
        raise InputError(
            f"{spec.name}: nothing in this model is random, so there is no estimator to validate."
        )
    return problem


def _run(
    problem: Problem,
    plan: ValidationPlan,
    writer: Writer,
    workers: Workers,
    progress: Progress | None,
) -> Run:
    settings = problem.settings
    summary = ValidationSummary(
        status="running",
        name=problem.spec.name,
        plan=plan,
        sensitivity=settings.sensitivity,
        estimator=settings.estimator,
        sampling=settings.sampling,
    )
    begun = ValidationResult(
        summary=summary,
        spec=problem.spec.stored_text(problem.with_fingerprints(problem.spec.tables)),
        plan=plan,
        **problem.equations,
    )

    def describe(result: ValidationResult, status: str, message: str | None) -> ValidationResult:
        return replace(result, summary=replace(result.summary, status=status, message=message))

    return recorded(begun, _measured(problem, begun, workers, progress), describe, writer)


def _measured(
    problem: Problem, begun: ValidationResult, workers: Workers, progress: Progress | None
) -> Iterator[ValidationResult]:
    plan, by_size = begun.plan, []
    reference = find_reference(problem, plan)
    point, targets = reference.point, reference.targets
    for outcome in run_trials(problem, plan, reference, workers):
        by_size.append(outcome)
        if progress:
            progress("ensemble sizes", len(by_size), len(plan.particles), None)
    exact, exact_error = exact_gradient(reference.moments, targets)
    gradients, distances = map(np.array, zip(*by_size))
    verdict, spread = judge(
        np.array(plan.particles), gradients, distances, exact, exact_error, problem.settings.sobol
    )
    summary = replace(
        begun.summary,
        verdict=verdict,
        reference=reference.moments.method,
        warnings=verdict.doubts
        + tail_warnings(
            problem,
            problem.ensemble(),
            point,
            reference.resolution,
            targets,
            reference.moments.jacobian,
        ),
        horizon_noise=[
            horizon_noise(problem, point, horizon, plan.trials) for horizon in plan.horizons
        ],
    )
    yield replace(
        begun, summary=summary, validation=Trials(problem.parameters.names, point, exact, spread)
    )
