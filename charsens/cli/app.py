"""The `charsens` command."""

import gc
import os
import sys
from typing import Annotated

import typer

from charsens.cli import (
    compare,
    design,
    fit,
    identify,
    impute,
    inspect,
    models,
    new,
    plot,
    predict,
    report,
    resume,
    runs,
    sample,
    score,
    show,
    simulate,
    sweep,
    validate,
)
from charsens.cli.process import guarded
from charsens.version import __version__

app = typer.Typer(
    name="charsens",
    no_args_is_help=True,
    # Plain help starts faster, and leaves square brackets alone.
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Start with: charsens new first && charsens fit first.toml",
)
for command in (
    new.new, inspect.inspect, fit.fit, show.show, plot.plot, report.report, compare.compare,
    design.design, identify.identify, predict.predict, sample.sample, impute.impute,
    simulate.simulate, score.score, validate.validate, sweep.sweep, resume.resume, runs.runs,
    models.models,
):  # fmt: skip
    app.command()(guarded(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"charsens {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Infer an ODE or SDE, hidden states included, from snapshots of a population."""


def main() -> None:
    # Importing makes many objects and little garbage, and BLAS threads would only spin beside the
    # kernels'.
    gc.set_threshold(200_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app()
    except SystemExit as stop:
        if "llvmlite" not in sys.modules:
            raise
        # All is saved by now. Tearing down LLVM is slow, and would wait for an abandoned
        # compilation.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(stop.code if isinstance(stop.code, int) else 0)
