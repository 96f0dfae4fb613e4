"""Turns a table with a column for each time, or for each well or animal, into one with a row for each measurement."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from charsens.data.cells import plain
from charsens.data.durations import is_time, time_in_header
from charsens.data.summary_rows import is_summary
from charsens.data.table import Column, Table, check_rows
from charsens.errors import InputError, listed

WELL = "well"
# What plate readers record beside the wells.
_NO_WELL = re.compile(r"(t ?[°º]|temp(erature)?\b|cycle\b|kinetic read\b|unnamed: |index$).*|")


def lengthened(table: Table, value: str, time: str, well: str, kept: Collection[str], named: Collection[str]) -> Table:
    """`kept` names the columns that describe a row, and `named` the labels that the spec's filter knows of."""
    own = {index for name in kept if name not in (value, time) and (index := table.find(name)) is not None}
    clock = table.find(time)
    others = [index for index in range(len(table.columns)) if index not in own and index != clock]
    times = {index: text for index in others if (text := time_in_header(table.columns[index].name))}
    # Some plate readers write "Time [s]" in the corner, above the names of the wells.
    if clock is not None and not (times and not any(is_time(str(cell)) for cell in table.distinct(clock)[1][:50])):
        wells = _wells(table, others, named, well)
        aside = [table.columns[index].name for index in others if index not in wells and table.columns[index].name]
        names = [table.columns[index].name for index in wells]
        if len(set(names)) < len(names):
            names = [f"{name} ({place})" for place, name in enumerate(names, 1)]
        note = f"a column for each of {len(wells)} wells" + f", but not {listed(aside)}" * bool(aside)
        return _stacked(table, [clock, *own], wells, value, Column(well), names).noting(note)
    if len(times) < 2:
        table.lacks(
            f"data.wide needs a column {time!r}, or else times as the columns' names",
            'Name the column of times with data.time = "...".',
        )
    described, unit = [i for i in range(len(table.columns)) if i not in times], ""
    if clock is not None:
        codes, labels = table.labels(clock)
        table = table.where(np.array([*(not _NO_WELL.fullmatch(plain(label)) for label in labels), True])[codes])
        columns, unit = list(table.columns), table.columns[clock].unit
        table = replace(table, columns=[*columns[:clock], Column(well), *columns[clock + 1 :]])
    aside = [table.columns[index].name for index in others if index not in times and table.columns[index].name]
    note = f"a column for each time: {listed(times.values(), 8)}" + f"; not {listed(aside)}" * bool(aside)
    return _stacked(table, described, list(times), value, Column(time, unit=unit), list(times.values())).noting(note)


def _wells(table: Table, others: Sequence[int], named: Collection[str], well: str) -> list[int]:
    names = {index: table.columns[index].name for index in others}
    names = {i: name for i, name in names.items() if not _NO_WELL.fullmatch(plain(name))}
    shapes = {index: re.sub(r"^[a-z]{0,2}(?=#)", "", re.sub(r"\d+", "#", plain(name))) for index, name in names.items()}
    if not shapes:
        table.lacks("there is no column beside the times", "Remove data.wide.")
    usual, count = Counter(shapes.values()).most_common(1)[0]
    numbered = count >= max(3, 0.6 * len(shapes))
    odd = [i for i in names if shapes[i] != usual] if numbered else []
    summaries = [i for i, name in names.items() if is_summary(name) and (i in odd or plain(name) not in ("max", "min"))]
    for index in (index for index in odd if index not in summaries and names[index] not in named):
        raise InputError(
            f"{table.source}: column {names[index]!r} is named unlike the others, and may be no well. Leave it out "
            f"with data.where = \"{well} != '{names[index]}'\", or name it as they are."
        )
    return [index for index in names if index not in summaries]


def _stacked(
    table: Table, repeated: Sequence[int], stacked: Sequence[int], value: str, key: Column, keys: Sequence[str]
) -> Table:
    """Empty cells only pad columns of unequal length, so they make no rows."""
    check_rows(table.source, len(table) * len(stacked))
    rows = [np.flatnonzero(table.filled(index)) for index in stacked]
    numeric = all(map(table.holds_numbers, stacked))
    values = [table.cells[index].to_numpy(float if numeric else object)[part] for index, part in zip(stacked, rows)]
    cells = table.cells.iloc[np.concatenate(rows), list(repeated)].set_axis(range(len(repeated)), axis=1)
    codes, distinct = pd.factorize(np.array(keys, object))
    table = replace(table, columns=[table.columns[index] for index in repeated], cells=cells)
    table = table.with_column(key, pd.Categorical.from_codes(np.repeat(codes, list(map(len, rows))), distinct))
    return table.with_column(Column(value), np.concatenate(values))
