"""The check of the solver's error that every study reports: the same particles, solved more
finely.
"""

from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.accuracy import check_tolerance, resolution_for
from charsens.ensembles.batch import Batch
from charsens.ensembles.chaos import (
    CHAOTIC_TOLERANCE,
    CONFIRMING_PARTICLES,
    can_be_chaotic,
    most_paths_part,
)
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.noise_steps import (
    check_noise_steps,
    missing_halvings,
    noisy_precision,
    past_boundary,
)
from charsens.ensembles.schedule import with_steps
from charsens.ensembles.step_error import (
    OF_SAMPLING,
    Check,
    GivenStep,
    coarse_remedy,
    reference_resolution,
)
from charsens.errors import ComputationError, listed
from charsens.expressions.graph import symbols_in
from charsens.results.assessment import SolverReport
from charsens.results.targets import Targets
from charsens.results.trace import Resolution
from charsens.results.warnings import Code, Notice, notice
from charsens.solver.segments import Segment

# The solver's error is no cause for a warning below the ensemble's, below this share of the data's,
# or below the second of the moments.
_OF_DATA, _OF_MOMENTS = 0.1, 1e-6
# Sensitivities are distorted at so many times the error that the solver aims at.
_DISTORTED = 30
# In chaos, a solve at so many times tighter a tolerance may differ by so many standard errors, plus
# this share of a moment.
_TIGHTER, _CHANCE, _OF_MOMENT = 30, 5, 1e-4


