"""What `predict` returns."""

from dataclasses import dataclass
from typing import Annotated

from charsens.results.assessment import ErrorBar
from charsens.results.views import Shown
from charsens.results.warnings import Notice


@dataclass(frozen=True)
class Prediction:
    time: float
    conditions: dict[str, str | float]
    quantity: str
    statistic: str
    estimate: float
    bar: Annotated[ErrorBar, Shown.INLINE]
    # With no interval: the ends beyond which the data still rule it out. None for an open side.
    limits: Annotated[list[float | None] | None, Shown.IF_SET] = None


@dataclass(frozen=True)
class Predictions:
    name: str
    method: str  # of the intervals: "refits", "linear", "posterior" or "none"
    time_unit: str | None
    predictions: list[Prediction]
    warnings: list[Notice]
