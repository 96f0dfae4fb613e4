"""A table as it was read, from which columns are taken by name and checked as numbers."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from charsens import limits
from charsens.arrays import Array
from charsens.errors import InputError, listed

MISSING = ("", "NA", "na", "NaN", "nan", "NAN", "N/A", "n/a", "#N/A", "<NA>", "null", "NULL", "None")
_SUMMARY = re.compile(r"(grand )?total:?|sum:?|mean:?|average:?|median:?")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class Request:
    """What a reader may need to know of the spec."""

    wanted: Sequence[str] = ()  # column names that mark the header row
    names: Sequence[str] | None = None  # of the columns, for a file with no header
    sheet: str | int | None = None
    decimal: str | None = None


def plain(name: object) -> str:
    """A name without the differences that people do not see: case, spacing and Unicode form."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "")
    # An apostrophe in front is how spreadsheets, and `simulate`, mark a name as text.
    return " ".join(text.removeprefix("'").casefold().split())


def as_number(text: str, decimal: str = ".") -> float | None:
    """NaN for a missing cell, and None for one that is not a number."""
    text = text.strip().replace("\u2212", "-")
    if text in MISSING:
        return np.nan
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    if decimal == ",":
        text = text.translate({ord(","): ".", ord("."): ","})
    return float(text) if _NUMBER.fullmatch(text) else None


def check_rows(source: str, rows: int) -> None:
    if rows > limits.ROWS:
        raise InputError(
            f"{source}: more than {limits.ROWS:,} rows, which is the limit. Use a random subsample, or "
            "summarise the rows as a table of moments (data.moments)."
        )


@dataclass(frozen=True)
class Table:
    source: str
    header: Sequence[str]
    cells: pd.DataFrame  # columns by position; the index counts rows from 0
    first_line: int = 1
    unit: str = "row"
    decimal: str = "."
    aliases: Sequence[str] = field(default_factory=tuple)  # a second name for each column

    def __len__(self) -> int:
        return len(self.cells)

    def find(self, name: str, taken: Sequence[str] = ()) -> int | None:
        """The column of that name, ignoring case and spaces if none has it exactly, unless it is `taken`."""
        for loosely in (False, True):
            for names in (self.header, self.aliases):
                found = [
                    index
                    for index, label in enumerate(names)
                    if (
                        plain(label) == plain(name) and label.strip() not in taken if loosely else label.strip() == name
                    )
                ]
                if len(found) > 1:
                    places = " and ".join(str(index + 1) for index in found)
                    raise InputError(f"{self.source}: columns {places} are both called {name!r}. Rename one.")
                if found:
                    return found[0]
        return None

    def column(self, name: str, advice: str, taken: Sequence[str] = ()) -> int:
        found = self.find(name, taken)
        if found is None:
            self.lacks(f"there is no column {name!r}", advice)
        return found

    def lacks(self, cause: str, advice: str) -> NoReturn:
        aliases = self.aliases or [""] * len(self.header)
        names = (f"{name!r:.40}" + (f" ({alias})" if alias else "") for name, alias in zip(self.header, aliases))
        raise InputError(f"{self.source}: {cause}. The columns are {listed(names, 60)}. {advice}")

    def numbers(self, index: int) -> Array:
        cells = self.cells[index]
        if cells.dtype.kind in "fiub":
            values = cells.to_numpy(float, na_value=np.nan)
        else:
            # Each distinct cell is read once; the last entry serves the missing ones, whose code is -1.
            codes, distinct = pd.factorize(cells)
            values = np.array([*map(self._number, distinct), np.nan])[codes]
        if (wrong := np.isinf(values)).any():
            self._refuse_cell(index, int(wrong.argmax()))
        return values

    def labels(self, index: int, strictly: bool = True) -> tuple[Array, list[str]]:
        """Each row's position in a list of the distinct labels, or -1 where it has none."""
        codes, distinct = pd.factorize(self.cells[index])
        texts = [_label(cell) for cell in distinct]
        for code in (code for code, text in enumerate(texts) if "\ufffd" in text and strictly):
            raise InputError(
                f"{self.place(int((codes == code).argmax()))}: the label {texts[code]!r:.40} has a damaged "
                "character. Correct it, and save the file as UTF-8."
            )
        labels = list(dict.fromkeys(text for text in texts if text not in MISSING))
        position = {label: place for place, label in enumerate(labels)}
        return np.array([*(position.get(text, -1) for text in texts), -1], np.int64)[codes], labels

    def refuse_summary_row(self) -> None:
        """A last row that a spreadsheet added up would otherwise pass for one more individual."""
        for index, cell in self.cells.iloc[-1].items():
            if isinstance(cell, str) and _SUMMARY.fullmatch(plain(cell)) and (self.cells[index] == cell).sum() == 1:
                raise InputError(f"{self.place(-1)}: the row {cell.strip()!r} looks like a summary. Remove it.")

    def where(self, kept: Array) -> "Table":
        return self if kept.all() else replace(self, cells=self.cells[kept])

    def place(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.first_line + int(self.cells.index[row])}"

    def _number(self, cell: Any) -> float:
        value = as_number(cell, self.decimal) if isinstance(cell, str) else cell
        return float(value) if isinstance(value, int | float | np.integer | np.floating) else np.inf

    def _refuse_cell(self, index: int, row: int) -> NoReturn:
        cell = str(self.cells[index].iloc[row]).strip()
        advice = "Correct it, leave the cell empty, or drop such rows with data.where."
        if re.fullmatch(r"[-+]?[\d\s.,']+", cell) and re.search(r"[,\s']" if self.decimal == "." else r"[.\s']", cell):
            advice = f"The decimal mark is read as '{self.decimal}': set data.decimal, and remove thousands separators."
        raise InputError(
            f"{self.place(row)}, column {self.header[index].strip()!r}: {cell!r:.40} is not a number. {advice}"
        )


