"""How well the model matches, and where it does not."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from charsens.arrays import Array
from charsens.reports.figures.observables import observables_of
from charsens.reports.figures.scales import finite
from charsens.reports.figures.series import all_series, by_axis, label_axis, snapshot_labels
from charsens.reports.figures.style import (
    COLOURS,
    DATA,
    FITTED,
    START,
    literal,
    mark_size,
    panels,
    shared_legend,
    stacked,
)
from charsens.results.fit import FitResult

_MARKERS = "osD^v<>p"
_SIZE = "log(number of rows)"  # the one stored feature that is no mean
_FEW_FEATURES = 12


def _averages(result: FitResult) -> Iterator[tuple[str, Array, Array, Array | None]]:
    """A label, and the data's, the model's and the start's values.

    Many features say less than a mean and a spread.
    """
    assert result.figure_data
    names = result.snapshots.features
    values = result.figure_data.moments
    own_rows = observables_of(result)
    plain = len(names) <= _FEW_FEATURES and not names[0].startswith("level(")
    if plain or not np.isfinite(result.figure_data.samples.data).any():
        for index, name in enumerate(names):
            start = None if own_rows[0].start is None else values.start[:, index]
            label = name if name == _SIZE else f"mean of {name}"
            yield label, values.data[:, index], values.fitted[:, index], start
        return
    for own in own_rows:
        for label, statistic, least in (("mean", np.mean, 1), ("standard deviation", np.std, 3)):
            data, fitted = (
                np.array(
                    [
                        statistic(kept) if len(kept := finite(row)) >= least else np.nan
                        for row in table
                    ]
                )
                for table in (own.data, own.fitted)
            )
            yield f"{label} of {own.label}", data, fitted, None


def _marks(index: int, count: int) -> tuple[str, str]:
    return (
        (COLOURS[index % len(COLOURS)], _MARKERS[(index + index // len(COLOURS)) % 8])
        if count <= 16
        else (FITTED, "o")
    )


def _of_one_snapshot(labels: Sequence[str]) -> tuple[Figure, Axes, Array]:
    """A single panel with a line for each quantity, and those lines' places."""
    figure = Figure(figsize=(5.0, 1.0 + 0.25 * len(labels)), layout="constrained")
    axes = figure.add_subplot(ylim=(len(labels) - 0.5, -0.5))
    axes.set_yticks(places := np.arange(len(labels)), [literal(label[:40]) for label in labels])
    axes.grid(axis="y", color="0.9")
    return figure, axes, places


def moments(result: FitResult) -> Figure | None:
    if not result.figure_data:
        return None
    if len(result.snapshots.times) == 1:
        labels, measured, modelled, _ = zip(*islice(_averages(result), 48))
        figure, axes, places = _of_one_snapshot(labels)
        axes.plot(
            np.ravel(modelled),
            places,
            "|",
            color=FITTED,
            markersize=10,
            markeredgewidth=2,
            label="fitted",
        )
        axes.plot(np.ravel(measured), places, "o", color=DATA, fillstyle="none", label="data")
        axes.set_xlabel(stacked(snapshot_labels(result.snapshots)[0], 50))
        shared_legend(figure)
        return figure
    groups, size = by_axis(result.snapshots), mark_size(len(result.snapshots.times), 30)
    titles = [series.title for group in groups for series in group]
    wanted = [
        (seen, *average)
        for average in _averages(result)
        for group in groups
        if (seen := [series for series in group if np.isfinite(average[1][series.rows]).any()])
    ]
    figure, grid = panels(len(wanted), 3 if len(wanted) <= 9 else 4)
    for axes, (group, label, data, fitted, start) in zip(grid, wanted):
        for series in group:
            (colour, marker) = _marks(titles.index(series.title), len(titles))
            x = series.places
            rows = series.rows
            if start is not None:
                axes.plot(
                    x,
                    start[rows],
                    ":" if series.along else "x",
                    color=START if len(titles) == 1 else colour,
                    label="start",
                )
            axes.plot(
                x,
                fitted[rows],
                "-" if series.along else "_",
                color=colour,
                markersize=14,
                label="fitted",
            )
            name = f"data, {series.title}" if series.title and len(titles) <= 16 else "data"
            axes.plot(
                x,
                data[rows],
                marker,
                markersize=5 * size,
                color=colour,
                fillstyle="none",
                label=literal(name),
            )
        label_axis(axes, result.snapshots, group)
        axes.set_ylabel(stacked(label, 28))
    shared_legend(figure)
    return figure


