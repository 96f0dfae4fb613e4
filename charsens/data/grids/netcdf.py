"""NetCDF 3 and 4, by the CF conventions. The library unpacks values and masks the missing ones."""

import datetime
import math
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.data.dates import since_origin
from charsens.data.durations import unit_seconds
from charsens.data.files import NETCDF_ENDINGS
from charsens.data.grids.grid import SLAB, Coordinate, Grid
from charsens.data.precision import as_typed
from charsens.errors import InputError, import_extra, listed, suggest
from charsens.spec import schema

_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_EAST = re.compile(r"degrees?_?(east|e)", re.IGNORECASE)
_UNDECLARED_FILL = 9e19  # models write 1e20, 1e30 or 1e35 for land, and may not say so
_one_at_a_time = threading.RLock()  # the library is not safe for threads


def is_netcdf(path: Path) -> bool:
    with suppress(OSError, ValueError), path.open("rb") as stream:
        if stream.read(4) in _SIGNATURES:
            return True
    return path.suffix.lower() in NETCDF_ENDINGS


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    library = import_extra("netCDF4", "netcdf", "Reading NetCDF")
    try:
        # An absolute path, since the library would fetch anything that looks like an address.
        with _one_at_a_time, library.Dataset(path.absolute()) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if file.data_model.startswith("NETCDF3") and path.stat().st_size < sum(
                math.prod(own.shape) * own.dtype.itemsize for own in file.variables.values()
            ):
                raise OSError("it was cut short")  # and the library would read zeros
            yield file
    except (OSError, RuntimeError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: not a readable NetCDF file ({cause}). Check the path, or copy it again."
        ) from None


def attribute(variable: Any, name: str) -> str:
    return str(getattr(variable, name, "")).strip()


def holds_numbers(variable: Any) -> bool:
    return np.dtype(variable.dtype).kind in "fiu"


def numbers(values: Any, kind: Any = float) -> Array:
    found = np.ma.filled(np.ma.asarray(values).astype(kind, copy=False), np.nan)
    return np.where(np.abs(found) < _UNDECLARED_FILL, found, np.nan)


def read_netcdf(path: Path, key: str, axes: Sequence[str], value: str, data: schema.Data) -> Grid:
    with opened(path) as file:
        variable = _variable(file, path, value, f"Name it with {key}.value.")
        along = [_variable(file, path, name, f"Correct {key}.axes.") for name in axes]
        _check_dimensions(path, key, variable, along)
        doubts: list[tuple[str, str]] = []
        coordinates, orders = zip(*(_coordinate(path, own, data, doubts) for own in along))
        # An axis with one value may be a scalar, or a dimension that the variable does not have.
        places = [
            next((i for i, name in enumerate(variable.dimensions) if name in own.dimensions), None)
            for own in along
        ]
        single = variable.dtype.itemsize <= (4 if variable.dtype.kind == "f" else 2)
        unit = attribute(variable, "units")

    def write(grid: Array) -> None:
        with opened(path) as file:
            _copy(file.variables[value], places, orders, grid)

    return Grid(str(path), coordinates, write, single, unit, doubts)


def _variable(file: Any, path: Path, name: str, advice: str) -> Any:
    if name not in file.variables:
        raise InputError(
            f"{path}: there is no variable {name!r}. {suggest(name, file.variables)} {advice}"
        )
    if not holds_numbers(file.variables[name]):
        raise InputError(f"{path}: {name} holds no numbers. {advice}")
    return file.variables[name]


def _check_dimensions(path: Path, key: str, variable: Any, along: Sequence[Any]) -> None:
    shown = f"{variable.name}({', '.join(variable.dimensions)})"
    used = [name for own in along for name in own.dimensions]
    for own in along:
        if own.ndim > 1 or (own.size > 1 and used.count(own.dimensions[0]) > 1):
            raise InputError(
                f"{path}: {own.name} varies along {listed(own.dimensions)}, so the points are not "
                "a rectangular grid. Interpolate them onto one first."
            )
        if own.size != 1 and own.dimensions[0] not in variable.dimensions:
            raise InputError(f"{path}: {shown} does not vary with {own.name}. Correct {key}.axes.")
    if not set(used) & set(variable.dimensions):
        raise InputError(f"{path}: {shown} varies along none of {key}.axes. Correct those.")
    for name, size in zip(variable.dimensions, variable.shape):
        if size != 1 and name not in used:
            raise InputError(
                f"{path}: {shown} has {size:,} values along {name}. Add that to {key}.axes, and "
                "call the table with a number for it."
            )


