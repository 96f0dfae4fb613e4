"""The rows of the data in their own order, with their columns as they were written."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from charsens.arrays import Array
from charsens.data.cells import Merged
from charsens.data.snapshots import Lines


def written_columns(
    tables: Sequence[Lines], keys: Mapping[str, Array], group: str | None
) -> dict[str, Array]:
    """Of all tables in turn. Where the spec or a sample sheet gave a time or a condition, `keys`
    has its column; the group and the file are added alike.
    """
    each = [_columns_of(own, group, len(tables) > 1) for own in tables]
    columns = {
        name: _joined(
            [
                own.get(name, np.full(len(lines.table), "", object))
                for own, lines in zip(each, tables)
            ]
        )
        for name in dict.fromkeys(name for own in each for name in own)
    }
    return {name: own for name, own in keys.items() if name not in columns} | columns


def _columns_of(lines: Lines, group: str | None, named: bool) -> dict[str, Array]:
    table, columns = lines.table, {}
    shared = {
        "file": Path(table.source).name if named else None,
        group or "group": lines.origin.group,
    }
    for name, label in shared.items():
        if label is not None and table.find(name) is None:
            columns[name] = np.full(len(table), label, object)
    for index, column in enumerate(table.columns):
        name = column.name + "_raw" * column.replaced or f"column_{index + 1}"
        while name in columns:
            name += "_"
        cells = table.cells[index]
        if not pd.api.types.is_numeric_dtype(cells):
            cells = cells.astype(object).map(
                lambda own: own.value if isinstance(own, Merged) else own
            )
            cells = cells.astype(object).where(cells.notna(), "")
        columns[name] = cells.to_numpy()
    return columns


def _joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
