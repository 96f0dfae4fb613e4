"""Pools rows that each have their own time into windows, so that they make a few hundred moments
and not 10,000.

No time is rounded: the model is averaged over a window's times as its rows are, or under noise or
weights by a Gauss rule for them.
"""

from dataclasses import replace

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.data.dataset import Dataset, Snapshot
from charsens.ensembles.quadrature import gauss_rule
from charsens.errors import InputError
from charsens.models.experiment import Experiment, Windows
from charsens.objective.measurements import tables

# Rows are pooled if most of more than the first number of snapshots have under _THIN rows. Windows
# aim at so many moments in all, whose covariance is still quick to factorise.
_MOST_WINDOWS, _FEWEST_WINDOWS, _MOMENTS, _THIN = 250, 50, 2000, 5


def pooled(data: Dataset, features: int, by_rule: bool = False) -> Dataset | None:
    """The data in windows of about equal numbers of rows, each row with its time last.

    None if there is no need.
    """
    if data.is_tallied:
        return None
    rows = np.array(data.rows)
    thin = len(rows) > _MOST_WINDOWS and np.median(rows) < _THIN
    if not (thin or (len(rows) > 2 * _FEWEST_WINDOWS and len(rows) * features > limits.MOMENTS)):
        return None
    if len(rows) * features > limits.INSTANT_MOMENTS:
        raise InputError(
            f"{len(rows):,} distinct times with {features:,} features make more than "
            f"{limits.INSTANT_MOMENTS:,} moments to solve for, which is the limit. Use fewer "
            "features, or round the times."
        )
    series = np.unique(data.conditions, axis=0, return_inverse=True)[1].ravel()
    wanted = min(
        np.clip(_MOMENTS // features, _FEWEST_WINDOWS, _MOST_WINDOWS), limits.MOMENTS // features
    )
    wanted = min(wanted, _FEWEST_WINDOWS) if by_rule else wanted
    if series.max() + 1 == len(rows):
        return None
    members: list[Array] = []
    order = np.argsort(series, kind="stable")
    for own in np.split(order, np.cumsum(np.bincount(series))[:-1]):
        count = 1 + int(max(wanted - series.max() - 1, 0) * rows[own].sum() / rows.sum())
        window = (np.cumsum(rows[own]) - rows[own]) * count // rows[own].sum()
        members += np.split(own, np.flatnonzero(np.diff(window)) + 1)
    # Rounding must not put a mean before the first of its times.
    times = np.array(
        [max(np.average(data.times[own], weights=rows[own]), data.times[own[0]]) for own in members]
    )
    members = [members[index] for index in np.argsort(times, kind="stable")]
    sizes = [int(rows[own].sum()) for own in members]
    report = replace(
        data.report, snapshots=len(members), rows_per_snapshot=sizes, pooled_from=len(rows)
    )
    snapshots = [_joined(data, own, rows) for own in members]
    conditions = data.conditions[[own[0] for own in members]]
    return replace(
        data, times=np.sort(times), conditions=conditions, snapshots=snapshots, report=report
    )


def _joined(data: Dataset, members: Array, rows: Array) -> Snapshot:
    parts = [data.snapshots[index] for index in members]
    values = np.vstack(
        [np.hstack([part.values for part in parts]), np.repeat(data.times[members], rows[members])]
    )
    groups = [part.groups for part in parts if part.groups is not None]
    return Snapshot(values, np.concatenate(groups) if groups else None)


def windows_of(experiment: Experiment, data: Dataset) -> Windows:
    """For pooled data.

    A feature's share of a time counts only the rows that have the cells which it needs.
    """
    experiment = replace(experiment, windows=Windows(np.zeros(0), np.zeros(0), np.zeros(0)))
    features, frame = experiment.features, experiment.features.plain_frame(len(data.snapshots))
    times, shares = [], []
    for index, snapshot in enumerate(data.snapshots):
        own, instant = np.unique(snapshot.values[-1], return_inverse=True)
        counts = np.zeros((len(own), len(features.names)))
        for part, table in tables(experiment, index, snapshot.values, features.values, frame):
            np.add.at(counts, instant[part], ~np.isnan(table.T))
        counts += ~counts.any(axis=0)
        times.append(own)
        shares.append(counts / counts.sum(axis=0))
    windows = Windows(
        np.concatenate(times), np.cumsum([0, *map(len, times)])[:-1], np.concatenate(shares)
    )
    if experiment.population.windows_by_quadrature:
        return gauss_rule(replace(experiment, windows=windows), 1)
    return windows
