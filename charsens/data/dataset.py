"""Measured data, sorted into snapshots."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import compress

import numpy as np

from charsens.arrays import Array
from charsens.results.data import DataReport
from charsens.results.warnings import Notice

_FEW_ROWS = 20  # fewer know a spread to no better than a sixth
_MOST_IN_SAMPLE = 16_384


class Form(Enum):
    """What the lines of a table are."""

    ROWS = "rows"  # individuals, or counts of them
    WEIGHTED = "weighted rows"
    DENSITY = "points of a curve"
    SUMMARY = "means and standard deviations"


@dataclass(frozen=True)
class Snapshot:
    values: Array  # the experiment's observed quantities × rows; NaN where not measured
    groups: Array | None = None  # for each row, a whole number from 0 that names its group
    # How many individuals each row is worth, unless each is one; see tallies.py.
    weights: Array | None = None
    form: Form = Form.ROWS

    @property
    def size(self) -> int:
        """In individuals."""
        return self.values.shape[1] if self.weights is None else max(round(self.weights.sum()), 1)

    def weights_of(self, part: slice) -> Array | float:
        return 1.0 if self.weights is None else self.weights[part]

    def taken(self, rows: Array) -> "Snapshot":
        groups, weights = (
            None if own is None else own[rows] for own in (self.groups, self.weights)
        )
        return Snapshot(self.values[:, rows], groups, weights, self.form)

    def as_rows(self) -> "Snapshot":
        """A sample of bounded size whose rows count alike, for quantiles and figures."""
        if self.weights is None:
            return self
        count, reached = min(self.size, _MOST_IN_SAMPLE), np.cumsum(self.weights)
        rows = np.searchsorted(reached, (np.arange(count) + 0.5) / count * reached[-1])
        return replace(self.taken(rows), weights=None)


def as_snapshots(samples: Iterable[Array]) -> list[Snapshot]:
    return [Snapshot(rows) for rows in samples]


@dataclass(frozen=True)
class Dataset:
    """Either rows (`snapshots`) or a table of moments (`features`, `values`, `errors`)."""

    times: Array
    conditions: Array  # snapshots × conditions
    report: DataReport
    observed: list[str] = field(default_factory=list)
    snapshots: list[Snapshot] = field(default_factory=list)
    features: list[str] = field(default_factory=list)
    values: Array | None = None
    errors: Array | None = None
    # Of the conditions that have them, numbered from 1.
    labels: dict[str, list[str]] = field(default_factory=dict)
    group_names: list[str] = field(default_factory=list)
    edges: dict[str, list[float]] = field(default_factory=dict)  # of the classes of `data.bins`
    time_unit: str = ""  # as the files state it

    @property
    def rows(self) -> list[int]:
        return [snapshot.size for snapshot in self.snapshots]

    @property
    def lines(self) -> list[int]:
        return [snapshot.values.shape[1] for snapshot in self.snapshots]

    @property
    def form(self) -> Form:
        return self.snapshots[0].form if self.snapshots else Form.ROWS

    @property
    def is_tallied(self) -> bool:
        """Whether a line may stand for other than one individual."""
        return bool(self.snapshots) and self.snapshots[0].weights is not None

    @property
    def has_few_rows(self) -> bool:
        """Whether a usual snapshot is too small to show its own scatter."""
        return bool(self.snapshots) and float(np.median(self.rows)) < _FEW_ROWS

    @property
    def arrays(self) -> list[Array]:
        parts = [self.times, self.conditions, self.values, self.errors]
        return [
            a
            for a in (*parts, *(a for s in self.snapshots for a in (s.values, s.groups, s.weights)))
            if a is not None
        ]

    def with_remarks(self, notes: list[str], doubts: list[Notice]) -> "Dataset":
        """On the data as a whole. The first file's report holds them."""
        first, *others = self.report.files
        notes, doubts = [*(first.notes or []), *notes], [*(first.doubts or []), *doubts]
        first = replace(first, notes=notes or None, doubts=doubts or None)
        return replace(self, report=replace(self.report, files=[first, *others]))

    def only(self, chosen: Array) -> "Dataset":
        """With the snapshots that this mask keeps, and the groups that they have."""
        snapshots, report, names = (
            list(compress(self.snapshots, chosen)),
            self.report,
            self.group_names,
        )
        if members := [snapshot.groups for snapshot in snapshots if snapshot.groups is not None]:
            groups = np.unique(np.concatenate(members))
            snapshots = [
                replace(s, groups=np.searchsorted(groups, own))
                for s, own in zip(snapshots, members)
            ]
            report, names = replace(report, groups=len(groups)), [names[group] for group in groups]
        rows = list(compress(report.rows_per_snapshot or self.rows, chosen))
        return replace(
            self,
            times=self.times[chosen],
            conditions=self.conditions[chosen],
            snapshots=snapshots,
            group_names=names,
            report=replace(report, rows=sum(rows), snapshots=len(rows), rows_per_snapshot=rows),
        )


def fingerprint(arrays: list[Array]) -> str:
    """Of the numbers, so that saving the same data in another form changes nothing."""
    checksum = hashlib.sha256()
    for array in arrays:
        checksum.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return checksum.hexdigest()


def merged_levels(values: Array) -> Array:
    """The values, with any that differ only by rounding made equal."""
    order = np.argsort(values)
    rising = values[order]
    new = np.append(
        True, np.diff(rising) > 1e-13 * np.abs(rising[1:]) + 1e-15 * np.abs(rising).max()
    )
    levels = np.array([float(f"{value:.15g}") for value in rising[new]])
    merged = np.empty(len(values))
    merged[order] = levels[np.cumsum(new) - 1]
    return merged
