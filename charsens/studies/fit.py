"""Fitting: the one loop that owns progress and checkpoints."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from charsens.errors import CharsensError, InputError
from charsens.objective.problem import Problem, build_problem
from charsens.objective.targets import true_model
from charsens.spec.loading import Spec, named_errors
from charsens.store.runs import Run, StorageError, Writer, new_run
from charsens.studies.fit_record import stored_spec, to_record, to_state
from charsens.studies.fit_state import FitState, stages
from charsens.workers.pools import ClusterError, Workers, numerical_guard
from charsens.workers.session import session

# Takes the stage, the count done, the total if it is known, and the latest loss if there is one.
Progress: TypeAlias = Callable[[str, int, int | None, float | None], None]
Stages: TypeAlias = Callable[[Problem, FitState, Workers], Iterator[FitState]]
_EXTENDABLE = ("fit.iterations", "fit.bootstrap")


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM, after the run was saved."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder)
        self.folder = folder


def fit(
    spec: Spec,
    data: Any = None,
    *,
    out: str | Path | None = None,
    store: bool = True,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Fits a spec and stores the run in `out`, or under runs/, or nowhere if `store` is false.

    `data` replaces the spec's own: a path, a data frame, a mapping of columns, or an array.
    """
    problem = problem_with(spec, data)
    check_fittable(problem)
    with session(threads, scheduler) as workers, new_run(spec.name, out, store) as writer:
        return run_fit(problem, FitState(), writer, workers, progress)


def problem_with(spec: Spec, data: Any) -> Problem:
    return build_problem(spec.changed(data=data)) if isinstance(data, str | Path) else build_problem(spec, data)


def check_fittable(problem: Problem) -> None:
    """Raises every refusal that needs no solve, before a folder is made for the run."""
    with named_errors(problem.spec.name):
        if not problem.parameters.names:
            raise InputError("parameters: nothing is fitted. Write one as a table, such as k = { start = 1.0 }.")
        if problem.data is None:
            true_model(problem)
        if (
            problem.settings.bootstrap
            and problem.data
            and problem.data.errors is not None
            and not (problem.data.errors > 0).any()
        ):
            raise InputError("fit.bootstrap needs rows, or a table of moments with an se column. Remove it.")
        problem.ensemble().compile()


def run_fit(
    problem: Problem,
    state: FitState,
    writer: Writer,
    workers: Workers,
    progress: Progress | None = None,
    advance: Stages = stages,
) -> Run:
    fingerprint = problem.fingerprint()

    def record(status: str, message: str | None = None) -> dict[str, Any]:
        return to_record(problem, state, status, fingerprint, message)

    try:
        writer.save(record("running"))
        with numerical_guard():
            for state in advance(problem, state, workers):  # noqa: B020
                writer.checkpoint(lambda: record("running"))
                if progress:
                    progress(*state.progress(problem), state.loss)
        assert state.search
        return writer.save(record(state.search.status))
    except KeyboardInterrupt:
        writer.save(record("interrupted"))
        raise Interrupted(writer.folder) from None
    except StorageError:
        raise
    except CharsensError as error:
        writer.save(record("interrupted" if isinstance(error, ClusterError) else "failed", str(error)))
        raise


def is_finished(run: Run) -> bool:
    return run.summary()["status"] in ("converged", "finished", "not-converged")


def check_finished(run: Run, data: Any) -> None:
    """A finished run needs no data, but nobody should take its answer for that of data changed since."""
    try:
        problem = problem_with(stored_spec(run), data)
    except InputError:
        return
    _check_same_data(run, problem)


def _check_same_data(run: Run, problem: Problem) -> None:
    if problem.fingerprint() != run.record["checkpoint"]["fingerprint"]:
        raise InputError(
            f"{run.folder}: the data have changed since this run began, so it cannot go on. Restore them, "
            "point --data at the original, or start a new fit."
        )


def resumed_state(run: Run, changes: Mapping[str, Any], data: Any = None) -> tuple[Problem, FitState]:
    """The stored fit's problem, read afresh and checked against the stored one, and its state."""
    for key in (key for key in changes if key not in _EXTENDABLE):
        raise InputError(
            f"--set {key}: a resumed run can change only {' and '.join(_EXTENDABLE)}. For anything else, fit "
            f"{run.folder}/spec.toml anew."
        )
    problem, state = problem_with(stored_spec(run).changed(changes), data), to_state(run.record)
    check_fittable(problem)
    _check_same_data(run, problem)
    search, settings = state.search, problem.settings
    if search and settings.iterations < search.iteration:
        raise InputError(
            f"--set fit.iterations={settings.iterations}: the run has already done {search.iteration:,}. Ask for more."
        )
    if search and search.status in ("finished", "not-converged") and settings.iterations > search.iteration:
        reopened = replace(search, status="running")
        state = FitState(state.targets, state.target_method, state.starts, reopened)
    return problem, replace(state, resamples=state.resamples[: settings.bootstrap])
