"""The fit of a flow, in order: trials of its forms, trainings of the best, forecasts, figure data.

The run holds the rows, so it is its own state, and goes on without the data's files.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from charsens.errors import InputError, quoted
from charsens.objective.hold_out import thinned
from charsens.results.baselines import baseline_warnings
from charsens.results.flow import FlowResult, FlowSummary, Learned
from charsens.results.warnings import Code, Notice, notice
from charsens.spec.flow import states_of
from charsens.spec.loading import Spec, named_errors
from charsens.spec.schema import Document
from charsens.store.runs import Run, Writer
from charsens.studies.recording import Progress, recorded, stored_spec
from charsens.transport import selection
from charsens.transport.equations import EquationField
from charsens.transport.estimation import estimate
from charsens.transport.field import LearnedField
from charsens.transport.forecast import Flow
from charsens.transport.projection import project
from charsens.transport.reading import read_fitted
from charsens.transport.series import Series
from charsens.transport.training import check_noise
from charsens.workers.pools import Workers

_COARSE = 0.15  # a step error, in the data's spread
_UNEXPLAINED = 0.25  # of the distance that a field of 0 leaves
_NOTICEABLE = 0.01  # an energy distance, over the data's radius


def begun(spec: Spec, data: Any) -> FlowResult:
    if isinstance(data, str | Path):
        spec, data = spec.changed(data=data), None
    rows, report, held_out = read_fitted(spec, data)
    if spec.document.model.equations:
        with named_errors(spec.name):
            EquationField(spec.document, Series.of(rows))  # refuses before a folder is made
    summary = FlowSummary(
        status="running",
        name=spec.name,
        states=states_of(spec.document),
        data=report,
        loss=None,
        iterations=0,
        trials=[],
        trainings=[],
        warnings=report.warnings,
    )
    return FlowResult(summary=summary, spec=spec.stored_text(), rows=rows, held_out=held_out)


def run_flow(
    result: FlowResult, writer: Writer, workers: Workers, progress: Progress | None
) -> Run:
    def described(state: FlowResult, status: str, message: str | None) -> FlowResult:
        return _with(state, status=status, message=message)

    return recorded(result, _stages(result, workers, progress), described, writer)


def resume_flow(
    run: Run,
    changes: Mapping[str, Any] | None,
    data: Any,
    writer: Writer,
    workers: Workers,
    progress: Progress | None,
) -> Run:
    assert isinstance(run.result, FlowResult)
    if changes or data is not None:
        raise InputError(
            f"{run.folder} is a flow, which holds its rows and takes no changes. Fit "
            f"{run.folder}/spec.toml anew."
        )
    return run if run.result.summary.finished else run_flow(run.result, writer, workers, progress)


def stored_flow(run: Run) -> Flow:
    assert isinstance(run.result, FlowResult)
    if run.result.point is None:
        raise InputError(
            f"{run.folder} has no field yet. Continue it with `charsens resume "
            f"{quoted(run.folder)}`."
        )
    return _flow_of(run.result, Series.of(run.result.rows))


def flow_doubts(run: Run) -> list[Notice]:
    """What makes a flow's forecasts untrustworthy, repeated for whoever sees only those."""
    summary = run.result.summary
    if not summary.finished:
        advice = f"Continue it with `charsens resume {quoted(run.folder)}`."
        return [notice(Code.NOT_CONVERGED, "The fit of this flow has not ended.", advice)]
    lasting = (
        Code.NOT_CONVERGED,
        Code.NO_BETTER_THAN_BASELINE,
        Code.POOR_FIT,
        Code.STEP_TOO_COARSE,
    )
    return [own for own in summary.warnings if own.code in lasting]


def _flow_of(result: FlowResult, series: Series) -> Flow:
    assert result.point is not None
    best = result.summary.best
    field = (
        EquationField(stored_spec(result).document, series)
        if best.form.equations
        else LearnedField(best.form, series)
    )
    return Flow(field, result.point, series, best.steps)


def _with(result: FlowResult, **changes: Any) -> FlowResult:
    return replace(result, summary=replace(result.summary, **changes))