def residuals(result: FitResult) -> Figure | None:
    diagnostics, snapshots = result.diagnostics, result.snapshots
    if not (diagnostics and result.targets):
        return None
    values = result.targets.values
    if result.summary.maximum_likelihood and result.figure_data:
        values = result.figure_data.moments.data  # the rows' own, and not the likelihood's
    misses, label = diagnostics.moments - values, "model minus target"
    if result.summary.has_errors:
        scale, label = diagnostics.residual_scale, "model minus data, in standard errors"
        misses = np.divide(misses, scale, out=np.full(misses.shape, np.nan), where=scale > 0)
    order = np.concatenate([series.rows for series in all_series(snapshots)])
    if not len(seen := np.flatnonzero(np.isfinite(misses).any(axis=0))):
        return None
    misses, labels = misses[np.ix_(order, seen)], snapshot_labels(snapshots)
    columns = range(0, len(order), 1 + len(order) // 40)
    rows = range(0, len(seen), 1 + len(seen) // 50)
    across = [labels[order[i]][:60] for i in columns]
    down = [snapshots.features[seen[i]][:60] for i in rows]
    width = 2.2 + 0.07 * max(map(len, down)) + max(0.25 * len(columns), 1.2)
    height = 0.5 + 0.05 * max(map(len, across)) + max(0.16 * len(rows), 2.2)
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot(facecolor="0.8")
    reach = max(np.abs(np.nan_to_num(misses)).max(), 3.0 if result.summary.has_errors else 1e-300)
    image = axes.imshow(
        misses.T, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    axes.set_xticks(
        columns, list(map(literal, across)), rotation=45, ha="right", rotation_mode="anchor"
    )
    axes.set_yticks(rows, list(map(literal, down)))
    axes.set_title("grey: not measured" * bool(np.isnan(misses).any()))
    figure.colorbar(image, label=label, aspect=30)
    return figure


def wasserstein(result: FitResult) -> Figure | None:
    distances = {
        name: np.array(values, float)
        for name, values in result.summary.wasserstein.items()
        if any(values)
    }
    groups = by_axis(result.snapshots)
    titles = [series.title for group in groups for series in group]
    wanted = [
        (name, values, seen)
        for name, values in distances.items()
        for group in groups
        if (seen := [series for series in group if np.isfinite(values[series.rows]).any()])
    ]
    if not wanted:
        return None
    if len(result.snapshots.times) == 1:
        figure, axes, places = _of_one_snapshot(list(distances))
        axes.barh(places, np.ravel(list(distances.values())), 0.5, color=FITTED)
        axes.set_xlabel("$W_1$ from the data")
        return figure
    figure, grid = panels(len(wanted))
    for axes, (name, values, group) in zip(grid, wanted):
        for series in group:
            (colour, marker) = _marks(titles.index(series.title), len(titles))
            label = series.title * (len(titles) <= 16)
            line = marker + "-" * bool(series.along)
            axes.plot(series.places, values[series.rows], line, color=colour, label=literal(label))
        label_axis(axes, result.snapshots, group)
        axes.set(ylabel=f"$W_1$ from the data, {literal(name)}", ylim=(0, 1.1 * np.nanmax(values)))
    shared_legend(figure)
    return figure
