"""The samples and curves that a run stores, so that it can be plotted anywhere."""

from dataclasses import dataclass
from typing import Annotated

from charsens.arrays import Array
from charsens.results.views import Key, Shown


@dataclass(frozen=True)
class Comparison:
    data: Array
    start: Array
    fitted: Array


@dataclass(frozen=True)
class Curve:
    """The true loss, and the distance from the truth, at some of the iterates."""

    iteration: Array
    loss: Array
    error: Array
    method: str


@dataclass(frozen=True)
class Bands:
    """The tables are sets of known values × times × names."""

    names: list[str]
    times: Array
    known: Array
    quantiles: Array
    mean: Array
    # Half of the mean's 95% interval.
    mean_half_width: Annotated[Array | None, Shown.IF_SET, Key("mean_reach")] = None


@dataclass(frozen=True)
class Components:
    titles: list[str]  # of the combinations
    members: Array  # snapshots × the fitted individuals


@dataclass(frozen=True)
class GroupMembers:
    names: list[str]
    members: Array  # snapshots × the stored rows; −1 where there is none


@dataclass(frozen=True)
class Flow:
    """A measured flow in the plane of two observed states, at some of the snapshots."""

    names: list[str]
    units: list[str]
    tables: list[str]  # that give its two components
    x: Array
    y: Array
    snapshots: Array
    velocities: Array  # those snapshots × components × y × x


@dataclass(frozen=True)
class FigureData:
    samples: Comparison  # snapshots × observed × individuals
    moments: Comparison  # snapshots × features
    curve: Curve
    bands: Bands
    components: Annotated[Components | None, Shown.IF_SET, Key("kinds")] = None
    # Each network's inputs and output × visits.
    terms: Annotated[dict[str, Array] | None, Shown.IF_SET] = None
    groups: Annotated[GroupMembers | None, Shown.IF_SET] = None  # if they are replicates
    # For values that lie on a grid: where a histogram's edges may be.
    classes: Annotated[dict[str, Array] | None, Shown.IF_SET] = None
    # Snapshots × observed × (mean, standard deviation), where the data hold no more than those.
    summaries: Annotated[Array | None, Shown.IF_SET] = None
    flow: Annotated[Flow | None, Shown.IF_SET] = None
