"""The paper's checks of the gradient estimator, over ensemble sizes and time horizons."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w

from charsens import limits
from charsens.arrays import Array, Record
from charsens.ensembles.batch import Batch, Resolution, Stream
from charsens.ensembles.estimators import estimator_code
from charsens.ensembles.reference import Replicates, deviations, reference_moments
from charsens.ensembles.step_size import resolution_for
from charsens.errors import CharsensError, InputError
from charsens.evidence import verdict
from charsens.evidence.local_view import sharpest_ensemble, tail_warnings
from charsens.objective.problem import Problem, build_problem
from charsens.objective.targets import first_targets
from charsens.results.targets import Targets, blank_targets
from charsens.spec.loading import Spec
from charsens.store.runs import Run, Writer, new_run
from charsens.studies.fit import Interrupted, Progress, check_fittable
from charsens.studies.fit_record import base_record, stored_spec
from charsens.workers.pools import Workers
from charsens.workers.session import session

DEFAULT_PARTICLES = (16, 64, 256, 1024, 4096, 16384)
_NETWORK_PARTICLES = (16, 64, 256)
_OFFSET = 0.05
_TRIALS_PER_JOB = 25
_HORIZON_PARTICLES = 256


def validate(
    spec: Spec,
    particles: Sequence[int] | None = None,
    trials: int = 400,
    horizons: Sequence[float] = (),
    *,
    out: str | Path | None = None,
    store: bool = True,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Compares `trials` independent gradients at each ensemble size with an exact or accurate one."""
    problem = _problem(spec)
    sizes = sorted(set(particles or (_NETWORK_PARTICLES if problem.neural else DEFAULT_PARTICLES)))
    if sizes[0] < 2 or sizes[-1] > limits.PARTICLES:
        raise InputError(f"--particles: every size must be from 2 to {limits.PARTICLES:,}, such as 16,64,256.")
    if not 10 <= trials <= 1_000_000:
        raise InputError(f"--trials {trials}: give from 10 to 1,000,000; the paper uses 400.")
    if not all(problem.experiment.start_time < horizon < np.inf for horizon in horizons):
        raise InputError("--horizons: every horizon must be a time after the model's start.")
    plan = {"particles": sizes, "trials": trials, "horizons": sorted(set(horizons))}
    with session(threads, scheduler) as workers, new_run(f"validate-{Path(spec.name).stem}", out, store) as writer:
        return _run(problem, plan, writer, workers, progress)


def resume_validation(stored: Run, writer: Writer, workers: Workers, progress: Progress | None) -> Run:
    """Its trials are a pure function of the plan, so they are simply done again."""
    return _run(_problem(stored_spec(stored)), json.loads(stored.record["plan"]), writer, workers, progress)


def _problem(spec: Spec) -> Problem:
    """The estimators belong to stochastic descent, so a spec for Gauss–Newton gets that method's defaults."""
    weights = {"fit.weights": "diagonal"} if spec.document.fit.weights == "optimal" else {}
    problem = build_problem(spec.changed({"fit.method": "shampoo", **weights}))
    check_fittable(problem)
    if not problem.experiment.population.draws and not problem.sample.states:
        raise InputError(f"{spec.name}: nothing in this model is random, so there is no estimator to validate.")
    return problem


def _run(problem: Problem, plan: Record, writer: Writer, workers: Workers, progress: Progress | None) -> Run:
    settings = problem.settings
    summary: Record = {"name": problem.spec.name, **plan, "warnings": []}
    summary |= {key: getattr(settings, key) for key in ("sensitivity", "estimator", "sampling")}
    summary |= dict.fromkeys(("std_slope", "jacobian_slope", "max_bias_z", "passed"))

    def record(status: str, found: Record | None = None) -> Record:
        text = tomli_w.dumps(problem.spec.tables)
        return base_record("validation", text, summary | {"status": status} | (found or {})) | {
            "plan": json.dumps(plan)
        }

    writer.save(record("running"))
    try:
        found, arrays = _measure(problem, plan, workers, progress)
    except KeyboardInterrupt:
        writer.save(record("interrupted"))
        raise Interrupted(writer.folder) from None
    except CharsensError as error:
        writer.save(record("failed", {"message": str(error)}))
        raise
    return writer.save(record("finished", found) | {"validation": arrays})


def _test_point(problem: Problem) -> Array:
    """The paper's: a little off the truth, where the gradient is not zero."""
    parameters = problem.parameters
    if np.isnan(parameters.truth).any():
        return parameters.start
    shift = _OFFSET / np.sqrt(len(parameters.names)) * np.minimum(1.0, 10 * parameters.sizes(parameters.truth))
    return np.where(parameters.truth + shift <= parameters.upper, parameters.truth + shift, parameters.truth - shift)


