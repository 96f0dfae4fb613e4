"""The energy distance between clouds, each an array of coordinates × rows."""

from typing import NamedTuple

import numpy as np

from charsens.arrays import Array

_NEARLY_ZERO = 1e-12  # a squared distance; rounding leaves about a thousandth of it


class Energy(NamedTuple):
    value: float  # without the term of the data alone
    by_state: Array
    by_log_weight: Array


def distances(one: Array, other: Array) -> Array:
    """Rows of one × rows of the other, by a single matrix product."""
    left = np.vstack([-2 * one, (one * one).sum(axis=0), np.ones(one.shape[1])])
    right = np.vstack([other, np.ones(other.shape[1]), (other * other).sum(axis=0)])
    squares = left.T @ right
    return np.asarray(np.sqrt(np.maximum(squares, _NEARLY_ZERO, out=squares), out=squares))


def mean_distance(cloud: Array) -> float:
    """Between two different rows."""
    return float(distances(cloud, cloud).sum() / (cloud.shape[1] * (cloud.shape[1] - 1)))


def energy(model: Array, shares: Array, data: Array) -> Energy:
    """2 E|X − Y| − E|X − X′|, for X from the model's rows with these shares and Y from the data's.

    Less E|Y − Y′| it is the energy distance of Székely and Rizzo (2013), which is 0 only for equal
    laws. No row is paired with itself, so with equal shares its mean is that of the laws.
    """
    across, within = distances(model, data), distances(model, model)
    np.fill_diagonal(within, 0.0)
    unlike = max(1 - shares @ shares, _NEARLY_ZERO)  # the chance of drawing two different rows
    to_data, to_others = across.mean(axis=1), within @ shares / unlike
    spread = shares @ to_others
    by_share = 2 * (to_data - to_others - spread * shares / unlike)
    np.fill_diagonal(within, np.inf)
    pulls = _directions(model, data, np.full(data.shape[1], 1 / data.shape[1]), across)
    pushes = _directions(model, model, shares / unlike, within)
    return Energy(
        float(2 * shares @ to_data - spread),
        2 * shares * (pulls - pushes),
        shares * (by_share - shares @ by_share),
    )


def _directions(rows: Array, others: Array, shares: Array, apart: Array) -> Array:
    """For each row, Σ share × the unit vector from another to it. `apart` is overwritten."""
    sums = np.vstack([others * shares, shares]) @ np.reciprocal(apart, out=apart).T
    return np.asarray(rows * sums[-1] - sums[:-1])
