"""Continues any kind of stored run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from charsens.errors import InputError
from charsens.store.runs import Run, locate, open_run, writing
from charsens.studies.fit import Progress, check_finished, is_finished, resumed_state, run_fit
from charsens.studies.sweep import resume_sweep
from charsens.studies.validate import resume_validation
from charsens.workers.session import session


def resume(
    run: str | Path,
    changes: Mapping[str, Any] | None = None,
    data: Any = None,
    *,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Goes on from the last checkpoint. `changes` may raise fit.iterations or fit.bootstrap."""
    folder = locate(run)
    with writing(folder) as writer:
        stored = open_run(folder)
        kind = stored.record["kind"]
        if kind == "fit" and is_finished(stored) and not changes:
            check_finished(stored, data)
            return stored
        with session(threads, scheduler) as workers:
            if kind == "fit":
                return run_fit(*resumed_state(stored, changes or {}, data), writer, workers, progress)
            if kind == "sweep":
                return resume_sweep(stored, changes or {}, data, writer, workers, progress)
            if changes or data:
                raise InputError(f"{folder} is a validation, which takes no changes. Run `charsens validate` anew.")
            return stored if is_finished(stored) else resume_validation(stored, writer, workers, progress)
