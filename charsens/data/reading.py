"""How a spec reads its tables: what it asks of a reader, and the steps from a table to its rows."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from charsens.data import summary_rows
from charsens.data.cytometry import compensated, read_matrix
from charsens.data.files import read_table
from charsens.data.formats.arrays import from_memory
from charsens.data.rows import Absent, Rows
from charsens.data.selection import Selection
from charsens.data.table import Column, Request
from charsens.data.wide import WELL, lengthened
from charsens.errors import InputError
from charsens.expressions.graph import Value, symbols_in
from charsens.results.data import FileReport
from charsens.results.survey import Spillover
from charsens.spec.schema import Data, Source


class Reading(Selection):
    """How a spec reads its tables."""

    keeps_text = False  # of the columns that nothing reads, so that they can be written again

    @cached_property
    def matrix(self) -> Spillover | None:
        return (
            read_matrix(Path(self.source.compensate))
            if isinstance(self.source.compensate, str)
            else None
        )

    def request(self, sheet: str | int | None = None) -> Request:
        source, data = self.source, self.source if isinstance(self.source, Data) else Data()
        wanted = [name for name in (*self.wanted, *self.inputs) if name != data.wide]
        return Request(
            [self.renamed.get(name, name) for name in wanted]
            + (self.matrix.channels if self.matrix else []),
            source.columns if isinstance(source.columns, list) else None,
            sheet or source.sheet,
            source.decimal,
            [self.renamed.get(name, name) for name in (*self.labels, *self.compared)],
            data.wide is not None,
            self.keeps_text,
        )

    def rows(
        self,
        content: Any,
        sheet: str | int | None = None,
        given: Mapping[str, tuple[Column, Any]] | None = None,
        timed: bool = True,
    ) -> Rows:
        """`content` is a path, or a table in memory. `given` holds its cells in a sample sheet, by
        the names that formulas use, and `timed` says whether the times are in the table itself.
        """
        source, request = self.source, self.request(sheet)
        table = (
            read_table(content, request)
            if isinstance(content, Path)
            else from_memory(content, request)
        )
        if not len(table):
            raise InputError(
                f"{table.source}: there are no rows of data. Check that the file was saved whole."
            )
        if not (isinstance(source, Data) and source.moments):
            table = summary_rows.without_footer(table)
        if source.compensate:
            table = compensated(table, self.matrix, self.key)
        if isinstance(source, Data) and source.wide:
            value, time = (self.renamed.get(name, name) for name in (source.wide, source.time))
            well = source.group if source.group and table.find(source.group) is None else WELL
            kept = [
                self.renamed.get(name, name)
                for name in (*source.conditions, *self.labels, *self.inputs)
            ]
            table = lengthened(table, value, time, well, kept, self.named)
        rows = Rows(
            self,
            table,
            dict(self.renamed),
            FileReport(table.source, len(table), 0 if self.test else None),
        )
        rows.clock = rows.find(source.time) if timed and isinstance(source, Data) else None
        for name, (column, cell) in (given or {}).items():
            rows.share(self.renamed.get(name, name), column, cell)
        for name, formula in self.formulas.items():
            self._derive(rows, name, formula)
        rows.keep_wanted()
        return rows

    def _derive(self, rows: Rows, name: str, formula: Value) -> None:
        """A file that has none of a formula's columns goes without it, as files need not all hold
        the same.
        """
        place = f"{self.key}.derive.{name}"
        try:
            values, inputs = rows.evaluated(formula, place, {}, exact=name in self.keys)
        except Absent as absent:
            if any(
                rows.find(other.partition("\0")[0]) is not None for other in symbols_in([formula])
            ):
                raise
            self._underived.setdefault(name, absent)
            return
        missing = np.any([np.isnan(column) for column in inputs.values()], axis=0)
        unread = np.any([np.isinf(column) for column in inputs.values()], axis=0)
        values = np.where(unread | ~(np.isfinite(values) | missing), np.inf, values)
        column = Column(
            name,
            inputs=tuple(dict.fromkeys(index for index, _ in inputs)),
            formula=self.source.derive[name],
        )
        rows.table, self._underived[name] = rows.table.with_column(column, values), None
        rows.renamed.pop(name, None)


def read_rows(
    source: Source, key: str, wanted: Sequence[str], content: Any, labels: Sequence[str] = ()
) -> Rows:
    """For a table that stands alone."""
    reading = Reading(source, key, wanted, labels)
    rows = reading.rows(content)
    reading.finish()
    rows.refuse_if_empty()
    return rows
