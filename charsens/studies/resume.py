"""Continues any kind of stored run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from charsens.errors import ChangedInput, InputError
from charsens.objective.reading import problem_with
from charsens.results.fit import FitResult
from charsens.results.flow import FlowResult
from charsens.results.sweep import SweepResult
from charsens.results.validation import (
    ValidationResult,
)
from charsens.store.runs import Run, locate, open_run, writing
from charsens.studies.fit import run_fit
from charsens.studies.fit_flow import resume_flow
from charsens.studies.recording import Progress, stored_spec
from charsens.studies.sample import run_chains
from charsens.studies.stored_fits import check_same_data, resumed_state
from charsens.studies.sweep import resume_sweep
from charsens.studies.validate import resume_validation
from charsens.workers.session import session


def resume(
    run: Run | str | Path,
    changes: Mapping[str, Any] | None = None,
    data: Any = None,
    *,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Goes on with a stored run from its last checkpoint, and returns the run.

    `changes` may raise fit.iterations or fit.bootstrap, and `data` says where the rows are now. The
    other arguments are those of `fit`. Raises `InputError` if the run is in use or its data have
    changed, and otherwise as `fit` does.
    """
    if isinstance(run, Run) and run.folder is None:
        raise InputError("That run was not stored, so it cannot be resumed. Fit it again.")
    folder = locate(str(run.folder) if isinstance(run, Run) else run)
    with writing(folder) as writer:
        stored = open_run(folder)
        result = stored.result
        if isinstance(result, FitResult) and result.summary.finished and not changes:
            _check_finished(stored, data)
            if not result.posterior or result.posterior.draws:
                return stored
            with session(threads, scheduler) as workers:
                return run_chains(stored, writer, workers, progress)
        with session(threads, scheduler) as workers:
            if isinstance(result, FlowResult):
                return resume_flow(stored, changes, data, writer, workers, progress)
            if isinstance(result, SweepResult):
                return resume_sweep(result, changes or {}, data, writer, workers, progress)
            if not isinstance(result, ValidationResult):
                return run_fit(
                    *resumed_state(stored, changes or {}, data), writer, workers, progress
                )
            if changes or data is not None:
                raise InputError(
                    f"{folder} is a validation, which takes no changes. Run `charsens validate` "
                    "anew."
                )
            return (
                stored
                if result.summary.finished
                else resume_validation(result, writer, workers, progress)
            )


def _check_finished(run: Run, data: Any) -> None:
    """A finished run needs no data, but nobody should take its answer for that of data changed
    since.
    """
    try:
        problem = problem_with(stored_spec(run.result), data)
    except ChangedInput:
        raise
    except InputError:
        return
    check_same_data(run, problem)
