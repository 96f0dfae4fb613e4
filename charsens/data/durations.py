"""Times as people and instruments write them: 0:30:00, 30 min, 1h30 and day 3."""

import datetime
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from charsens.arrays import Array
from charsens.data.cells import as_number, is_number, name_and_unit, narrow, plain
from charsens.data.dates import as_date, since_origin
from charsens.data.precision import as_typed
from charsens.data.table import Column, Table
from charsens.errors import InputError

# pandas' own parser is not used: it refuses 1h30, and reads "1,5 h" as 15 hours.
_UNITS = {
    word: seconds
    for seconds, words in {
        1e-9: "ns nsec nanosecond nanoseconds",
        1e-6: "μs us μsec usec microsecond microseconds",
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "m min mins minute minutes",
        3600.0: "h hr hrs hour hours hpi hpf",
        86_400.0: "d day days dpi dpf",
        604_800.0: "w wk wks week weeks",
    }.items()
    for word in words.split()
}
TIME_NAMES = (
    "time",
    "t",
    "hours",
    "hour",
    "minutes",
    "min",
    "seconds",
    "days",
    "day",
    "h",
    "weeks",
    "week",
)
# Units of no fixed length.
_UNEVEN = re.compile(r"(month|year|yr|frame|cycle|tick|step|sample|generation)s?")
# A clock that goes back is taken to wrap if that makes a step of at most so many usual ones.
_WRAPS_AFTER, _WRAPPING_STEP = {86_400: "24 hours", 43_200: "12 hours", 3600: "an hour"}, 1.5
_NEXT_SMALLER = {3600.0: 60.0, 60.0: 1.0}
_CLOCK = re.compile(
    r"(?:(\d{1,9})(?:\.| days?,? ))?(\d{1,9}):([0-5]?\d)(?::([0-5]?\d(?:[.,]\d+)?))?", re.ASCII
)
_PART = re.compile(r" ?([0-9.,]++) ?([a-zμ]*+)\.?")
_NAMED_FIRST = re.compile(r"(day|week|hour) ?([0-9.,]+)")
# As in t=30, T0, "time 2 h", and R's X0.5.
_PREFIX = re.compile(r"(time|t|x)[ =_]*(?=[-\d])")
# What the last field of a time such as 1:30 counts, by the header's unit.
_TWO_FIELDS = {
    "h:mm": 60.0,
    "hh:mm": 60.0,
    "h:min": 60.0,
    "m:ss": 1.0,
    "mm:ss": 1.0,
    "min:s": 1.0,
    "min:sec": 1.0,
}


def unit_seconds(word: str) -> float | None:
    return _UNITS.get(plain(word).strip("()[]. "))


def duration(cell: Any, decimal: str = ".", header_unit: str = "") -> tuple[float, float] | None:
    """Its seconds, and those of the unit that it was written in.

    None if it is no duration, or is a bare number.
    """
    if isinstance(cell, datetime.time):
        cell = (
            datetime.datetime.combine(datetime.date.min, cell.replace(tzinfo=None))
            - datetime.datetime.min
        )
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(cell) / pd.Timedelta(seconds=1), 0.0
    if not isinstance(cell, str):
        return None
    text = " ".join(narrow(cell).lower().replace("µ", "μ").split())
    sign, text = -1 if text.startswith("-") else 1, text.removeprefix("-")
    if clock := _CLOCK.fullmatch(text):
        days, first, second, third = (
            float((part or "0").replace(",", ".")) for part in clock.groups()
        )
        if clock[4]:
            return sign * (86_400 * days + 3600 * first + 60 * second + third), 0.0
        unit = None if clock[1] else _TWO_FIELDS.get(header_unit.strip("()[] "))
        return (sign * unit * (60 * first + second), 0.0) if unit else None
    parts = list(
        _parts(_NAMED_FIRST.sub(r"\2\1", text) if _NAMED_FIRST.fullmatch(text) else text, decimal)
    )
    units = [unit for _, unit in parts]
    if not parts or not all(units) or units != sorted(set(units), reverse=True):
        return None
    return sign * sum(count * unit for count, unit in parts), units[0] if len(parts) == 1 else 0.0


def _parts(text: str, decimal: str) -> Iterator[tuple[float, float]]:
    """Each count with its unit's seconds, which are 0 where the text makes no sense."""
    position, unit = 0, 0.0
    while part := _PART.match(text, position):
        # Times are not written with thousands separators, except in the one form that is left in
        # doubt.
        digits = (
            part[1]
            if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", part[1])
            else re.sub("[.,]", decimal, part[1])
        )
        count = as_number(digits, decimal) if is_number(digits) else None
        unit = (
            _UNITS.get(part[2], 0.0)
            if part[2]
            else _NEXT_SMALLER.get(unit, 0.0) * (len(part[1]) == 2)
        )
        yield (0.0, 0.0) if count is None else (count, unit)
        position = part.end()
    if position < len(text):
        yield 0.0, 0.0


def is_time(text: str) -> bool:
    return is_number(text) or duration(text, header_unit="h:mm") is not None


def time_in_header(name: str) -> str | None:
    """As a cell of a column of times would have it."""
    text = " ".join(name_and_unit(name)) if unit_seconds(name_and_unit(name)[1]) else plain(name)
    text = (text[found.end() :] if (found := _PREFIX.match(text)) else text).replace("_", " ")
    return text if is_time(text) else None


