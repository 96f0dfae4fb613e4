"""What is solved and when it is looked at: all that a set of moments depends on but the parameters."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from charsens.arrays import Array
from charsens.inference.features import Features
from charsens.inference.targets import Targets, unweighted
from charsens.models.population import Population


class Stream(IntEnum):
    """Disjoint ranges of random streams, so that no two uses of one seed share points."""

    FIT = 0
    PICTURES = 1
    REPLICATES = 2**8
    TARGETS = 2**9
    SIMULATION = 2**20
    BOOTSTRAP = 2**30
    DESCENT = 2**40
    VALIDATION = 2**50


class Batch(NamedTuple):
    """A reproducible set of particles."""

    particles: int
    seed: int
    stream: int = Stream.FIT
    sobol: bool = True


@dataclass(frozen=True)
class Resolution:
    dt: float  # the largest step
    tolerance: float = 0.0  # of the stiff method; 0 for RK4
    refinement: int = 1  # about multiplies the steps of every segment, however short

    def finer(self) -> "Resolution":
        """About a sixteenth of the error."""
        return replace(self, refinement=2 * self.refinement)


@dataclass(frozen=True, eq=False)
class Experiment:
    population: Population
    features: Features
    start_time: float
    times: Array  # of each snapshot, in order
    known: Array  # snapshots × the population's known values
    sample: Array  # rows × the population's sampled states
    stiff: bool = False
    dt: float | None = None  # as the spec fixes them, if it does
    tolerance: float | None = None

    @property
    def span(self) -> float:
        return float(self.times.max() - self.start_time) or 1.0

    @property
    def observed(self) -> list[str]:
        return self.features.reads(list(self.population.observables))

    @property
    def fixed_resolution(self) -> bool:
        return (self.tolerance if self.stiff else self.dt) is not None

    def first_resolution(self) -> Resolution:
        return Resolution(self.dt or self.span / 8, (self.tolerance or 1e-3) if self.stiff else 0.0)

    def ensemble_size(self, wanted: int) -> int:
        """The nearest size at which every row of an initial sample weighs the same."""
        rows = max(len(self.sample), 1)
        return rows * -(-wanted // rows) if self.population.draws else rows

    def blank_targets(self, frame: Array | None = None) -> Targets:
        """Stands in where moments are wanted and there is nothing yet to match."""
        zeros = np.zeros((len(self.times), len(self.features.names)))
        return unweighted(zeros, zeros, self.features.plain_frame(len(self.times)) if frame is None else frame)

    def snapshot_inputs(self, snapshot: int) -> dict[str, Any]:
        return {"t": self.times[snapshot], **dict(zip(self.population.known, self.known[snapshot]))}
