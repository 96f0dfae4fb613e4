"""The snapshots as an experimenter sees them: time courses, dose series, and those that stand
alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from charsens.arrays import Array
from charsens.reports.figures.scales import scale_of_levels
from charsens.reports.figures.style import literal, stacked
from charsens.results.data import described
from charsens.results.fit import Snapshots

TIME = "t"


@dataclass(frozen=True)
class Series:
    along: str | None  # TIME or a condition; None for snapshots that form no series
    title: str  # what they share
    rows: Array
    places: Array


def snapshot_labels(snapshots: Snapshots) -> list[str]:
    return list(map(described, _keys(snapshots)))


def _keys(snapshots: Snapshots) -> list[dict[str, str | float]]:
    return [
        {TIME: time, **snapshots.conditions_at(row)}
        for time, row in zip(snapshots.times, snapshots.conditions)
    ]


def series_along(
    snapshots: Snapshots, name: str, least: int, rows: Array | None = None
) -> Iterator[Series]:
    """Those of at least so many snapshots, which differ in this number alone."""
    groups: dict[str, list[tuple[float, int]]] = {}
    for index, key in enumerate(_keys(snapshots)):
        if not isinstance(place := key.pop(name), str) and (rows is None or index in rows):
            groups.setdefault(described(key), []).append((place, index))
    for title, members in groups.items():
        if len(members) >= least:
            places, indices = zip(*sorted(members))
            yield Series(name, title, np.array(indices), np.array(places))


def all_series(snapshots: Snapshots) -> list[Series]:
    """Every snapshot once. The longest series are taken first, and time before a condition."""
    left, found = np.arange(len(snapshots.times)), list[Series]()
    while options := [
        own
        for name in (TIME, *snapshots.condition_names)
        if (own := list(series_along(snapshots, name, 2 if name == TIME else 3, left)))
    ]:
        found += max(
            options,
            key=lambda own: sum(len(series.rows) for series in own) + 3 * (own[0].along == TIME),
        )
        left = np.setdiff1d(left, np.concatenate([series.rows for series in found]))
    return found + [Series(None, "", left, np.arange(len(left)))] * bool(len(left))


def by_axis(snapshots: Snapshots) -> list[list[Series]]:
    """The series that can share a panel."""
    every = all_series(snapshots)
    return [
        [own for own in every if own.along == name]
        for name in dict.fromkeys(own.along for own in every)
    ]


def time_label(unit: str | None) -> str:
    return literal(f"time ({unit})") if unit else "time"


def label_axis(axes: Axes, snapshots: Snapshots, shown: list[Series]) -> None:
    along, places = shown[0].along, np.concatenate([series.places for series in shown])
    if along is None:
        labels, step = snapshot_labels(snapshots), 1 + len(places) // 12
        texts = [stacked(labels[row], 18) for row in shown[0].rows[::step]]
        axes.set_xticks(places[::step], texts, rotation=90 * (len(texts) > 2), fontsize=8)
        axes.set_xlim(-0.5, len(places) - 0.5)
        return
    axes.set_xlabel(time_label(snapshots.time_unit) if along == TIME else literal(along))
    if along != TIME:
        (scale := scale_of_levels(places)).apply(axes, "x")
        ends = scale.forward(np.array([places.min(), places.max()]))
        axes.set_xlim(*scale.inverse(ends + 0.05 * np.ptp(ends) * np.array([-1, 1])))


def evenly(rows: Array, most: int) -> Array:
    return (
        rows[np.unique(np.linspace(0, len(rows) - 1, most).round().astype(int))]
        if len(rows)
        else rows
    )