def stated_unit(column: Column) -> str:
    """That of a column of times: in brackets or a row of units, or else in its name, as in minutes
    or time_h.
    """
    *before, last = re.findall("[a-zμ]+", plain(column.name)) or [""]
    # A column that is called "frame" may well hold the model's own unit.
    uneven = _UNEVEN.fullmatch(last) and (before or last.startswith(("month", "year")))
    named = uneven or (last in _UNITS and (before or len(last) > 1))
    return column.unit.partition(" ")[0] or (last if named else "")


def unknown_unit(table: Table, index: int) -> str:
    """What a column of bare times has in place of a unit that can be converted, if anything."""
    unit = stated_unit(table.columns[index])
    bare = np.isfinite(table.numbers(index, strict=False)).any() if unit else False
    return unit if bare and not unit_seconds(unit) and ":" not in unit else ""


def refuse_wrapped_clock(table: Table, index: int, in_order: bool) -> None:
    """A clock that goes from 23:00:00 to 0:00:00. Unless the rows are `in_order`, each time counts
    where it first stands, as those of the next individual begin again.
    """
    if table.holds_numbers(index):
        return
    codes, distinct = table.distinct(index)
    unit = table.columns[index].unit
    clocks = [
        duration(cell, table.decimal, unit) if ":" in str(cell) else None for cell in distinct
    ]
    seconds = np.array([*(own[0] if own else np.nan for own in clocks), np.nan])
    rows = (
        np.arange(len(codes)) if in_order else pd.Series(codes).drop_duplicates().index.to_numpy()
    )
    rows = rows[np.isfinite(seconds[codes[rows]])]
    steps = np.diff(times := seconds[codes[rows]])
    back, longest = np.flatnonzero(steps < 0), steps.max(initial=0)
    for period, name in _WRAPS_AFTER.items() if len(back) else ():
        wrapped = steps[back] + period
        if (
            np.ptp(times) < period
            and (wrapped <= _WRAPPING_STEP * longest).all()
            and len(back) < len(steps) / 3
        ):
            before, after = (str(table.cell(index, row)).strip() for row in rows[back[0] :][:2])
            raise InputError(
                f"{table.place(rows[back[0] + 1])}: the time goes back from {before} to {after}, "
                f"as a clock does that wraps after {name}. Give the time since the start, as in "
                "25:00:00. If the rows are only out of order, sort them."
            )


def read_times(
    table: Table, index: int, time_unit: str | None, strict: bool = True, origin: Any = None
) -> Array:
    """In `time_unit`. Bare numbers are converted too if their column states its unit."""
    column, wanted = table.columns[index], _UNITS.get(time_unit or "")
    stated, bare = unit_seconds(unit := stated_unit(column)), table.numbers(index, strict=False)
    if wanted and _UNEVEN.fullmatch(unit):
        raise InputError(
            f"{table.source}: the times are in {unit}, and those have no fixed length. Remove "
            "data.time_unit and keep that unit, or convert them in [data.derive]."
        )
    bare = as_typed(bare)
    times = bare * stated / wanted if stated and wanted and stated != wanted else bare
    if not (typed := np.isinf(bare)).any():
        return times
    codes, distinct = table.distinct(index, among=typed)
    rows, dates = np.flatnonzero(typed), list(map(as_date, distinct))
    found = [duration(cell, table.decimal, column.unit) for cell in distinct]
    if any(dates) and (origin or strict):
        place = table.place(int(rows[np.array(list(map(bool, dates)))[codes].argmax()]))
        start = since_origin(f"{place}: the time is a date", origin, time_unit)[0]
        found = [((d - start).total_seconds(), 0.0) if d else own for d, own in zip(dates, found)]
    for code in (code for code, value in enumerate(found) if value is None and strict):
        table.refuse_cell(index, int(rows[(codes == code).argmax()]), _advice(distinct[code]))
    if not any(found):
        return times
    first = int(rows[np.array([value is not None for value in found])[codes].argmax()])
    place = f"{table.place(first)}: the time {str(table.cell(index, first)).strip()!r:.40}"
    if not wanted:
        raise InputError(
            f'{place} has a unit. Say which the model uses, with data.time_unit = "s", "min", "h" '
            'or "d".'
        )
    unsure = np.isfinite(bare) & (bare != 0)
    if unsure.any() and not stated and any(value and value[1] != wanted for value in found):
        row = int(unsure.argmax())
        raise InputError(
            f"{place} has a unit, and {bare[row]:g} in {table.place(row).rpartition(', ')[2]} has "
            "none. Give each its unit, or name the bare ones' in the header, as in \"time "
            f'({time_unit})".'
        )
    times = times.copy()
    times[typed] = np.array([value[0] / wanted if value else np.inf for value in found])[codes]
    return times


def _advice(cell: Any) -> str:
    if isinstance(cell, str) and duration(cell, header_unit="h:mm"):
        return (
            'It may be hours or minutes: add the seconds, or head the column "time (h:mm)" or '
            '"time (mm:ss)".'
        )
    if re.match(r"\s*\d+[-/.]\d+[-/.]\d+", str(cell)):
        return "Write a date as 2002-01-31 12:00:00, or give the time since the start."
    return ""
