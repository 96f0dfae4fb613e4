"""What is printed of a stored run, of any kind."""

from pathlib import Path

from charsens.reports.fit_text import describe_data, describe_tables, fit_details
from charsens.reports.flow_text import describe_flow, flow_details, flow_steps
from charsens.reports.inference_text import describe_posterior
from charsens.reports.study_text import describe_sweep, describe_validation
from charsens.reports.summary import estimates, next_steps
from charsens.reports.terminal import Lines
from charsens.reports.verdict import verdict
from charsens.results.fit import FitResult
from charsens.results.flow import FlowResult
from charsens.results.stored import Result
from charsens.results.sweep import SweepResult
from charsens.results.validation import ValidationResult


def describe_run(result: Result, folder: Path | None, details: bool) -> Lines:
    summary = result.summary
    if isinstance(result, FitResult):
        yield verdict(result).sentence
        yield from estimates(result)
        yield from describe_draws(result)
        yield from describe_data(result.summary.data)
        yield from describe_tables(result.summary.tables)
        yield from fit_details(result) if details else ()
        yield "Next:"
        yield from (f"- {step}" for step in next_steps(result, folder))
    if isinstance(result, FlowResult):
        yield verdict(result).sentence
        yield from describe_flow(result.summary)
        yield from describe_data(result.summary.data)
        yield from flow_details(result.summary) if details else ()
        yield "Next:"
        yield from (f"- {step}" for step in flow_steps(result, folder))
    yield from describe_study(result)
    yield f"Run: {folder}" + " (the table is in table.csv and run.h5)" * (
        summary.kind == "sweep" and summary.finished
    )


def describe_draws(result: FitResult) -> Lines:
    if draws := result.posterior and result.posterior.draws:
        yield from describe_posterior(draws.summary)
        fitted = result.summary.warnings
        yield from (own.message for own in draws.summary.warnings if own not in fitted)
    elif result.posterior:
        yield "The posterior's chains were cut short. `charsens resume` goes on with them."


def describe_study(result: Result) -> Lines:
    if isinstance(result, ValidationResult):
        yield from describe_validation(result)
    if isinstance(result, SweepResult):
        yield from describe_sweep(result)
