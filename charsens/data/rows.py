"""A table seen through a spec: compensated, with its derived columns, and only the rows that `where` keeps."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from charsens.arrays import Array
from charsens.data import summary_rows
from charsens.data.cells import as_label, beyond_limit
from charsens.data.cytometry import compensated, read_matrix
from charsens.data.durations import read_times
from charsens.data.files import read_table
from charsens.data.formats.arrays import from_memory
from charsens.data.table import Column, Request, Spillover, Table
from charsens.data.wide import WELL, lengthened
from charsens.errors import InputError, suggest
from charsens.expressions.parse import parse_filter, parse_formula
from charsens.kernels.graph import Value, evaluate, symbols_in
from charsens.results.data import FileReport
from charsens.spec.schema import Data, Source


@dataclass
class Reading:
    """How a spec reads its tables. Some faults show only once all are read, so `finish` must follow."""

    source: Source
    key: str  # the spec's table, for errors
    wanted: Sequence[str]
    labels: Sequence[str] = ()
    _seen: dict[str, dict[str, None]] = field(default_factory=dict)  # the labels in each column that `where` tests
    _underived: dict[str, InputError | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        source = self.source
        self.renamed = source.columns if isinstance(source.columns, dict) else {}
        self.formulas = {name: parse_formula(text, f"{self.key}.derive.{name}") for name, text in source.derive.items()}
        self.test = parse_filter(source.where, f"{self.key}.where") if source.where else None
        for name in (name for name in self.renamed if name not in (*self.wanted, *self.inputs)):
            raise InputError(
                f"{self.key}.columns.{name} is not something that the model has. Use one of: {', '.join(self.wanted)}."
            )

    @cached_property
    def _symbols(self) -> list[tuple[str, str, str]]:
        """Each is a column, and then a mark and a label if it is compared with one."""
        return [name.partition("\0") for name in symbols_in([*self.formulas.values(), *filter(None, [self.test])])]

    @cached_property
    def inputs(self) -> list[str]:
        """The columns that `where` and `derive` read."""
        return list(dict.fromkeys(name for name, _, _ in self._symbols))

    @cached_property
    def compared(self) -> list[str]:
        """Those of them that are compared with a label."""
        return [name for name, compared, _ in self._symbols if compared]

    @cached_property
    def named(self) -> set[str]:
        return {as_label(label) for _, compared, label in self._symbols if compared}

    @cached_property
    def matrix(self) -> Spillover | None:
        return read_matrix(Path(self.source.compensate)) if isinstance(self.source.compensate, str) else None

    def request(self, sheet: str | int | None = None) -> Request:
        source, data = self.source, self.source if isinstance(self.source, Data) else Data()
        wanted = [name for name in (*self.wanted, *self.inputs) if name != data.wide]
        return Request(
            [self.renamed.get(name, name) for name in wanted] + (self.matrix.channels if self.matrix else []),
            source.columns if isinstance(source.columns, list) else None,
            sheet or source.sheet,
            source.decimal,
            [self.renamed.get(name, name) for name in (*self.labels, *self.compared)],
            data.wide is not None,
        )

    def rows(self, content: Any, sheet: str | int | None = None, given: Mapping[str, Any] | None = None) -> "Rows":
        """`content` is a path, or a table in memory. `given` holds cells that all of its rows share."""
        source, request = self.source, self.request(sheet)
        table = read_table(content, request) if isinstance(content, Path) else from_memory(content, request)
        if not len(table):
            raise InputError(f"{table.source}: there are no rows of data. Check that the file was saved whole.")
        if not (isinstance(source, Data) and source.moments):
            table = summary_rows.without_footer(table)
        if source.compensate:
            table = compensated(table, self.matrix, self.key)
        if isinstance(source, Data) and source.wide:
            value, time = (self.renamed.get(name, name) for name in (source.wide, source.time))
            well = source.group if source.group and table.find(source.group) is None else WELL
            kept = [self.renamed.get(name, name) for name in (*source.conditions, *self.labels, *self.inputs)]
            table = lengthened(table, value, time, well, kept, self.named)
        for name, cell in (given or {}).items():
            shared = pd.Categorical.from_codes(np.zeros(len(table), np.int8), [cell])
            table = table.with_column(Column(self.renamed.get(name, name)), shared)
        rows = Rows(self, table, dict(self.renamed), FileReport(table.source, len(table), 0 if self.test else None))
        for name, formula in self.formulas.items():
            self._derive(rows, name, formula)
        rows.keep_wanted()
        return rows

    def _derive(self, rows: "Rows", name: str, formula: Value) -> None:
        """A file that has none of a formula's columns goes without it, as files need not all hold the same."""
        place = f"{self.key}.derive.{name}"
        try:
            values, inputs = rows.evaluated(formula, place)
        except _Absent as absent:
            if any(rows.find(other.partition("\0")[0]) is not None for other in symbols_in([formula])):
                raise
            self._underived.setdefault(name, absent)
            return
        missing = np.any([np.isnan(column) for column in inputs.values()], axis=0)
        unread = np.any([np.isinf(column) for column in inputs.values()], axis=0)
        values = np.where(unread | ~(np.isfinite(values) | missing), np.inf, values)
        column = Column(
            name, inputs=tuple(dict.fromkeys(index for index, _ in inputs)), formula=self.source.derive[name]
        )
        rows.table, self._underived[name] = rows.table.with_column(column, values), None
        rows.renamed.pop(name, None)

    def saw(self, column: str, labels: Collection[str]) -> None:
        self._seen.setdefault(column, {}).update(dict.fromkeys(labels))

    def finish(self) -> None:
        for error in filter(None, self._underived.values()):
            raise error
        for column, _, label in (entry for entry in self._symbols if entry[1] and entry[0] in self._seen):
            if as_label(label) not in self._seen[column]:
                raise InputError(
                    f"{self.key}: no row has the label {label!r} in column {column!r}. "
                    f"{suggest(label, list(self._seen[column])[:10_000])}"
                )


