"""Lines and tables for a terminal. Users' text is printed as it is, never read as markup."""

import math
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

Lines: TypeAlias = Iterator[str | Table]
_MOST_ROWS = 200


def print_lines(lines: Iterable[str | Table]) -> None:
    # Off a terminal nothing is folded, so that a line can be searched for.
    console = Console(width=shutil.get_terminal_size().columns if sys.stdout.isatty() else 10_000)
    for item in lines:
        console.print(Text(item) if isinstance(item, str) else item, soft_wrap=isinstance(item, str))


def cell(value: Any, digits: int = 4) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else f"{value:,}" if type(value) is int else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    """Columns that hold nothing are left out."""
    every = [list(row) for row in rows]
    shown = [index for index in range(len(header)) if any(row[index] not in (None, "") for row in every)]
    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index in shown:
        drawn.add_column(Text(header[index]), overflow="fold")
    for row in every[:_MOST_ROWS]:
        drawn.add_row(*(Text(cell(row[index])) for index in shown))
    if len(every) > _MOST_ROWS:
        drawn.caption = f"and {len(every) - _MOST_ROWS:,} more in --json"
    return drawn


def interval_text(ends: Sequence[float | None] | None) -> str | None:
    """With enough digits to tell the ends apart."""
    if ends is None:
        return None
    low, high = ends
    digits = (
        4 if low is None or high is None or low >= high else 3 + math.log10(max(abs(low), abs(high)) / (high - low))
    )
    return " to ".join("open" if end is None else cell(end, max(4, int(digits))) for end in ends)
