"""Describes a file with no spec to go by."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from charsens.arrays import Record
from charsens.data import summary_rows
from charsens.data.cells import as_label, beyond_limit, is_number
from charsens.data.durations import duration
from charsens.data.files import read_table
from charsens.data.formats.arrays import NO_HEADER
from charsens.data.grids.survey import grids_in_rows
from charsens.data.guess import GROUP_NAMES, Choices, guessed_table
from charsens.data.table import Request, Table
from charsens.errors import InputError
from charsens.results.survey import ColumnSurvey, Survey

_EXAMPLES = 4


def survey(
    path: Path,
    sheet: str | int | None = None,
    decimal: str | None = None,
    chosen: Choices | None = None,
) -> Survey:
    chosen = chosen or Choices()
    wanted = [*filter(None, [chosen.time]), *chosen.observe]
    request = Request(
        wanted if chosen.observe else (),
        sheet=sheet,
        decimal=decimal,
        labels=(*GROUP_NAMES, "file"),
    )
    table = read_table(path, request)
    data: Record = {"file": str(path)} | {
        k: v for k, v in {"sheet": sheet, "decimal": decimal}.items() if v
    }
    if _lacks_header(table):
        names = [f"x{number}" for number in range(1, len(table.columns) + 1)]
        table = read_table(path, replace(request, names=names)).noting(NO_HEADER)
    if NO_HEADER in table.notes:
        data["columns"] = [column.name for column in table.columns]
    if not len(table):
        raise InputError(
            f"{table.source}: there are no rows of data. Check that the file was saved whole."
        )
    table, spillover = summary_rows.without_footer(table), None
    for index, rows in summary_rows.suspects(table, range(len(table.columns)), ()):
        row = int(rows.argmax())
        table = table.noting(
            f"{table.place(row).rpartition(', ')[2]} looks like a summary "
            f"({table.cell(index, row)})"
        )
    with suppress(InputError):
        spillover = table.spillover() if table.spillover else None
    columns = [_column(table, index) for index in range(len(table.columns))]
    if spillover and not np.allclose(spillover.matrix, np.diag(np.diag(spillover.matrix))):
        data["compensate"] = True
    return Survey(
        table.source,
        table.form,
        len(table),
        list(table.notes),
        columns,
        spillover,
        guessed_table(data, table, columns, chosen),
        grids=grids_in_rows(table) or None,
    )


def _lacks_header(table: Table) -> bool:
    """Round numbers that rise are times. Any others are a first row of data."""
    names = [column.name for column in table.columns]
    if not all(map(is_number, names)) or table.unit not in ("line", "row"):
        return False
    values = [float(name.replace(",", ".")) for name in names if name.isascii()]
    rounded = all(float(f"{value:.4g}") == value for value in values)
    return not (len(set(values)) > 1 and values == sorted(values) and rounded)


def _column(table: Table, index: int) -> ColumnSurvey:
    column, values = table.columns[index], table.numbers(index, strict=False)
    unread = np.isinf(values)
    texts = table.distinct(index, among=unread)[1]
    seconds = [duration(cell, table.decimal, column.unit or "h:mm") for cell in texts[:10_000]]
    marks = [beyond_limit(str(cell), table.decimal) for cell in texts[:10_000]]
    numbers = values[np.isfinite(values)]
    found = ColumnSurvey(
        column.name,
        column.alias or None,
        column.unit or None,
        "numbers",
        int(np.isnan(values).sum()),
        0,
    )
    if column.answers_to(GROUP_NAMES) or (
        unread.sum() > len(numbers) and not (any(marks) or all(seconds))
    ):
        labels = [as_label(cell) for cell in table.distinct(index, among=table.filled(index))[1]]
        missing = int((~table.filled(index)).sum())
        return replace(
            found,
            kind="labels" if labels else "empty",
            missing=missing,
            distinct=len(labels),
            examples=labels[:_EXAMPLES],
        )
    if texts and all(seconds):
        found = replace(found, kind="durations")
        numbers = np.array([value[0] for value in seconds if value])
    found = replace(found, examples=list(map(as_label, texts[:_EXAMPLES])))
    if not len(numbers):
        return replace(found, kind="labels" if texts else "empty", distinct=len(texts))
    low, high = float(numbers.min()), float(numbers.max())
    below, above = ([mark[1] for mark in marks if mark and mark[0] == side] for side in (-1, 1))
    top = column.detector.off_scale.get(1) if column.detector else None
    return replace(
        found,
        distinct=len(np.unique(numbers)),
        low=low,
        high=high,
        below=float(np.nan_to_num(below, nan=low).max()) if below else None,
        above=float(np.nan_to_num(above, nan=high).min()) if above else None,
        setting=(column.detector and column.detector.setting) or None,
        saturated=float(top.mean()) if top is not None and top.sum() > 1 else None,
    )
