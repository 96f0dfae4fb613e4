"""Figures of the fitted population itself. Each is None if the run lacks its data."""

from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.figure import Figure

from charsens.arrays import Array
from charsens.reports.style import (
    COLOURS,
    DATA,
    FITTED,
    START,
    literal,
    mark_size,
    panels,
    series,
    shared_legend,
    snapshot_labels,
    stacked,
)
from charsens.results.data import DataReport, described
from charsens.results.fit import (
    FitResult,
)

_MOST_SNAPSHOTS = _MOST_KINDS = 6
ROWS_FOR_HISTOGRAM = 60


def axis_label(result: FitResult, name: str) -> str:
    return literal((result.summary.data or DataReport()).columns.get(name, name))


def finite(values: Array) -> Array:
    return values[np.isfinite(values)].astype(float)


def axis_for(name: str, *samples: Array) -> tuple[str, Callable[[Array], Array]]:
    """An axis's label, and what takes values onto it: the logarithm, if the samples are positive and span decades."""
    values = finite(np.concatenate(samples, axis=None))
    if len(values) and values.min() > 0 and np.quantile(values, 0.99) > 20 * np.quantile(values, 0.01):
        return f"log$_{{10}}$ {name}", lambda own: np.log10(np.where(own > 0, own, np.nan))
    return name, np.asarray


def evenly(rows: Array, most: int) -> Array:
    return rows[np.unique(np.linspace(0, len(rows) - 1, most).round().astype(int))]


def span(*samples: Array) -> tuple[float, float]:
    ends = np.array([np.quantile(sample, [0.002, 0.998]) for sample in samples if len(sample)] or [np.arange(2.0)])
    margin = 0.08 * np.ptp(ends) or 0.05 * abs(ends.max()) or 1.0
    return ends.min() - margin, ends.max() + margin


def by_kind(result: FitResult, snapshot: int, values: Array, edges: Array) -> Iterator[tuple[str, str, Array]]:
    """For each kind: its name, its colour, and the share of all the fitted `values` that it puts in each bin."""
    kinds = result.pictures and result.pictures.kinds
    for number, title in enumerate(kinds.titles if kinds and len(kinds.titles) <= _MOST_KINDS else []):
        own = finite(values[kinds.members[snapshot] == number]) if kinds else values
        yield literal(title), COLOURS[2 + number], np.histogram(own, edges)[0] / len(values)


def _measured(result: FitResult) -> Array:
    """Snapshots × observed. A table of moments has no rows, and then all count."""
    assert result.pictures
    measured = np.isfinite(result.pictures.samples.data).any(axis=2)
    return np.asarray(measured | (not measured.any()))


def marginals(result: FitResult) -> Figure | None:
    if not result.pictures:
        return None
    snapshots, samples, labels = (
        result.snapshots,
        result.pictures.samples,
        snapshot_labels(result.snapshots),
    )
    columns = min(_MOST_SNAPSHOTS, max(len(rows) for _, rows in series(snapshots)))
    wanted, measured = [], _measured(result)
    for index in range(len(snapshots.observed)):
        shown = [rows[measured[rows, index]] for _, rows in series(snapshots)]
        wanted += [(index, snapshot) for rows in shown if len(rows) for snapshot in evenly(rows, columns)]
    figure, grid = panels(len(wanted), columns if columns > 1 else 4, (2.1, 1.9), most=36)
    for position, (axes, (index, snapshot)) in enumerate(zip(grid, wanted)):
        name = axis_label(result, snapshots.observed[index])
        name, scaled = axis_for(name, samples.data[:, index], samples.fitted[:, index])
        data, start, fitted = (
            finite(scaled(table[snapshot, index].astype(float)))
            for table in (samples.data, samples.start, samples.fitted)
        )
        every = scaled(samples.fitted[snapshot, index])
        edges = np.linspace(*span(data, fitted), 41)
        heights = [
            np.histogram(values, edges)[0] / (max(len(values), 1) * (edges[1] - edges[0]))
            for values in (data, start, fitted)
        ]
        if len(data) >= ROWS_FOR_HISTOGRAM:
            axes.stairs(heights[0], edges, fill=True, color="0.8", label="data")
        elif len(data):
            axes.plot(data, np.zeros(len(data)), "|", color=DATA, markersize=14, label="data rows")
        centres = (edges[1:] + edges[:-1]) / 2
        axes.plot(centres, heights[1], ":", color=START, label="start")
        for label, colour, share in by_kind(result, snapshot, every, edges):
            axes.plot(centres, share / (edges[1] - edges[0]), color=colour, linewidth=0.9, label=label)
        axes.plot(centres, heights[2], color=FITTED, label="fitted")
        top = max(heights[2].max(), heights[0].max() * (len(data) >= ROWS_FOR_HISTOGRAM)) or 1.0
        axes.set(title=stacked(labels[snapshot]), xlabel=name, ylim=(0, 1.3 * top))
        axes.set_ylabel("density" if position % columns == 0 else "")
    shared_legend(figure)
    return figure


