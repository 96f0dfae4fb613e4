"""The vector fields of Insight and DaVis, which describe their columns in a line of their own."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from charsens.data.table import Column, Table

_VARIABLES = re.compile(r'VARIABLES\s*=\s*((?:"[^"]*"[\s,]*)+)')
_DAVIS = re.compile(r'#DaVis \S+ ([23])D-vector.*?"')


class Description(NamedTuple):
    program: str
    columns: list[Column]


def description_in(line: str) -> Description | None:
    """Insight writes Tecplot's header. DaVis gives the units of x, y and the vectors."""
    if line.startswith(("TITLE", "VARIABLES")) and (found := _VARIABLES.search(line)):
        parts = (own.strip().partition(" ") for own in re.findall(r'"([^"]*)"', found[1]))
        return Description("Insight", [Column(name, unit=unit) for name, _, unit in parts])
    if found := _DAVIS.match(line):
        *_, of_x, of_y, of_vectors = ["", "", "", *re.findall(r'"([^"]*)"', line)[1::2]]
        units = [of_x, of_y, *[of_vectors] * int(found[1])]
        return Description("DaVis", [Column(name, unit=unit) for name, unit in zip("xyuvw", units)])
    return None


def described(table: Table, description: Description) -> Table:
    """With the vectors that were not measured as missing ones.

    Insight gives those a code CHC that is not positive. DaVis writes them as zeros.
    """
    table = replace(
        table, columns=description.columns, form=f"{description.program}'s {table.form}"
    )
    vectors = [index for name in "uvw" if (index := table.find(name)) is not None]
    if description.program == "DaVis":
        invalid = np.all([table.numbers(index) == 0 for index in vectors], axis=0)
    elif (code := table.find("CHC")) is not None:
        invalid = table.numbers(code) <= 0
    else:
        return table
    cells = table.cells.copy(deep=False)
    for index in vectors:
        cells[index] = np.where(invalid, np.nan, table.numbers(index))
    note = f"{invalid.sum():,} vectors that are marked as not measured: taken as missing"
    return replace(table, cells=cells).noting(note) if invalid.any() else table
