"""The clouds of particles, measured and fitted, over the streamlines of the flow."""

import numpy as np
from matplotlib.figure import Figure

from charsens.reports.figures.series import snapshot_labels
from charsens.reports.figures.style import (
    DATA,
    START,
    literal,
    panels,
    shared_legend,
    stacked,
)
from charsens.results.fit import FitResult

_MOST_DOTS = 600
_LONGEST = 4  # times as long as wide; a more slender field is stretched


def flow(result: FitResult) -> Figure | None:
    if not (result.figure_data and (field := result.figure_data.flow)):
        return None
    samples, labels = result.figure_data.samples, snapshot_labels(result.snapshots)
    columns = [result.snapshots.observed.index(name) for name in field.names]
    speeds = np.hypot(field.velocities[:, 0], field.velocities[:, 1])
    top = np.quantile(speeds[np.isfinite(speeds)], 0.99) if np.isfinite(speeds).any() else 1.0
    on_globe = field.units[1].lower().startswith("degree")
    aspect = 1 / np.cos(np.radians(np.clip(field.y.mean(), -80, 80))) if on_globe else 1.0
    shape = aspect * np.ptp(field.y) / np.ptp(field.x)
    to_scale = 1 / _LONGEST < shape < _LONGEST
    height = 0.6 + 2.9 * float(np.clip(shape, 0.4, 1.4) if to_scale else 0.7)
    figure, grid = panels(len(field.snapshots), size=(3.4, height))
    for axes, snapshot, (u, v), speed in zip(grid, field.snapshots, field.velocities, speeds):
        if np.nan_to_num(speed).any():
            shade = axes.pcolormesh(
                field.x, field.y, speed / top, cmap="Blues", vmin=0, vmax=2, rasterized=True
            )
            shade.set_cmap(shade.get_cmap().with_extremes(bad="0.9"))
            axes.streamplot(field.x, field.y, u, v, color="#5B84A8", linewidth=0.5, arrowsize=0.6)
        for cloud, colour, label in (
            (samples.fitted, START, "fitted"),
            (samples.data, DATA, "data"),
        ):
            dots = cloud[snapshot, columns]
            if (dots := dots[:, np.isfinite(dots).all(axis=0)][:, :_MOST_DOTS]).size:
                axes.plot(*dots, ".", color=colour, markersize=2.5, markeredgewidth=0, label=label)
        x, y = (
            literal(f"{n} ({unit})" if unit else n) for n, unit in zip(field.names, field.units)
        )
        axes.set(xlim=field.x[[0, -1]], ylim=field.y[[0, -1]], xlabel=x, ylabel=y)
        axes.set(title=stacked(labels[snapshot], 32), aspect=aspect if to_scale else "auto")
    label = f"streamlines of {' and '.join(field.tables)}; darker is faster"
    grid[0].plot([], [], color="#5B84A8", linewidth=0.7, label=literal(label))
    shared_legend(figure)
    for handle in figure.legends[0].legend_handles if figure.legends else ():
        handle.set(markersize=8)  # type: ignore[union-attr]
    return figure
