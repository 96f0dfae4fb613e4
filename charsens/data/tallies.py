"""Lines that stand for many individuals: counts, weights, densities, classes and summaries.

All become rows with weights, whose sum is the number of individuals that they are worth.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.data.cells import plain
from charsens.data.dataset import Form, Snapshot
from charsens.data.rows import Rows
from charsens.data.table import Table
from charsens.errors import InputError
from charsens.results.warnings import Code, Notice, notice
from charsens.spec.schema import Data, Summary

_OPEN = re.compile(r"[-+−]?(inf|infinity|∞)")
# Edges that differ by this share of the narrower class beside them are one, typed twice.
_SAME_EDGE = 1e-3
# The three-point Gauss–Hermite rule, which has the first five moments of a normal law.
_NODES, _SHARES = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
_MOST_COUNT = 2.0**53
_MOST_BIAS = 0.5  # in standard errors; a 95% interval then still covers 92%


def form_of(data: Data) -> Form:
    forms = {Form.WEIGHTED: data.weight, Form.DENSITY: data.density, Form.SUMMARY: data.summary}
    return next((form for form, given in forms.items() if given), Form.ROWS)


def columns_of(data: Data) -> dict[str, str]:
    """The columns that these keys name, each with its key."""
    named = {getattr(data, key): f"data.{key}" for key in ("count", "weight", "density")}
    named |= {end: f"data.bins.{name}" for name, ends in data.bins.items() for end in ends}
    for name, own in data.summary.items():
        named |= dict.fromkeys((own.mean, own.sd, own.sem, own.n), f"data.summary.{name}")
    return {column: key for column, key in named.items() if isinstance(column, str)}


@dataclass(frozen=True)
class Classes:
    """Each line's class of one observable."""

    table: Table
    low: Array
    high: Array


@dataclass
class Tally:
    """Of the lines of one table."""

    weights: Array | None = None
    classes: dict[str, Classes] = field(default_factory=dict)


def first_values(rows: Rows, data: Data) -> dict[str, Array]:
    """For each observable that has no column of its own: NaN in the lines that lack it."""
    table = rows.table
    found = {name: table.numbers(_column(rows, own.mean)) for name, own in data.summary.items()}
    for name, ends in data.bins.items():
        filled = [table.filled(_column(rows, end)) for end in ends]
        found[name] = np.where(filled[0] | filled[1], 0.0, np.nan)
    return found


def read_tally(rows: Rows, data: Data) -> Tally:
    classes = {name: _classes(rows, *ends) for name, ends in data.bins.items()}
    if not (name := data.count or data.weight or data.density):
        return Tally(None, classes)
    return Tally(_amounts(rows.table, _column(rows, name), whole=bool(data.count)), classes)


def refuse_unplaced(rows: Rows, data: Data, lines: Array) -> None:
    """A single individual may be skipped, but a histogram without one of its lines is another."""
    if (data.count or data.density) and lines.any():
        raise InputError(
            f"{rows.table.place(int(lines.argmax()))}: its time, a condition or its group is "
            "empty, and the line is a part of a histogram. Fill that in, or drop the line with "
            "data.where."
        )


def few_counted(snapshots: Sequence[Snapshot], empty: int) -> Notice | None:
    """Sizes are fitted by their logarithms, which for S tubes of N individuals in all errs by about
    S/(2√N) standard errors. An `empty` snapshot has no logarithm, and is left out.
    """
    tubes = sum(1 if own.groups is None else len(np.unique(own.groups)) for own in snapshots)
    total = sum(own.size for own in snapshots)
    if empty:
        cause = f"Counts of 0 were left out ({empty:,} of {empty + len(snapshots):,} snapshots)"
    elif tubes / (2 * np.sqrt(total)) > _MOST_BIAS:
        cause = f"The {tubes:,} tubes hold only {total / tubes:.2g} individuals on average"
    else:
        return None
    remedy = "Add up replicates or neighbouring times into fewer, larger counts."
    return notice(Code.SELECTED, f"{cause}, so model.size and its rates are biased.", remedy)


def few_weighted(snapshots: Sequence[Snapshot]) -> list[Notice]:
    """A weighted mean is a ratio, and that of n rows errs by up to c/n of their spread, where c is
    the weights' coefficient of variation. Over S snapshots of N rows in all that is up to c S/√N
    standard errors, and is taken to be half of that.
    """
    weights = [own.weights for own in snapshots if own.weights is not None and own.weights.size]
    total = sum(map(len, weights))
    alike = weights if total > len(weights) else [np.concatenate(weights)]
    squares = sum(np.square(own / own.mean() - 1).sum() for own in alike)
    variation = np.sqrt(squares / max(total - len(alike), 1))
    if variation * len(weights) / (2 * np.sqrt(total)) <= _MOST_BIAS:
        return []
    cause = (
        f"Weights count only within a snapshot, and the {len(weights):,} snapshots hold only "
        f"{total / len(weights):.2g} rows on average. So the estimates may be biased."
    )
    return [notice(Code.SELECTED, cause, "Round the times, to make fewer and larger snapshots.")]


def _column(rows: Rows, name: str) -> int:
    data = rows.reading.source
    assert isinstance(data, Data)
    return rows.column(name, f"Correct {columns_of(data)[name]}.")


