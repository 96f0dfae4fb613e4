"""The kinds of value that compiled functions know, and how each lies in memory as 8-byte words."""

import struct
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
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("compiled code takes only C-contiguous arrays")
        words = struct.pack(f"={1 + value.ndim}q", value.ctypes.data, *value.shape)
        return Table(NUMBERS[value.dtype.type], value.ndim), words
    if isinstance(value, Packed):
        return value.kind, value.words
    if isinstance(value, tuple):
        kinds, parts = zip(*map(_packed, value))
        return Record(getattr(value, "_fields", ()), kinds), b"".join(parts)
    kind = number_kind(value)
    return kind, struct.pack("=" + kind.word, (int(value) + 2**63) % 2**64 - 2**63 if kind == INT else value)
