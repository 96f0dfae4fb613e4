"""The kinds of value that compiled functions know, and how each lies in memory as 8-byte words."""

import struct
import sys
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np


class Number(NamedTuple):
    register: str  # LLVM's types
    memory: str
    word: str  # as `struct` writes it


class Table(NamedTuple):
    """A C-contiguous array: its address, then its shape."""

    element: Number
    dimensions: int


class Record(NamedTuple):
    """A tuple: its fields, one after another."""

    names: tuple[str, ...]
    fields: tuple["Kind", ...]


Kind: TypeAlias = Number | Table | Record

BOOL, INT, FLOAT = Number("i1", "i8", "?7x"), Number("i64", "i64", "q"), Number("double", "double", "d")
UINT64, UINT32 = Number("i64", "i64", "Q"), Number("i32", "i32", "I4x")
NUMBERS: dict[type, Number] = {
    bool: BOOL,
    int: INT,
    float: FLOAT,
    np.bool_: BOOL,
    np.int64: INT,
    np.float64: FLOAT,
    np.uint64: UINT64,
    np.uint32: UINT32,
}


def number_kind(value: object) -> Number:
    return NUMBERS.get(type(value)) or NUMBERS[int if isinstance(value, int | np.integer) else type(value)]


def words_in(kind: Kind) -> int:
    if isinstance(kind, Record):
        return sum(map(words_in, kind.fields))
    return 1 + kind.dimensions if isinstance(kind, Table) else 1


class Packed:
    """A value as compiled code reads it. Its arrays are shared, not copied, so it keeps them alive."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.kind, self.words = _packed(value)


def _packed(value: Any) -> tuple[Kind, bytes]:
    if type(value) is int:
        return INT, value.to_bytes(8, sys.byteorder, signed=True)
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.dtype.isnative):
            raise TypeError("compiled code takes only C-contiguous arrays in this machine's byte order")
        kind, form = _table(value.dtype.type, value.ndim)
        return kind, form.pack(value.ctypes.data, *value.shape)
    if isinstance(value, Packed):
        return value.kind, value.words
    if isinstance(value, tuple):
        kinds, parts = zip(*map(_packed, value))
        return Record(getattr(value, "_fields", ()), kinds), b"".join(parts)
    number = number_kind(value)
    return _packed(int(value)) if number == INT else (number, struct.pack("=" + number.word, value))


@cache
def _table(element: type, dimensions: int) -> tuple[Table, struct.Struct]:
    return Table(NUMBERS[element], dimensions), struct.Struct(f"={1 + dimensions}q")
