"""A table of moments: one row for each time and feature, with an optional standard error."""

from pathlib import Path

import numpy as np

from charsens.arrays import Array
from charsens.data.dataset import Dataset
from charsens.data.labels import Conditions
from charsens.data.reading import read_rows
from charsens.data.sorting import sort_rows
from charsens.data.suspicions import check_stated_errors
from charsens.errors import InputError
from charsens.results.data import DataReport
from charsens.spec.schema import Data

_ADVICE = "A table of moments has the columns time, feature, value and, if known, se."


def read_moments(data: Data, conditions: Conditions) -> Dataset:
    wanted = [data.time, "feature", "value", "se", "n", *conditions.names]
    rows = read_rows(data, "data", wanted, Path(str(data.moments)), ["feature", *conditions.sure])
    value, time, *known = (
        rows.column(name, _ADVICE) for name in ("value", data.time, *conditions.names)
    )
    feature = rows.column("feature", _ADVICE)

    def keys_of_rows() -> list[Array]:
        return [
            rows.times(time),
            *(conditions.of_column(n, rows.table, i) for n, i in zip(conditions.names, known)),
        ]

    complete = ~np.isnan([rows.table.numbers(value), *keys_of_rows()]).any(axis=0)
    rows.skip_all_but(complete & (rows.table.labels(feature)[0] >= 0))
    table = rows.table
    if not len(table):
        raise InputError(f"{table.source}: no row is complete. {_ADVICE}")
    snapshot, keys = sort_rows(keys_of_rows())
    codes, features = table.labels(feature)
    cells = snapshot.astype(np.int64) * len(features) + codes
    first = np.unique(cells, return_index=True)[1]
    if len(first) < len(cells):
        row = int(np.setdiff1d(np.arange(len(cells)), first)[0])
        raise InputError(
            f"{table.place(row)} repeats {features[codes[row]]} at one time. Keep one row for each."
        )
    values, errors = np.full((2, len(keys), len(features)), np.nan)
    values.flat[cells] = table.numbers(value)
    column = rows.find("se")
    stated = np.full(len(table), np.nan) if column is None else table.numbers(column)
    if not np.isnan(stated).all() and (wrong := ~(stated > 0)).any():
        raise InputError(
            f"{table.place(int(wrong.argmax()))}: se must be above 0. Give it in every row or in "
            "none."
        )
    errors.flat[cells] = stated
    if not np.isnan(stated).all():
        check_stated_errors(rows, known)
    report = DataReport([rows.final_report()], rows=len(table), snapshots=len(keys))
    levels, labels = conditions.settled(keys[:, 1:])
    return Dataset(
        keys[:, 0].copy(),
        levels,
        report,
        features=features,
        values=values,
        errors=errors,
        labels=labels,
    )
