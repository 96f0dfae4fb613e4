"""A fit, in order: targets, starts, multistart, descent, debris, assessment, figure data,
bootstrap, derived quantities.

Each stage yields states that can be saved, and skips what its state already holds. So the same
stages begin a fit and resume one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from charsens.arrays import Array
from charsens.diagnostics.model_checks import spec_warnings
from charsens.errors import ComputationError
from charsens.inference import bootstrap
from charsens.inference.assessment import assess
from charsens.inference.derived import derived_estimates
from charsens.objective.debris import find_debris, is_mild, with_open_spreads, without_debris
from charsens.objective.likelihood import maximises_likelihood
from charsens.objective.problem import Problem
from charsens.objective.reading import problem_with
from charsens.objective.targets import (
    check_fittable,
    first_targets,
    model_sample,
    reweighted_targets,
)
from charsens.results.trace import Candidate, Multistart, SearchReport
from charsens.search import optimisers
from charsens.search.gauss_newton import reopened
from charsens.search.multistart import alternative_optima, starts
from charsens.search.multistart.automatic import AutomaticSearch, first_descent
from charsens.search.scoring import Scoring
from charsens.search.state import Search, Task
from charsens.spec.flow import is_flow
from charsens.store.runs import Run, Writer, new_run
from charsens.studies.arguments import (
    SpecLike,
    as_spec,
)
from charsens.studies.figure_data import figure_data_of
from charsens.studies.fit_state import FitState, optima_of, to_result, with_found_priors
from charsens.studies.recording import Progress, recorded
from charsens.workers.pools import Workers
from charsens.workers.session import session

Stage: TypeAlias = Callable[[Problem, FitState, Workers], Iterator[FitState]]


def fit(
    spec: SpecLike,
    data: Any = None,
    *,
    out: str | Path | None = None,
    store: bool = True,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Estimates a spec's parameters with their intervals, and returns the run.

    `data` replaces the spec's own: a path, a data frame, a mapping of columns, or an array. The run
    is stored in `out`, or under runs/, or nowhere if `store` is false. `threads` limits the cores,
    and `scheduler` is the address of a Dask cluster. `progress` is called with the stage, the count
    done, the total and the loss.

    Raises `InputError` for bad input, and `ComputationError` if the model cannot be solved. A fit
    that is doubtful raises nothing: see `warnings` in its `summary()`.
    """
    if is_flow((spec := as_spec(spec)).document):
        from charsens.studies.fit_flow import begun, run_flow

        result = begun(spec, data)
        with session(threads, scheduler) as workers, new_run(spec.name, out, store) as writer:
            return run_flow(result, writer, workers, progress)
    problem = problem_with(spec, data)
    check_fittable(problem)
    with session(threads, scheduler) as workers, new_run(spec.name, out, store) as writer:
        return run_fit(problem, FitState(), writer, workers, progress)


