"""What a table's own columns say against the way in which the spec reads it."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from charsens.arrays import Array
from charsens.data.cells import name_and_unit
from charsens.data.durations import refuse_wrapped_clock, unknown_unit
from charsens.data.histograms import lists_a_grid, tally_key
from charsens.data.rows import Rows
from charsens.errors import InputError
from charsens.results.warnings import Code
from charsens.spec.schema import Data

# Codes for a missing value: nines, the ends of the integers, and the fill value of NetCDF.
_CODE = re.compile(r"-9{2,}|9{3,}|-32768|-?214748364[78]|9\.96921e\+36|-?1e\+(20|30|38|99)")
_APART = 3  # times the range of the other values, by which a code lies beyond them
_MOSTLY_BLANK = 0.4  # of the times
_SPREAD = re.compile(r"(.*[ _.])?(sd|std|stdev|sem|se)([ _.].*)?")
_ENOUGH_FOR_ERROR = 10  # rows; an se of fewer is itself uncertain by a quarter or more
_LOOKED_AT = 20_000  # lines, for whether they are a grid


def without_unobserved(rows: Rows, measured: Sequence[int]) -> None:
    """In a pharmacometric table, DV holds no observation where MDV or EVID is not 0."""
    table = rows.table
    if not any(table.columns[index].likeness("DV") for index in measured):
        return
    for name in ("MDV", "EVID"):
        if (index := rows.table.find(name)) is not None:
            marked = np.nan_to_num(rows.table.numbers(index, strict=False), posinf=0) != 0
            if marked.any():
                note = f"{marked.sum():,} rows whose {name} is not 0: left out"
                rows.table = rows.table.where(~marked).noting(note)


def check_times(rows: Rows, index: int, times: Array, measured: Array) -> None:
    """`measured` says which rows hold a measurement."""
    table, source = rows.table, rows.reading.source
    refuse_wrapped_clock(table, index, in_order=False)
    timed = ~np.isnan(times[measured])
    if timed.sum() > 1 and timed[0] and 1 - timed.mean() > _MOSTLY_BLANK:
        lines = np.unique(table.cells.index[measured][timed])
        if (np.diff(lines) > 1).all() and len(np.unique(times[measured][timed])) == len(lines):
            raise InputError(
                f"{table.source}: only the first line of each block has a time, as where each "
                "reading of a plate is a grid. Fill the times down, so that every line has its own."
            )
    if doubt := table.columns[index].doubt:
        rows.doubt(*doubt)
    if isinstance(source, Data) and source.time_unit and (unit := unknown_unit(table, index)):
        rows.doubt(
            f"the times are in {unit!r:.30}, which is no known unit, and were taken to be in "
            f"{source.time_unit}.",
            "If they are not, convert them in [data.derive]. If they are, remove data.time_unit.",
        )


def check_values(rows: Rows, columns: Mapping[str, int], measured: Mapping[str, Array]) -> None:
    for name, values in measured.items():
        column = rows.table.columns[columns[name]]
        for end in {np.fmin.reduce(values), np.fmax.reduce(values)}:
            if not _CODE.fullmatch(f"{end:.10g}" if abs(end) < 1e10 else f"{end:g}"):
                continue
            others = values[(values != end) & ~np.isnan(values)]
            count = int((values == end).sum())
            if count > 1 and len(others) and np.abs(others - end).min() > _APART * np.ptp(others):
                rows.doubt(
                    f"{count:,} cells of {column.name!r} are {end:.10g}, far from all the others, "
                    "which looks like a code for a missing value.",
                    f'Leave them out with {rows.reading.key}.where = "`{column.name}` != '
                    f'{end:.17g}".',
                )
    flags = (rows.table.find(name) for name in ("CENS", "BLQ", "BQL"))
    source = rows.reading.source
    for index in (index for index in flags if index is not None and index not in columns.values()):
        marked = (np.nan_to_num(rows.table.numbers(index, strict=False), posinf=0) != 0).sum()
        if marked and isinstance(source, Data) and not source.censor:
            rows.doubt(
                f"column {rows.table.columns[index].name!r} marks {marked:,} rows as beyond a "
                "limit, and they were taken as measured.",
                "Give the limits of what was measured in data.censor.",
            )


def check_stated_errors(rows: Rows, conditions: Sequence[int]) -> None:
    """Whether a table of moments says that its standard errors come from a few rows each."""
    if (index := rows.find("n", conditions)) is None:
        return
    fewest = np.fmin.reduce(rows.table.numbers(index, strict=False))
    if 1 < fewest < _ENOUGH_FOR_ERROR:
        rows.doubt(
            f"each se was taken as exact, but column {rows.table.columns[index].name!r} says that "
            f"some come from only {fewest:g} rows, so the intervals are too narrow.",
            "Give the means, their sem and that column in data.summary instead.",
        )


def check_unused(
    rows: Rows, unused: Sequence[int], measured: Mapping[str, Array], times: Array
) -> None:
    """Whether a column that was left out says how many individuals a line stands for."""
    table, data = rows.table, rows.reading.source
    assert isinstance(data, Data)
    if data.count or data.weight or data.density or data.summary or data.wide or not unused:
        return
    name, values = next(iter(measured.items()))
    spreads = [i for i in unused if _SPREAD.fullmatch(name_and_unit(table.columns[i].name)[0])]
    on_grid = bool(data.bins) or lists_a_grid(values[:_LOOKED_AT], times[:_LOOKED_AT])
    if not (found := tally_key(table, unused, on_grid and table.unit != "event")):
        return
    key, column = found[0], table.columns[found[1]]
    # The weight of an animal is no weight of its row.
    if key == "weight" and (column.unit or data.group):
        return
    remedy = f'If it does, set data.{key} = "{column.name}".'
    if key == "count" and spreads:
        remedy = (
            f'If the lines are summaries, set data.summary = {{ {name} = {{ mean = "...", sd = '
            f'"...", n = "{column.name}" }} }}.'
        )
    rows.doubt(
        f"each line was taken for one individual, but the column {column.name!r} may say how many "
        "it stands for.",
        remedy,
        Code.UNUSED_WEIGHTS,
    )