def _refuse(table: Table, index: int, wrong: Array, cause: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        shown = str(table.cell(index, row)).strip() if table.filled(index)[row] else "the cell"
        raise InputError(
            f"{table.place(row)}, column {table.columns[index].name!r}: {shown:.40} {cause}"
        )


def _amounts(table: Table, index: int, whole: bool, among: Array | bool = True) -> Array:
    values = table.numbers(index)
    _refuse(
        table, index, np.isnan(values) & among, "is empty. Fill it in, with 0 if there is none."
    )
    _refuse(table, index, values < 0, "is negative. Correct it, or drop the line with data.where.")
    if whole:
        _refuse(table, index, values > _MOST_COUNT, "is too large to be a count. Correct it.")
        advice = "For shares or other units, use data.density; for weights, data.weight."
        _refuse(table, index, np.abs(values - values.round()) > 1e-6, f"is not whole. {advice}")
    return values.round() if whole else values


def _classes(rows: Rows, *ends: str) -> Classes:
    """An end that is empty or infinite is open."""
    table, found = rows.table, []
    for end, infinite in zip(ends, (-np.inf, np.inf)):
        values = table.numbers(index := _column(rows, end), strict=False)
        for row in np.flatnonzero(np.isinf(values)).tolist():
            if not _OPEN.fullmatch(plain(str(table.cell(index, row)))):
                table.refuse_cell(index, row, "Give the class's edge, or inf for an open one.")
        found.append(np.where(np.isfinite(values), values, infinite))
    _refuse(table, index, found[0] >= found[1], f"is not above {ends[0]!r}. Correct the class.")
    return Classes(table, *found)


def common_edges(name: str, tables: Sequence[Classes]) -> list[float]:
    """Of all the classes. A gap between two is a class in which nothing was counted."""
    pairs = np.vstack([np.column_stack([own.low, own.high]) for own in tables])
    pairs = np.unique(pairs[np.isfinite(pairs).any(axis=1)], axis=0)
    edges = list(pairs[0])
    for low, high in pairs[1:]:
        widths = [own for own in (high - low, edges[-1] - edges[-2]) if own < np.inf]
        slack = _SAME_EDGE * min(widths, default=0.0)
        if np.allclose([low, high], edges[-2:], rtol=0, atol=slack):
            continue
        if low < edges[-1] - slack:
            own = next(t for t in tables if ((t.low == low) & (t.high == high)).any())
            row = int(((own.low == low) & (own.high == high)).argmax())
            raise InputError(
                f"{own.table.place(row)}: the class from {low:g} to {high:g} overlaps that from "
                f"{edges[-2]:g} to {edges[-1]:g}. All snapshots must share one set of classes. If "
                "they are narrow, give their middles as values in place of data.bins."
            )
        edges += [low, high] if low > edges[-1] + slack else [high]
    if not 2 < len(edges) <= limits.CLASSES + 1:
        raise InputError(
            f"data.bins.{name} has {len(edges) - 1:,} classes. Give from 2 to {limits.CLASSES:,}; "
            "for narrower ones, give their middles as values in place of data.bins."
        )
    return [float(edge) for edge in edges]


def class_numbers(own: Classes, edges: Sequence[float]) -> Array:
    """From 0."""
    with np.errstate(invalid="ignore"):
        middles = (own.low + own.high) / 2
    return np.asarray(np.searchsorted(edges[1:-1], middles))


def summary_rows(rows: Rows, data: Data) -> tuple[Array, dict[str, Array], Array]:
    """Rows that have each line's mean and standard deviation: their lines, values and weights.

    Observables that share their n are taken to be of the same individuals.
    """
    parts = []
    for n in dict.fromkeys(own.n for own in data.summary.values()):
        alike = {name: own for name, own in data.summary.items() if own.n == n}
        means = {name: rows.table.numbers(_column(rows, own.mean)) for name, own in alike.items()}
        given = np.any([~np.isnan(own) for own in means.values()], axis=0)
        counts = np.full(len(rows.table), n) if isinstance(n, int) else None
        if counts is None:
            counts = _amounts(rows.table, _column(rows, str(n)), True, given)
        values = {name: np.full((len(counts), len(_NODES)), np.nan) for name in data.summary}
        for name, own in alike.items():
            spread = _spread(rows, own, counts, ~np.isnan(means[name]))
            values[name] = means[name][:, None] + spread[:, None] * _NODES
        lines = np.flatnonzero(given)
        weights = np.outer(counts[lines], _SHARES).ravel()
        parts.append(
            (lines.repeat(len(_NODES)), weights, *(v[lines].ravel() for v in values.values()))
        )
    lines, weights, *columns = map(np.concatenate, zip(*parts))
    return lines, dict(zip(data.summary, columns)), weights


def _spread(rows: Rows, summary: Summary, counts: Array, given: Array) -> Array:
    """About the sample's own mean. A printed one has n − 1 in its denominator."""
    index = _column(rows, str(summary.sd or summary.sem))
    printed = np.nan_to_num(_amounts(rows.table, index, False, given & (counts > 1)))
    with np.errstate(all="ignore"):
        return np.asarray(printed * np.sqrt((counts - 1) / (counts if summary.sd else 1)))


def with_effective_weights(snapshot: Snapshot) -> Snapshot:
    """Weights of measured individuals, scaled so that they sum to Kish's (Σ w)²/Σ w²."""
    assert snapshot.weights is not None
    weights = snapshot.weights / snapshot.weights.max()
    return replace(snapshot, weights=weights * weights.sum() / (weights @ weights))
