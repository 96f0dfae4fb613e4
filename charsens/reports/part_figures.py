"""Figures of the response to a condition, and of learned terms. Each is None if the run lacks its data."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from charsens.arrays import Array
from charsens.reports.population_figures import (
    ROWS_FOR_HISTOGRAM,
    axis_for,
    axis_label,
    by_kind,
    evenly,
    finite,
    span,
)
from charsens.reports.style import DATA, FITTED, literal, panels, shared_legend
from charsens.results.data import described
from charsens.results.fit import FitResult, Snapshots

_MOST_LEVELS = 10


def _series(snapshots: Snapshots) -> Iterator[tuple[int, str, Array]]:
    """Snapshots that differ in one numeric condition alone: its column, what they share, and which they are."""
    for column, name in enumerate(snapshots.condition_names):
        groups: dict[str, list[int]] = {}
        for index, (time, row) in enumerate(zip(snapshots.times, snapshots.conditions)):
            own = {"t": time, **snapshots.conditions_at(row)}
            if not isinstance(own.pop(name), str):
                groups.setdefault(described(own), []).append(index)
        for title, rows in groups.items():
            if len(rows) > 2:
                yield column, title, evenly(np.array(rows)[snapshots.conditions[rows, column].argsort()], _MOST_LEVELS)


def response(result: FitResult) -> Figure | None:
    """The distribution at each dose, on its side: the data filled, and the model as a line."""
    if not result.pictures:
        return None
    snapshots, samples = result.snapshots, result.pictures.samples
    wanted = [
        (index, *series)
        for index in range(len(snapshots.observed))
        for series in _series(snapshots)
        if np.isfinite(samples.data[series[2], index]).any()
    ]
    if not wanted:
        return None
    figure, grid = panels(len(wanted), 2, (5.2, 3.0), most=8)
    for axes, (index, column, title, rows) in zip(grid, wanted):
        both = np.array([samples.data[rows, index], samples.fitted[rows, index]])
        name, scaled = axis_for(axis_label(result, snapshots.observed[index]), both)
        both = scaled(both)
        edges = np.linspace(*span(*map(finite, both)), 41)
        centres = (edges[1:] + edges[:-1]) / 2
        heights = np.array([[np.histogram(finite(v), edges)[0] / max(len(finite(v)), 1) for v in own] for own in both])
        full = np.isfinite(both[0]).sum(axis=1) >= ROWS_FOR_HISTOGRAM
        scale = 0.9 / (max(heights[1].max(), heights[0][full].max(initial=0)) or 1.0)
        for place, snapshot in enumerate(rows):
            if full[place]:
                axes.fill_betweenx(
                    centres,
                    place,
                    place + scale * heights[0, place],
                    step="mid",
                    color="0.8",
                    linewidth=0,
                    label="data",
                )
            else:
                axes.plot(np.full(both.shape[2], place), both[0, place], "_", color=DATA, label="data rows")
            for label, colour, share in by_kind(result, snapshot, both[1, place], edges):
                axes.plot(place + scale * share, centres, color=colour, linewidth=0.8, label=label)
            axes.plot(place + scale * heights[1, place], centres, color=FITTED, linewidth=1.1, label="fitted")
        axes.set_xticks(range(len(rows)), [f"{value:g}" for value in snapshots.conditions[rows, column]])
        axes.set(title=literal(title), xlabel=literal(snapshots.condition_names[column]), ylabel=name)
    shared_legend(figure)
    return figure


def terms(result: FitResult) -> Figure | None:
    """Each learned function, at the inputs that the particles give it."""
    learned = (result.pictures and result.pictures.terms) or {}
    wanted = [
        (name, table, i) for name, table in learned.items() for i in range(1 if len(table) < 4 else len(table) - 1)
    ]
    if not wanted:
        return None
    figure, grid = panels(len(wanted), size=(3.8, 3.0))
    for axes, (name, (*inputs, output), index) in zip(grid, wanted):
        axes.set(
            xlabel=literal(f"input {index + 1} of {name}" if len(inputs) > 1 else f"input of {name}"),
            ylabel=literal(name),
        )
        if len(inputs) == 1:
            order = inputs[0].argsort()
            visits = axes.twinx()
            visits.hist(inputs[0], 40, color="0.85", label="where the particles go")
            visits.set(yticks=[], ylim=(0, 4 * visits.get_ylim()[1]), zorder=axes.get_zorder() - 1)
            axes.patch.set_visible(False)
            axes.plot(inputs[0][order], output[order], color=FITTED, label="learned")
        elif len(inputs) == 2:
            figure.colorbar(
                axes.scatter(inputs[0], inputs[1], c=output, s=5, linewidths=0), ax=axes, label=literal(name)
            )
            axes.set_ylabel(literal(f"input 2 of {name}"))
        else:
            axes.plot(inputs[index], output, ".", color=FITTED, markersize=1.5)
    if any(len(table) == 2 for table in learned.values()):
        shared_legend(figure)
    return figure
