"""From a spec's [data] to arrays."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from charsens import limits
from charsens.arrays import Array
from charsens.data import suspicions, tallies
from charsens.data.cells import plain
from charsens.data.curves import as_curves
from charsens.data.cytometry import describe_channels
from charsens.data.dataset import Dataset, Form, Snapshot, merged_levels
from charsens.data.durations import stated_unit, unit_seconds
from charsens.data.labels import Conditions
from charsens.data.origins import Origin, find_origins
from charsens.data.reading import Reading
from charsens.data.rows import Rows
from charsens.data.table import Table
from charsens.data.tallies import Tally
from charsens.data.wide import POSITION, WELL
from charsens.errors import InputError, listed, suggest
from charsens.models.classes import class_marks
from charsens.results.data import DataReport, FileReport
from charsens.results.warnings import Code, notice
from charsens.spec.schema import Data

UNLIMITED = (-np.inf, np.inf)


@dataclass
class _Part:
    """The usable rows of one table."""

    measured: dict[str, Array]
    keys: list[Array]  # the time, then the conditions
    groups: Array | None
    report: FileReport
    time_unit: str = ""  # as the table states it
    columns: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # of the observables and conditions
    tally: Tally = field(default_factory=Tally)
    unused: list[str] = field(default_factory=list)  # columns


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
            parts.append(_part(rows, origin, conditions, observables, needed, groups, counted))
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
    found = _sorted(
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


def _with_class_marks(name: str, parts: Sequence[_Part]) -> list[float]:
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


def _with_doubts_of_units(report: FileReport, parts: Sequence[_Part]) -> FileReport:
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


def _part(
    rows: Rows,
    origin: Origin,
    conditions: Conditions,
    observables: Sequence[str],
    needed: Sequence[str],
    groups: dict[tuple[str | None, str], int],
    counted: Collection[str],
) -> _Part:
    data, table = rows.reading.source, rows.table
    assert isinstance(data, Data)
    places = {
        key: _key_column(rows, data, origin, key)
        for key in ("time", *conditions.names)
        if key not in origin.keys
    }
    group = (
        rows.column(data.group, "Correct data.group.")
        if data.group and origin.group is None
        else None
    )
    roles = {
        index: f"the {key}"
        for key, index in (*places.items(), ("group", group))
        if index is not None
    }
    roles |= {
        rows.column(name, f"Correct {key}."): key for name, key in tallies.columns_of(data).items()
    }
    indirect = {name: " to ".join(ends) for name, ends in data.bins.items()}
    indirect |= {name: own.mean for name, own in data.summary.items()}
    direct = [] if data.summary else [name for name in observables if name not in indirect]
    columns = {
        n: i for n, i in rows.share_out(direct, roles).items() if n in (needed or observables)
    }
    indirect = {name: own for name, own in indirect.items() if name in (needed or observables)}
    absent = [name for name in needed or observables if name not in (*columns, *indirect)]
    alone = not (data.snapshots or data.samples)
    if not (columns or indirect) or (
        alone and (lost := [name for name in absent if needed or name in rows.renamed])
    ):
        absent = lost if columns or indirect else absent
        for name in (name for name in absent if name in rows.renamed):
            rows.column(name)
        table.lacks(
            f"there is no column for {listed(absent)}",
            f'Say which holds it, with data.columns = {{ {absent[0]} = "..." }}.',
        )
    suspicions.without_unobserved(rows, list(columns.values()))
    table = rows.table
    measured = {
        name: rows.measured(index, name, data.censor.get(name)) for name, index in columns.items()
    }
    for name in (name for name in columns if name in counted and not data.density):
        rows.check_counts(columns[name], name, measured[name])
    measured |= {n: own for n, own in tallies.first_values(rows, data).items() if n in indirect}
    keys = [
        np.full(len(table), float(origin.keys[key]))
        if key in origin.keys
        else rows.times(places[key])
        if key == "time"
        else conditions.of_column(key, table, places[key])
        for key in ("time", *conditions.names)
    ]
    usable = np.any([~np.isnan(values) for values in measured.values()], axis=0)
    if "time" in places and usable.any():
        suspicions.check_times(rows, places["time"], keys[0], usable)
    placed = np.all([~np.isnan(values) for values in keys], axis=0)
    members = _groups(rows, origin, group, groups)
    if members is not None:
        placed &= members >= 0
    tallies.refuse_unplaced(rows, data, usable & ~placed)
    usable &= placed
    if not usable.any():
        raise InputError(f"{table.source}: no row has a time and a measurement. Check its columns.")
    rows.skip_all_but(usable)
    if not usable.all():
        measured = {name: values[usable] for name, values in measured.items()}
        keys = [key[usable] for key in keys]
        members = None if members is None else members[usable]
    suspicions.check_values(rows, columns, {name: measured[name] for name in columns})
    unused = _unused(rows, {*roles, *columns.values()})
    suspicions.check_unused(rows, unused, measured, keys[0])
    tally = tallies.read_tally(rows, data)
    if data.summary:
        lines, measured, tally.weights = tallies.summary_rows(rows, data)
        keys, members = [key[lines] for key in keys], None if members is None else members[lines]
    ends = {index: data.censor.get(name, UNLIMITED) for name, index in columns.items()}
    report = replace(
        rows.final_report(),
        missing=sum(int(np.isnan(measured[name]).sum()) for name in columns),
        channels=describe_channels(rows.table, ends, data.compensate),
    )
    unit = stated_unit(table.columns[places["time"]]) if "time" in places else ""
    return _Part(
        measured,
        keys,
        members,
        report,
        unit,
        {name: table.columns[i].name for name, i in columns.items()} | indirect,
        {name: table.columns[i].unit for name, i in (places | columns).items() if name != "time"},
        tally,
        [table.columns[index].name for index in unused],
    )


def _unused(rows: Rows, used: Collection[int]) -> list[int]:
    """The file's own columns that neither the model, `where` nor `derive` reads."""
    read = {*used, *map(rows.find, rows.reading.inputs)}
    return [
        index
        for index, column in enumerate(rows.table.columns)
        if index not in read
        and column.name
        and not (column.inputs or column.of_header or column.replaced)
    ]


