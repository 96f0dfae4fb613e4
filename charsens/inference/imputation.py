"""The law of hidden quantities h given measured ones y, from the model's particles.

A k-d tree cuts the particles into cells by y. Within a cell h = a + B y + e, by least squares, and
e keeps the law that it has among the particles. That is the local-linear adjustment of approximate
Bayesian computation. It needs no density, so it serves any instrument, noise or none.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from charsens.arrays import Array
from charsens.runtime.threads import check_stop

# A cell has about this share of the particles, within the second two, and so many for each measured
# quantity. A thousand place the end of an interval to 9% of a deviation.
_CELLS, _FEWEST, _MOST, _PER_QUANTITY = 128, 256, 1024, 32
_LOPSIDED = 8  # equal values may make one side of a cut so many times smaller than a cell
_RIDGE = 1e-12  # on the variances, in units of those of all particles
# A row is impossible if it is so many times further from any particle than the loneliest of those
# is from its third neighbour; and further than its cell's width, and than the second share of all.
_FURTHER, _ROUNDING = 3.0, 0.01
_NEIGHBOURS_UP_TO = 6  # dimensions, beyond which the distance is that from the cell's centre
_LEVELS = (0.025, 0.975)


@dataclass(frozen=True)
class Conditional:
    """Each has a column for each row."""

    means: Array
    ends: Array  # low and high × quantities × rows
    impossible: Array


def conditional(seen: Array, hidden: Array, rows: Array, cut: int | None = None) -> Conditional:
    """`seen` and `hidden` have a column for each particle, and `rows` is laid out as `seen` is.

    Cells are cut, and rows are found impossible, by the first `cut` quantities alone. The others,
    such as a time between the particles' two, only enter the regression.
    """
    centre, scale = np.median(seen, axis=1, keepdims=True), _scales(seen)
    seen, rows = ((own - centre) / scale for own in (seen, rows))
    found = np.full((3, len(hidden), rows.shape[1]), np.nan)
    impossible = np.zeros(rows.shape[1], bool)
    size = max(int(np.clip(seen.shape[1] // _CELLS, _FEWEST, _MOST)), _PER_QUANTITY * len(seen))
    for particles, members in _cells(seen[:cut], rows[:cut], size):
        check_stop()
        y, h = seen[:, particles], hidden[:, particles]
        middle, level = y.mean(axis=1, keepdims=True), h.mean(axis=1, keepdims=True)
        y, h, own = y - middle, h - level, rows[:, members] - middle
        covariance, unit = y @ y.T / y.shape[1], np.eye(len(y))
        slopes = np.linalg.solve(covariance + _RIDGE * unit, y @ h.T / y.shape[1]).T
        offsets = np.quantile(h - slopes @ y, _LEVELS, axis=1, method="weibull")
        means = level + slopes @ own
        found[:, :, members] = [means, *(means + offsets[..., None])]
        # Whitened from the last quantity back, so the first `cut` lose what the others explain.
        factor = np.linalg.cholesky(np.flip(covariance + _ROUNDING**2 * unit))
        root = np.flip(np.linalg.inv(factor))[:cut]
        impossible[members] = _is_remote((root @ y).T, (root @ own).T)
    found = found.clip(hidden.min(axis=1, keepdims=True), hidden.max(axis=1, keepdims=True))
    found[..., impossible] = np.nan
    return Conditional(found[0], found[1:], impossible)


def _scales(seen: Array) -> Array:
    """The deviations of the middle 90%, or else of all, or else a share of the one value."""
    ends = np.quantile(seen, [0.05, 0.95], axis=1, keepdims=True)
    scale, size = seen.clip(*ends).std(axis=1, keepdims=True), np.abs(ends).max(axis=0)
    scale = np.where(scale > 1e-9 * size, scale, seen.std(axis=1, keepdims=True))
    return np.where(scale > 1e-9 * size, scale, 0.1 * size + 1e-150)


def _cells(seen: Array, rows: Array, size: int) -> Iterator[tuple[Array, Array]]:
    """The particles and the rows of each cell that has a row."""
    waiting = [(np.arange(seen.shape[1]), np.arange(rows.shape[1]))]
    while waiting:
        particles, members = waiting.pop()
        if not len(members):
            continue
        if len(particles) < 1.5 * size or not (found := _cut(seen[:, particles], size)):
            yield particles, members
            continue
        axis, level = found
        below, under = seen[axis, particles] < level, rows[axis, members] < level
        waiting += [(particles[below], members[under]), (particles[~below], members[~under])]


def _cut(values: Array, size: int) -> tuple[int, float] | None:
    """Near the median of the widest quantity, and never through equal values."""
    for axis in np.argsort(-values[:, :: 1 + values.shape[1] // 512].std(axis=1)).tolist():
        ranked = np.sort(values[axis])
        ends = [np.searchsorted(ranked, ranked[len(ranked) // 2], own) for own in ("left", "right")]
        count = min(ends, key=lambda end: abs(2 * end - len(ranked)))
        if min(count, len(ranked) - count) >= size / _LOPSIDED:
            return axis, float(ranked[count - 1] + ranked[count]) / 2
    return None


def _is_remote(particles: Array, rows: Array) -> Array:
    """In units of the cell's own width."""
    if particles.shape[1] > _NEIGHBOURS_UP_TO:
        radius = np.linalg.norm(particles, axis=1).max()
        return np.asarray(np.linalg.norm(rows, axis=1) > max(_FURTHER / 2 * radius, 1))
    tree = scipy.spatial.KDTree(particles, balanced_tree=False)
    if not (remote := (distances := tree.query(rows)[0]) > 1).any():
        return np.asarray(remote)
    # Resampling by weight repeats particles.
    distinct = np.unique(particles, axis=0)
    loneliest = scipy.spatial.KDTree(distinct).query(distinct, 4)[0]
    return np.asarray(remote & (distances > _FURTHER * np.nan_to_num(loneliest, posinf=0).max()))
