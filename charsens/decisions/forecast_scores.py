"""Distances between clouds of points, each an array of rows × coordinates."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist, pdist

from charsens.arrays import Array
from charsens.results.scores import Distances
from charsens.transport.wasserstein import w1, w2


def kernel_width(rows: Array) -> float:
    return float(np.median(pdist(rows, "sqeuclidean"))) if len(rows) > 1 else 0.0


def mmd2(one: Array, other: Array, width: float) -> float:
    """The V-statistic with the kernel exp(−|x − y|²/width)."""
    own, others, across = (
        np.exp(-cdist(a, b, "sqeuclidean") / width).mean()
        for a, b in ((one, one), (other, other), (one, other))
    )
    return max(0.0, float(own + others - 2 * across))


def distances(rows: Array, clouds: Sequence[Array]) -> Distances:
    """From a snapshot to the model's clouds, and as a floor from each of those to the next."""
    # In these units no square overflows.
    unit = float(max(np.abs(part).max() for part in (rows, *clouds))) or 1.0
    rows, clouds = rows / unit, [cloud / unit for cloud in clouds]
    width, both = kernel_width(rows), ([(rows, cloud) for cloud in clouds], list(pairwise(clouds)))
    mmds = [
        float(np.mean([mmd2(*pair, width) for pair in pairs])) if width else None for pairs in both
    ]
    w2s, w1s = (
        [unit * float(np.mean([distance(*pair) for pair in pairs])) for pairs in both]
        for distance in (w2, w1)
    )
    return Distances(mmds[0], w2s[0], mmds[1], w2s[1], *w1s)
