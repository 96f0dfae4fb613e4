"""A paragraph for a paper's methods section."""

import tomllib
from collections.abc import Iterator

from charsens.arrays import Record
from charsens.errors import listed
from charsens.reports.flow_text import flow_methods
from charsens.results.fit import FitResult, FitSummary
from charsens.results.flow import FlowResult
from charsens.results.stored import Result
from charsens.results.sweep import SweepResult
from charsens.results.validation import ValidationResult

_PAPER = (
    "Wang and Jacobs, “Characteristic Sensitivity Ensembles for Inference of Hidden Dynamics from "
    "Marginal Observations”"
)
_METHODS = {
    "gauss-newton": "a trust-region Gauss–Newton method",
    "shampoo": "Shampoo",
    "adam": "Adam",
}
_WEIGHTS = {
    "identity": "all with equal weight",
    "diagonal": "each weighted by the inverse of its variance",
    "optimal": "weighted by the inverse of their covariance",
}


def methods(result: Result) -> str:
    tool = f"charsens {result.versions.get('charsens', '')}, which builds on {_PAPER}"
    if isinstance(result, FlowResult):
        return flow_methods(result.summary, tool.partition(",")[0])
    if isinstance(result, ValidationResult):
        summary, plan = result.summary, result.summary.plan
        return (
            f"The gradient estimator ({summary.estimator}, with {summary.sensitivity} "
            f"sensitivities) was checked with {tool}. At each ensemble size "
            f"({listed(f'{size:,}' for size in plan.particles)}), {plan.trials:,} independent "
            f"gradients were compared with a reference ({summary.reference}) for bias, and for "
            "the rate at which their spread falls."
        )
    if isinstance(result, SweepResult):
        varied = "".join(
            f"{key} ({listed(map(str, values))}), " for key, values in result.plan.vary.items()
        )
        seeds = f"{result.plan.seeds} seed{'s' * (result.plan.seeds > 1)}"
        return (
            f"The model was fitted {result.summary.fits:,} times with {tool}, over {varied}and "
            f"{seeds}."
        )
    assert isinstance(result, FitResult)
    return " ".join(
        [f"Parameters were estimated with {tool}.", *_matching(result), *_uncertainty(result)]
    )


def _matching(result: FitResult) -> Iterator[str]:
    summary = result.summary
    snapshots = result.snapshots
    fit = tomllib.loads(result.spec).get("fit", {})
    data, names, count = summary.data, snapshots.features, len(snapshots.times)
    where = f"{count:,} snapshot{'s' * (count > 1)}"
    source = f"synthetic targets in {where}"
    if data and data.files:
        source = (
            f"{data.rows:,} measurements in {where}"
            if data.rows_per_snapshot
            else f"their measured values in {where}"
        )
    features = f"{len(names):,} features of the distribution of {listed(snapshots.observed)}"
    features = listed(names) if len(names) <= 6 and not names[0].startswith("level(") else features
    weights = _WEIGHTS[fit.get("weights", "identity")]
    if summary.maximum_likelihood:
        yield f"The likelihood of {source} was maximised by Fisher scoring."
    else:
        yield f"The model's population means of {features} were matched to {source}, {weights}."
    yield from _solving(summary, fit)
    if data and data.held_out:
        yield f"The snapshots at t = {listed(f'{time:g}' for time in data.held_out)} were held out."


def _solving(summary: FitSummary, fit: Record) -> Iterator[str]:
    method = summary.solver.method if summary.solver else None
    if method == "fsp":
        yield "The chemical master equation was solved by finite state projection."
        return
    points = "scrambled Sobol points" if fit.get("sampling") == "sobol" else "random draws"
    starts = max(summary.search.starts if summary.search else 1, fit.get("starts", 1))
    if method == "ssa":
        yield (
            f"The population was represented by {summary.particles:,} paths of Gillespie's direct "
            f"method, and the squared mismatch was minimised by {_METHODS[summary.method]}."
        )
        return
    yield (
        f"The population was represented by {summary.particles:,} simulated individuals "
        f"({points}), and the squared mismatch was minimised by {_METHODS[summary.method]} with "
        f"{summary.sensitivity} sensitivities"
        + f", from {starts:,} starting points" * (starts > 1)
        + "."
    )
    if solver := summary.solver:
        steps = (
            f"adaptive steps (tolerance {solver.tolerance:g})"
            if solver.tolerance
            else f"a fixed step of {solver.dt:g}"
        )
        yield f"The equations were solved with {steps}."


def _uncertainty(result: FitResult) -> Iterator[str]:
    summary, parameters = result.summary, tomllib.loads(result.spec).get("parameters", {})
    if priors := [
        f"{name} ~ {own['prior']}"
        for name, own in parameters.items()
        if isinstance(own, dict) and "prior" in own
    ]:
        yield f"Priors entered as penalties: {listed(priors)}."
    if summary.has_errors and summary.data:
        origin = (
            f"{summary.bootstrap.resamples:,} bootstrap refits"
            if summary.bootstrap
            else "the sandwich formula"
        )
        units = f"the {summary.data.groups:,} groups" if summary.data.groups else "the measurements"
        yield f"95% confidence intervals come from {origin}, taking {units} as independent."
        if profiled := [name for name, own in summary.parameters.items() if own.by_profile]:
            yield f"Those of {listed(profiled)} come from profiles of the mismatch instead."
    if summary.discrepancy:
        sources = listed(dict.fromkeys(f"the {own.source}" for own in summary.discrepancy))
        yield (
            f"Variance components for {sources} were estimated from the residuals by restricted "
            "maximum likelihood and added to the sampling variance, with Satterthwaite's degrees "
            "of freedom."
        )
    if draws := result.posterior and result.posterior.draws:
        yield (
            f"The posterior, under a likelihood of the same features and errors, was sampled by "
            f"{draws.summary.chains} Metropolis–Hastings chains ({draws.summary.draws:,} draws)."
        )
    if count := sum(own.rows for own in summary.debris or ()):
        yield f"{count:,} outlying measurement{'s were' if count > 1 else ' was'} left out."
    if test := summary.fit_test:
        chance = f"p = {test.p_value:.2g}" if test.p_value > 1e-12 else "p < 10⁻¹²"
        what = "test of fit" if summary.maximum_likelihood else "weighted squared residual"
        yield (
            f"The {what} was {test.statistic:,.1f}, where {test.expected:,.1f} is expected if the "
            f"model is right ({chance})."
        )
