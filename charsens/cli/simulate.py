from pathlib import Path
from typing import Annotated

import typer

from charsens.cli import output
from charsens.cli.options import (
    Conditions,
    Data,
    Force,
    Json,
    Set,
    SpecOrRun,
    Threads,
    check_unused,
    levels,
    load_spec_or_run,
    numbers,
)


def simulate(
    source: SpecOrRun,
    file: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .csv, .tsv or .npy table.")
    ],
    samples: Annotated[int, typer.Option(metavar="N", help="Individuals in each snapshot.")] = 1000,
    times: Annotated[
        str | None, typer.Option(metavar="T1,T2", help="Other times than the spec's.")
    ] = None,
    conditions: Conditions = None,
    hidden: Annotated[
        bool, typer.Option("--hidden", help="Add hidden states and random quantities.")
    ] = False,
    follow: Annotated[
        bool, typer.Option("--follow", help="The same individuals at every time.")
    ] = False,
    log_density: Annotated[
        bool,
        typer.Option(
            "--log-density", help="Follow them, with all states and their joint log-density."
        ),
    ] = False,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, max=2**63 - 1, help="Instead of fit.seed.")
    ] = None,
    force: Force = False,
    changes: Set = None,
    data: Data = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Write samples of a spec's or a fit's model.

    Example: charsens simulate runs/first -o forecast.csv --times 12,24
    """
    check_unused(file, force)
    from charsens.store.runs import is_run, open_run

    # A flow follows rows, which may come from another file than it was fitted to.
    of_flow = is_run(source) and open_run(source, only=("summary",)).summary().get("kind") == "flow"
    loaded = load_spec_or_run(source, changes, None if of_flow else data)
    from charsens.store.export import check_destination, write_columns
    from charsens.studies.simulate import simulate

    check_destination(file)
    with output.progress():
        result = simulate(
            loaded,
            samples,
            times=numbers(times, "--times", float),
            conditions=levels(conditions),
            hidden=hidden,
            follow=follow,
            log_density=log_density,
            seed=seed,
            data=data if of_flow else None,
            threads=threads,
        )
        write_columns(file, result.columns)
    rows = len(next(iter(result.columns.values())))
    summary = {
        "file": str(file),
        "rows": rows,
        "columns": list(result.columns),
        "warnings": result.warnings,
    }
    output.report(
        summary, as_json, [f"Wrote {rows:,} rows of {', '.join(result.columns)} to {file}."]
    )
