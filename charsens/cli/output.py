"""Results to standard output; progress and warnings to standard error."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from charsens.store.runs import Run

_PLAIN_LINE_SECONDS = 2.0


def report(view: dict[str, Any], as_json: bool, lines: Iterable[Any] = ()) -> None:
    """Prints the JSON view, or else the lines and tables, and then the view's warnings."""
    if as_json:
        print(json.dumps(view, allow_nan=False))
    else:
        from charsens.reports.terminal import print_lines

        print_lines(lines)
    sys.stdout.flush()
    for warning in view.get("warnings", []):
        print(f"warning [{warning['code']}]: {warning['message']}", file=sys.stderr)


def report_run(run: "Run", as_json: bool, details: bool = False) -> None:
    def lines() -> Iterator[Any]:
        from charsens.reports.text import describe_run

        yield from describe_run(run.result, run.folder, details)

    report(run.summary(), as_json, lines())


@contextmanager
def progress() -> Iterator[Callable[[str, int, int | None, float | None], None]]:
    """A bar on a terminal, and a line every few seconds anywhere else."""
    if not sys.stderr.isatty():
        due = time.monotonic()

        def line(stage: str, done: int, total: int | None, loss: float | None) -> None:
            nonlocal due
            if done and time.monotonic() >= due:
                due = time.monotonic() + _PLAIN_LINE_SECONDS
                print(_described(stage, done, total, loss), file=sys.stderr, flush=True)

        yield line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("working", total=None)
        yield lambda stage, done, total, loss: bar.update(
            task, description=_described(stage, done, total, loss), completed=done, total=total
        )


def _described(stage: str, done: int, total: int | None, loss: float | None) -> str:
    return (
        f"{stage}: {done:,}"
        + (f" of {total:,}" if total else "")
        + ("" if loss is None else f", loss of this ensemble {loss:.3g}")
    )


def conclude(run: "Run", as_json: bool, details: bool = False) -> None:
    """Reports, and exits with status 1 if a validation did not pass or a sweep's fit failed."""
    report_run(run, as_json, details)
    summary = run.summary()
    if summary.get("passed") is False or summary.get("failed"):
        raise typer.Exit(1)
