"""Fills the holes of a grid from their edges inwards."""

import math

import numpy as np

from charsens.arrays import Array
from charsens.data.grids.grid import SLAB


def fill_holes(values: Array, layers: float = math.inf) -> None:
    """Each point of a layer takes the mean of its neighbours that have a value.

    Whatever lies deeper than so many `layers` becomes the mean of the last.
    """
    holes = np.isnan(values)
    edge = np.zeros_like(holes)
    for axis in range(values.ndim):
        own, marks = np.moveaxis(holes, axis, 0), np.moveaxis(edge, axis, 0)
        marks[1:] |= own[1:] > own[:-1]
        marks[:-1] |= own[:-1] > own[1:]
    layer, level = np.flatnonzero(edge), 0.0
    while len(layer) and layers > 0:
        parts = np.array_split(layer, -(-len(layer) // SLAB))
        edge[...] = False
        means = [_mean_around(values, part, edge) for part in parts]
        for part, mean in zip(parts, means):
            values[np.unravel_index(part, values.shape)], holes.flat[part] = mean, False
        layer, layers, level = np.flatnonzero(edge & holes), layers - 1, float(means[0].mean())
    values[holes] = level


def _mean_around(values: Array, points: Array, reached: Array) -> Array:
    """Also marks the neighbours as `reached`."""
    where = np.unravel_index(points, values.shape)
    total, count = np.zeros((2, len(points)))
    for axis, size in enumerate(values.shape):
        for shift in (-1, 1):
            beside = (*where[:axis], np.clip(where[axis] + shift, 0, size - 1), *where[axis + 1 :])
            known = ~np.isnan(found := values[beside])
            total, count, reached[beside] = total + np.where(known, found, 0), count + known, True
    return np.asarray(total / count)
