"""Finds the few rows that the model could never have given, and sets them aside.

Debris inflates a fitted spread, and can then hide inside it. So the model gives only the shape of
each tail, and the rows' own median and deciles give its place and width.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import Form
from charsens.objective.measurements import Scatter, scatter
from charsens.objective.problem import Problem
from charsens.results.data import Debris

# Distances are from the median, in units of that to the decile on the same side. A row is wild
# from so many, which for a normal law is 5.8 standard deviations and one row in 10⁸.
_LEAST_REACH = 4.5
# The model's farthest particle is carried on, as a power law, for at least so many decades of
# probability, and until a right model has a wild row in one data set of so many.
_DECADES, _FALSE_ALARMS = 1.5, 10
# More than this share of a snapshot is no debris, but a part of the population.
_MOST = 0.05
# A snapshot's own quantiles count for half with so many rows, and for nothing below the second.
_HALF_WEIGHT, _FEWEST_ROWS = 20, 8
_ENOUGH_ROWS = 50_000  # for the quantiles of a larger one
_NEIGHBOURS = 20  # snapshots, whose misses give the least width of one with fewer rows than that
# The model has these rows if it has this share of as many among them, and the gap before them too.
_PRESENT = 0.25
_MILD = 1.2  # times the variance, which is a tenth more spread
_COLLAPSED = 1e-3  # of its start


def with_open_spreads(problem: Problem, point: Array) -> Array:
    """With any spread that has collapsed put back at its start.

    Data that cannot tell a noise from 0 may still hold the negative rows that only the noise gives.
    """
    start, spread = problem.parameters.start, np.isin(np.arange(len(point)), problem.spreads)
    return np.where(spread & (np.abs(point) < _COLLAPSED * np.abs(start)), start, point)


def find_debris(problem: Problem, model: Array) -> list[Debris]:
    """`model` is a sample of the fitted model, as snapshots × columns × particles."""
    assert problem.data
    if problem.data.edges or problem.data.form in (Form.DENSITY, Form.SUMMARY):
        return []
    snapshots = [own.as_rows() for own in problem.data.snapshots]
    total, found = sum(own.size for own in snapshots), []
    decades = max(_DECADES, np.log10(_FALSE_ALARMS * total / model.shape[2]))
    for column, name in enumerate(problem.experiment.observed):
        rows = [own.values[column][~np.isnan(own.values[column])] for own in snapshots]
        for index, side, limit in _limits(rows, np.sort(model[:, column], axis=1), decades):
            wild = side * rows[index][side * rows[index] > side * limit]
            if count := round(len(wild) * problem.data.rows[index] / snapshots[index].size):
                found.append(Debris(index, name, side > 0, limit, count, float(side * wild.max())))
    most = max(_MOST * sum(problem.data.rows), 1)
    return found if sum(own.rows for own in found) <= most else []


def _limits(
    rows: Sequence[Array], models: Array, decades: float
) -> Iterator[tuple[int, int, float]]:
    """Each snapshot and side that has wild rows, and where they begin. `models` are sorted."""
    usable = [
        index for index, own in enumerate(rows) if len(own) and np.isfinite(models[index]).all()
    ]
    for place, index in enumerate(usable):
        model = models[index]
        logarithmic = model[0] > 0 and _asymmetry(np.log(model)) < _asymmetry(model)
        scale: Callable[[Array], Array] = _logarithm if logarithmic else np.asarray
        model, own, least = scale(model), rows[index], 0.0
        data = np.sort(scale(own[:: 1 + len(own) // _ENOUGH_ROWS]))
        if len(data) < _FEWEST_ROWS:
            # A model that is too narrow must not make ordinary rows wild, so the neighbours speak.
            first = max(min(place - _NEIGHBOURS // 2, len(usable) - _NEIGHBOURS), 0)
            near = usable[first : first + _NEIGHBOURS]
            misses = [
                scale(rows[i][:_FEWEST_ROWS]) - scale(_quantiles(models[i], 0.5)) for i in near
            ]
            least = float(_quantiles(np.sort(np.abs(np.concatenate(misses))), 0.8)[0])
        for side in (-1, 1):
            fence = _fence(side * data[::side], side * model[::side], decades, least)
            with np.errstate(over="ignore"):
                limit = float(np.exp(side * fence) if logarithmic else side * fence)
            wild = side * scale(own[own > limit if side > 0 else own < limit])
            few = np.isfinite(fence) and 0 < len(wild) <= max(_MOST * len(own), 1)
            if few and not _in_model(wild, len(own), side * model, fence):
                yield index, side, limit


def _logarithm(values: Array) -> Array:
    return np.asarray(np.log(np.maximum(values, 1e-300)))


def _quantiles(rising: Array, *levels: float) -> Array:
    return np.asarray(rising[np.round(np.array(levels) * (len(rising) - 1)).astype(int)])


def _asymmetry(rising: Array) -> float:
    low, median, high = _quantiles(rising, 0.005, 0.5, 0.995)
    return float(abs(high + low - 2 * median) / (high - low + 1e-300))


def _fence(data: Array, model: Array, decades: float, least_unit: float) -> float:
    """On the upper side of two sorted samples.

    Infinite where the model has an atom or no spread.
    """
    median, decile, near, far = _quantiles(model, 0.5, 0.9, 0.99, 0.999)
    if not (unit := decile - median) > 0:
        return np.inf
    reach = (model[-1] - median) / unit * ((far - median) / (near - median)) ** decades
    if len(data) >= _FEWEST_ROWS:
        median, decile = _quantiles(data, 0.5, 0.9)
        weight = len(data) / (len(data) + _HALF_WEIGHT) * (decile > median)
        unit, least_unit = unit * ((decile - median) / unit) ** weight, decile - median
    return float(median + max(unit, least_unit) * max(reach, _LEAST_REACH))


def _in_model(wild: Array, rows: int, model: Array, fence: float) -> bool:
    """Whether these of so many rows are a rare kind that the model has."""
    among, beyond = (float(np.mean(model >= level)) for level in (np.median(wild), fence))
    return among >= _PRESENT * max(len(wild) / rows / 2, beyond)


def is_mild(problem: Problem, cleaned: Problem) -> bool:
    """Whether the debris is too slight to have misled the search or the weights."""
    experiment, frame = (
        problem.experiment,
        problem.experiment.features.plain_frame(len(problem.experiment.times)),
    )
    with_it, without = (
        scatter(
            experiment,
            data.snapshots,
            experiment.features.quantities[0],
            frame,
        )
        for data in (problem.data, cleaned.data)
        if data
    )
    return bool((_squares(with_it) <= _MILD * _squares(without)).all())


def _squares(sums: Scatter) -> Array:
    """Of each quantity: within the snapshots, and between them, where single rows show."""
    weights = sums.counts / np.maximum(sums.counts.sum(axis=0), 1)
    means = np.nan_to_num(sums.mean)
    between = (weights * (means - (weights * means).sum(axis=0)) ** 2).sum(axis=0)
    return np.array([sums.squares.sum(axis=0), between])


def without_debris(problem: Problem, debris: Sequence[Debris]) -> Problem:
    """Those rows count as not measured, so the snapshots and the groups stay as they are."""
    if not (problem.data and debris):
        return problem
    snapshots, observed = list(problem.data.snapshots), problem.experiment.observed
    for own in debris:
        column = problem.data.snapshots[own.snapshot].values[observed.index(own.observable)]
        values = snapshots[own.snapshot].values.copy()
        values[: len(observed), column > own.limit if own.above else column < own.limit] = np.nan
        snapshots[own.snapshot] = replace(snapshots[own.snapshot], values=values)
    return replace(problem, data=replace(problem.data, snapshots=snapshots))
