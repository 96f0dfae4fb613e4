"""Picks a reader for a file, and applies a spec's column names and row filter to what it gives."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.data.arrays import from_memory, read_npy
from charsens.data.fcs import read_fcs
from charsens.data.table import Request, Table, check_rows, plain
from charsens.data.text import read_text
from charsens.data.workbook import read_workbook
from charsens.errors import InputError
from charsens.expressions.parse import parse_filter
from charsens.kernels.graph import evaluate, symbols_in
from charsens.results.data import FileReport
from charsens.spec.schema import Source

_READERS = {".xlsx": read_workbook, ".xlsm": read_workbook, ".fcs": read_fcs, ".lmd": read_fcs, ".npy": read_npy}
_UNREAD = (".xls", ".ods", ".gz", ".zip", ".parquet", ".mat", ".h5", ".npz")


def read_table(path: Path, request: Request) -> Table:
    if path.suffix.lower() in _UNREAD:
        raise InputError(f"{path}: {path.suffix} files are not read. Save it as CSV, xlsx, npy or FCS.")
    try:
        if path.stat().st_size > limits.FILE_BYTES:
            raise InputError(
                f"{path}: larger than {limits.FILE_BYTES / 1e9:g} GB, which is the limit. Use a random "
                "subsample, or summarise the rows as a table of moments (data.moments)."
            )
        table = _READERS.get(path.suffix.lower(), read_text)(path, request)
    except OSError as error:
        raise InputError(
            f"cannot read {path} ({error.strerror}). Paths in a spec are relative to the spec; "
            "--data names another file or folder."
        ) from None
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table ({error}). Look for an unclosed quotation mark.") from None
    check_rows(str(path), len(table))
    return table


@dataclass
class Rows:
    """A table seen through a spec: its own names for columns, and only the rows that `where` keeps."""

    table: Table
    renamed: dict[str, str]
    key: str  # the spec's table, for errors
    report: FileReport

    @classmethod
    def read(cls, source: Source, key: str, wanted: Sequence[str], content: Any) -> "Rows":
        """`content` is a path, or a table in memory."""
        renamed = source.columns if isinstance(source.columns, dict) else {}
        names = source.columns if isinstance(source.columns, list) else None
        request = Request([renamed.get(name, name) for name in wanted], names, source.sheet, source.decimal)
        table = read_table(content, request) if isinstance(content, Path) else from_memory(content, request)
        if not len(table):
            raise InputError(f"{table.source}: there are no rows of data. Check that the file was saved whole.")
        for name in (name for name in renamed if name not in wanted):
            raise InputError(
                f"{key}.columns.{name} is not something that the model has. Use one of: {', '.join(wanted)}."
            )
        report = FileReport(table.source, len(table), 0 if source.where else None)
        rows = cls(table, renamed, key, report)
        if source.where:
            rows._filter(source.where)
        rows.table.refuse_summary_row()
        return rows

    def find(self, name: str, taken: Sequence[str] = ()) -> int | None:
        return self.column(name) if name in self.renamed else self.table.find(name, taken)

    def column(self, name: str, advice: str = "", taken: Sequence[str] = ()) -> int:
        advice = advice or f'Say which holds it, with {self.key}.columns = {{ {name} = "..." }}.'
        return self.table.column(self.renamed.get(name, name), advice, taken)

    def skip_all_but(self, kept: Array) -> None:
        self.report = replace(self.report, skipped=self.report.skipped + int((~kept).sum()))
        self.table = self.table.where(kept)

    def _filter(self, text: str) -> None:
        test, inputs = parse_filter(text, f"{self.key}.where"), {}
        advice = f"Correct {self.key}.where: a text goes in 'quotes', and a column's name with spaces in `backticks`."
        indices = {name: self.column(name.partition("\0")[0], advice) for name in symbols_in([test])}
        for name, index in indices.items():
            _, compared, label = name.partition("\0")
            if not compared:
                inputs[name] = self.table.numbers(index)
                continue
            codes, labels = self.table.labels(index)
            alike = [other for other in labels if plain(other) == plain(label)]
            if alike and label.strip() not in alike:
                raise InputError(
                    f"{self.key}.where: {label!r} is not in {self.table.source}. Did you mean {alike[0]!r}?"
                )
            inputs[name] = np.array([*(other == label.strip() for other in labels), np.nan])[codes]
        verdict = np.broadcast_to(evaluate([test], inputs)[0], len(self.table))
        self.report = replace(self.report, filtered=int((verdict == 0).sum()))
        self.table = self.table.where(verdict != 0)
        self.skip_all_but(~np.isnan(verdict[verdict != 0]))
        if not len(self.table):
            raise InputError(f"{self.key}.where = {text!r} keeps no row of {self.table.source}. Loosen it.")
