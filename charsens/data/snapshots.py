"""From a spec's [data] and [initial_sample] to arrays."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from charsens import limits
from charsens.arrays import Array
from charsens.data.dataset import Dataset, Snapshot, merged_levels
from charsens.data.files import Rows
from charsens.errors import InputError, listed
from charsens.results.data import DataReport, FileReport
from charsens.spec.schema import Data, Source


def read_snapshots(
    data: Data, conditions: Sequence[str], observables: Sequence[str], needed: Sequence[str], content: Any = None
) -> Dataset:
    """Reads the `needed` observables, or all that the files have if none is named."""
    keys = ["time", *conditions]
    special = [data.time, *conditions, *([data.group] if data.group else [])]
    sources: list[tuple[Source, Any, dict[str, float]]] = [
        (data.model_copy(update={"sheet": s.sheet or data.sheet}), Path(str(s.file)), {"time": s.time, **s.conditions})
        for s in data.snapshots
    ] or [(data, Path(str(data.file)) if content is None else content, {})]
    parts, reports = [], []
    labels: dict[str, str] = {}
    groups: dict[str, int] = {}
    for source, origin, fixed in sources:
        rows = Rows.read(source, "data", [*special, *observables], origin)
        places = {key: _key_column(rows, data, key) for key in keys if key not in fixed}
        group = rows.column(data.group, "Correct data.group.") if data.group else None
        # A column that plays another part is not matched to an observable by a mere likeness of names.
        taken = [*observables, *(rows.table.header[i].strip() for i in (*places.values(), group) if i is not None)]
        found = {name: rows.find(name, taken) for name in needed or observables}
        columns = {name: index for name, index in found.items() if index is not None}
        if not columns or (needed and not data.snapshots and len(columns) < len(needed)):
            absent = [name for name in found if name not in columns]
            rows.table.lacks(
                f"there is no column for {listed(absent)}",
                f'Say which holds it, with data.columns = {{ {absent[0]} = "..." }}.',
            )
        labels |= {name: rows.table.header[index].strip() for name, index in columns.items()}
        part = {name: rows.table.numbers(index) for name, index in columns.items()}
        part |= {f"key {key}": rows.table.numbers(index) for key, index in places.items()}
        part |= {f"key {key}": np.full(len(rows.table), float(value)) for key, value in fixed.items()}
        usable = np.any([~np.isnan(part[name]) for name in columns], axis=0)
        usable &= np.all([~np.isnan(part[f"key {key}"]) for key in keys], axis=0)
        if group is not None:
            codes, names = rows.table.labels(group)
            part["row group"] = np.array([*(groups.setdefault(name, len(groups)) for name in names), -1])[codes]
            usable &= codes >= 0
        if not usable.any():
            raise InputError(f"{rows.table.source}: no row has a time and a measurement. Check its columns.")
        rows.skip_all_but(usable)
        parts.append(part if usable.all() else {name: column[usable] for name, column in part.items()})
        reports.append(replace(rows.report, missing=sum(int(np.isnan(parts[-1][name]).sum()) for name in columns)))
    for name in (name for name in needed if name not in labels):
        rows.table.lacks(f"neither this file nor another has a column for {name}", "Name it in data.columns.")
    return _sorted(parts, keys, [name for name in observables if name in labels], DataReport(reports, labels))


def _key_column(rows: Rows, data: Data, key: str) -> int:
    if key == "time":
        return rows.column(data.time, 'Name the column of times with data.time = "...".')
    return rows.column(key)


def _joined(parts: Sequence[dict[str, Array]], name: str) -> Array:
    columns = [part.pop(name) if name in part else np.full(len(part["key time"]), np.nan) for part in parts]
    return columns[0] if len(columns) == 1 else np.concatenate(columns)


def sort_rows(keys: Sequence[Array]) -> tuple[Array, Array]:
    """Each row's snapshot, and snapshots × keys in order. Takes time linear in the rows."""
    codes, table = np.zeros(len(keys[0]), np.int64), np.zeros((1, 0))
    for column in keys:
        own, distinct = pd.factorize(column)
        codes, pairs = pd.factorize(codes * len(distinct) + own)
        if len(pairs) > 4 * limits.MOMENTS:
            raise InputError(
                f"data: the times and conditions make over {limits.MOMENTS:,} snapshots, which is the limit. "
                "Check data.time and data.conditions, or round those columns into bins."
            )
        table = np.column_stack([table[pairs // len(distinct)], merged_levels(distinct)[pairs % len(distinct)]])
    table, position = np.unique(table, axis=0, return_inverse=True)
    return position.ravel().astype(np.int16)[codes], table


def _sorted(parts: Sequence[dict[str, Array]], keys: Sequence[str], observed: list[str], report: DataReport) -> Dataset:
    columns = [_joined(parts, name) for name in observed]
    groups = pd.factorize(_joined(parts, "row group"))[0] if "row group" in parts[0] else None
    if groups is not None and groups.max() < 1:
        raise InputError("data.group has a single value, so it cannot show how groups differ. Remove it.")
    snapshot, table = sort_rows([_joined(parts, f"key {key}") for key in keys])
    counts = np.bincount(snapshot)
    snapshots = [
        Snapshot(np.array([column[rows] for column in columns]), None if groups is None else groups[rows])
        for rows in np.split(np.argsort(snapshot, kind="stable"), np.cumsum(counts)[:-1])
    ]
    count = None if groups is None else int(groups.max()) + 1
    report = replace(report, rows=len(snapshot), snapshots=len(table), rows_per_snapshot=counts.tolist(), groups=count)
    return Dataset(table[:, 0].copy(), table[:, 1:], report, observed, snapshots)


def read_initial_sample(
    source: Source, states: Sequence[str], given: Sequence[str]
) -> tuple[list[str], Array, FileReport]:
    """The sampled states, their rows in a fixed shuffled order, and a report. `given` states have a law."""
    if source.file is None:
        raise InputError("initial_sample.file is missing. Name the file of measured individuals.")
    rows = Rows.read(source, "initial_sample", states, Path(source.file))
    names = [name for name in states if name not in given or name in rows.renamed]
    if not names:
        raise InputError("[initial] gives every state a law, so [initial_sample] would be ignored. Keep one.")
    values = np.column_stack([rows.table.numbers(rows.column(name, taken=states)) for name in names])
    complete = ~np.isnan(values).any(axis=1)
    if complete.sum() < 2:
        raise InputError(f"{source.file}: fewer than two complete rows. For a fixed start, use [initial].")
    rows.skip_all_but(complete)
    # Coarse levels and previews use the first rows, which must not be special.
    return names, np.random.default_rng(0).permutation(values[complete]), rows.report
