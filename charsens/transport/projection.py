"""A flow as it is seen in the plane of two components."""

import numpy as np

from charsens.arrays import Array
from charsens.results.flow import Projection
from charsens.results.scores import Clouds
from charsens.transport.forecast import Flow
from charsens.transport.loss import unweighted
from charsens.transport.wasserstein import chosen

_DOTS, _PATHS, _INSTANTS, _CELLS = 600, 40, 61, 18
_MOST_SNAPSHOTS, _MOVING_ROWS, _FEWEST_IN_CELL = 12, 1500, 4


def project(flow: Flow, names: list[str], held: Clouds | None) -> Projection:
    """A fitted snapshot is forecast from the one before it, by the field alone."""
    series, generator = flow.series, np.random.default_rng(0)
    axes, offset, labels = _plane(flow, names)

    def seen(states: Array) -> Array:
        dots = np.full((2, _DOTS), np.nan)
        dots[:, : states.shape[1]] = axes @ states[: series.states, :_DOTS] + offset
        return dots

    shown = np.unique(np.linspace(0, len(series.times) - 1, _MOST_SNAPSHOTS).round().astype(int))
    clouds = []
    for index in shown:
        rows, time = series.clouds[index], float(series.times[index])
        rows = rows[:, chosen(rows.shape[1], min(rows.shape[1], _DOTS), generator)]
        model = flow.forward(index - 1, time, rows.shape[1], generator) if index else rows[:, :0]
        clouds.append((time, False, seen(rows), seen(model)))
    for time, values in zip(held.times[:_MOST_SNAPSHOTS], held.values) if held else ():
        rows = series.scaled(values)[:, ~np.isnan(values).any(axis=0)]
        rows = rows[:, generator.permutation(rows.shape[1])[:_DOTS]]
        clouds.append(
            (time, True, seen(rows), seen(flow.cloud(time, _DOTS, generator)[:, : rows.shape[1]]))
        )
    times, held_out, measured, forecast = map(np.array, zip(*sorted(clouds, key=lambda c: c[0])))
    low, high = np.nanquantile(np.hstack(list(measured)), [0.002, 0.998], axis=1)
    margin = 0.05 * np.where(high > low, high - low, 1.0)
    edges = list(np.linspace(low - margin, high + margin, _CELLS + 1).T)
    legs = np.unique(np.linspace(0, len(series.times) - 2, 6).round().astype(int))
    means = np.array([_mean_rates(flow, leg, axes, offset, edges, generator) for leg in legs])
    first, instants = series.clouds[0], np.linspace(series.times[0], series.times[-1], _INSTANTS)
    starts = first[:, chosen(first.shape[1], _PATHS, generator)]
    paths = [
        seen(own)[:, :_PATHS]
        for own in flow.followed(starts, instants[0], list(instants), generator)
    ]
    x, y = ((own[1:] + own[:-1]) / 2 for own in edges)
    return Projection(
        labels,
        times,
        held_out,
        measured,
        forecast,
        x,
        y,
        np.column_stack([series.times[legs], series.times[legs + 1]]),
        means[:, :2],
        np.transpose(paths),
        None if series.sizes is None else means[:, 2],
    )


def _plane(flow: Flow, names: list[str]) -> tuple[Array, Array, list[str]]:
    """The map from states to the plane, as a matrix and an offset, and the axes' labels.

    Of more than two states it takes the two directions along which the snapshots' means differ
    most, with a tenth of the spread within them to settle what the means leave open.
    """
    series = flow.series
    if series.states <= 2:
        axes, offset = np.zeros((2, series.states)), np.zeros((2, 1))
        axes[: series.states], offset[: series.states] = np.diag(series.unit[:, 0]), series.centre
        return axes, offset, names
    means = np.column_stack([cloud.mean(axis=1) for cloud in series.clouds])
    within = np.mean([np.cov(cloud[:, :5000]) for cloud in series.clouds], axis=0)
    axes = np.linalg.eigh(np.cov(means) + 0.1 * within)[1][:, :-3:-1].T
    leading = np.argsort(-np.abs(axes), axis=1)[:, :2]
    axes = axes * np.sign(axes[[0, 1], leading[:, 0]])[:, None]
    labels = [
        f"component {k + 1} ({axes[k, i]:.2f} {names[i]} {axes[k, j]:+.2f} {names[j]} …)"
        for k, (i, j) in enumerate(leading)
    ]
    return axes * series.unit.max(), np.zeros((2, 1)), labels


def _mean_rates(
    flow: Flow,
    leg: int,
    axes: Array,
    offset: Array,
    edges: list[Array],
    generator: np.random.Generator,
) -> Array:
    """The velocity in the plane, and the rate of growth, of those who pass through each cell.

    The field itself has no value there, as it depends on the other components too.
    """
    series, (start, end) = flow.series, flow.series.times[leg : leg + 2]
    cloud, sums = series.clouds[leg], np.zeros((4, _CELLS, _CELLS))
    rows = unweighted(cloud[:, chosen(cloud.shape[1], _MOVING_ROWS, generator)], series)
    pace = np.diff(flow.field.clock(np.array([start, end]))) / (end - start)
    instants = np.linspace(start, end, 5)
    for before, time in zip([start, *instants], instants):
        rows = flow.carried(rows, before, time, generator)
        clock = flow.field.clock(np.full(_MOVING_ROWS, time))
        rates = pace * flow.field.rates(flow.point, rows, clock)[0]
        x, y = axes @ rows[: series.states] + offset
        for total, weights in zip(sums, [*axes @ rates[: series.states], rates[-1], None]):
            total += np.histogram2d(y, x, edges[::-1], weights=weights)[0]
    return np.asarray(sums[:3] / np.where(sums[3] < _FEWEST_IN_CELL, np.nan, sums[3]))
