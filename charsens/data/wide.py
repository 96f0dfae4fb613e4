"""Turns a table with a column for each time, or for each well or animal, into one with a row for
each measurement.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from charsens.data.cells import plain
from charsens.data.durations import is_time, refuse_wrapped_clock, time_in_header
from charsens.data.summary_rows import is_summary
from charsens.data.table import Column, Table, check_rows
from charsens.errors import InputError, listed

WELL = "well"
KIND = "kind"  # the word that several wells' names share, as Area1 and Area2 do
# Tells apart wells that share a name.
POSITION = "well's position"
# What plate readers record beside the wells.
_NO_WELL = re.compile(
    r"(t ?[°º]|(temp(erature)?|cycle|kinetic read|time|date|elapsed|c?o2)\b|unnamed: ).*"
    r"|index|hours?|minutes?|seconds?|days?|"
)
_TIME_WORD = re.compile(r"\b(time|elapsed|(day|hour|minute|week)s?)\b")
# As in Mean(cell1): what is measured, and of which individual.
_MEASURE_OF = re.compile(r"([^\W\d]+)\((.+)\)")
# A plate's row or a single initial before a number, as in B7.
_ROW = re.compile(r"(?<![^\W\d])([a-z]|a[a-f])(?=[ _-]?\d)", re.IGNORECASE)
_STATISTIC = re.compile(r"[ _(](mean|average|sd|sem|std|stdev|err|cv|n)\b")


def lengthened(
    table: Table, value: str, time: str, well: str, kept: Collection[str], named: Collection[str]
) -> Table:
    """`kept` names the columns that describe a row, and `named` the labels that the spec's filter
    knows of.
    """
    own = {
        index
        for name in kept
        if name not in (value, time) and (index := table.find(name)) is not None
    }
    table.refuse_second_table()
    clock = table.find(time)
    names = _names(table, {*own, clock})
    times = {index: text for index, name in names.items() if (text := time_in_header(name))}
    # Some plate readers write "Time [s]" in the corner, above the names of the wells.
    if clock is not None and not (
        times and not any(is_time(str(cell)) for cell in table.distinct(clock)[1][:50])
    ):
        wells = _wells(table, names, named, well)
        refuse_wrapped_clock(table, clock, in_order=True)
        keys = {Column(well): list(wells.values()), Column(POSITION): list(map(str, wells))}
        kinds = _kinds(table, wells)
        if KIND in kept and table.find(KIND) is None:
            keys[Column(KIND)] = kinds
        else:
            _refuse_mixed(table, wells, kinds, well, named)
        note = f"a column for each of {len(wells)} wells{_aside(names, wells)}"
        return _stacked(table, [clock, *own], list(wells), value, keys).noting(note)
    if len(set(times.values())) < 2:
        table.lacks(
            f"data.wide needs a column {time!r}, or else times as the columns' names",
            'Name the column of times with data.time = "...".',
        )
    for name in (
        n
        for i, n in names.items()
        if i not in times and table.holds_numbers(i) and _TIME_WORD.search(plain(n))
    ):
        raise InputError(
            f"{table.source}: both the header and column {name!r} may hold the times. Set "
            f'data.time = "{name}" for the column, or rename it.'
        )
    unnamed = [index for index in times if not table.columns[index].name]
    if unnamed and len(set(Counter(times.values()).values())) > 1:
        raise InputError(
            f"{table.source}: column {unnamed[0] + 1} has values but no time. Head it with its "
            "time."
        )
    described, unit = [i for i in range(len(table.columns)) if i not in times], ""
    for index in described:
        _refuse_second_header(table, index)
    if clock is not None:
        codes, labels = table.labels(clock)
        table = table.where(
            np.array([*(not _NO_WELL.fullmatch(plain(label)) for label in labels), True])[codes]
        )
        columns, unit = list(table.columns), table.columns[clock].unit
        table = replace(table, columns=[*columns[:clock], Column(well), *columns[clock + 1 :]])
    note = (
        f"a column for each time: {listed(dict.fromkeys(times.values()), 8)}{_aside(names, times)}"
    )
    return _stacked(
        table, described, list(times), value, {Column(time, unit=unit): list(times.values())}
    ).noting(note)


def _names(table: Table, others: Collection[int | None]) -> dict[int, str]:
    """One name over several replicates stands above the first, as a merged cell leaves it."""
    names: dict[int, str] = {}
    for index, column in enumerate(table.columns):
        if index not in others and (column.name or table.filled(index).any()):
            names[index] = column.name or names.get(index - 1, "")
    return names


def _aside(names: Mapping[int, str], used: Collection[int]) -> str:
    left = listed(
        dict.fromkeys(
            name or f"column {index + 1}" for index, name in names.items() if index not in used
        ),
        8,
    )
    return f", but not {left}" if left else ""


def _refuse_second_header(table: Table, index: int) -> None:
    codes, distinct = table.distinct(index)
    for code in (
        code
        for code, cell in enumerate(distinct)
        if plain(cell) == plain(table.columns[index].name) != ""
    ):
        raise InputError(
            f"{table.place(int((codes == code).argmax()))} repeats the header, so a second table "
            "begins there. Save each in a file or a sheet of its own."
        )


def _wells(
    table: Table, names: Mapping[int, str], named: Collection[str], well: str
) -> dict[int, str]:
    wells = {index: name for index, name in names.items() if not _NO_WELL.fullmatch(plain(name))}
    if not all(map(_MEASURE_OF.fullmatch, wells.values())):
        wells = {
            index: name
            for index, name in wells.items()
            if not (_STATISTIC.search(plain(name)) or (is_summary(name) and plain(name) != "max"))
        }
    if not wells:
        table.lacks(
            "no column beside the times holds single values",
            "Give means and their errors in data.summary, or in data.moments if there is no n.",
        )
    kinds = Counter(wells.values())
    if len(kinds) > 1 and max(kinds.values()) > 1 and not set(kinds) & set(named):
        raise InputError(
            f"{table.source}: the columns are replicates of {listed(map(repr, kinds), 6)}, which "
            f"would be pooled. Choose with data.where = \"{well} == '{next(iter(kinds))}'\", or "
            "give each column a name of its own."
        )
    return wells


def _kinds(table: Table, wells: Mapping[int, str]) -> list[str]:
    """Each name without its number, its plate's row or its individual, after any name above it."""
    kinds = []
    for index, name in wells.items():
        name = found[1] if (found := _MEASURE_OF.fullmatch(name)) else name
        words = re.sub(r"[\d\s_.#-]+", " ", _ROW.sub("", f"{table.columns[index].above} {name}"))
        kinds.append(words.strip())
    return kinds


