"""A stored fit, opened for another study or to be resumed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from charsens.errors import InputError, quoted
from charsens.features.adaptive import ALL_JOINED, pairs_among, steps_among
from charsens.inference.neighbourhood import Neighbourhood, neighbourhoods
from charsens.objective.problem import InitialSample, Problem, assemble
from charsens.objective.reading import problem_with
from charsens.objective.targets import check_fittable
from charsens.results.fit import (
    FitResult,
)
from charsens.results.flow import FlowResult
from charsens.results.warnings import Code, Notice, notice
from charsens.search.state import Search
from charsens.spec import flow
from charsens.spec.loading import Spec
from charsens.store.runs import Run
from charsens.studies.fit_state import (
    FitState,
    to_state,
    with_found_priors,
)
from charsens.studies.recording import stored_spec

EXTENDABLE = ("fit.iterations", "fit.bootstrap")
_LASTING = (
    Code.NOT_CONVERGED,
    Code.POOR_FIT,
    Code.UNIDENTIFIABLE,
    Code.SELECTED,
    Code.UNUSED_WEIGHTS,
)


def fit_result(run: Run) -> FitResult:
    if isinstance(run.result, FlowResult):
        raise InputError(
            f"{run.folder or 'This run'} is a flow, and has no features or law at the start for "
            f"this command. The commands for a flow are {flow.COMMANDS}."
        )
    if not isinstance(run.result, FitResult):
        raise InputError(
            f"{run.folder} is a {run.result.summary.kind}, not a fit. Name a fit's folder, or a "
            "spec."
        )
    return run.result


def _spec_of(result: FitResult) -> Spec:
    """With the steps and pairs of the run's `auto` features, which were chosen from its data."""
    spec = stored_spec(result)
    features = spec.document.features
    if features.family != "auto" or not features.of:
        return spec
    names, quantities = result.snapshots.features, len(features.of)
    pairs = {"features.pairs": pairs_among(names)} if quantities > ALL_JOINED else {}
    return spec.changed({"features.count": steps_among(names, quantities), **pairs})


def stored_fit(run: Run) -> tuple[Problem, Search]:
    """A fit's problem, without its rows of data, from the run alone."""
    result = fit_result(run)
    search = (state := to_state(result)).search
    sample = InitialSample(result.initial_sample.states, result.initial_sample.rows)
    if search is None:
        raise InputError(
            f"{run.folder} has no estimate yet. Continue it with `charsens resume "
            f"{quoted(run.folder)}`."
        )
    keys = np.column_stack([result.snapshots.times, result.snapshots.conditions])
    problem = assemble(_spec_of(result), sample, keys, windows=result.snapshots.windows)
    return with_found_priors(problem, state), search


def stored_optima(run: Run) -> list[Neighbourhood]:
    result = fit_result(run)
    return neighbourhoods(*stored_fit(run), result.summary, result.diagnostics)


def doubts(run: Run) -> list[Notice]:
    """What makes a fit's predictions untrustworthy, repeated for whoever sees only those."""
    summary = fit_result(run).summary
    if summary.solver is None:
        advice = f"Continue it with `charsens resume {quoted(run.folder)}`."
        return [
            notice(
                Code.NOT_CONVERGED,
                "The fit has not ended, so this is from its latest iterate.",
                advice,
            )
        ]
    return [w for w in summary.warnings if w.code in _LASTING]


def resumed_state(
    run: Run, changes: Mapping[str, Any], data: Any = None
) -> tuple[Problem, FitState]:
    """The stored fit's problem, read afresh and checked against the stored one, and its state."""
    for key in (key for key in changes if key not in EXTENDABLE):
        raise InputError(
            f"--set {key}: a resumed run can change only {' and '.join(EXTENDABLE)}. For anything "
            f"else, fit {run.folder}/spec.toml anew."
        )
    spec = stored_spec(run.result)
    if len(spec.document.features.of or ()) > ALL_JOINED:  # a release joined every pair
        spec = _spec_of(fit_result(run))
    # A run that does not name these was begun by a release that had no other choice.
    only = {"search": "local", "discrepancy": "none"}
    earlier = {
        f"fit.{key}": own for key, own in only.items() if not getattr(spec.document.fit, key)
    }
    problem = problem_with(spec.changed({**earlier, **changes}), data)
    state = to_state(fit_result(run))
    check_fittable(problem)
    check_same_data(run, problem)
    search, settings = state.search, problem.settings
    if search and settings.iterations < search.iteration:
        raise InputError(
            f"--set fit.iterations={settings.iterations}: the run has already done "
            f"{search.iteration:,}. Ask for more."
        )
    if (
        search
        and search.status in ("finished", "not-converged")
        and settings.iterations > search.iteration
    ):
        search = replace(search, status="running")
        if search.targets.excess and state.targets:
            # Its error beyond sampling is estimated anew, from a fit under sampling's weights.
            memory = search.memory if settings.stochastic else None
            search = replace(search.with_targets(state.targets), memory=memory)
        state = FitState(
            state.targets,
            state.target_method,
            state.starts,
            search,
            multistart=state.multistart,
            debris=state.debris,
        )
    return problem, state


def check_same_data(run: Run, problem: Problem) -> None:
    if problem.fingerprint() != fit_result(run).checkpoint.fingerprint:
        raise InputError(
            f"{run.folder}: the data have changed since this run began, so it cannot go on. "
            "Restore them, point --data at the original, or start a new fit."
        )
