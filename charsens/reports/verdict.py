"""How far a run can be trusted, in one sentence. The gravest warning decides it."""

from dataclasses import dataclass, replace

from charsens.errors import listed
from charsens.reports.error_sources import main_limit
from charsens.results.baselines import BEATS, PATHS, against_baselines
from charsens.results.fit import FitResult
from charsens.results.flow import FlowResult, FlowSummary
from charsens.results.stored import Result
from charsens.results.sweep import SweepResult
from charsens.results.validation import ValidationResult
from charsens.results.warnings import Code

GOOD, DOUBTFUL, BAD = "good", "doubtful", "bad"
FREE, AT_BOUND, POORLY_DETERMINED = "not determined", "at a bound", "poorly determined"
# In order of gravity. A fault of the computation or of the data comes before what it may have
# caused.
_FAULTS = {
    Code.SUSPECT_MODEL: (BAD, "Check the spec first: it may not do what it was meant to."),
    Code.NOT_CONVERGED: (
        BAD,
        "Do not use these estimates yet: the search stopped before it had settled.",
    ),
    Code.STEP_TOO_COARSE: (BAD, "Do not use these estimates yet: the solver's step is too coarse."),
    Code.INSTRUMENT_SETTINGS: (
        BAD,
        "Check the data first: the tubes were measured at different settings.",
    ),
    Code.SUSPECT_DATA: (BAD, "Check the data first: they may not mean what they were taken for."),
    Code.UNUSED_WEIGHTS: (BAD, "Check the data first: a row may stand for many individuals."),
    Code.SELECTED: (BAD, "Check the spec first: the data leave out what the model counts."),
    Code.DEGENERATE_WEIGHTS: (
        BAD,
        "Do not rely on these estimates: a few simulated individuals carry all the weight.",
    ),
    Code.OUTLIERS: (
        DOUBTFUL,
        "Check the data first: single rows lie so far out that they may decide the fit.",
    ),
    Code.IMPOSSIBLE_ROWS: (DOUBTFUL, "Check the model first: it cannot give some of the rows."),
    Code.UNCOMPENSATED: (
        DOUBTFUL,
        "Check the data first: their spillover has not been compensated.",
    ),
    Code.SATURATED: (
        DOUBTFUL,
        "Check the data first: some events lie at the end of the instrument's range.",
    ),
    Code.HEAVY_TAILS: (
        BAD,
        "Do not rely on these estimates: a few simulated individuals decide them.",
    ),
    Code.POOR_FIT: (
        BAD,
        (
            "The model misses the {data} by more than chance explains{perhaps}, so its estimates "
            "are rough."
        ),
    ),
    Code.SEVERAL_OPTIMA: (
        DOUBTFUL,
        "Quite different values fit the {data} equally well, and these are only one set.",
    ),
    Code.NOT_TESTED: (
        DOUBTFUL,
        "The fit has settled, but too few groups share a time to test whether it is right.",
    ),
    Code.NO_STANDARD_ERRORS: (
        DOUBTFUL,
        "The fit has settled, but without standard errors it cannot be tested.",
    ),
}
_FLOW_FAULTS = {
    Code.STEP_TOO_COARSE: (BAD, "Do not use this flow yet: its steps are too coarse."),
    Code.POOR_FIT: (BAD, "The flow does not carry each snapshot to the next."),
    Code.NO_STANDARD_ERRORS: (
        DOUBTFUL,
        "Do not report these parameters: their errors are not known.",
    ),
    Code.NOT_TESTED: (DOUBTFUL, "The flow joins its two snapshots, but no third one tests it."),
}
_CAVEATS = {
    Code.SLOW_CONVERGENCE: "the search was slow to settle",
    Code.CHAOTIC: "the model is chaotic, so the intervals are rough",
    Code.BOUNDARY: "noise takes some individuals outside the model's domain",
    Code.POORLY_DETERMINED: "some quantities are poorly determined",
    Code.OUTLIERS: "a few wild rows were set aside",
    Code.FEW_GROUPS: "the intervals rest on few groups",
    Code.RESAMPLES_FAILED: "part of the bootstrap failed",
    Code.SIMILAR_LABELS: "some labels may be misspelt",
}


@dataclass(frozen=True)
class Verdict:
    level: str
    sentence: str
    code: Code | None = None  # of the warning behind it


def verdict(result: Result) -> Verdict:
    summary = result.summary
    if not summary.finished:
        why = f": {summary.message}" if summary.message else ", so its numbers are not final."
        return Verdict(
            BAD,
            (
                f"This {summary.kind} "
                f"{'failed' if summary.status == 'failed' else f'is {summary.status}'}{why}"
            ),
        )
    if isinstance(result, ValidationResult):
        for doubt in result.summary.verdict.doubts:
            return Verdict(DOUBTFUL, f"The check is inconclusive. {doubt.message}")
        if result.summary.verdict.passed:
            return Verdict(
                GOOD,
                "The gradient estimator passed: no bias shows, and its noise falls as it should.",
            )
        return Verdict(
            BAD, f"The gradient estimator failed: {'; '.join(result.summary.verdict.reasons)}."
        )
    if isinstance(result, SweepResult):
        fits, failed = result.summary.fits, result.summary.failed
        warned = sum(bool(row.warnings) for row in result.summary.rows)
        sentence = (
            f"Of the sweep's {fits:,} fits, {failed or 'none'} failed and {warned or 'none'} gave "
            "warnings."
        )
        return Verdict(BAD if failed else DOUBTFUL if warned else GOOD, sentence)
    if isinstance(result, FlowResult):
        found, learned = _of_flow(result.summary), result.summary.learned
        free = not (
            learned and learned.form.equations and learned.weights == len(result.summary.parameters)
        )
        return replace(found, sentence=found.sentence + f" {PATHS}" * free)
    assert isinstance(result, FitResult)
    found = _of_fit(result)
    return (
        found
        if found.level == BAD
        else replace(found, sentence=found.sentence + main_limit(result))
    )


