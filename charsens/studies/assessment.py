"""What is worked out once the optimiser has stopped: checks, error bars and warnings."""

from dataclasses import dataclass

import numpy as np

from charsens.arrays import Array, Record
from charsens.errors import ComputationError, notice
from charsens.inference import identifiability, shampoo
from charsens.inference.closed_form import closed_form
from charsens.inference.ensemble import Ensemble
from charsens.inference.experiment import Resolution
from charsens.inference.search import Search
from charsens.inference.step_size import STIFF_ADVICE, check_step, choose_resolution, precision_of, probe_batch
from charsens.inference.targets import Targets
from charsens.studies.intervals import assess_uncertainty
from charsens.studies.local_view import LocalView, describe_spectrum, sharpest_ensemble, tail_warnings, view_at
from charsens.studies.problem import Problem

_MANY_STEPS = 3000


@dataclass(frozen=True)
class Assessment:
    summary: Record
    diagnostics: Record


def assess(problem: Problem, search: Search) -> Assessment:
    settings, targets, point = problem.settings, search.targets, search.estimate
    own, sharp = problem.ensemble(), sharpest_ensemble(problem)
    particles = (
        max(settings.particles, 2048 if problem.neural else 16_384) if settings.stochastic else settings.particles
    )
    view = view_at(problem, sharp, point, particles, search.resolution, targets)
    form = closed_form(problem.experiment, point, targets.frame)
    moments = form.moments(point, targets.frame) if form else view.replicates.mean
    residual = targets.residual(moments) if settings.stochastic else search.memory["residual"]

    summary = describe_spectrum(problem, view, view.jacobian, targets.loss(moments))
    summary |= {"loss": 0.5 * residual @ residual, "sensitivity_of_checks": sharp.sensitivity}
    diagnostics: Record = {"moments": moments, "jacobian": view.replicates.jacobian, "residual_scale": targets.errors}
    warnings = summary["warnings"] + tail_warnings(
        problem, own, point, search.resolution, targets, view.replicates.jacobian
    )
    if view.directions:
        found = assess_uncertainty(problem, sharp, search, view, residual)
        summary |= found.summary
        warnings += found.summary["warnings"]
        diagnostics |= {
            "covariance": found.covariance,
            "residual_scale": found.residual_scale,
            "critical": found.critical,
        }
        diagnostics["inverse_curvature"] = view.directions.influence @ view.directions.influence.T
    batches = max(search.iteration // 4, 1) if settings.stochastic else 1
    precision = precision_of(settings.particles, settings.sobol, batches)
    sampling_error = 0.0 if settings.stochastic else targets.size_of(view.replicates.error**2)
    summary["solver"], coarse = review_step(problem, own, point, search.resolution, targets, precision, sampling_error)
    summary["step_condition"], slow = _step_condition(problem, search, view)
    if search.status == "not-converged":
        cause = (
            f"the limit of {settings.iterations:,} iterations. Go on with `charsens resume RUN --set fit.iterations=N`"
        )
        if search.memory["blocked"]:
            cause = "parameters beyond which particles diverge. Try another start, or bounds"
        warnings.append(notice("not-converged", f"The search stopped at {cause}."))
    summary |= {"warnings": warnings + coarse + slow, "diagnostic_solves": own.solves + sharp.solves}
    return Assessment(summary, diagnostics)


def review_step(
    problem: Problem,
    ensemble: Ensemble,
    point: Array,
    resolution: Resolution,
    targets: Targets,
    precision: float,
    sampling_error: float = 0.0,
    derivatives: bool = True,
) -> tuple[Record, list[Record]]:
    """Checks the step at these parameters. Returns the summary's `solver` field, and any warnings."""
    experiment, seed = problem.experiment, problem.settings.seed
    check = check_step(ensemble, point, probe_batch(ensemble, seed), resolution, targets, precision, derivatives)
    tolerated = max(
        4 * check.allowed, sampling_error, 0.1 * targets.own_error, 1e-6 * targets.size_of(check.moments.mean**2)
    )
    solver = {
        "method": "stiff" if experiment.stiff else "rk4",
        "dt": resolution.dt,
        "tolerance": resolution.tolerance or None,
        "step_error": check.error,
        "sampling_error": max(sampling_error, 4 * check.allowed),
    }
    warnings = []
    jacobian_wrong = check.excess > 30 and check.excess > check.error / (check.allowed or np.inf)
    if not check.error <= tolerated or jacobian_wrong:
        key, now = ("tolerance", resolution.tolerance) if experiment.stiff else ("dt", resolution.dt)
        try:
            better = choose_resolution(ensemble, point, seed, targets, precision, resolution, derivatives)
            advice = f"solver.{key} = {getattr(better, key):g} would do"
            advice += ", or leave it out to have it chosen." if experiment.fixed_resolution else "."
        except ComputationError as error:
            advice = str(error)
        effect = (
            "distorts the sensitivities"
            if check.error <= tolerated
            else f"moves the moments by {check.error:.2g}, more than their sampling error"
        )
        warnings.append(notice("step-too-coarse", f"solver.{key} = {now:g} {effect}. {advice}"))
    elif not experiment.stiff and not experiment.dt and experiment.span / resolution.dt > _MANY_STEPS:
        steps = experiment.span / resolution.dt
        warnings.append(notice("many-steps", f"RK4 needed {steps:,.0f} steps for each path. {STIFF_ADVICE}"))
    return solver, warnings


def _step_condition(problem: Problem, search: Search, view: LocalView) -> tuple[float | None, list[Record]]:
    settings = problem.settings
    if settings.method != "shampoo" or not view.directions:
        return None, []
    preconditioner = shampoo.preconditioner(search.memory["optimiser"])
    value = identifiability.step_condition(settings.step, settings.tau, preconditioner, view.jacobian)
    if value > 0.5 or len(view.directions.free):
        return value, []
    message = (
        f"The step-size condition gives {value:.2g}, not above 0.5, so the error falls more slowly than the "
        "square root of the iterations. Raise fit.step, fit.tau or fit.particles."
    )
    return value, [notice("slow-convergence", message)]
