"""What a fit returns, at any point of its course."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from charsens.arrays import Array, Record
from charsens.models.experiment import Windows
from charsens.results.assessment import (
    Diagnostics,
    Discrepancy,
    ErrorBar,
    Findings,
    FitTest,
    Profile,
    SolverReport,
    Spectrum,
)
from charsens.results.data import DataReport, Debris, TableReport
from charsens.results.figure_data import FigureData
from charsens.results.posterior import Posterior
from charsens.results.scores import Clouds
from charsens.results.stored import Result, Summary
from charsens.results.targets import Targets
from charsens.results.trace import (
    History,
    Multistart,
    Optimum,
    Parameters,
    Resample,
    Resolution,
    SearchReport,
    StartOutcome,
)
from charsens.results.views import Key, Shown


@dataclass(frozen=True)
class Estimate:
    estimate: float
    bar: Annotated[ErrorBar, Shown.INLINE]
    sampling_error: float | None
    truth: float | None
    # The formula's, where there is a bootstrap.
    sandwich: Annotated[ErrorBar | None, Shown.IF_SET] = None
    # Of the variance, where there are priors.
    prior_share: Annotated[float | None, Shown.IF_SET] = None
    # As in `Precision`.
    limits: Annotated[list[float | None] | None, Shown.IF_SET] = None
    by_profile: Annotated[bool | None, Shown.IF_SET] = None


@dataclass(frozen=True)
class Derived:
    """A function of the parameters."""

    estimate: float
    bar: Annotated[ErrorBar, Shown.INLINE]
    truth: Annotated[float | None, Shown.IF_SET] = None
    limits: Annotated[list[float | None] | None, Shown.IF_SET] = None  # as in `Precision`


@dataclass(frozen=True)
class Share:
    """Of the population, that one kind of a discrete draw makes up."""

    draw: str
    kind: int
    conditions: dict[str, str | float]  # those that it depends on
    estimate: float
    bar: Annotated[ErrorBar, Shown.INLINE]


@dataclass(frozen=True)
class FailedStart:
    start: dict[str, float]
    message: str


@dataclass(frozen=True)
class Bootstrap:
    resamples: int
    failed: int


@dataclass(frozen=True)
class TargetOrigin:
    method: str
    error: float


@dataclass(frozen=True, kw_only=True)
class FitSummary(Summary):
    kind: str = "fit"
    method: str
    sensitivity: str
    particles: int
    loss: float | None
    iterations: int
    particle_solves: int
    parameters: dict[str, Estimate]
    parameter_error: float | None
    data: DataReport | None
    targets: TargetOrigin | None
    optima: list[Optimum] | None = None
    failed_starts: list[FailedStart] | None = None
    search: Annotated[SearchReport | None, Shown.IF_SET] = None
    tables: Annotated[dict[str, TableReport] | None, Shown.IF_SET] = None
    shares: Annotated[list[Share] | None, Shown.IF_SET] = None
    derived: Annotated[dict[str, Derived] | None, Shown.IF_SET] = None
    # The rest is known once the search has ended.
    correlation: Array | None = None
    fit_test: FitTest | None = None
    spectrum: Annotated[Spectrum, Shown.INLINE] = field(default_factory=Spectrum)
    step_condition: float | None = None
    solver: SolverReport | None = None
    sensitivity_of_checks: str | None = None
    diagnostic_solves: int | None = None
    wasserstein: dict[str, list[float | None]] = field(default_factory=dict)
    bootstrap: Bootstrap | None = None
    discrepancy: Annotated[list[Discrepancy] | None, Shown.IF_SET] = None
    debris: Annotated[list[Debris] | None, Shown.IF_SET] = None  # that was set aside
    profiles: Annotated[dict[str, Profile] | None, Shown.IF_SET] = None
    # Where the likelihood is exact: its logarithm, and whether the estimate is its maximum.
    log_likelihood: Annotated[float | None, Shown.IF_SET] = None
    maximum_likelihood: Annotated[bool | None, Shown.IF_SET] = None

    @property
    def has_errors(self) -> bool:
        """Whether the targets were measured, and their errors carried over to the estimate."""
        return self.correlation is not None

    @property
    def tied_optima(self) -> list[Optimum]:
        """Those that the data cannot tell apart, if there are several. The estimate comes first."""
        return self.search.optima if self.search else []


@dataclass(frozen=True)
class Snapshots:
    times: Array
    conditions: Array  # snapshots × conditions
    condition_names: list[str]
    features: list[str]
    observed: list[str]
    windows: Annotated[Windows | None, Shown.IF_SET] = None
    # Each condition's in turn; see `label_counts`.
    labels: Annotated[list[str] | None, Shown.IF_SET] = None
    # For each condition; 0 if it is a number.
    label_counts: Annotated[Array | None, Shown.IF_SET] = None
    time_unit: Annotated[str | None, Shown.IF_SET] = None

    def conditions_at(self, values: Array) -> dict[str, str | float]:
        counts = np.zeros(len(values), int) if self.label_counts is None else self.label_counts
        return {
            name: (self.labels or [])[int(end - count + value) - 1] if count else float(value)
            for name, value, count, end in zip(
                self.condition_names, values, counts, np.cumsum(counts)
            )
        }


@dataclass(frozen=True)
class SampledStates:
    states: list[str]
    rows: Array


@dataclass(frozen=True)
class Jobs:
    """The finished parts of a fit."""

    target_method: str
    starts: list[StartOutcome]
    findings: Findings | None
    resamples: list[Resample]
    multistart: Annotated[Multistart | None, Key("exploration")] = None
    debris: list[Debris] | None = None


@dataclass(frozen=True)
class SavedSearch:
    parameters: Array
    status: str
    iteration: int
    solves: int
    memory: Record  # a view of the optimiser's own


@dataclass(frozen=True)
class Checkpoint:
    fingerprint: str  # of the data
    first_targets: Targets | None
    jobs: Annotated[Jobs, Shown.AS_JSON]
    search: Annotated[SavedSearch | None, Shown.IF_SET] = None
    resolution: Annotated[Resolution | None, Shown.IF_SET] = None


@dataclass(frozen=True, kw_only=True)
class FitResult(Result):
    summary: Annotated[FitSummary, Shown.AS_JSON]
    parameters: Parameters
    snapshots: Snapshots
    initial_sample: SampledStates
    targets: Targets | None
    history: History | None
    diagnostics: Annotated[Diagnostics | None, Shown.ALWAYS]
    figure_data: Annotated[FigureData | None, Key("pictures")]
    checkpoint: Checkpoint
    held_out: Annotated[Clouds | None, Shown.IF_SET] = None
    posterior: Annotated[Posterior | None, Shown.IF_SET] = None
