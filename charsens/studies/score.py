"""Distances between a fitted model and snapshots, in the measures that papers tabulate."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from charsens.arrays import Array, Record
from charsens.data.dataset import Dataset, Form, as_snapshots
from charsens.decisions.forecast_scores import distances
from charsens.ensembles.batch import Batch, Stream
from charsens.errors import InputError, listed
from charsens.objective.hold_out import clouds_of, thinned
from charsens.objective.problem import Problem
from charsens.objective.reading import read_measured
from charsens.results.baselines import baseline_warnings
from charsens.results.data import DataReport
from charsens.results.fit import FitResult
from charsens.results.flow import FlowResult, Forecast
from charsens.results.scores import Clouds, Distances, Scores, SnapshotScore
from charsens.results.views import as_plain
from charsens.results.warnings import Code, Notice
from charsens.spec.labels import code_of, value_of
from charsens.spec.loading import named_errors
from charsens.store.runs import Run
from charsens.studies.arguments import (
    RunLike,
    as_run,
)
from charsens.studies.fit_flow import flow_doubts, stored_flow
from charsens.studies.recording import stored_spec
from charsens.studies.simulate import checked_sampler
from charsens.studies.simulate_flow import time_warnings
from charsens.studies.stored_fits import doubts, fit_result, stored_fit
from charsens.transport.reading import read_dataset
from charsens.transport.wasserstein import baselines
from charsens.workers.session import session

# The model's rows are cut into clouds of the data's size, whose distances are averaged.
_MODEL_ROWS, _FEWEST_CLOUDS, _MOST_CLOUDS = 6400, 4, 32
_MOST_SNAPSHOTS = 1000


def score(run: RunLike, data: Any = None, *, threads: int | None = None) -> Record:
    """Measures the distance from a fitted model to snapshots, as the command's JSON object.

    They are those of `data`, which is read as the fit's own was; else those held out; else the
    fitted ones. Raises as `fit` does.
    """
    return as_plain(scores(as_run(run), data, threads))


def scores(run: Run, data: Any, threads: int | None) -> Scores:
    with session(threads), named_errors(run.result.summary.name):
        of_flow = isinstance(run.result, FlowResult)
        seen, fitted, model, conditions, warnings = (_of_flow if of_flow else _of_fit)(run, data)
        snapshots = []
        for index, (values, sample) in enumerate(zip(seen.values, model)):
            rows, time = thinned(values), float(seen.times[index])
            measured, size = np.asarray(~np.isnan(rows).all(axis=1)), rows.shape[1]
            count = int(np.clip(_MODEL_ROWS // max(size, 1), _FEWEST_CLOUDS, _MOST_CLOUDS))
            clouds = [sample[measured, k * size : (k + 1) * size].T for k in range(count)]
            names = [name for name, kept in zip(seen.observed, measured) if kept]
            others = _others(fitted, time, seen.conditions[index], names) if fitted else {}
            snapshots.append(
                SnapshotScore(
                    **vars(distances(rows[measured].T, clouds) if clouds[0].size else Distances()),
                    time=time,
                    conditions=conditions[index],
                    rows=int(seen.rows[index]),
                    held_out=not (fitted and _among(fitted, seen, index)),
                    observables=names,
                    compared=size,
                    baselines=baselines(
                        rows[measured].T, time, np.array(list(others)), list(others.values())
                    ),
                )
            )
    unseen = [Forecast(s.time, s.w1, s.baselines) for s in snapshots if s.held_out and s.w1]
    beaten = baseline_warnings(unseen, "the model", "the snapshots that were not fitted")
    if unseen:
        warnings = [own for own in warnings if own.code is not Code.NO_BETTER_THAN_BASELINE]
    return Scores(run.result.summary.name, snapshots, beaten + warnings)


class _Compared(NamedTuple):
    seen: Clouds
    fitted: Clouds | None
    model: Sequence[Array] | Array  # for each snapshot, observed × rows
    conditions: list[dict[str, str | float]]
    warnings: list[Notice]


def _scorable(seen: Clouds | None) -> Clouds:
    if seen is None or len(seen.times) > _MOST_SNAPSHOTS:
        raise InputError(
            f"scores need rows at up to {_MOST_SNAPSHOTS:,} shared times, not moments, summaries, "
            "rows with times of their own, or a fit that has not ended. Give such rows with --data."
        )
    return seen


def _of_fit(run: Run, data: Any) -> _Compared:
    result, (problem, search), warnings = fit_result(run), stored_fit(run), list[Notice]()
    fitted = _fitted(result)
    if data is not None:
        read = _read(problem, data)
        has_rows = read.snapshots and read.form is not Form.SUMMARY
        given, warnings = clouds_of(read) if has_rows else None, read.report.warnings
    else:
        given = result.held_out or fitted
    model, coarse = _model_rows(problem, search.estimate, seen := _scorable(given))
    conditions = list(map(problem.conditions_at, seen.conditions))
    return _Compared(seen, fitted, model, conditions, warnings + coarse + doubts(run))


def _of_flow(run: Run, data: Any) -> _Compared:
    """At a fitted time the field alone brings the rows from the snapshot before."""
    result, flow, spec = run.result, stored_flow(run), stored_spec(run.result)
    assert isinstance(result, FlowResult)
    rows, warnings = result.rows, list[Notice]()
    own = as_snapshots(rows.clouds)
    whole = Dataset(rows.times, np.zeros((len(own), 0)), DataReport(), result.summary.states, own)
    fitted = clouds_of(whole)
    seen = result.held_out or fitted
    if data is not None:
        read = read_dataset(spec.changed({"data.group": ""}), data)
        seen, warnings = _scorable(clouds_of(read)), read.report.warnings
    generator, model = np.random.default_rng(spec.document.fit.seed), []
    for time in seen.times:
        origin = flow.origin(time) if time > rows.times[0] else None
        if origin is None:
            model.append(rows.values[:, :0])
        elif time == rows.times[origin]:
            model.append(
                flow.series.measured(flow.forward(origin - 1, time, _MODEL_ROWS, generator))
            )
        else:
            model.append(flow.series.measured(flow.cloud(time, _MODEL_ROWS, generator)))
    warnings += time_warnings(flow, seen.times[seen.times > rows.times[-1]].tolist(), follow=False)
    return _Compared(seen, fitted, model, [{}] * len(model), warnings + flow_doubts(run))


def _others(fitted: Clouds, time: float, conditions: Array, names: list[str]) -> dict[float, Array]:
    """By time, the rows of the other fitted snapshots of these conditions and observables."""
    if not set(names) <= set(fitted.observed):
        return {}
    columns, found = [fitted.observed.index(name) for name in names], {}
    for index in np.flatnonzero((fitted.conditions == conditions).all(axis=1)):
        rows = fitted.values[index, columns]
        if fitted.times[index] != time and (whole := ~np.isnan(rows).any(axis=0)).any():
            found[float(fitted.times[index])] = rows[:, whole].T
    return found


def _read(problem: Problem, data: Any) -> Dataset:
    """As the fit read its own, but with no need of groups or of every observable."""
    spec, content = problem.spec.changed({"features": {}, "data.group": ""}), data
    if isinstance(data, str | Path):
        spec, content = spec.changed(data=data), None
    read, names = read_measured(spec, problem.experiment.population, content), problem.conditions
    if read.snapshots and not (
        kept := [name for name in read.observed if name in problem.experiment.observed]
    ):
        raise InputError(
            f"--data has no column for {listed(problem.experiment.observed)}, which the fit "
            "observed."
        )
    rows = [replace(own, values=own.values[np.isin(read.observed, kept)]) for own in read.snapshots]
    # Labels take the numbers that the fit gave them.
    values = (
        [value_of(read.labels, name, code) for name, code in zip(names, row)]
        for row in read.conditions
    )
    codes = [
        [code_of(problem.labels, name, value, "--data") for name, value in zip(names, row)]
        for row in values
    ]
    return replace(
        read,
        observed=kept if rows else [],
        snapshots=rows,
        conditions=np.reshape(codes, read.conditions.shape),
    )


def _fitted(result: FitResult) -> Clouds | None:
    """From the samples that the figures show."""
    snapshots, report = result.snapshots, result.summary.data
    if (
        not result.figure_data
        or snapshots.windows
        or np.isnan(values := result.figure_data.samples.data).all()
    ):
        return None
    rows = (report and report.rows_per_snapshot) or (~np.isnan(values).all(axis=1)).sum(axis=1)
    return Clouds(
        snapshots.times,
        snapshots.conditions,
        np.array(rows),
        snapshots.observed,
        values.astype(float),
    )


def _among(fitted: Clouds, seen: Clouds, index: int) -> bool:
    """Whether these very rows were fitted.

    Either may have been thinned, so a tenth in common is enough.
    """
    same = (fitted.times == seen.times[index]) & (fitted.conditions == seen.conditions[index]).all(
        axis=1
    )
    if (
        not same.any()
        or fitted.rows[same][0] != seen.rows[index]
        or fitted.observed != seen.observed
    ):
        return False
    stored, given = (
        {
            row.tobytes()
            for row in np.nan_to_num(values.T[~np.isnan(values).all(axis=0)]).astype(np.float32)
        }
        for values in (fitted.values[same][0], seen.values[index])
    )
    return len(stored & given) >= 0.1 * len(stored) * len(given) / seen.rows[index]


def _model_rows(problem: Problem, point: Array, seen: Clouds) -> tuple[Array, list[Notice]]:
    keys = np.column_stack([seen.times, seen.conditions])
    there = problem.sampled_at(keys, seen.observed)
    batch = Batch(_MODEL_ROWS, problem.settings.seed, Stream.SIMULATION, sobol=False)
    ensemble, resolution, warnings = checked_sampler(there, point, batch, seen.observed)
    return ensemble.samples(point, batch, resolution, seen.observed), warnings
