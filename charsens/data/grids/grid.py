"""Values on a rectangular grid, which are read only once there is room for them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from charsens import limits
from charsens.arrays import Array
from charsens.errors import InputError
from charsens.results.data import AxisReport

# Of a cell: coordinates that were printed to six digits, or kept in single precision, err so much.
ROUNDING = 2e-3
SLAB = 2**21  # values that are worked on at once, so that no step copies a whole field


@dataclass(frozen=True)
class Coordinate:
    name: str
    values: Array  # rising
    unit: str = ""
    is_longitude: bool = False

    @property
    def is_even(self) -> bool:
        even, step = np.linspace(self.values[0], self.values[-1], len(self.values), retstep=True)
        return len(even) < 3 or bool(np.abs(self.values - even).max() <= ROUNDING * step)

    @property
    def report(self) -> AxisReport:
        low, high = self.values[[0, -1]].tolist()
        return AxisReport(self.name, self.unit or None, len(self.values), low, high, self.is_even)


@dataclass(frozen=True)
class Grid:
    source: str
    coordinates: Sequence[Coordinate]
    write: Callable[[Array], None]  # into an array of its shape, with NaN for what is missing
    single: bool = False  # whether single precision holds all that the file has
    unit: str = ""
    doubts: Sequence[tuple[str, str]] = ()  # each a cause and a remedy

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(own.values) for own in self.coordinates)


def check_size(source: str, shape: Sequence[int], single: bool) -> None:
    if (size := math.prod(shape) * (4 if single else 8)) > limits.TABLE_BYTES:
        raise InputError(
            f"{source}: {' × '.join(f'{n:,}' for n in shape)} values take {size / 1e9:.3g} GB, and "
            f"the limit for a table is {limits.TABLE_BYTES / 1e9:g} GB. Cut it to the region and "
            "the times that the particles reach."
        )


def slabs(values: Array, whole: int) -> Iterator[Array]:
    """Views that cover the array once. Each has all of the `whole` axis, as its first."""
    values = np.moveaxis(values, whole, 0)
    if values.size <= SLAB or values.ndim == 1:
        yield values
    elif values[:, 0].size > SLAB:
        for index in range(values.shape[1]):
            yield from slabs(values[:, index], 0)
    else:
        step = SLAB // values[:, 0].size
        yield from (values[:, first : first + step] for first in range(0, values.shape[1], step))
