"""The check of the solver's error that every study reports."""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.accuracy import check_tolerance, resolution_for
from charsens.ensembles.batch import Batch
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.comparison import GivenStep, coarse_remedy
from charsens.ensembles.ensemble import Ensemble
from charsens.errors import ComputationError
from charsens.results.course import Resolution
from charsens.results.evidence import SolverReport
from charsens.results.targets import Targets
from charsens.results.warnings import Code, Notice, notice


def review_step(
    ensemble: Ensemble,
    point: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    precision: float,
    sampling_error: float = 0.0,
    derivatives: bool = True,
) -> tuple[SolverReport, list[Notice]]:
    """`batch` holds the particles that the result rests on."""
    experiment = ensemble.experiment
    given = None if resolution.tolerance else GivenStep(ensemble, point, batch, targets, precision, derivatives)
    check = (
        given.check(resolution)
        if given
        else check_tolerance(ensemble, point, batch.seed, resolution, targets, precision, derivatives)
    )
    sampling_error = max(sampling_error, 4 * check.allowed)
    method, key = (experiment.method, "tolerance") if resolution.tolerance else ("rk4", "dt")
    solver = SolverReport(method, resolution.dt, resolution.tolerance or None, check.error, sampling_error)
    if given and (failed := given.failed(resolution)):
        fault = f"puts {failed:,} of {batch.particles:,} particles more than 1% off their paths"
    elif not check.error <= max(
        sampling_error, 0.1 * targets.own_error, 1e-6 * targets.level_of(check.moments.mean**2)
    ):
        fault = f"moves the moments by {check.error:.2g}, more than their sampling error"
    elif check.excess > max(30, check.error / (check.allowed or np.inf)):
        fault = "distorts the sensitivities"
    else:
        return solver, []
    if given:
        remedy = coarse_remedy(key, given.would_do())
    else:
        try:
            free = ensemble_for(replace(experiment, tolerance=None), ensemble.sensitivity, ensemble.baseline)
            enough = resolution_for(free, point, batch.seed, targets, precision, resolution, derivatives).tolerance
            remedy = coarse_remedy(key, enough) if experiment.tolerance else f"Set solver.tolerance = {enough:g}."
            if enough >= resolution.tolerance:
                remedy = "No tolerance mends that. Look for large terms that cancel, or for chaos over these times."
        except ComputationError as error:
            remedy = str(error)
    return solver, [notice(Code.STEP_TOO_COARSE, f"solver.{key} = {getattr(resolution, key):g} {fault}.", remedy)]