class _Absent(InputError):
    """A formula names a column that the table lacks."""


@dataclass
class Rows:
    reading: Reading
    table: Table
    renamed: dict[str, str]
    report: FileReport

    def find(self, name: str, taken: Collection[int] = ()) -> int | None:
        return self.table.find(self.renamed.get(name, name), () if name in self.renamed else taken)

    def column(self, name: str, advice: str = "") -> int:
        advice = advice or f'Say which holds it, with {self.reading.key}.columns = {{ {name} = "..." }}.'
        return self.table.column(self.renamed.get(name, name), advice)

    def share_out(self, names: Sequence[str], others: Mapping[int, str]) -> dict[str, int]:
        """A column for each name that has one, and no column twice. `others` says what the taken ones are for."""
        taken, found = dict(others), {}

        def claim(name: str) -> int:
            return 100 if name in self.renamed else max(column.likeness(name) for column in self.table.columns)

        for name in sorted(names, key=claim, reverse=True):
            if (index := self.find(name, taken)) is None:
                continue
            if index in taken:
                raise InputError(
                    f"{self.table.source}: column {self.table.columns[index].name!r} would be both {taken[index]} and "
                    f"{name}. Give each its own in {self.reading.key}.columns."
                )
            taken[index], found[name] = name, index
        return {name: found[name] for name in names if name in found}

    def times(self, index: int, strict: bool = True) -> Array:
        source = self.reading.source
        return read_times(self.table, index, source.time_unit if isinstance(source, Data) else None, "data", strict)

    def measured(self, index: int, name: str, limits: Sequence[float] | None) -> Array:
        """With limits, a value beyond one, or a mark such as BLQ, counts as that limit."""
        table = self.table
        if limits is None:
            return table.numbers(index, merged=False)
        values = table.numbers(index, strict=False, merged=False)
        if (marked := np.isinf(values)).any():
            codes, distinct = table.where(marked).distinct(index)
            ends = []
            for code, cell in enumerate(distinct):
                side, stated = beyond_limit(str(cell), table.decimal) or (0, np.nan)
                ends.append(limits[side > 0])
                if not side or np.isinf(ends[-1]) or side * (stated - ends[-1]) < -1e-9 * abs(ends[-1]):
                    advice = (
                        f"It does not say that the value lies beyond data.censor.{name} = {list(limits)}: narrow that."
                    )
                    table.refuse_cell(index, int(np.flatnonzero(marked)[(codes == code).argmax()]), advice * bool(side))
            values = values.copy()
            values[marked] = np.array(ends)[codes]
        values = np.clip(values, limits[0], limits[1])
        censored = int(np.isin(values, limits).sum())
        self.report = replace(self.report, censored=(self.report.censored or 0) + censored)
        return values

    def skip_all_but(self, kept: Array) -> None:
        self.report = replace(self.report, skipped=self.report.skipped + int((~kept).sum()))
        self.table = self.table.where(kept)

    def evaluated(self, formula: Value, place: str) -> tuple[Array, dict[tuple[int, str], Array]]:
        """Its value in each row, and its inputs by column and name. An input is infinite where it is no number."""
        source, inputs = self.reading.source, {}
        clock = self.find(source.time) if isinstance(source, Data) else None
        for name in symbols_in([formula]):
            column, compared, label = name.partition("\0")
            advice = (
                f"Correct {place}: a text goes in 'quotes', and a column's name with spaces or signs in `backticks`."
            )
            try:
                index = self.column(column, advice)
            except InputError as error:
                raise _Absent(str(error)) from None
            if compared:
                codes, labels = self.table.labels(index, self.reading.named)
                self.reading.saw(column, labels)
                inputs[index, name] = np.array([*(other == as_label(label) for other in labels), np.nan])[codes]
            else:
                inputs[index, name] = self.times(index, False) if index == clock else self.table.numbers(index, False)
        readable = {name: np.where(np.isinf(values), np.nan, values) for (_, name), values in inputs.items()}
        return np.broadcast_to(evaluate([formula], readable)[0], len(self.table)), inputs

    def keep_wanted(self) -> None:
        """Applies `where`. A cell that is no number is refused only if its row's fate hangs on it."""
        reading, table, source = self.reading, self.table, self.reading.source
        verdict = np.ones(1)
        if reading.test:
            verdict, inputs = self.evaluated(reading.test, f"{reading.key}.where")
            for (index, _), values in inputs.items():
                if (wrong := np.isinf(values) & np.isnan(verdict)).any():
                    table.refuse_cell(index, int(wrong.argmax()))
        features = [self.find("feature")] if isinstance(source, Data) and source.moments else []
        for index, rows in summary_rows.suspects(table, [i for i in features if i is not None], reading.named):
            if (left := rows & (verdict != 0)).any():
                label, name = str(table.cell(index, int(left.argmax()))).strip(), table.columns[index].name
                advice = f", or leave such rows out with {reading.key}.where = \"`{name}` != '{label}'\"" * bool(name)
                raise InputError(
                    f"{table.place(int(left.argmax()))}: the row {label!r} looks like a summary. Remove it{advice}."
                )
        if reading.test:
            self.report = replace(self.report, filtered=int((verdict == 0).sum()))
            self.table = table.where(verdict != 0)
            self.skip_all_but(~np.isnan(verdict[verdict != 0]))

    def refuse_if_empty(self) -> None:
        if not len(self.table):
            self.reading.finish()
            where = f"{self.reading.key}.where = {self.reading.source.where!r}"
            cause = f"{where} keeps no row of {self.table.source}. Loosen it."
            raise InputError(cause if self.reading.test else f"{self.table.source}: every cell is empty. Check it.")

    def final_report(self) -> FileReport:
        return replace(self.report, notes=list(self.table.notes) or None)


def read_rows(source: Source, key: str, wanted: Sequence[str], content: Any, labels: Sequence[str] = ()) -> Rows:
    """For a table that stands alone."""
    reading = Reading(source, key, wanted, labels)
    rows = reading.rows(content)
    reading.finish()
    rows.refuse_if_empty()
    return rows
