"""Finds a spec's columns in one table, and reads its usable rows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from charsens.arrays import Array
from charsens.data import suspicions, tallies
from charsens.data.cytometry import describe_channels
from charsens.data.durations import stated_unit
from charsens.data.labels import Conditions
from charsens.data.origins import Origin
from charsens.data.rows import Rows
from charsens.data.tallies import Tally
from charsens.data.wide import POSITION, WELL
from charsens.errors import InputError, listed
from charsens.results.data import FileReport
from charsens.spec.schema import Data

UNLIMITED = (-np.inf, np.inf)


@dataclass
class Part:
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


def read_part(
    rows: Rows,
    origin: Origin,
    conditions: Conditions,
    observables: Sequence[str],
    needed: Sequence[str],
    groups: dict[tuple[str | None, str], int],
    counted: Collection[str],
) -> Part:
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
    return Part(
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
