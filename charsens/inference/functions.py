"""Intervals for functions g of the parameters, such as derived quantities and predictions.

The delta method gives the error √(∇g Σ ∇gᵀ), and the step along Σ ∇gᵀ that moves g to each end.
A refit follows that step in the model itself, and g there is the end. Each parameter whose own
interval is not Wald's adds the points at its ends, and each other optimum its own interval.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from charsens.arrays import Array
from charsens.inference.neighbourhood import Neighbourhood
from charsens.inference.sandwich import LEAST_FREEDOM, critical_value
from charsens.results.assessment import ErrorBar

# From the parameters to a flat array, with NaN for what has no value there.
Function: TypeAlias = Callable[[Array], Array]

# Heuristics, which `make coverage` checks.
# A difference goes at most so many standard errors, and this share of the parameters' sizes.
_DIFFERENCE, _LONGEST_DIFFERENCE = 0.5, 0.02
# Functions whose steps have the first cosine share a refit. Below the second, none is of any use.
_PARALLEL, _RELATED = 0.998, 0.9
_MOST_DIRECTIONS = 64
# A free direction moves g if its terms fail to cancel by this share, and if doubling the parameters
# along it moves g by the second share of its error.
_UNCANCELLED, _NOTICED = 0.02, 0.05
_AS_WALD = 0.03  # of a half-width, within which a parameter's own end adds nothing
# An open side is walked to these multiples of the parameter's size, or shares of the way that is
# left to its bound, while the χ² stays below the second. If the last stretch still moves g by the
# third share of its interval, then g is open too.
_FAR, _STILL_FITS, _UNSETTLED = (1, 4, 20, 100), 16.0, 0.05


@dataclass(frozen=True)
class Intervals:
    estimate: Array
    errors: Array
    ends: Array  # low and high; infinite where they are open
    refitted: Array  # whether the model itself has confirmed them

    def bar(self, index: int) -> ErrorBar:
        ends = self.ends[:, index]
        return (
            ErrorBar(self.errors[index], ends.tolist()) if np.isfinite(ends).all() else ErrorBar()
        )

    def limits(self, index: int) -> list[float | None] | None:
        """Where there is no interval: what is still ruled out."""
        ends = [float(end) if np.isfinite(end) else None for end in self.ends[:, index]]
        return ends if None in ends else None


def intervals_of(
    function: Function, optima: Sequence[Neighbourhood], smooth: bool = False
) -> Intervals:
    """A `smooth` function has no noise of its own, so it takes short differences."""
    first, *others = (_about(function, near, smooth) for near in optima)
    ends = np.array([own.ends for own in (first, *others)])
    hull = np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])
    return Intervals(first.estimate, first.errors, hull, first.refitted)


def _about(function: Function, near: Neighbourhood, smooth: bool) -> Intervals:
    centre, slopes = function(near.point), _slopes(function, near, smooth)
    known = np.isfinite(slopes).all(axis=1) & np.isfinite(centre)
    slopes = np.where(known[:, None], slopes, 0.0)
    errors = np.linalg.norm(slopes @ near.root, axis=1)
    freedom = _freedom(near, slopes, errors)
    ends, refitted = _directed_ends(function, near, centre, slopes, critical_value(freedom))
    # What a parameter could move, if nothing else is known of it.
    noticed = np.abs(slopes) * near.sizes > _NOTICED * errors[:, None]
    unbounded = ~known | (freedom <= LEAST_FREEDOM) | _is_free(near, slopes, errors)
    opened, bounds = np.tile(unbounded, (2, 1)), near.problem.parameters
    for index, side, points in _ends_of_parameters(near):
        if points is None:
            moves = noticed[:, index] & (slopes[:, index] * side * [[-1], [1]] > 0)
            opened |= moves
            continue
        values = np.array([centre, *map(function, points)])
        ends = np.array(
            [np.fmin(ends[0], np.fmin.reduce(values)), np.fmax(ends[1], np.fmax.reduce(values))]
        )
        if len(points) > 1 and points[-1][index] not in (bounds.lower[index], bounds.upper[index]):
            last = (values[-1] - values[-2]) * [[-1], [1]]
            opened |= last > _UNSETTLED * (ends[1] - ends[0])
    ends = np.where(opened | np.isnan(ends), [[-np.inf], [np.inf]], ends)
    return Intervals(centre, errors, ends, refitted)


def _slopes(function: Function, near: Neighbourhood, smooth: bool) -> Array:
    """Functions × named parameters, by central differences along the covariance's axes.

    Along those, the large slopes that cancel in a well-determined g are never formed.
    """
    axes, errors = near.axes
    lengths = np.minimum(np.where(errors > 0, _DIFFERENCE * errors, 1.0), _LONGEST_DIFFERENCE)
    steps = (near.sizes[:, None] * axes * lengths * (1e-3 if smooth else 1)).T
    pairs = [(near.moved(step), near.moved(-step)) for step in steps]
    taken = np.array([near.step_to(up) - near.step_to(down) for up, down in pairs]) / near.sizes
    rises = np.array([function(up) - function(down) for up, down in pairs])
    return np.asarray(
        (np.linalg.pinv(taken / lengths[:, None]) @ (rises / lengths[:, None])).T / near.sizes
    )


def _freedom(near: Neighbourhood, slopes: Array, errors: Array) -> Array:
    """That of the parameters with which each function is most correlated."""
    covariance = near.errors.covariance
    scales = np.outer(errors, np.sqrt(np.diag(covariance).clip(0))) + 1e-300
    weights = (slopes @ covariance / scales) ** 4
    inverse = weights @ (1 / np.maximum(near.errors.freedom, 1e-3)) / (weights.sum(axis=1) + 1e-300)
    return np.asarray(1 / (inverse + 1e-12))


def _is_free(near: Neighbourhood, slopes: Array, errors: Array) -> Array:
    """Whether a free direction that no profile has closed moves each function."""
    closed = [
        bool(own.bar.interval or any(e is not None for e in own.limits or ()))
        for own in near.reported.values()
    ]
    free = near.errors.free & ~np.array(closed[: near.count] or False)
    if not free.any():
        return np.zeros(len(slopes), bool)
    directions = np.diag(near.sizes) if near.count < len(near.point) else near.free_directions
    directions = directions[:, free]
    moves, terms = np.abs(slopes @ directions), np.abs(slopes) @ np.abs(directions)
    return np.asarray(
        (moves > np.maximum(_UNCANCELLED * terms, _NOTICED * errors[:, None])).any(axis=1)
    )


def _directed_ends(
    function: Function, near: Neighbourhood, centre: Array, slopes: Array, critical: Array
) -> tuple[Array, Array]:
    """Each end is taken at the nearest refit, and carried on linearly for what that leaves."""
    scores = slopes @ near.root
    errors = np.linalg.norm(scores, axis=1)
    directions, half_widths = scores / (errors[:, None] + 1e-300), critical * errors
    ends, nearness = centre + np.outer([-1, 1], half_widths), np.where(errors > 0, 0.0, 1.0)
    lowest, highest, tried = centre, centre, nearness.copy()
    for _ in range(_MOST_DIRECTIONS):
        if tried[chosen := tried.argmin()] >= _PARALLEL or near.solves >= near.budget:
            break
        cosines, step = directions @ directions[chosen], near.root @ directions[chosen]
        tried = np.maximum(tried, np.abs(cosines))
        points = [near.refit(sign * critical[chosen] * step) for sign in (-1, 1)]
        if points[0] is None or points[1] is None:
            continue
        values = np.array([function(points[0]), function(points[1])])
        left = half_widths - critical[chosen] * errors * np.abs(cosines)
        better = (np.abs(cosines) > np.maximum(nearness, _RELATED)) & (errors > 0)
        own = np.where(cosines < 0, values[::-1], values) + np.outer([-1, 1], left)
        ends = np.where(better & ~np.isnan(own), own, ends)
        nearness = np.where(better, np.abs(cosines), nearness)
        # A function that turns round has its ends elsewhere.
        inside = np.where(critical[chosen] <= 1.01 * critical, values, centre)
        lowest, highest = np.fmin.reduce([lowest, *inside]), np.fmax.reduce([highest, *inside])
    return np.array([np.fmin(ends[0], lowest), np.fmax(ends[1], highest)]), nearness > 0


def _ends_of_parameters(near: Neighbourhood) -> Iterator[tuple[int, int, list[Array] | None]]:
    """For each side of a parameter that is not Wald's: the point at its end, or several along the
    way if it is open, or None if they cannot be found.
    """
    covariance, bounds = near.errors.covariance, near.problem.parameters
    for index, own in enumerate(list(near.reported.values())[: near.count]):
        ends, error = (
            own.bar.interval or own.limits or [None, None],
            covariance[index, index] ** 0.5,
        )
        if near.errors.free[index] and ends == [None, None]:
            continue
        half_width = critical_value(near.errors.freedom[index]) * error
        for side, end, bound in zip((-1, 1), ends, (bounds.lower[index], bounds.upper[index])):
            step = side * half_width * covariance[index] / (error**2 + 1e-300)
            if end is None:
                yield index, side, _walk(near, index, side, bound)
            elif abs(end - near.moved(step)[index]) > _AS_WALD * half_width or own.by_profile:
                start = near.start(step) if own.bar.interval else near.point
                found = near.held(index, end, step, start)
                linear = near.moved(
                    step * near.step_to(np.full(len(start), end))[index] / (step[index] + 1e-300)
                )
                yield (
                    index,
                    side,
                    [found.point] if found else [linear] if own.bar.interval else None,
                )


def _walk(near: Neighbourhood, index: int, side: int, bound: float) -> list[Array] | None:
    """Along the valley, as far as the data allow."""
    points, value = [near.point], near.point[index]
    if abs(value - bound) <= 1e-6 * near.sizes[index]:
        return []
    reachable = np.isfinite(bound) and not near.problem.beliefs.logarithmic[index]
    for far in (*_FAR, *[np.inf] * int(reachable)):
        there = value + side * far * near.sizes[index]
        there = bound + (value - bound) / (1 + far) if np.isfinite(bound) else there
        found = near.held(index, there, np.zeros(near.count), points[-1])
        if not found or found.misfit > _STILL_FITS:
            break
        points.append(found.point)
    return points if len(points) > 1 else None
