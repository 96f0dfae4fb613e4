"""Excel workbooks."""

import warnings
from pathlib import Path

import pandas as pd

from charsens.data.table import Request, Table, first_data_row, header_row, positional_header, without_blank_rows
from charsens.errors import InputError, import_extra, listed

_HEADER_ROWS = 200


def read_workbook(path: Path, request: Request) -> Table:
    openpyxl = import_extra("openpyxl", "xlsx", f"Reading {path.name}")
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(path, read_only=True, data_only=True)
            try:
                for sheet in book.worksheets:
                    sheet.reset_dimensions()
                sheets = {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}
            finally:
                book.close()
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"{path}: not a readable workbook ({error}). Save it again as .xlsx or CSV.") from None
    heads = {
        title: [["" if cell is None else str(cell) for cell in row] for row in rows[:_HEADER_ROWS]]
        for title, rows in sheets.items()
    }
    title = _choose_sheet(path, heads, request)
    head = heads[title]
    if request.names:
        first = first_data_row(head, len(request.names)) or 0
        header = positional_header(request.names, head[first - 1] if first else [])
    else:
        first = header_row(head, request)[0] + 1
        header = head[first - 1]
    cells = pd.DataFrame(sheets[title][first:], dtype=object)
    cells = cells.reindex(columns=range(max(len(header), cells.shape[1])))
    return without_blank_rows(
        Table(f"{path}, sheet {title!r}", header, cells, first + 1, "row", request.decimal or ".")
    )


def _choose_sheet(path: Path, heads: dict[str, list[list[str]]], request: Request) -> str:
    titles, wanted = list(heads), request.sheet
    filled = [title for title in titles if any(map(any, heads[title]))]
    if isinstance(wanted, int) and 1 <= wanted <= len(titles):
        wanted = titles[wanted - 1]
    if wanted is None:
        fitting = [title for title in filled if header_row(heads[title], request)[1]] or filled
        if len(fitting) == 1:
            return fitting[0]
    if wanted in filled:
        return str(wanted)
    cause = "it is unclear which sheet holds the data" if wanted is None else f"sheet {wanted!r} is empty or absent"
    raise InputError(f"{path}: {cause}. Set sheet to one of: {listed(map(repr, filled or titles))}.")
