"""Reads the rows that a flow is fitted to."""

from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from charsens.data.dataset import Dataset
from charsens.data.labels import Conditions
from charsens.errors import InputError
from charsens.objective.hold_out import held_out
from charsens.objective.reading import for_content
from charsens.results.data import DataReport
from charsens.results.flow import Rows
from charsens.results.scores import Clouds
from charsens.results.warnings import Code, Notice, notice
from charsens.spec.flow import states_of
from charsens.spec.loading import Spec, named_errors

_FEWEST_ROWS = 10
# A row is wild if it lies so many times the range of all snapshots' cores beyond that range.
_TAIL, _WILD = 0.01, 10


class Measured(NamedTuple):
    rows: Rows
    report: DataReport
    held_out: Clouds | None


def read_dataset(spec: Spec, content: Any = None) -> Dataset:
    """A path or a table in memory, `content`, stands in for the spec's files."""
    from charsens.data.snapshots import read_snapshots

    if isinstance(content, str | Path):
        spec, content = spec.changed(data=content), None
    document = for_content(spec, content).document
    data, states = document.data, states_of(document)
    if content is None and not (data.file or data.snapshots or data.samples):
        raise InputError("data: there is nothing to fit. Give data.file, or --data.")
    if any(snapshot.file is None for snapshot in data.snapshots):
        raise InputError("data.snapshots: a flow needs measured rows. Give each snapshot a file.")
    return read_snapshots(data, Conditions([], {}), states, states, content)


def complete_rows(data: Dataset) -> Rows:
    """Those that have every state."""
    snapshots = [snapshot.as_rows() for snapshot in data.snapshots]
    clouds = [snapshot.values for snapshot in snapshots]
    places = [np.flatnonzero(~np.isnan(cloud).any(axis=0)) for cloud in clouds]
    counts = np.array([len(own) for own in places])
    values = np.empty((len(data.observed), counts.sum()))
    for cloud, own, end in zip(clouds, places, np.cumsum(counts)):
        values[:, end - len(own) : end] = cloud[:, own]
    groups = [own.groups[kept] for own, kept in zip(snapshots, places) if own.groups is not None]
    joined = np.concatenate(groups) if groups else None
    return Rows(data.times, counts, values, np.concatenate(places), groups=joined)


def read_fitted(spec: Spec, content: Any = None) -> Measured:
    with named_errors(spec.name):
        data, held = read_dataset(spec, content), None
        every, sizes = data.times, spec.document.flow.sizes
        if sizes is not None and len(sizes) != len(every):
            raise InputError(
                f"flow.sizes has {len(sizes)} numbers, and the data have {len(every)} times. Give "
                "one for each, in order, any that are held out included."
            )
        if spec.document.fit.hold_out:
            data, held = held_out(data, spec.document.fit.hold_out)
        for time, own in zip(data.times, data.snapshots):
            for name in compress(data.observed, np.asarray(np.isnan(own.values).all(axis=1))):
                raise InputError(
                    f"{name} has no value at t = {time:g}, and a flow needs every state in every "
                    "snapshot. Take it out of model.states, or leave that time out with data.where."
                )
        whole = complete_rows(data)
        _check(whole, held, data.observed)
    rows, outliers = _without_wild(whole, data.observed)
    data = data.with_remarks([], outliers)
    if sizes is not None:
        rows = replace(rows, sizes=np.array(sizes)[np.isin(every, rows.times)])
    if dropped := sum(own.as_rows().values.shape[1] for own in data.snapshots) - whole.counts.sum():
        cause = f"{dropped:,} rows lack some of model.states, and a flow leaves them out."
        remedy = "Fill those cells, or take their columns out of model.states."
        data = data.with_remarks([], [notice(Code.ROWS_SKIPPED, cause, remedy)])
    files = [replace(file, missing=0) for file in data.report.files]
    return Measured(rows, replace(data.report, files=files), held)


def _check(rows: Rows, held: Clouds | None, names: list[str]) -> None:
    if len(rows.times) < 2:
        raise InputError(
            f"a flow needs snapshots at two times or more, and there is only t = "
            f"{rows.times[0]:g} to fit. Check data.time and fit.hold_out."
        )
    if (count := rows.counts.min()) < _FEWEST_ROWS:
        raise InputError(
            f"a flow needs {_FEWEST_ROWS} complete rows in each snapshot, and t = "
            f"{rows.times[rows.counts.argmin()]:g} has {count}. Leave it out with data.where, or "
            "round the times with [data.derive]."
        )
    if held and held.times[0] < rows.times[0]:
        raise InputError(
            f"fit.hold_out: a flow starts from the first snapshot, so t = {held.times[0]:g} cannot "
            "be held out. Choose a later one."
        )
    for name in compress(names, np.ptp(rows.values, axis=1) == 0):
        raise InputError(f"{name} has the same value in every row. Take it out of model.states.")


def _without_wild(rows: Rows, names: list[str]) -> tuple[Rows, list[Notice]]:
    """A single one would set the scale of the field, and be carried into every sample."""
    lows = [np.quantile(own, _TAIL, axis=1, method="higher") for own in rows.clouds]
    highs = [np.quantile(own, 1 - _TAIL, axis=1, method="lower") for own in rows.clouds]
    low, high = np.min(lows, axis=0)[:, None], np.max(highs, axis=0)[:, None]
    reach = np.where(high > low, _WILD * (high - low), np.inf)
    beyond = (rows.values < low - reach) | (rows.values > high + reach)
    if (kept := ~beyond.any(axis=0)).all():
        return rows, []
    snapshot = np.repeat(np.arange(len(rows.counts)), rows.counts)
    state, row = np.argwhere(beyond)[0]
    cause = (
        f"Rows far beyond all the others were set aside: {(~kept).sum():,}, such as "
        f"{names[state]} = {rows.values[state, row]:.4g} at t = {rows.times[snapshot[row]]:g}."
    )
    remedy = "If they are real, give that column a transform in [data.derive], such as asinh."
    tame = replace(
        rows,
        counts=np.bincount(snapshot[kept]),
        values=rows.values[:, kept],
        places=rows.places[kept],
        groups=None if rows.groups is None else rows.groups[kept],
    )
    return tame, [notice(Code.OUTLIERS, cause, remedy)]
