"""Profiles of the loss: each parameter is held at a range of values while the others are fitted again."""

import json
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from charsens.arrays import Array, Record
from charsens.errors import ComputationError, InputError
from charsens.evidence.bootstrap import refit_task
from charsens.evidence.uncertainty import LEAST_FREEDOM, critical_value
from charsens.objective.problem import Problem
from charsens.results.targets import Targets
from charsens.results.views import as_json
from charsens.search.optimisers import run_to_end
from charsens.search.state import Search, Task
from charsens.store.runs import Run, Writer, open_run, writing
from charsens.studies.fit import Progress
from charsens.studies.fit_record import stored_fit
from charsens.workers.session import session

_MOST_POINTS = 14
# A side that has not crossed the threshold at this many times the parameter's size is called open.
_FARTHEST = 100


def add_profiles(run: Run, threads: int | None, progress: Progress | None) -> Run:
    """Adds the profiles and their 95% intervals to a finished fit."""
    with writing(run.folder) if run.folder else nullcontext(Writer(None)) as writer, session(threads) as workers:
        run = open_run(run.folder) if run.folder else run
        problem, state, search = stored_fit(run)
        if problem.neural or state.findings is None:
            raise InputError(
                f"{run.folder}: profiles need a finished fit of named parameters. Resume it, or name another."
            )
        jobs, sides = list(_walks(problem, search, state.findings, state.diagnostics)), []
        for walk in workers.map(_walk, jobs):
            sides.append(walk)
            if progress:
                progress("profiles", len(sides), len(jobs), None)
        pairs = zip(problem.parameters.names, sides[::2], sides[1::2])
        profiles = {name: _joined(down, up) for name, down, up in pairs}
        for name in compress(problem.parameters.names, state.diagnostics["freedom"] <= LEAST_FREEDOM):
            profiles[name]["interval"] = [None, None]
        summary = json.loads(run.record["summary"]) | {"profiles": profiles}
        return writer.save(run.record | {"summary": as_json(summary)})


def _walks(problem: Problem, search: Search, findings: Record, diagnostics: Record) -> Iterator[tuple[Any, ...]]:
    """Two jobs for each parameter. The loss is scaled so that a quadratic one gives the sandwich interval."""
    variance, flatness = np.diag(diagnostics["covariance"]), np.diag(diagnostics["inverse_curvature"])
    overall = np.median(flatness[variance > 0] / variance[variance > 0]) if (variance > 0).any() else 1.0
    for index, size in enumerate(problem.parameters.sizes(search.estimate)):
        free = diagnostics["free"][index] or not variance[index] > 0
        factor = overall if free else flatness[index] / variance[index]
        step = 0.2 * size if free else min(0.6 * np.sqrt(variance[index]), 0.2 * size)
        for side in (-1, 1):
            task = refit_task(problem, findings["sensitivity_of_checks"])
            yield (
                task,
                search.estimate,
                search.targets,
                index,
                side * step,
                factor,
                float(critical_value(diagnostics["freedom"][index])),
            )


def _held(task: Task, start: Array, targets: Targets, index: int, value: float) -> tuple[Array, float]:
    lower, upper, start = task.lower.copy(), task.upper.copy(), start.copy()
    lower[index] = upper[index] = start[index] = value
    task = replace(task, lower=lower, upper=upper)
    search = run_to_end(task, Search.begin(task, start, targets))
    return search.parameters, float(search.history.loss[-1])


def _walk(
    task: Task, estimate: Array, targets: Targets, index: int, step: float, factor: float, critical: float
) -> Record:
    """Outwards until the statistic passes the threshold, with steps that grow where the loss is flat."""
    point, least = _held(task, estimate, targets, index, estimate[index])
    bound = task.upper[index] if step > 0 else task.lower[index]
    limit = _FARTHEST * max(abs(estimate[index]), task.typical[index])
    values, statistics = [estimate[index]], [0.0]
    while len(values) <= _MOST_POINTS and statistics[-1] < 1.3 * critical**2:
        if values[-1] == bound or abs(values[-1] - estimate[index]) > limit:
            break
        value = values[-1] + step if abs(step) < abs(bound - values[-1]) else bound
        try:
            moved, loss = _held(task, point, targets, index, value)
        except ComputationError:
            loss = np.inf
        statistic = 2 * factor * (loss - least)
        rise = np.sqrt(max(statistic, 0)) - np.sqrt(max(statistics[-1], 0))
        if rise > 1.5 and abs(value - values[-1]) > 1e-9 * limit:
            step = (value - values[-1]) / 3
            continue
        if not np.isfinite(loss):
            break
        point, step = moved, (value - values[-1]) * float(np.clip(0.7 / max(rise, 1e-9), 0.5, 3))
        values.append(value)
        statistics.append(statistic)
    return {"values": values, "statistics": statistics, "bound": bound, "critical": critical}


def _end(walk: Record, critical: float) -> float | None:
    """Where the threshold is crossed; the bound if it is reached first; None if the side is open."""
    roots = np.sqrt(np.maximum(walk["statistics"], 0))
    if roots.max() < critical:
        return walk["bound"] if walk["values"][-1] == walk["bound"] else None
    last = int((roots >= critical).argmax())
    return float(np.interp(critical, roots[last - 1 : last + 1], walk["values"][last - 1 : last + 1]))


def _joined(down: Record, up: Record) -> Record:
    critical = up["critical"]
    curves = {key: down[key][:0:-1] + up[key] for key in ("values", "statistics")}
    return curves | {"threshold": critical**2, "interval": [_end(down, critical), _end(up, critical)]}
