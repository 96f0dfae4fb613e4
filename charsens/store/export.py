"""Tables for other programs."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.errors import InputError
from charsens.store.atomic import replacing

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_ROWS_AT_ONCE = 2**14
_NUMBER = re.compile(r" *-[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")  # a negative one is no formula


def csv_bytes(rows: Iterable[Sequence[Any]], separator: str = ",") -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def inert(row: Iterable[Any]) -> list[Any]:
    """A spreadsheet would run a text that starts like a formula; a leading apostrophe keeps it
    text.
    """
    starts = ("=", "+", "-", "@", "\t", "\r")
    return [
        f"'{cell}"
        if isinstance(cell, str)
        and cell.lstrip(" ").startswith(starts)
        and not _NUMBER.fullmatch(cell)
        else cell
        for cell in row
    ]


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in (*_SEPARATORS, ".npy"):
        raise InputError(f"{path}: give the file one of the endings .csv, .tsv, .txt or .npy.")


def write_columns(path: Path, columns: Mapping[str, Array]) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as stream:
            if path.suffix.lower() == ".npy":
                plain = [
                    own.astype(str) if own.dtype == object else own for own in columns.values()
                ]
                kinds = [(name, own.dtype) for name, own in zip(columns, plain)]
                np.save(stream, np.rec.fromarrays(plain, kinds))
                return
            separator = _SEPARATORS[path.suffix.lower()]
            stream.write(csv_bytes([inert(columns)], separator))
            for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
                parts = (column[first : first + _ROWS_AT_ONCE] for column in columns.values())
                texts = (
                    inert(own.tolist()) if own.dtype.kind in "OU" else own.tolist() for own in parts
                )
                stream.write(csv_bytes(zip(*texts), separator))
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}). Choose another place, or free some space."
        ) from None
