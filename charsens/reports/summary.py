"""A fit in plain words: its estimates, and what to do next."""

from collections.abc import Iterator
from pathlib import Path

from charsens.errors import quoted
from charsens.reports.error_sources import describe_discrepancy, limited_by
from charsens.reports.terminal import Lines, interval_text, rounded, table
from charsens.reports.verdict import FREE, GOOD, verdict, why_no_interval
from charsens.results.assessment import ErrorBar
from charsens.results.data import described
from charsens.results.fit import Estimate, FitResult, FitSummary
from charsens.results.warnings import Code, root_of

HAS_DIAGNOSTICS = "--details prints the diagnostics."


def estimates(result: FitResult) -> Lines:
    summary, names, gaps = result.summary, result.parameters.named, why_no_interval(result)
    entries, profiles = [summary.parameters[name] for name in names], summary.profiles or {}
    label = "95% interval" + " (bootstrap)" * any(
        own.sandwich and own.bar != own.sandwich for own in entries
    )
    limits = limited_by(result)
    if names:
        yield table(
            [
                "parameter",
                "estimate",
                label,
                "95% profile interval",
                "limited by",
                "from priors",
                "truth",
                "remark",
            ],
            (
                (
                    name,
                    *with_interval(
                        own.estimate, own.bar, None if summary.has_errors else own.sampling_error
                    ),
                    interval_text(profiles[name].interval) if name in profiles else None,
                    limits.get(name),
                    None if own.prior_share is None else f"{own.prior_share:.0%}",
                    own.truth,
                    _remark(own, gaps.get(name, "")),
                )
                for name, own in zip(names, entries)
            ),
        )
    if summary.derived:
        yield table(
            ["derived", "estimate", "95% interval", "truth", "remark"],
            (
                (
                    name,
                    *with_interval(own.estimate, own.bar),
                    own.truth,
                    without_interval(own.limits),
                )
                for name, own in summary.derived.items()
            ),
        )
    yield from _route(summary)
    yield from describe_discrepancy(result)
    if result.parameters.weights:
        yield f"The {result.parameters.weights:,} weights are in the run and in --json."
    if summary.shares:
        rows = (
            (f"{s.draw} = {s.kind}", described(s.conditions), *with_interval(s.estimate, s.bar))
            for s in summary.shares
        )
        yield table(["kind", "conditions", "share", "95% interval"], rows)
    yield from _alternatives(summary, names)


def _route(summary: FitSummary) -> Lines:
    """How discrete kinetics were solved, since that is chosen for the user."""
    method, found = summary.solver and summary.solver.method, summary.log_likelihood
    if method == "ssa":
        yield (
            f"The features of {summary.particles:,} exact paths were matched "
            '(solver.method = "ssa").'
        )
    elif method == "fsp":
        how = (
            "The likelihood was maximised"
            if summary.maximum_likelihood
            else "Features were matched"
        )
        value = "" if found is None else f" The log-likelihood is {found:.2f}."
        yield f'{how} on the master equation (solver.method = "fsp").{value}'


def _remark(own: Estimate, gap: str) -> str:
    return "; ".join(filter(None, [gap, _limits(own.limits), "by profile" * bool(own.by_profile)]))


def _limits(limits: list[float | None] | None) -> str:
    sides = zip(("above", "below"), limits or ())
    return " and ".join(f"{side} {rounded(end, None)}" for side, end in sides if end is not None)


def without_interval(limits: list[float | None] | None) -> str:
    return "; ".join(filter(None, [FREE, _limits(limits)])) if limits else ""


def with_interval(
    estimate: float, bar: ErrorBar, noise: float | None = None
) -> tuple[str, str | None]:
    if not bar.interval:
        return rounded(estimate, noise and max(10 * noise, 1e-4 * abs(estimate))), None
    low, high = bar.interval
    # The end of a lopsided interval that is near 0 needs digits of its own.
    ends = (rounded(end, min((high - low) / 2, abs(end) or 1.0)) for end in (low, high))
    return rounded(estimate, min((high - low) / 2, abs(estimate) or 1.0)), " to ".join(ends)


def _alternatives(summary: FitSummary, names: list[str]) -> Lines:
    if alternatives := summary.tied_optima:
        yield "Optima that the data cannot tell apart. The first is the one above:"
        yield table(
            names, ([rounded(own.parameters[name], None) for name in names] for own in alternatives)
        )


def next_steps(result: FitResult, folder: Path | None) -> Iterator[str]:
    run = quoted(folder) if folder else "RUN"
    for step in _steps(result):
        yield step.replace(" RUN", f" {run}")


def _steps(result: FitResult) -> Iterator[str]:
    summary, found = result.summary, verdict(result)
    if not summary.finished:
        failed = summary.status == "failed"
        yield (
            "Mend that, and fit again."
            if failed
            else "`charsens resume RUN` goes on, if nothing else is running it."
        )
        return
    # The first warning is about any rows that were set aside, and those cause nothing.
    remedies = [
        own.remedy
        for code in (root_of(found.code, summary.warnings[bool(summary.debris) :]), found.code)
        for own in [own for own in summary.warnings if own.code is code and own.remedy][:1]
    ]
    yield from remedies
    if not any("charsens report" in remedy for remedy in remedies):
        yield f"`charsens report RUN` shows the fit on one page; {HAS_DIAGNOSTICS}"
    if not (summary.data and summary.data.files):
        yield "Fit measured data with --data FILE, to get intervals."
    elif found.level == GOOD or found.code in (Code.POOR_FIT, Code.AT_BOUND):
        yield (
            "Fit another model to the same data; `charsens compare RUN OTHER` says which is better."
        )
    vague = found.level == GOOD or found.code in (Code.UNIDENTIFIABLE, Code.POORLY_DETERMINED)
    if vague and summary.has_errors and not result.parameters.weights:
        yield (
            "`charsens design RUN --times T1,T2,... --choose K --cells N` says what to measure "
            "next."
        )
