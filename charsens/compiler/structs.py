"""Dataclasses as C structs, and the few things that kernels do with addresses.

Numba passes a tuple of arrays by value, seven words for each, and counts a reference to every one
at every call. A struct is one pointer, and threads that share it share no counter. In a kernel a
field is read by its name, and a row of an array through `floats` or `integers`.
"""

import math
from collections import namedtuple
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any, TypeAlias, TypeVar, cast, get_type_hints

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic

from charsens.arrays import Array
from charsens.compiler.numba_kernels import helper

# A field that is a C-contiguous array. A kernel sees its `address`, `rows` and `columns`, with all
# axes but the last run together. A vector is one row.
Matrix: TypeAlias = Any
_MATRIX = np.dtype([("address", np.int64), ("rows", np.int64), ("columns", np.int64)])
_NUMBERS = {int: np.int64, bool: np.int64, float: np.float64, np.uint64: np.uint64}
_WORD = ir.IntType(64)
_CACHE_LINE = 64  # bytes
_Members = TypeVar("_Members", bound=type[IntEnum])


@cache
def struct_type(kind: type) -> np.dtype[Any]:
    """The layout of a class whose annotated fields are numbers and arrays."""
    hints = get_type_hints(kind)
    formats = [np.dtype(_NUMBERS.get(hint, _MATRIX)) for hint in hints.values()]
    # Two threads may each write to their own struct of an array, and must not share a cache line.
    size = sum(own.itemsize for own in formats) + _CACHE_LINE
    return np.dtype({"names": list(hints), "formats": formats, "itemsize": size}, align=True)


class Structs:
    """Values of one class as an array of structs. Their arrays are shared, and are kept alive."""

    def __init__(self, *values: Any) -> None:
        kind: type = type(values[0])
        layout = struct_type(kind)
        rows = [tuple(_field(getattr(own, name)) for name in layout.names or ()) for own in values]
        self.values, self.memory = values, np.array(rows, layout)
        self.address: int = self.memory.ctypes.data


def _field(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if not value.flags.c_contiguous:
        raise TypeError("a struct holds only C-contiguous arrays")
    return value.ctypes.data, math.prod(value.shape[:-1]), value.shape[-1]


@intrinsic
def pointer(context: Any, address: Any, element: Any) -> Any:
    """An address as a pointer to a NumPy type of number."""
    kind = types.CPointer(element.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return kind(types.int64, element), generate


def struct_reader(kind: type) -> Callable[[int, int], Any]:
    """For kernels: a function of an address and an index, which gives that struct in place."""
    layout = struct_type(kind)

    def read(address: int, index: int) -> Any:
        return carray(pointer(address, layout), index + 1)[index]

    return helper(read)


@helper
def address(array: Array) -> int:
    return np.int64(array.ctypes.data)  # type: ignore[return-value]


@helper
def row_address(matrix: Matrix, index: int) -> int:
    return matrix.address + 8 * index * matrix.columns


@helper
def floats(matrix: Matrix, index: int) -> Array:
    """One row, as a C pointer. It has no length, and compiles to a fraction of an array's code."""
    return pointer(row_address(matrix, index), np.float64)


@helper
def integers(matrix: Matrix, index: int) -> Array:
    return pointer(row_address(matrix, index), np.int64)


@helper
def as_array(matrix: Matrix) -> Array:
    return carray(floats(matrix, 0), (matrix.rows, matrix.columns))


@intrinsic
def call(context: Any, function: Any, addresses: Any) -> Any:
    """Runs the C function at an address, on a tuple of addresses. It returns nothing."""
    count = len(addresses)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        to_word = _WORD.as_pointer()
        target = ir.FunctionType(ir.VoidType(), [to_word] * count).as_pointer()
        words = (builder.extract_value(args[1], index) for index in range(count))
        builder.call(
            builder.inttoptr(args[0], target), [builder.inttoptr(w, to_word) for w in words]
        )

    return types.void(types.int64, types.UniTuple(types.int64, count)), generate


@intrinsic
def fetch_and_increment(context: Any, address: Any) -> Any:
    """Adds 1 to an integer, and returns what it was. No two threads get the same."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = builder.inttoptr(args[0], _WORD.as_pointer())
        return builder.atomic_rmw("add", counter, _WORD(1), "monotonic")

    return types.int64(types.int64), generate


def as_integers(members: _Members) -> _Members:
    """An IntEnum for kernels, which cannot index an array by its members."""
    names = [member.name for member in members]
    kind: Any = namedtuple(members.__name__, names)  # type: ignore[misc]
    return cast(_Members, kind(*map(int, members)))
