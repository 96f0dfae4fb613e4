from pathlib import Path
from typing import Annotated

import typer

from charsens.cli import output
from charsens.cli.options import Conditions, Json, RunPath, Threads, levels, numbers


def predict(
    run: RunPath,
    times: Annotated[
        str | None, typer.Option(metavar="T1,T2", help="Other times than the fit's.")
    ] = None,
    conditions: Conditions = None,
    hidden: Annotated[
        bool, typer.Option("--hidden", help="Add hidden states and random quantities.")
    ] = False,
    statistics: Annotated[
        str, typer.Option(metavar="S1,S2", help="Any of mean, sd and quantiles.")
    ] = "mean,sd,q0.05,q0.5,q0.95",
    posterior: Annotated[
        bool, typer.Option("--posterior", help="Take the intervals from the draws of `sample`.")
    ] = False,
    figure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw them, as .png, .pdf or .svg.")
    ] = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Give statistics of a fitted population, with intervals.

    Example: charsens predict runs/first --times 12,24 --condition dose=10
    """
    from charsens.reports.inference_text import describe_predictions
    from charsens.results.views import as_plain
    from charsens.store.runs import open_run
    from charsens.studies.predict import predictions

    wanted = [own.strip() for own in statistics.split(",")]
    with output.progress():
        at = numbers(times, "--times", float), levels(conditions)
        found = predictions(open_run(run), *at, hidden, wanted, posterior, threads)
        if figure:
            from charsens.reports.plot import plot_predictions

            plot_predictions(found, figure)
    output.report(as_plain(found), as_json, describe_predictions(found))
