"""Optimal pairings of clouds, each an array of rows × coordinates, and what they give."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from charsens.arrays import Array
from charsens.results.scores import Baselines


def partners(one: Array, other: Array) -> Array:
    """The rows of `other` in the order that makes the sum of squared distances to `one` least."""
    if one.shape[1] == 1:
        return np.sort(other, axis=0)[np.argsort(np.argsort(one[:, 0]))]
    # Neither a shift nor a stretch changes the pairing, and unlike clouds take many times as long.
    costs = cdist(*(_standard(cloud) for cloud in (one, other)), "sqeuclidean")
    return np.asarray(other[linear_sum_assignment(costs)[1]])


def _standard(cloud: Array) -> Array:
    centred = cloud - cloud.mean(axis=0)
    centred /= np.abs(centred).max() or 1.0
    return np.asarray(centred / (centred.std() or 1.0))


def w1(one: Array, other: Array) -> float:
    """The exact 1-Wasserstein distance between clouds of one size."""
    if one.shape[1] == 1:
        return float(np.abs(one - partners(one, other)).mean())
    unit = float(max(np.abs(one).max(), np.abs(other).max())) or 1.0
    costs = cdist(one / unit, other / unit)
    # A constant off each column changes no pairing, and brings distant clouds near a solution.
    reduced = costs - costs.mean(axis=0)
    return unit * float(costs[linear_sum_assignment(reduced)].mean())


def w2(one: Array, other: Array) -> float:
    """The exact 2-Wasserstein distance between clouds of one size."""
    return float(np.sqrt(((one - partners(one, other)) ** 2).sum(axis=1).mean()))


def chosen(rows: int, count: int, generator: np.random.Generator) -> Array:
    """So many of the rows at random. None comes again before all have come."""
    whole, rest = divmod(count, rows)
    again = np.tile(np.arange(rows), whole)
    return generator.permutation(np.append(again, generator.choice(rows, rest, replace=False)))


def baselines(rows: Array, time: float, times: Array, clouds: Sequence[Array]) -> Baselines:
    """How near the clouds at other times come to these rows with no model.

    The straight lines are McCann's (1997) interpolation between the two that enclose the time.
    """
    generator = np.random.default_rng(0)

    def sample(index: int) -> Array:
        return np.asarray(clouds[index][chosen(len(clouds[index]), len(rows), generator)])

    if not (len(times) and len(rows)):
        return Baselines()
    gaps = np.abs(times - time)
    nearest = [w1(rows, sample(k)) for k, gap in enumerate(gaps) if gap <= gaps.min() * (1 + 1e-9)]
    if not times.min() < time < times.max():
        return Baselines(float(np.mean(nearest)))
    first, last = (
        int(np.where(side, gaps, np.inf).argmin()) for side in (times < time, times > time)
    )
    start, share = sample(first), gaps[first] / (gaps[first] + gaps[last])
    between = start + share * (partners(start, sample(last)) - start)
    return Baselines(float(np.mean(nearest)), w1(rows, between))
