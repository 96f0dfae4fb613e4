"""What is worked out once the optimiser has stopped: checks, error bars and warnings."""

from dataclasses import replace

import numpy as np

from charsens.diagnostics import identifiability
from charsens.diagnostics.error_check import check_solver_error
from charsens.diagnostics.exact_likelihood import log_likelihood
from charsens.diagnostics.goodness_of_fit import (
    outlier_warnings,
)
from charsens.diagnostics.linearisation import (
    Linearisation,
    describe_spectrum,
    is_calm,
    tail_warnings,
)
from charsens.diagnostics.model_checks import model_warnings
from charsens.ensembles.accuracy import precision_of
from charsens.ensembles.batch import Batch
from charsens.inference import interval_warnings as say
from charsens.inference.error_sources import (
    Estimated,
    best_moments,
    estimates_discrepancy,
    judging_particles,
    with_errors,
)
from charsens.inference.intervals import Uncertainty, assess_uncertainty
from charsens.inference.profile_intervals import with_profiles
from charsens.inference.random_effects import FittedSpread
from charsens.objective.likelihood import maximises_likelihood
from charsens.objective.problem import Problem
from charsens.results.assessment import (
    Diagnostics,
    Discrepancy,
    Exact,
    Findings,
    Precision,
)
from charsens.results.warnings import Code, Notice, notice
from charsens.search.state import Search
from charsens.search.stochastic import shampoo
from charsens.search.stochastic.descent import batches_averaged


def assess(problem: Problem, search: Search) -> tuple[Search, Findings, Diagnostics]:
    """The search comes back changed if the data hold an error beyond sampling."""
    settings, own, sharp = problem.settings, problem.ensemble(), problem.sharpest_ensemble()
    judged = with_errors(problem, search, sharp)
    problem, search, linear, tested = judged.problem, judged.search, judged.linear, judged.tested
    targets, point, particles = search.targets, search.estimate, judging_particles(problem)
    moments, residual = best_moments(problem, linear), judged.residual

    # The replicates have met any tails already, if they are as many and of the same kind.
    seen = own.sensitivity == sharp.sensitivity and settings.particles >= own.budget.tails
    where = (point, search.resolution, targets, linear.replicates.jacobian)
    tails = [] if seen and is_calm(linear) else tail_warnings(problem, own, *where)
    found, profiling = Uncertainty(), 0
    if judged.errors:
        found = assess_uncertainty(problem, search, linear, residual, judged.errors, particles)
        fitted = targets.values + targets.whitening.undone(residual[:, None])[..., 0]
        found, profiling = with_profiles(problem, search, linear, found, fitted)
        found = _with_spreads(problem, found, judged.spreads)
    bounded = [name for name, own in found.parameters.items() if own.by_profile]
    spectrum, free = describe_spectrum(
        problem, linear, linear.jacobian, targets.loss(moments), [*found.flat, *bounded]
    )
    batches = batches_averaged(search.iteration) if settings.stochastic else 1
    precision = precision_of(settings.particles, settings.sobol, batches)
    sampling_error = 0.0 if settings.stochastic else targets.size_of(linear.replicates.error**2)
    batch = Batch(particles, settings.seed, sobol=settings.sobol)
    solver, coarse = check_solver_error(
        own, point, batch, search.resolution, targets, precision, sampling_error
    )
    step_condition, slow = _step_condition(problem, search, linear)
    exact, unlikely = log_likelihood(problem, sharp, point, search.resolution)
    maximised = maximises_likelihood(problem) and not judged.allowance
    findings = Findings(
        loss=0.5 * float(residual @ residual) + linear.priors.penalty(point),
        spectrum=spectrum,
        sensitivity_of_checks=sharp.sensitivity,
        solver=solver,
        step_condition=step_condition,
        parameters=found.parameters,
        correlation=found.correlation,
        fit_test=tested.test,
        diagnostic_solves=own.solves + sharp.solves + profiling,
        warnings=[
            *model_warnings(problem, point, search.resolution),
            *outlier_warnings(problem),
            *unlikely,
            *free,
            *tails,
            *found.warnings,
            *tested.warnings,
            *_stopped_short(problem, search),
            *coarse,
            *slow,
        ],
        discrepancy=_discrepancy(problem, judged, found),
        exact=None if exact is None else Exact(exact, maximised),
    )
    diagnostics = Diagnostics(moments, linear.replicates.jacobian, tested.scale, found.errors)
    return search, findings, diagnostics


def _with_spreads(
    problem: Problem, found: Uncertainty, spreads: dict[int, FittedSpread]
) -> Uncertainty:
    parameters, warnings = dict(found.parameters), list(found.warnings)
    for index, own in spreads.items():
        name, interval = problem.parameters.names[index], own.bar.interval
        parameters[name] = Precision(own.bar, limits=None if interval else [None, None])
        if not interval:
            warnings.append(say.unbounded(name))
        elif interval[0] == 0:
            warnings.append(say.no_spread(name, interval[1]))
    return replace(found, parameters=parameters, warnings=warnings)


def _discrepancy(
    problem: Problem, judged: Estimated, found: Uncertainty
) -> list[Discrepancy] | None:
    if not (judged.allowance and judged.linear.directions and found.errors):
        return [] if estimates_discrepancy(problem, judged.search) else None
    variances = {
        name: variance if own.bar.se else None
        for (name, own), variance in zip(found.parameters.items(), np.diag(found.errors.covariance))
    }
    return judged.allowance.sources(judged.linear.directions.influence[: len(variances)], variances)


def _stopped_short(problem: Problem, search: Search) -> list[Notice]:
    if search.status != "not-converged":
        return []
    cause = f"the limit of {problem.settings.iterations:,} iterations"
    remedy = "Go on with `charsens resume RUN --set fit.iterations=N`."
    if search.gauss_newton.blocked:
        cause = "parameters beyond which particles diverge or cannot be solved"
        remedy = "Try another start, or bounds."
    return [notice(Code.NOT_CONVERGED, f"The search stopped at {cause}.", remedy)]


def _step_condition(
    problem: Problem, search: Search, linear: Linearisation
) -> tuple[float | None, list[Notice]]:
    settings = problem.settings
    if settings.method != "shampoo" or problem.parameters.weights or not linear.directions:
        return None, []
    preconditioner = shampoo.preconditioner(search.stochastic.optimiser)
    value = identifiability.step_condition(
        settings.step, settings.tau, preconditioner, linear.jacobian
    )
    if value > 0.5 or len(linear.directions.free):
        return value, []
    message = (
        f"The step-size condition gives {value:.2g}, not above 0.5, so the error falls more "
        "slowly than the square root of the iterations."
    )
    return value, [
        notice(Code.SLOW_CONVERGENCE, message, "Raise fit.step, fit.tau or fit.particles.")
    ]