def _key_column(rows: Rows, data: Data, origin: Origin, key: str) -> int:
    if key != "time":
        return rows.column(key)
    # A cytometer's own Time channel is the order of its events, and seldom the time of the
    # experiment.
    if origin.place and rows.table.unit == "event" and "time" not in data.model_fields_set:
        raise InputError(
            f"{data.samples}: there is no column 'time'. Add one, or name it with data.time = "
            '"...".'
        )
    advice = 'Name the column of times with data.time = "...".'
    return rows.column(
        data.time, advice + " If the columns are the times, set data.wide." * (not data.wide)
    )


def _groups(
    rows: Rows, origin: Origin, column: int | None, known: dict[tuple[str | None, str], int]
) -> Array | None:
    """Each row's group, or -1.

    Unless the spec says otherwise, the wells of a wide table are groups.
    """
    data, plate = rows.reading.source, None
    assert isinstance(data, Data)
    if origin.group is not None:
        return np.full(len(rows.table), known.setdefault((None, origin.group), len(known)))
    if column is None and data.wide and data.group is None:
        found = (rows.table.find(name) for name in (POSITION, WELL))
        column = next((index for index in found if index is not None), None)
        plate = rows.table.source
    if column is None:
        return None
    codes, names = rows.table.labels(column, rows.reading.named)
    return np.array([*(known.setdefault((plate, name), len(known)) for name in names), -1])[codes]


def _joined(columns: Sequence[Array]) -> Array:
    return columns[0] if len(columns) == 1 else np.concatenate(columns)


def sort_rows(keys: Sequence[Array]) -> tuple[Array, Array]:
    """Each row's snapshot, and snapshots × keys in order. Takes time linear in the rows."""
    codes, table = None, np.zeros((1, 0))
    for column in keys:
        own, distinct = pd.factorize(column, size_hint=1024)
        codes, pairs = (
            (own, np.arange(len(distinct)))
            if codes is None
            else pd.factorize(codes * len(distinct) + own)
        )
        if len(pairs) > limits.INSTANTS:
            raise InputError(
                f"data: the times and conditions take over {limits.INSTANTS:,} distinct values, "
                "which is the limit. Check data.time and data.conditions, or round those columns."
            )
        table = np.column_stack(
            [table[pairs // len(distinct)], merged_levels(distinct)[pairs % len(distinct)]]
        )
    table, position = np.unique(table, axis=0, return_inverse=True)
    # NumPy sorts 16-bit numbers by radix.
    return position.ravel().astype(np.int16 if len(table) < 2**15 else np.int32)[codes], table


def _replicates(
    data: Data, parts: Sequence[_Part], snapshot: Array, labels: Sequence[str]
) -> tuple[Array | None, list[str]]:
    """Each row's group, from 0, and the groups' names.

    A sample sheet that has several files for every snapshot makes each file one.
    """
    sizes = [len(part.keys[0]) for part in parts]
    if all(part.groups is not None for part in parts):
        groups, codes = pd.factorize(
            _joined([part.groups for part in parts if part.groups is not None])
        )
        if groups.max() < 1 and (data.group or not data.wide):
            raise InputError(
                "data.group has a single value, so it cannot show how groups differ. Remove it."
            )
        return (groups, [labels[code] for code in codes]) if groups.max() else (None, [])
    if not data.samples or data.group is not None:
        return None, []
    holders = [np.unique(own) for own in np.split(snapshot, np.cumsum(sizes)[:-1])]
    for name in {name for part in parts for name in part.measured}:
        files = np.bincount(
            np.concatenate([own for own, part in zip(holders, parts) if name in part.measured])
        )
        if (files == 1).any():
            return None, []
    return np.repeat(np.arange(len(parts)), sizes), [Path(part.report.file).name for part in parts]


def _sorted(
    data: Data,
    parts: Sequence[_Part],
    observed: list[str],
    report: DataReport,
    labels: Sequence[str],
) -> Dataset:
    snapshot, table = sort_rows(
        [_joined(columns) for columns in zip(*(part.keys for part in parts))]
    )
    groups, names = _replicates(data, parts, snapshot, labels)
    columns = [
        _joined(
            [
                part.measured.pop(name)
                if name in part.measured
                else np.full(len(part.keys[0]), np.nan)
                for part in parts
            ]
        )
        for name in observed
    ]
    tallied = [part.tally.weights for part in parts if part.tally.weights is not None]
    weights, form = _joined(tallied) if tallied else None, tallies.form_of(data)
    for part in parts:
        part.keys = []  # frees them before the rows are copied
    counts = np.bincount(snapshot)
    snapshots = []
    for rows in np.split(np.argsort(snapshot, kind="stable"), np.cumsum(counts)[:-1]):
        values = np.empty((len(columns), len(rows)))
        for column, own in zip(columns, values):
            column.take(rows, out=own, mode="clip")  # the mode spares a buffer
        members, worth = (None if own is None else own[rows] for own in (groups, weights))
        snapshots.append(Snapshot(values, members, worth, form))
    count = None if groups is None else int(groups.max()) + 1
    report = replace(
        report,
        rows=len(snapshot),
        snapshots=len(table),
        rows_per_snapshot=counts.tolist(),
        groups=count,
    )
    return Dataset(table[:, 0].copy(), table[:, 1:], report, observed, snapshots, group_names=names)
