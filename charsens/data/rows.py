"""One table seen through a spec: its columns by the spec's names, and only the rows that `where`
keeps.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from charsens.arrays import Array
from charsens.data import summary_rows
from charsens.data.cells import as_label, beyond_limit
from charsens.data.durations import read_times
from charsens.data.precision import LONG_INTEGER, as_typed
from charsens.data.selection import Selection
from charsens.data.table import Column, Table
from charsens.errors import InputError
from charsens.expressions.graph import Value, evaluate, ordered, symbols_in
from charsens.expressions.parse import conjuncts
from charsens.models.switches import JUMPING
from charsens.results.data import FileReport
from charsens.results.warnings import Code, notice
from charsens.spec.schema import Data

_SELECTED = 0.01  # of the rows; a gate that drops fewer is taken to drop debris


class Absent(InputError):
    """A formula names a column that the table lacks."""


@dataclass
class Rows:
    reading: Selection
    table: Table
    renamed: dict[str, str]
    report: FileReport
    clock: int | None = None  # the column of times
    shared: bool = False  # whether it has taken any cell from a sample sheet

    def share(self, name: str, column: Column, cell: Any) -> None:
        """Gives every row a cell of the sample sheet, unless the file's own column answers better
        to the name.
        """
        own = max(other.likeness(name) for other in self.table.columns)
        sheets = column.likeness(name)
        if own == sheets:
            raise InputError(
                f"{self.table.source} and the sample sheet both have a column {name!r}. Rename "
                "the sheet's."
            )
        if own < sheets:
            values = (
                pd.Categorical.from_codes(np.zeros(len(self.table), np.int8), [cell])
                if isinstance(cell, str)
                else cell
            )
            self.table, self.shared = self.table.with_column(Column(name), values), True

    def find(self, name: str, taken: Collection[int] = ()) -> int | None:
        return self.table.find(self.renamed.get(name, name), () if name in self.renamed else taken)

    def column(self, name: str, advice: str = "") -> int:
        advice = (
            advice or f'Say which holds it, with {self.reading.key}.columns = {{ {name} = "..." }}.'
        )
        return self.table.column(self.renamed.get(name, name), advice)

    def share_out(self, names: Sequence[str], others: Mapping[int, str]) -> dict[str, int]:
        """A column for each name that has one, and no column twice.

        `others` says what the taken ones are for.
        """
        taken, found = dict(others), {}
        # A column U is the model's parameter U, and no measurement of its state u.
        foreign = {i for i, c in enumerate(self.table.columns) if c.name in self.reading.others}

        def claim(name: str) -> int:
            return (
                100
                if name in self.renamed
                else max(column.likeness(name) for column in self.table.columns)
            )

        for name in sorted(names, key=claim, reverse=True):
            if (index := self.find(name, {*taken, *foreign})) is None:
                continue
            if index in taken:
                raise InputError(
                    f"{self.table.source}: column {self.table.columns[index].name!r} would be "
                    f"both {taken[index]} and {name}. Give each its own in "
                    f"{self.reading.key}.columns."
                )
            taken[index], found[name] = name, index
        return {name: found[name] for name in names if name in found}

    def times(self, index: int, strict: bool = True) -> Array:
        data = source if isinstance(source := self.reading.source, Data) else Data()
        return read_times(self.table, index, data.time_unit, strict, data.time_origin)

    def measured(self, index: int, name: str, limits: Sequence[float] | None) -> Array:
        """With limits, a value beyond one, or a mark such as BLQ, counts as that limit."""
        table = self.table
        if limits is None:
            return table.numbers(index, merged=False)
        values = self._marks_as_limits(index, limits)
        if (wrong := np.isinf(values)).any():
            marked = beyond_limit(str(table.cell(index, int(wrong.argmax()))), table.decimal)
            advice = (
                f"It does not say that the value lies beyond data.censor.{name} = {list(limits)}: "
                "narrow that."
            )
            table.refuse_cell(index, int(wrong.argmax()), advice * bool(marked))
        values = np.clip(values, limits[0], limits[1])
        for limit in (limit for limit in limits if np.isfinite(limit)):
            values[values == np.float32(np.clip(limit, -1e38, 1e38))] = limit
        censored = int(np.isin(values, limits).sum())
        self.report = replace(self.report, censored=(self.report.censored or 0) + censored)
        return values

    def check_counts(self, index: int, name: str, values: Array) -> None:
        if (wrong := (values < 0) | (values % 1 > 0)).any():
            row, table = int(wrong.argmax()), self.table
            raise InputError(
                f"{table.place(row)}, column {table.columns[index].name!r}: {values[row]:.10g} is "
                f"not a whole number of 0 or more, and the model's {name} is a count. Give the raw "
                "counts, or write how they were scaled or blurred in [observables]."
            )

    def _marks_as_limits(self, index: int, limits: Sequence[float]) -> Array:
        """Infinite where a cell is neither a number nor a mark of lying beyond one of these
        limits.
        """
        values = self.table.numbers(index, strict=False, merged=False)
        if (marked := np.isinf(values)).any():
            codes, distinct = self.table.distinct(index, among=marked)
            ends = []
            for side, stated in (
                beyond_limit(str(cell), self.table.decimal) or (0, np.nan) for cell in distinct
            ):
                end = limits[side > 0]
                ends.append(np.inf if not side or side * (stated - end) < -1e-9 * abs(end) else end)
            values = values.copy()
            values[marked] = np.array(ends)[codes]
        return values

    def doubt(self, cause: str, remedy: str, code: Code = Code.SUSPECT_DATA) -> None:
        found = notice(code, f"{self.table.source}: {cause}", remedy)
        self.report = replace(self.report, doubts=[*(self.report.doubts or []), found])

    def skip_all_but(self, kept: Array) -> None:
        self.report = replace(self.report, skipped=self.report.skipped + int((~kept).sum()))
        self.table = self.table.where(kept)

    def evaluated(
        self, formula: Value, place: str, limits: Mapping[int, Sequence[float]], exact: bool = False
    ) -> tuple[Array, dict[tuple[int, str], Array]]:
        """Its value in each row, and its inputs by column and name.

        An input is infinite where it is no number. Inputs are taken as they were typed if the value
        must be `exact`, or if the formula compares them.
        """
        inputs, parts = {}, ordered([formula])
        exact = exact or any(part.op in ("if", *JUMPING) for part in parts)
        for name in symbols_in([formula]):
            column, compared, label = name.partition("\0")
            advice = (
                f"Correct {place}: a text goes in 'quotes', and a column's name with spaces or "
                "signs in `backticks`."
            )
            try:
                index = self.column(column, advice)
            except InputError as error:
                raise Absent(str(error)) from None
            if compared:
                codes, labels = self.table.labels(index, self.reading.named)
                self.reading.saw(column, labels)
                inputs[index, name] = np.array(
                    [*(other == as_label(label) for other in labels), np.nan]
                )[codes]
            elif index in limits:
                inputs[index, name] = self._marks_as_limits(index, limits[index])
            else:
                inputs[index, name] = (
                    self.times(index, False)
                    if index == self.clock
                    else self.table.numbers(index, False)
                )
        if any(part.op == "if" for part in parts):
            self._refuse_long_integers(
                place, [p.payload for p in parts if p.op == "constant"], inputs
            )
        inputs = {key: as_typed(values) for key, values in inputs.items()} if exact else inputs
        readable = {
            name: np.where(wrong, np.nan, values) if (wrong := np.isinf(values)).any() else values
            for (_, name), values in inputs.items()
        }
        return np.broadcast_to(evaluate([formula], readable)[0], len(self.table)), inputs

    def _refuse_long_integers(
        self, place: str, constants: Sequence[float], inputs: Mapping[tuple[int, str], Array]
    ) -> None:
        """Unless the one that it matches is surely the one that was meant."""
        for constant in (own for own in constants if LONG_INTEGER <= abs(own) < 2.0**64):
            for (index, name), values in inputs.items():
                cells = self.table.cells[index][values == constant]
                if cells.nunique() > (cells.dtype.kind != "f"):
                    raise InputError(
                        f"{place}: a number of {len(str(int(constant)))} digits cannot be told "
                        f"from its neighbours. Compare {name} with it as a text, in 'quotes'."
                    )

    def keep_wanted(self) -> None:
        """Applies `where`.

        A cell that is no number is refused only if its row's fate hangs on it.
        """
        reading, table, source = self.reading, self.table, self.reading.source
        verdict = np.ones(1)
        if reading.test:
            censor = source.censor if isinstance(source, Data) else {}
            limits = {
                index: ends
                for name, ends in censor.items()
                if (index := self.find(name)) is not None
            }
            verdict, inputs = self.evaluated(reading.test, f"{reading.key}.where", limits)
            for (index, _), values in inputs.items():
                if (wrong := np.isinf(values) & np.isnan(verdict)).any():
                    table.refuse_cell(index, int(wrong.argmax()))
            self._check_selection(reading.test, limits)
        features = self.find("feature") if isinstance(source, Data) and source.moments else None
        among = (i for i, own in enumerate(table.columns) if i != features and not own.of_header)
        for index, rows in summary_rows.suspects(table, list(among), reading.named):
            if (left := rows & (verdict != 0)).any():
                label = str(table.cell(index, int(left.argmax()))).strip()
                name = table.columns[index].name
                test = f"`{name}` != '{label}'"
                advice = (
                    f', or set {reading.key}.where = "{test}". If it is data, set that to "{test} '
                    f'or not {test}"'
                )
                advice *= bool(name)
                raise InputError(
                    f"{table.place(int(left.argmax()))}: the row {label!r} looks like a summary. "
                    f"Remove it{advice}."
                )
        if reading.test:
            self.report = replace(self.report, filtered=int((verdict == 0).sum()))
            self.table = table.where(verdict != 0)
            self.skip_all_but(~np.isnan(verdict[verdict != 0]))

    def _check_selection(self, test: Value, limits: Mapping[int, Sequence[float]]) -> None:
        """Whether a part of `where` cuts into what the model predicts, among the rows that the
        others keep. One that drops a single value drops a code.
        """
        found = ((self.find(name), name) for name in self.reading.ungated)
        predicted = {index: name for index, name in found if index is not None}
        if not predicted:
            return
        parts = [
            self.evaluated(own, f"{self.reading.key}.where", limits) for own in conjuncts(test)
        ]
        failures = sum(verdict != 1 for verdict, _ in parts)
        for verdict, inputs in parts:
            dropped = (verdict == 0) & (failures == 1)
            share = dropped.sum() / max(dropped.sum() + np.sum(failures == 0), 1)
            for (index, _), values in inputs.items() if share > _SELECTED else ():
                sources = [i for i in (index, *self.table.columns[index].inputs) if i in predicted]
                if sources and np.ptp(np.nan_to_num(values[dropped], posinf=0)) > 0:
                    self.doubt(
                        f"data.where drops {share:.0%} of the rows by {predicted[sources[0]]}, "
                        "which the model predicts, and the model still counts such individuals.",
                        "Gate the model alike, with detection.when.",
                        Code.SELECTED,
                    )
                    return

    def refuse_if_empty(self) -> None:
        if not len(self.table):
            self.reading.finish()
            where = f"{self.reading.key}.where = {self.reading.source.where!r}"
            blanks = " An empty cell passes no test but == ''." * bool(self.report.skipped)
            cause = f"{where} keeps no row of {self.table.source}.{blanks} Loosen it."
            raise InputError(
                cause
                if self.reading.test
                else f"{self.table.source}: every cell is empty. Check it."
            )

    def final_report(self) -> FileReport:
        return replace(self.report, notes=list(self.table.notes) or None)
