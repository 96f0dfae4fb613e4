"""The summary of a stored run, of any kind."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from charsens.reports.fit_text import describe_fit
from charsens.reports.study_text import describe_sweep, describe_validation
from charsens.reports.terminal import Lines
from charsens.results.stored import Result


def describe_run(result: Result, folder: Path | None) -> Lines:
    writers: dict[str, Callable[[Any], Lines]] = {
        "fit": describe_fit,
        "validation": describe_validation,
        "sweep": describe_sweep,
    }
    summary = result.summary
    yield from writers[summary.kind](result)
    yield f"Run: {folder}" + " (the table is in table.csv and run.h5)" * (summary.kind == "sweep" and summary.finished)
