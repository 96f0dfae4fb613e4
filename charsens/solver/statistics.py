"""What the solver reports of the paths, beside their features."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array
from charsens.solver.lanes import Flag

# The ends of a path that are counted apart, since a smaller step would not help.
FAULTS = (Flag.EXHAUSTED, Flag.CHATTERING, Flag.UNTIMELY, Flag.UNDERFLOWED, Flag.UNSTEADY)
# A snapshot's sums end in these: the faults, the adaptive steps, the history and its square.
COLUMNS = len(FAULTS) + 3


@dataclass(frozen=True)
class Statistics:
    """Means over the particles, with a row for each snapshot."""

    faults: Array  # the share that ended in each of FAULTS
    adaptive_steps: Array  # in the last segment
    history_variance: Array  # above 0 if paths met different jumps; see models/branches.py

    @classmethod
    def from_columns(cls, means: Array) -> "Statistics":
        steps, history, square = means[:, len(FAULTS) :].T
        return cls(means[:, : len(FAULTS)], steps, square - history**2)

    @classmethod
    def none(cls, snapshots: int) -> "Statistics":
        return cls.from_columns(np.zeros((snapshots, COLUMNS)))

    @classmethod
    def of_steps(cls, steps: Array) -> "Statistics":
        return replace(cls.none(len(steps)), adaptive_steps=steps)

    def combined(self, function: Callable[..., Array], *others: "Statistics") -> "Statistics":
        """The function of each statistic, and of the same one of any others."""
        return Statistics(*map(function, *(vars(own).values() for own in (self, *others))))

    @property
    def first_fault(self) -> tuple[Flag, int] | None:
        """With the first snapshot that shows it."""
        found = np.argwhere(self.faults > 0)
        return (FAULTS[found[0][1]], int(found[0][0])) if len(found) else None
