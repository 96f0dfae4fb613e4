"""All that a fit has worked out so far, as a result and back."""

from dataclasses import dataclass, field, replace

import numpy as np

from charsens.diagnostics.goodness_of_fit import debris_warnings
from charsens.inference.bootstrap import with_bootstrap
from charsens.inference.derived import derived_estimates
from charsens.inference.mixture_weights import mixture_weights
from charsens.inference.neighbourhood import Neighbourhood, neighbourhoods
from charsens.inference.random_effects import as_fitted, before_fitting
from charsens.objective.moment_matching import Discretisation
from charsens.objective.problem import Problem
from charsens.results.assessment import Diagnostics, Findings, Precision, Profile
from charsens.results.data import Debris
from charsens.results.figure_data import FigureData
from charsens.results.fit import (
    Checkpoint,
    Derived,
    Estimate,
    FitResult,
    FitSummary,
    Jobs,
    SampledStates,
    SavedSearch,
    Snapshots,
    TargetOrigin,
)
from charsens.results.targets import Targets
from charsens.results.trace import Multistart, Resample, StartOutcome
from charsens.results.views import as_record, from_view
from charsens.results.warnings import Code, traced
from charsens.search.multistart import starts
from charsens.search.multistart.alternative_optima import several_optima, with_spent_budget
from charsens.search.state import GaussNewtonState, Search, StochasticState


@dataclass(frozen=True)
class FitState:
    targets: Targets | None = None  # as first computed; the search holds the current ones
    target_method: str = ""
    starts: list[StartOutcome] = field(default_factory=list)
    search: Search | None = None
    findings: Findings | None = None
    diagnostics: Diagnostics | None = None
    resamples: list[Resample] = field(default_factory=list)
    figure_data: FigureData | None = None
    multistart: Multistart | None = None
    debris: list[Debris] | None = None  # None until it has been looked for
    profiles: dict[str, Profile] | None = None  # of this estimate, if `identify` has made them
    derived: dict[str, Derived] | None = None  # with their intervals

    @property
    def loss(self) -> float | None:
        """On the latest ensemble."""
        return (
            float(self.search.history.loss[-1])
            if self.search and len(self.search.history.loss)
            else None
        )

    def progress(self, problem: Problem) -> tuple[str, int, int | None]:
        """The stage, and how far it has come."""
        settings = problem.settings
        if self.multistart and not self.multistart.report:
            return "starts", len(self.multistart.candidates), None
        if self.search is None:
            return (
                ("starts", len(self.starts), settings.starts)
                if settings.starts > 1
                else ("targets", 0, None)
            )
        if self.findings is None or not settings.bootstrap:
            return (
                "iterations",
                self.search.iteration,
                settings.iterations if settings.stochastic else None,
            )
        return "resamples", len(self.resamples), settings.bootstrap


def summarise(
    problem: Problem, state: FitState, status: str, message: str | None = None
) -> FitSummary:
    search = state.search
    findings = state.findings
    parameters = problem.parameters
    data = problem.data_report
    estimate, estimates = search.estimate if search else parameters.start, {}
    for name, value, truth in zip(parameters.names, estimate, parameters.truth):
        precision = (findings.parameters if findings else {}).get(name, Precision())
        estimates[name] = Estimate(
            value,
            precision.bar,
            precision.sampling_error,
            truth,
            None,
            precision.prior_share,
            precision.limits,
            precision.by_profile,
        )
    jobs = sum(start.solves for start in state.starts) + sum(
        resample.solves for resample in state.resamples
    )
    multistart, report = state.multistart, state.multistart.report if state.multistart else None
    jobs += (
        multistart.solves + sum(candidate.solves for candidate in multistart.candidates)
        if multistart
        else 0
    )
    alternatives = report.optima if report else []
    summary = FitSummary(
        status=search.status if search and status == "finished" else status,
        message=message,
        name=problem.spec.name,
        warnings=(data.warnings if data else []) + several_optima(alternatives),
        method=problem.settings.method,
        sensitivity=problem.settings.sensitivity,
        particles=problem.settings.particles,
        loss=state.loss,
        iterations=search.iteration if search else 0,
        particle_solves=jobs + (search.solves if search else 0),
        parameters=estimates,
        parameter_error=float(np.linalg.norm(estimate - parameters.truth)),
        data=data,
        targets=TargetOrigin(state.target_method, state.targets.own_error)
        if state.targets
        else None,
        optima=starts.distinct_optima(problem, state.starts)
        if state.starts
        else alternatives or None,
        failed_starts=starts.failed_starts(problem, state.starts) if state.starts else None,
        search=report,
        tables=problem.tables or None,
        derived=state.derived or derived_estimates(problem, estimate) or None,
        debris=state.debris if state.debris and problem.settings.discrepancy == "auto" else None,
    )
    if findings is None:
        return summary
    unsettled = summary.status == "converged" and any(
        w.code is Code.NOT_CONVERGED for w in findings.warnings
    )
    summary = replace(
        summary,
        status="not-converged" if unsettled else summary.status,
        warnings=summary.warnings + with_spent_budget(findings.warnings, report),
        loss=findings.loss,
        correlation=findings.correlation,
        fit_test=findings.fit_test,
        spectrum=findings.spectrum,
        step_condition=findings.step_condition,
        solver=findings.solver,
        sensitivity_of_checks=findings.sensitivity_of_checks,
        diagnostic_solves=findings.diagnostic_solves,
        wasserstein=findings.wasserstein,
        discrepancy=findings.discrepancy,
        profiles=state.profiles,
        log_likelihood=findings.exact.log_likelihood if findings.exact else None,
        maximum_likelihood=findings.exact.maximised if findings.exact else None,
    )
    errors = state.diagnostics.errors if state.diagnostics else None
    if 0 < problem.settings.bootstrap <= len(state.resamples):
        summary = with_bootstrap(
            summary,
            state.resamples[: problem.settings.bootstrap],
            errors.freedom if errors else np.zeros(0),
            bool(problem.data and problem.data.has_few_rows),
        )
    if not (search and state.diagnostics):
        return summary
    shares, doubts = mixture_weights(problem, search, summary.parameters, state.diagnostics)
    wild, others = debris_warnings(problem, state.debris or []), summary.warnings + doubts
    # Rows that were set aside are the root of no other warning.
    warnings = wild + traced(others) if summary.debris else traced(wild + others)
    return replace(summary, shares=shares or None, warnings=warnings)


