"""Test functions of the observables, and the frame in which a family of them is centred and scaled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from charsens.arrays import Array
from charsens.kernels.graph import Value, evaluate, symbol, symbols_in


def frame_symbols(bases: int) -> list[Value]:
    """Each base's centre, then each base's scale. They are set per snapshot, without recompiling."""
    return [symbol(f"{role} {index}") for role in ("centre", "scale") for index in range(bases)]


@dataclass(frozen=True, eq=False)
class Features:
    names: tuple[str, ...]
    values: tuple[Value, ...]  # of observables, time, known values and the frame
    family: str = "expressions"
    bases: tuple[Value, ...] = ()  # what a family's features are functions of
    base_names: tuple[str, ...] = ()
    fixed_frame: tuple[float, float] | None = None

    @property
    def constants(self) -> list[Value]:
        return frame_symbols(len(self.bases))

    @property
    def quantities(self) -> tuple[tuple[Value, ...], tuple[str, ...]]:
        """What the user wrote, with its names: a family's bases, or else the features themselves."""
        return (self.bases, self.base_names) if self.bases else (self.values, self.names)

    @property
    def bounded(self) -> bool:
        return self.family in ("cdf", "histogram", "fourier", "hermite")

    def reads(self, names: Sequence[str]) -> list[str]:
        used = set(symbols_in(self.values))
        return [name for name in names if name in used]

    def plain_frame(self, snapshots: int) -> Array:
        """The frame that needs no data: the spec's own range, or else no centring and no scaling."""
        return np.tile(np.repeat(self.fixed_frame or (0.0, 1.0), len(self.bases)), (snapshots, 1))

    def frame_inputs(self, frame_row: Array) -> dict[str, Any]:
        return {constant.payload: value for constant, value in zip(self.constants, frame_row)}


def tabulate(values: Sequence[Value], inputs: Mapping[str, Any], count: int) -> Array:
    """The expressions for `count` individuals, as expressions × individuals."""
    table = np.empty((len(values), count))
    for row, result in zip(table, evaluate(values, inputs)):
        row[:] = result
    return table
