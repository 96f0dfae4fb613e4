"""A learned flow in the plane of two components, or along its one state."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from charsens.arrays import Array
from charsens.reports.figures.style import DATA, FITTED, START, literal, panels, shared_legend
from charsens.results.flow import FlowResult, Projection


def _framed(figure: Figure, grid: list[Axes], seen: Projection, vertical: str) -> None:
    """With the same limits in all panels, and the axes' names once."""
    for axes in grid:
        axes.set_xlim(_ends(seen.x))
        if len(seen.labels) > 1:
            axes.set_ylim(_ends(seen.y))
    figure.supxlabel(literal(seen.labels[0]), fontsize=9)
    figure.supylabel(literal([*seen.labels, vertical][1]), fontsize=9)
    shared_legend(figure)
    for handle in figure.legends[0].legend_handles if figure.legends else ():
        if isinstance(handle, Line2D):
            handle.set(markersize=8)


def _ends(centres: Array) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2
    return centres[0] - half, centres[-1] + half


def _dots(axes: Axes, cloud: Array, colour: str, label: str | None = None) -> None:
    axes.plot(*cloud, ".", color=colour, markersize=3, markeredgewidth=0, alpha=0.6, label=label)


def clouds(result: FlowResult) -> Figure | None:
    if not (seen := result.projection):
        return None
    figure, grid = panels(len(seen.times))
    for index, axes in enumerate(grid):
        both = (seen.measured[index], DATA, "data"), (seen.forecast[index], START, "forecast")
        for cloud, colour, label in (own for own in both if np.isfinite(own[0]).any()):
            if len(seen.labels) > 1:
                _dots(axes, cloud, colour, label)
            else:
                bins = np.linspace(*_ends(seen.x), 41)
                axes.hist(cloud[0], bins.tolist(), histtype="step", color=colour, label=label)
        axes.set_title(f"t = {seen.times[index]:g}{', held out' * bool(seen.held_out[index])}")
    _framed(figure, grid, seen, "rows")
    return figure


def field(result: FlowResult) -> Figure | None:
    if not (seen := result.projection):
        return None
    figure, grid = panels(len(seen.intervals), size=(3.3, 2.9))
    spans = np.array([np.ptp(seen.x), np.ptp(seen.y)])[:, None, None]
    speeds = np.linalg.norm(seen.velocities / spans, axis=1)
    # The faster arrows are a cell and a half long.
    scale = (
        (np.nanquantile(speeds, 0.9) or 1.0) * len(seen.x) / 1.5
        if np.isfinite(speeds).any()
        else 1.0
    )
    shades, shade = CenteredNorm(), None
    if seen.growth is not None:
        shades.autoscale(np.ma.masked_invalid(seen.growth))
    for index, (axes, (start, end), (u, v)) in enumerate(
        zip(grid, seen.intervals, seen.velocities)
    ):
        axes.set_title(f"from t = {start:g} to {end:g}")
        if len(seen.labels) == 1:
            axes.plot(seen.x, np.ma.masked_invalid(u).mean(axis=0), color=FITTED)
            axes.axhline(0, color="0.7", linewidth=0.7)
            continue
        if seen.growth is not None:
            shade = axes.pcolormesh(
                seen.x, seen.y, seen.growth[index], cmap="PuOr_r", norm=shades, alpha=0.6
            )
        for time, colour in ((start, "0.7"), (end, "#E69F00")):
            for cloud in seen.measured[seen.times == time] if seen.growth is None else ():
                _dots(axes, cloud, colour, "at the start" if time == start else "at the end")
        axes.quiver(
            seen.x, seen.y, u, v, angles="xy", scale_units="xy", scale=scale, color=DATA, zorder=3
        )
    if shade:
        figure.colorbar(shade, ax=grid, label="rate of growth", shrink=0.8)
    _framed(figure, grid, seen, "velocity")
    return figure


def paths(result: FlowResult) -> Figure | None:
    if not (seen := result.projection):
        return None
    figure, (axes,) = panels(1)
    figure.set_size_inches(5.6, 4.2)
    times = np.broadcast_to(seen.times[:, None], seen.measured[:, 0].shape)
    instants = np.linspace(result.rows.times[0], result.rows.times[-1], seen.paths.shape[2])
    (x, y), (path_x, path_y), labels = (
        seen.measured.swapaxes(0, 1),
        seen.paths.T.swapaxes(0, 1),
        seen.labels,
    )
    if len(labels) == 1:
        x, y, path_x, path_y, labels = times, x, instants, path_x, ["t", *labels]
    dots = axes.scatter(x, y, 4, times, norm=Normalize(), linewidths=0, alpha=0.7)
    axes.plot(path_x, path_y, color=DATA, linewidth=0.5)
    axes.plot(
        np.broadcast_to(path_x[-1], path_y[-1].shape),
        path_y[-1],
        "o",
        color=START,
        markersize=3,
        label="where a path ends",
    )
    axes.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]))
    axes.legend()
    figure.colorbar(dots, ax=axes, label="time of the snapshot")
    return figure


def training(result: FlowResult) -> Figure | None:
    if not (done := [own for own in result.summary.trainings if len(own.distances) > 2]):
        return None
    figure, (axes,) = panels(1)
    for own in done:
        iterations = np.linspace(0, own.iterations, len(own.distances))
        label = " × ".join(map(str, own.form.hidden)) or (
            "equations" if own.form.equations else "linear"
        )
        (line,) = axes.plot(iterations, own.distances, label=label)
        axes.plot(own.kept, own.distance, "o", color=line.get_color())
    axes.set(xlabel="iteration", ylabel="energy distance to rows held back")
    axes.axhline(0, color="0.7", linewidth=0.7)
    axes.legend(title="a dot marks the iterate kept", title_fontsize=8)
    return figure
