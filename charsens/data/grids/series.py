"""Files that each hold a stretch of time, as one grid."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from charsens.arrays import Array
from charsens.data.grids.grid import ROUNDING, Coordinate, Grid
from charsens.errors import InputError


def as_frames(grids: Sequence[Grid], key: str, name: str, axis: int, interval: float) -> list[Grid]:
    """Each file is one instant, so many intervals after the first as its name's number says."""
    runs = [re.findall(r"\d+", Path(grid.source).name) for grid in grids]
    varying = [own for own in zip(*runs) if len(set(own)) > 1]
    if len(varying) != 1 or len(set(map(len, runs))) > 1:
        raise InputError(
            f"{key}.interval needs files whose names differ in one number, such as frame_7.txt "
            "and frame_8.txt. Rename them, or narrow the pattern."
        )
    frames = np.array(varying[0], float)

    def framed(grid: Grid, time: float) -> Grid:
        coordinates = [*grid.coordinates]
        coordinates.insert(axis, Coordinate(name, np.array([time])))
        return replace(
            grid,
            coordinates=coordinates,
            write=lambda own: grid.write(np.moveaxis(own, axis, 0)[0]),
        )

    return list(map(framed, grids, (frames - frames.min()) * interval))


def joined(grids: Sequence[Grid], source: str) -> Grid:
    """Along the one axis in which they differ, and in its order, whatever their names."""
    if len(grids) == 1:
        return grids[0]
    first, axes = grids[0], range(len(grids[0].shape))
    differing = [i for i in axes if not all(_same(first, grid, i) for grid in grids)]
    if len(differing) != 1:
        names = " and ".join(first.coordinates[i].name for i in differing) or "no axis"
        raise InputError(
            f"{source}: the files differ in {names}, and can be joined only along one axis. Narrow "
            "the pattern, or put them all on one grid."
        )
    (axis,) = differing
    grids = sorted(grids, key=lambda grid: grid.coordinates[axis].values[0])
    for one, other in pairwise(grids):
        before, after = one.coordinates[axis], other.coordinates[axis]
        if before.values[-1] >= after.values[0]:
            raise InputError(
                f"{one.source} and {other.source} overlap in {before.name}, from "
                f"{after.values[0]:g} on. Remove what is given twice."
            )
        if one.unit != other.unit:
            raise InputError(
                f"{one.source} is in {one.unit!r}, {other.source} in {other.unit!r}. Convert one."
            )
    values = np.concatenate([grid.coordinates[axis].values for grid in grids])
    ends = np.cumsum([grid.shape[axis] for grid in grids])

    def write(whole: Array) -> None:
        for grid, part in zip(grids, np.split(whole, ends[:-1], axis)):
            grid.write(part)

    coordinates = [*first.coordinates]
    coordinates[axis] = replace(coordinates[axis], values=values)
    doubts = {remedy: cause for grid in grids for cause, remedy in grid.doubts}
    doubts |= _gap(source, coordinates[axis])
    single = all(grid.single for grid in grids)
    return Grid(source, coordinates, write, single, first.unit, [(c, r) for r, c in doubts.items()])


def _same(one: Grid, other: Grid, axis: int) -> bool:
    first, second = (grid.coordinates[axis].values for grid in (one, other))
    slack = ROUNDING * np.ptp(first) / len(first)
    return len(first) == len(second) and bool(np.abs(first - second).max() <= slack)


def _gap(source: str, coordinate: Coordinate) -> dict[str, str]:
    """In a series that is otherwise even, a long step is most likely a file that is missing."""
    steps = np.diff(coordinate.values) / np.diff(coordinate.values).min()
    if len(steps) < 3 or np.median(steps) > 1 + ROUNDING or steps.max() < 1.5:
        return {}
    low, high = coordinate.values[steps.argmax() :][:2]
    cause = f"{source} has nothing between {coordinate.name} = {low:g} and {high:g}."
    return {"Look for a missing file; the gap is interpolated.": cause}
