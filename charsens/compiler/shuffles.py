"""LLVM instructions that cut, join and transpose vectors."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

# Writes one instruction, and returns the name of its result.
Let: TypeAlias = Callable[[str], str]


class Vector(NamedTuple):
    name: str
    size: int
    element: str = "double"

    @property
    def typed(self) -> str:
        return f"<{self.size} x {self.element}> {self.name}"


def shuffled(let: Let, first: Vector, second: Vector, lanes: Iterable[int]) -> Vector:
    """Those of the second count on from those of the first."""
    mask = [f"i32 {lane}" for lane in lanes]
    name = let(
        f"shufflevector {first.typed}, {second.typed}, <{len(mask)} x i32> <{', '.join(mask)}>"
    )
    return Vector(name, len(mask), first.element)


def resized(let: Let, vectors: Sequence[Vector], size: int) -> list[Vector]:
    """The same lanes in order, in vectors of another size. All sizes are powers of 2."""
    while vectors[0].size < size:
        pairs = zip(vectors[::2], vectors[1::2])
        vectors = [shuffled(let, one, other, range(2 * one.size)) for one, other in pairs]
    return [
        own if own.size == size else shuffled(let, own, own, range(first, first + size))
        for own in vectors
        for first in range(0, own.size, size)
    ]


def transposed(let: Let, rows: Sequence[Vector]) -> list[Vector]:
    """From a row for each lane to a vector for each column, by parting even lanes from odd ones."""
    width, vectors = len(rows), resized(let, rows, len(rows))
    for _ in range(len(vectors).bit_length() - 1):
        vectors = [
            shuffled(let, one, other, range(parity, 2 * width, 2))
            for parity in (0, 1)
            for one, other in zip(vectors[::2], vectors[1::2])
        ]
    return vectors
