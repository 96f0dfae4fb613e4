from pathlib import Path
from typing import Annotated

import typer

from charsens.cli import output
from charsens.cli.options import Force, Json, RunPath, Scheduler, Threads, check_unused


def sample(
    run: RunPath,
    file: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Also a .csv, .tsv or .npy table here."
        ),
    ] = None,
    ess: Annotated[
        int | None, typer.Option(metavar="N", help="Effective draws of each parameter; 2,000.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Instead of fit.seed.")] = None,
    force: Force = False,
    threads: Threads = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Draw from a fit's posterior, and add the draws to its run.

    Example: charsens sample runs/first -o draws.csv
    """
    check_unused(file, force)
    from charsens.reports.inference_text import describe_posterior
    from charsens.results.posterior import PosteriorSummary
    from charsens.results.views import from_view
    from charsens.studies.sample import sample

    with output.progress() as progress:
        found = sample(
            run, file, ess=ess, seed=seed, threads=threads, scheduler=scheduler, progress=progress
        )
    lines = describe_posterior(from_view(PosteriorSummary, found))
    output.report(
        found, as_json, [*lines, f"Wrote {found['file']}, and {found['arviz']} for ArviZ."]
    )
