"""The numerical details of a fit, and of what the data determine at one point."""

import numpy as np

from charsens.errors import listed
from charsens.reports.terminal import Lines, cell, interval_text, table
from charsens.results.data import DataReport, TableReport
from charsens.results.fit import (
    FitResult,
    FitSummary,
)
from charsens.results.identification import Identification
from charsens.results.trace import SearchReport

_STOPPED = {
    "explained": "the search stopped there, as the misses looked small",
    "recurring": "the search stopped as it kept recurring",
    "no-better": "the search stopped as no better one turned up",
    "budget": "the search used up its budget",
}
_USED = {
    "counts": "counted individuals",
    "classes": "individuals in classes",
    "means and standard deviations": "summarised individuals",
}
_NAMED = 8  # columns at most


def fit_details(result: FitResult) -> Lines:
    summary = result.summary
    yield (
        f"{summary.status.capitalize()} after {summary.iterations:,} iterations of "
        f"{summary.method} ({summary.sensitivity}, {summary.particles:,} particles, "
        f"{summary.particle_solves:,} solves); loss {cell(summary.loss, 3)}."
    )
    if summary.search:
        yield _search(summary.search)
    if parameters := {name: summary.parameters[name] for name in result.parameters.named}:
        resampled = any(p.sandwich and p.bar != p.sandwich for p in parameters.values())
        label = "95% interval" + " (bootstrap)" * resampled
        yield table(
            [
                "parameter",
                "estimate",
                "standard error",
                label,
                "from priors",
                "sampling error",
                "truth",
            ],
            (
                (
                    name,
                    cell(p.estimate, 6),
                    p.bar.se and cell(p.bar.se, 2),
                    interval_text(p.bar.interval),
                    None if p.prior_share is None else f"{p.prior_share:.0%}",
                    None if summary.has_errors else p.sampling_error and cell(p.sampling_error, 1),
                    p.truth,
                )
                for name, p in parameters.items()
            ),
        )
        yield from _correlations(summary)
        yield from _optima(summary, list(parameters))
    if summary.parameter_error is not None:
        yield f"Distance from the truth: {summary.parameter_error:.2g}."
    if test := summary.fit_test:
        chance = f"= {test.p_value:.2g}" if test.p_value > 1e-12 else "< 1e-12"
        yield (
            f"Test of fit: {test.statistic:.4g} where {test.expected:.3g} is expected (p {chance})."
        )
    origin = "data" if summary.data else "true model"
    for name, distances in summary.wasserstein.items():
        if known := [distance for distance in distances if distance is not None]:
            shown = (
                ", ".join(cell(d, 2) for d in distances)
                if len(distances) <= 8
                else f"{min(known):.3g} to {max(known):.3g}"
            )
            yield f"Wasserstein distance of {name} from the {origin}, by snapshot: {shown}."
    if parameters:  # weights alone are never determined, and nobody needs them to be
        yield from _spectrum(summary, "weighted " * summary.has_errors)
    if summary.step_condition is not None:
        yield (
            f"Step-size condition: {summary.step_condition:.2g} (the best rate needs more than "
            "0.5)."
        )
    if (solver := summary.solver) and summary.targets:
        step = f"tolerance {solver.tolerance:g}" if solver.tolerance else f"dt {solver.dt:g}"
        step += (
            ""
            if solver.noise_step is None
            else f", noise in steps of at most {solver.noise_step:.3g}"
        )
        step += (
            ""
            if solver.chaotic_from is None
            else f", Jacobian by differences from t = {solver.chaotic_from:g}"
        )
        how = solver.method if solver.method == "ssa" else f"{solver.method}, {step}"
        yield f"Solver: {how}. Targets: {summary.targets.method}."


def describe_identification(summary: Identification) -> Lines:
    yield from describe_data(summary.data)
    yield from describe_tables(summary.tables)
    names = list(summary.parameters) if len(summary.parameters) <= 8 else []
    if names:
        yield (
            "At "
            + ", ".join(f"{name} = {value:.6g}" for name, value in summary.parameters.items())
            + ":"
        )
    rows = zip(summary.rows, summary.moments, summary.jacobian)
    yield table(
        ["moment", "value", *(f"d/d {name}" for name in names)],
        ((a, cell(b, 6), *c) for a, b, c in rows),
    )
    if summary.log_likelihood is not None:
        yield f"Log-likelihood: {summary.log_likelihood:.3f}."
    yield from _spectrum(summary)
    if summary.error_per_residual:
        yield (
            "An error of e in the moments can move the parameters by up to "
            f"{summary.error_per_residual:.3g} e."
        )
    yield from _profiles(summary)
    if summary.run:
        yield f"Run: {summary.run}"


