"""A grid from a table that has a row for each point, in any order."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from charsens.arrays import Array
from charsens.data.cells import name_and_unit
from charsens.data.durations import read_times
from charsens.data.grids.grid import Coordinate, Grid, check_size
from charsens.data.reading import read_rows
from charsens.data.rows import Rows
from charsens.data.suspicions import check_values
from charsens.data.table import Table
from charsens.errors import InputError, listed
from charsens.spec import schema

# Masked points may have been left out of a file. With under this share, the points are scattered.
_LEAST_FILLED = 0.2
# Coordinates this close, as a share of their range, were meant to be one.
_SAME = 1e-9
_TIME = re.compile(r"t|.*(time|date).*|(day|hour|minute|second|week)s?|min")


def read_rows_as_grid(
    path: Path, key: str, section: schema.Table, axes: Sequence[str], value: str, data: schema.Data
) -> Grid:
    rows = read_rows(section, key, [*axes, value], path)
    indices = [rows.column(name, f"Correct {key}.axes.") for name in axes]
    index = rows.column(value, f'Say which holds the values, with {key}.value = "...".')
    table, values = rows.table, _values(rows, index)
    check_values(rows, {value: index}, {value: values})
    columns = [_along(table, own, data) for own in indices]
    for own, column in zip(indices, columns):
        if (lost := np.isnan(column) & ~np.isnan(values)).any():
            raise InputError(
                f"{table.place(int(lost.argmax()))} has a value but no "
                f"{table.columns[own].name}. Fill it in, or remove the row."
            )
    placed = np.all([~np.isnan(column) for column in columns], axis=0)
    table, values = table.where(placed), values[placed]
    levels, places = zip(*(levels_of(column[placed]) for column in columns))
    shape = [len(own) for own in levels]
    if not fills_a_grid(len(values), shape):
        counts = listed(f"{count:,} values of {name}" for count, name in zip(shape, axes))
        raise InputError(
            f"{table.source}: these points are not a grid: {len(values):,} rows have {counts}. "
            "Interpolate them onto a rectangular grid first, or correct "
            f"{key}.axes."
        )
    check_size(table.source, shape, False)
    _check_once_each(table, np.ravel_multi_index(places, shape), values, key)

    def write(grid: Array) -> None:
        grid[...] = np.nan
        grid[places] = values

    units = [table.columns[own].unit for own in (*indices, index)]
    coordinates = [Coordinate(*own) for own in zip(axes, levels, units)]
    doubts = [
        (own.message.removesuffix(f" {own.remedy}"), own.remedy) for own in rows.report.doubts or []
    ]
    return Grid(table.source, coordinates, write, unit=units[-1], doubts=doubts)


def levels_of(column: Array) -> tuple[Array, Array]:
    """The distinct coordinates, and which of them each row has."""
    distinct, places = np.unique(column, return_inverse=True)
    new = np.append(True, np.diff(distinct) > _SAME * np.ptp(distinct))
    return distinct[new], (new.cumsum() - 1)[places]


def fills_a_grid(points: int, shape: Sequence[int]) -> bool:
    lines = len(shape) == 1 or points > max(shape) or points == math.prod(shape)
    return lines and points >= _LEAST_FILLED * math.prod(shape)


def _values(rows: Rows, index: int) -> Array:
    """OpenPIV marks what it masked in a column of its own."""
    values, table = rows.table.numbers(index), rows.table
    names = [name_and_unit(column.name)[0] for column in table.columns]
    if names[:4] == list("xyuv") and "mask" in names:
        return np.where(np.nan_to_num(table.numbers(names.index("mask"))) != 0, np.nan, values)
    return values


def _along(table: Table, index: int, data: schema.Data) -> Array:
    """Only a time is converted: in "x (m)" the unit is no minute."""
    if _TIME.fullmatch(name_and_unit(table.columns[index].name)[0]):
        return read_times(table, index, data.time_unit, origin=data.time_origin)
    return table.numbers(index)


def _check_once_each(table: Table, places: Array, values: Array, key: str) -> None:
    order = np.argsort(places, kind="stable")
    rising = np.nan_to_num(values[order], nan=np.inf)
    if (twice := (np.diff(places[order]) == 0) & (rising[1:] != rising[:-1])).any():
        first, second = (table.place(row) for row in order[twice.argmax() :][:2])
        raise InputError(
            f"{first} and {second.rpartition(', ')[2]} give one point two values, so they are not "
            f"a grid. Add the column in which they differ to {key}.axes, or set {key}.where."
        )