def joint(result: FitResult) -> Figure | None:
    """The first two observables together, at the last snapshot that has both."""
    observed = result.snapshots.observed
    if not result.pictures or len(observed) < 2:
        return None
    last = -1 - int(_measured(result)[::-1, :2].all(axis=1).argmax())
    clouds = {key: table[last, :2].astype(float) for key, table in vars(result.pictures.samples).items()}
    names = [axis_label(result, name) for name in observed[:2]]
    for index in range(2):
        names[index], scaled = axis_for(names[index], clouds["data"][index], clouds["fitted"][index])
        for cloud in clouds.values():
            cloud[index] = scaled(cloud[index])
    clouds = {key: cloud[:, np.isfinite(cloud).all(axis=0)] for key, cloud in clouds.items()}
    spans = [span(clouds["data"][index], clouds["fitted"][index]) for index in range(2)]
    bins = int(np.clip(np.sqrt(clouds["data"].shape[1] or 4096) / 2.2, 12, 40))
    counts = {key: np.histogram2d(c[0], c[1], bins, spans)[0] / max(c.shape[1], 1) for key, c in clouds.items()}
    area, top = np.ptp(spans, axis=1).prod() / bins**2, max(counts["data"].max(), counts["fitted"].max())
    figure, grid = panels(3, size=(3.0, 2.8))
    for axes, (key, count) in zip(grid, counts.items()):
        image = axes.imshow(
            count.T / area,
            origin="lower",
            extent=(*spans[0], *spans[1]),
            aspect="auto",
            cmap="Blues",
            vmin=0,
            vmax=top / area,
        )
        title = f"{key}\n{snapshot_labels(result.snapshots)[last]}"
        axes.set(title=stacked(title), xlabel=names[0], ylabel=names[1])
    figure.colorbar(image, ax=grid, label="density")
    return figure


def prediction(result: FitResult) -> Figure | None:
    return _bands(result, observed=True)


def hidden(result: FitResult) -> Figure | None:
    return _bands(result, observed=False)


def _bands(result: FitResult, observed: bool) -> Figure | None:
    if not result.pictures:
        return None
    snapshots, bands = result.snapshots, result.pictures.bands
    names = [name for name in bands.names if (name in snapshots.observed) == observed]
    wanted = [(name, run) for run in range(len(bands.known)) for name in names]
    if not wanted:
        return None
    dot = 4 * mark_size(int(np.isfinite(result.pictures.samples.data[:, 0]).sum()), 200)
    figure, grid = panels(len(wanted), len(names) if 1 < len(names) <= 4 else 3)
    for axes, (name, run) in zip(grid, wanted):
        index, times = bands.names.index(name), bands.times
        low, lower, _, upper, high = bands.quantiles[run, :, index].T
        mean, conditions = (
            bands.mean[run, :, index],
            bands.known[run, bands.known.shape[1] - len(snapshots.condition_names) :],
        )
        axes.fill_between(times, low, high, color=FITTED, alpha=0.13, linewidth=0, label="90% of individuals")
        axes.fill_between(times, lower, upper, color=FITTED, alpha=0.25, linewidth=0, label="50%")
        axes.plot(times, mean, color=FITTED, label="mean")
        if bands.mean_reach is not None:
            for side in (-1, 1):
                edge = mean + side * bands.mean_reach[run, :, index]
                axes.plot(times, edge, "--", color=FITTED, linewidth=0.7, label="95% interval of the mean")
        for snapshot in np.flatnonzero((snapshots.conditions == conditions).all(axis=1)) if observed else []:
            rows = finite(result.pictures.samples.data[snapshot, snapshots.observed.index(name)])
            if len(rows) >= ROWS_FOR_HISTOGRAM:
                time = snapshots.times[snapshot]
                axes.plot([time, time], np.quantile(rows, [0.05, 0.95]), "_-", color=DATA, linewidth=0.9)
                axes.plot(time, rows.mean(), "o", color=DATA, label="data: mean and 90%")
            elif len(rows):
                axes.plot(
                    np.full(len(rows), snapshots.times[snapshot]),
                    rows,
                    ".",
                    color=DATA,
                    markersize=dot,
                    label="data rows",
                )
        title = literal(described(snapshots.conditions_at(conditions)))
        axes.set(xlabel="time", ylabel=axis_label(result, name), title=title)
    shared_legend(figure)
    return figure