def to_result(
    problem: Problem, fingerprint: str, state: FitState, status: str, message: str | None
) -> FitResult:
    experiment, search, names = problem.experiment, state.search, problem.conditions
    conditions = experiment.known[:, experiment.known.shape[1] - len(names) :]
    checkpoint = Checkpoint(
        fingerprint,
        state.targets,
        Jobs(
            state.target_method,
            state.starts,
            state.findings,
            state.resamples,
            state.multistart,
            state.debris,
        ),
    )
    texts = [
        [label for label in problem.labels.get(name, []) if isinstance(label, str)]
        for name in names
    ]
    if search:
        saved = SavedSearch(
            search.parameters,
            search.status,
            search.iteration,
            search.solves,
            as_record(search.memory) or {},
        )
        checkpoint = replace(checkpoint, search=saved, resolution=search.resolution)
    return FitResult(
        summary=summarise(problem, state, status, message),
        spec=problem.resolved_spec(),
        **problem.equations,
        parameters=problem.parameters,
        snapshots=Snapshots(
            experiment.times,
            conditions,
            names,
            list(experiment.features.names),
            experiment.observed,
            experiment.windows,
            [label for own in texts for label in own] or None,
            np.array(list(map(len, texts))) if any(texts) else None,
            problem.spec.document.data.time_unit
            or (problem.data and problem.data.time_unit)
            or None,
        ),
        initial_sample=SampledStates(list(problem.sample.states), problem.sample.rows),
        targets=search.targets if search else state.targets,
        history=search.history if search else None,
        diagnostics=state.diagnostics,
        figure_data=state.figure_data,
        checkpoint=checkpoint,
        held_out=problem.held_out,
    )


def to_state(result: FitResult) -> FitState:
    checkpoint, jobs, search = result.checkpoint, result.checkpoint.jobs, None
    if (saved := checkpoint.search) and checkpoint.resolution and result.targets and result.history:
        memory: GaussNewtonState | StochasticState | None = None
        if saved.memory:
            memory = (
                from_view(GaussNewtonState, saved.memory)
                if result.summary.method == "gauss-newton"
                else from_view(StochasticState, saved.memory)
            )
        search = Search(
            saved.parameters,
            Discretisation(result.targets, checkpoint.resolution),
            result.history,
            saved.status,
            saved.iteration,
            saved.solves,
            memory,
        )
    return FitState(
        checkpoint.first_targets,
        jobs.target_method,
        jobs.starts,
        search,
        jobs.findings,
        result.diagnostics,
        jobs.resamples,
        result.figure_data,
        jobs.multistart,
        jobs.debris,
        result.summary.profiles,
        result.summary.derived if result.summary.finished else None,
    )


def optima_of(problem: Problem, state: FitState) -> list[Neighbourhood]:
    assert state.search
    summary = summarise(problem, state, "finished")
    return neighbourhoods(problem, state.search, summary, state.diagnostics)


def with_found_priors(problem: Problem, state: FitState) -> Problem:
    """With the spreads that the fit has found for them, or until then with generous ones."""
    if not problem.beliefs.priors.fitted_spreads:
        return problem
    if not (state.search and state.findings):
        return before_fitting(problem)
    bars = {name: own.bar for name, own in state.findings.parameters.items()}
    return as_fitted(problem, state.search.estimate, bars)
