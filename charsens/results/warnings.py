"""What a result says against itself. docs/results.md explains each code."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated

from charsens.results.views import Shown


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
    SELECTED = "selected"
    UNUSED_WEIGHTS = "unused-weights"
    DEGENERATE_WEIGHTS = "degenerate-weights"
    NOT_TESTED = "not-tested"
    INCONCLUSIVE = "inconclusive"
    ROWS_SKIPPED = "rows-skipped"
    SUSPECT_DATA = "suspect-data"
    SUSPECT_MODEL = "suspect-model"
    SIMILAR_LABELS = "similar-labels"
    UNCOMPENSATED = "uncompensated"
    INSTRUMENT_SETTINGS = "instrument-settings"
    SATURATED = "saturated"
    ALREADY_DERIVED = "already-derived"
    FEW_GROUPS = "few-groups"
    NO_STANDARD_ERRORS = "no-standard-errors"
    RESAMPLES_FAILED = "resamples-failed"
    FITS_FAILED = "fits-failed"
    NO_PRIOR = "no-prior"
    POOR_SAMPLING = "poor-sampling"
    IMPOSSIBLE_ROWS = "impossible-rows"
    NO_BETTER_THAN_BASELINE = "no-better-than-baseline"
    PATHS_NOT_DETERMINED = "paths-not-determined"
    EXTRAPOLATED = "extrapolated"
    MEASURED_ROWS = "measured-rows"


@dataclass(frozen=True)
class Notice:
    code: Code
    message: str  # the cause, and then the remedy
    remedy: str = ""
    # Those whose intervals it is about.
    parameters: Annotated[list[str] | None, Shown.IF_SET] = None


def notice(code: Code, cause: str, remedy: str, parameters: Sequence[str] | None = None) -> Notice:
    return Notice(code, f"{cause} {remedy}", remedy, list(parameters) if parameters else None)


def extended(warning: Notice, cause: str, remedy: str = "") -> Notice:
    """With one more sentence on its cause, and any on its remedy."""
    causes = warning.message.removesuffix(warning.remedy) + cause
    remedies = f"{warning.remedy} {remedy}" if remedy else warning.remedy
    return notice(warning.code, causes, remedies, warning.parameters)


# What can be at the root of a warning, the likeliest first.
_ROOTS = {
    Code.NOT_CONVERGED: "the search having stopped short",
    Code.STEP_TOO_COARSE: "the solver's coarse step",
    Code.SUSPECT_MODEL: "the doubt about the spec",
    Code.SUSPECT_DATA: "how the data were read",
    Code.UNUSED_WEIGHTS: "the column that was not used",
    Code.SELECTED: "the rows that were left out",
    Code.DEGENERATE_WEIGHTS: "the few particles that carry the weight",
    Code.OUTLIERS: "the outlying rows",
    Code.INSTRUMENT_SETTINGS: "the instrument's differing settings",
    Code.UNCOMPENSATED: "the spillover",
    Code.SATURATED: "the saturated events",
    Code.AT_BOUND: "an estimate being at its bound",
}
_NUMERICAL = (Code.NOT_CONVERGED, Code.STEP_TOO_COARSE)
_FOLLOWS_FROM = {
    Code.POOR_FIT: tuple(_ROOTS),
    Code.UNIDENTIFIABLE: (*_NUMERICAL, Code.AT_BOUND),
    Code.POORLY_DETERMINED: (*_NUMERICAL, Code.OUTLIERS),
    Code.AT_BOUND: (*_NUMERICAL, Code.OUTLIERS),
    Code.HEAVY_TAILS: (Code.NOT_CONVERGED, Code.OUTLIERS),
}


def root_of(code: Code | None, warnings: list[Notice]) -> Code | None:
    present = {own.code for own in warnings}
    return next(
        (root for root in (code and _FOLLOWS_FROM.get(code)) or () if root in present), None
    )


def traced(warnings: list[Notice]) -> list[Notice]:
    """A warning that another may have caused says so, before it blames the model or the data."""
    found = []
    for own in warnings:
        if root := root_of(own.code, warnings):
            own = extended(own, f"That may come from {_ROOTS[root]} (`{root}`).")
        found.append(own)
    return found