def check_solver_error(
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
    if ensemble.experiment.simulates_jumps:
        return SolverReport("ssa", resolution.dt, None, 0.0, sampling_error), []
    if not ensemble.experiment.population.noise:
        return _check_drift(
            ensemble, point, batch, resolution, targets, precision, sampling_error, derivatives
        )
    precision = noisy_precision(precision)
    solver, warnings = SolverReport("rk4", resolution.dt, None, 0.0, sampling_error), list[Notice]()
    if resolution.tolerance:
        where = (point, batch, resolution, targets, precision, sampling_error, derivatives)
        solver, warnings = _check_drift(ensemble, *where)
    check = check_noise_steps(
        ensemble, point, batch.seed, resolution, targets, precision, derivatives
    )
    step = float(with_steps(ensemble.timeline, resolution).segments[:, Segment.NOISE_STEP].max())
    solver = replace(
        solver,
        step_error=solver.step_error + check.error,
        sampling_error=max(solver.sampling_error, check.allowed / OF_SAMPLING),
        noise_step=step,
    )
    warnings = warnings or _coarse_noise(
        ensemble, check, solver, targets, missing_halvings(ensemble, point, batch.seed, resolution)
    )
    return solver, warnings + _past_boundary(ensemble, point, batch, resolution)


def _coarse_noise(
    ensemble: Ensemble, check: Check, solver: SolverReport, targets: Targets, missing: int
) -> list[Notice]:
    if not check.error <= max(solver.sampling_error, _OF_DATA * targets.own_error):
        fault = f"move the moments by {check.error:.2g}, more than their sampling error"
    elif check.excess > _DISTORTED or missing > 1:
        fault = "distort the spreads or the sensitivities"
    else:
        return []
    assert solver.noise_step
    enough = float(
        f"{solver.noise_step / max(np.sqrt(min(2 * check.excess, 1e3)), 2 ** (missing + 1)):.2g}"
    )
    remedy = f"Try solver.dt = {enough:g}."
    if ensemble.experiment.fixed_step:
        remedy += " Or leave it out: the solver then chooses its own steps."
    return [
        notice(
            Code.STEP_TOO_COARSE, f"The noise's steps of {solver.noise_step:.3g} {fault}.", remedy
        )
    ]


def _past_boundary(
    ensemble: Ensemble, point: Array, batch: Batch, resolution: Resolution
) -> list[Notice]:
    noise = ensemble.experiment.population.noise
    values = past_boundary(ensemble, point, batch.seed, resolution)
    if noise is None or values is None:
        return []
    shares = (values < 0).mean(axis=2)
    snapshot, which = np.unravel_index(shares.argmax(), shares.shape)
    names = [
        name
        for name in symbols_in([noise.radicands[which]])
        if name in ensemble.experiment.population.states
    ]
    cause = (
        f"At t = {ensemble.experiment.times[snapshot]:g}, {shares.max():.0%} of the particles "
        f"have taken {listed(names)} to where a root in the model is of a negative number, down "
        f"to {np.nanmin(values[snapshot, which]):.2g}. Such a root counts as 0."
    )
    cause += (
        " The Jacobian then comes from differences, and is good to a few percent."
        * resolution.chaotic
    )
    remedy = (
        "If these are counts, they are too small for a Langevin equation; else write abs() where "
        "you mean it."
    )
    return [notice(Code.BOUNDARY, cause, remedy)]


def _check_drift(
    ensemble: Ensemble,
    point: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    precision: float,
    sampling_error: float,
    derivatives: bool,
) -> tuple[SolverReport, list[Notice]]:
    if not resolution.chaotic:
        return _check_paths(
            ensemble, point, batch, resolution, targets, precision, sampling_error, derivatives
        )
    count, warnings = ensemble.experiment.count_before(resolution.chaotic_from), list[Notice]()
    method = ensemble.experiment.method if resolution.tolerance else "rk4"
    solver = SolverReport(method, resolution.dt, resolution.tolerance or None, 0.0, sampling_error)
    if count:
        with ensemble.earliest(count) as early:
            where = (point, batch, resolution.regular, targets.earliest(count))
            solver, warnings = _check_paths(early, *where, precision, sampling_error, derivatives)
    warnings = warnings or _check_distribution(ensemble, point, batch, resolution, targets)
    # At a root's boundary paths part too, and that has a warning of its own.
    at_root = past_boundary(ensemble, point, batch.seed, resolution) is not None
    if (not at_root and can_be_chaotic(ensemble.experiment.population)) and (
        not derivatives or most_paths_part(ensemble, point, batch.seed, resolution)
    ):
        warnings.append(_chaotic(resolution, derivatives))
    return replace(solver, chaotic_from=resolution.chaotic_from), warnings


def _chaotic(resolution: Resolution, derivatives: bool) -> Notice:
    cause = (
        f"The model is chaotic: from t = {resolution.chaotic_from:g} on, paths that began close "
        "together have parted."
    )
    if not derivatives:
        return notice(Code.CHAOTIC, cause, "Trust the distribution there, and no single path.")
    cause += (
        " The Jacobian there comes from differences of whole ensembles, and is good to a few "
        "percent."
    )
    remedy = (
        "Intervals span the nearby values found to fit as well; more fit.particles may narrow them."
    )
    return notice(Code.CHAOTIC, cause, remedy)


def _check_distribution(
    ensemble: Ensemble, point: Array, batch: Batch, resolution: Resolution, targets: Targets
) -> list[Notice]:
    """Where paths have parted, a far finer solve must differ by no more than another set of
    particles would.
    """
    free = ensemble_for(ensemble.experiment.unconstrained())
    batch = batch._replace(particles=CONFIRMING_PARTICLES)
    coarse = ensemble.moments(point, batch, resolution, targets, False)
    finer = resolution if ensemble.experiment.population.noise else reference_resolution(free)
    fine = free.moments(
        point, batch, replace(finer, tolerance=CHAOTIC_TOLERANCE / _TIGHTER), targets, False
    )
    chance = _CHANCE * np.sqrt(
        (coarse.variance + fine.variance) / batch.particles
    ) + _OF_MOMENT * np.abs(fine.mean)
    if not (np.abs(coarse.mean - fine.mean) > chance)[targets.present].any():
        return []
    key = "tolerance" if resolution.tolerance else "dt"
    cause = (
        f"solver.{key} = {getattr(resolution, key):g} moves the moments by more than their "
        "sampling error."
    )
    return [notice(Code.STEP_TOO_COARSE, cause, f"Set a far smaller solver.{key}.")]


def _check_paths(
    ensemble: Ensemble,
    point: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    precision: float,
    sampling_error: float,
    derivatives: bool,
) -> tuple[SolverReport, list[Notice]]:
    experiment = ensemble.experiment
    given = (
        None
        if resolution.tolerance
        else GivenStep(ensemble, point, batch, targets, precision, derivatives)
    )
    check = (
        given.check(resolution)
        if given
        else check_tolerance(
            ensemble, point, batch.seed, resolution, targets, precision, derivatives
        )
    )
    sampling_error = max(sampling_error, check.allowed / OF_SAMPLING)
    method, key = (experiment.method, "tolerance") if resolution.tolerance else ("rk4", "dt")
    solver = SolverReport(
        method, resolution.dt, resolution.tolerance or None, check.error, sampling_error
    )
    if given and (failed := given.failed(resolution)):
        fault = f"puts {failed:,} of {batch.particles:,} particles more than 1% off their paths"
    elif not check.error <= max(
        sampling_error,
        _OF_DATA * targets.own_error,
        _OF_MOMENTS * targets.level_of(check.moments.mean**2),
    ):
        fault = f"moves the moments by {check.error:.2g}, more than their sampling error"
    elif check.excess > max(_DISTORTED, check.error / (check.allowed or np.inf)):
        fault = "distorts the sensitivities"
    else:
        return solver, []
    if given:
        remedy = coarse_remedy(key, given.would_do())
    else:
        try:
            free = ensemble_for(
                replace(experiment, tolerance=None), ensemble.sensitivity, ensemble.baseline
            )
            enough = resolution_for(
                free, point, batch.seed, targets, precision, resolution, derivatives
            ).tolerance
            remedy = (
                coarse_remedy(key, enough)
                if experiment.tolerance
                else f"Set solver.tolerance = {enough:g}."
            )
            if enough >= resolution.tolerance:
                remedy = "No tolerance mends that. Look for large terms that cancel."
        except ComputationError as error:
            remedy = str(error)
    return solver, [
        notice(
            Code.STEP_TOO_COARSE, f"solver.{key} = {getattr(resolution, key):g} {fault}.", remedy
        )
    ]
