"""CSV and TSV in any common encoding, separator and decimal mark."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from charsens import limits
from charsens.data.cells import MISSING
from charsens.data.formats import piv
from charsens.data.formats.blocks import body_of
from charsens.data.formats.dialect import (
    SEPARATORS,
    SPACES,
    Dialect,
    decimal_mark,
    find_dialect,
    looks_like_a_row,
    split,
)
from charsens.data.formats.grid import HEADER_ROWS, has_numbers
from charsens.data.table import Request, Table, check_rows
from charsens.encoding import guess_encoding
from charsens.errors import InputError

_HEAD_LINES = 2000
_LONGEST_LINE = 2**17 - 1
_MOST_COLUMNS = 20_000
_OPENS = re.compile(r'(^|[,;\t|])"[^"]*$')
_MOST_HEADER_LINES = 100
_HASHED = re.compile(r"^#(?!N/A\b).*", re.MULTILINE)


def read_text(path: Path, source: str, request: Request) -> Table:
    with path.open("rb") as stream:
        encoding = guess_encoding(stream.read(2**20))
    with path.open(encoding=encoding, errors="replace") as text:
        lines = _head(text)
    if any("\0" in line for line in lines):
        raise InputError(
            f"{source}: this is not a text table. Save it as CSV, or give it its proper extension."
        )
    if not any(line.strip() for line in lines):
        raise InputError(f"{source}: the file is empty. Check that it was saved whole.")
    if max(map(len, lines)) >= _LONGEST_LINE:
        raise InputError(
            f"{source}: a line has over {_LONGEST_LINE:,} characters. Save one row for each "
            "individual."
        )
    if path.stat().st_size > 2 * limits.ROWS:
        with path.open("rb") as stream:
            blocks = (
                np.frombuffer(block, np.uint8) for block in iter(lambda: stream.read(2**18), b"")
            )
            check_rows(
                source,
                sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks) - HEADER_ROWS,
            )
    if description := None if request.names else piv.description_in(lines[0]):
        request = replace(request, names=[column.name for column in description.columns])
        lines[0] = ""
    dialect = find_dialect(source, _with_header_joined(lines), request)
    heading, decimal = dialect.heading, request.decimal or decimal_mark(source, dialect, request)
    body = _Body(path, source, encoding, dialect)
    form = (
        f"text in {encoding}, {SEPARATORS.get(dialect.separator, 'one column')}, decimal mark "
        f"'{decimal}'"
    )
    table = Table(
        source,
        heading.columns,
        body.cells(request, decimal),
        heading.first + 1,
        "line",
        decimal,
        form,
        heading.notes,
    )
    table = body_of(_by_line(table.compacted(), dialect.separator))
    body.check_short_rows(table)
    table = piv.described(table, description) if description else table
    return (
        table.noting(f"{body.comments:,} line{'s' * (body.comments > 1)} of comment")
        if body.comments
        else table
    )


def _head(text: TextIO) -> list[str]:
    """Enough lines to show the dialect, but no more text than is quick to cut in every way."""
    lines, size = [], 0
    for line in islice(iter(lambda: text.readline(_LONGEST_LINE), ""), _HEAD_LINES):
        lines.append(line.rstrip("\n"))
        if (size := size + len(line)) > 2**19 and len(lines) >= 10:
            break
    return lines


def _with_header_joined(lines: list[str]) -> list[str]:
    """A quoted name may hold line breaks. The header then stands on the last of its lines."""
    lines = list(lines)
    for first, line in enumerate(lines[:HEADER_ROWS]):
        if not _OPENS.search(line) or line.count('"') % 2 == 0:
            continue
        ends = range(first + 1, min(first + _MOST_HEADER_LINES, len(lines)))
        counts = accumulate(lines[end].count('"') for end in ends)
        last = next((end for end, count in zip(ends, counts) if count % 2), first)
        joined = " ".join(lines[first : last + 1])
        above = (
            split(own, mark)
            for own in (*lines[max(first - 1, 0) : first], joined)
            for mark in ",;\t"
        )
        if not any(map(has_numbers, above)) or first == 0:
            lines[first : last + 1] = [""] * (last - first) + [joined]
        break
    return lines


class _Filtered(io.TextIOBase):
    """Hands on whole lines, each block of them passed through a function."""

    def __init__(self, text: TextIO, function: Any) -> None:
        self.text, self.function = text, function

    def read(self, size: int | None = -1) -> str:
        return self.function(self.text.read(size or -1) + self.text.readline())

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        return self.function(self.text.readline())


@dataclass
class _Body:
    """The lines below the header."""

    path: Path
    source: str
    encoding: str
    dialect: Dialect
    comments: int = 0

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        self.comments = 0
        with self.path.open(encoding=self.encoding, errors="replace") as text:
            for _ in range(self.dialect.heading.first):
                text.readline()
            yield _Filtered(text, self._cleaned)

    def _cleaned(self, block: str) -> str:
        if "\0" in block:  # pandas would take it for the end of its cell
            raise InputError(
                f"{self._place_of(chr(0))} holds zero bytes, so the file is damaged. Copy it again."
            )
        return (
            _HASHED.sub(self._comment, block)
            if "#" in block and not self.dialect.hash_labels
            else block
        )

    def _comment(self, line: re.Match[str]) -> str:
        if looks_like_a_row(line[0], self.dialect.separator, len(self.dialect.heading.columns)):
            raise InputError(
                f"{self._place_of(line[0])} may be a row or a comment. Put a space after the # of "
                "a comment, or quotes around a label that begins with one."
            )
        self.comments += 1
        return ""

    def _place_of(self, part: str) -> str:
        with self.path.open(encoding=self.encoding, errors="replace") as text:
            return (
                f"{self.source}, line "
                f"{next((n for n, line in enumerate(text, 1) if part in line), 0)}"
            )

    def cells(self, request: Request, decimal: str) -> pd.DataFrame:
        dialect, columns = self.dialect, self.dialect.heading.columns
        width = max([len(columns), *map(len, dialect.rows)])
        if width > _MOST_COLUMNS:
            raise InputError(
                f"{self.source}: over {_MOST_COLUMNS:,} columns. Save one row for each individual."
            )
        # pandas guesses a type for each chunk of a column, which is harmless only where numbers are
        # wanted.
        texts = {
            i
            for i, c in enumerate(columns)
            if request.labels is None
            or c.answers_to(request.labels)
            or (request.keeps_text and not request.wide and not c.answers_to(request.wanted))
        }
        try:
            with self._opened() as text, warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                return pd.read_csv(
                    text,
                    sep=r"\s+" if dialect.separator == SPACES else dialect.separator,
                    header=None,
                    names=range(width),
                    # With commas between cells, a decimal comma can only be inside quotes, and is
                    # read later.
                    decimal="." if decimal == dialect.separator else decimal,
                    dtype=dict.fromkeys(texts, object),
                    na_values={index: () if index in texts else MISSING for index in range(width)},
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
        except pd.errors.EmptyDataError:
            return pd.DataFrame(columns=range(width))
        except OverflowError:
            raise InputError(
                f"{self.source}: a number has hundreds of digits. Correct it."
            ) from None
        except pd.errors.ParserError as error:
            line = re.search(r"(line|row) (\d+)", str(error))
            place = (
                f", line {dialect.heading.first + int(line[2]) + (line[1] == 'row')}"
                if line
                else ""
            )
            cause = (
                "a quotation mark is never closed"
                if "EOF" in str(error)
                else "there are more cells than columns"
            )
            raise InputError(f"{self.source}{place}: {cause}. Correct that line.") from None

    def check_short_rows(self, table: Table) -> None:
        """A row that lacks a cell, rather than leaving it empty, may have its values in the wrong
        columns.
        """
        width, separator = len(table.columns), self.dialect.separator
        if not (suspects := set(table.cells.index[~table.filled(width - 1)])):
            return
        with self._opened() as text:
            lines = (line.strip() + "\n" for line in text) if separator == SPACES else text
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator == SPACES)
            index = 0
            for row in reader:
                if (
                    index in suspects
                    and len(row) < width
                    and (separator != SPACES or len(" ".join(row).split()) < width)
                ):
                    table.refuse_second_table(index)
                    raise InputError(
                        f"{self.source}, line {table.first_line + index} has {len(row)} of "
                        f"{width} cells, so it is unclear which is missing. Complete the line (NA "
                        "marks a missing value), or remove it."
                    )
                index = reader.line_num


def _by_line(table: Table, separator: str) -> Table:
    """Numbers the rows by their lines.

    A quoted note may span several, but not ones that hold rows of their own.
    """
    breaks, swallowed = np.zeros(0, np.int64), []
    for index in (index for index in table.cells.columns if not table.holds_numbers(index)):
        codes, distinct = table.distinct(index)
        counts = [cell.count("\n") if isinstance(cell, str) else 0 for cell in distinct]
        if any(counts):
            breaks = np.array([*counts, 0])[codes] + (breaks if len(breaks) else 0)
        for code in np.flatnonzero(counts):
            parts = [
                split(line.replace('"', "")[:_LONGEST_LINE], separator)
                for line in distinct[code].split("\n")
            ]
            if sum(max(len(part) - 1, 0) for part in parts) >= len(table.columns) - 1 and any(
                map(has_numbers, parts)
            ):
                swallowed.append((int((codes == code).argmax()), counts[code]))
    if len(breaks):
        table = replace(
            table, cells=table.cells.set_axis(np.arange(len(table)) + np.cumsum(breaks) - breaks)
        )
    for row, count in sorted(swallowed):
        raise InputError(
            f"{table.place(row)}: a quotation mark is closed only {count:,} "
            f"line{'s' * (count > 1)} later, and would make one cell of the rows between. Remove "
            "the stray quotes, or double them inside a quoted cell."
        )
    return table
