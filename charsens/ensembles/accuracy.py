"""Chooses the tolerance that makes the moments accurate enough.

The solver holds the error of each step, in every particle. How those errors add up along a path is much the same
for all of them, so it is measured on a few, against a far tighter solve.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array
from charsens.ensembles.batch import TIGHTEST, Batch, first_resolution
from charsens.ensembles.choice import ensemble_for
from charsens.ensembles.ensemble import Ensemble, Moments
from charsens.errors import ComputationError
from charsens.results.course import Resolution
from charsens.results.targets import Targets, blank_targets, diagonal_blocks

PROBE_PARTICLES = 256
_TIGHTER = 32
_CHECK_THE_MODEL = (
    "Check the equations, the initial law and the parameters' start, for growth without limit or for a division "
    "by zero or a log of a negative number."
)


@dataclass(frozen=True)
class Check:
    error: float  # of the weighted moments
    allowed: float
    excess: float  # above 1 if the moments or their Jacobian are too far off
    moments: Moments


def allowed_error(moments: Moments, targets: Targets, precision: float) -> float:
    """A quarter of the sampling error of moments whose error is their spread over `precision`.

    Nothing is gained by going far below the data's own error, or near rounding.
    """
    return max(
        0.25 * targets.size_of(moments.variance) / precision,
        3e-3 * targets.own_error,
        1e-9 * targets.size_of(moments.mean**2),
        1e-150,
    )


def precision_of(particles: int, sobol: bool, batches: int = 1) -> float:
    """Sobol points are credited with their best rate, 1/N, so that the step is never the weaker link."""
    return math.sqrt(batches) * (particles if sobol else math.sqrt(particles))


def probe_batch(ensemble: Ensemble, seed: int) -> Batch:
    return Batch(min(PROBE_PARTICLES, ensemble.experiment.ensemble_size(PROBE_PARTICLES)), seed)


def compare(coarse: Moments, fine: Moments, parameters: Array, targets: Targets, precision: float) -> Check:
    for moments in (coarse, fine):
        if not moments.sound(targets):
            return Check(math.inf, 0.0, math.inf, moments)
    error, allowed = (
        float(np.linalg.norm(targets.whiten(coarse.mean - fine.mean))),
        allowed_error(fine, targets, precision),
    )
    # Column by column, so that a parameter's units do not hide its error.
    sizes, changes = (
        np.linalg.norm(targets.whiten(j), axis=0) for j in (fine.jacobian, coarse.jacobian - fine.jacobian)
    )
    # A parameter whose effect has died out has a column of next to nothing, which no tolerance would settle.
    sizes += (
        1e-3 * targets.size_of(fine.mean**2 + fine.variance) / np.where(parameters == 0, 1.0, np.abs(parameters))
    )[: len(sizes)]
    excess = max([error / allowed, *changes / (max(1e-3, 2 / precision) * sizes + 1e-150)])
    return Check(error, allowed, excess if math.isfinite(excess) else math.inf, fine)


def check_tolerance(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    resolution: Resolution,
    targets: Targets,
    precision: float,
    derivatives: bool = True,
) -> Check:
    batch = probe_batch(ensemble, seed)
    derivatives = derivatives and ensemble.cost == 1
    coarse = ensemble.moments(parameters, batch, resolution, targets, derivatives)
    if not coarse.sound(targets):
        return compare(coarse, coarse, parameters, targets, precision)
    # Two solves that are both held to the largest step would agree, whatever their error.
    wanted = (
        0.3 * allowed_error(coarse, targets, precision) / (targets.size_of(coarse.mean**2 + coarse.variance) + 1e-300)
    )
    tighter = replace(resolution, tolerance=min(resolution.tolerance / _TIGHTER, wanted))
    return compare(
        coarse, ensemble.moments(parameters, batch, tighter, targets, derivatives), parameters, targets, precision
    )


def resolution_for(
    ensemble: Ensemble,
    parameters: Array,
    seed: int,
    targets: Targets,
    precision: float,
    first: Resolution | None = None,
    derivatives: bool = True,
) -> Resolution:
    """The spec's own if it fixes one. Else the first, from `first` down, whose error is within `allowed_error`."""
    experiment, resolution = ensemble.experiment, first_resolution(ensemble.experiment)
    if experiment.fixed_step or experiment.tolerance:
        return resolution
    resolution = first if first and first.tolerance else resolution
    while True:
        check = check_tolerance(ensemble, parameters, seed, resolution, targets, precision, derivatives)
        if check.excess <= 1 or (resolution.tolerance <= TIGHTEST and check.excess < 1e3):
            return resolution
        if not check.moments.sound(targets):
            resolution = recover(ensemble, parameters, probe_batch(ensemble, seed), resolution, targets, check.moments)
        elif resolution.tolerance > TIGHTEST:
            resolution = _tightened(resolution, min(max(1.3 * check.excess, 2), 1e3))
        else:
            raise ComputationError(
                f"The solution does not settle as the solver's tolerance falls to {TIGHTEST:g}: the model may blow up "
                "or be chaotic over these times. Check the equations, or use earlier snapshots."
            )


