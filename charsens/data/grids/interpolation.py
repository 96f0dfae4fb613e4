"""From the values on a grid to the coefficients of the spline that passes through them.

Along each cubic axis in turn this solves Σ c[i + j] B_j(0) = f(xᵢ), in place. The third derivative
is continuous at the second knot and at the last but one (de Boor's not-a-knot condition), which
keeps the error of order h⁴ up to the ends. A periodic axis repeats its coefficients instead.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from charsens.arrays import Array
from charsens.data.grids.grid import ROUNDING, Coordinate, Grid, check_size, slabs
from charsens.data.grids.holes import fill_holes
from charsens.errors import InputError
from charsens.expressions.splines import LEAST_SWEEP, Axis, AxisForm, Spline

DEGREES = {"previous": 0, "linear": 1, "cubic": 3}
# A spline forgets a value by a factor of 2 + √3 for each cell, so by 4e4 over so many.
_FELT = 8
# One step may go so many radians of a wave, as in expressions/bounds.py.
_RADIANS = 1.5
# A far edge repeats the first to within this share of a step in the values. Unless the grid is
# then so many times as rough across the seam, it is the same point.
_REPEATED, _ROUGHER = 1e-2, 4


class Interpolated(NamedTuple):
    spline: Spline
    fingerprint: str  # of the grid's own numbers, however they are interpolated
    missing: int


def interpolate(
    grid: Grid, key: str, degrees: Sequence[int], outside: Sequence[str], missing: str | float
) -> Interpolated:
    check_size(grid.source, grid.shape, grid.single)
    for own in (own for own in grid.coordinates if len(own.values) < 2):
        raise InputError(f"{grid.source}: {own.name} has one value. Remove it from {key}.axes.")
    periodic = [
        rule == "periodic" or _circles_the_globe(own)
        for own, rule in zip(grid.coordinates, outside)
    ]
    # Room for the coefficients beyond the ends, and for a far edge that the grid may lack.
    sizes = [n + max(d - 1, 0) + p for n, d, p in zip(grid.shape, degrees, periodic)]
    memory = np.zeros(sizes, np.float32 if grid.single else float)
    values = memory[tuple(slice(d // 3, d // 3 + n) for n, d in zip(grid.shape, degrees))]
    grid.write(values)
    holes, fingerprint = np.isnan(values), _fingerprint(grid, values)
    if (count := int(np.count_nonzero(holes))) == values.size:
        raise InputError(f"{grid.source}: all the values of {key} are missing. Check the file.")
    axes = [
        _axis(grid, key, values, index, *rules)
        for index, rules in enumerate(zip(degrees, outside, periodic))
    ]
    if not isinstance(missing, str):
        values[holes] = missing
    axes = [replace(axis, sweep=_sweep(values, index)) for index, axis in enumerate(axes)]
    magnitude = max(float(np.fmax.reduce(np.abs(own), None, initial=0)) for own in slabs(values, 0))
    if count and isinstance(missing, str):
        fill_holes(values, _FELT if missing == "error" else np.inf)
    coefficients = memory[tuple(slice(axis.size) for axis in axes)]
    for index, axis in enumerate(axes):
        _solve_along(coefficients, index, axis)
    if count and missing == "error":
        _mark(coefficients, holes, axes)
    identity = hashlib.sha256(repr((fingerprint, missing, axes)).encode()).hexdigest()
    return Interpolated(Spline.of(identity, tuple(axes), memory, magnitude), fingerprint, count)


def _fingerprint(grid: Grid, values: Array) -> str:
    checksum = hashlib.sha256(b"".join(own.values.tobytes() for own in grid.coordinates))
    for slab in slabs(values, -1):
        checksum.update(np.where(np.isnan(slab), np.inf, slab).T.tobytes())
    return checksum.hexdigest()[:16]


def _circles_the_globe(own: Coordinate) -> bool:
    return own.is_longitude and np.ptp(own.values) + 1.5 * np.diff(own.values).max() > 360


def _axis(
    grid: Grid, key: str, values: Array, index: int, degree: int, outside: str, periodic: bool
) -> Axis:
    own = grid.coordinates[index]
    knots, period = own.values, 360.0 * bool(own.is_longitude and degree)
    if _circles_the_globe(own):
        step = np.diff(knots).min()
        knots = np.append(knots[knots < knots[0] + 360 - ROUNDING * step], knots[0] + 360)
    elif periodic and not _repeats_its_edge(np.moveaxis(values, index, 0)):
        if not own.is_even:
            raise InputError(
                f"{grid.source}: {own.name} is uneven, so its period is not known. End the grid "
                f"with a copy of its first values, or change {key}.outside."
            )
        knots = np.append(knots, knots[-1] + np.ptp(knots) / (len(knots) - 1))
    even = replace(own, values=knots).is_even
    knots = np.linspace(knots[0], knots[-1], len(knots)) if even else knots
    form = AxisForm(degree, even, outside == "clamp" and not periodic, periodic or bool(period))
    return Axis(own.name, form, knots, float(np.ptp(knots)) if periodic else period, unit=own.unit)


def _repeats_its_edge(values: Array) -> bool:
    """A wave that is symmetric about the seam has equal ends too, if they lie on either side."""

    def size(own: Array) -> float:
        return float(np.fmax.reduce(np.abs(own), None, initial=0))

    if len(values) < 3 or size(values[0] - values[-1]) > _REPEATED * size(values[1] - values[0]):
        return False
    same, apart = (
        size(np.diff(np.concatenate([before, values[:3]]), 4, axis=0))
        for before in (values[-4:-1], values[-3:])
    )
    return same <= _ROUGHER * apart


def _sweep(values: Array, axis: int) -> float:
    """In cells, from max |δf| / max |δ²f|. That is one radian of a wave, and half a lone spike."""
    slope = bend = 0.0
    for slab in slabs(values, axis):
        steps = np.diff(slab, axis=0)
        slope = max(slope, float(np.fmax.reduce(np.abs(steps), None, initial=0)))
        bend = max(bend, float(np.fmax.reduce(np.abs(np.diff(steps, axis=0)), None, initial=0)))
    return max(LEAST_SWEEP, _RADIANS * slope / bend) if bend else np.inf


def _solve_along(coefficients: Array, index: int, axis: Axis) -> None:
    lines, cells = np.moveaxis(coefficients, index, 0), axis.cells
    if axis.form.degree < 3:
        lines[cells] = lines[0 if axis.is_periodic else cells]
        return
    basis = axis.basis
    bands = [np.append(basis[:, j, 0], [basis[-1, j + 1].sum(), 0]) for j in range(3)]
    diagonals = [bands[0], np.append(0, bands[1]), np.append(0, bands[2][:-1])]
    matrix = scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1]).tolil()
    for row, (columns, entries) in _end_conditions(axis).items():
        matrix[[row], :] = 0
        for column, entry in zip(columns, entries):
            matrix[row, column] += entry
        lines[row] = 0
    factors = scipy.sparse.linalg.splu(matrix.tocsc(), permc_spec="NATURAL")
    for slab in slabs(lines, 0):
        slab[...] = factors.solve(slab.reshape(len(slab), -1).astype(float)).reshape(slab.shape)


def _end_conditions(axis: Axis) -> dict[int, tuple[Sequence[int], Array]]:
    """The equations that no value gives, by their rows: columns, and entries that sum to 0."""
    cells, basis, widths = axis.cells, axis.basis, np.diff(axis.knots)
    if axis.is_periodic:
        pairs = {0: cells, cells + 1: 1, cells + 2: 2}
        return {row: ((row, other), np.array([1, -1])) for row, other in pairs.items()}
    if cells < 3:  # a line through two points, a parabola through three
        first = basis[0, :, 2] if cells == 1 else basis[0, :, 3]
        return {0: (range(4), first), cells + 2: (range(cells - 1, cells + 3), basis[-1, :, 3])}
    return {
        row: (
            [*range(cell, cell + 4), *range(cell + 1, cell + 5)],
            np.append(
                basis[cell, :, 3], -basis[cell + 1, :, 3] * (widths[cell] / widths[cell + 1]) ** 3
            ),
        )
        for row, cell in ((0, 0), (cells + 2, cells - 2))
    }


def _mark(coefficients: Array, holes: Array, axes: Sequence[Axis]) -> None:
    """A lookup that would need a missing point's coefficient then has no value."""
    for index, axis in enumerate(axes):
        points = np.arange(axis.size) - axis.form.degree // 3
        points = points % axis.cells if axis.is_periodic else np.clip(points, 0, axis.cells)
        holes = holes.take(points, index)
    coefficients[holes] = np.nan
