"""From a spec's [initial_sample] to an array of states."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from charsens.arrays import Array
from charsens.data import suspicions
from charsens.data.cytometry import describe_channels
from charsens.data.parts import UNLIMITED
from charsens.data.reading import read_rows
from charsens.errors import InputError
from charsens.results.data import FileReport
from charsens.spec.schema import Source


def read_initial_sample(
    source: Source, states: Sequence[str], given: Sequence[str], optional: Sequence[str] = ()
) -> tuple[list[str], Array, FileReport]:
    """The sampled states, their rows in a fixed shuffled order, and a report.

    `given` states have a law, and `optional` ones have one unless the file has their column.
    """
    if source.file is None:
        raise InputError("initial_sample.file is missing. Name the file of measured individuals.")
    rows = read_rows(source, "initial_sample", states, Path(source.file))
    names = [
        name
        for name in states
        if name not in given or name in rows.reading.renamed or name in source.derive
    ]
    if not names:
        raise InputError(
            "[initial] gives every state a law, so [initial_sample] would be ignored. Keep one."
        )
    columns = rows.share_out(states, {})
    names = [
        name
        for name in names
        if name in columns or name in rows.reading.renamed or name not in optional
    ] or names
    for name in (name for name in names if name not in columns):
        advice = f'Say which holds it, with initial_sample.columns = {{ {name} = "..." }}.'
        rows.table.lacks(f"there is no column {rows.renamed.get(name, name)!r}", advice)
    values = np.column_stack([rows.measured(columns[name], name, None) for name in names])
    complete = ~np.isnan(values).any(axis=1)
    if complete.sum() < 2:
        raise InputError(
            f"{source.file}: fewer than two complete rows. For a fixed start, use [initial]."
        )
    rows.skip_all_but(complete)
    suspicions.check_values(rows, columns, dict(zip(names, values[complete].T)))
    channels = describe_channels(
        rows.table, {columns[name]: UNLIMITED for name in names}, source.compensate
    )
    # Coarse levels and previews use the first rows, which must not be special.
    return (
        names,
        np.random.default_rng(0).permutation(values[complete]),
        replace(rows.final_report(), channels=channels),
    )