def _tightened(resolution: Resolution, gain: float) -> Resolution:
    """Rounded to a number worth printing."""
    return replace(resolution, tolerance=max(float(f"{resolution.tolerance / gain:.1g}"), TIGHTEST))


def recover(
    ensemble: Ensemble, parameters: Array, batch: Batch, resolution: Resolution, targets: Targets, moments: Moments
) -> Resolution:
    """After a batch diverged: a resolution at which it does not, or else the error that says why."""
    experiment = ensemble.experiment
    if experiment.fixed_step or experiment.tolerance:
        free, key = ensemble_for(experiment.unconstrained()), "dt" if experiment.fixed_step else "tolerance"
        few = batch._replace(particles=min(batch.particles, 64 * PROBE_PARTICLES))
        advice = _CHECK_THE_MODEL
        if not moments.fault and free.moments(parameters, few, reference_resolution(free), targets, False).sound(
            targets
        ):
            enough = (
                GivenStep(ensemble, parameters, few, targets, 1e3, False).would_do() if experiment.fixed_step else None
            )
            advice = f"solver.{key} = {getattr(experiment, key):g} is too coarse. {coarse_remedy(key, enough)}"
        raise ensemble.failure(moments, targets, advice)
    # Errors below the floor can take a state just past zero, or past the edge of its domain.
    while not 0 < resolution.tolerance <= TIGHTEST and not moments.fault:
        resolution, before = (
            _tightened(resolution, 1e3) if resolution.tolerance else first_resolution(experiment),
            moments,
        )
        moments = ensemble.moments(parameters, batch, resolution, targets, derivatives=bool(moments.jacobian.size))
        if moments.sound(targets):
            return resolution
        if moments.diverged.max() > 0.9 * before.diverged.max() > 0 and resolution.tolerance < 1e-8:
            break
    raise ensemble.failure(moments, targets, f"Smaller steps do not help. {_CHECK_THE_MODEL}")


def sound_moments(
    ensemble: Ensemble,
    parameters: Array,
    batch: Batch,
    resolution: Resolution,
    targets: Targets,
    derivatives: bool = True,
) -> tuple[Moments, Resolution]:
    """Moments in which no particle diverged, at a tighter tolerance if that is what it takes."""
    while not (moments := ensemble.moments(parameters, batch, resolution, targets, derivatives)).sound(targets):
        resolution = recover(ensemble, parameters, batch, resolution, targets, moments)
    return moments, resolution


