"""Describes the grids in a file, with no spec to go by."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from charsens.data.cells import name_and_unit
from charsens.data.grids import netcdf
from charsens.data.grids.from_rows import fills_a_grid, levels_of
from charsens.data.grids.grid import SLAB, Coordinate
from charsens.data.table import Table
from charsens.errors import InputError
from charsens.results.survey import ColumnSurvey, GridSurvey, Survey

_PLACES = ("x", "y", "z", "lon", "longitude", "lat", "latitude", "depth")
_NO_VALUES = ("chc", "flags", "mask")


def grids_in_rows(table: Table) -> list[GridSurvey]:
    """If two or more columns are named as places are, and the rows fill a grid along them."""
    names = [name_and_unit(column.name)[0] for column in table.columns]
    axes = [index for index, name in enumerate(names) if name in _PLACES]
    columns = [table.numbers(index, strict=False) for index in axes]
    if len(axes) < 2 or not np.isfinite(columns).all():
        return []
    for index in (index for index, name in enumerate(names) if name in ("t", "time")):
        if np.isfinite(times := table.numbers(index, strict=False)).all():
            axes, columns = [*axes, index], [*columns, times]
    levels, places = zip(*map(levels_of, columns))
    if not fills_a_grid(len(table), shape := list(map(len, levels))):
        return []
    if len(np.unique(np.ravel_multi_index(places, shape))) < len(table):
        return []
    reports = [
        Coordinate(table.columns[index].name.lstrip("# "), own, table.columns[index].unit).report
        for index, own in zip(axes, levels)
        if len(own) > 1
    ]
    return [
        GridSurvey(column.name, reports)
        for index, column in enumerate(table.columns)
        if index not in axes and names[index] not in _NO_VALUES and table.holds_numbers(index)
    ]


def survey_netcdf(path: Path) -> Survey:
    with netcdf.opened(path) as file:
        every = [own for own in file.variables.values() if netcdf.holds_numbers(own) and own.size]
        bounds = {netcdf.attribute(own, "bounds") for own in every}
        lines = {
            own.dimensions[0]: own for own in every if own.ndim == 1 and own.name in own.dimensions
        }
        fields = [own for own in every if own.ndim and own.name not in (*lines, *bounds)]
        if not fields:
            raise InputError(f"{path}: no variable holds values on a grid. Check the file.")
        grids = [
            GridSurvey(own.name, [_line(lines[name]).report for name in own.dimensions[::-1]])
            for own in fields
            if set(own.dimensions) <= set(lines)
        ]
        notes = [note for own in lines.values() for note in _dates(own)]
        columns, rows = list(map(_column, fields)), max(own.size for own in fields)
        return Survey(str(path), file.data_model, int(rows), notes, columns, None, {}, grids=grids)


def _line(variable: Any) -> Coordinate:
    values = np.sort(netcdf.numbers(variable[...]))
    return Coordinate(variable.name, values, netcdf.attribute(variable, "units"))


def _dates(variable: Any) -> Iterator[str]:
    try:
        first, last = netcdf.dates_of(variable, _line(variable).values[[0, -1]])
    except (ValueError, OverflowError):
        return
    yield f"{variable.name} runs from {first} to {last}, in the {first.calendar} calendar"


def _column(variable: Any) -> ColumnSurvey:
    step = max(1, SLAB * len(variable) // variable.size)
    missing, low, high = 0, np.nan, np.nan
    for first in range(0, len(variable), step):
        values = netcdf.numbers(variable[first : first + step])
        missing += int(np.isnan(values).sum())
        low, high = (
            np.fmin.reduce(values, None, initial=low),
            np.fmax.reduce(values, None, initial=high),
        )
    label, unit = (netcdf.attribute(variable, key) or None for key in ("long_name", "units"))
    return ColumnSurvey(variable.name, label, unit, "numbers", missing, 0, float(low), float(high))