def _of_flow(summary: FlowSummary) -> Verdict:
    codes = {own.code for own in summary.warnings}
    faults = _FAULTS | _FLOW_FAULTS
    # A flow's outliers have been set aside.
    for code in (code for code in faults if code in codes - {Code.OUTLIERS}):
        return Verdict(*faults[code], code)
    if not (found := against_baselines(summary.held_out or summary.left_out)):
        opening = "The flow carries each snapshot to the next"
        if vague := [name for name, own in summary.parameters.items() if not own.bar.interval]:
            return Verdict(DOUBTFUL, f"{opening}, but {_are(vague)} not determined.")
        for code in (code for code in _CAVEATS if code in codes):
            return Verdict(DOUBTFUL, f"{opening}, but {_CAVEATS[code]}.", code)
        if summary.parameters:
            return Verdict(GOOD, f"{opening}, and every parameter is determined.")
        return Verdict(DOUBTFUL, f"{opening}; judge it on a time that is held out.")
    where = "the held-out snapshots" if summary.held_out else "snapshots that its trials left out"
    figures = f"{found.name} at {where}: W₁ is {found.model:.3g} against {found.baseline:.3g}."
    doubt = Code.NO_BETTER_THAN_BASELINE if found.outcome != BEATS else None
    return Verdict(DOUBTFUL if doubt else GOOD, f"The flow {found.outcome} {figures}", doubt)


def _of_fit(result: FitResult) -> Verdict:
    summary, codes = result.summary, {own.code for own in result.summary.warnings}
    measured = bool(summary.data and summary.data.files)
    gaps = why_no_interval(result)
    held = [name for name in gaps if gaps[name] == AT_BOUND]
    # The warning about rows that were set aside is a caveat. Any other about rows is a fault.
    outliers = sum(own.code is Code.OUTLIERS for own in summary.warnings) > bool(summary.debris)
    for code in (
        code for code in _FAULTS if code in codes and (outliers or code is not Code.OUTLIERS)
    ):
        level, sentence = _FAULTS[code]
        perhaps = f", perhaps because {_are(held)} at a bound" if held else ""
        if code is Code.POOR_FIT and summary.discrepancy and summary.fit_test:
            place = f"most in {summary.fit_test.worst[0].place}"
            return Verdict(
                DOUBTFUL,
                f"The model misses the data by more than chance explains{perhaps}, {place}.",
                code,
            )
        return Verdict(
            level,
            sentence.format(data="data" if measured else "synthetic targets", perhaps=perhaps),
            code,
        )
    opening = "The model fits the data" if summary.fit_test else "The fit has settled"
    if not measured:
        opening = "The fit to synthetic targets has " + (
            "settled" if summary.status == "converged" else "ended"
        )
    for code, reason in ((Code.UNIDENTIFIABLE, FREE), (Code.AT_BOUND, AT_BOUND)):
        if code in codes and (names := [name for name in gaps if gaps[name] == reason]):
            return Verdict(DOUBTFUL, f"{opening}, but {_are(names)} {reason}.", code)
    if gaps and measured:
        doubt = next(
            (c for c in (Code.POORLY_DETERMINED, Code.AT_BOUND, Code.FEW_GROUPS) if c in codes),
            None,
        )
        return Verdict(DOUBTFUL, f"{opening}, but {_are(list(gaps))} poorly determined.", doubt)
    for code in (code for code in _CAVEATS if code in codes):
        return Verdict(DOUBTFUL, f"{opening}, but {_CAVEATS[code]}.", code)
    if result.parameters.weights:
        return Verdict(
            DOUBTFUL,
            f"{opening}; judge what it has learned by its predictions, not by its weights.",
        )
    if measured and not summary.fit_test:
        return Verdict(
            DOUBTFUL,
            f"{opening}, but with no more features than parameters any model could match them.",
        )
    return Verdict(GOOD, f"{opening}, and every parameter is determined.")


def _are(names: list[str]) -> str:
    return f"{listed(names, 5)} {'is' if len(names) == 1 else 'are'}"


def why_no_interval(result: FitResult) -> dict[str, str]:
    """For each parameter that lacks one, or would if its targets were measured."""
    errors = result.diagnostics and result.diagnostics.errors
    bounds = result.parameters
    reasons = {}
    for index, name in enumerate(bounds.named if errors else []):
        own, ends = result.summary.parameters[name], (bounds.lower[index], bounds.upper[index])
        if own.bar.interval:
            continue
        if min(abs(own.estimate - end) for end in ends) <= 1e-6 * max(
            abs(own.estimate), bounds.typical[index]
        ):
            reasons[name] = AT_BOUND
        elif errors and errors.free[index]:
            reasons[name] = FREE
        elif result.summary.has_errors:
            reasons[name] = POORLY_DETERMINED
    return reasons
