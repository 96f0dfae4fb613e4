"""What `inspect` says of a data file."""

import numpy as np

from charsens.errors import listed
from charsens.reports.terminal import Lines, table
from charsens.results.survey import ColumnSurvey, GridSurvey, Survey, toml_lines


def describe_survey(found: Survey) -> Lines:
    size = "{:,} rows of {:,} columns" if found.data else "{:,} points of {:,} variables"
    yield f"{found.file}: {found.format}. {size.format(found.rows, len(found.columns))}."
    yield from (f"Note: {note}." for note in found.notes)
    yield table(
        [
            "column",
            "label",
            "unit",
            "holds",
            "missing",
            "distinct",
            "values",
            "setting",
            "saturated",
        ],
        (
            [
                *(_visible(text) for text in (c.name or "(no name)", c.label, c.unit)),
                *(
                    c.kind,
                    c.missing or None,
                    c.distinct if found.data else None,
                    _values(c),
                    c.setting,
                ),
                f"{c.saturated:.2%}" if c.saturated else None,
            ]
            for c in found.columns
        ),
    )
    if found.spillover:
        channels, matrix = found.spillover.channels, found.spillover.matrix
        shares = np.abs(matrix - np.diag(np.diag(matrix)))
        dye, detector = np.unravel_index(shares.argmax(), shares.shape)
        largest = (
            f"at most {shares.max():.1%}, of {channels[dye]} into {channels[detector]}"
            if shares.any()
            else "none"
        )
        yield f"Spillover among {len(channels)} channels: {largest}."
    if found.grids:
        yield from _grids(found.file, found.grids)
    elif found.data:
        yield "`charsens new NAME --data FILE` would read it so:"
        yield from ("[data]", *toml_lines(found.data))


def _grids(file: str, grids: list[GridSurvey]) -> Lines:
    values: dict[str, list[str]] = {}
    for grid in grids:
        values.setdefault("; ".join(map(str, grid.axes)), []).append(grid.value)
    yield from (f"{listed(own)}: a grid of {axes}." for axes, own in values.items())
    first = max(grids, key=lambda grid: len(grid.axes))
    axes = [axis.name for axis in first.axes if axis.points > 1]
    yield from ("A spec would read it so:", "[tables.u]")
    yield from toml_lines({"file": file, "axes": axes, "value": first.value})


def _visible(text: str | None) -> str | None:
    """A file's control characters must not steer the terminal."""
    return text and "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:60])


def _values(column: ColumnSurvey) -> str:
    span = (
        []
        if column.low is None
        else [f"{column.low:.6g} to {column.high:.6g}" + " s" * (column.kind == "durations")]
    )
    more = ["..."] * (column.kind == "labels" and column.distinct > len(column.examples))
    return ", ".join([*span, *(str(_visible(text)) for text in column.examples), *more])
