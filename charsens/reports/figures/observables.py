"""One observable's rows and the model's particles, ready to be drawn side by side."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from charsens.arrays import Array
from charsens.reports.figures.scales import Scale, finite, scale_for
from charsens.reports.figures.style import COLOURS, DATA, literal
from charsens.results.data import DataReport
from charsens.results.figure_data import Components
from charsens.results.fit import FitResult

ROWS_FOR_HISTOGRAM = 60
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_COMPONENTS = 6
_SMALL_COUNTS = 500


@dataclass(frozen=True)
class Observable:
    """The tables are snapshots × individuals."""

    label: str  # as the data name it
    data: Array
    fitted: Array
    start: Array | None  # beside real data it is only clutter
    measured: Array  # for each snapshot
    scale: Scale
    components: Components | None
    classes: Array | None  # the edges that a histogram may have
    summaries: Array | None  # snapshots × (mean, standard deviation)

    @property
    def is_a_small_count(self) -> bool:
        return _are_small_counts(self.classes)

    def edges(self, snapshots: Array | int) -> Array:
        rows = np.isfinite(np.atleast_2d(self.data[snapshots])).sum(axis=1).max()
        bins = int(np.clip(1.6 * np.sqrt(rows), 16, 40)) if rows >= ROWS_FOR_HISTOGRAM else 40
        edges = self.scale.edges(self.data[snapshots], self.fitted[snapshots], bins=bins)
        if self.classes is None:
            return edges
        # Bins that held now one point of a grid and now two would draw a comb.
        allowed = (
            np.maximum(self.classes, edges[0] / 2) if self.scale.kind == "log" else self.classes
        )
        nearest = np.interp(edges, allowed, np.arange(len(allowed)))
        places = np.r_[np.floor(nearest[0]), nearest.round(), np.ceil(nearest[-1])]
        snapped = np.unique(allowed[places.astype(int)])
        return snapped if len(snapped) > 1 else edges

    def heights(self, values: Array, edges: Array, among: int | None = None) -> Array:
        """A histogram's density along the axis, in shares of a bin of the mean width."""
        widths, own = np.diff(self.scale.forward(edges)), finite(values)
        shares = np.histogram(own, edges)[0] / (among or max(len(own), 1))
        return np.asarray(shares * widths.mean() / widths)

    def by_kind(self, snapshot: int, edges: Array) -> Iterator[tuple[str, str, Array]]:
        """For each kind: its name, its colour, and the share of all the particles that it puts in
        each bin.
        """
        if self.components and len(self.components.titles) <= _MOST_COMPONENTS:
            for number, title in enumerate(self.components.titles):
                own = self.fitted[snapshot][self.components.members[snapshot] == number]
                yield title, COLOURS[2 + number], self.heights(own, edges, self.fitted.shape[1])

    def draw_rows(self, axes: Axes, snapshots: Array, places: Array, colour: str = DATA) -> None:
        """A box for a large snapshot, and every row of a small one."""
        if self.summaries is not None:
            mean, spread = self.summaries[snapshots].T
            axes.errorbar(places, mean, spread, fmt="o", color=colour, label="data: mean ± SD")
        dot = max(1.0, min(4.0, 4 * np.sqrt(200 / max(np.isfinite(self.data[snapshots]).sum(), 1))))
        for snapshot, place in zip(snapshots, places):
            if len(rows := finite(self.data[snapshot])) >= ROWS_FOR_HISTOGRAM:
                low, lower, median, upper, high = np.quantile(rows, QUANTILES)
                axes.plot([place] * 2, [low, high], "_-", color=colour, linewidth=0.7)
                axes.plot(
                    [place] * 2, [lower, upper], color=colour, linewidth=2.5, solid_capstyle="butt"
                )
                axes.plot(
                    place,
                    median,
                    "o",
                    color=colour,
                    markerfacecolor="white",
                    label="data: median, 50% and 90%",
                )
            elif len(rows):
                axes.plot(
                    np.full(len(rows), place),
                    rows,
                    ".",
                    color=colour,
                    markersize=dot,
                    label="data rows",
                )


def observables_of(result: FitResult) -> list[Observable]:
    if not result.figure_data:
        return []
    samples, report = result.figure_data.samples, result.summary.data or DataReport()
    classes, summaries = result.figure_data.classes or {}, result.figure_data.summaries
    shown = samples.data if summaries is None else summaries
    measured = np.asarray(np.isfinite(shown).any(axis=2))
    measured |= not measured.any()  # a table of moments has no rows
    found = []
    for index, name in enumerate(result.snapshots.observed):
        data, fitted, seen = samples.data[:, index], samples.fitted[:, index], measured[:, index]
        start = None if report.files else samples.start[:, index]
        scale = (
            Scale() if _are_small_counts(classes.get(name)) else scale_for(data[seen], fitted[seen])
        )
        label = report.columns.get(name, name)
        # A column of means or a pair of edges does not name the quantity.
        label = name if summaries is not None or (name in classes and " to " in label) else label
        found.append(
            Observable(
                label,
                data,
                fitted,
                start,
                seen,
                scale,
                result.figure_data.components,
                classes.get(name),
                None if summaries is None else summaries[:, index],
            )
        )
    return found


def _are_small_counts(edges: Array | None) -> bool:
    """Any other axis would draw the bars of 0 and 1 far wider than the rest."""
    if edges is None or len(edges) > _SMALL_COUNTS:
        return False
    return np.array_equal(edges, np.arange(len(edges)) - 0.5)


def label_observable(axes: Axes, side: str, observable: Observable, ticks: int = 5) -> None:
    observable.scale.apply(axes, side, ticks)
    axes.set(**{f"{side}label": literal(observable.label)})
