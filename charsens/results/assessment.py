"""What the checks of an estimate find. docs/results.md explains each figure."""

import re
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Annotated

from charsens.arrays import Array
from charsens.results.views import Shown
from charsens.results.warnings import Notice


@dataclass(frozen=True)
class Spectrum:
    """Of the Jacobian. All is None until a fit has ended."""

    singular_values: Array | None = None
    gramian_eigenvalues: Array | None = None
    condition_number: float | None = None
    free_directions: list[str] | None = None
    error_bound: float | None = None


@dataclass(frozen=True)
class SolverReport:
    method: str
    dt: float
    tolerance: float | None
    step_error: float
    sampling_error: float
    chaotic_from: Annotated[float | None, Shown.IF_SET] = None
    noise_step: Annotated[float | None, Shown.IF_SET] = None  # the longest


@dataclass(frozen=True)
class ErrorBar:
    se: float | None = None
    interval: list[float] | None = None


@dataclass(frozen=True)
class Precision:
    bar: Annotated[ErrorBar, Shown.INLINE] = ErrorBar()
    sampling_error: float | None = None
    prior_share: Annotated[float | None, Shown.IF_SET] = None
    # With no interval: the ends beyond which the data still rule it out. None for an open side.
    limits: Annotated[list[float | None] | None, Shown.IF_SET] = None
    by_profile: Annotated[bool | None, Shown.IF_SET] = None  # True if the interval is a profile's


@dataclass(frozen=True)
class Miss:
    snapshot: str
    feature: str
    z: float

    @property
    def place(self) -> str:
        """In words. An `auto` feature is named by what it describes, any other by its formula."""
        words = self.feature
        if found := re.fullmatch(r"(?:level|spread)\((.+)\)\*(?:level|spread)\((.+)\)", words):
            words = f"how {found[1]} and {found[2]} vary together"
        elif found := re.fullmatch(r"(level|spread|cdf\d+)\((.+)\)", words):
            words = (
                f"the {'distribution' if found[1].startswith('cdf') else found[1]} of {found[2]}"
            )
        return f"{words} at {self.snapshot}"


@dataclass(frozen=True)
class FitTest:
    statistic: float  # the squared length of the weighted residual
    expected: float  # its mean if the model is right
    freedom: float
    p_value: float
    worst: list[Miss] = field(default_factory=list)


class Source(StrEnum):
    """Of an error beyond sampling."""

    GROUPS = "groups"  # the same in all of a group's snapshots, as a day's is
    TUBES = "tubes"  # its own in each group's part of each snapshot
    MODEL = "model"  # the same in all of a snapshot's replicates
    MISSES = "tubes or model"  # which only replicates can tell apart


class Aspect(StrEnum):
    """What such an error changes."""

    GAIN = "gain"
    LOCATION = "location"
    SPREAD = "spread"
    SHAPE = "shape"
    PARAMETER = "parameter"


@dataclass(frozen=True)
class Discrepancy:
    source: Source
    aspect: Aspect
    of: str | None  # the observable or the parameter, if it is one alone
    size: float  # a standard deviation; docs/real-data.md gives the units
    shares: dict[str, float | None]  # of each parameter's variance


@dataclass(frozen=True)
class Profile:
    values: Array
    statistics: Array
    threshold: float
    interval: list[float | None]  # None for an open side


@dataclass(frozen=True)
class Exact:
    """What the master equation says of rows of counts."""

    log_likelihood: float
    maximised: bool  # whether the estimate is its maximum


@dataclass(frozen=True)
class Findings:
    loss: float
    spectrum: Annotated[Spectrum, Shown.INLINE]
    sensitivity_of_checks: str
    solver: SolverReport
    step_condition: float | None
    parameters: dict[str, Precision] = field(default_factory=dict)
    correlation: Array | None = None
    fit_test: FitTest | None = None
    wasserstein: dict[str, list[float | None]] = field(default_factory=dict)
    diagnostic_solves: int = 0
    warnings: list[Notice] = field(default_factory=list)
    discrepancy: list[Discrepancy] | None = None
    exact: Annotated[Exact | None, Shown.IF_SET] = None


@dataclass(frozen=True)
class Covariance:
    covariance: Array
    inverse_curvature: Array
    freedom: Array  # of each variance
    free: Array  # whether a free direction moves each parameter
    # Where a parameter is judged by its square: the value at which its column was taken, else NaN.
    pivots: Annotated[Array | None, Shown.IF_SET] = None


@dataclass(frozen=True)
class Diagnostics:
    """At the estimate."""

    moments: Array
    jacobian: Array
    residual_scale: Array
    errors: Annotated[Covariance | None, Shown.INLINE] = None