def describe_tables(tables: dict[str, TableReport] | None) -> Lines:
    for name, own in (tables or {}).items():
        unit, files = (
            f", in {own.unit}," * bool(own.unit),
            f" ({own.files} files)" * (own.files > 1),
        )
        holes = f"; {own.missing:,} points are missing" * bool(own.missing)
        yield f"Read {name}{unit} from {own.file}{files}: {', '.join(map(str, own.axes))}{holes}."


def describe_data(report: DataReport | None) -> Lines:
    report = report or DataReport()
    files = [("", file) for file in report.files]
    for role, file in [
        *files,
        *((" as the initial sample", f) for f in filter(None, [report.initial_sample])),
    ]:
        dropped = [] if file.filtered is None else [f"{file.filtered:,} left out by `where`"]
        dropped += [f"{file.skipped:,} skipped"] * bool(file.skipped)
        dropped += [f"{file.censored:,} values at a limit"] if file.censored else []
        remarks = "; ".join(filter(None, [*(file.notes or []), ", ".join(dropped)]))
        yield f"Read {file.rows:,} rows from {file.file}{role}" + (
            f" ({remarks})." if remarks else "."
        )
    if files:
        groups = f" and {report.groups:,} groups" if report.groups else ""
        columns = "".join(
            f"; {name} is column '{label}'"
            for name, label in report.columns.items()
            if name != label
        )
        where = f"in {report.snapshots:,} snapshot{'s' * (report.snapshots > 1)}"
        if report.pooled_from:
            where = f"at {report.pooled_from:,} times, in {report.snapshots:,} windows"
        held = (
            f"; t = {listed(map(cell, report.held_out))} held out for `score`"
            if report.held_out
            else ""
        )
        what = _USED.get(report.form or "", report.form or "rows")
        yield f"Using {report.rows:,} {what} {where}{groups}{columns}{held}."
        if report.unused_columns:
            used = f"Fitted: {listed(report.columns.values(), _NAMED)}."
            yield f"{used} Columns not used: {listed(report.unused_columns, _NAMED)}."


def _spectrum(summary: FitSummary | Identification, kind: str = "") -> Lines:
    if (singular := summary.spectrum.singular_values) is not None and len(singular):
        shown = ", ".join(
            map(cell, singular if len(singular) <= 8 else [*singular[:4], "...", singular[-1]])
        )
        condition = (
            f" (condition number {summary.spectrum.condition_number:.3g})"
            if summary.spectrum.condition_number
            else ""
        )
        yield (
            f"Singular values of the {kind}Jacobian: {shown}{condition}. The Gramian's "
            "eigenvalues are their squares."
        )
        yield (
            f"Left free: {'; '.join(summary.spectrum.free_directions)}."
            if summary.spectrum.free_directions
            else "No direction is left free."
        )
    if summary.spectrum.error_bound is not None:
        yield (
            f"Residual-to-error bound: within about {summary.spectrum.error_bound:.2g} of an "
            "exact match."
        )


def _profiles(summary: Identification) -> Lines:
    if summary.profiles:
        rows = (
            (name, interval_text(profile.interval)) for name, profile in summary.profiles.items()
        )
        yield table(["parameter", "95% profile interval"], rows)


def _correlations(summary: FitSummary) -> Lines:
    names = list(summary.parameters)
    matrix = summary.correlation if summary.correlation is not None else np.zeros((0, 0))
    pairs = [
        (matrix[i][j], names[j], names[i])
        for i in range(len(matrix))
        for j in range(i)
        if np.isfinite(matrix[i][j])
    ]
    if pairs:
        strongest = sorted(pairs, key=lambda pair: -abs(pair[0]))[:3]
        yield (
            "Strongest correlations: "
            + ", ".join(f"{a} and {b} {value:+.2f}" for value, a, b in strongest)
            + "."
        )


def _search(report: SearchReport) -> str:
    times = (
        "once" if report.found == 1 else "twice" if report.found == 2 else f"{report.found:,} times"
    )
    starts = f"Best of {report.starts:,} start{'s' * (report.starts > 1)}, found {times}"
    origin = (
        "Your start leads to it."
        if report.from_start
        else "A descent from your start alone does not reach it."
    )
    if report.start_error:
        origin = (
            f"Your start could not be solved: {report.start_error.partition('. ')[0].rstrip('.')}."
        )
    return f"{starts}; {_STOPPED[report.stopped]}. {origin}"


def _optima(summary: FitSummary, names: list[str]) -> Lines:
    if summary.optima and summary.optima != (summary.search and summary.search.optima):
        rows = ((o.starts, o.loss, o.status, *map(o.parameters.get, names)) for o in summary.optima)
        yield "Distinct optima, on a small common ensemble:"
        yield table(["starts", "loss", "status", *names], rows)
    for failure in summary.failed_starts or []:
        start = ", ".join(
            f"{name} = {cell(value)}" for name, value in failure.start.items() if name in names
        )
        yield f"Failed from {start}: {failure.message.partition('. ')[0]}."
