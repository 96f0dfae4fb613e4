"""The course of a search: where it began, where it went, and how finely it solved."""

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from charsens.arrays import Array
from charsens.results.views import Shown

# Past this many stored numbers the history is thinned, which bounds the cost of a checkpoint.
_HISTORY_NUMBERS = 2_000_000


_ALWAYS_KEPT = 64


@dataclass(frozen=True)
class Parameters:
    names: list[str]
    start: Array
    truth: Array  # NaN where the spec gives none
    lower: Array
    upper: Array
    typical: Array
    weights: int  # so many, at the end, have no meaning one by one

    @property
    def named(self) -> list[str]:
        return self.names[: len(self.names) - self.weights]

    @property
    def best_known(self) -> Array:
        return np.where(np.isnan(self.truth), self.start, self.truth)

    def sizes(self, values: Array) -> Array:
        return np.maximum(np.abs(values), self.typical)


@dataclass(frozen=True)
class History:
    iteration: Array
    parameters: Array
    loss: Array
    gradient: Array
    particles: Array

    @classmethod
    def empty(cls, count: int) -> "History":
        whole = np.zeros(0, np.int64)
        return cls(whole, np.zeros((0, count)), np.zeros(0), np.zeros((0, count)), whole)

    def extended(self, first: int, parameters: Array, loss: Array, gradient: Array, particles: int) -> "History":
        """With rows for the iterations from `first` on. What is kept depends on the last iteration alone."""
        new = (first + np.arange(len(loss)), parameters, loss, gradient, np.full(len(loss), particles))
        columns = [np.concatenate(pair) for pair in zip(vars(self).values(), new)]
        numbers = (first + len(loss)) * (2 * parameters.shape[1] + 3)
        if numbers > _HISTORY_NUMBERS:
            stride = 1 << (numbers // _HISTORY_NUMBERS).bit_length()
            kept = (columns[0] % stride == 0) | (columns[0] < _ALWAYS_KEPT)
            columns = [column[kept] for column in columns]
        return History(*columns)


@dataclass(frozen=True)
class Resolution:
    dt: float  # the largest step
    tolerance: float = 0.0  # of each step's relative error; 0 for RK4 at that step, with no control
    most_steps: Annotated[int | None, Shown.IF_SET] = None  # between two stops, if fewer than the limit
    # From this time on, single paths have parted and their sensitivities are of no use. See ensembles/chaos.py.
    chaotic_from: Annotated[float | None, Shown.IF_SET] = None
    # The steps that give the Jacobian there.
    secants: Annotated[Array | None, Shown.IF_SET] = field(default=None, compare=False)

    @property
    def chaotic(self) -> bool:
        return self.chaotic_from is not None

    @property
    def regular(self) -> "Resolution":
        """The same, for the snapshots before any chaos."""
        return replace(self, chaotic_from=None, secants=None) if self.chaotic else self


@dataclass(frozen=True)
class StartOutcome:
    start: Array
    status: str
    solves: int
    estimate: Array | None = None
    loss: float | None = None
    message: str = ""


@dataclass(frozen=True)
class Resample:
    estimate: Array | None  # None if the refit failed
    solves: int
