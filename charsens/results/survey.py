"""What a data file holds, before any model is asked about it."""

from dataclasses import dataclass, field
from typing import Annotated

import tomli_w

from charsens.arrays import Array, Record
from charsens.results.data import AxisReport
from charsens.results.views import Shown
from charsens.results.warnings import Notice


@dataclass(frozen=True)
class ColumnSurvey:
    name: str
    label: str | None  # a cytometer's second name for it
    unit: str | None
    kind: str  # "numbers", "durations", "labels" or "empty"
    missing: int
    distinct: int
    low: float | None = None  # of durations, in seconds
    high: float | None = None
    # Of its labels, or of the cells that are no numbers.
    examples: list[str] = field(default_factory=list)
    below: float | None = None  # the limit that cells such as <0.5 or BLQ state or suggest
    above: float | None = None
    setting: str | None = None
    saturated: float | None = None  # the share of the events at the top of the range


@dataclass(frozen=True)
class Spillover:
    channels: list[str]
    matrix: Array  # the share of each row's dye that each column's detector sees


@dataclass(frozen=True)
class GridSurvey:
    value: str  # the column or variable
    axes: list[AxisReport]


@dataclass(frozen=True)
class Survey:
    file: str
    format: str
    rows: int
    notes: list[str]
    columns: list[ColumnSurvey]
    spillover: Spillover | None
    data: Record  # the [data] table that would read it
    warnings: list[Notice] = field(default_factory=list)
    grids: Annotated[list[GridSurvey] | None, Shown.IF_SET] = None


def toml_lines(table: Record) -> list[str]:
    """A line for each key that is set, with inner tables written inline as people write them."""

    def key(name: str) -> str:
        return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")

    def value(item: object) -> str:
        if isinstance(item, dict):
            return (
                "{ "
                + ", ".join(f"{key(name)} = {value(inner)}" for name, inner in item.items())
                + " }"
            )
        if isinstance(item, list):
            return "[" + ", ".join(map(value, item)) + "]"
        return tomli_w.dumps({"a": item})[4:-1]

    return [
        f"{key(name)} = {value(item)}" for name, item in table.items() if item not in ({}, None)
    ]