def _label(cell: Any) -> str:
    """A column with gaps turns 7 into 7.0, and both must name one group."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def header_row(rows: Sequence[Sequence[str]], request: Request) -> tuple[int, int]:
    """The row that names the most wanted columns, and how many it names."""
    wanted = {plain(name) for name in request.wanted}
    # Of two rows that name as many, a title or a note has fewer cells than the header.
    scores = [(len(wanted & set(map(plain, row))), sum(bool(cell.strip()) for cell in row)) for row in rows]
    best = max(range(len(rows)), key=scores.__getitem__)
    return best, scores[best][0]


def first_data_row(rows: Sequence[Sequence[str]], count: int) -> int | None:
    """In a file with no header: the first row that holds a number and is not too short to be data."""
    for index, row in enumerate(rows):
        numbers = [as_number(cell.replace(",", ".")) for cell in row]
        if len(row) >= count and any(number is not None and not np.isnan(number) for number in numbers):
            return index
    return None


def positional_header(names: Sequence[str], above: Sequence[str]) -> list[str]:
    """The given names, unless the row above the data turns out to be a header that holds them all."""
    return list(above if set(map(plain, names)) <= set(map(plain, above)) else names)


def without_blank_rows(table: Table) -> Table:
    """Also refuses cells beyond the last named column, which mean that the row has been split wrongly."""
    filled = np.zeros(len(table), bool)
    for index in table.cells.columns:
        cells = table.cells[index]
        present = (
            cells.notna().to_numpy() if cells.dtype.kind in "fiub" else table.labels(index, strictly=False)[0] >= 0
        )
        if index >= len(table.header) and present.any():
            raise InputError(
                f"{table.place(int(present.argmax()))} has more cells than the {len(table.header)} named columns. "
                "Name every column, and quote any cell that holds the separator (such as a decimal comma)."
            )
        filled |= present
    return table.where(filled)