def _measure(problem: Problem, plan: Record, workers: Workers, progress: Progress | None) -> tuple[Record, Record]:
    sizes, trials, point = plan["particles"], plan["trials"], _test_point(problem)
    targets = first_targets(problem)[0]
    ensemble, sensitivity = problem.ensemble(), sharpest_ensemble(problem).sensitivity
    precision = 4 * np.sqrt(trials) * (sizes[-1] if problem.settings.sobol else np.sqrt(sizes[-1]))
    resolution = resolution_for(ensemble, point, problem.settings.seed, targets, precision)
    reference_size = 2**14 if problem.neural else 2**20
    reference = reference_moments(problem.experiment, point, targets.frame, reference_size, sensitivity)
    exact, exact_error = _exact_gradient(reference, targets)
    light, jacobian = replace(problem, data=None, source=None), targets.whiten(reference.jacobian)
    gradients, distances = [], []
    for number, size in enumerate(sizes):
        shares = [range(first, min(first + _TRIALS_PER_JOB, trials)) for first in range(0, trials, _TRIALS_PER_JOB)]
        jobs = ((light, point, resolution, targets, size, number * trials, share, jacobian) for share in shares)
        parts = list(workers.map(_trials, jobs))
        gradients.append(np.concatenate([part[0] for part in parts]))
        distances.append(np.concatenate([part[1] for part in parts]))
        if progress:
            progress("ensemble sizes", number + 1, len(sizes), None)
    found = verdict.judge(
        np.array(sizes), np.array(gradients), np.array(distances), exact, exact_error, problem.settings.sobol
    )
    summary = {key: value for key, value in vars(found).items() if not isinstance(value, np.ndarray)}
    summary |= {"passed": not found.reasons, "reference": reference.method, "std": np.linalg.norm(found.std, axis=1)}
    summary |= {"bias_z": found.bias_z.max(axis=1), "jacobian_error": found.jacobian_error}
    summary["warnings"] = tail_warnings(problem, ensemble, point, resolution, targets, reference.jacobian)
    summary["horizon_noise"] = [_horizon_noise(problem, point, horizon, trials) for horizon in plan["horizons"]]
    arrays = {key: value for key, value in vars(found).items() if isinstance(value, np.ndarray)}
    return summary, arrays | {"names": problem.parameters.names, "point": point, "exact": exact}


def _exact_gradient(reference: Replicates, targets: Targets) -> tuple[Array, Array]:
    residual, jacobian = targets.residual(reference.mean), targets.whiten(reference.jacobian)
    # Each replicate's first-order effect on the gradient.
    effects = [
        targets.residual(m) @ jacobian + residual @ targets.whiten(j)
        for m, j in zip(reference.means, reference.jacobians)
    ]
    return residual @ jacobian, np.linalg.norm(deviations(np.array(effects)), axis=0)


def _trials(
    problem: Problem,
    point: Array,
    resolution: Resolution,
    targets: Targets,
    size: int,
    first: int,
    share: range,
    jacobian: Array,
) -> tuple[Array, Array]:
    """Each trial's gradient, and its Jacobian's distance from the reference, relative to that."""
    ensemble, settings = problem.ensemble(), problem.settings
    estimator, gradients, distances = estimator_code(settings.estimator, settings.sobol), [], []
    for trial in share:
        batch = Batch(size, settings.seed, Stream.VALIDATION + 2 * (first + trial), settings.sobol)
        moments = ensemble.moments(point, batch, resolution, targets)
        loss, gradient = ensemble.gradient(point, batch, resolution, targets, estimator)
        if not np.isfinite(loss):
            raise ensemble.failure(moments, targets, "Set a smaller solver.dt, or check the tails of the initial law.")
        gradients.append(gradient)
        distances.append(
            np.linalg.norm(targets.whiten(moments.jacobian) - jacobian) / (np.linalg.norm(jacobian) or 1.0)
        )
    return np.array(gradients), np.array(distances)


def _horizon_noise(problem: Problem, point: Array, horizon: float, trials: int) -> Record:
    """The gradient's spread for one snapshot at the horizon, with the model's own moments as targets."""
    experiment = replace(problem.experiment, times=np.array([horizon]), known=problem.experiment.known[-1:])
    problem = replace(problem, experiment=experiment, data=None, source=None)
    first = blank_targets(experiment)
    frame = first.frame
    sensitivity = sharpest_ensemble(problem).sensitivity
    reference = reference_moments(experiment, point, frame, 2**12 if problem.neural else 2**16, sensitivity)
    targets, jacobian = replace(first, values=reference.mean), first.whiten(reference.jacobian)
    resolution = resolution_for(problem.ensemble(), point, problem.settings.seed, targets, 1e3)
    gradients, distances = _trials(
        problem, point, resolution, targets, _HORIZON_PARTICLES, 2**30, range(trials), jacobian
    )
    return {
        "horizon": horizon,
        "std": np.linalg.norm(gradients.std(axis=0, ddof=1)),
        "signal": np.linalg.norm(jacobian),
        "jacobian_error": np.sqrt(np.mean(distances**2)),
    }