def _coordinate(
    path: Path, variable: Any, data: schema.Data, doubts: list[tuple[str, str]]
) -> tuple[Coordinate, Array]:
    """Also which of the file's points each of its own is."""
    values, unit = np.ravel(numbers(variable[...])), attribute(variable, "units")
    if not len(values) or np.isnan(values).any():
        raise InputError(f"{path}: {variable.name} lacks some of its values. Correct the file.")
    place, longitude = f"{path}: {variable.name}", bool(_EAST.fullmatch(unit))
    if re.search(r"\ssince\s", unit, re.IGNORECASE):
        values, unit = _times(place, variable, values, data, doubts), str(data.time_unit)
    elif longitude:
        values = np.unwrap(as_typed(values), period=360)  # across the date line
    elif data.time_unit and unit != "m" and (seconds := unit_seconds(unit)):
        values, unit = values * (seconds / (unit_seconds(data.time_unit) or 1)), data.time_unit
    else:
        values = as_typed(values)
    order = np.argsort(values, kind="stable")
    if (twice := np.diff(values[order]) == 0).any():
        raise InputError(f"{place} is {values[order][twice.argmax()]:g} twice. Correct the file.")
    return Coordinate(variable.name, values[order], unit, longitude), order


def dates_of(variable: Any, values: Array) -> Any:
    import cftime

    calendar = attribute(variable, "calendar").lower() or "standard"
    return cftime.num2date(values, attribute(variable, "units"), calendar)


def _times(
    place: str, variable: Any, values: Array, data: schema.Data, doubts: list[tuple[str, str]]
) -> Array:
    """Counted in the file's own calendar."""
    unit = attribute(variable, "units")
    origin, seconds = since_origin(f"{place} is in {unit}", data.time_origin, data.time_unit)
    try:
        dates = dates_of(variable, values)
        start = dates[0].replace(**_fields(origin))
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"{place}: its times cannot be counted from data.time_origin ({error}). Check that, "
            "and the file's units and calendar."
        ) from None
    last = origin + (dates[-1] - start) if 1 < dates[-1].year < 9999 else None
    if last and _fields(last) != _fields(dates[-1]):
        cause = (
            f"{place} has the calendar {dates[-1].calendar}, in which {dates[-1]} comes as long "
            f"after the origin as {last} does in ours."
        )
        doubts.append((cause, "Give the snapshots' times as numbers, and not as dates."))
    return np.array([(date - start) / datetime.timedelta(seconds=seconds) for date in dates])


def _fields(date: Any) -> dict[str, int]:
    names = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    return {name: getattr(date, name) for name in names}


def _copy(
    variable: Any, places: Sequence[int | None], orders: Sequence[Array], grid: Array
) -> None:
    """A slab at a time, since the library holds several copies of what it reads."""
    kept = sorted((place, axis) for axis, place in enumerate(places) if place is not None)
    target = np.moveaxis(grid, [axis for _, axis in kept], range(len(kept)))
    target = target.squeeze(tuple(range(len(kept), grid.ndim)))
    orders, shape = [orders[axis] for _, axis in kept], target.shape
    cut = next((i for i, n in enumerate(shape) if target.size <= SLAB * n), int(np.argmax(shape)))
    step, ranks = max(1, SLAB * shape[cut] // target.size), np.argsort(orders[cut])
    for first in range(0, shape[cut], step):
        index: list[Any] = [0] * variable.ndim
        for position, (place, _) in enumerate(kept):
            index[place] = slice(first, first + step) if position == cut else slice(None)
        slab = numbers(variable[tuple(index)], grid.dtype)
        for position, order in enumerate(orders):
            if position != cut and (np.diff(order) != 1).any():
                slab = slab.take(order, position)
        np.moveaxis(target, cut, 0)[ranks[first : first + step]] = np.moveaxis(slab, cut, 0)
