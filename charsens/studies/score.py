"""Distances between a fitted model and snapshots, in the measures that papers tabulate."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from charsens.arrays import Array, Record
from charsens.data.dataset import Dataset, Form
from charsens.decisions.forecast_scores import distances
from charsens.ensembles.batch import Batch, Stream
from charsens.errors import InputError, listed
from charsens.objective.hold_out import clouds_of, thinned
from charsens.objective.problem import Problem
from charsens.objective.reading import read_measured
from charsens.results.fit import FitResult
from charsens.results.scores import Clouds, Distances, Scores, SnapshotScore
from charsens.results.views import as_plain
from charsens.results.warnings import Notice
from charsens.spec.labels import code_of, value_of
from charsens.spec.loading import named_errors
from charsens.store.runs import Run
from charsens.studies.arguments import (
    RunLike,
    as_run,
)
from charsens.studies.simulate import checked_sampler
from charsens.studies.stored_fits import doubts, fit_result, stored_fit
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
    result, (problem, search), warnings = fit_result(run), stored_fit(run), list[Notice]()
    fitted = _fitted(result)
    if data is not None:
        read = _read(problem, data)
        has_rows = read.snapshots and read.form is not Form.SUMMARY
        seen, warnings = clouds_of(read) if has_rows else None, read.report.warnings
    else:
        seen = result.held_out or fitted
    if seen is None or len(seen.times) > _MOST_SNAPSHOTS:
        raise InputError(
            f"{run.folder or problem.spec.name}: scores need rows at up to {_MOST_SNAPSHOTS:,} "
            "shared times, not moments, summaries, rows with times of their own, or a fit that "
            "has not "
            "ended. Give such rows with --data."
        )
    with session(threads), named_errors(problem.spec.name):
        model, coarse = _model_rows(problem, search.estimate, seen)
    snapshots = []
    for index, (values, sample) in enumerate(zip(seen.values, model)):
        rows = thinned(values)
        measured, size = np.asarray(~np.isnan(rows).all(axis=1)), rows.shape[1]
        count = int(np.clip(_MODEL_ROWS // max(size, 1), _FEWEST_CLOUDS, _MOST_CLOUDS))
        clouds = [sample[measured, k * size : (k + 1) * size].T for k in range(count)]
        snapshots.append(
            SnapshotScore(
                **vars(distances(rows[measured].T, clouds) if size else Distances()),
                time=float(seen.times[index]),
                conditions=problem.conditions_at(seen.conditions[index]),
                rows=int(seen.rows[index]),
                held_out=not (fitted and _among(fitted, seen, index)),
                observables=[name for name, kept in zip(seen.observed, measured) if kept],
                compared=size,
            )
        )
    return Scores(problem.spec.name, snapshots, warnings + coarse + doubts(run))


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
