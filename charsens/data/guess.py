"""Guesses the [data] table that would read a file, from its columns."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from charsens.arrays import Record
from charsens.data import histograms
from charsens.data.cells import is_number, name_and_unit
from charsens.data.durations import TIME_NAMES, duration, time_in_header
from charsens.data.table import Table
from charsens.errors import InputError
from charsens.expressions.parse import RESERVED
from charsens.results.survey import ColumnSurvey

GROUP_NAMES = (
    "id",
    "subject",
    "patient",
    "animal",
    "mouse",
    "rat",
    "donor",
    "well",
    "replicate",
    "rep",
    "batch",
)
# Columns of numbers that are seldom what a model predicts.
_NOT_MEASURED = re.compile(
    r"(fsc|ssc|fs|ss)\b.*|(time|event|index|row|amt|evid|mdv|cmt|dose|conc|width|unnamed)\b.*|#?"
)
_ID = re.compile(
    r"(?i)(^|[\W_])(u?id|idx|index|rownames?|no|nr|number|barcode|label|serial)[\W_]*$"
)
_CLASS = re.compile(r"(?i)cluster|leiden|louvain|type$|^sample|^condition|^treatment|^class$")
_OF_DATES = {"year", "yr", "month", "mon", "mo", "day", "of", "hour", "minute", "second", "date"}
_MOST_OBSERVED = 3
LEVELS = 12  # beside columns of many values, one with so few is a condition


class Choices(NamedTuple):
    """The columns that the user has named, in place of a guess."""

    time: str | None = None
    observe: Sequence[str] = ()
    every: bool = False  # whether a guess takes all that may be measurements, and not the first few


def _named(columns: Sequence[ColumnSurvey], names: Sequence[str]) -> ColumnSurvey | None:
    return next(
        (
            c
            for name in names
            for c in columns
            if name_and_unit(c.name)[0] == name and c.kind != "empty"
        ),
        None,
    )


def _likeness_to_time(column: ColumnSurvey) -> int:
    name = "" if time_in_header(column.name) else name_and_unit(column.name)[0]
    words = set(re.findall("[a-z]{2,}", name))
    signs = [
        name == "time",
        "time" in name or "elapsed" in name,
        column.kind == "durations",
        name in TIME_NAMES,
        words & set(TIME_NAMES),
    ]
    return next((len(signs) - rank for rank, sign in enumerate(signs) if sign), 0)


def _parts_of_dates(columns: Sequence[ColumnSurvey]) -> list[ColumnSurvey]:
    """Beside a month, a day is that of the month and no time since the start."""
    words = [(c, set(re.findall("[a-z]+", name_and_unit(c.name)[0]))) for c in columns]
    if not any(own & {"month", "mon", "mo"} and (c.high or 12) <= 12 for c, own in words):
        return [c for c, own in words if {"day", "month"} <= own or own == {"dom"}]
    return [c for c, own in words if own and own <= _OF_DATES]


def _counts_rows(table: Table, column: ColumnSurvey, index: int) -> bool:
    """Whether it is named like an id, or holds whole numbers that rise by one from row to row."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.name)
    values = table.numbers(index, strict=False)
    if (values[np.isfinite(values)] % 1).any():
        return False
    with np.errstate(invalid="ignore"):
        steps = np.diff(values)
    counting = len(steps) > 5 and ((steps == 1).mean() > 0.7 or (steps > 0).all())
    return bool(counting or _ID.search(name))


def _chosen(table: Table, columns: list[ColumnSurvey], name: str, flag: str) -> ColumnSurvey:
    column = columns[table.column(name, f"Correct {flag}.")]
    if column.kind not in ("numbers", "durations")[: 1 + (flag == "--time")]:
        raise InputError(f"{flag} {name}: that column holds {column.kind}. Name one of numbers.")
    return column


def guessed_table(
    data: Record, table: Table, columns: list[ColumnSurvey], chosen: Choices
) -> Record:
    dates = _parts_of_dates(columns)
    timed = [c for c in columns if c.kind in ("numbers", "durations") and c not in dates]
    time = None if table.unit == "event" else max(timed, key=_likeness_to_time, default=None)
    time = time if time and _likeness_to_time(time) else None
    time = _chosen(table, columns, chosen.time, "--time") if chosen.time else time
    observed = [_chosen(table, columns, name, "--observe") for name in chosen.observe]
    group = _named([column for column in columns if column.distinct > 1], GROUP_NAMES)
    headed = [text for column in columns if (text := time_in_header(column.name))]
    if headed == [str(number + 1) for number in range(len(headed))] and not is_number(
        columns[-1].name
    ):
        headed = []  # x1, x2, x3 are variables
    wells = [
        column
        for column in timed
        if re.fullmatch(r"([A-P]|W|[Ww]ell ?|[Mm]ouse ?|[Mm])?\d+", column.name)
    ]
    if (file := _named(columns, ["file"])) and file.distinct == len(table) and len(timed) < 6:
        data = {"samples": data.pop("file"), **data}
    elif len(headed) > 1 and not (time or observed):
        data["wide"] = "x"
        if longest := max((value[0] for text in headed if (value := duration(text))), default=0):
            data["time_unit"] = unit_for(longest)
    elif time and len(wells) > 2 and time.distinct == len(table) and not observed:
        data["wide"] = "x"
    elif not time:
        data["snapshots"] = [{"time": 1, "file": data.pop("file")}]
    if time and time.name != "time":
        data["time"] = time.name
    if time and time.kind == "durations":
        data["time_unit"] = unit_for(time.high or 0)
    if group and (group.distinct < len(table) or "wide" in data):
        data["group"] = group.name
    if "wide" in data or "samples" in data:
        return data | _limits({"x": [c for c in timed if c is not time]} if "wide" in data else {})
    others = [c for c in timed if c is not time and c is not group]
    keys, others = _tally(table, columns, others, observed, time)
    if "summary" in keys or "bins" in keys:
        return data | keys
    data |= keys
    measured = observed or (
        others if keys else _likely_measured(table, columns, others, chosen.every)
    )
    flags = [flag for name in ("mdv", "evid") if (flag := _named(timed, [name]))]
    if flags and _named(measured, ["dv"]):  # a pharmacometric table, whose other rows are doses
        data["where"] = f"`{flags[0].name}` == 0"
    names = _identifiers(
        [c.label or re.sub(r"(?<=\S) ?[(\[][^()]*[)\]]$", "", c.name) for c in measured]
    )
    if "columns" not in data:
        data["columns"] = {name: column.name for name, column in zip(names, measured)}
    return data | _limits({name: [column] for name, column in zip(names, measured)})