def _refuse_mixed(
    table: Table, wells: Mapping[int, str], kinds: Sequence[str], well: str, named: Collection[str]
) -> None:
    """Names that all differ, such as animals', are of one kind. Those that `where` names are left
    to it.
    """
    judged = {name: kind for name, kind in zip(wells.values(), kinds) if name not in named}
    spelt = {plain(kind): kind for kind in judged.values()}
    counts = Counter(map(plain, judged.values()))
    if len(series := [spelt[kind] for kind, count in counts.items() if count > 1]) > 1:
        firsts = (next(name for name in judged if judged[name] == kind) for kind in series)
        raise InputError(
            f"{table.source}: the columns are of several kinds, such as "
            f"{listed(map(repr, firsts), 6)}, which would be pooled. Choose with data.where = "
            f"\"{KIND} == '{series[0]}'\", or make {KIND} a condition."
        )
    for usual, count in counts.most_common(1):
        for name in (name for name, kind in judged.items() if plain(kind) != usual):
            if count >= max(3, 0.6 * len(set(wells.values()))):
                raise InputError(
                    f"{table.source}: column {name!r} is named unlike the others, and may be no "
                    f"well. Leave it out with data.where = \"{well} != '{name}'\", or name it as "
                    "they are."
                )


def _stacked(
    table: Table,
    repeated: Sequence[int],
    stacked: Sequence[int],
    value: str,
    keys: Mapping[Column, Sequence[str]],
) -> Table:
    """`keys` gives new columns, with a cell for each stacked one.

    Empty cells only pad, so they make no rows.
    """
    check_rows(table.source, len(table) * len(stacked))
    rows = [np.flatnonzero(table.filled(index)) for index in stacked]
    numeric = all(map(table.holds_numbers, stacked))
    values = [
        table.cells[index].to_numpy(float if numeric else object)[part]
        for index, part in zip(stacked, rows)
    ]
    cells = table.cells.iloc[np.concatenate(rows), list(repeated)].set_axis(
        range(len(repeated)), axis=1
    )
    table = replace(table, columns=[table.columns[index] for index in repeated], cells=cells)
    for column, labels in keys.items():
        codes, distinct = pd.factorize(np.array(labels, object))
        table = table.with_column(
            replace(column, of_header=True),
            pd.Categorical.from_codes(np.repeat(codes, list(map(len, rows))), distinct),
        )
    return table.with_column(Column(value), np.concatenate(values))
