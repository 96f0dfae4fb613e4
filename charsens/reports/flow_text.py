"""A flow in plain words."""

from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path

import numpy as np

from charsens.errors import listed, quoted
from charsens.reports.summary import with_interval
from charsens.reports.terminal import Lines, cell, table
from charsens.results.flow import FlowResult, FlowSummary

BASELINES = (
    "With no model, “nearest” is the W₁ of the nearest other snapshot, and “lines” that of "
    "straight lines between the optimally paired rows of those on either side."
)


def describe_flow(summary: FlowSummary) -> Lines:
    if summary.parameters:
        yield table(
            ["parameter", "estimate", "95% interval", "truth"],
            (
                (name, *with_interval(own.estimate, own.bar), own.truth)
                for name, own in summary.parameters.items()
            ),
        )
    if (learned := summary.learned) and not learned.form.equations:
        levels = list(learned.noise.values())
        noise = " to ".join(dict.fromkeys(cell(end(levels), 2) for end in (min, max)))
        growth = ", and a rate of growth" * learned.growth
        yield (
            f"It learned {learned.form} ({learned.weights:,} weights){growth}, with noise of "
            f"{noise}."
        )
    forecasts = [("held out", own) for own in summary.held_out]
    forecasts += [("left out of a trial", own) for own in summary.left_out]
    if forecasts:
        yield table(
            ["time", "snapshot", "W₁", "nearest", "lines"],
            (
                (own.time, role, *(cell(w1, 3) for w1 in (own.w1, *astuple(own.baselines))))
                for role, own in forecasts
            ),
        )
        yield BASELINES


def flow_details(summary: FlowSummary) -> Lines:
    scores = dict[str, list[float]]()
    for trial in summary.trials:
        scores.setdefault(str(trial.form), []).extend(own.w1 for own in trial.forecasts)
    if scores:
        rows = ((form, float(np.mean(own))) for form, own in scores.items())
        yield table(["form that was tried", "mean W₁ to snapshots left out"], rows)
    if summary.trainings:
        yield table(
            [
                "training",
                "iterations",
                "kept",
                "steps",
                "energy distance",
                "at first",
            ],
            (
                (str(own.form), own.iterations, own.kept, own.steps, own.distance, own.distances[0])
                for own in summary.trainings
            ),
        )
    if summary.learned:
        yield (
            f"Halving the steps moves the paths by {summary.learned.step_error:.1%} of the data's "
            "spread."
        )


def flow_steps(result: FlowResult, folder: Path | None) -> Iterator[str]:
    run, summary = quoted(folder) if folder else "RUN", result.summary
    if not summary.finished:
        yield f"`charsens resume {run}` goes on, if nothing else is running it."
        return
    yield from dict.fromkeys(own.remedy.replace(" RUN", f" {run}") for own in summary.warnings[:2])
    yield (
        f"`charsens simulate {run} --times T1,T2 -o FILE` gives the population; --follow, its "
        "fates."
    )
    if not summary.held_out and len(result.rows.times) > 2:
        middle = result.rows.times[len(result.rows.times) // 2]
        yield (
            f"Fit with --set 'fit.hold_out=[{middle:.15g}]' to test it on a time that chose "
            "nothing."
        )


def flow_model(summary: FlowSummary) -> dict[str, list[str]]:
    learned = summary.learned
    time = ", t" * bool(learned and learned.form.sees_time)
    return {
        "Equations": [
            f"dx = v(x{time}) dt + σ dW, from the rows of each snapshot to the next",
            *[f"An individual's weight grows at the rate g(x{time})"]
            * bool(learned and learned.growth),
        ],
        "Where": [f"x = ({listed(summary.states, 12)})"]
        + ([f"v is {learned.form}"] if learned else []),
    }


def flow_methods(summary: FlowSummary, tool: str) -> str:
    assert summary.learned
    form, report = summary.learned.form, summary.data
    if form.equations:
        intervals = any(own.bar.se for own in summary.parameters.values())
        return (
            (
                f"The equations were fitted with {tool} to {report.rows:,} rows in "
                f"{report.snapshots} snapshots. Paths restarted from each snapshot's rows, and "
                "their energy distance to the next snapshot was minimised."
            )
            + " The intervals are from the sandwich formula over independent blocks of rows."
            * intervals
        )
    tried = len({str(trial.form) for trial in summary.trials})
    choice = (
        f" Of {tried} forms, it came nearest in the 1-Wasserstein distance to snapshots that were "
        "left out of short trials."
    ) * (tried > 1)
    return (
        f"A stochastic flow was fitted with {tool} to {report.rows:,} rows of "
        f"{len(summary.states)} quantities in {report.snapshots} snapshots. Its drift is {form}."
        f"{choice} Paths restarted from each snapshot's rows. Adam lowered their energy distance "
        f"to the next snapshot plus {form.penalty:g} times their mean squared speed, and the "
        "last iterate that was as near as any to rows held back was kept. Between two "
        "snapshots, each path was pinned to the later one by an optimal pairing."
    )
