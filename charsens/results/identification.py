"""What `identify` returns."""

from dataclasses import dataclass
from typing import Annotated

from charsens.arrays import Array
from charsens.results.assessment import (
    Profile,
    SolverReport,
    Spectrum,
)
from charsens.results.data import DataReport, TableReport
from charsens.results.views import Shown
from charsens.results.warnings import Notice


@dataclass(frozen=True)
class Identification:
    name: str
    parameters: dict[str, float]
    rows: list[str]  # by time, then conditions, then feature
    moments: Array
    moment_errors: Array
    jacobian: Array
    spectrum: Annotated[Spectrum, Shown.INLINE]
    loss: float | None
    error_per_residual: float | None
    solver: SolverReport
    data: DataReport | None
    warnings: list[Notice]
    run: str | None = None  # that holds the profiles
    profiles: Annotated[dict[str, Profile] | None, Shown.IF_SET] = None
    tables: Annotated[dict[str, TableReport] | None, Shown.IF_SET] = None
    log_likelihood: Annotated[float | None, Shown.IF_SET] = None
