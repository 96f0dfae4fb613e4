"""The tables that a spec's snapshots come from, and what the spec or a sample sheet says of
each.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from charsens.data.cells import as_label
from charsens.data.durations import read_times
from charsens.data.files import read_table
from charsens.data.labels import Conditions
from charsens.data.reading import Reading
from charsens.data.table import Column, Request, Table
from charsens.errors import InputError
from charsens.spec.schema import Data


@dataclass(frozen=True)
class Origin:
    content: Any  # a path, or a table in memory
    sheet: str | int | None = None
    # The time and conditions that all its rows share.
    keys: dict[str, float] = field(default_factory=dict)
    group: str | None = None
    # Those of its row that a formula reads.
    cells: dict[str, tuple[Column, Any]] = field(default_factory=dict)
    place: str = ""  # of that row


def find_origins(
    data: Data, conditions: Conditions, reading: Reading, content: Any
) -> list[Origin]:
    if data.samples:
        return _from_sheet(data, conditions, reading)
    return [
        Origin(
            Path(str(s.file)),
            s.sheet,
            {
                "time": s.time,
                **{name: conditions.of_value(name, value) for name, value in s.conditions.items()},
            },
            None if s.group is None else as_label(s.group),
        )
        for s in data.snapshots
    ] or [Origin(Path(str(data.file)) if content is None else content)]


def _from_sheet(data: Data, conditions: Conditions, reading: Reading) -> list[Origin]:
    """What the sheet has no column for is looked for in the files."""
    path = Path(str(data.samples))
    names = {"time": data.time, **{name: name for name in conditions.names}}
    names = {key: reading.renamed.get(name, name) for key, name in names.items()}
    wanted = ["file", "sheet", *names.values(), *reading.labels, *reading.inputs]
    table = read_table(
        path,
        Request(
            wanted,
            decimal=data.decimal,
            labels=["file", "sheet", *(reading.request().labels or ())],
        ),
    )
    files = _texts(
        table,
        table.column(
            "file", "A sample sheet has a row for each file, with its name in that column."
        ),
    )
    if not files:
        raise InputError(f"{table.source}: the sample sheet lists no files. Add a row for each.")
    keys = {}
    for key, name in names.items():
        if (index := table.find(name)) is not None:
            keys[key] = (
                read_times(table, index, data.time_unit, origin=data.time_origin)
                if key == "time"
                else conditions.of_column(key, table, index)
            )
            _refuse_gaps(table, index, np.isnan(keys[key]))
    group, sheet = (None if name is None else table.find(name) for name in (data.group, "sheet"))
    groups = None if group is None else _texts(table, group)
    sheets = [None] * len(files) if sheet is None else _texts(table, sheet, gaps=True)
    read = {
        name: index
        for name in reading.inputs
        if (index := table.find(reading.renamed.get(name, name))) is not None
    }
    numbers = {name: table.numbers(index, strict=False) for name, index in read.items()}
    numbers |= {
        name: keys["time"] for name, index in read.items() if index == table.find(names["time"])
    }
    origins, listed = [], set()
    for row, (name, part) in enumerate(zip(files, sheets)):
        file = located(path.parent, name)
        if not os.path.isfile(file):
            raise InputError(
                f"{table.place(row)}: there is no file {file}. Names in a sample sheet are "
                "relative to it."
            )
        if (file, part) in listed:
            raise InputError(
                f"{table.place(row)} lists {name} again, so its rows would count twice. Correct "
                "that."
            )
        listed.add((file, part))
        cells = {
            key: (
                table.columns[index],
                as_label(table.cell(index, row))
                if key in reading.compared or np.isinf(numbers[key][row])
                else numbers[key][row],
            )
            for key, index in read.items()
        }
        own = {key: float(values[row]) for key, values in keys.items()}
        origins.append(
            Origin(
                file, part or None, own, groups[row] if groups else None, cells, table.place(row)
            )
        )
    return origins


def _texts(table: Table, index: int, gaps: bool = False) -> list[Any]:
    codes, labels = table.labels(index)
    _refuse_gaps(table, index, (codes < 0) & (not gaps))
    return [labels[code] if code >= 0 else None for code in codes]


def _refuse_gaps(table: Table, index: int, empty: np.ndarray) -> None:
    if empty.any():
        name = table.columns[index].name
        raise InputError(
            f"{table.place(int(empty.argmax()))} has no {name}. Fill it in, or remove the row."
        )


def located(folder: Path, name: str) -> Path:
    """A sheet may have been typed on Windows."""
    spellings = [
        Path(os.path.abspath(folder / text))
        for text in (name, name.replace("\\", "/"))
        if "\0" not in text
    ]
    return next(
        (path for path in spellings if os.path.isfile(path)), spellings[0] if spellings else folder
    )
