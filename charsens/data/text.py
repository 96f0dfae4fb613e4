"""CSV and TSV in any common encoding, separator and decimal mark."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TextIO

import pandas as pd

from charsens import limits
from charsens.data.table import (
    MISSING,
    Request,
    Table,
    check_rows,
    first_data_row,
    header_row,
    plain,
    positional_header,
    without_blank_rows,
)
from charsens.encoding import guess_encoding
from charsens.errors import InputError

_SPACES = " "
_NO_SEPARATOR = "\x1f"
_SEPARATORS = ("\t", ";", ",", "|", _SPACES)
_HEAD_LINES = 2000
_HEADER_LINES = 200
_MARKED = {mark: re.compile(rf"[-+−]?\d*\{mark}\d+([eE][-+]?\d+)?") for mark in ".,"}
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


class _Layout(NamedTuple):
    separator: str
    header: list[str]
    first: int  # the first line of data, from 0
    rows: list[list[str]]  # the first rows of data


def read_text(path: Path, request: Request) -> Table:
    with path.open("rb") as stream:
        encoding = guess_encoding(stream.read(2**20))
    with _opened(path, encoding) as text:
        lines = [line.rstrip("\n") for line in islice(iter(lambda: text.readline(2**17 - 1), ""), _HEAD_LINES)]
    if any("\0" in line for line in lines):
        raise InputError(f"{path}: this is not a text table. Save it as CSV, or give it its proper extension.")
    if not any(line.strip() for line in lines):
        raise InputError(f"{path}: the file is empty. Check that it was saved whole.")
    if path.stat().st_size > 2 * limits.ROWS:
        with path.open("rb") as stream:
            check_rows(
                str(path), sum(block.count(b"\n") for block in iter(lambda: stream.read(2**22), b"")) - _HEADER_LINES
            )
    layout = _headerless(path, lines, request.names) if request.names else _with_header(lines, request)
    if not layout.header:
        raise InputError(f"{path}: no line names any column. Add a header, or list the names in columns.")
    decimal = request.decimal or _decimal_mark(path, layout, request)
    cells = _cells(path, encoding, layout, decimal)
    table = without_blank_rows(Table(str(path), layout.header, cells, layout.first + 1, "line", decimal))
    _check_short_rows(path, encoding, layout, table)
    return table


@contextmanager
def _opened(path: Path, encoding: str, skip: int = 0) -> Iterator[TextIO]:
    with path.open(encoding=encoding, errors="replace") as text:
        for _ in range(skip):
            text.readline()
        yield text


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)]


def _usual_width(rows: Sequence[list[str]]) -> int:
    return Counter(len(row) for row in rows if row).most_common(1)[0][0] if any(rows) else 0


def _with_header(lines: list[str], request: Request) -> _Layout:
    splits = {separator: [_split(line, separator) for line in lines[:_HEADER_LINES]] for separator in _SEPARATORS}
    found = {separator: header_row(rows, request) for separator, rows in splits.items()}

    def merit(separator: str) -> tuple[bool, int]:
        """Cutting a header such as "time (min)" at its spaces finds a name, but not the rows' width."""
        (line, matches), rows = found[separator], splits[separator]
        fits = len(_trimmed(rows[line])) <= _usual_width(rows[line + 1 :] or rows)
        return matches > 0 and (fits or separator != _SPACES), matches

    separator = max(_SEPARATORS, key=merit)
    line = found[separator][0]
    if not merit(separator)[0]:
        # Nothing wanted is there, so the aim is only to list the columns that are.
        separator = next((s for s in _SEPARATORS if _usual_width(splits[s]) > 1), ",")
        widths = [len(row) for row in splits[separator]]
        line = widths.index(_usual_width(splits[separator]))
    header = _trimmed(splits[separator][line])
    if len(splits[separator][line]) == 1:
        separator = _NO_SEPARATOR
    return _Layout(separator, header, line + 1, [_split(text, separator) for text in lines[line + 1 :]])


def _headerless(path: Path, lines: list[str], names: Sequence[str]) -> _Layout:
    widths = []
    for separator in _SEPARATORS if len(names) > 1 else (_NO_SEPARATOR,):
        rows = [_split(line, separator) for line in lines]
        first = first_data_row(rows, len(names))
        if first is not None and _usual_width(rows[first:]) >= len(names):
            header = positional_header(names, rows[first - 1] if first else [])
            return _Layout(separator, header, first, rows[first:])
        widths.append(_usual_width(rows))
    raise InputError(
        f"{path}: columns lists {len(names)} names, but the rows of numbers have {max(widths)} cells. "
        "List one name for each column, in order."
    )


def _decimal_mark(path: Path, layout: _Layout, request: Request) -> str:
    """Judged by the wanted columns, and then by the others. A number such as 1,234 alone proves nothing."""
    wanted = {plain(name) for name in request.names or request.wanted}
    doubtful = None
    for needed in (True, False):
        columns = [index for index, name in enumerate(layout.header) if (plain(name) in wanted) == needed]
        for number, row in enumerate(layout.rows, layout.first + 1):
            for cell in (row[index].strip() for index in columns if index < len(row)):
                mark = next((mark for mark, pattern in _MARKED.items() if pattern.fullmatch(cell)), None)
                if mark and not _THOUSANDS.fullmatch(cell):
                    return mark
                if needed and (mark == "," or (mark and layout.separator == ";")):
                    doubtful = doubtful or (number, cell)
        if not doubtful:
            return "."
    assert doubtful
    raise InputError(
        f"{path}, line {doubtful[0]}: {doubtful[1]!r} may hold a decimal mark or a thousands separator. "
        'Say which is the decimal mark with decimal = "," or "." beside the file\'s name in the spec.'
    )


def _cells(path: Path, encoding: str, layout: _Layout, decimal: str) -> pd.DataFrame:
    width = max([len(layout.header), *map(len, layout.rows)])
    try:
        with _opened(path, encoding, layout.first) as text, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                text,
                sep=r"\s+" if layout.separator == _SPACES else layout.separator,
                header=None,
                names=range(width),
                # With commas between cells, a decimal comma can only be inside quotes, and is read later.
                decimal="." if decimal == layout.separator else decimal,
                na_values=MISSING,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.EmptyDataError:
        return pd.DataFrame(columns=range(width))
    except pd.errors.ParserError as error:
        line = re.search(r"(line|row) (\d+)", str(error))
        place = f", line {layout.first + int(line[2]) + (line[1] == 'row')}" if line else ""
        cause = "a quotation mark is never closed" if "EOF" in str(error) else "there are more cells than columns"
        raise InputError(f"{path}{place}: {cause}. Correct that line.") from None


def _check_short_rows(path: Path, encoding: str, layout: _Layout, table: Table) -> None:
    """A row that lacks a cell, rather than leaving it empty, may have its values in the wrong columns."""
    last = table.cells[len(layout.header) - 1]
    suspects = set(last.index[last.isna()])
    if not suspects:
        return
    with _opened(path, encoding, layout.first) as text:
        rows = (
            (line.split() for line in text)
            if layout.separator == _SPACES
            else csv.reader(text, delimiter=layout.separator)
        )
        for index, row in enumerate(rows):
            if index in suspects and len(row) < len(layout.header):
                raise InputError(
                    f"{path}, line {layout.first + index + 1} has {len(row)} of {len(layout.header)} cells, so it is "
                    "unclear which is missing. Complete the line (NA marks a missing value), or remove it."
                )
