"""Reads a spec's [tables], once for as long as their files stay as they are."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from charsens.data.grids.from_rows import read_rows_as_grid
from charsens.data.grids.grid import Grid, check_size
from charsens.data.grids.interpolation import DEGREES, interpolate
from charsens.data.grids.netcdf import is_netcdf, read_netcdf
from charsens.data.grids.series import as_frames, joined
from charsens.errors import ChangedInput, InputError
from charsens.expressions.splines import Spline
from charsens.results.data import TableReport
from charsens.results.warnings import Code, notice
from charsens.spec import schema
from charsens.spec.folders import matching

_OF_ROWS = {"columns", "where", "sheet", "decimal", "derive"}


class ReadTable(NamedTuple):
    spline: Spline
    report: TableReport


# Those of the last spec. One study builds its problem many times.
_latest: dict[object, ReadTable] = {}
_reading = threading.Lock()


def read_tables(document: schema.Document) -> dict[str, ReadTable]:
    sections = document.tables
    with _reading:
        files = {name: _files(name, section) for name, section in sections.items()}
        keys = {name: _identity(name, document, files[name]) for name in sections}
        for stale in _latest.keys() - keys.values():
            del _latest[stale]
        for name in (name for name in sections if keys[name] not in _latest):
            _latest[keys[name]] = _read(name, sections[name], files[name], document.data)
        found = {name: _latest[keys[name]] for name in sections}
    for name, section in sections.items():
        if section.fingerprint not in (None, found[name].report.fingerprint):
            raise ChangedInput(
                f"tables.{name}: the numbers in {section.file} have changed since the run began. "
                f"Restore them; or start a new fit, without tables.{name}.fingerprint."
            )
    return found


def _files(name: str, section: schema.Table) -> list[Path]:
    if not (files := matching(section.file)):
        raise InputError(
            f"tables.{name}.file: there is no file {section.file}. Paths in a spec are relative to "
            "the spec; --data names another folder."
        )
    return files


def _identity(name: str, document: schema.Document, files: Sequence[Path]) -> object:
    stamps = (
        (file, (own := file.stat()).st_size, own.st_ctime_ns, own.st_mtime_ns) for file in files
    )
    section = repr(document.tables[name].model_dump(exclude={"fingerprint"}))
    return name, section, document.data.time_unit, document.data.time_origin, *stamps


def _read(name: str, section: schema.Table, files: Sequence[Path], data: schema.Data) -> ReadTable:
    key, value, axes, grids = f"tables.{name}", section.value or name, section.axes, list[Grid]()
    for file in files:
        grids.append(
            _grid(file, key, section, axes[: -1 if section.interval else None], value, data)
        )
        check_size(section.file, [len(files), *grids[0].shape][len(files) == 1 :], grids[0].single)
    if section.interval:
        grids = as_frames(grids, key, axes[-1], len(axes) - 1, section.interval)
    grid = joined(grids, section.file)
    interpolations, outside = (
        own * (len(axes) // len(own)) for own in (section.interpolation, section.outside)
    )
    degrees = [DEGREES[own] for own in interpolations]
    spline, fingerprint, missing = interpolate(grid, key, degrees, outside, section.missing)
    reports = [own.report for own in grid.coordinates]
    doubts = [notice(Code.SUSPECT_DATA, *own) for own in grid.doubts] or None
    report = TableReport(
        section.file, len(files), grid.unit or None, reports, missing, fingerprint, doubts
    )
    return ReadTable(spline, report)


def _grid(
    file: Path, key: str, section: schema.Table, axes: Sequence[str], value: str, data: schema.Data
) -> Grid:
    if not is_netcdf(file):
        return read_rows_as_grid(file, key, section, axes, value, data)
    for other in sorted(_OF_ROWS & section.model_fields_set):
        raise InputError(f"{key}.{other} is for a table of rows, and {file} is NetCDF. Remove it.")
    return read_netcdf(file, key, axes, value, data)
