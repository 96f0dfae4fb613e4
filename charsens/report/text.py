"""Summaries as tables for a terminal. Users' text is printed as it is, never read as markup."""

import math
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from charsens.arrays import Record

Lines: TypeAlias = Iterator[str | Table]
_MOST_ROWS = 200


def print_summary(summary: Record, kind: str) -> None:
    writers = {
        "fit": _fit,
        "identification": _identification,
        "validation": _validation,
        "sweep": _sweep,
        "simulation": lambda s: iter([f"Wrote {s['rows']:,} rows of {', '.join(s['columns'])} to {s['file']}."]),
        "runs": _runs,
        "models": _models,
    }
    # Off a terminal nothing is folded, so that a line can be searched for.
    console = Console(width=shutil.get_terminal_size().columns if sys.stdout.isatty() else 10_000)
    for item in writers[kind](summary):
        console.print(Text(item) if isinstance(item, str) else item, soft_wrap=isinstance(item, str))


def cell(value: Any, digits: int = 4) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else f"{value:,}" if type(value) is int else str(value)


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    """Columns that hold nothing are left out."""
    every = [list(row) for row in rows]
    shown = [index for index in range(len(header)) if any(row[index] not in (None, "") for row in every)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index in shown:
        table.add_column(Text(header[index]), overflow="fold")
    for row in every[:_MOST_ROWS]:
        table.add_row(*(Text(cell(row[index])) for index in shown))
    if len(every) > _MOST_ROWS:
        table.caption = f"and {len(every) - _MOST_ROWS:,} more in --json"
    return table


def _interval(ends: Sequence[float | None] | None) -> str | None:
    """With enough digits to tell the ends apart."""
    if ends is None:
        return None
    low, high = ends
    digits = (
        4 if low is None or high is None or low >= high else 3 + math.log10(max(abs(low), abs(high)) / (high - low))
    )
    return " to ".join("open" if end is None else cell(end, max(4, int(digits))) for end in ends)


def _data(report: Record | None) -> Lines:
    report = report or {}
    files = [("", file) for file in report.get("files", [])]
    for role, file in [*files, *((" as the initial sample", f) for f in filter(None, [report.get("initial_sample")]))]:
        dropped = [] if file["filtered"] is None else [f"{file['filtered']:,} left out by `where`"]
        dropped += [f"{file['skipped']:,} skipped"] * bool(file["skipped"])
        yield f"Read {file['rows']:,} rows from {file['file']}{role}" + (
            f" ({', '.join(dropped)})." if dropped else "."
        )
    if files:
        groups = f" and {report['groups']:,} groups" if report.get("groups") else ""
        columns = "".join(f"; {name} is column '{label}'" for name, label in report["columns"].items() if name != label)
        yield (
            f"Using {report['rows']:,} rows in {report['snapshots']:,} "
            f"snapshot{'s' * (report['snapshots'] > 1)}{groups}{columns}."
        )


def _spectrum(summary: Record, kind: str = "") -> Lines:
    if singular := summary["singular_values"]:
        shown = ", ".join(map(cell, singular if len(singular) <= 8 else [*singular[:4], "...", singular[-1]]))
        condition = f" (condition number {summary['condition_number']:.3g})" if summary["condition_number"] else ""
        yield f"Singular values of the {kind}Jacobian: {shown}{condition}. The Gramian's eigenvalues are their squares."
        yield (
            f"Left free: {'; '.join(summary['free_directions'])}."
            if summary["free_directions"]
            else "No direction is left free."
        )
    if summary["error_bound"] is not None:
        yield f"Residual-to-error bound: within about {summary['error_bound']:.2g} of an exact match."


def _profiles(summary: Record) -> Lines:
    if summary.get("profiles"):
        rows = ((name, _interval(profile["interval"])) for name, profile in summary["profiles"].items())
        yield _table(["parameter", "95% profile interval"], rows)


def _fit(summary: Record) -> Lines:
    yield from _data(summary["data"])
    yield (
        f"{summary['status'].capitalize()} after {summary['iterations']:,} iterations of {summary['method']} "
        f"({summary['sensitivity']}, {summary['particles']:,} particles, {summary['particle_solves']:,} solves); "
        f"loss {cell(summary['loss'], 3)}."
    )
    if summary["message"]:
        yield summary["message"]
    parameters = summary["parameters"]
    if "bias1_0" in parameters and "weight1_0_0" in parameters:
        yield f"The network's {len(parameters):,} weights are in the run and in --json."
    else:
        resampled = any(p["interval"] != p.get("sandwich", p)["interval"] for p in parameters.values())
        label = "95% interval" + " (bootstrap)" * resampled
        yield _table(
            ["parameter", "estimate", "standard error", label, "sampling error", "truth"],
            (
                (
                    name,
                    cell(p["estimate"], 6),
                    p["se"] and cell(p["se"], 2),
                    _interval(p["interval"]),
                    None if summary["correlation"] else p["sampling_error"] and cell(p["sampling_error"], 1),
                    p["truth"],
                )
                for name, p in parameters.items()
            ),
        )
        yield from _correlations(summary)
        yield from _optima(summary)
    yield from _profiles(summary)
    if summary["parameter_error"] is not None:
        yield f"Distance from the truth: {summary['parameter_error']:.2g}."
    if test := summary["fit_test"]:
        chance = f"= {test['p_value']:.2g}" if test["p_value"] > 1e-12 else "< 1e-12"
        yield f"Test of fit: {test['statistic']:.4g} where {test['expected']:.3g} is expected (p {chance})."
    origin = "data" if summary["correlation"] else "true model"
    for name, distances in summary["wasserstein"].items():
        if known := [distance for distance in distances if distance is not None]:
            shown = (
                ", ".join(cell(d, 2) for d in distances)
                if len(distances) <= 8
                else f"{min(known):.3g} to {max(known):.3g}"
            )
            yield f"Wasserstein distance of {name} from the {origin}, by snapshot: {shown}."
    yield from _spectrum(summary, "weighted " * bool(summary["correlation"]))
    if summary["step_condition"] is not None:
        yield f"Step-size condition: {summary['step_condition']:.2g} (the best rate needs more than 0.5)."
    if solver := summary["solver"]:
        step = f"tolerance {solver['tolerance']:g}" if solver["tolerance"] else f"dt {solver['dt']:g}"
        yield f"Solver: {solver['method']}, {step}. Targets: {summary['targets']['method']}."
    yield f"Run: {summary['run']}"


def _correlations(summary: Record) -> Lines:
    names, matrix = list(summary["parameters"]), summary["correlation"] or []
    pairs = [
        (matrix[i][j], names[j], names[i]) for i in range(len(matrix)) for j in range(i) if matrix[i][j] is not None
    ]
    if pairs:
        strongest = sorted(pairs, key=lambda pair: -abs(pair[0]))[:3]
        yield ("Strongest correlations: " + ", ".join(f"{a} and {b} {value:+.2f}" for value, a, b in strongest) + ".")


def _optima(summary: Record) -> Lines:
    if summary["optima"]:
        names = list(summary["parameters"])
        rows = ((o["starts"], o["loss"], o["status"], *o["parameters"].values()) for o in summary["optima"])
        yield "Distinct optima, on a small common ensemble:"
        yield _table(["starts", "loss", "status", *names], rows)
    for failure in summary["failed_starts"] or []:
        start = ", ".join(f"{name} = {cell(value)}" for name, value in failure["start"].items())
        yield f"Failed from {start}: {failure['message'].partition('. ')[0]}."


def _identification(summary: Record) -> Lines:
    yield from _data(summary["data"])
    names = list(summary["parameters"]) if len(summary["parameters"]) <= 8 else []
    if names:
        yield ("At " + ", ".join(f"{name} = {value:.6g}" for name, value in summary["parameters"].items()) + ":")
    rows = zip(summary["rows"], summary["moments"], summary["jacobian"])
    yield _table(["moment", "value", *(f"d/d {name}" for name in names)], ((a, cell(b, 6), *c) for a, b, c in rows))
    yield from _spectrum(summary)
    if summary["error_per_residual"]:
        yield f"An error of e in the moments can move the parameters by up to {summary['error_per_residual']:.3g} e."
    yield from _profiles(summary)
    if "run" in summary:
        yield f"Run: {summary['run']}"


def _validation(summary: Record) -> Lines:
    yield (
        f"The {summary['estimator']} estimator with {summary['sensitivity']} sensitivities, {summary['trials']:,} "
        "trials at each size."
    )
    if summary["passed"] is None:
        yield f"{summary['status'].capitalize()}. {summary.get('message', '')}"
    else:
        columns = (summary[key] for key in ("particles", "std", "bias_z", "jacobian_error"))
        yield _table(
            ["particles", "gradient's spread", "largest bias / standard error", "Jacobian's error"], zip(*columns)
        )
        yield (
            f"Slopes against N: gradient {cell(summary['std_slope'], 3)}, Jacobian "
            f"{cell(summary['jacobian_slope'], 3)}."
        )
        yield (
            f"Largest bias: {summary['max_bias_z']:.2f} standard errors; chance allows "
            f"{summary['bias_threshold']:.2f}. Reference: {summary['reference']}."
        )
        if summary["horizon_noise"]:
            header = ["horizon", "gradient's spread", "size of the Jacobian", "Jacobian's error"]
            yield _table(header, (list(row.values()) for row in summary["horizon_noise"]))
        yield "Passed." if summary["passed"] else f"Failed: {'; '.join(summary['reasons'])}."
    yield f"Run: {summary['run']}"


def _sweep(summary: Record) -> Lines:
    rows = summary["rows"]
    estimates = [key for key in (rows[0] if rows else []) if key.endswith(".estimate")][:6]
    keys = list(
        dict.fromkeys(
            ["fit", *summary["varied"], "fit.seed", "status", "loss", "parameter_error", *estimates, "warnings"]
        )
    )
    if rows:
        yield _table([key.removesuffix(".estimate") for key in keys], ([row[key] for key in keys] for row in rows))
    yield (
        f"{summary['status'].capitalize()}: {len(rows):,} of {summary['fits']:,} fits done, {summary['failed']:,} "
        "failed."
    )
    yield f"Run: {summary['run']}" + " (the table is in table.csv and run.h5)" * (summary["status"] == "finished")


def _runs(summary: Record) -> Lines:
    keys = ["run", "kind", "status", "iterations", "loss"]
    rows = [[run[key] for key in keys] for run in summary["runs"]]
    yield _table(keys, rows[::-1]) if rows else f"There are no runs in {summary['folder']}."


def _models(summary: Record) -> Lines:
    rows = ((m["name"], ", ".join(m["states"]), ", ".join(m["parameters"]), m["summary"]) for m in summary["models"])
    yield _table(["builtin", "states", "parameters", "what it is"], rows)
    yield f"Examples for `charsens new NAME --from EXAMPLE`: {', '.join(summary['examples'])}."
