"""What `score` compares, and what it returns."""

from dataclasses import dataclass

from charsens.arrays import Array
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


@dataclass(frozen=True, kw_only=True)
class SnapshotScore(Distances):
    time: float
    conditions: dict[str, str | float]
    rows: int
    held_out: bool
    observables: list[str]
    compared: int  # rows


@dataclass(frozen=True)
class Scores:
    name: str
    snapshots: list[SnapshotScore]
    warnings: list[Notice]