def _stages(
    result: FlowResult, workers: Workers, progress: Progress | None
) -> Iterator[FlowResult]:
    document, series = stored_spec(result).document, Series.of(result.rows)
    report: Progress = progress or (lambda *_: None)
    stages = _estimated if document.model.equations else partial(_learned, workers=workers)
    for later in stages(result, document, series, report):
        yield (result := later)
    yield _assessed(result, document, _flow_of(result, series))


def _estimated(
    result: FlowResult, document: Document, series: Series, report: Progress
) -> Iterator[FlowResult]:
    if result.point is None:
        found = estimate(document, result.rows, series, partial(_count, report, "iterations"))
        yield _with(
            replace(result, point=found.point),
            trainings=[found.training],
            loss=found.training.distance,
            iterations=found.training.iterations,
            parameters=found.parameters,
            warnings=[*result.summary.warnings, *found.warnings],
        )


def _learned(
    result: FlowResult, document: Document, series: Series, report: Progress, workers: Workers
) -> Iterator[FlowResult]:
    forms, seed = selection.forms(document), document.fit.seed
    light = series.thinned(np.random.default_rng(seed))
    jobs = [(form, light, fold, seed) for form, fold in product(forms, selection.folds(series))]
    for trial in workers.map(selection.try_form, jobs[len(result.summary.trials) :]):
        yield (result := _with(result, trials=[*result.summary.trials, trial]))
        report("trials", len(result.summary.trials), len(jobs), None)
    chosen = selection.best_form(forms, result.summary.trials)
    while form := selection.next_form(document, chosen, done := result.summary.trainings):
        counted = partial(_count, report, f"training {form}")
        training, point = selection.train_form(document, form, series, len(done), counted)
        if all(training.distance < own.distance for own in done):
            result = replace(_with(result, loss=training.distance), point=point)
        iterations = result.summary.iterations + training.iterations
        yield (result := _with(result, trainings=[*done, training], iterations=iterations))
    yield _with(result, left_out=selection.forecasts_of(chosen, result.summary.trials))


def _count(report: Progress, stage: str, done: int, total: int) -> None:
    report(stage, done, total, None)


def _assessed(result: FlowResult, document: Document, flow: Flow) -> FlowResult:
    series, held, states = flow.series, result.held_out, result.summary.states
    levels = flow.field.noise(flow.point)[0] * series.unit / np.sqrt(series.gap)
    learned = Learned(
        flow.field.form,
        len(flow.point),
        dict(zip(states, levels[:, 0].tolist())),
        series.sizes is not None,
        flow.step_error(),
    )
    forecasts = [
        selection.forecast(flow, float(time), rows, document.fit.seed)
        for time, values in (zip(held.times, held.values) if held else ())
        if (rows := thinned(values)).size and not np.isnan(rows).any()
    ]
    result = _with(result, learned=learned, held_out=forecasts)
    more = [
        own
        for own in _warnings(result.summary, check_noise(series))
        if own not in result.summary.warnings
    ]
    result = _with(result, warnings=[*result.summary.warnings, *more])
    return replace(result, projection=project(flow, states, held))


def _warnings(summary: FlowSummary, chance: float) -> Iterator[Notice]:
    assert summary.learned
    best = summary.best
    if not (error := summary.learned.step_error) < _COARSE:
        cause = f"Halving the steps moves the paths' ends by {error:.0%} of the data's spread."
        yield notice(Code.STEP_TOO_COARSE, cause, f"Set flow.steps = {2 * best.steps}.")
    tested = any(own.bar.se for own in summary.parameters.values())
    if not tested and best.distance > max(
        _UNEXPLAINED * best.distances[0], _NOTICEABLE, 4 * chance
    ):
        cause = (
            f"On rows that it was not trained on, the field leaves "
            f"{best.distance / best.distances[0]:.0%} of the distance from one snapshot to the "
            "next."
        )
        remedy = "Raise fit.iterations, or look at the clouds with `charsens report RUN`."
        yield notice(Code.POOR_FIT, cause, remedy)
    if summary.held_out:
        yield from baseline_warnings(summary.held_out, "the flow", "the held-out snapshots")
    elif summary.left_out:
        yield from baseline_warnings(
            summary.left_out, "the flow", "snapshots that its trials left out"
        )
    elif not best.form.equations:
        cause = "With two snapshots none can be left out, so the flow between them is untested."
        yield notice(Code.NOT_TESTED, cause, "Measure a time between them.")
