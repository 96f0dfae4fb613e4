"""The fitted population along time, and along a dose."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from charsens.arrays import Array
from charsens.reports.figures.observables import (
    QUANTILES,
    ROWS_FOR_HISTOGRAM,
    Observable,
    label_observable,
    observables_of,
)
from charsens.reports.figures.scales import finite
from charsens.reports.figures.series import Series, evenly, label_axis, series_along, time_label
from charsens.reports.figures.style import (
    DATA,
    FITTED,
    UNCERTAIN,
    literal,
    panels,
    shared_legend,
    stacked,
)
from charsens.results.data import described
from charsens.results.figure_data import Bands
from charsens.results.fit import FitResult

_MOST_LEVELS = 10


def _fan(axes: Axes, places: Array, quantiles: Array) -> None:
    low, lower, median, upper, high = quantiles.T
    axes.plot(places, median, color=FITTED, label="fitted median")
    if (high > low).any():
        axes.fill_between(
            places, lower, upper, color=FITTED, alpha=0.25, linewidth=0, label="50% of individuals"
        )
        axes.fill_between(places, low, high, color=FITTED, alpha=0.13, linewidth=0, label="90%")


def uncertain(axes: Axes, places: Array, mean: Array, low: Array, high: Array) -> None:
    """The mean in the band of its interval, whose edges show even where it is thin."""
    axes.plot(places, mean, "--", color=UNCERTAIN, linewidth=0.8, label="fitted mean")
    if np.isfinite(low + high).any():
        axes.fill_between(
            places,
            low,
            high,
            color=UNCERTAIN,
            alpha=0.45,
            linewidth=0.4,
            zorder=2.1,
            label="its 95% interval",
        )


def _over_time(axes: Axes, result: FitResult, bands: Bands, run: int, index: int) -> None:
    _fan(axes, bands.times, bands.quantiles[run, :, index])
    if bands.mean_half_width is not None:
        mean, half_width = bands.mean[run, :, index], bands.mean_half_width[run, :, index]
        floor = mean / 30 if axes.get_yscale() == "log" else -np.inf
        uncertain(axes, bands.times, mean, np.maximum(mean - half_width, floor), mean + half_width)
    axes.set_xlabel(time_label(result.snapshots.time_unit))


def _conditions(result: FitResult, bands: Bands) -> Array:
    return bands.known[:, bands.known.shape[1] - len(result.snapshots.condition_names) :]


def prediction(result: FitResult) -> Figure | None:
    if not result.figure_data:
        return None
    snapshots, bands = result.snapshots, result.figure_data.bands
    wanted = [
        (own, bands.names.index(name), run, rows)
        for name, own in zip(snapshots.observed, observables_of(result))
        for run, conditions in enumerate(_conditions(result, bands))
        if len(
            rows := np.flatnonzero((snapshots.conditions == conditions).all(axis=1) & own.measured)
        )
    ]
    if not wanted:
        return None
    figure, grid = panels(len(wanted))
    for axes, (own, index, run, rows) in zip(grid, wanted):
        label_observable(axes, "y", own)
        _over_time(axes, result, bands, run, index)
        own.draw_rows(axes, rows, snapshots.times[rows])
        if own.scale.kind == "log":  # a start from nothing must not flatten the rest
            seen = own.scale.edges(own.data[rows], own.fitted[rows])
            if axes.get_ylim()[0] < seen[0] / 30:
                axes.set_ylim(seen[0] / 30, 1.3 * axes.dataLim.y1)
        axes.set_title(
            stacked(described(snapshots.conditions_at(snapshots.conditions[rows[0]])), 40)
        )
    shared_legend(figure)
    return figure


def hidden(result: FitResult) -> Figure | None:
    """Those that change, if any does.

    Conditions under which a state behaves alike share a panel.
    """
    if not result.figure_data:
        return None
    bands, wanted = result.figure_data.bands, []
    titles = [described(result.snapshots.conditions_at(row)) for row in _conditions(result, bands)]
    unseen = [
        index for index, name in enumerate(bands.names) if name not in result.snapshots.observed
    ]
    changing = ~np.asarray(
        np.isclose(bands.quantiles, bands.quantiles[:, :1], 1e-4, 0, True).all(axis=(1, 3))
    )
    for index in unseen:
        alike: dict[bytes, list[int]] = {}
        for run, table in enumerate(bands.quantiles[:, :, index]):
            if changing[run, index] or not changing[:, unseen].any():
                alike.setdefault(table.tobytes(), []).append(run)
        for runs in alike.values():
            more = f" and {len(runs) - 1} alike" * (len(runs) > 1)
            wanted.append(
                (index, runs[0], "" if len(runs) == len(titles) else titles[runs[0]] + more)
            )
    if not wanted:
        return None
    figure, grid = panels(len(wanted), 3 if len(wanted) <= 12 else 4, most=32)
    for axes, (index, run, title) in zip(grid, wanted):
        _over_time(axes, result, bands, run, index)
        axes.set(ylabel=stacked(bands.names[index], 30), title=stacked(title, 34))
    shared_legend(figure)
    return figure


def _dose_series(result: FitResult) -> Iterator[tuple[Observable, Series]]:
    for own in observables_of(result):
        for name in result.snapshots.condition_names:
            yield from (
                (own, one)
                for one in series_along(result.snapshots, name, 3, np.flatnonzero(own.measured))
            )


def dose_response(result: FitResult) -> Figure | None:
    if not (wanted := list(_dose_series(result))):
        return None
    figure, grid = panels(len(wanted), most=12)
    for axes, (own, series) in zip(grid, wanted):
        _fan(axes, series.places, np.quantile(own.fitted[series.rows], QUANTILES, axis=1).T)
        own.draw_rows(axes, series.rows, series.places)
        label_observable(axes, "y", own)
        label_axis(axes, result.snapshots, [series])
        axes.set_title(stacked(series.title, 40))
    shared_legend(figure)
    return figure


def response(result: FitResult) -> Figure | None:
    """The distribution at each dose, on its side: the data filled, and the model as a line."""
    if not (wanted := list(_dose_series(result))):
        return None
    figure, grid = panels(len(wanted), 2, (5.2, 3.0), most=8)
    for axes, (own, series) in zip(grid, wanted):
        chosen = evenly(np.arange(len(series.rows)), _MOST_LEVELS)
        rows, edges = series.rows[chosen], own.edges(series.rows[chosen])
        centres = own.scale.centres(edges)
        data, fitted = (
            np.array([own.heights(table[row], edges) for row in rows])
            for table in (own.data, own.fitted)
        )
        full = np.isfinite(own.data[rows]).sum(axis=1) >= ROWS_FOR_HISTOGRAM
        width = 0.9 / (max(fitted.max(), data[full].max(initial=0)) or 1.0)
        for place, snapshot in enumerate(rows):
            if full[place]:
                outline = place + width * data[place]
                axes.stairs(
                    outline,
                    edges,
                    orientation="horizontal",
                    baseline=place,
                    fill=True,
                    color="0.8",
                    label="data",
                )
            elif len(values := finite(own.data[snapshot])):
                axes.plot(np.full(len(values), place), values, "_", color=DATA, label="data rows")
            for title, colour, share in own.by_kind(snapshot, edges):
                axes.plot(
                    place + width * share,
                    centres,
                    color=colour,
                    linewidth=0.8,
                    label=literal(title),
                )
            axes.plot(
                place + width * fitted[place], centres, color=FITTED, linewidth=1.1, label="fitted"
            )
        label_observable(axes, "y", own)
        axes.set_xticks(range(len(rows)), [f"{value:g}" for value in series.places[chosen]])
        axes.set(
            title=stacked(series.title, 60), xlabel=literal(series.along), xlim=(-0.1, len(rows))
        )
    shared_legend(figure)
    return figure
