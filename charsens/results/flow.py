"""What the fit of a flow returns, at any point of its course."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from charsens.arrays import Array
from charsens.results.data import DataReport
from charsens.results.fit import Estimate
from charsens.results.scores import Baselines, Clouds
from charsens.results.stored import Result, Summary
from charsens.results.views import Shown


@dataclass(frozen=True)
class Form:
    """What is settled before a field is trained."""

    hidden: list[int]  # none for a linear field
    sees_time: bool
    penalty: float  # on the mean squared speed
    noise: float | None = None  # unless it is learned; in the data's units
    equations: bool = False  # whether the field is the spec's own instead

    def __str__(self) -> str:
        if self.equations:
            return "the spec's equations"
        layers = " × ".join(map(str, self.hidden))
        kind = f"a network of {layers}" if self.hidden else "a linear field"
        return f"{kind} that {'sees the time' if self.sees_time else 'is the same at all times'}"


@dataclass(frozen=True)
class Forecast:
    """How near a field came to a snapshot that it was not trained on."""

    time: float
    w1: float
    baselines: Annotated[Baselines, Shown.INLINE]


@dataclass(frozen=True)
class Trial:
    """A short training without some of the fitted snapshots."""

    form: Form
    forecasts: list[Forecast]
    # Of the distance from one snapshot to the next, on rows that were held back.
    unexplained: float


@dataclass(frozen=True)
class Training:
    """A training on all the fitted snapshots."""

    form: Form
    steps: int  # from each snapshot to the next
    iterations: int
    kept: int  # the last iteration that was as near as any to the rows that were held back
    distances: list[float]  # to those rows, at even spaces from the start to the end

    @property
    def distance(self) -> float:
        return min(self.distances)


@dataclass(frozen=True)
class Learned:
    form: Form
    weights: int
    noise: dict[str, float]
    growth: bool
    step_error: float  # the change from halving the steps, over the data's spread


@dataclass(frozen=True, kw_only=True)
class FlowSummary(Summary):
    kind: str = "flow"
    states: list[str]
    data: DataReport
    loss: float | None  # the energy distance to the rows that were held back
    iterations: int
    trials: list[Trial]
    trainings: list[Training]
    parameters: dict[str, Estimate] = field(default_factory=dict)
    learned: Learned | None = None
    # Of the fitted snapshots, each by the trial of the chosen form that lacked it.
    left_out: list[Forecast] = field(default_factory=list)
    held_out: list[Forecast] = field(default_factory=list)

    @property
    def best(self) -> Training:
        return min(self.trainings, key=lambda own: own.distance)


@dataclass(frozen=True)
class Rows:
    """Snapshots in order of time, in one table."""

    times: Array
    counts: Array
    values: Array  # states × rows
    places: Array  # of each row among those of its snapshot in the file, from 0
    sizes: Annotated[Array | None, Shown.IF_SET] = None  # of the population
    groups: Annotated[Array | None, Shown.IF_SET] = None  # of each row

    @property
    def clouds(self) -> list[Array]:
        return np.split(self.values, np.cumsum(self.counts)[:-1], axis=1)


@dataclass(frozen=True)
class Projection:
    """Clouds and the field in the plane of two components."""

    labels: list[str]
    times: Array  # of the clouds
    held_out: Array  # for each
    measured: Array  # clouds × 2 × rows, padded with NaN
    forecast: Array  # alike
    x: Array
    y: Array
    intervals: Array  # intervals × their first and last times
    velocities: Array  # intervals × 2 × y × x, NaN where no individual passes
    paths: Array  # individuals × 2 × instants
    growth: Annotated[Array | None, Shown.IF_SET] = None  # intervals × y × x


@dataclass(frozen=True, kw_only=True)
class FlowResult(Result):
    summary: Annotated[FlowSummary, Shown.AS_JSON]
    rows: Rows
    point: Annotated[Array | None, Shown.IF_SET] = None  # of the best training
    held_out: Annotated[Clouds | None, Shown.IF_SET] = None
    projection: Annotated[Projection | None, Shown.IF_SET] = None
