"""The distributions of the data and of the fitted population, snapshot by snapshot."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from charsens.arrays import Array
from charsens.reports.figures.observables import (
    ROWS_FOR_HISTOGRAM,
    Observable,
    label_observable,
    observables_of,
)
from charsens.reports.figures.scales import Scale, finite, scale_for
from charsens.reports.figures.series import all_series, evenly, snapshot_labels
from charsens.reports.figures.style import (
    DATA,
    FITTED,
    START,
    literal,
    panels,
    shared_legend,
    stacked,
)
from charsens.results.fit import FitResult

_COLUMNS, _MOST_PANELS = 6, 48
_SKEWED = 1.8  # a cloud is squeezed into a corner by less than a histogram needs
_MOST_PAIRS, _JOINT_COLUMNS, _MOST_DOTS = 4, 4, 2000


def marginals(result: FitResult) -> Figure | None:
    """A few snapshots of each series; the report's page has them all."""
    labels, every = snapshot_labels(result.snapshots), all_series(result.snapshots)
    lines = [
        (own, series.rows[own.measured[series.rows]])
        for own in observables_of(result)
        for series in every
    ]
    if not (lines := [(own, evenly(rows, _COLUMNS)) for own, rows in lines if len(rows)]):
        return None
    wanted = [(own, int(row)) for own, rows in lines for row in rows]
    columns = max(len(rows) for _, rows in lines)
    figure, grid = panels(len(wanted), columns if columns > 1 else 4, (2.1, 1.9), _MOST_PANELS)
    for axes, (own, snapshot) in zip(grid, wanted):
        _marginal(axes, own, snapshot)
        axes.set_title(stacked(labels[snapshot]))
    shared_legend(figure)
    return figure


def _marginal(axes: Axes, own: Observable, snapshot: int) -> None:
    edges, rows = own.edges(snapshot), finite(own.data[snapshot])
    centres, fitted, top = own.scale.centres(edges), own.heights(own.fitted[snapshot], edges), 0.0
    if len(rows) >= ROWS_FOR_HISTOGRAM:
        axes.stairs(
            counted := own.heights(rows, edges), edges, fill=True, color="0.8", label="data"
        )
        top = counted.max()
    elif len(rows):
        axes.plot(rows, np.zeros(len(rows)), "|", color=DATA, markersize=14, label="data rows")
    if own.start is not None:
        axes.plot(centres, own.heights(own.start[snapshot], edges), ":", color=START, label="start")
    for title, colour, share in own.by_kind(snapshot, edges):
        axes.plot(centres, share, color=colour, linewidth=0.9, label=literal(title))
    axes.plot(centres, fitted, color=FITTED, label="fitted")
    label_observable(axes, "x", own, ticks=4)
    axes.set(
        xlim=(edges[0], edges[-1]), ylim=(0, 1.15 * (max(top, fitted.max()) or 1.0)), yticks=[]
    )
    axes.spines.left.set_visible(False)


def joint(result: FitResult) -> Figure | None:
    """Pairs of observables that were measured in the same individuals."""
    lines = []
    for first, second in combinations(observables_of(result), 2):
        together = (np.isfinite(first.data) & np.isfinite(second.data)).any(axis=1)
        if not np.isfinite(first.data).any():  # a table of moments
            together = first.measured & second.measured
        if together.any():
            lines.append(
                [
                    (first, second, int(row))
                    for row in evenly(np.flatnonzero(together), _JOINT_COLUMNS)
                ]
            )
    if not lines:
        return None
    columns, labels = max(map(len, lines)), snapshot_labels(result.snapshots)
    wanted = [panel for line in lines for panel in line]
    figure, grid = panels(
        len(wanted), columns if columns > 1 else 3, (2.7, 2.6), _MOST_PAIRS * max(columns, 3)
    )
    for axes, (first, second, snapshot) in zip(grid, wanted):
        _cloud(axes, first, second, snapshot)
        axes.set_title(stacked(labels[snapshot], 32))
    shared_legend(figure)
    return figure


def _for_a_cloud(own: Observable, snapshot: int, generator: np.random.Generator) -> Observable:
    """A count is spread over its unit interval, or thousands of cells would make one dot. Anything
    else gets a scale of its own, since a skewed snapshot may be one among symmetric ones.
    """
    if own.is_a_small_count:
        data, fitted = (
            table + generator.uniform(-0.5, 0.5, table.shape[1]) for table in (own.data, own.fitted)
        )
        return replace(own, data=data, fitted=fitted)
    return replace(own, scale=scale_for(own.data[snapshot], own.fitted[snapshot], skewed=_SKEWED))


def _cloud(axes: Axes, first: Observable, second: Observable, snapshot: int) -> None:
    generator = np.random.default_rng(0)
    first, second = (_for_a_cloud(own, snapshot, generator) for own in (first, second))
    x, y = (
        own.scale.edges(own.data[snapshot], own.fitted[snapshot], bins=48)
        for own in (first, second)
    )
    rows = np.array([first.data[snapshot], second.data[snapshot]])
    rows = rows[:, evenly(np.flatnonzero(np.isfinite(rows).all(axis=0)), _MOST_DOTS)]
    size = float(np.clip(50 / np.sqrt(rows.shape[1] + 1), 2, 5))
    axes.plot(
        *rows,
        ".",
        color="0.45",
        markersize=size,
        markeredgewidth=0,
        label="data" * bool(rows.size),
        rasterized=True,
        zorder=1,
    )
    particles = np.array([first.fitted[snapshot], second.fitted[snapshot]], float)
    particles = particles[:, np.isfinite(particles).all(axis=0)]
    grid = (first.scale, x), (second.scale, y)
    enclosing_contours(axes, particles, *grid, {0.5: 1.5, 0.9: 0.7}, "fitted: {:.0%} lie within")
    label_observable(axes, "x", first)
    label_observable(axes, "y", second, ticks=6)
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))


def enclosing_contours(
    axes: Axes,
    points: Array,
    x: tuple[Scale, Array],
    y: tuple[Scale, Array],
    widths: dict[float, float],
    label: str,
) -> None:
    """A line of each width, round its share of the points. `x` and `y` have the bins' edges."""
    counts = np.histogram2d(points[0], points[1], (x[1], y[1]))[0]
    density = gaussian_filter(counts, 1.0 if len(np.unique(points[0])) > 2000 else 2.0)
    ranked, centres = (
        np.sort(density, axis=None)[::-1],
        [scale.centres(own) for scale, own in (x, y)],
    )
    for share, width in widths.items() if density.any() else ():
        level = ranked[np.searchsorted(ranked.cumsum(), share * ranked.sum())]
        axes.contour(*centres, density.T, [level], colors=FITTED, linewidths=width)
        axes.plot([], [], color=FITTED, linewidth=width, label=label.format(share))
