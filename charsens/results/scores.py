"""What `score` compares, and what it returns."""

from dataclasses import dataclass, field
from typing import Annotated

from charsens.arrays import Array
from charsens.results.views import Shown
from charsens.results.warnings import Notice


@dataclass(frozen=True)
class Clouds:
    times: Array
    conditions: Array  # snapshots × conditions
    rows: Array  # that each snapshot has, of which `values` may hold fewer
    observed: list[str]
    values: Array  # snapshots × observed × rows, padded with NaN


@dataclass(frozen=True)
class Distances:
    """None where a snapshot has too few rows, or no spread to give the kernel its width."""

    mmd2: float | None = None
    w2: float | None = None
    mmd2_floor: float | None = None
    w2_floor: float | None = None
    w1: float | None = None
    w1_floor: float | None = None


@dataclass(frozen=True)
class Baselines:
    """W₁ with no model. None where the fit had no other snapshot, or none on one side."""

    w1_nearest: float | None = None  # from the nearest snapshot in time
    w1_lines: float | None = None  # from straight lines between optimally paired rows


@dataclass(frozen=True, kw_only=True)
class SnapshotScore(Distances):
    time: float
    conditions: dict[str, str | float]
    rows: int
    held_out: bool
    observables: list[str]
    compared: int  # rows
    baselines: Annotated[Baselines, Shown.INLINE] = field(default_factory=Baselines)


@dataclass(frozen=True)
class Scores:
    name: str
    snapshots: list[SnapshotScore]
    warnings: list[Notice]
