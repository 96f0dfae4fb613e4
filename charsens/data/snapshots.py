"""From a spec's [data] to arrays."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.data import tallies
from charsens.data.cells import plain
from charsens.data.curves import as_curves
from charsens.data.dataset import Dataset, Form
from charsens.data.durations import unit_seconds
from charsens.data.labels import Conditions
from charsens.data.origins import Origin, find_origins
from charsens.data.parts import Part, read_part
from charsens.data.reading import Reading
from charsens.data.sorting import sorted_dataset
from charsens.data.table import Table
from charsens.errors import InputError, listed, suggest
from charsens.models.classes import class_marks
from charsens.results.data import DataReport, FileReport
from charsens.results.warnings import Code, notice
from charsens.spec.schema import Data


@dataclass(frozen=True)
class Lines:
    """The usable rows of one table in their own order, as written and as read."""

    table: Table
    origin: Origin
    measured: dict[str, Array]
    keys: list[Array]  # the time, then the conditions


def read_snapshots(
    data: Data,
    conditions: Conditions,
    observables: Sequence[str],
    needed: Sequence[str],
    content: Any = None,
    others: Collection[str] = (),
    gated: bool = False,
    sized: bool = False,
    lines: list[Lines] | None = None,
    counted: Collection[str] = (),
) -> Dataset:
    """Reads the `needed` observables, or all that the files have if none is named.

    `others` are the model's names for what is not measured. It is `gated` if it has a gate, and
    `sized` if the snapshots' sizes are data. Each table's rows are added to any `lines`. The
    `counted` observables must be counts.
    """
    if data.wide and data.wide not in observables:
        raise InputError(
            f"data.wide = {data.wide!r} is not a state or an observable. "
            f"{suggest(data.wide, observables)}"
        )
    labels = list(dict.fromkeys([*filter(None, [data.group]), *conditions.sure]))
    keys = [data.time, *conditions.names]
    wanted = [*keys, *labels, *observables, *tallies.columns_of(data)]
    reading = Reading(data, "data", wanted, labels, keys, others, () if gated else observables)
    reading.keeps_text = lines is not None
    origins, parts, reports = find_origins(data, conditions, reading, content), [], []
    groups: dict[tuple[str | None, str], int] = {}
    for origin in origins:
        rows = reading.rows(
            origin.content, origin.sheet, origin.cells, timed="time" not in origin.keys
        )
        # A filter on the sample sheet's own columns is meant to drop whole files.
        if len(rows.table) or not rows.shared:
            rows.refuse_if_empty()
            parts.append(read_part(rows, origin, conditions, observables, needed, groups, counted))
            if lines is not None:
                lines.append(Lines(rows.table, origin, dict(parts[-1].measured), parts[-1].keys))
        reports.append(parts[-1].report if len(rows.table) else rows.final_report())
    reading.finish()
    if not parts:
        raise InputError(f"data.where = {data.where!r} keeps no file of {data.samples}. Loosen it.")
    columns = {name: label for part in parts for name, label in part.columns.items()}
    for name in (
        name
        for name in (*needed, *reading.renamed)
        if name not in columns and name in (needed or observables)
    ):
        cause = (
            f"neither this file nor another has a column {reading.renamed.get(name, name)!r} for "
            f"{name}"
        )
        rows.table.lacks(cause, "Name it in data.columns.")
    if len({unit_seconds(part.time_unit) for part in parts} - {None}) > 1 and not data.time_unit:
        units = listed(dict.fromkeys(part.time_unit for part in parts if part.time_unit))
        raise InputError(
            f"data: the files give their times in {units}. Set data.time_unit to the model's unit."
        )
    reports[0] = _with_doubts_of_units(reports[0], parts)
    report = DataReport(
        reports,
        columns,
        similar_groups=_similar([label for plate, label in groups if not plate]),
        form=_described(data),
        unused_columns=list(dict.fromkeys(name for part in parts for name in part.unused)) or None,
    )
    edges = {name: _with_class_marks(name, parts) for name in data.bins if name in columns}
    found = sorted_dataset(
        data,
        parts,
        [name for name in observables if name in columns],
        report,
        [label for _, label in groups],
    )
    found = replace(found, edges=edges, time_unit=parts[0].time_unit)
    listed_snapshots, found = len(found.times), _tallied(found, data, gated)
    if sized and (
        doubt := tallies.few_counted(found.snapshots, listed_snapshots - len(found.times))
    ):
        found = found.with_remarks([], [doubt])
    values, named = conditions.settled(found.conditions)
    similar = [
        *(report.similar_groups or []),
        *(label for own in named.values() for label in _similar(own) or []),
    ]
    report = replace(found.report, similar_groups=list(dict.fromkeys(similar)) or None)
    return replace(found, conditions=values, labels=named, report=report)


def _described(data: Data) -> str | None:
    """What the lines are, unless each is one measured individual."""
    if (form := tallies.form_of(data)) is not Form.ROWS:
        return str(form.value)
    return "counts" if data.count else "classes" if data.bins else None


def _with_class_marks(name: str, parts: Sequence[Part]) -> list[float]:
    """Gives each line the mark of its class, and returns the edges."""
    edges = tallies.common_edges(name, [part.tally.classes[name] for part in parts])
    for part in parts:
        numbers = tallies.class_numbers(part.tally.classes[name], edges)
        part.measured[name] += class_marks(edges)[numbers]
    return edges


def _tallied(found: Dataset, data: Data, gated: bool) -> Dataset:
    """With each row's weight in individuals, and without the rows and snapshots that have none."""
    if not found.is_tallied:
        return found
    found = as_curves(found, data.density, gated) if data.density else found
    kept = [own.taken(np.asarray(own.weights) > 0) for own in found.snapshots]
    if not (filled := np.array([own.values.size > 0 for own in kept])).any():
        raise InputError("data: every count or weight is 0. Check that column.")
    # Weights and curves count nobody, so there the lines are reported.
    sizes = [own.values.shape[1] if data.weight or data.density else own.size for own in kept]
    found = found.with_remarks([], tallies.few_weighted(kept)) if data.weight else found
    kept = [tallies.with_effective_weights(s) if data.weight and s.values.size else s for s in kept]
    report = replace(found.report, rows_per_snapshot=sizes)
    return replace(found, snapshots=kept, report=report).only(filled)


def _with_doubts_of_units(report: FileReport, parts: Sequence[Part]) -> FileReport:
    for name in dict.fromkeys(name for part in parts for name in part.units):
        files = {part.units[name]: part.report.file for part in parts if part.units.get(name)}
        if len(files) > 1:
            shown = listed((f"{unit} in {file}" for unit, file in files.items()), 3)
            found = notice(
                Code.SUSPECT_DATA,
                f"The files give {name} in different units, and it was not converted: {shown}.",
                f"Convert the files, or rescale {name} with a column of a sample sheet and "
                "[data.derive].",
            )
            report = replace(report, doubts=[*(report.doubts or []), found])
    return report


def _similar(labels: Sequence[str]) -> list[str] | None:
    spellings: dict[str, list[str]] = {}
    for label in labels:
        spellings.setdefault(plain(label).rstrip(".").replace(" ", ""), []).append(label)
    return [label for alike in spellings.values() if len(alike) > 1 for label in alike][
        :100
    ] or None
