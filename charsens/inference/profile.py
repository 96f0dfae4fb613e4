"""Profiles of the loss: each parameter is held at a range of values while the others are refitted.

The statistic is 2 c (loss − least loss). With efficient weights c = 1, and it is the likelihood
ratio. Otherwise c = (H⁻¹)ᵢᵢ / varianceᵢ, so that a quadratic loss gives the sandwich interval.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array
from charsens.errors import ComputationError
from charsens.inference.sandwich import LEAST_FREEDOM, critical_value
from charsens.results.assessment import Covariance, Profile
from charsens.search.gauss_newton import reopened
from charsens.search.optimisers import run_to_end
from charsens.search.state import Search, Task
from charsens.workers.pools import Workers

# These set only how finely a profile is drawn, and how soon a side is called open.
_MOST_POINTS, _FARTHEST = 14, 100  # the second in sizes of the parameter
# The first step: this share of a standard error, but at most the second of the parameter's size.
_FIRST_STEP, _LONGEST_FIRST_STEP = 0.6, 0.2
# Steps aim at this rise in the root of the statistic, and one that rises by the second is retaken.
_RISE, _TOO_STEEP = 0.7, 1.5
_AT_THE_EDGE = 0.05  # of the way so far: if even this step cannot be solved, the side ends
_WIDEST = 1e12  # times its guess, beyond which a parameter's error is rounding
_OVERSHOOT = 1.3  # of the threshold, where a side ends
_LEAST_GAIN = 0.005  # of half the statistic, that is worth a step; it moves an end by 0.1%


@dataclass(frozen=True)
class _Side:
    index: int
    step: float  # the first, with its sign
    factor: float  # c
    critical: float
    size: float


@dataclass(frozen=True)
class _Walk:
    """One side of a profile, from the estimate outwards."""

    values: list[float]
    statistics: list[float]
    bound: float
    critical: float

    @property
    def end(self) -> float | None:
        """Where the threshold is crossed; the bound if it is reached first; None if it is open."""
        roots = np.sqrt(np.maximum(self.statistics, 0))
        if roots.max() < self.critical:
            return self.bound if self.values[-1] == self.bound else None
        last = int((roots >= self.critical).argmax())
        around = slice(last - 1, last + 1)
        return float(np.interp(self.critical, roots[around], self.values[around]))


def profile_each(
    new_task: Callable[[], Task],
    start: Search,
    errors: Covariance,
    workers: Workers,
    only: Sequence[int] = (),
) -> Iterator[Profile]:
    """Of each parameter that `errors` covers, or `only` those.

    `start` is a new search at the estimate.
    """
    indices = list(only or range(len(errors.free)))
    # An estimate may be near 0 by chance. Its error then gives the scale, and a guess only if it
    # has none.
    typical = new_task().typical[: len(errors.free)]
    spreads = np.sqrt(np.diag(errors.covariance).clip(0))
    scales = np.where(errors.free | ~(spreads > 0), typical, np.minimum(spreads, _WIDEST * typical))
    sizes = np.maximum(np.abs(start.parameters[: len(scales)]), scales)
    sides = _sides(errors, sizes, indices)
    walks = workers.map(_walk, ((new_task(), start, side) for side in sides))
    for freedom, down, up in zip(errors.freedom[indices], walks, walks):
        values = np.array(down.values[:0:-1] + up.values)
        statistics = np.array(down.statistics[:0:-1] + up.statistics)
        interval = [down.end, up.end] if freedom > LEAST_FREEDOM else [None, None]
        yield Profile(values, statistics, up.critical**2, interval)


def _sides(errors: Covariance, sizes: Array, indices: Sequence[int]) -> Iterator[_Side]:
    variance, flatness = np.diag(errors.covariance), np.diag(errors.inverse_curvature)
    known = variance > 0
    usual = np.median(flatness[known] / variance[known]) if known.any() else 1.0
    for index in indices:
        step, factor = _LONGEST_FIRST_STEP * sizes[index], usual
        if known[index] and not errors.free[index]:
            step = min(_FIRST_STEP * np.sqrt(variance[index]), step)
            factor = flatness[index] / variance[index]
        for sign in (-1, 1):
            critical = float(critical_value(errors.freedom[index]))
            yield _Side(index, sign * step, factor, critical, sizes[index])


def best_with_one_held(task: Task, last: Search, point: Array, index: int, value: float) -> Search:
    """From this point, with the parameter `index` at this value."""
    lower, upper, point = task.lower.copy(), task.upper.copy(), point.clip(task.lower, task.upper)
    lower[index] = upper[index] = point[index] = value
    task, start = (
        replace(task, lower=lower, upper=upper),
        replace(last, parameters=point, iteration=0),
    )
    return run_to_end(task, reopened(task, start) if start.memory else start)


def _foreseen(before: Array, last: Array, index: int, value: float) -> Array:
    """On along the valley, but never to less than half of any value."""
    if before[index] == last[index]:
        return last
    ahead = last + (last - before) * (value - last[index]) / (last[index] - before[index])
    return np.where(ahead * last < 0.5 * last**2, 0.5 * last, ahead)


def _walk(task: Task, start: Search, side: _Side) -> _Walk:
    """Outwards until the statistic passes the threshold, in steps that grow where it is flat."""
    index, step, estimate = side.index, side.step, start.parameters[side.index]
    task = replace(task, least_gain=_LEAST_GAIN / side.factor)
    before = last = best_with_one_held(task, start, start.parameters, index, estimate)
    least, bound = last.loss, (task.upper if step > 0 else task.lower)[index]
    limit = _FARTHEST * side.size
    values, statistics = [estimate], [0.0]
    while len(values) <= _MOST_POINTS and statistics[-1] < _OVERSHOOT * side.critical**2:
        if values[-1] == bound or abs(values[-1] - estimate) > limit:
            break
        value = values[-1] + step if abs(step) < abs(bound - values[-1]) else bound
        try:
            point = _foreseen(before.parameters, last.parameters, index, value)
            found = best_with_one_held(task, last, point, index, value)
        except ComputationError:
            if abs(value - values[-1]) < _AT_THE_EDGE * abs(values[-1] - estimate):
                break
            found = None
        statistic = 2 * side.factor * (found.loss - least) if found else np.inf
        rise = np.sqrt(max(statistic, 0)) - np.sqrt(max(statistics[-1], 0))
        if rise > _TOO_STEEP and abs(value - values[-1]) > 1e-9 * limit:
            step = (value - values[-1]) / 3
            continue
        if found is None:
            break
        before, last = last, found
        step = (value - values[-1]) * float(np.clip(_RISE / max(rise, 1e-9), 0.5, 3))
        values.append(value)
        statistics.append(statistic)
    return _Walk(values, statistics, bound, side.critical)
