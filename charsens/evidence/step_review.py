"""The check of the time step that every study reports."""

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.forcing import longest_step
from charsens.ensembles.step_size import check_step, choose_resolution, probe_batch
from charsens.errors import ComputationError
from charsens.results.course import Resolution
from charsens.results.evidence import (
    SolverReport,
)
from charsens.results.targets import Targets
from charsens.results.warnings import Code, Notice, notice

_MANY_STEPS = 3000


def review_step(
    ensemble: Ensemble,
    point: Array,
    seed: int,
    resolution: Resolution,
    targets: Targets,
    precision: float,
    sampling_error: float = 0.0,
    derivatives: bool = True,
) -> tuple[SolverReport, list[Notice]]:
    experiment = ensemble.experiment
    check = check_step(ensemble, point, probe_batch(ensemble, seed), resolution, targets, precision, derivatives)
    sampling_error = max(sampling_error, 4 * check.allowed)
    method = "stiff" if experiment.stiff else "rk4"
    solver = SolverReport(method, resolution.dt, resolution.tolerance or None, check.error, sampling_error)
    key, fault = "tolerance" if experiment.stiff else "dt", ""
    if not check.error <= max(sampling_error, 0.1 * targets.own_error, 1e-6 * targets.size_of(check.moments.mean**2)):
        fault = f"moves the moments by {check.error:.2g}, more than their sampling error"
    elif check.excess > max(30, check.error / (check.allowed or np.inf)):
        fault = "distorts the sensitivities"
    elif resolution.dt > 4 * longest_step(experiment, point):
        key, fault = "dt", "can step over changes in the equations' terms in t"
    if fault:
        try:
            better = choose_resolution(ensemble, point, seed, targets, precision, resolution, derivatives)
            advice = f"solver.{key} = {getattr(better, key):g} would do"
            advice += ", or leave it out to have it chosen." if getattr(experiment, key) else "."
        except ComputationError as error:
            advice = str(error)
        return solver, [notice(Code.STEP_TOO_COARSE, f"solver.{key} = {getattr(resolution, key):g} {fault}.", advice)]
    steps = experiment.span / resolution.dt
    if not experiment.stiff and not experiment.dt and steps > _MANY_STEPS:
        return solver, [
            notice(Code.MANY_STEPS, f"RK4 took {steps:,.0f} steps a path.", 'solver.method = "stiff" may be faster.')
        ]
    return solver, []
