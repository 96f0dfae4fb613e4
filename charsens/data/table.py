"""A table as it was read.

Its cells stay as they were written until a column is taken as numbers or as labels.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from charsens import limits
from charsens.arrays import Array
from charsens.data.cells import (
    NO_LABEL,
    Merged,
    as_label,
    as_number,
    beyond_limit,
    is_grouped,
    name_and_unit,
    narrow,
    plain,
)
from charsens.errors import InputError, listed
from charsens.results.survey import Spillover


@dataclass(frozen=True)
class Request:
    """What a reader may need to know of the spec."""

    # Column names that mark the header row; none means that any column may matter.
    wanted: Sequence[str] = ()
    names: Sequence[str] | None = None  # of the columns, for a file with no header
    sheet: str | int | None = None
    decimal: str | None = None
    labels: Sequence[str] | None = ()  # the columns whose text must be kept; None for all
    wide: bool = False
    keeps_text: bool = False  # of the columns that are not wanted, too


@dataclass(frozen=True)
class Detector:
    setting: str  # what must be the same in every tube
    # For the bottom (-1) and the top (1) of its range: whether each event lies there.
    off_scale: dict[int, Array]


@dataclass(frozen=True)
class Column:
    name: str
    alias: str = ""
    unit: str = ""
    detector: Detector | None = None
    inputs: tuple[int, ...] = ()  # the columns that it was computed from
    formula: str = ""
    replaced: bool = False  # by a later one of its name
    above: str = ""  # what an upper row of the header says of it
    of_header: bool = False  # whether its cells were the names of a wide table's columns
    doubt: tuple[str, str] | None = None  # a cause and a remedy, to warn of if it is used

    def likeness(self, name: str) -> int:
        """How well it answers to the name: 0 for not at all, and most for exactly."""
        own, wanted = (self.name.strip(), self.alias.strip()), plain(name)
        tests = [name == label for label in own] + [wanted == plain(label) for label in own]
        tests.append(wanted == name_and_unit(self.name)[0])
        return len(tests) - tests.index(True) if any(tests) and wanted and not self.replaced else 0

    def answers_to(self, names: Iterable[str]) -> bool:
        return any(map(self.likeness, names))


def columns_named(names: Iterable[object]) -> list[Column]:
    return [Column(str(name).strip(), unit=name_and_unit(str(name))[1]) for name in names]


def check_rows(source: str, rows: int) -> None:
    if rows > limits.ROWS:
        raise InputError(
            f"{source}: more than {limits.ROWS:,} rows, which is the limit. Use a random "
            "subsample, or summarise the rows as a table of moments (data.moments)."
        )


def check_bytes(source: str, size: float, how: str = "") -> None:
    if size > limits.FILE_BYTES:
        raise InputError(
            f"{source}: {how}larger than {limits.FILE_BYTES / 1e9:g} GB, which is the limit. Use "
            "a random subsample, or summarise the rows as a table of moments (data.moments)."
        )


def _factorized(cells: pd.Series) -> tuple[Array, Any]:
    try:
        return pd.factorize(cells)
    except TypeError:  # lists, or other such cells
        return pd.factorize(cells.map(str))


@dataclass(frozen=True)
class Table:
    source: str
    columns: Sequence[Column]
    cells: pd.DataFrame  # columns by position; the index counts rows from 0
    first_line: int = 1
    unit: str = "row"
    decimal: str = "."
    form: str = ""  # how the file is written, in words
    notes: tuple[str, ...] = ()  # what was left out or taken for granted
    # Read on demand, so that a faulty one blocks nothing else.
    spillover: Callable[[], Spillover] | None = None
    second: int | None = None  # the index from which the rows seem to be another table's

    def __len__(self) -> int:
        return len(self.cells)

    def find(self, name: str, taken: Collection[int] = ()) -> int | None:
        """The column that answers best to the name, among those that are not `taken`."""
        scores = [
            0 if index in taken else column.likeness(name)
            for index, column in enumerate(self.columns)
        ]
        best = max(scores, default=0)
        found = [index for index, score in enumerate(scores) if score == best > 0]
        if len(found) > 1:
            places = " and ".join(str(index + 1) for index in found[:2])
            raise InputError(
                f"{self.source}: columns {places} are both called {name!r}. Rename one."
            )
        return found[0] if found else None

    def column(self, name: str, advice: str, taken: Collection[int] = ()) -> int:
        found = self.find(name, taken)
        if found is None:
            self.lacks(f"there is no column {name!r}", advice)
        return found

    def lacks(self, cause: str, advice: str) -> NoReturn:
        names = (
            f"{c.name!r:.40}" + (f" ({c.alias:.40})" if c.alias else "")
            for c in self.columns
            if not c.replaced
        )
        raise InputError(f"{self.source}: {cause}. The columns are {listed(names, 60)}. {advice}")

    def holds_numbers(self, index: int) -> bool:
        return self.cells[index].dtype.kind in "fiub"

    def cell(self, index: int, row: int) -> Any:
        cell = self.cells[index].iloc[row]
        return cell.value if isinstance(cell, Merged) else cell

    def distinct(
        self, index: int, merged: bool = True, among: Array | None = None
    ) -> tuple[Array, list[Any]]:
        """Each row's position in a list of the distinct cells, or -1 where it has none."""
        cells = self.cells[index] if among is None else self.cells[index][among]
        if isinstance(cells.dtype, pd.CategoricalDtype):
            codes, distinct = cells.cat.codes.to_numpy(), cells.cat.categories
            # Rows that were dropped may have had cells that no other has.
            used = np.zeros(len(distinct) + 1, bool)
            used[codes] = True
            if not used[:-1].all():
                codes = np.append(np.cumsum(used[:-1]) - 1, -1)[codes]
                distinct = distinct[used[:-1]]
        else:
            codes, distinct = _factorized(cells)
        return codes, [
            (c.value if merged else np.nan) if isinstance(c, Merged) else c for c in distinct
        ]

    def compacted(self) -> "Table":
        """With each distinct text held once, which saves finding them again at every step."""
        cells = self.cells.copy(deep=False)
        for index in (index for index in cells.columns if not self.holds_numbers(index)):
            codes, distinct = _factorized(cells[index])
            cells[index] = pd.Categorical.from_codes(
                codes, pd.Index(distinct, object), validate=False
            )
        return replace(self, cells=cells)

    def numbers(self, index: int, strict: bool = True, merged: bool = True) -> Array:
        """NaN for a missing cell.

        One that is not a number is refused or, if not `strict`, infinite.
        """
        if self.holds_numbers(index):
            with np.errstate(invalid="ignore"):  # a binary file may hold signalling NaNs
                values = self.cells[index].to_numpy(float, na_value=np.nan)
        else:
            # Each distinct cell is read once; the last entry serves the missing ones, whose code is
            # -1.
            codes, distinct = self.distinct(index, merged)
            values = np.array([*map(self._number, distinct), np.nan])
            unread = np.flatnonzero(np.isinf(values))
            texts = (narrow(cell) for cell in distinct if isinstance(cell, str))
            if len(unread) and any(is_grouped(text, self.decimal) for text in texts):
                values[unread] = [self._number(distinct[code], True) for code in unread]
            values = values[codes]
        if strict and (wrong := np.isinf(values)).any():
            self.refuse_cell(index, int(wrong.argmax()))
        return values

    def labels(self, index: int, named: Collection[str] = ()) -> tuple[Array, list[str]]:
        """Each row's position in a list of the distinct labels, or -1 where it has none.

        NA is one if `named`.
        """
        codes, distinct = self.distinct(index)
        texts = list(map(as_label, distinct))
        for code in (code for code, text in enumerate(texts) if "\ufffd" in text):
            raise InputError(
                f"{self.place(int((codes == code).argmax()))}: the label {texts[code]!r:.40} has "
                "a damaged character. Correct it, and save the file as UTF-8."
            )
        labels = list(
            dict.fromkeys(text for text in texts if text not in NO_LABEL or text in named)
        )
        position = {label: place for place, label in enumerate(labels)}
        return np.array([*(position.get(text, -1) for text in texts), -1], np.int64)[codes], labels

    def filled(self, index: int) -> Array:
        if self.holds_numbers(index):
            return ~np.isnan(self.numbers(index, strict=False))
        codes, distinct = self.distinct(index)
        return np.array([*(str(cell).strip() not in NO_LABEL for cell in distinct), False])[codes]

    def origins(self, index: int) -> Iterator[int]:
        """The columns of the file that this one is, or was computed from."""
        if not self.columns[index].inputs:
            yield index
        for other in self.columns[index].inputs:
            yield from self.origins(other)

    def where(self, kept: Array) -> "Table":
        return self if kept.all() else replace(self, cells=self.cells[kept])

    def with_column(self, column: Column, values: Any) -> "Table":
        """It takes the place of any that has exactly its name."""
        cells = self.cells.copy(deep=False)
        cells[len(self.columns)] = values
        earlier = [
            replace(other, replaced=True) if other.name == column.name else other
            for other in self.columns
        ]
        return replace(self, columns=[*earlier, column], cells=cells)

    def noting(self, note: str) -> "Table":
        return replace(self, notes=(*self.notes, note))

    def place(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.first_line + int(self.cells.index[row])}"

    def _number(self, cell: Any, grouped: bool = False) -> float:
        value = (
            as_number(as_label(cell) if isinstance(cell, bytes) else cell, self.decimal, grouped)
            if isinstance(cell, str | bytes)
            else cell
        )
        if isinstance(value, np.timedelta64) or not isinstance(
            value, int | float | Decimal | np.integer | np.floating | np.bool_
        ):
            return np.inf
        return float(value) if not isinstance(value, int) or value.bit_length() < 1000 else np.inf

    def refuse_second_table(self, position: float = np.inf) -> None:
        """If one begins at or before this index."""
        if self.second is not None and self.second <= position:
            raise InputError(
                f"{self.source}, {self.unit} {self.first_line + self.second}: a second table "
                "begins here. Save each in a file or a sheet of its own."
            )

    def refuse_cell(self, index: int, row: int, advice: str = "") -> NoReturn:
        column, cell = self.columns[index], str(self.cell(index, row)).strip()
        self.refuse_second_table(self.cells.index[row])
        if plain(cell) == plain(column.name):
            advice = "It repeats the header, so a second table begins here. Remove that line."
        for other in column.inputs:
            if beyond_limit(mark := str(self.cell(other, row)), self.decimal):
                raise InputError(
                    f"{self.place(row)}: {column.name} = {column.formula} cannot be worked out "
                    f"from {mark.strip()!r}. Fit and censor that column itself, and put the "
                    "formula's inverse in [observables]."
                )
            replace(self, cells=self.cells.iloc[[row]]).numbers(other)
        if column.inputs:
            raise InputError(
                f"{self.place(row)}: {column.name} = {column.formula} is not a finite number "
                "there. Drop such rows with data.where."
            )
        if beyond_limit(cell, self.decimal):
            advice = (
                advice
                or "Give the limits of what was measured, as in data.censor = { x = [0.5, inf] }."
            )
        if re.fullmatch(r"[-+]?[\d\s.,']+", cell) and re.search(
            r"[,\s']" if self.decimal == "." else r"[.\s']", cell
        ):
            advice = (
                f"The decimal mark is read as '{self.decimal}': set data.decimal, and remove "
                "thousands separators."
            )
        advice = advice or "Correct it, leave the cell empty, or drop such rows with data.where."
        raise InputError(
            f"{self.place(row)}, column {column.name!r}: {cell!r:.40} is not a number. {advice}"
        )
