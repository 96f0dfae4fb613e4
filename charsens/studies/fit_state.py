"""A fit as a sequence of states, each of which can be saved and continued from."""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from charsens.arrays import Record
from charsens.evidence import bootstrap
from charsens.evidence.assessment import assess
from charsens.evidence.pictures import draw_pictures
from charsens.objective.problem import Problem
from charsens.objective.targets import first_targets, reweighted_targets
from charsens.results.targets import Targets
from charsens.results.views import as_json
from charsens.search import optimisers, starts
from charsens.search.state import Search, Task
from charsens.workers.pools import Workers


@dataclass(frozen=True)
class FitState:
    targets: Targets | None = None  # as first computed; the search holds the current ones
    target_method: str = ""
    starts: list[Record] = field(default_factory=list)
    search: Search | None = None
    findings: Record | None = None  # the assessment's part of the summary
    diagnostics: Record = field(default_factory=dict)
    resamples: list[Record] = field(default_factory=list)
    pictures: Record | None = None

    @property
    def loss(self) -> float | None:
        """On the latest ensemble."""
        return float(self.search.history.loss[-1]) if self.search and len(self.search.history.loss) else None

    def progress(self, problem: Problem) -> tuple[str, int, int | None]:
        """The stage, and how far it has come."""
        settings = problem.settings
        if self.search is None:
            return ("starts", len(self.starts), settings.starts) if settings.starts > 1 else ("targets", 0, None)
        if self.findings is None or not settings.bootstrap:
            return "iterations", self.search.iteration, settings.iterations if settings.stochastic else None
        return "resamples", len(self.resamples), settings.bootstrap


def _plain(value: Record) -> Record:
    """As it will come back from a checkpoint, so that a resumed fit sees the very same thing."""
    return dict(json.loads(as_json(value)))


def stages(problem: Problem, state: FitState, workers: Workers, pictures: bool = True) -> Iterator[FitState]:
    """Every state from here to the end of the fit."""
    settings = problem.settings
    targets = state.targets
    if targets is None:
        targets, method = first_targets(problem)
        yield (state := replace(state, targets=targets, target_method=method))
    if settings.starts > 1:
        # A start needs no rows of data, so none are sent with it.
        light, points = replace(problem, data=None, source=None), starts.starting_points(problem)
        for outcome in workers.map(
            starts.try_start, ((light, targets, point) for point in points[len(state.starts) :])
        ):
            yield (state := replace(state, starts=[*state.starts, _plain(outcome)]))

    task = Task.of(problem)
    if problem.data and problem.data.snapshots:
        task = replace(task, reweigh=partial(reweighted_targets, problem, task.ensemble))
    task.ensemble.spread = workers.map if workers.remote else None
    search = state.search or Search.begin(
        task, starts.best_start(problem, state.starts) if state.starts else problem.parameters.start, targets
    )
    while search.status == "running":
        search = optimisers.advance(task, search)
        yield (state := replace(state, search=search))

    findings = state.findings
    if findings is None:
        assessment = assess(problem, search)
        findings = _plain(assessment.summary)
        yield (state := replace(state, findings=findings, diagnostics=assessment.diagnostics))
    if state.pictures is None and pictures:
        drawn, seen = draw_pictures(problem, search, state.diagnostics)
        seen["diagnostic_solves"] += findings["diagnostic_solves"]
        yield (state := replace(state, findings=findings | _plain(seen), pictures=drawn))
    sensitivity, remaining = (findings["sensitivity_of_checks"], range(len(state.resamples), settings.bootstrap))
    for outcome in workers.map(
        bootstrap.refit, (bootstrap.resample(problem, search, sensitivity, i) for i in remaining)
    ):
        yield (state := replace(state, resamples=[*state.resamples, _plain(outcome)]))


def stages_elsewhere(problem: Problem, state: FitState, workers: Workers) -> Iterator[FitState]:
    """The same states, a few seconds at a time on a worker that needs no access to the run's folder."""
    done = False
    while not done:
        state, done = workers.call(_stretch, problem, state)
        yield state


def _stretch(problem: Problem, state: FitState) -> tuple[FitState, bool]:
    deadline = time.monotonic() + 5
    for state in stages(problem, state, Workers()):  # noqa: B020
        if time.monotonic() > deadline:
            return state, False
    return state, True
