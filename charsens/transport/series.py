"""Snapshots in the units in which a field is trained."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from charsens.arrays import Array
from charsens.results.flow import Rows

# A column that is narrower than the widest by more than this is in other units, and is stretched.
_NARROWEST = 10
_HELD_BACK, _MOST_HELD_BACK = 0.15, 512
_THINNED = 4096


def held_back(rows: int) -> int:
    return int(np.clip(_HELD_BACK * rows, 3, _MOST_HELD_BACK))


@dataclass(frozen=True)
class Series:
    """States are centred and have a mean variance of 1. Times are the data's."""

    times: Array
    clouds: list[Array]  # each states × rows
    sizes: Array | None
    centre: Array  # states × 1
    unit: Array

    @classmethod
    def of(cls, rows: Rows) -> "Series":
        clouds = rows.clouds
        centre = np.mean([own.mean(axis=1, keepdims=True) for own in clouds], axis=0)
        reach = np.max([np.abs(own - centre).max(axis=1, keepdims=True) for own in clouds], axis=0)
        reach[reach == 0] = 1.0
        squares = [(((own - centre) / reach) ** 2).mean(axis=1, keepdims=True) for own in clouds]
        spread = reach * np.sqrt(np.mean(squares, axis=0))
        spread[spread == 0] = spread.max() or 1.0
        unit = np.minimum(spread.max(), _NARROWEST * spread)
        unit *= np.sqrt(np.mean((spread / unit) ** 2))
        return cls(rows.times, [(own - centre) / unit for own in clouds], rows.sizes, centre, unit)

    @property
    def states(self) -> int:
        return len(self.centre)

    @cached_property
    def gap(self) -> float:
        """The usual time from one snapshot to the next."""
        return float(np.median(np.diff(self.times)))

    def scaled(self, values: Array) -> Array:
        """From the data's units."""
        return np.asarray((values - self.centre) / self.unit)

    def measured(self, states: Array) -> Array:
        """In the data's units."""
        return np.asarray(self.centre + self.unit * states)

    def without(self, left_out: Iterable[int]) -> "Series":
        kept = np.delete(np.arange(len(self.times)), list(left_out))
        return replace(
            self,
            times=self.times[kept],
            clouds=[self.clouds[index] for index in kept],
            sizes=None if self.sizes is None else self.sizes[kept],
        )

    def thinned(self, generator: np.random.Generator) -> "Series":
        """With no more rows than a short training can use."""
        clouds = [own[:, generator.permutation(own.shape[1])[:_THINNED]] for own in self.clouds]
        return replace(self, clouds=clouds)

    def split(self, generator: np.random.Generator) -> tuple["Series", "Series"]:
        """The rows to train on, and those that are held back to say when to stop."""
        trained, held = [], []
        for cloud in self.clouds:
            order = generator.permutation(cloud.shape[1])
            count = held_back(len(order))
            held.append(cloud[:, order[:count]])
            trained.append(cloud[:, order[count:]])
        return replace(self, clouds=trained), replace(self, clouds=held)