def _tally(
    table: Table,
    columns: list[ColumnSurvey],
    among: list[ColumnSurvey],
    observed: list[ColumnSurvey],
    time: ColumnSurvey | None,
) -> tuple[Record, list[ColumnSurvey]]:
    """The keys for lines that stand for many, and the columns that may still be measurements."""
    free = [columns.index(c) for c in among if c not in observed]
    if table.unit == "event":
        return {}, among
    if not observed and (found := histograms.summaries(table, free)):
        return {"summary": dict(zip(_identifiers(list(found)), found.values()))}, []
    if not observed and (ends := histograms.class_ends(table, free)):
        pairs = ([columns[index].name for index in own] for own in ends.values())
        bins = dict(zip(_identifiers(list(ends)), pairs))
        others = [index for index in free if not any(index in own for own in ends.values())]
        key = histograms.tally_key(table, others, on_grid=True)
        return {"bins": bins} | ({key[0]: columns[key[1]].name} if key else {}), []
    times = table.distinct(columns.index(time))[0] if time else np.zeros(len(table))
    for axis in observed or among:
        index = columns.index(axis)
        others = [own for own in free if own != index]
        values = table.numbers(index, strict=False)
        if histograms.lists_a_grid(values, times) and (
            key := histograms.tally_key(table, others, on_grid=True, named_only=True)
        ):
            return {key[0]: columns[key[1]].name}, [axis]
    return {}, among


def _likely_measured(
    table: Table, columns: list[ColumnSurvey], among: list[ColumnSurvey], every: bool
) -> list[ColumnSurvey]:
    varying = [c for c in among if c.kind == "numbers" and c.distinct > 1]
    if dependent := _named(varying, ["dv"]):
        return [dependent]
    values = [c for c in varying if not _counts_rows(table, c, columns.index(c))] or varying
    values = [c for c in values if not _NOT_MEASURED.fullmatch(name_and_unit(c.name)[0])] or values
    if every:
        return _coordinates(table, values)
    # A cytometer has many channels, and those with a label were stained.
    if table.unit == "event":
        return sorted(values, key=lambda c: not c.label)[:1]
    return values[:_MOST_OBSERVED]


def _coordinates(table: Table, columns: list[ColumnSurvey]) -> list[ColumnSurvey]:
    """Without a pulse's height and width, clusters, conditions, and what most rows lack."""
    most = max((c.distinct for c in columns), default=0)
    tests: list[Callable[[ColumnSurvey], object]] = [
        lambda c: table.unit != "event" or c.label,
        lambda c: table.unit != "event" or not c.name.endswith(("-H", "-W")),
        lambda c: not _CLASS.search(c.name),
        lambda c: c.distinct > LEVELS or most < 10 * LEVELS,
        lambda c: c.missing < len(table) / 2,
    ]
    for test in tests:
        columns = list(filter(test, columns)) or columns
    return columns


def _limits(observed: dict[str, list[ColumnSurvey]]) -> Record:
    censor = {}
    for name, columns in observed.items():
        lows = [c.below for c in columns if c.below is not None]
        highs = [high for c in columns if (high := c.high if c.saturated else c.above) is not None]
        if lows or highs:
            censor[name] = [max(lows, default=-np.inf), min(highs, default=np.inf)]
    return {"censor": censor} if censor else {}


def unit_for(seconds: float) -> str:
    return next(
        (
            unit
            for unit, least in (("d", 4 * 86_400), ("h", 7200), ("min", 120))
            if seconds >= least
        ),
        "s",
    )


def _identifiers(texts: Sequence[str]) -> list[str]:
    names: list[str] = []
    for text in texts:
        name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[:24] or "x"
        name = f"x_{name}" if name[0].isdigit() or name in (*RESERVED, "time") else name
        while name.lower() in map(str.lower, names):
            name += "2"
        names.append(name)
    return names
