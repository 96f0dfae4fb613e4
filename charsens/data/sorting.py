"""Sorts the rows of all the tables into snapshots and groups."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from charsens import limits
from charsens.arrays import Array
from charsens.data import tallies
from charsens.data.dataset import Dataset, Snapshot, merged_levels
from charsens.data.parts import Part
from charsens.errors import InputError
from charsens.results.data import DataReport
from charsens.spec.schema import Data


def _joined(columns: Sequence[Array]) -> Array:
    return columns[0] if len(columns) == 1 else np.concatenate(columns)


def sort_rows(keys: Sequence[Array]) -> tuple[Array, Array]:
    """Each row's snapshot, and snapshots × keys in order. Takes time linear in the rows."""
    codes, table = None, np.zeros((1, 0))
    for column in keys:
        own, distinct = pd.factorize(column, size_hint=1024)
        codes, pairs = (
            (own, np.arange(len(distinct)))
            if codes is None
            else pd.factorize(codes * len(distinct) + own)
        )
        if len(pairs) > limits.INSTANTS:
            raise InputError(
                f"data: the times and conditions take over {limits.INSTANTS:,} distinct values, "
                "which is the limit. Check data.time and data.conditions, or round those columns."
            )
        table = np.column_stack(
            [table[pairs // len(distinct)], merged_levels(distinct)[pairs % len(distinct)]]
        )
    table, position = np.unique(table, axis=0, return_inverse=True)
    # NumPy sorts 16-bit numbers by radix.
    return position.ravel().astype(np.int16 if len(table) < 2**15 else np.int32)[codes], table


def _replicates(
    data: Data, parts: Sequence[Part], snapshot: Array, labels: Sequence[str]
) -> tuple[Array | None, list[str]]:
    """Each row's group, from 0, and the groups' names.

    A sample sheet that has several files for every snapshot makes each file one.
    """
    sizes = [len(part.keys[0]) for part in parts]
    if all(part.groups is not None for part in parts):
        groups, codes = pd.factorize(
            _joined([part.groups for part in parts if part.groups is not None])
        )
        if groups.max() < 1 and (data.group or not data.wide):
            raise InputError(
                "data.group has a single value, so it cannot show how groups differ. Remove it."
            )
        return (groups, [labels[code] for code in codes]) if groups.max() else (None, [])
    if not data.samples or data.group is not None:
        return None, []
    holders = [np.unique(own) for own in np.split(snapshot, np.cumsum(sizes)[:-1])]
    for name in {name for part in parts for name in part.measured}:
        files = np.bincount(
            np.concatenate([own for own, part in zip(holders, parts) if name in part.measured])
        )
        if (files == 1).any():
            return None, []
    return np.repeat(np.arange(len(parts)), sizes), [Path(part.report.file).name for part in parts]


def sorted_dataset(
    data: Data,
    parts: Sequence[Part],
    observed: list[str],
    report: DataReport,
    labels: Sequence[str],
) -> Dataset:
    snapshot, table = sort_rows(
        [_joined(columns) for columns in zip(*(part.keys for part in parts))]
    )
    groups, names = _replicates(data, parts, snapshot, labels)
    columns = [
        _joined(
            [
                part.measured.pop(name)
                if name in part.measured
                else np.full(len(part.keys[0]), np.nan)
                for part in parts
            ]
        )
        for name in observed
    ]
    tallied = [part.tally.weights for part in parts if part.tally.weights is not None]
    weights, form = _joined(tallied) if tallied else None, tallies.form_of(data)
    for part in parts:
        part.keys = []  # frees them before the rows are copied
    counts = np.bincount(snapshot)
    snapshots = []
    for rows in np.split(np.argsort(snapshot, kind="stable"), np.cumsum(counts)[:-1]):
        values = np.empty((len(columns), len(rows)))
        for column, own in zip(columns, values):
            column.take(rows, out=own, mode="clip")  # the mode spares a buffer
        members, worth = (None if own is None else own[rows] for own in (groups, weights))
        snapshots.append(Snapshot(values, members, worth, form))
    count = None if groups is None else int(groups.max()) + 1
    report = replace(
        report,
        rows=len(snapshot),
        snapshots=len(table),
        rows_per_snapshot=counts.tolist(),
        groups=count,
    )
    return Dataset(table[:, 0].copy(), table[:, 1:], report, observed, snapshots, group_names=names)