def find_targets(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """The moments to match and their first weights: from the data, or from the model at its
    truth.
    """
    if state.targets is None:
        targets, method = first_targets(problem)
        yield replace(state, targets=targets, target_method=method)


def try_starts(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """With several starts, a cheap search from each."""
    if problem.settings.starts > 1:
        light, points = problem.without_data(), starts.starting_points(problem)
        jobs = [(light, state.targets, point) for point in points[len(state.starts) :]]
        for outcome in workers.map(starts.try_start, jobs):
            yield (state := replace(state, starts=[*state.starts, outcome]))


def try_first_descent(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """The automatic search begins as a local one does, and most often ends by going on from
    there.
    """
    assert state.targets
    if problem.settings.search == "local" or state.multistart:
        return
    task = _task(problem, state)
    try:
        search, cut_short = first_descent(
            task, state.search or Search.begin(task, _start(problem, state), state.targets)
        )
    except ComputationError as error:
        yield replace(
            state, multistart=Multistart([Candidate(solves=task.ensemble.solves)], str(error))
        )
        return
    automatic = AutomaticSearch(problem, state.targets)
    begun = automatic.begin(search, state.starts, cut_short) if search.status == "running" else None
    yield replace(state, search=search, multistart=begun)


def run_multistart(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """Makes cheap descents until the best optimum is known well enough."""
    if state.targets and state.multistart and not state.multistart.stopped:
        for found in AutomaticSearch(problem, state.targets).run(state.multistart, workers):
            yield replace(state, multistart=found)


def finish_first_descent(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """Unless another optimum explains the data, as a model may be costly everywhere and not just at
    a poor start.
    """
    found = state.multistart
    if not (
        state.targets
        and state.search
        and found
        and found.cut_short
        and found.stopped != "explained"
    ):
        return
    try:
        search = first_descent(_task(problem, state), state.search, patient=True)[0]
    except ComputationError as error:
        yield replace(state, multistart=replace(found, cut_short=False, start_error=str(error)))
        return
    candidates = [
        AutomaticSearch(problem, state.targets).as_candidate(search),
        *found.candidates[1:],
    ]
    yield replace(
        state, search=search, multistart=replace(found, candidates=candidates, cut_short=False)
    )


def choose_optimum(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """Where the descent goes on from, and which other optima are as good."""
    found, search = state.multistart, state.search
    if not (state.targets and found) or found.report:
        return
    automatic, starts = AutomaticSearch(problem, state.targets), len(found.candidates)
    if not (good := len(automatic.as_good_as_best(found.candidates))):
        raise ComputationError(
            f"{found.start_error} None of {starts - 1} other starts could be solved either."
        )
    choice = alternative_optima.choose(problem, automatic.goal, found)
    if choice.candidate:
        search = replace(
            Search.begin(Task.of(problem), choice.point, state.targets),
            solves=search.solves if search else 0,
        )
    report = SearchReport(
        starts, good, str(found.stopped), choice.from_start, found.start_error, choice.optima
    )
    yield replace(
        state,
        search=search,
        multistart=replace(
            found, report=report, moved=choice.candidate > 0, solves=found.solves + choice.solves
        ),
    )


def descend(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """Lowers the loss from the best start, renewing the weights on the way if there are rows of
    data.
    """
    assert state.targets
    task = _task(problem, state)
    task.ensemble.spread = workers.map if workers.remote else None
    search = state.search or Search.begin(task, _start(problem, state), state.targets)
    advance: Callable[[Search], Search] = partial(optimisers.advance, task)
    if maximises_likelihood(problem):
        misses = state.multistart and state.multistart.stopped != "explained"
        advance = Scoring(task, problem.parameters.start if misses else None).advance
    while search.status == "running":
        search = advance(search)
        yield replace(state, search=search)


def _start(problem: Problem, state: FitState) -> Array:
    return starts.best_start(problem, state.starts) if state.starts else problem.parameters.start


def _task(problem: Problem, state: FitState) -> Task:
    task = Task.of(problem, reweighs=bool(problem.data and problem.data.snapshots))
    if state.search and state.multistart and state.multistart.moved:
        return task.near(state.search.origin)
    return task


def look_for_debris(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """If some rows are to be set aside, the search goes on without them, or begins again."""
    data, search = problem.data, state.search
    if not (data and data.snapshots and search) or state.findings or state.debris is not None:
        return
    point = with_open_spreads(problem, search.estimate)
    sample = partial(model_sample, problem, problem.ensemble(), point, search.resolution)
    # A larger sample may show that the model does give such rows, if rarely.
    debris = find_debris(problem, sample()) and find_debris(problem, sample(problem.budget.debris))
    if not debris or problem.settings.discrepancy == "none":
        yield replace(state, debris=debris)
    elif (
        problem.settings.stochastic
        or maximises_likelihood(problem)
        or not is_mild(problem, cleaned := without_debris(problem, debris))
    ):
        yield FitState(debris=debris)
    else:
        task = _task(cleaned, state)
        # Weights from where the debris had led would follow the rows' own scatter, and bias a
        # spread.
        for _ in range(2):
            search = optimisers.run_to_end(task, search)
            targets = reweighted_targets(cleaned, task.ensemble, search.estimate, search.resolution)
            search = reopened(task, search.with_targets(targets))
        yield replace(state, search=search, debris=debris)


def assess_estimate(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """At the estimate: what is determined, the intervals, the test of fit, the solver's error, and
    the warnings.
    """
    if state.search and state.findings is None:
        search, findings, diagnostics = assess(problem, state.search)
        found = state.multistart
        if findings.discrepancy and state.targets and found and found.report:
            goal = AutomaticSearch(problem, state.targets).goal
            optima = alternative_optima.optima_with_discrepancy(problem, goal, found, search)
            found = replace(found, report=replace(found.report, optima=optima))
        yield replace(
            state, search=search, findings=findings, diagnostics=diagnostics, multistart=found
        )


def compute_figure_data(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """Samples of the data and the model, so that the run can be plotted with neither."""
    if state.search and state.findings and state.diagnostics and state.figure_data is None:
        near = next(iter(optima_of(problem, state)), None)
        figure_data, findings = figure_data_of(problem, state.search, state.findings, near)
        yield replace(state, findings=findings, figure_data=figure_data)


def refit_resamples(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """With a bootstrap, a refit to each resample of the data."""
    assert state.search and state.findings
    if wanted := range(len(state.resamples), problem.settings.bootstrap):
        task = bootstrap.refit_task(problem, state.findings.sensitivity_of_checks)
        resample = partial(bootstrap.resample, task, state.search, problem.settings.seed)
        for outcome in workers.map(bootstrap.refit, map(resample, wanted)):
            yield (state := replace(state, resamples=[*state.resamples, outcome]))


def derive(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """The intervals of [derived], which follow those of the parameters."""
    if problem.derived and state.search:
        found = derived_estimates(problem, state.search.estimate, optima_of(problem, state))
        yield replace(state, derived=found)


SEARCH = (
    find_targets,
    try_starts,
    try_first_descent,
    run_multistart,
    finish_first_descent,
    choose_optimum,
    descend,
)
STAGES = (
    *SEARCH,
    look_for_debris,
    *SEARCH,
    assess_estimate,
    compute_figure_data,
    refit_resamples,
    derive,
)


def run_stages(
    problem: Problem, state: FitState, workers: Workers, stages: Sequence[Stage] = STAGES
) -> Iterator[FitState]:
    cleaned = None
    for stage in stages:
        if state.debris and problem.settings.discrepancy == "auto":
            cleaned = cleaned or without_debris(problem, state.debris)
        try:
            for later in stage(with_found_priors(cleaned or problem, state), state, workers):
                yield (state := later)
        except ComputationError as error:
            error.args = (" ".join([str(error), *(w.message for w in spec_warnings(problem))]),)
            raise


def run_fit(
    problem: Problem,
    state: FitState,
    writer: Writer,
    workers: Workers,
    progress: Progress | None = None,
    advance: Stage = run_stages,
) -> Run:
    """Takes a fit from this state to its end, and saves it as it goes."""

    def report(state: FitState) -> None:
        if progress:
            progress(*state.progress(problem), state.loss)

    describe = partial(to_result, problem, problem.fingerprint())
    return recorded(state, advance(problem, state, workers), describe, writer, report)
