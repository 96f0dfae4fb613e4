"""Simulated rows as a table that the spec's [data] reads."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from charsens import limits
from charsens.arrays import Array, Record
from charsens.errors import InputError, listed
from charsens.results.views import as_plain
from charsens.results.warnings import Code, Notice, notice
from charsens.spec.schema import Data


@dataclass(frozen=True)
class Simulation:
    columns: dict[str, Array]  # named as the spec's [data] reads them
    warnings: list[Record]  # as in the JSON


def check_size(samples: int, snapshots: int) -> None:
    if not 1 <= samples * snapshots <= limits.ROWS:
        raise InputError(
            f"--samples {samples}: the table must have from 1 to {limits.ROWS:,} rows."
        )


def as_read(
    data: Data, columns: dict[str, Array], warnings: list[Notice], of_run: list[Notice]
) -> Simulation:
    renamed = data.columns if isinstance(data.columns, dict) else {}
    columns = {renamed.get(name, name): values for name, values in columns.items()}
    columns |= _tally_columns(data, columns)
    return Simulation(columns, as_plain(warnings + _derived_twice(data, columns) + of_run))


def _tally_columns(data: Data, columns: Mapping[str, Array]) -> dict[str, Array]:
    """Those that the spec's [data] reads besides, for lines that are one individual each."""
    ones = np.ones(len(columns[data.time]), int)
    found = dict.fromkeys(filter(None, [data.count, data.weight]), ones)
    for name in set(data.bins) & set(data.edges) & set(columns):
        edges = np.array(data.edges[name])
        numbers = np.searchsorted(edges[1:-1], columns[name])
        found |= dict(zip(data.bins[name], (edges[numbers], edges[numbers + 1])))
    for name, own in ((n, own) for n, own in data.summary.items() if n in columns):
        found |= {own.mean: columns[name], str(own.sd or own.sem): 0.0 * ones}
        found |= {own.n: ones} if isinstance(own.n, str) else {}
    return found


def per_time_unit(data: Data) -> float:
    """A column whose name states a unit is read in that unit, so it is written in it."""
    if not data.time_unit:
        return 1.0
    from charsens.data.durations import stated_unit, unit_seconds
    from charsens.data.table import columns_named

    own = unit_seconds(data.time_unit)
    stated = unit_seconds(stated_unit(columns_named([data.time])[0]))
    return own / stated if own and stated else 1.0


def _derived_twice(data: Data, columns: Mapping[str, Array]) -> list[Notice]:
    steps = [f"data.derive.{name}" for name in data.derive if name in columns] + [
        "data.compensate"
    ] * bool(data.compensate)
    cause = (
        f"The table holds the model's observables, to which {listed(steps)} must not be applied "
        "again."
    )
    remedy = "Fit it with --set 'data.derive={}' --set data.compensate=false."
    return [notice(Code.ALREADY_DERIVED, cause, remedy)] if steps else []
