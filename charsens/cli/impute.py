from pathlib import Path
from typing import Annotated

import typer

from charsens.cli import output
from charsens.cli.options import Data, Force, Json, RunPath, Threads, check_unused


def impute(
    run: RunPath,
    file: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .csv, .tsv or .npy table.")
    ],
    data: Data = None,
    force: Force = False,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Give each measured row its hidden states and random quantities.

    Example: charsens impute runs/first -o cells.csv
    """
    check_unused(file, force)
    from charsens.errors import listed
    from charsens.studies.impute import impute

    with output.progress() as progress:
        found = impute(run, file, data, threads=threads, progress=progress)
    line = (
        f"Wrote {found['rows']:,} rows to {file}, each with its mean and 95% interval of "
        f"{listed(found['imputed'], 8)}."
    )
    output.report(found, as_json, [line])