def on_own_scales(ensemble: Ensemble, parameters: Array, blank: Targets) -> Targets:
    """Blank targets under which every feature counts alike, whatever its units.

    One that has died out by the snapshots is measured against a millionth of what it was before.
    """
    experiment, (snapshots, count) = ensemble.experiment.unconstrained(), blank.values.shape
    earlier = experiment.start_time + experiment.span * np.append(0, np.geomspace(1e-6, 1, 13)[:-1])
    rows = np.append(np.full(len(earlier), snapshots - 1), np.arange(snapshots))
    dense = ensemble_for(replace(experiment, times=np.append(earlier, experiment.times), known=experiment.known[rows]))
    batch = Batch(min(64, experiment.ensemble_size(64)), 0)
    found = dense.moments(
        parameters, batch, reference_resolution(dense, 1e-4), blank_targets(dense.experiment, blank.frame[rows]), False
    )
    sizes = np.nan_to_num(np.sqrt(found.mean**2 + found.variance), posinf=0.0)
    size = np.maximum(sizes[len(earlier) :].max(axis=0), 1e-6 * sizes.max(axis=0))
    return replace(
        blank, whitening=diagonal_blocks(np.broadcast_to(1 / np.where(size > 1e-140, size, 1.0), (snapshots, count)))
    )


def reference_resolution(ensemble: Ensemble, tolerance: float = 1e-8) -> Resolution:
    return replace(first_resolution(ensemble.experiment), tolerance=tolerance)


class GivenStep:
    """Judges RK4 at a given step, which controls nothing, against a controlled solve of the same particles."""

    def __init__(
        self, ensemble: Ensemble, parameters: Array, batch: Batch, targets: Targets, precision: float, derivatives: bool
    ) -> None:
        self.ensemble, self.parameters, self.batch, self.targets, self.precision = (
            ensemble,
            parameters,
            batch,
            targets,
            precision,
        )
        self.free = ensemble_for(ensemble.experiment.unconstrained(), ensemble.sensitivity, ensemble.baseline)
        self.probe, self.derivatives = probe_batch(ensemble, batch.seed), derivatives and ensemble.cost == 1
        self.exact = self.free.moments(
            parameters, self.probe, reference_resolution(self.free, 1e-10), targets, self.derivatives
        )

    def check(self, resolution: Resolution) -> Check:
        coarse = self.ensemble.moments(self.parameters, self.probe, resolution, self.targets, self.derivatives)
        return compare(coarse, self.exact, self.parameters, self.targets, self.precision)

    def failed(self, resolution: Resolution) -> int:
        """How many particles have an observed value that is off by a hundredth of its largest."""
        names, count = self.ensemble.experiment.observed, 0
        size = 1024 * max(
            1, min(16, 2**12 // (len(self.targets.values) * len(self.ensemble.experiment.population.states)))
        )
        for first in range(0, self.batch.particles, size):
            part = range(first, min(first + size, self.batch.particles))
            exact = self.free.samples(self.parameters, self.batch, reference_resolution(self.free, 1e-6), names, part)
            errors = np.abs(self.ensemble.samples(self.parameters, self.batch, resolution, names, part) - exact)
            scale = np.abs(exact).max(axis=0) + np.median(np.abs(exact).max(axis=0), axis=1, keepdims=True) * 0.1
            count += int((~(errors <= 0.01 * scale + 1e-300) & np.isfinite(scale)).any(axis=(0, 1)).sum())
        return count

    def would_do(self) -> float | None:
        """The first halving of the step that passes, unless that takes very many steps."""
        experiment = self.ensemble.experiment
        dt = min(experiment.dt or experiment.span, experiment.span)
        while (dt := float(f"{dt / 2:.2g}")) > experiment.span / 2**14:
            if self.check(Resolution(dt)).excess <= 1 and not self.failed(Resolution(dt)):
                return dt
        return None


def coarse_remedy(key: str, enough: float | None) -> str:
    tail = "the solver then chooses its own steps, and the stiff method where it must."
    return f"solver.{key} = {enough:g} would do. Or leave it out: {tail}" if enough else f"Leave it out: {tail}"
