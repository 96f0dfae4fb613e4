"""What a result says against itself. docs/results.md explains each code."""

from dataclasses import dataclass
from enum import StrEnum


class Code(StrEnum):
    POOR_FIT = "poor-fit"
    UNIDENTIFIABLE = "unidentifiable"
    POORLY_DETERMINED = "poorly-determined"
    AT_BOUND = "at-bound"
    NOT_CONVERGED = "not-converged"
    SLOW_CONVERGENCE = "slow-convergence"
    SEVERAL_OPTIMA = "several-optima"
    CHAOTIC = "chaotic"
    BOUNDARY = "boundary"
    HEAVY_TAILS = "heavy-tails"
    STEP_TOO_COARSE = "step-too-coarse"
    MANY_STEPS = "many-steps"  # only in runs of format 1
    OUTLIERS = "outliers"
    NOT_TESTED = "not-tested"
    ROWS_SKIPPED = "rows-skipped"
    SIMILAR_LABELS = "similar-labels"
    UNCOMPENSATED = "uncompensated"
    INSTRUMENT_SETTINGS = "instrument-settings"
    SATURATED = "saturated"
    ALREADY_DERIVED = "already-derived"
    FEW_GROUPS = "few-groups"
    NO_STANDARD_ERRORS = "no-standard-errors"
    RESAMPLES_FAILED = "resamples-failed"
    FITS_FAILED = "fits-failed"


@dataclass(frozen=True)
class Notice:
    code: Code
    message: str  # the cause, and then the remedy
    remedy: str = ""


def notice(code: Code, cause: str, remedy: str) -> Notice:
    return Notice(code, f"{cause} {remedy}", remedy)
